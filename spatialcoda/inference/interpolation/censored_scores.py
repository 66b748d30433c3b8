"""The table's scores for rows with censored parts, in the symbols of `scores`.

`gap_scores` gives such a row's left-out moments, m₋ and V₋, which the row has no say in.
The sites of its censored parts make it a quadratic with the curvature W, so its eta has the
posterior covariance (I + V₋W)⁻¹V₋. Quadrature then scores its true density.
"""

from typing import NamedTuple

import numpy as np

from spatialcoda.data.observations import Observations
from spatialcoda.inference.conditional import Expansion
from spatialcoda.inference.contracts import Scores
from spatialcoda.inference.latent.gaps import curvature_with_sites
from spatialcoda.inference.mixture.scores import score_expanded_rows
from spatialcoda.likelihoods import Likelihood


class CensoredRows(NamedTuple):
    """These are some rows with censored parts, and what they need of each theta."""

    likelihood: Likelihood
    rows: Observations
    psis: np.ndarray
    basis: np.ndarray  # T
    sites: np.ndarray  # their precisions: thetas × rows × parts

    def scores(
        self, thetas: slice, as_gaps: Scores, eta_means: np.ndarray, residuals: np.ndarray
    ) -> Scores:
        """Score the rows at some thetas. `residuals` holds e, for rows scaled by their weights."""
        likelihood, rows = self.likelihood, self.rows
        basis, roots = self.basis[thetas], rows.root_weights[:, None]
        # A row without digits is scored from harmless numbers, and then gets NaN again.
        has_digits = np.isfinite(as_gaps.left_out)
        means = np.where(has_digits[..., None], eta_means.mT, likelihood.rough_eta(rows))
        gradients = np.where(has_digits[..., None], (basis @ residuals).mT * roots, 0)
        left_out = np.nan_to_num(as_gaps.left_out_covariance.transpose(0, 3, 1, 2))

        precisions = (basis @ basis.mT)[:, None] * roots[..., None] ** 2
        curvatures = curvature_with_sites(precisions, ~rows.positive, self.sites[thetas])
        covariances = np.linalg.solve(np.eye(basis.shape[1]) + left_out @ curvatures, left_out)

        def at_theta(number: int) -> tuple[np.ndarray, ...]:
            psi, eta = self.psis[thetas][number], means[number]
            expansion = Expansion(eta, np.zeros_like(eta), gradients[number], curvatures[number])
            seed = thetas.start + number + 1
            scores = score_expanded_rows(
                likelihood, rows, psi, covariances[number], expansion, seed
            )
            return scores.mean, scores.variance, scores.predictive, scores.left_out

        by_theta = np.stack([at_theta(number) for number in range(len(basis))], axis=1)
        mean, variance, predictive, density = np.where(has_digits, by_theta, np.nan)
        return as_gaps._replace(
            mean=mean, variance=variance, predictive=predictive, left_out=density
        )
