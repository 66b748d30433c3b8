"""European land cover from pollen, in five periods and at a time between them.

Usage: pollen.py pollen.csv. The data are from Pirzamanbein, Lindström, Poska and Gaillard (2018),
in the repository BehnazP/spatiocompo-r (GPL-3).
"""

import sys

from matplotlib import pyplot

import spatialcoda as sc

cells = sc.read_sites(sys.argv[1])
mesh = sc.build_mesh(cells, max_edge=(250e3, 700e3))
field = sc.SpaceTime(sc.Matern(mesh), sc.AR1("year", step=1000))
# Some shares are 1e-7. Their logs would rule a logistic normal, but not a Dirichlet.
formula = "coniferous + broadleaved + unforested ~ 1"
fit = sc.Model.of_type("VIII", formula, cells, field=field, family="dirichlet").fit()
print(fit.summary(), *fit.check(), sep="\n\n")

years, area = [-4000, -2500, -1000, 1900], cells.to_crs(mesh.crs).buffer(130e3)
figure, axes = pyplot.subplots(2, len(years), figsize=(13, 6), layout="compressed")
for year, column in zip(years, axes.T, strict=True):
    cover = fit.predict_raster({"year": year}, resolution=20e3, boundary=area)
    fit.plot_maps(cover, ["unforested"], ax=column)
    column[0].set_title(f"unforested, year {year}", size="medium")
    column[0].collections[0].set_clim(0, 100)
figure.savefig("pollen.png", dpi=100)
