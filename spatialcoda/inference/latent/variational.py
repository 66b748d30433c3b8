"""What the rows add to the log density of the latent values: exactly, or averaged over eta.

A variational normal has the mode and curvature of the rows' terms, each averaged over that
row's own marginal. So Laplace's method finds it, once those marginals have settled.
"""

import operator
from typing import NamedTuple

import numpy as np

from spatialcoda.inference.problem import LatentModel
from spatialcoda.numerics.points import normal_points, symmetric_power
from spatialcoda.runtime.threads import blocks

_BLOCK_CELLS = 300_000


class Local(NamedTuple):
    """The rows' summed log density; and each one's gradient and negative Hessian."""

    value: float
    score: np.ndarray
    curvature: np.ndarray


class Exact:
    def __init__(self, model: LatentModel, psi: np.ndarray) -> None:
        self.likelihood, self.rows, self.psi = model.likelihood, model.rows, psi

    def __call__(self, eta: np.ndarray) -> Local:
        given = self.rows, eta, self.psi
        return Local(
            self.likelihood.log_density(*given).sum(), *self.likelihood.derivatives(*given)
        )


class Spread:
    """Fixed, mirrored points of a normal with each row's covariance."""

    def __init__(self, model: LatentModel, covariance: np.ndarray) -> None:
        (count, width, _), self.model, self.covariance = covariance.shape, model, covariance
        # A wide marginal is felt through its tail, which takes more points.
        wide = np.diagonal(covariance, 0, 1, 2).max() > 2 and count * width**2 < 100_000
        half = normal_points(1 << max(int(width).bit_length(), 6 if wide else 3), width)
        half = half @ symmetric_power(half.T @ half / len(half), -0.5)
        self.offsets = (np.vstack([half, -half]) @ symmetric_power(covariance, 0.5)).swapaxes(0, 1)
        self.blocks = blocks(count, _BLOCK_CELLS // (2 * len(half) * width**2))
        numbers = [np.tile(np.arange(count)[block], 2 * len(half)) for block in self.blocks]
        self.rows = [model.rows.take(own) for own in numbers]

    def average(self, psi: np.ndarray, eta: np.ndarray) -> Local:
        likelihood, count, width = self.model.likelihood, len(self.offsets), eta.shape[1]
        value, score, curvature = 0.0, np.empty_like(eta), np.empty_like(self.covariance)
        for block, rows in zip(self.blocks, self.rows, strict=True):
            given = rows, (eta[block] + self.offsets[:, block]).reshape(-1, width), psi
            value += likelihood.log_density(*given).sum() / count
            first, second = likelihood.derivatives(*given)
            score[block] = first.reshape(count, -1, width).mean(axis=0)
            curvature[block] = second.reshape(count, -1, width, width).mean(axis=0)
        return Local(value, score, curvature)


class Tilted(Exact):
    """The exact terms, plus the quadratic by which their averages exceed them at one `eta`."""

    def __init__(self, spread: Spread, eta: np.ndarray, psi: np.ndarray) -> None:
        super().__init__(spread.model, psi)
        self.eta, averaged, exact = eta, spread.average(psi, eta), super().__call__(eta)
        self.excess = Local(*map(operator.sub, averaged, exact))

    def __call__(self, eta: np.ndarray) -> Local:
        (value, score, curvature), excess, moved = (
            super().__call__(eta),
            self.excess,
            eta - self.eta,
        )
        pull = np.einsum("npq,nq->np", excess.curvature, moved)
        value += excess.value + np.vdot(excess.score - pull / 2, moved)
        return Local(value, score + excess.score - pull, curvature + excess.curvature)
