"""A field that goes around land: simulated plankton shares in the Aegean Sea.

Usage: barrier.py aegean_sea.geojson. The outline is from Natural Earth.
"""

import sys

import geopandas
import numpy as np
import shapely
from matplotlib import pyplot
from scipy.sparse.linalg import splu

import spatialcoda as sc

sea = sc.read_sites(sys.argv[1]).to_crs(3035).make_valid()
water = sea.union_all()
land = geopandas.GeoSeries([water.convex_hull - water], crs=3035)

rng = np.random.default_rng(0)
sites = sea.sample_points(250, rng=rng).explode(ignore_index=True).to_frame("geometry")
mesh = sc.build_mesh(sites, barrier=land)


def prior_root(mesh, field_range, barrier):
    """A field is root⁻¹ noise times white noise."""
    middles, square = mesh.to_geodataframe().centroid, 8 / field_range**2
    weights = 1.0 if barrier is None else np.where(middles.within(barrier[0]), 0.2**2, 1)
    root = splu((square * mesh.mass() + mesh.stiffness(weights)).tocsc())
    return root, (4 * np.pi * square * mesh.mass(weights)).sqrt()


root, noise = prior_root(mesh, 200e3, land)
truth = mesh.projector(sites) @ root.solve(noise @ rng.normal(size=(len(mesh.vertices), 2)))
shares = sc.alr_inverse(0.7 * truth + 0.2 * rng.normal(size=(250, 2)))
sites[["diatoms", "flagellates", "ciliates"]] = shares

cells = np.mgrid[tuple(slice(water.bounds[k], water.bounds[k + 2], 4e3) for k in (0, 1))]
wet = shapely.contains_xy(water, *cells)
# The first row is the point to correlate with: in the gulf between Euboea and the mainland.
point = geopandas.GeoSeries([shapely.Point(23.35, 38.68)], crs=4326).to_crs(3035)[0]
places = geopandas.GeoSeries([point, *shapely.points(*cells[:, wet])], crs=3035)


def correlations(mesh, field_range, barrier):
    """Of the first place with the others, under the field's prior."""
    (root, noise), projector = prior_root(mesh, field_range, barrier), mesh.projector(places)
    draws = projector @ root.solve(noise @ rng.normal(size=(noise.shape[0], 2000)))
    own = noise @ root.solve(projector[[0]].toarray()[0])
    return projector[1:] @ root.solve(noise @ own) / np.linalg.norm(own) / draws[1:].std(axis=1)


figure, axes = pyplot.subplots(1, 2, figsize=(9, 5), layout="compressed")
for ax, title, barrier in zip(axes, ["Stationary", "With a barrier"], [None, land], strict=True):
    field = sc.Matern(barrier=barrier)
    fit = sc.Model.of_type("VIII", "diatoms + flagellates + ciliates ~ 1", sites, field=field).fit()
    fitted = fit.hyperparameters.loc["spatial.range", "median"]
    print(title, fitted, fit.criteria["lcpo_joint"])
    picture = np.full(wet.shape, np.nan)
    picture[wet] = correlations(fit.model.mesh, fitted, barrier)
    drawn = ax.pcolormesh(*cells, picture, vmin=0, vmax=1, cmap="viridis", rasterized=True)
    ax.plot(point.x, point.y, "r+")
    ax.set(title=title, aspect="equal", xticks=[], yticks=[], facecolor="0.85")
figure.colorbar(drawn, ax=axes, label="correlation with the marked point")
figure.savefig("barrier.png", dpi=100)
