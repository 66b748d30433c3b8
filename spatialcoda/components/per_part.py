"""A field for each part, each with its own sd. The reference's enters every log-ratio, so

    LLᵀ = diag(sd²) + sd_ref² 11ᵀ.

Its Cholesky factor has a closed form, which complex numbers pass through. With c_j the variance of
the reference's field given the first j − 1 log-ratios,

    1 / c_j = 1 / sd_ref² + Σ_{k<j} 1 / sd_k²,
    L_jj = √(sd_j² + c_j),    L_ij = c_j / L_jj for i > j.
"""

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from spatialcoda.components.component import resolved
from spatialcoda.components.priors import Prior
from spatialcoda.components.sharings import Sharing, Target
from spatialcoda.components.structure import Structure

# No variance starts below this fraction of the smallest variance of a coordinate.
_LEAST_STARTING_FRACTION = 0.2


@dataclass(frozen=True, eq=False)
class PerPart(Sharing):
    """An independent field for each part, each with its own sd, so that no part is special."""

    # Predictors that are no log-ratios, such as the logits of presence, have no reference.
    _references: tuple[str, ...] = field(default=(), init=False, repr=False)

    def bind(self, structure: Structure, target: Target) -> Self:
        # With two parts only the sum of the variances is identified, so their ratio has one sd.
        has_reference = target.ratios and target.residuals.shape[1] > 1
        references = (target.reference,) if has_reference else ()
        return super().bind(structure, target)._with(_references=references)

    def priors(self) -> dict[str, Prior]:
        names = (f"sd[{part}]" for part in (*self.predictors, *self._references))
        return dict.fromkeys(names, resolved(self.structure.sd))

    def loadings(self, theta: np.ndarray) -> np.ndarray:
        width = len(self.predictors)
        if not self._references:
            return np.exp(theta[..., None]) * np.eye(width)
        # The reference comes first, and the last part is never conditioned on.
        precisions = np.exp(-2 * np.roll(theta, 1, axis=-1))[..., :width]
        remaining = 1 / np.cumsum(precisions, axis=-1)
        diagonal = np.sqrt(np.exp(2 * theta[..., :width]) + remaining)
        below = (remaining / diagonal)[..., None, :] * np.tri(width, k=-1)
        return diagonal[..., None] * np.eye(width) + below

    def starts(self, explained: np.ndarray, total: np.ndarray) -> list[np.ndarray]:
        variances = np.diagonal(explained)
        if not self._references:
            return [np.log(variances) / 2]
        least = _LEAST_STARTING_FRACTION * variances.min()
        covariances = explained[np.tri(len(explained), k=-1, dtype=bool)]
        of_reference = np.median(covariances) if covariances.size else variances[0] / 2
        return [np.log(np.maximum([*(variances - of_reference), of_reference], least)) / 2]
