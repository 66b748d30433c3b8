"""A raster of change: its time over one map's, and its errors against 16,384 fixed points."""

import warnings
from unittest import mock

import numpy as np
import problems
import xarray as xr

import spatialcoda as sc
from spatialcoda.prediction import sums

CENTRES = (np.arange(120) + 0.5) / 120


def cases():
    """Few sites leave each log-ratio an sd of about one, and many sites about 0.3."""
    mesh = problems.square_mesh(600)
    for parts in (3, 6):
        for count in (25, 1000):
            formula, sites, *_ = problems.simulate(count, mesh, parts)
            yield f"{parts} parts, {count} sites", problems.type_viii(formula, sites, mesh).fit()


def measure(fit, kind):
    values = np.random.default_rng(0).normal(size=(120, 120)).clip(-1.5, 1.5)
    layers = {"u": xr.DataArray(values, {"y": CENTRES, "x": CENTRES}), "v": 0}
    one, _ = problems.timed(lambda: fit.predict_raster(layers, kind=kind), 2)
    both, _ = problems.timed(lambda: fit.predict_raster(layers, kind=kind, baseline={"u": -1}), 2)

    cells = layers["u"][::8, ::8].to_dataframe("u").reset_index().assign(v=0)
    found = fit.predict(cells, kind=kind, baseline={"u": -1})
    with mock.patch.object(sums, "_point_counts", lambda *given: np.full(len(given[-1]), 16_384)):
        exact = fit.predict(cells, kind=kind, baseline={"u": -1})
    means, sds = ([one.filter(like=end) for one in (found, exact)] for end in ("_mean", "_sd"))
    return (
        both / one,
        (means[0] - means[1]).abs().max(axis=None),
        (sds[0] / sds[1] - 1).abs().max(axis=None),
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", sc.SpatialCodaWarning)
    print(problems.describe_machine())
    for name, fit in cases():
        for kind in ("mean", "expected"):
            ratio, mean, sd = measure(fit, kind)
            print(
                f"{name}, {kind}: {ratio:.1f} maps' time; errors {mean:.4f}, and {sd:.1%} in an sd"
            )
