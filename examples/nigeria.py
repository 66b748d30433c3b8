"""Soil texture at the six standard depths, and over 0-30 cm. Usage: nigeria.py CSV.

The profiles are from Leenaars (2014), Africa Soil Profiles Database 1.2, in the R package GSIF.
"""

import sys

import numpy as np
import pandas as pd

import spatialcoda as sc

soils = sc.read_sites(sys.argv[1])
soils["z"] = np.log((soils.top + soils.bottom) / 2 / 30)  # The second field is a slope in this.
effects = [sc.Replicated(sc.Matern(), over="parts", by=by) for by in (None, "z")]
fit = sc.Model("sand + silt + clay ~ s(z) + (1 | profile)", soils, effects=effects).fit()

depths = pd.IntervalIndex.from_breaks([0, 5, 15, 30, 60, 100, 200])
where = {"resolution": 15_000, "boundary": soils.dissolve().convex_hull}
for top, bottom in [*depths.to_tuples(), (0, 30)]:
    over = {"z": np.log(np.linspace(top, bottom, 9)[1::2] / 30)}  # the middles of four slices
    shares = fit.predict_raster(over=over, kind="expected", level=0.9, **where)
    shares.assign(fit.predict_classes(over=over, **where)).rio.to_raster(f"soil_{top}_{bottom}.tif")
fit.plot_maps(shares, sites=False).savefig("nigeria.png", dpi=90)

unseen = fit.predict_left_out(level=0.9, groups="profile")
clay = soils.clay / soils[["sand", "silt", "clay"]].sum(axis=1)
unseen["error"] = (unseen.clay_mean - clay).abs()
unseen["covered"] = clay.between(unseen.clay_lower, unseen.clay_upper)
print(unseen.groupby(pd.cut((soils.top + soils.bottom) / 2, depths))[["error", "covered"]].mean())
