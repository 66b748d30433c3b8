"""Which trees gained in a forest from 1991 to 2002, and where? Usage: bartlett.py CSV.

The Bartlett Experimental Forest's plots are from Smith and Lister, USDA Forest Service, in spBayes.
"""

import sys

import spatialcoda as sc

plots, common = sc.read_sites(sys.argv[1], crs=5070), ["BE", "EH", "RM", "SM", "YB"]
plots = plots[plots.loc[:, "BC":"YB"].sum(axis=1) > 0]
# The other ten species are absent from about half of the plots or more, and are pooled.
plots["other"] = plots.loc[:, "BC":"YB"].drop(columns=common).sum(axis=1)

# The field differs between the years, and each plot keeps its own character.
field = sc.Replicated(sc.SpaceTime(sc.Matern(), sc.AR1("year")), over="parts")
formula = f"{' + '.join(common)} + other ~ elev + C(year) + (1 | plot)"
fit = sc.Model(formula, plots, effects=[field]).fit()

now, change = plots[plots.year == 2002], {"baseline": {"year": 1991}, "kind": "expected"}
forest = now.dissolve().convex_hull.buffer(50)
print(100 * fit.predict_areas(forest, now, **change).filter(regex="mean|lower|upper").T)
fit.plot_maps(fit.predict(now, **change), statistics=["mean"]).savefig("bartlett.png", dpi=110)
