"""Which trees gained in a forest from 1991 to 2002, and where? Usage: bartlett.py CSV.

The Bartlett Experimental Forest's plots are from Smith and Lister, USDA Forest Service, in spBayes.
"""

import sys

import spatialcoda as sc

plots = sc.read_sites(sys.argv[1], crs=5070)
plots = plots[plots.loc[:, "BC":"YB"].sum(axis=1) > 0]
plots["other"] = plots.loc[:, "BC":"YB"].drop(columns=["BE", "EH", "RM"]).sum(axis=1)

# The field differs between the years, and each plot keeps its own character.
field = sc.SpaceTime(sc.Matern(), sc.AR1("year"))
formula = "BE + EH + RM + other ~ elev + C(year) + (1 | plot)"
fit = sc.Model.of_type("VIII", formula, plots, field=field).fit()

now, change = plots[plots.year == 2002], {"baseline": {"year": 1991}, "kind": "expected"}
forest = now.dissolve().convex_hull.buffer(50)
print(100 * fit.predict_areas(forest, now, **change).filter(regex="mean|lower|upper").T)
fit.plot_maps(fit.predict(now, **change), statistics=["mean"]).savefig("bartlett.png", dpi=110)
