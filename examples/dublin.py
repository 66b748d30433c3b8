"""Age shares of Dublin's electoral districts, with a BYM2 effect.

Usage: dublin.py dublin.geojson. The data are from Kavanagh (2006): `Dub.voter` in the R package
GWmodel (GPL ≥ 2), with `AgeOther` added as the remainder.
"""

import sys

import spatialcoda as sc

districts = sc.read_sites(sys.argv[1])
formula = "Age18_24 + Age25_44 + Age45_64 + AgeOther ~ scale(Unempl) + scale(SC1)"
fits = sc.fit_types(formula, districts, field=sc.BYM2())
table = sc.compare(fits)
print(table.round(3).to_string())

best = fits[table.index[0]]
print(best.summary(), *best.check(), sep="\n\n")
best.plot_maps().savefig("dublin.png", dpi=110)
