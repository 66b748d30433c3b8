"""LNDM rows given θ, by dense algebra. Long vectors run over coordinates, and in each over rows.

The observed contrasts are z ~ N(0, V + WWᵀ). W holds the nearly flat directions, which would cost
V its digits: the coefficients, and each field's constant term. With P the inverse of the whole,
a = P z and Σ_i the noise of row i,

    z_i given the other rows has precision P_ii, and misses by P_ii⁻¹ a_i;
    the mean of z_i has posterior mean z_i − Σ_i a_i, and covariance Σ_i − Σ_i P_ii Σ_i.
"""

import numpy as np
from scipy import linalg

from samplers import equations
from samplers.summary import Draws

LOG_TWO_PI = np.log(2 * np.pi)


class Precision:
    """P = (V + WWᵀ)⁻¹ = L⁻ᵀ (I − UUᵀ) L⁻¹, where V = LLᵀ and [U; ·] R = [L⁻¹W; I]."""

    def __init__(self, covariance, flat):
        root = linalg.cholesky(covariance.T, lower=True, overwrite_a=True, check_finite=False)
        self.log_determinant = 2 * np.log(root.diagonal()).sum()
        self.whiten = linalg.lapack.dtrtri(root, lower=True, overwrite_c=True)[0]
        self.white_flat = self.whiten @ flat
        orthogonal, triangle = np.linalg.qr(np.vstack([self.white_flat, np.eye(flat.shape[1])]))
        self.log_determinant += 2 * np.log(np.abs(triangle.diagonal())).sum()
        self.explained = orthogonal[: len(flat)].T @ self.whiten
        # R⁻¹, which is a root of the posterior covariance of the multipliers of W.
        self.flat_root = orthogonal[len(flat) :]

    def solve(self, z):
        """P z, the posterior mean of the multipliers of W, and the log density of z."""
        multipliers = self.flat_root @ (self.explained @ z)
        residual = self.whiten @ z - self.white_flat @ multipliers
        misfit = residual @ residual + multipliers @ multipliers
        log_density = -(self.log_determinant + misfit + len(z) * LOG_TWO_PI) / 2
        return residual @ self.whiten, multipliers, log_density

    def dense(self):
        return self.whiten.T @ self.whiten - self.explained.T @ self.explained

    def blocks(self, width):
        """P_ii for each row."""

        def squares(matrix):
            by_row = matrix.T.reshape(width, -1, len(matrix)).transpose(1, 0, 2)
            return np.vecdot(by_row[:, :, None], by_row[:, None])

        return squares(self.whiten) - squares(self.explained)


def times(matrices, vectors):
    return (matrices @ vectors[..., None])[..., 0]


def left_out(blocks, pulls):
    """log p(z_i | the other rows, θ), from P_ii and a_i."""
    misfit = np.vecdot(pulls, np.linalg.solve(blocks, pulls[..., None])[..., 0])
    return (np.linalg.slogdet(blocks)[1] - misfit - pulls.shape[1] * LOG_TWO_PI) / 2


def log_likelihood_moments(noise, blocks, pulls):
    """E ℓ, Var ℓ and log E exp ℓ, for ℓ = log N(z_i; η_i, Σ_i), on axes where Σ_i = I."""
    root = np.linalg.cholesky(noise)
    unit = np.eye(pulls.shape[1])
    residual = times(root.mT, pulls)
    spread = unit - root.mT @ blocks @ root
    constant = -np.log(root.diagonal(0, 1, 2)).sum(axis=1) - len(unit) * LOG_TWO_PI / 2
    mean = constant - (np.vecdot(residual, residual) + spread.trace(0, 1, 2)) / 2
    variance = np.vecdot(residual, times(spread, residual)) + (spread**2).sum(axis=(1, 2)) / 2
    misfit = np.vecdot(residual, np.linalg.solve(unit + spread, residual[..., None])[..., 0])
    return mean, variance, constant - (np.linalg.slogdet(unit + spread)[1] + misfit) / 2


def subcomposition_contrasts(seen):
    """For each row, K × D: each part that was seen against the last such. The rest are zeros."""
    count, parts = seen.shape
    contrasts = np.zeros((count, parts - 1, parts))
    for row in range(count):
        *others, base = np.flatnonzero(seen[row])
        contrasts[row, others, others] = 1
        contrasts[row, others, base] = -1
    return contrasts


class NormalRows:
    """Log part d has an independent normal error of variance σ_d²; the reference's is γ.

    A part that is zero in `values` drops out of its row. A contrast of zeros stands in for it,
    with variance 1 / 2π, so that its density is one.
    """

    def __init__(self, model, values):
        self.count, parts = values.shape
        self.width = parts - 1
        self.complete = (values > 0).all()
        self.part_contrasts = subcomposition_contrasts(values > 0)
        self.contrasts = self.part_contrasts[..., :-1]
        unused = ~self.part_contrasts.any(axis=2)
        self.padding = unused[..., None] * np.eye(self.width) / (2 * np.pi)
        self.z = times(self.part_contrasts, np.log(np.where(values > 0, values, 1))).T.ravel()

        columns, self.coefficient_names, to_raw = equations.design(model, slice(self.width))
        self.columns = columns * equations.COEFFICIENT_VARIANCE**0.5
        self.to_raw = to_raw * equations.COEFFICIENT_VARIANCE**0.5
        family = model.family.given_presence
        self.sd_prior = family.sd
        self.effects = [
            equations.Effect(sharing, projector)
            for sharing, projector in zip(model.effects, equations.projectors(model), strict=True)
            if sharing.predictors == family.predictors
        ]
        self.names = [f"sigma2[{part}]" for part in family.predictors] + ["gamma"]
        self.names += [name for effect in self.effects for name in effect.names]
        self.smooth_kernels = equations.smooth_kernels(model)
        self.names += list(self.smooth_kernels)

    def given(self, u, rng):
        """All that is wanted at one θ. `log_weight` is the log likelihood of θ."""
        natural, noise, terms, flat = self._covariances(u)
        precision = Precision(self._observed_covariance(noise, terms), self._observed(flat))
        blocks = precision.blocks(self.width)
        z, log_evidence, left_outs = self._completed(precision, blocks, rng)
        solved, multipliers, _ = precision.solve(z)
        pulls = self._by_row(solved)
        if self.complete:
            eta_mean = self._by_row(z) - times(noise, pulls)
            eta_covariance = noise - noise @ blocks @ noise
            eta_variance = eta_covariance.diagonal(0, 1, 2)
        else:
            eta_mean, eta_variance = self._kriged(precision, terms, flat, solved, multipliers)
        moments = self._log_likelihood_moments(noise, blocks, pulls, eta_mean, rng)
        drawn = multipliers + precision.flat_root @ rng.normal(size=len(multipliers))
        coefficients = self.to_raw @ drawn[: len(self.to_raw)]
        return Draws(
            log_evidence, left_outs, *moments, eta_mean, eta_variance, natural, coefficients
        )

    def _completed(self, precision, blocks, rng):
        """z, the log likelihood of θ, and each row's log density given θ and the others."""
        solved, _, log_density = precision.solve(self.z)
        return self.z, log_density, left_out(blocks, self._by_row(solved))

    def _log_likelihood_moments(self, noise, blocks, pulls, eta_mean, rng):
        return log_likelihood_moments(noise, blocks, pulls)

    def _covariances(self, u):
        """θ in natural units, each Σ_i, each effect's L and kernel, and W as it enters η."""
        variances = equations.sd_at(u[: self.width + 1], self.sd_prior) ** 2
        noise = self.part_contrasts * variances @ self.part_contrasts.mT + self.padding
        natural = list(variances)
        terms = []
        flat = [self.columns]
        for effect in self.effects:
            values = effect.natural(u[len(natural) :][: len(effect.names)])
            natural += values
            loadings = effect.loadings(values)
            kernel, constant_sd = effect.kernel(values)
            terms.append((loadings, kernel))
            flat.append(np.repeat(constant_sd * loadings[:, None], self.count, axis=1))
        for kernel in self.smooth_kernels.values():
            natural.append(equations.half_cauchy_at(u[len(natural)]))
            # Each log part has a function of its own, in proportion to its noise.
            of_parts = np.column_stack([np.eye(self.width), -np.ones(self.width)]) * variances**0.5
            terms.append((natural[-1] * of_parts, kernel))
        return np.array(natural), noise, terms, np.concatenate(flat, axis=2)

    def _observed_covariance(self, noise, terms):
        covariance = np.zeros((self.width, self.count) * 2)
        for loadings, kernel in terms:
            seen = self._observed_loadings(loadings)
            covariance += np.dot(seen, seen.T.copy()).reshape(covariance.shape) * kernel[:, None]
        rows = np.arange(self.count)
        covariance[:, rows, :, rows] += noise
        return covariance.reshape(len(self.z), -1)

    def _kriged(self, precision, terms, flat, solved, multipliers):
        """The mean and variance of η by universal kriging, which also serves unseen parts."""
        size = len(self.z)
        cross = np.zeros((size, size))
        prior_variance = np.zeros(size)
        for loadings, kernel in terms:
            between = self._observed_loadings(loadings) @ loadings.T
            cross += (between[..., None] * np.tile(kernel, (self.width, 1))[:, None]).reshape(
                size, size
            )
            prior_variance += np.outer((loadings**2).sum(axis=1), kernel.diagonal()).ravel()
        flat = flat.reshape(size, -1)
        white = precision.whiten @ cross
        unexplained = (flat - white.T @ precision.white_flat) @ precision.flat_root
        variance = prior_variance - (white**2).sum(axis=0) + (unexplained**2).sum(axis=1)
        return self._by_row(solved @ cross + flat @ multipliers), self._by_row(variance)

    def _observed(self, columns):
        return np.einsum("nkp,pnc->knc", self.contrasts, columns).reshape(len(self.z), -1)

    def _observed_loadings(self, loadings):
        return (self.contrasts @ loadings).transpose(1, 0, 2).reshape(len(self.z), -1)

    def _by_row(self, vector):
        return vector.reshape(self.width, self.count).T
