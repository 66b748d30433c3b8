"""Hold the scores of left-out places against refits, and the skill stated for a grid against truth.

Usage: left_out.py [real] [grids]. The first gives each real survey's R² of the shares, and the time
of `scores()` over the fit's. The second maps clustered sites, in simulations.
"""

import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))

from awkward import bartlett, clustered, nigeria
from invariants import r2_of_refits
from support import PARTS, statistic

import spatialcoda as sc
from spatialcoda.results.replicates import expected_skill

FOLDS, SIMULATIONS = 25, 40


def real():
    for survey in (bartlett, nigeria):
        table, parts, terms, column, _ = survey()
        field, of_places = sc.Replicated(sc.Matern()), sc.Replicated(sc.IID(column))
        for effects in ([of_places], [field], [field, of_places]):
            model = sc.Model(f"{' + '.join(parts)} ~ {' + '.join(terms)}", table, effects=effects)
            start = time.perf_counter()
            fit = model.fit()
            fitted = time.perf_counter()
            by_place = fit.scores()["r2"]["shares"]
            ratio = (time.perf_counter() - fitted) / (fitted - start)
            by_row = fit.scores(groups=False)["r2"]["shares"]
            print(
                f"{survey.__name__}, {[effect.name for effect in effects]}: by row {by_row:.3f}, "
                f"by place {by_place:.3f}, by refits {r2_of_refits(fit, FOLDS):.3f}; "
                f"time {ratio:.2f}",
                flush=True,
            )


def grids():
    rows = []
    for seed in range(SIMULATIONS):
        sites, grid = clustered(seed)
        fit = sc.Model.of_type("VIII", "a + b + c ~ 1", sites).fit()
        errors = (statistic(fit.predict(grid, kind="expected"), "mean") - grid[PARTS]).dropna()
        true = 1 - (errors**2).mean().sum() / grid[PARTS].loc[errors.index].var().sum()
        stated = expected_skill(fit.fitted, fit.fitted.intake.checked_rows(grid)[-1])
        rows.append((fit.scores()["r2"]["shares"], true, stated.r2, stated.lower, stated.upper))
    table = pd.DataFrame(rows, columns=["sites", "true", "stated", "lower", "upper"])
    misses = table["stated"] - table["true"]
    print(table.mean().round(3).to_dict())
    print(f"Misses: mean size {misses.abs().mean():.3f}, largest {misses.abs().max():.3f}")
    print(f"Within 0.15: {np.mean(misses.abs() < 0.15):.0%}")
    print(
        f"Within the 90% limits: {table['true'].between(table['lower'], table['upper']).mean():.0%}"
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", sc.SpatialCodaWarning)
    for name in sys.argv[1:] or ["real", "grids"]:
        {"real": real, "grids": grids}[name]()
