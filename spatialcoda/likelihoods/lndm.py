"""The logistic-normal Dirichlet model: alr(y) ~ N(η, Σ), with Σ = diag(σ²) + γ11ᵀ.

Each log part has its own error, and the row's log total T is unknown:

    log y_d = η_d + T + e_d,    e_d ~ N(0, σ_d²).

The reference has η = 0 and σ² = γ. ψ holds each log σ, and then log √γ. The positive parts have
the density and the derivatives in `gaussian`. Given those parts, T is normal with variance τ² and
mean Σ w_d (log y_d − η_d), where 1/τ² = Σ 1/σ_d² and w_d = τ²/σ_d².

A censored part c has the margin m_c = (log limit_c − η_c − E[T]) / τ, which is linear in η with
slopes S. `censoring` gives the probability P(m) that all lie below their limits. The row gains

    log P in ℓ,    Sᵀ ∂log P/∂m in its gradient,    −Sᵀ (∂²log P/∂m∂mᵀ) S in W.
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from spatialcoda.components.component import resolved
from spatialcoda.components.priors import Prior, Variance
from spatialcoda.data.observations import Observations
from spatialcoda.likelihoods.base import RowTerms, RowTermsAt
from spatialcoda.likelihoods.censoring import log_all_below, log_all_below_terms
from spatialcoda.likelihoods.gaussian import Gaussian

# A censored part costs this many operations in a row that has several, and so needs quadrature.
_QUADRATURE_OPERATIONS = 2e4
# If a covariance has no valid γ, then γ is put between these fractions of its smallest variance.
_GAMMA_FRACTIONS = (0.2, 0.8)
# No variance starts below this fraction of the smallest variance of a coordinate.
_LEAST_STARTING_FRACTION = 0.2


class _CensoredParts(NamedTuple):
    """Up to C censored parts in each row, in units of τ. The padding has infinite margins."""

    rows: np.ndarray  # the positions of the n rows that have any
    intercepts: np.ndarray  # m at η = 0, n × C
    sds: np.ndarray  # σ / τ, n × C
    slopes: np.ndarray  # S, n × C × K

    def margins(self, eta: np.ndarray) -> np.ndarray:
        """Return m as (..., n, C), given the `eta` of all rows."""
        by_row = eta.reshape(-1, *eta.shape[-2:]).swapaxes(0, 1)[self.rows] @ self.slopes.mT
        return self.intercepts + by_row.swapaxes(0, 1).reshape(*eta.shape[:-2], *self.sds.shape)


@dataclass(frozen=True, eq=False)
class LNDM(Gaussian):
    """Normal alr coordinates with covariance diag(σ²) + γ11ᵀ, which is a Dirichlet's pattern.

    Parameters
    ----------
    reference : str, optional
        The denominator. Default: the part whose log share varies least, among those with the
        fewest zeros and gaps.
    zeros : {"replace", "shrink", "censor", "absent", "error"}
        With "absent", a zero means that the part is not there, and presence is modelled too.
    sd : PCSd, optional
        The prior on each σ and on √γ. Default: PCSd(1, 0.01), for a row of typical weight.
    detection_limits : optional
        In the data's unit: a dict from part to a number or column name, one number for each
        part, or one for each cell. Default: the columns called ``<part>_limit``.
    presence : str, optional
        With "absent", the terms of each part's logit of presence, which then has no effects.
        Default: the formula's terms, and a copy of each effect, called ``presence_<name>``.
    """

    zero_treatments: ClassVar[tuple[str, ...]] = ("replace", "shrink", "censor", "absent", "error")

    def priors(self) -> dict[str, Prior]:
        names = [f"sigma2[{name}]" for name in self.predictors]
        if len(self.parts) > 2:
            names.append("gamma")
        return dict.fromkeys(names, Variance(resolved(self.sd)))

    def noise(self, psi: np.ndarray) -> np.ndarray:
        variances = self._part_variances(psi)
        diagonal = variances[..., :-1, None] * np.eye(len(self.predictors))
        gamma = variances[..., -1:, None]
        return diagonal + gamma

    def parameters(self, covariance: np.ndarray) -> np.ndarray:
        """Take the mean off-diagonal entry as γ, and what it leaves of the diagonal as σ²."""
        size = len(covariance)
        diagonal = np.diagonal(covariance)
        if size == 1:
            return np.log(diagonal) / 2
        gamma = (covariance.sum() - diagonal.sum()) / (size * (size - 1))
        if not 0 < gamma < diagonal.min():
            least, most = _GAMMA_FRACTIONS
            gamma = np.clip(gamma, least * diagonal.min(), most * diagonal.min())
        return np.log(np.append(diagonal - gamma, gamma)) / 2

    def start(self, rows: Observations, eta: np.ndarray, covariance: np.ndarray) -> np.ndarray:
        # The climb up from a variance near zero is slow, so start well clear of it.
        covariance = covariance / np.mean(rows.root_weights**-2)
        floor = np.log(_LEAST_STARTING_FRACTION * np.diagonal(covariance).min()) / 2
        return np.maximum(self.parameters(covariance), floor)

    def operations(self, rows: Observations) -> float:
        censored_per_row = (rows.values == 0).sum(axis=1)
        integrated_parts = censored_per_row[censored_per_row > 1].sum()
        return super().operations(rows) + _QUADRATURE_OPERATIONS * integrated_parts

    def log_density(self, rows: Observations, eta: np.ndarray, psi: np.ndarray) -> np.ndarray:
        log_density = super().log_density(rows, eta, psi)
        if not self.is_gaussian(rows):
            censored = self._censored_parts(rows, psi)
            log_density[..., censored.rows] += log_all_below(censored.margins(eta), censored.sds)
        return log_density

    def terms_given(self, rows: Observations, psi: np.ndarray) -> RowTermsAt:
        normal_terms_at = super().terms_given(rows, psi)
        if self.is_gaussian(rows):
            return normal_terms_at
        censored = self._censored_parts(rows, psi)
        slopes = censored.slopes

        def terms_at(eta: np.ndarray) -> RowTerms:
            value, gradient, curvature = normal_terms_at(eta)
            logs, by_margins, hessians = log_all_below_terms(censored.margins(eta), censored.sds)
            gradient[censored.rows] += np.einsum("nc,ncp->np", by_margins, slopes)
            # The normal part's W is a read-only view.
            curvature = curvature.copy()
            curvature[censored.rows] -= slopes.mT @ hessians @ slopes
            return RowTerms(value + logs.sum(), gradient, curvature)

        return terms_at

    def _part_variances(self, psi: np.ndarray) -> np.ndarray:
        """Return the error variances of all D log parts, with the reference's γ last."""
        variances = np.exp(2 * psi)
        if psi.shape[-1] > 1:
            return variances
        # With two parts only the sum is identified, so each takes half.
        return variances * [0.5, 0.5]

    def _censored_parts(self, all_rows: Observations, psi: np.ndarray) -> _CensoredParts:
        """Describe each row's censored parts, given its positive ones."""
        with_zeros = np.flatnonzero((all_rows.values == 0).any(axis=1))
        rows = all_rows.take(with_zeros)
        variances = self._part_variances(psi)
        precisions = rows.positive / variances
        tau = precisions.sum(axis=1, keepdims=True) ** -0.5
        weights = precisions * tau**2

        is_censored = rows.values == 0
        most_censored = is_censored.sum(axis=1).max()
        # Each row lists its censored parts first. Any others are padding, with no limit.
        positions = np.argsort(~is_censored, axis=1, kind="stable")[:, :most_censored]
        limits = np.take_along_axis(np.where(is_censored, rows.limits, np.inf), positions, axis=1)

        # A row's weight shrinks its σ and its τ alike.
        unit = tau / rows.root_weights[:, None]
        slopes = (weights[:, None] - np.eye(len(variances))[positions])[..., :-1] / unit[..., None]
        intercepts = (np.log(limits) - (weights * rows.logs).sum(axis=1, keepdims=True)) / unit
        return _CensoredParts(with_zeros, intercepts, np.sqrt(variances)[positions] / tau, slopes)
