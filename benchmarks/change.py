"""A raster of change: its time over one map's, and its errors against 16,384 fixed points.

Then the number of strata of θ, against joint draws, for a field in space and time that stays put.
Next, the number of points of θ that draws of a smooth term need.
Last, the hardest case: absences, whose own field in space and time may be nothing at all.
"""

import warnings
from functools import partial
from unittest import mock

import numpy as np
import pandas as pd
import problems
import xarray as xr

import spatialcoda as sc
from spatialcoda.prediction import fitted, sums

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


def fit_over_years(formula, sites, mesh, **options):
    field = sc.SpaceTime(sc.Matern(mesh), sc.AR1("year"))
    sites = sites.assign(year=sites.index % 4)
    return sc.Model.of_type("VIII", formula, sites, field=field, **options).fit()


def lasting_field(parts, seed):
    """The years do not differ, so the posterior of their correlation piles up near one."""
    mesh = problems.square_mesh(150)
    formula, sites, *_ = problems.simulate(200, mesh, parts, seed=seed)
    return fit_over_years(formula, sites, mesh)


def time_in_maps(fit, scale):
    layers = {"u": xr.DataArray(np.zeros((120, 120)), {"y": CENTRES, "x": CENTRES}), "v": 0}
    one_map = partial(fit.predict_raster, layers | {"year": 0}, scale=scale)
    change = partial(one_map, baseline={"year": 3})
    return problems.timed(change, 3)[0] / problems.timed(one_map, 3)[0]


def draws_in_two_years(fit, places):
    both = pd.concat([places.assign(year=year) for year in (0, 3)])
    return np.split(fit.sample(100_000, both, rng=0)["shares"].to_numpy(), 2, axis=1)


def describe_errors(found, draws):
    sds, lower, upper = (found.filter(like=end).values for end in ("_sd", "_lower", "_upper"))
    error = np.abs(sds / draws.std(axis=0) - 1).max()
    tails = np.array([draws < lower, draws > upper]).mean(axis=1)
    return f"sds within {error:.1%}, tails {tails.min():.1%} to {tails.max():.1%}"


def measure_strata(fit, places):
    draws = np.subtract(*draws_in_two_years(fit, places))
    for strata in (1, 2, 4):
        fit.fitted._extended_moments.clear()
        with mock.patch.object(fitted, "_STRATA", strata):
            found = fit.predict(places.assign(year=0), baseline={"year": 3})
            times = [time_in_maps(fit, scale) for scale in ("simplex", "alr")]
        print(
            f"  {strata} strata: {describe_errors(found, draws)}; "
            f"{times[0]:.1f} maps' time, and {times[1]:.1f} on the alr scale"
        )


def error_of_draws(seed, places):
    """The largest error in a log-ratio's sd, for a smooth term of a column with no effect."""
    mesh = problems.square_mesh(150)
    formula, sites, *_ = problems.simulate(60, mesh, 3, seed=seed)
    formula = formula.replace("u + v", "s(u) + v + s(year)")
    fit = problems.type_viii(formula, sites.assign(year=sites.index % 4), mesh).fit()
    exact = fit.predict(places.assign(year=0), baseline={"year": 3}, scale="alr").filter(like="_sd")
    draws = np.subtract(*map(sc.alr, draws_in_two_years(fit, places)))
    return np.abs(draws.std(axis=0) / exact.values - 1).max()


def measure_absences(seed, places):
    """Hold a change, and the usual joint draws, against draws from every point of θ."""
    mesh = problems.square_mesh(150)
    formula, sites, *_ = problems.simulate(120, mesh, 3, seed=seed)
    parts = ["p1", "p2", "p3"]
    sites.loc[sites.p1 < sites.p1.quantile(0.25), "p1"] = 0
    sites[parts] = sc.closure(sites[parts])
    fit = fit_over_years(formula, sites, mesh, zeros="absent")

    found = fit.predict(places.assign(year=0), baseline={"year": 3})
    usual_sds = np.subtract(*draws_in_two_years(fit, places)).std(axis=0)
    weights = fit.fitted.posterior.weights
    fit.fitted.draw_points = np.arange(len(weights)), weights
    draws = np.subtract(*draws_in_two_years(fit, places))
    usual_error = np.abs(usual_sds / draws.std(axis=0) - 1).max()
    print(
        f"Absences, seed {seed}: {describe_errors(found, draws)}; "
        f"the usual draws' sds within {usual_error:.1%}"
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
    places = problems.simulate(40, problems.square_mesh(150), seed=9)[1][["u", "v", "geometry"]]
    for parts, seed in [(3, 0), (3, 1), (3, 2), (6, 0)]:
        print(f"A lasting field, {parts} parts, seed {seed}")
        measure_strata(lasting_field(parts, seed), places)
    for count in (64, 128):
        with mock.patch.object(fitted, "_SMOOTH_DRAW_POINTS", count):
            error = max(error_of_draws(seed, places[:3]) for seed in range(8))
        print(f"Draws of smooth terms from {count} points: sds within {error:.1%}")
    for seed in range(5):
        measure_absences(seed, places)
