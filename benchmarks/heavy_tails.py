"""The logistic t: heavy_tails.py [gain] [mcmc] [coverage].

They measure its held-out score against the LNDM's, its distance from a long Markov chain,
and the coverage of its intervals in simulations with df = 4.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import problems

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))

from heavy_tail_chain import chain
from support import FORMULA, coarse_field, dense_field, simulate, with_parts

import spatialcoda as sc
from spatialcoda.runtime.threads import single_threaded_blas

MEUSE = "cadmium + copper + lead + zinc ~ dist"


def gain():
    surveys = {
        "Meuse": (MEUSE, sc.datasets.load_meuse().sites),
        "Arabidopsis": (problems.ARABIDOPSIS, problems.arabidopsis()[0]),
    }
    for name, (formula, sites) in surveys.items():
        models = [
            sc.Model.of_type("VIII", formula, sites, family=f) for f in ("lndm", "logistic-t")
        ]
        plain, heavy = (one.fit() for one in models)
        folds = np.arange(len(sites)) % 5
        before, after = (
            sc.cross_validate(fit, folds=folds, integration="mode")["log_score"].mean()
            for fit in (plain, heavy)
        )
        left_out = plain.criteria["lcpo_joint"] - heavy.criteria["lcpo_joint"]
        print(
            f"{name}: it gains "
            f"{before - after:.2f} a site in five folds, and {left_out:.2f} left out singly.",
            flush=True,
        )


def mcmc():
    sites = sc.datasets.load_meuse().sites
    field = sc.Matern(sc.build_mesh(sites, max_edge=250))
    fit = sc.Model.of_type("VIII", MEUSE, sites, field=field, family="logistic-t").fit()
    with single_threaded_blas():
        means, sds, eta_means, eta_sds, dfs = chain(fit, 9000)
    table, eta = fit.coefficients, fit.predict(scale="alr")
    errors = (eta.filter(like="_mean").to_numpy() - eta_means) / eta_sds
    ratios = eta.filter(like="_sd").to_numpy() / eta_sds
    print(f"Coefficients: means within {np.abs((table['mean'] - means) / sds).max():.3f} sd")
    print(f"Their sds are {(table['sd'] / sds).min():.3f} to {(table['sd'] / sds).max():.3f} times")
    print(f"Rows: means off by {np.sqrt((errors**2).mean()):.3f} sd; sds {ratios.mean():.3f} times")
    print(f"df: {fit.hyperparameters.loc['df', 'median']:.2f} against {np.median(dfs):.2f}")


def coverage(repeats=100, count=100):
    field, hits = coarse_field(), []
    for seed in range(repeats):
        rng, rows = np.random.default_rng(seed), simulate(2 * count, seed)
        covariance = dense_field(field.mesh, 0.6, rows.get_coordinates().to_numpy())
        eta = 0.5 * rng.multivariate_normal(np.zeros(len(rows)), covariance, 2, method="eigh").T
        eta += [0.3, -0.2] + np.outer(rows.u, [0.5, -0.4])
        errors = rng.normal(size=(len(rows), 3)) * [0.4, 0.3, 0.3]
        errors /= np.sqrt(rng.chisquare(4, (len(rows), 1)) / 4)
        observed = eta + errors[:, :2] - errors[:, 2:]
        rows = with_parts(rows, observed)
        fit = sc.Model.of_type("VIII", FORMULA, rows[:count], field=field, family=sc.LogisticT("c"))
        fit = fit.fit()
        slopes = fit.coefficients.xs("u", level="term")
        hits.append([np.mean((slopes["lower"] < [0.5, -0.4]) & (slopes["upper"] > [0.5, -0.4]))])
        for kind, truth in {"mean": eta[count:], "observation": observed[count:]}.items():
            table = fit.predict(rows[count:], scale="alr", kind=kind)
            lower, upper = (table.filter(like=end).to_numpy() for end in ("_lower", "_upper"))
            hits[-1].append(np.mean((lower < truth) & (truth < upper)))
    for name, values in zip(["Slopes", "Means", "Observations"], np.transpose(hits), strict=True):
        print(f"{name}: {values.mean():.1%} ± {values.std() / repeats**0.5:.1%}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", sc.SpatialCodaWarning)
    problems.warm_up()
    for name in sys.argv[1:] or ["gain", "mcmc", "coverage"]:
        {"gain": gain, "mcmc": mcmc, "coverage": coverage}[name]()
