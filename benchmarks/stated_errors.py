"""Hold the stated errors of WAIC and the log evidence against their spread over seeds.

In the election, the noise can vanish. The mites take the chains.
"""

import sys
import warnings
from pathlib import Path

import pandas as pd

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))

from subsets import election, mites

import spatialcoda as sc
from spatialcoda.inference.run import infer
from spatialcoda.runtime.progress import no_tick


def models():
    table, parts, *_ = election()
    for count in (3, 5, 9):
        formula = f"{' + '.join(parts[:count])} ~ 1"
        yield f"Election, {count} parts", sc.Model.of_type("VIII", formula, table, field=sc.ICAR())
    table, parts, *_ = mites()
    options = {"family": "dirichlet-multinomial", "effects": sc.Factors(sc.Matern(), 2)}
    yield "Mites on Factors", sc.Model(f"{' + '.join(parts)} ~ 1", table, **options)


if __name__ == "__main__":
    warnings.simplefilter("ignore", sc.SpatialCodaWarning)
    for name, model in models():
        fits = [
            sc.Fit(model, infer(model.latent, "auto", no_tick, seed=seed)) for seed in range(12)
        ]
        table = pd.DataFrame([pd.concat([fit.criteria, fit.integration]) for fit in fits])
        for criterion, entry in [("waic", "error"), ("log_evidence", "evidence_error")]:
            misses = (table[criterion] - table[criterion].mean()).abs() / table[entry]
            print(
                f"{name}, {criterion}: sd {table[criterion].std():.3g}, stated "
                f"{table[entry].median():.3g}, largest miss {misses.max():.1f} stated errors",
                flush=True,
            )
