"""Soil texture over Europe, and whether the field helps in places that were not sampled.

Usage: gemas.py gemas.csv [europe.geojson]. The data are from Reimann et al. (2014) and
EuroGeoSurveys, as `gemas` in the R package robCompositions (GPL ≥ 2).
The outline is from Natural Earth.
"""

import sys

import spatialcoda as sc

soils = sc.read_sites(sys.argv[1], x="Xcoord", y="Ycoord", crs=3035)
fits = sc.fit_types("sand + silt + clay ~ 1", soils, types=["II", "VIII"])
print(fits["VIII"].summary())

scores = {}
for name, fit in fits.items():
    folds = sc.cross_validate(fit, folds=5, block_size=200e3)
    scores[name] = folds["log_score"].mean()
    print(f"\nType {name}, leaving out blocks of 200 km:\n{folds.round(3)}")
if scores["VIII"] >= scores["II"]:
    raise SystemExit("The spatial model does not predict better.")

area = soils.buffer(70e3)
if len(sys.argv) > 2:
    land = sc.read_sites(sys.argv[2]).to_crs(3035).make_valid()
    area = land.intersection(area.union_all())
texture = fits["VIII"].predict_raster(resolution=10e3, boundary=area)
fits["VIII"].plot_colour_map(texture).savefig("gemas.png", dpi=110)
classes = fits["VIII"].predict_classes(classes="usda", resolution=15e3, boundary=area)
sc.plot.class_map(classes).savefig("classes.png", dpi=100)
