"""The models behind the files in `saved`, and what is recorded of each.

`python cases.py <format> <case>...` writes those files, if they are missing. Never write one
again: they stand for what users have saved. Their samples of the hyperparameters were cut to 64
points, to keep them small.
"""

import json
import sys
from dataclasses import replace
from pathlib import Path

import geopandas
import numpy as np
import pandas as pd
import shapely
from support import FORMULA, numbers, simulate

import spatialcoda as sc

SAVED = Path(__file__).with_name("saved")


def field(**options):
    corners = np.array([[0, 0], [1, 0], [1, 1], [0, 1.0]])
    return sc.Matern(sc.build_mesh(corners, max_edge=(0.7, 1), offset=(0.02, 0.3)), **options)


def points(family="lndm"):
    return simulate(40, family=family)


def districts(family="lndm", gap=0.0):
    data = points(family)
    corners = np.floor(data.get_coordinates().to_numpy() * 4) / 4
    corners[:, 0] += gap * (corners[:, 0] > 0.6)
    return data.set_geometry(shapely.box(*corners.T, *(corners + 0.25).T))


def with_zeros():
    data = points()
    return data.assign(a=data.a.where(data.a > 0.15, 0), b=data.b.where(data.index != 7))


def rounding_error():
    data = points()
    data.loc[3, "b"] = 3.6e-17
    return data


def labelled_graph():
    names = [f"n{k}" for k in range(40)]
    chain = pd.DataFrame(np.eye(40, k=1) + np.eye(40, k=-1), names, names)
    data = pd.DataFrame(points()).drop(columns="geometry").assign(id=names)
    return data, [sc.Shared(sc.BYM2(chain.sort_index(axis=1), column="id"))]


def odd_columns():
    data = points()
    spelled = np.array(["caf\u00e9", "cafe\u0301", "a b", "a\u00a0b"])[np.arange(40) % 4]
    more = {"pH.w": np.linspace(4, 8, 40), "pH_w": np.cos(np.arange(40)), "k": np.arange(40) % 3}
    return data.assign(spelled=spelled, Intercept=data.u + 3, wet=data.u > 0, **more)


def remote():
    data = points()
    data.loc[0, "geometry"] = shapely.Point(-60, -80)
    mesh = sc.build_mesh(data, max_edge=40)
    return geopandas.GeoDataFrame(data), [sc.Shared(sc.Matern(mesh))]


def globe():
    data = points()
    return data.set_geometry(data.scale(340, 160, origin=(0, 0)).translate(-170, -80), crs=4326)


def dated():
    data = points()
    return data.assign(year=pd.to_datetime(data.year.astype(str)))


def case(data, effects=(), formula=FORMULA, **options):
    return data, {"formula": formula, "effects": effects, **options}


CASES = {
    "matern": lambda: case(points(), [sc.Correlated(field())]),
    "iid": lambda: case(points(), [sc.Scaled(sc.IID("group"), by="u")], family="logistic-normal"),
    "icar": lambda: case(districts("dirichlet"), [sc.Shared(sc.ICAR())], family="dirichlet"),
    "car": lambda: case(
        points("multinomial"), [sc.Replicated(sc.CAR(np.eye(40, k=1)))], family="multinomial"
    ),
    "bym2": lambda: case(
        districts("dirichlet-multinomial"),
        [sc.Replicated(sc.BYM2(), over="parts")],
        family=sc.DirichletMultinomial("u"),
    ),
    "series": lambda: case(
        points(), [sc.Replicated(sc.AR1("year")), sc.Shared(sc.RW2("u", knots=8))], "a + b + c ~ 1"
    ),
    "rw1": lambda: case(dated(), [sc.Scaled(sc.RW1("year"))], coefficients="shared"),
    "space-time": lambda: case(points(), [sc.Shared(sc.SpaceTime(field(), sc.AR1("year")))]),
    "alpha": lambda: case(
        with_zeros(),
        formula="a + b + c ~ u | 1 | scale(u) + group",
        family=sc.Dirichlet("alpha", zeros="shrink"),
        coefficient_prior=sc.Normal(0, 3),
    ),
    "censored": lambda: case(with_zeros(), family=sc.LNDM("c", "censor", detection_limits=0.15)),
    "replaced": lambda: case(with_zeros(), formula="a + b + c ~ bs(u, df=4) + C(year, Sum)"),
    "one-part": lambda: case(points(), formula="a ~ 0 + cr(u, df=3)"),
    # Later releases read these inputs in another way, or refuse them.
    "rounding-error": lambda: case(rounding_error()),
    "two-pieces": lambda: case(
        districts(gap=0.5), [sc.Shared(sc.ICAR()), sc.Shared(sc.BYM2(), name="mixed")]
    ),
    "labelled-graph": lambda: case(*labelled_graph()),
    "distances": lambda: case(
        points(), [sc.Shared(sc.ICAR(np.abs(np.subtract.outer(range(40), range(40)))))]
    ),
    "remote": lambda: case(*remote()),
    "factor-everywhere": lambda: case(odd_columns(), formula="a + b + c ~ k + C(k):u + C(wet)"),
    "spellings": lambda: case(odd_columns(), [sc.Shared(sc.IID("spelled"))], "a + b + c ~ spelled"),
    "clashing-names": lambda: case(odd_columns(), formula="a + b + c ~ poly(pH.w, 2) + pH_w"),
    "tenth-power": lambda: case(points(), formula="a + b + c ~ exp10(u)"),
    "intercept": lambda: case(odd_columns(), formula="a + b + c ~ Intercept + k"),
}
# These came after format 1.
NEWER = {
    "absent": lambda: case(
        with_zeros(), [sc.Shared(sc.IID("group"))], family=sc.LNDM(zeros="absent")
    ),
    "factors": lambda: case(points(), [sc.Factors(field(), 2)], "a + b + c ~ cr(u, df=3)"),
    "coast": lambda: case(
        points(), [sc.Shared(field(barrier=shapely.box(0.4, 0, 0.6, 0.5), anisotropic=True))]
    ),
    "sphere": lambda: case(globe(), [sc.Shared(sc.Matern(sc.build_mesh(globe(), max_edge=9e6)))]),
}
# This one has a variational correction, which format 3 is the first to hold.
NEWER["corrected"] = lambda: case(
    with_zeros(), [sc.Replicated(sc.IID("group"))], family=sc.Dirichlet(zeros="absent")
)
# Format 4 is the first to hold weights, a whole, the t and an sd for each part.
NEWER["weighted"] = lambda: case(
    points().assign(worth=lambda rows: 1 + rows.u**2),
    [sc.PerPart(sc.IID("group"))],
    weights="worth",
    whole=3,
)
NEWER["heavy-tails"] = lambda: case(points(), [sc.Shared(sc.IID("group"))], family="logistic-t")
# Format 5 is the first whose fields see shapes, and whose counts have a prior of their own.
NEWER["shapes"] = lambda: case(
    districts(), [sc.Shared(sc.Matern(sc.build_mesh(districts(), max_edge=0.3)))]
)
NEWER["counts"] = lambda: case(
    points("multinomial").eval("a = a * (group != 'q')"),
    formula="a + b + c ~ group",
    family="multinomial",
)
NEWER["smooth"] = lambda: case(
    points(), formula="a + b + c ~ s(u, group, I(year - 1990))", family="dirichlet"
)
CASES |= NEWER
LARGE = ("factors", "matern", "sphere", "shapes")


def results(fit, data):
    """What a loaded file must give again."""
    moved = data.assign(u=data.u / 2, year=data.year + (data.year.max() - data.year.min()) / 14)
    new = moved if "C(year" not in fit.model.formula else moved.assign(year=data.year)
    return {
        "coefficients": fit.coefficients.to_numpy(),
        "hyperparameters": fit.hyperparameters.to_numpy(),
        "criteria": fit.criteria.to_numpy(),
        "fitted": numbers(fit.predict(scale="alr"))[:8],
        "new": numbers(fit.predict(new, scale="alr"))[-8:],
        "noisy": numbers(fit.predict(new, kind="observation"))[-3:],
        "residuals": fit.residuals("alr").to_numpy()[:8],
    }


def labels(fit):
    return [*map(":".join, fit.coefficients.index), *fit.hyperparameters.index]


if __name__ == "__main__":
    for name in sys.argv[2:]:
        if not (path := SAVED / f"format-{sys.argv[1]}-{name}.fit").exists():
            data, arguments = CASES[name]()
            fit = sc.Model(data=data, **arguments).fit(
                integration="mode" if name in LARGE else "auto"
            )
            posterior = fit.fitted.posterior
            weights = posterior.sample_weights[:: len(posterior.natural_sample) // 64 + 1]
            natural_sample = posterior.natural_sample[:: len(posterior.natural_sample) // 64 + 1]
            fit = sc.Fit(
                fit.model,
                replace(
                    posterior, natural_sample=natural_sample, sample_weights=weights / weights.sum()
                ),
            )
            fit.save(path)
            found = {key: values.tolist() for key, values in results(fit, data).items()}
            path.with_suffix(".json").write_text(json.dumps(found | {"labels": labels(fit)}))
