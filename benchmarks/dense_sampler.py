"""The default fit against dense algebra and Metropolis chains, on Meuse and Dublin.

Usage: dense_sampler.py [DATA [TYPE...]].

The chains use the package's priors, design and mesh, and none of its inference. They also start
from its sample, spread out. Repeated seeds then show whether `error` is the true error.
"""

import sys

import geopandas
import numpy as np
import pandas as pd
from problems import SHARED, TYPES
from scipy import special

import spatialcoda as sc
from spatialcoda.inference.run import Search, infer
from spatialcoda.runtime.progress import no_tick

DUBLIN = "Age18_24 + Age25_44 + Age45_64 + AgeOther ~ scale(Unempl) + scale(SC1)"
CHAINS, STEPS, GROUPS, SCORED = 64, 2000, 8, 1000
# The structure's hyperparameter is rounded to this step, so that few eigensystems are needed.
STEP = 0.05


class Dense:
    """With A Q⁻¹ Aᵀ = E diag(e) Eᵀ, the rows of EᵀZ are independent, with covariance Σ + e B."""

    def __init__(self, latent):
        self.latent, self.systems = latent, {}
        self.seen = latent.likelihood.coordinates(latent.rows)

    def system(self, place):
        if place not in self.systems:
            kernel, projector = np.zeros((len(self.seen),) * 2), self.latent.projector.toarray()
            for effect in self.latent.effects:
                values = effect.structure.precision(np.array([place * STEP]))
                precision = effect.structure.pattern.matrix(values).toarray()
                kernel = projector @ np.linalg.solve(precision, projector.T)
            sizes, vectors = np.linalg.eigh(kernel)
            design = np.tensordot(vectors.T @ self.latent.covariates, self.latent.selection, 1)
            self.systems[place] = sizes.clip(0), vectors, design, vectors.T @ self.seen
        return self.systems[place]

    def solve(self, thetas):
        latent, count = self.latent, len(thetas)
        noise = latent.likelihood.noise(thetas[:, latent.psi])
        loadings, places = np.zeros((*noise.shape[:2], 1)), np.zeros(count, int)
        for effect in latent.effects:
            loadings = effect.sharing.loadings(thetas[:, effect.sharing_theta])
            places = np.round(thetas[:, -1].clip(-8, 8) / STEP).astype(int)
        systems = [self.system(place) for place in places]
        sizes, design, seen = (np.array([one[k] for one in systems]) for k in (0, 2, 3))
        whiten = np.linalg.inv(np.linalg.cholesky(noise + 1e-13 * np.eye(noise.shape[1])))
        strengths, turn = np.linalg.eigh(whiten @ loadings @ loadings.mT @ whiten.mT)
        turn, spread = turn.mT @ whiten, 1 + sizes[..., None] * strengths.clip(0)[:, None]
        design = (turn[:, None] @ design / np.sqrt(spread)[..., None]).reshape(
            count, self.seen.size, -1
        )
        seen = (seen @ turn.mT / np.sqrt(spread)).reshape(count, -1, 1)
        precision = design.mT @ design + latent.prior_precision
        mean = np.linalg.solve(precision, design.mT @ seen)
        residual = seen - design @ mean
        deviance = (residual**2).sum((1, 2)) + (mean.mT @ latent.prior_precision @ mean)[:, 0, 0]
        deviance += np.log(2 * np.pi * spread).sum((1, 2)) + np.linalg.slogdet(precision)[1]
        deviance += len(self.seen) * np.linalg.slogdet(noise)[1] - latent.prior_log_determinant
        values = latent.hyper.log_prior(thetas) - deviance / 2
        return values, (systems, turn, spread, design, residual, mean, precision, noise)

    def rows(self, theta):
        """Each row's mean, variance, predictive and left-out log density, and its residual."""
        (_, vectors, _, _), turn, spread, design, residual, mean, precision, noise = (
            one[0] for one in self.solve(theta[None])[1]
        )
        (count, width), root = spread.shape, np.sqrt(spread)
        residual = vectors @ (residual.reshape(count, width) / root)
        pulls = np.tensordot(vectors, design.reshape(count, width, -1) / root[..., None], 1)
        covariance, unit = np.linalg.inv(precision), np.eye(width)
        left = (vectors**2 @ (1 / spread))[..., None] * unit - pulls @ covariance @ pulls.mT
        own = unit - left

        def normal(matrix, error):
            square = (error[:, None] @ np.linalg.solve(matrix, error[..., None]))[:, 0, 0]
            return (
                -(square + np.linalg.slogdet(2 * np.pi * matrix)[1] + np.linalg.slogdet(noise)[1])
                / 2
            )

        return (
            normal(unit + 0 * own, residual) - np.trace(own, 0, 1, 2) / 2,
            np.einsum("np,npq,nq->n", residual, own, residual) + (own**2).sum((1, 2)) / 2,
            normal(unit + own, residual),
            normal(np.linalg.inv(left), np.linalg.solve(left, residual[..., None])[..., 0]),
            residual @ np.linalg.inv(turn).T,
            noise,
            mean[:, 0],
            np.diag(covariance),
        )


def chains(dense, fit, rng):
    """Differential evolution: each half of the chains steps by differences within the other."""
    cloud = fit.predictor.cloud
    state = cloud[rng.choice(len(cloud), CHAINS, p=fit.predictor.posterior.cloud_weights)]
    state = state + 0.5 * state.std(axis=0) * rng.normal(size=state.shape)
    values, kept, half = dense.solve(state)[0], [], CHAINS // 2
    for step in range(STEPS):
        for own, other in [(slice(half), state[half:]), (slice(half, None), state[:half])]:
            length = 1.0 if step % 10 == 0 else rng.uniform(0.1, 0.8, (half, 1))
            trial = state[own] + length * (rng.permutation(other) - rng.permutation(other))
            found = dense.solve(trial)[0]
            accepted = np.log(rng.random(half)) < found - values[own]
            state[own][accepted], values[own][accepted] = trial[accepted], found[accepted]
        kept.append(state.copy())
    return np.array(kept[STEPS // 5 :]).reshape(GROUPS, -1, state.shape[1])


def evidence(dense, draws, rng):
    """Importance sampling from kernels round the draws."""
    centres, root = rng.choice(draws, 400), 0.6 * np.linalg.cholesky(np.cov(draws.T))
    points = rng.choice(centres, 4000) + rng.normal(size=(4000, len(root))) @ root.T
    squares = (((points[:, None] - centres) @ np.linalg.inv(root).T) ** 2).sum(axis=-1)
    proposal = (
        special.logsumexp(-squares / 2, axis=1, b=1 / 400)
        - np.linalg.slogdet(root * (2 * np.pi) ** 0.5)[1]
    )
    values = np.concatenate([dense.solve(some)[0] for some in np.split(points, 40)])
    return special.logsumexp(values - proposal, b=1 / 4000)


def summaries(dense, fit, draws, rng):
    latent = dense.latent
    found = zip(*map(dense.rows, rng.choice(draws, SCORED)), strict=True)
    mean, variance, predictive, left_out, residual, noise, means, variances = map(np.array, found)
    residual, noise = residual.mean(axis=0), noise.mean(axis=0)
    plug_in = (residual @ np.linalg.inv(noise) * residual).sum() + len(
        residual
    ) * np.linalg.slogdet(2 * np.pi * noise)[1]
    slopes = fit.model.sample.design.labels.get_level_values("term") != "Intercept"
    slope_means, slope_sds = means.mean(axis=0), np.sqrt(variances.mean(axis=0) + means.var(axis=0))
    intercepts = means + np.sqrt(variances) * rng.normal(size=(20, *means.shape))
    values = {
        "dic": -plug_in - 4 * mean.mean(axis=0).sum(),
        "waic": 2
        * (
            variance.mean(axis=0) + mean.var(axis=0) - special.logsumexp(predictive, 0, 1 / SCORED)
        ).sum(),
        "log_evidence": evidence(dense, draws, rng),
        "lcpo_joint": special.logsumexp(-left_out, 0, 1 / SCORED).mean(),
    }
    widths = np.ptp(np.quantile(intercepts, [0.025, 0.975], axis=(0, 1)), axis=0)
    natural = latent.hyper.natural(draws).mean(axis=0)
    return np.concatenate(
        [list(values.values()), slope_means[slopes], slope_sds[slopes], widths[~slopes], natural]
    )


def errors(fit, rng):
    """Each error over what is allowed: the tolerance, or three combined standard errors."""
    dense, design = Dense(fit.model.latent), fit.model.sample.design
    groups = np.array([summaries(dense, fit, one, rng) for one in chains(dense, fit, rng)])
    truth, noise = groups.mean(axis=0), groups.std(axis=0, ddof=1) / np.sqrt(GROUPS)
    posterior, slopes, hyper = (
        fit.predictor.posterior,
        design.labels.get_level_values("term") != "Intercept",
        fit.hyperparameters,
    )
    means, weights = posterior.coefficient_means, posterior.weights
    variances = np.diagonal(posterior.coefficient_covariances, 0, 1, 2)
    sds = np.sqrt(weights @ (variances + (means - weights @ means) ** 2))
    picks = rng.choice(len(weights), 200_000, p=weights)
    drawn = means[picks] + np.sqrt(variances[picks]) * rng.normal(size=(len(picks), len(sds)))
    widths = np.ptp(np.quantile(drawn, [0.025, 0.975], axis=0), axis=0)[~slopes]
    kinds = {
        "criteria": (fit.criteria[["dic", "waic", "log_evidence"]], np.full(3, 0.4)),
        "lcpo": (fit.criteria[["lcpo_joint"]], [0.001]),
        "means": ((weights @ means)[slopes], 0.03 * sds[slopes]),
        "sds": (sds[slopes], 0.03 * sds[slopes]),
        "intercepts": (widths, 0.03 * widths),
        "hyperparameters": (hyper["mean"], 0.05 * hyper["sd"]),
    }
    own, allowed = (np.concatenate(column) for column in zip(*kinds.values(), strict=True))
    noise[:2] = np.hypot(noise[:2], fit.integration["error"])
    ratios = pd.Series(np.abs(own - truth) / np.maximum(allowed, 3 * noise))
    labels = [kind for kind, (values, _) in kinds.items() for _ in values]
    return ratios.groupby(labels, sort=False).max().to_dict() | {"WAIC gap": own[1] - truth[1]}


def over_seeds(fit):
    found, waics, stated = Search.of(fit.model.latent, no_tick), [], []
    for seed in range(1, 9):
        posterior = infer(found, "auto", no_tick, seed=seed)
        waics.append(2 * (posterior.scores.variance - posterior.scores.predictive).sum())
        stated.append(posterior.integration["error"])
    return {
        "stated error": np.sqrt(np.mean(np.square(stated))),
        "sd over seeds": np.std(waics, ddof=1),
    }


def problem(name):
    if name == "meuse":
        return sc.fit_types("cadmium + copper + lead + zinc ~ dist", sc.datasets.load_meuse().sites)
    areas = geopandas.read_file(SHARED / "data/dublin.geojson")
    return sc.fit_types(DUBLIN, areas, field=sc.BYM2())


if __name__ == "__main__":
    for name in sys.argv[1:2] or ["meuse", "dublin"]:
        fits, generator = problem(name), np.random.default_rng(0)
        for kind in sys.argv[2:] or TYPES:
            row = (
                errors(fits[kind], generator)
                | dict(fits[kind].integration)
                | over_seeds(fits[kind])
            )
            print(
                name,
                kind,
                ", ".join(f"{key} {value:.3g}" for key, value in row.items()),
                flush=True,
            )
