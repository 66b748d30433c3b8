"""A surrogate stands for theta's log posterior, so that a large sample needs no solutions.

    log p(theta | y) ≈ log q(theta) + offset + r(z),

where q is the first proposal, and z holds theta's normal scores under it. The remainder r is
smooth and small. It is kriged from the points that have been solved, with a Gaussian covariance
whose range and nugget have the highest likelihood. Far from those points it falls back to zero.
"""

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.spatial.distance import cdist

from spatialcoda.inference.hyper.proposal import Proposal

# These are tried: ranges in units of the root of theta's size, and nuggets relative to the sill.
_RANGES = (0.9, 1.8, 3.6, 7.2)
_NUGGETS = (1e-7, 1e-5, 1e-3, 1e-1)
# A point's nugget grows as this power of how much lower the posterior is there than is typical.
_NUGGET_POWER = 0.5


class _Kriging(NamedTuple):
    """The remainders at some scores are fitted with one range and nugget."""

    scores: np.ndarray
    range: float
    whitening: np.ndarray  # the inverse of a Cholesky factor of their correlations
    whitened: np.ndarray  # that times the remainders

    @classmethod
    def of(
        cls, scores: np.ndarray, remainders: np.ndarray, range: float, nuggets: np.ndarray
    ) -> "_Kriging":
        root = np.linalg.cholesky(_correlations(scores, scores, range) + np.diag(nuggets))
        whitening = linalg.solve_triangular(root, np.eye(len(root)), lower=True)
        return cls(scores, range, whitening, whitening @ remainders)

    @property
    def sill(self) -> float:
        return float(np.mean(self.whitened**2))

    @property
    def deviance(self) -> float:
        """Return minus twice the log likelihood at the best sill, less a constant."""
        return len(self.scores) * np.log(self.sill) - 2 * np.log(self.whitening.diagonal()).sum()

    @property
    def left_out_errors(self) -> np.ndarray:
        """Return each remainder less what the others predict of it."""
        return self.whitened @ self.whitening / (self.whitening**2).sum(axis=0)

    def predict(self, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the remainder's means and variances."""
        cross = _correlations(scores, self.scores, self.range) @ self.whitening.T
        return cross @ self.whitened, self.sill * (1 - (cross**2).sum(axis=1)).clip(0)


class Surrogate(NamedTuple):
    """The surrogate, with what it predicts at each solved point when that one is left out."""

    proposal: Proposal
    offset: float
    kriging: _Kriging
    left_out_values: np.ndarray

    @classmethod
    def fitted(
        cls, proposal: Proposal, thetas: np.ndarray, values: np.ndarray, floor: float
    ) -> "Surrogate":
        """Fit the log posterior's values. Those below `floor` are only predicted."""
        is_used = values > floor
        scores = _scores(proposal, thetas)
        log_densities = proposal.log_density(thetas)
        log_ratios = (values - log_densities)[is_used]
        offset = float(np.median(log_ratios))
        # The bulk of a normal lies half of its dimension below the top.
        depths = (values[is_used].max() - values[is_used] - proposal.size / 2).clip(0)
        nuggets = np.exp(_NUGGET_POWER * depths)
        candidates = (
            _Kriging.of(scores[is_used], log_ratios - offset, range, nugget * nuggets)
            for range, nugget in product(_RANGES, _NUGGETS)
        )
        kriging = min(candidates, key=lambda candidate: candidate.deviance)

        left_out_values = log_densities + offset + kriging.predict(scores)[0]
        left_out_values[is_used] = values[is_used] - kriging.left_out_errors
        return cls(proposal, offset, kriging, left_out_values)

    def predict(self, thetas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the log posterior at each theta, and the variance of its error."""
        remainders, variances = self.kriging.predict(_scores(self.proposal, thetas))
        return self.proposal.log_density(thetas) + self.offset + remainders, variances


def _scores(proposal: Proposal, thetas: np.ndarray) -> np.ndarray:
    """Return z, in the units of the ranges."""
    return proposal.components[0].normal_scores(thetas)[0] / np.sqrt(proposal.size)


def _correlations(first: np.ndarray, second: np.ndarray, range: float) -> np.ndarray:
    return np.exp(-cdist(first, second, "sqeuclidean") / (2 * range**2))
