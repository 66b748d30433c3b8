"""Count how often `check()` blames a model that made its data.

Usage: misfits.py [SETS]. The sets take turns with the families, the treatments of zeros, weights
and repeated places. They have 20 to 400 rows of two to six parts, and a third have a field.
"""

import sys
import warnings
from collections import Counter
from pathlib import Path

import geopandas
import numpy as np
import shapely

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))

from awkward import field_at

import spatialcoda as sc
from spatialcoda.likelihoods import FAMILIES

KINDS = [
    "lndm",
    "weights",
    "repeats",
    "gaps",
    "trace",
    "censor",
    "absent",
    "logistic-t",
    "dirichlet",
    "multinomial",
    "dirichlet-multinomial",
]
MISFITS = {
    "unit",
    "outliers",
    "skill",
    "misfit",
    "zeros",
    "spread",
    "weights",
    "places",
    "tails",
    "conflict",
}


def right_model(seed):
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    size, width = int(20 * 20 ** rng.random()), rng.integers(2, 7)
    xy, u = rng.uniform(0, 1000, (size, 2)), rng.normal(size=size)
    if kind == "repeats":
        xy = xy[np.arange(size) // 3]
    eta = rng.normal(size=width) + np.outer(u, 0.4 * rng.normal(size=width))
    has_field = seed % 3 == 0
    if has_field:
        eta[:, :-1] += 0.7 * np.hstack([field_at(xy, rng, 600) for _ in range(3)])[:, : width - 1]

    weights = 10 ** rng.uniform(-0.5, 1, (size, 1)) if kind == "weights" else np.ones((size, 1))
    scales = np.sqrt(rng.chisquare(5, (size, 1)) / 5) if kind == "logistic-t" else np.sqrt(weights)
    noise = rng.uniform(0.2, 0.8, width) * rng.normal(size=eta.shape) / scales
    values, options = sc.closure(np.exp(eta + noise)), {}
    if kind in FAMILIES:
        options["family"] = kind
    if "dirichlet" in kind or "multinomial" in kind:
        values = sc.closure(np.exp(eta))
        values = sc.closure(rng.gamma(50 * values) + 1e-300) if "dirichlet" in kind else values
        values = rng.multinomial(60, values) if "multinomial" in kind else values

    parts = [f"p{number}" for number in range(width)]
    table = geopandas.GeoDataFrame(
        dict(zip(parts, values.T, strict=True), u=u), geometry=shapely.points(xy)
    )
    if kind == "weights":
        table["w"], options["weights"] = weights, "w"
    elif kind == "gaps":
        table.loc[: size // 5, "p0"] = np.nan
    elif kind == "trace":
        table[parts[:-1]] = 10 * values[:, :-1] / values[:, -1:]
        parts, options["whole"] = parts[:-1], 1e6
    elif kind == "censor":
        table["p0_limit"], options["zeros"] = table.p0.quantile(0.3), "censor"
        table["p0"] *= table.p0 > table.p0_limit
    elif kind == "absent":
        table["p0"], options["zeros"] = table.p0 * (rng.logistic(size=size) < u + 1), "absent"
    if kind != "trace":
        family = FAMILIES[options.get("family", "lndm")]
        options["family"] = family(reference=parts[-1])
    field = sc.Matern(sc.build_mesh(xy, max_edge=110)) if has_field else None
    formula = f"{' + '.join(parts)} ~ u"
    return kind, sc.Model.of_type(
        "VIII" if has_field else "II", formula, table, field=field, **options
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", sc.SpatialCodaWarning)
    sets, blamed = int(sys.argv[1]) if sys.argv[1:] else 220, Counter()
    for seed in range(sets):
        kind, model = right_model(seed)
        if misfits := [finding for finding in model.fit().findings if finding.about in MISFITS]:
            print(f"{seed}: {kind}, {len(model.survey.rows)} rows: {misfits[0]}", flush=True)
            blamed[misfits[0].about] += 1
    print(f"{blamed.total()} of {sets} right models get a finding of misfit: {dict(blamed)}")
