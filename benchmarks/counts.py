"""The variational correction against Hamiltonian Monte Carlo, on 13 parts of the mite counts."""

import numpy as np
import pandas as pd
from problems import mites
from scipy import special

import spatialcoda as sc


def chains(model, rng, count=32, steps=800):
    """Draws of the coefficients. The mass matrix comes from the chains' own warm-up."""
    latent = model.latent
    design, counts = np.tensordot(latent.covariates, latent.selection, 1), latent.rows.values
    design, totals = design.reshape(-1, design.shape[-1]), counts.sum(axis=1, keepdims=True)

    def density(x):
        eta = np.pad((x @ design.T).reshape(len(x), len(counts), -1), [(0, 0), (0, 0), (0, 1)])
        logs, pull = special.log_softmax(eta, axis=2), x @ latent.prior_precision
        slope = (counts - totals * np.exp(logs))[..., :-1].reshape(len(x), -1) @ design - pull
        return (counts * logs).sum(axis=(1, 2)) - (x * pull).sum(axis=1) / 2, slope, np.exp(logs)

    x, root, size, kept = (
        np.zeros((count, design.shape[1])),
        0.01 * np.eye(design.shape[1]),
        0.3,
        [],
    )
    for step in range(2 * steps):
        (before, slope, _), momentum, trial = density(x), rng.normal(size=x.shape), x
        before, length = (
            before - (momentum**2).sum(axis=1) / 2,
            size * rng.uniform(0.2, 1.5, (count, 1)),
        )
        for _ in range(12):
            momentum = momentum + length / 2 * slope @ root
            trial = trial + length * momentum @ root.T
            after, slope, _ = density(trial)
            momentum = momentum + length / 2 * slope @ root
        accepted = np.log(rng.random(count)) < after - (momentum**2).sum(axis=1) / 2 - before
        kept.append(x := np.where(accepted[:, None], trial, x))
        if step < steps:
            size *= np.exp((accepted.mean() - 0.75) / 3)
            if step % 100 == 99 and step < steps - 100:
                root = np.linalg.cholesky(np.cov(np.vstack(kept[-80:]).T))
    draws = np.array(kept[steps::10])
    return draws @ model.survey.design.to_raw.T, np.mean(
        [density(x)[2].mean(axis=0) for x in draws], 0
    )


if __name__ == "__main__":
    parts, sites = mites(13)
    for prior in (None, "vague"):
        model = sc.Model(
            f"{parts} ~ Substrate", sites, family="multinomial", coefficient_prior=prior
        )
        fit, (draws, shares) = model.fit(), chains(model, np.random.default_rng(0))
        own, sds = (
            fit.predict()[[f"{part}_mean" for part in model.survey.ordered_parts]],
            draws.std((0, 1)),
        )
        found = {
            "shares": np.abs(own.to_numpy() - shares).max(),
            "means, in sds": np.abs((fit.coefficients["mean"] - draws.mean((0, 1))) / sds).max(),
            "the chains' own error": (draws.mean(axis=0).std(axis=0) / 32**0.5 / sds).max(),
            "least ratio of sds": (fit.coefficients["sd"] / sds).min(),
        }
        print(prior or "Default prior", pd.Series(found).round(4).to_dict(), fit.check()[-2:])
