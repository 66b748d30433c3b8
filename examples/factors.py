"""All 35 mite taxa on two spatial factors. It takes about a minute.

Usage: factors.py mite.csv. The data are from Borcard and Legendre (1994), in vegan (GPL-2).
"""

import sys

import spatialcoda as sc

mites = sc.read_sites(sys.argv[1])
taxa = mites.columns[7:42]
factors = [sc.Factors(sc.Matern(), rank=2)]
fit = sc.Model(
    f"{' + '.join(taxa)} ~ 1", mites, family="dirichlet-multinomial", effects=factors
).fit()
print(fit.hyperparameters, fit.loadings().head(), sep="\n\n")
fit.plot_loadings().figure.savefig("mites.png", dpi=100)
