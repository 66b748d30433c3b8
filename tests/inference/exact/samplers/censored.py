"""Three-part LNDM rows in which some log ratios are known only to lie below a limit.

Put those cells c at their limits, in z₀, and let a = P z₀. Given the other cells, their excess δ
over the limits is N(−P_cc⁻¹ a_c, P_cc⁻¹), so

    p(data | θ) = N(z₀; 0, P⁻¹) exp(a_cᵀ P_cc⁻¹ a_c / 2) det(P_cc / 2π)^(−1/2) Pr(δ < 0).

The Geweke–Hajivassiliou–Keane (GHK) simulator estimates that probability without bias, which keeps
importance sampling over θ exact. The same, with P's Schur complement, gives the likelihood of the
data without each row.
"""

import numpy as np
from scipy import special

from samplers.normal import LOG_TWO_PI, NormalRows, left_out, times

GHK_DRAWS = 16
ETA_DRAWS = 16


def log_integrals(precisions, pulls, bounded, rng):
    """Each log ∫ exp(−aᵀδ − δᵀPδ / 2) dδ over δ < 0, and a draw of δ from the first integrand.

    Cells that are not `bounded` must have P = 2π I and a = 0, so that they add nothing.
    """
    covariances = np.linalg.inv(precisions)
    means = -times(covariances, pulls)
    roots = np.linalg.cholesky(covariances)
    size = pulls.shape[1]
    normals = np.zeros((len(pulls), size, GHK_DRAWS))
    log_weights = np.zeros((len(pulls), GHK_DRAWS))
    for cell in range(size):
        centre = means[:, cell, None] + (roots[:, cell, None] @ normals)[:, 0]
        log_chance = special.log_ndtr(-centre / roots[:, cell, cell, None])
        log_chance *= bounded[:, cell, None]
        normals[:, cell] = special.ndtri_exp(log_chance - rng.exponential(size=GHK_DRAWS))
        log_weights += log_chance
    log_chances = special.logsumexp(log_weights, axis=1) - np.log(GHK_DRAWS)
    volumes = np.log(roots.diagonal(0, 1, 2)).sum(axis=1) + size * LOG_TWO_PI / 2
    chosen = np.argmax(log_weights[0] + rng.gumbel(size=GHK_DRAWS))
    excess = means[0] + roots[0] @ normals[0, :, chosen]
    return log_chances + volumes - np.vecdot(pulls, means) / 2, excess


def bivariate_cdf(h, k, correlation):
    """Owen's formula for the standard bivariate normal."""
    rest = np.sqrt(1 - correlation**2)
    first = special.owens_t(h, (k - correlation * h) / (h * rest))
    second = special.owens_t(k, (h - correlation * k) / (k * rest))
    return (special.ndtr(h) + special.ndtr(k) - (h * k < 0)) / 2 - first - second


def row_log_likelihood(room, below, noise):
    """log p(row | η), where `room` is z₀ − η, and one or both of the two cells are `below`."""
    sds = np.sqrt(noise.diagonal())
    correlation = noise[0, 1] / sds.prod()
    first, second = np.moveaxis(room / sds, -1, 0)
    both = np.log(np.maximum(bivariate_cdf(first, second, correlation), 1e-300))
    hidden = np.where(below[:, 0], first, second)
    seen = np.where(below[:, 0], second, first)
    density = -(seen**2 + LOG_TWO_PI) / 2 - np.log(np.where(below[:, 0], sds[1], sds[0]))
    one = density + special.log_ndtr((hidden - correlation * seen) / np.sqrt(1 - correlation**2))
    return np.where(below.all(axis=1), both, one)


class CensoredRows(NormalRows):
    """The reference must never be censored."""

    def __init__(self, model):
        rows = model.latent.rows
        super().__init__(model, np.where(rows.values == 0, rows.limits, rows.values))
        self.below = rows.values[:, :-1] == 0
        self.cells = np.flatnonzero(self.below.T)

    def _completed(self, precision, blocks, rng):
        solved, _, log_density = precision.solve(self.z)
        pulls = self._by_row(solved)
        at_cells = precision.dense()[self.cells]
        with_rows = at_cells.reshape(-1, self.width, self.count).transpose(2, 0, 1)
        gains = with_rows @ np.linalg.inv(blocks)

        # The first problem has all the data, and each of the others lacks one row.
        bounded = self.cells % self.count != np.arange(-1, self.count)[:, None]
        precisions = np.repeat(at_cells[None, :, self.cells], self.count + 1, axis=0)
        precisions[1:] -= gains @ with_rows.mT
        pairs = bounded[:, :, None] & bounded[:, None]
        precisions = np.where(pairs, precisions, 2 * np.pi * np.eye(len(self.cells)))
        cell_pulls = np.tile(solved[self.cells], (self.count + 1, 1))
        cell_pulls[1:] -= times(gains, pulls)
        integrals, excess = log_integrals(precisions, cell_pulls * bounded, bounded, rng)

        z = self.z.copy()
        z[self.cells] += excess
        left_outs = left_out(blocks, pulls) + integrals[0] - integrals[1:]
        return z, log_density + integrals[0], left_outs

    def _log_likelihood_moments(self, noise, blocks, pulls, eta_mean, rng):
        """The closed forms, but for censored rows, which take draws of η."""
        moments = super()._log_likelihood_moments(noise, blocks, pulls, eta_mean, rng)
        mean, variance, predictive = moments
        rows = self.below.any(axis=1)
        roots = np.linalg.cholesky((noise - noise @ blocks @ noise)[rows])
        etas = eta_mean[rows] + times(roots, rng.normal(size=(ETA_DRAWS, rows.sum(), self.width)))
        logs = row_log_likelihood(self._by_row(self.z)[rows] - etas, self.below[rows], noise[0])
        mean[rows] = logs.mean(axis=0)
        variance[rows] = logs.var(axis=0)
        predictive[rows] = np.logaddexp.reduce(logs, axis=0) - np.log(ETA_DRAWS)
        return mean, variance, predictive
