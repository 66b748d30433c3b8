"""Table 1 of the Dirichlet MLE paper with our method, and timings against `dirichlet` (PyPI)."""

import warnings

import dirichlet
import numpy as np
import pandas as pd
from problems import SHARED, describe_machine, timed

import spatialcoda as sc

warnings.simplefilter("ignore", sc.SpatialCodaWarning)
print(describe_machine())
apples = pd.read_csv(SHARED / "data/apples.csv", index_col=["class", "sample"])
apples = sc.closure(apples.loc[:, (apples > 0).all()])
light = 1 / apples.shape[1]
methods = {
    "newton": ("newton", 0),
    "fixed-point": ("fixed-point", 0),
    "levenberg-marquardt, 1": ("levenberg-marquardt", 1),
    "levenberg-marquardt, 1/D": ("levenberg-marquardt", light),
    "l-bfgs-b": ("l-bfgs-b", 0),
    "newton-log": ("newton-log", 0),
    "levenberg-marquardt-log, 1": ("levenberg-marquardt-log", 1),
    "levenberg-marquardt-log, 1/D": ("levenberg-marquardt-log", light),
    "auto": ("auto", 0),
}
table = pd.DataFrame("-", list(methods), ["moments", "ronning", "dishon", "wicker"], dtype=object)
for label, (method, damping) in methods.items():
    for start in table:
        fit = sc.fit_dirichlet(apples, method=method, start=start, damping=damping)
        table.loc[label, start] = fit.iterations if fit.converged else "-"
print(f"Steps to convergence on the apples (- is a failure):\n{table}\n")

rng = np.random.default_rng(0)
for name, y in {
    "apples": apples,
    "1,000 parts": rng.dirichlet(rng.uniform(28, 32, 1000), 20),
    "100,000 parts": rng.dirichlet(rng.uniform(28, 32, 100_000), 20),
}.items():
    ours, fit = timed(lambda y=y: sc.fit_dirichlet(y), 3)
    line = f"{name}: {ours:.4f} s in {fit.iterations} steps"
    for method in ("meanprecision", "fixedpoint"):
        try:
            theirs, alpha = timed(
                lambda y=y, method=method: dirichlet.mle(y, method=method, maxiter=2000)
            )
            gap = np.abs(alpha / fit.alpha - 1).max()
            line += f"; {theirs / ours:.0f}× faster than {method} (gap {gap:.0e})"
        except dirichlet.dirichlet.NotConvergingError:
            line += f"; {method} does not converge"
    print(line)

x = rng.normal(size=(10_000, 2))
shares = sc.dirichlet_sample(np.exp(1 + x @ rng.normal(0, 0.4, (2, 4))), rng=rng)
rows = pd.DataFrame(np.hstack([shares, x]), columns=list("abcduv"))
for form in ("alpha", "mean"):
    seconds = timed(
        lambda form=form: (
            sc.dirichlet_regression("a + b + c + d ~ u + v", rows, parametrization=form).bse
        ),
        3,
    )[0]
    print(f"regression on 10,000 rows, {form}: {seconds:.3f} s")
