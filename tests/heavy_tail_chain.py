"""MCMC for a Type VIII model with t noise, by dense algebra and from the model's equations.

The t is a normal whose covariance is divided by a gamma weight in each row. Given the weights,
Metropolis steps move the hyperparameters with eta integrated out. Then eta, df and the weights are
drawn in turn. The coefficients' moments are averaged from their normals given the rest.
"""

from functools import cache

import numpy as np
from scipy import linalg, special, stats
from support import dense_field

# The range moves on a fine lattice, so that its covariances can be kept.
RANGE_STEP = 0.1


def chain(fit, sweeps, seed=0):
    """The coefficients' means and sds, eta's, and the draws of df. The fit sets only step sizes."""
    model, rng = fit.model, np.random.default_rng(seed)
    z = model.family.coordinates(model.latent.rows)
    x, (count, width) = model.latent.covariates, z.shape
    points = model.survey.rows.coordinates(model.mesh.crs)
    lower = model.effects[0].structure.range.lower
    field_at = cache(
        lambda step: dense_field(model.mesh, lower * np.exp(step * RANGE_STEP), points)
    )
    design = np.kron(x, np.eye(width))

    def state(theta, weights):
        """theta holds the logs of each part's sd, of the field's sd, and of range / lower."""
        variances, step = np.exp(2 * theta[:-1]), round(theta[-1] / RANGE_STEP)
        scale = np.diag(variances[:width]) + variances[width]
        prior = np.kron(variances[-1] * field_at(step) + 1000 * x @ x.T, np.eye(width))
        root = np.linalg.cholesky(prior + np.kron(np.diag(1 / weights), scale))
        white = linalg.solve_triangular(root, z.ravel(), lower=True)
        log_priors = (theta[:-1] + np.log(0.01) * np.exp(theta[:-1])).sum()
        log_priors += np.log(0.5) * np.exp(-theta[-1]) - theta[-1]
        return log_priors - white @ white / 2 - np.log(np.diag(root)).sum(), scale, root, step

    names = fit.hyperparameters.index
    sample = np.delete(fit.fitted.theta_sample, np.flatnonzero(names == "df"), axis=1)
    steps = np.linalg.cholesky(np.cov(sample.T, aweights=fit.fitted.posterior.sample_weights))
    theta, weights, df = sample.mean(axis=0), np.ones(count), model.family.df or 5.0
    field_root = cache(lambda step: np.linalg.cholesky(field_at(step) + 1e-9 * np.eye(count)))
    kept = []
    for _ in range(sweeps):
        current = state(theta, weights)
        for _ in range(2):
            proposal = theta + 0.7 * steps @ rng.normal(size=len(theta))
            proposed = state(proposal, weights)
            if np.log(rng.random()) < proposed[0] - current[0]:
                theta, current = proposal, proposed
        _, scale, root, step = current

        # A draw from the prior becomes one from the posterior, when its misfit is kriged.
        eta = np.exp(theta[-2]) * field_root(step) @ rng.normal(size=z.shape)
        eta += x @ rng.normal(0, 1000**0.5, (x.shape[1], width))
        noise = rng.multivariate_normal(np.zeros(width), scale, count) / np.sqrt(weights)[:, None]
        pulls = linalg.cho_solve((root, True), (z - eta - noise).ravel()).reshape(z.shape)
        eta += (np.exp(2 * theta[-2]) * field_at(step) + 1000 * x @ x.T) @ pulls
        gains = 1000 * linalg.cho_solve((root, True), design).T
        to_raw = np.kron(next(iter(model.survey.design.terms.values())).to_raw, np.eye(width))
        covariance = to_raw @ (1000 * (np.eye(len(gains)) - gains @ design)) @ to_raw.T
        means = to_raw @ gains @ z.ravel()

        if model.family.df is None:
            options = [df, 2 + (df - 2) * np.exp(rng.normal())]
            values = [
                stats.multivariate_t(shape=scale, df=one).logpdf(z - eta).sum()
                + np.log(one - 2)
                - one / 10
                for one in options
            ]
            df = options[int(np.log(rng.random()) < values[1] - values[0])]
        squares = ((z - eta) @ np.linalg.inv(scale) * (z - eta)).sum(axis=1)
        weights = rng.gamma((df + width) / 2, 2 / (df + squares))
        kept.append((means, np.diag(covariance), eta, df))

    means, variances, etas, dfs = map(np.array, zip(*kept[sweeps // 10 :], strict=True))
    by_predictor = np.arange(means.shape[1]).reshape(-1, width).T.ravel()
    sds = np.sqrt(variances.mean(axis=0) + means.var(axis=0))
    return means.mean(axis=0)[by_predictor], sds[by_predictor], etas.mean(0), etas.std(0), dfs


def regression_chain(model, sweeps, seed=0):
    """The coefficients' means and sds for a model with no effect, by Gibbs steps.

    Jumps carry a row's fit by its difference from a like row, and so from one mode to another.
    """
    rng, x = np.random.default_rng(seed), model.latent.covariates
    z, given = model.family.coordinates(model.latent.rows), model.latent.rows.root_weights**2
    (count, width), to_raw = z.shape, model.survey.design.to_raw

    def scale_of(theta):
        return np.diag(np.exp(2 * theta[:width])) + np.exp(2 * theta[width])

    def density(theta, residuals):
        """theta holds the logs of each part's sd, and of df - 2."""
        df, scale = model.family.df or 2 + np.exp(theta[-1]), scale_of(theta)
        squares = given * (residuals @ np.linalg.inv(scale) * residuals).sum(axis=1)
        constant = special.gammaln((df + width) / 2) - special.gammaln(df / 2)
        constant -= (width * np.log(df) + np.linalg.slogdet(scale)[1]) / 2
        prior = theta.sum() + np.log(0.01) * np.exp(theta[:-1]).sum() - np.exp(theta[-1]) / 10
        value = prior + count * constant - (df + width) / 2 * np.log1p(squares / df).sum()
        return value, df, squares

    pulls = np.linalg.pinv(x)
    hat = x @ pulls
    pairs = np.argwhere((hat > 0.1) & ~np.eye(count, dtype=bool))
    theta, weights, draws = np.append(np.full(width + 1, -1.0), 1), given, []
    for _ in range(sweeps):
        inverse = np.linalg.inv(scale_of(theta))
        precision = np.kron(inverse, (x.T * weights) @ x) + np.eye(len(to_raw)) / 1000
        root = np.linalg.cholesky(precision)
        white = linalg.solve_triangular(root, (inverse @ (z.T * weights) @ x).ravel(), lower=True)
        beta = linalg.solve_triangular(root.T, white + rng.normal(size=len(white)))
        residuals = z - x @ beta.reshape(width, -1).T
        current = density(theta, residuals)
        for i, j in rng.permutation(pairs)[:4]:
            jump = rng.choice([-1, 1]) * np.outer(pulls[:, i] / hat[i, i], z[j] - z[i])
            proposed = density(theta, residuals - x @ jump)
            if np.log(rng.random()) < proposed[0] - current[0]:
                beta, residuals, current = beta + jump.T.ravel(), residuals - x @ jump, proposed
        for step in np.diag(np.append(np.full(width + 1, 0.4), 1) * rng.normal(size=width + 2)):
            proposed = density(theta + step, residuals)
            if np.log(rng.random()) < proposed[0] - current[0]:
                theta, current = theta + step, proposed
        _, df, squares = current
        weights = given * rng.gamma((df + width) / 2, 2 / (df + squares))
        draws.append(to_raw @ beta)
    return np.mean(draws[sweeps // 10 :], axis=0), np.std(draws[sweeps // 10 :], axis=0)
