"""Zeros as absences, in glacial tills and in mites.

Usage: zeros.py GlacialTills.csv mite.csv. The tills are from Aitchison (2003), in the R package
DirichletReg (GPL ≥ 2). The mites are from Borcard and Legendre (1994), in vegan (GPL-2).
"""

import sys

import spatialcoda as sc

tills = sc.read_table(sys.argv[1])
formula = "Red.Sandstone + Gray.Sandstone + Crystalline + Miscellaneous ~ I(Pcount / 100)"
fit = sc.Model(formula, tills, family=sc.Dirichlet(zeros="absent")).fit()
print(
    fit.summary(),
    fit.predict({"Pcount": [100, 400, 800]}).filter(regex="presence|mean").T,
    sep="\n\n",
)

mites = sc.read_sites(sys.argv[2])
taxa = list(mites.iloc[:, 7:42].sum().sort_values(ascending=False).index)
shares = mites.assign(rest=mites[taxa[4:]].sum(axis=1))
formula = f"{' + '.join(taxa[:4])} + rest ~ scale(WatrCont)"
print(sc.Model(formula, shares, family=sc.LNDM(zeros="absent")).fit().summary())
