"""The logistic-normal Dirichlet model, with censoring."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from spatialcoda.components.priors import Prior, Variance
from spatialcoda.data.observations import Observations
from spatialcoda.likelihoods.censoring import all_below
from spatialcoda.likelihoods.gaussian import Gaussian

# What a censored part costs, in a row that has several and so needs quadrature.
_QUADRATURE_OPERATIONS = 5e5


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
    sd : PCSd
        The prior on each σ and on √γ.
    detection_limits : optional
        In the data's unit: a dict from part to a number or column name, one number for each
        part, or one for each cell. Default: the columns called ``<part>_limit``.
    presence : str, optional
        With "absent", the terms of each part's logit of presence, which then has no effects.
        Default: the formula's terms, and a copy of each effect, called ``presence_<name>``.
    """

    zero_treatments: ClassVar[tuple[str, ...]] = ("replace", "shrink", "censor", "absent", "error")

    def priors(self) -> dict[str, Prior]:
        names = [f"sigma2[{name}]" for name in self.predictors] + ["gamma"] * (len(self.parts) > 2)
        return dict.fromkeys(names, Variance(self.sd))

    def noise(self, psi: np.ndarray) -> Any:
        variances = self._part_variances(psi)
        own = variances[..., :-1, None] * np.eye(len(self.predictors))
        return own + variances[..., -1:, None]

    def parameters(self, covariance: np.ndarray) -> np.ndarray:
        size, diagonal = len(covariance), np.diagonal(covariance)
        if size == 1:
            return np.log(diagonal) / 2
        common = (covariance.sum() - diagonal.sum()) / (size * (size - 1))
        if not 0 < common < diagonal.min():
            common = np.clip(common, 0.2 * diagonal.min(), 0.8 * diagonal.min())
        return np.log(np.append(diagonal - common, common)) / 2

    def start(self, rows: Observations, eta: np.ndarray, covariance: np.ndarray) -> np.ndarray:
        # The climb up from a variance near zero is slow, so start well clear of it.
        floor = np.log(0.2 * np.diagonal(covariance).min()) / 2
        return np.maximum(self.parameters(covariance), floor)

    def operations(self, rows: Observations) -> float:
        censored = (rows.values == 0).sum(axis=1)
        integrated = (censored > 1).sum() * censored.max()
        return super().operations(rows) + _QUADRATURE_OPERATIONS * integrated

    def log_density(self, rows: Observations, eta: np.ndarray, psi: np.ndarray) -> np.ndarray:
        density = super().log_density(rows, eta, psi)
        if (censored := (rows.values == 0).any(axis=1)).any():
            margins = self._margins(rows.take(censored), eta[..., censored, :], psi)
            density[..., censored] += all_below(*margins[:2], derivatives=False)[0]
        return density

    def derivatives(
        self, rows: Observations, eta: np.ndarray, psi: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        gradient, curvature = super().derivatives(rows, eta, psi)
        if (censored := (rows.values == 0).any(axis=1)).any():
            margins, spreads, slopes = self._margins(rows.take(censored), eta[censored], psi)
            _, first, second = all_below(margins, spreads, derivatives=True)
            curvature = curvature.copy()
            gradient[censored] += np.einsum("nc,ncp->np", first, slopes)
            curvature[censored] -= slopes.mT @ second @ slopes
        return gradient, curvature

    def _part_variances(self, psi: np.ndarray) -> np.ndarray:
        """Each log part has its own error. With two parts, only their sum is identified."""
        return np.exp(2 * psi) if psi.shape[-1] > 1 else np.exp(2 * psi) * [0.5, 0.5]

    def _margins(
        self, rows: Observations, eta: np.ndarray, psi: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each censored part: the room below its limit, its sd, and the room's slope in eta.

        All are in sds of the row's log total, given the parts seen. Padding has infinite room.
        """
        variances = self._part_variances(psi)
        weights = rows.positive / variances
        total_sd = weights.sum(axis=1, keepdims=True) ** -0.5
        weights = weights * total_sd**2
        below = rows.values == 0
        parts = np.argsort(~below, axis=1, kind="stable")[:, : below.sum(axis=1).max()]
        limits = np.take_along_axis(np.where(below, rows.limits, np.inf), parts, axis=1)
        slopes = (weights[:, None] - np.eye(len(variances))[parts])[..., :-1] / total_sd[..., None]
        room = (np.log(limits) - (weights * rows.logs).sum(axis=1, keepdims=True)) / total_sd
        margins = room + np.einsum("ncp,...np->...nc", slopes, eta)
        return margins, np.sqrt(variances)[parts] / total_sd, slopes
