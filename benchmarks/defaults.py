"""The defaults for zeros, shapes, the t and log α, against known truths.

`python defaults.py zeros shapes` runs some of them.
"""

import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import spatialcoda as sc
from spatialcoda.components.fields import support as shapes_support
from spatialcoda.model import screening
from spatialcoda.results import noise
from spatialcoda.simplex import zeros as zero_treatments

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from heavy_tail_chain import regression_chain
from support import PARTS, over_shapes, shared


def zeros():
    """The largest miss of a part's mean, in standard errors, in five samples of a census."""
    land = ["Cropland", "Forest", "Pasture", "OtherLand"]
    census = sc.read_sites(shared("data/argentina.csv"))
    for quantile in (0, 0.05, 0.1):
        zero_treatments._LIMIT_QUANTILE, misses = quantile, []
        for seed in range(5):
            cells = census.sample(600, random_state=seed)
            fit = sc.Model.of_type("VIII", f"{' + '.join(land)} ~ Altitude + Slope", cells).fit()
            found = fit.predict(kind="expected")[[f"{part}_mean" for part in land]].mean()
            shares = cells[land].div(cells[land].sum(axis=1), axis=0)
            misses.append((np.abs(found.to_numpy() - shares.mean()) / shares.sem()).max())
        print(f"The {quantile:.0%} quantile:", np.round(misses, 1))


def shapes():
    """The coverage of a field at points, from its means over shapes. The true range is 200."""
    for kind in ("squares", "lines"):
        for most_tiles in (None, 25, 100):
            shapes_support._TILES_PER_SHAPE, found, start = most_tiles, [], time.perf_counter()
            for seed in range(20):
                rows, points, truth = over_shapes(kind, seed)
                rows = rows if most_tiles else rows.set_geometry(rows.centroid)
                fit = sc.Model.of_type("IV", "share ~ 1", rows).fit()
                lower, upper = fit.predict(points, scale="alr").filter(regex="lower|upper").T.values
                field_range = fit.hyperparameters.loc["spatial.range", "median"]
                found.append([np.mean((lower < truth) & (truth < upper)), field_range])
            coverage, field_range = np.mean(found, axis=0)
            seconds = (time.perf_counter() - start) / 20
            name = f"up to {most_tiles} tiles" if most_tiles else "centroids"
            print(f"{kind}, {name}: {coverage:.1%}, range {field_range:.0f}, {seconds:.1f} s")


def _rows_of_high_leverage():
    rng = np.random.default_rng(0)
    for name, shape in [("40 rows, 18 covariates", (40, 18)), ("one far value", (60, 1))]:
        rows = pd.DataFrame(rng.normal(size=shape)).add_prefix("x")
        rows.loc[0, "x0"] = 8
        logs = 0.3 * rng.normal(size=(shape[0], 3)) / np.sqrt(rng.chisquare(4, (shape[0], 1)) / 4)
        yield name, rows, logs
    for size, gap in [(2, 0), (2, 1), (2, 1.5), (2, 2.5), (2, 5), (3, 5), (4, 1.5), (4, 5)]:
        logs = 0.3 * np.random.default_rng(0).normal(size=(60, 3))
        logs[60 - size // 2 :, 0] += gap
        levels = pd.DataFrame({"level": ["p"] * (60 - size) + ["q"] * size})
        yield f"a level of {size}, whose halves are {gap} apart", levels, logs


def heavy_tails():
    """The coefficients' sds over a Gibbs sampler's, and whether the fit would be refused."""
    wider = noise._WIDER
    for name, rows, logs in _rows_of_high_leverage():
        data = rows.assign(**dict(zip(PARTS, np.exp(logs).T, strict=True)))
        model = sc.Model(f"a + b + c ~ {' + '.join(rows)}", data, family=sc.LogisticT("c"))
        noise._WIDER = np.inf
        fit = model.fit()
        noise._WIDER = wider
        ratios = fit.coefficients["sd"] / regression_chain(model, 4000)[1]
        verdict = "refused" if noise.rows_in_conflict(fit.fitted) else "fitted"
        print(f"{name}: {ratios.min():.2f} to {ratios.max():.2f}, {verdict}")


def alpha():
    """An effect's sd, which is 0.7, where its levels number some share of the 120 rows."""
    screening._NEARLY_ALL_ROWS, limit = np.inf, noise._RUNAWAY
    for share in (0.25, 0.5, 0.52, 0.6, 0.8, 0.9):
        rng, levels = np.random.default_rng(0), (np.arange(120) * share).astype(int)
        amounts = rng.gamma(np.exp(2 + 0.7 * rng.normal(size=(120, 3))[levels]))
        data = pd.DataFrame(amounts, columns=PARTS).assign(level=levels)
        options = {"family": sc.Dirichlet("alpha"), "effects": [sc.Replicated(sc.IID("level"))]}
        noise._RUNAWAY = np.inf
        fit = sc.Model("a + b + c ~ 1", data, **options).fit()
        noise._RUNAWAY = limit
        verdict = "refused" if noise.precision_runs_away(fit.fitted) else "fitted"
        found = fit.hyperparameters.iloc[0][["lower", "median", "upper"]]
        print(f"{share:.0%}: {found.round(2).tolist()}, {verdict}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", sc.SpatialCodaWarning)
    for name in sys.argv[1:] or ["zeros", "shapes", "heavy_tails", "alpha"]:
        print(globals()[name].__doc__)
        globals()[name]()
