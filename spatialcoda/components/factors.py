"""A sharing of low rank. The P predictors have the covariance LLᵀ, with

    L = sd √P C E Z.

C is the Cholesky factor of I + 11ᵀ for log-ratios, and otherwise I; its inverse whitens the
predictors. E holds the principal axes of the whitened residuals. Z is P × rank, with unit length.

The data fix only LLᵀ, so a rotation makes Z lower triangular. Its n entries then form a point z
on the unit sphere. `theta` holds log sd, and the stereographic coordinates u of that point:

    z = M (1 − ‖u‖², 2u) / (1 + ‖u‖²).

The reflection M swaps the pole (1, 0, …, 0) with a guess of z, which thus lies at u = 0. Before
the rotation, Z is uniform on its sphere. That makes the prior

    p(u) ∝ ∏ⱼ |Zⱼⱼ|^(rank − j) · (2 / (1 + ‖u‖²))^(n − 1),    j = 1, …, rank.
"""

from dataclasses import dataclass, field
from typing import ClassVar, Self

import numpy as np
from scipy import special

from spatialcoda.components.component import Scalar, resolved
from spatialcoda.components.priors import Normal, Prior
from spatialcoda.components.sharings import Sharing, Target
from spatialcoda.components.structure import Structure
from spatialcoda.runtime.errors import DataError

# This gives the guess of z a direction even if the residuals vanish.
_LEAST_EIGENVALUE = 1e-9
# The data say about this much of each coordinate of u, for each predictor.
_DIRECTION_INFORMATION = 1.5


@dataclass(frozen=True)
class _Entry(Normal):
    """A placeholder for one entry of the loadings' direction; `Factors` has their joint prior."""

    marginal: ClassVar[bool] = False
    reported: ClassVar[bool] = False


@dataclass(frozen=True, eq=False)
class Factors(Sharing):
    """A few fields that all parts load on, as in joint species models. See `Fit.loadings`.

    `sd` is the root mean square of the parts' fields, and has the structure's prior. All
    directions of the loadings are equally likely, so no part and no rotation is special.

    Parameters
    ----------
    rank : int
        The number of fields: at most the number of coordinates.
    """

    rank: int
    # These are C, E and M.
    _contrasts: np.ndarray = field(init=False, repr=False)
    _axes: np.ndarray = field(init=False, repr=False)
    _reflection: np.ndarray = field(init=False, repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.rank, int | np.integer) or self.rank < 1:
            raise DataError(
                f"The rank of Factors must be a whole number from 1, not {self.rank!r}."
            )

    @property
    def learns_correlations(self) -> bool:
        return self.copies > 1

    def bind(self, structure: Structure, target: Target) -> Self:
        size = target.residuals.shape[1]
        # The logits of presence come after the shares' predictors. They may be fewer than the
        # rank, and the copy of the effect for them then takes a lower one.
        enters_shares = not target.entered.start
        if self.rank > size and enters_shares:
            raise DataError(
                f"Factors has rank {self.rank}, but there are only {size} coordinates. Lower it."
            )
        rank = min(self.rank, size)
        contrasts = np.linalg.cholesky(np.eye(size) + 1 if target.ratios else np.eye(size))
        eigenvalues, axes = _principal_axes(np.linalg.solve(contrasts, target.residuals.T))
        # On their principal axes, the residuals' own loadings are diagonal.
        guess = np.diag(np.sqrt(np.abs(eigenvalues) + _LEAST_EIGENVALUE))
        reflection = _swapping_with_pole(guess[np.tril_indices(size, 0, rank)])
        bound = super().bind(structure, target)
        return bound._with(rank=rank, _contrasts=contrasts, _axes=axes, _reflection=reflection)

    def priors(self) -> dict[str, Prior]:
        names = [
            f"direction[{self.predictors[row]},{column + 1}]"
            for row, column in zip(*self._lower_indices(), strict=True)
        ]
        # The unit length fixes the first entry.
        return super().priors() | {name: _Entry() for name in names[1:]}

    def loadings(self, theta: np.ndarray) -> np.ndarray:
        length = np.exp(theta[..., :1, None]) * np.sqrt(len(self.predictors))
        return length * (self._contrasts @ self._axes @ self._direction(theta))

    def log_prior(self, theta: np.ndarray) -> np.ndarray | Scalar:
        entry_count = len(self._reflection)
        powers = self.rank - 1 - np.arange(self.rank)
        diagonal = np.diagonal(self._direction(theta), axis1=-2, axis2=-1)
        # This is the volume of the rotations that were taken out. The last power is zero.
        log_volume = np.log(diagonal[..., :-1] ** 2) @ powers[:-1] / 2
        # This is the Jacobian of the stereographic projection.
        log_jacobian = (entry_count - 1) * np.log(2 / (1 + (theta[..., 1:] ** 2).sum(axis=-1)))
        log_sd_prior = resolved(self.structure.sd).log_density(theta[..., 0])
        return log_sd_prior + log_volume + log_jacobian - _log_normaliser(entry_count, powers)

    def natural(self, theta: np.ndarray) -> np.ndarray:
        """Return the sd, then all but the first entry of Z on the predictors' own axes."""
        # E depends on the residuals, so these values are those of EZ, made triangular again.
        entries = self._triangular_entries(self._axes @ self._direction(theta))
        return np.concatenate([np.exp(theta[..., :1]), entries[..., 1:]], axis=-1)

    def unbounded(self, values: np.ndarray) -> np.ndarray:
        later_entries = values[..., 1:]
        first_entry = np.sqrt(np.maximum(1 - (later_entries**2).sum(axis=-1, keepdims=True), 0))
        on_predictors = self._triangle(np.concatenate([first_entry, later_entries], axis=-1))
        z = self._triangular_entries(self._axes.T @ on_predictors)
        u = self._stereographic(z, radius=1.0)
        return np.concatenate([np.log(values[..., :1]), u], axis=-1)

    def starts(self, explained: np.ndarray, total: np.ndarray) -> list[np.ndarray]:
        # The leading eigenvectors give the best approximation of this rank.
        whitening = self._axes.T @ np.linalg.inv(self._contrasts)
        eigenvalues, eigenvectors = np.linalg.eigh(whitening @ explained @ whitening.T)
        leading = (eigenvectors * np.sqrt(eigenvalues))[:, -self.rank :]
        entries = self._triangular_entries(leading)
        length = float(np.linalg.norm(entries))
        log_sd = np.log(length / np.sqrt(len(total)))
        return [np.append(log_sd, self._stereographic(entries, radius=length))]

    def information(self) -> float | np.ndarray:
        of_u = np.full(len(self._reflection) - 1, _DIRECTION_INFORMATION * len(self.predictors))
        return np.append(self.rank, of_u)

    def _direction(self, theta: np.ndarray) -> np.ndarray:
        """Return the matrix Z."""
        u = theta[..., 1:]
        squared_norm = (u**2).sum(axis=-1, keepdims=True)
        about_pole = np.concatenate([1 - squared_norm, 2 * u], axis=-1) / (1 + squared_norm)
        return self._triangle(about_pole @ self._reflection)

    def _stereographic(self, entries: np.ndarray, radius: float) -> np.ndarray:
        """Return the coordinates u of a point on the sphere of this radius."""
        about_pole = entries @ self._reflection
        return about_pole[..., 1:] / (radius + about_pole[..., :1])

    def _lower_indices(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the rows and the columns of the n entries of Z."""
        size = len(self.predictors)
        return np.tril_indices(size, 0, min(self.rank, size))

    def _triangle(self, entries: np.ndarray) -> np.ndarray:
        """Return the lower triangular P × rank matrix that has these entries."""
        shape = (*entries.shape[:-1], len(self.predictors), self.rank)
        matrix = np.zeros(shape, dtype=entries.dtype)
        matrix[..., *self._lower_indices()] = entries
        return matrix

    def _triangular_entries(self, matrix: np.ndarray) -> np.ndarray:
        """Rotate a matrix into a lower triangle with a positive diagonal; return its entries."""
        lower = np.linalg.qr(matrix.mT).R.mT
        column_signs = np.copysign(1, np.diagonal(lower, axis1=-2, axis2=-1))
        positive = lower * column_signs[..., None, :]
        return positive[..., *self._lower_indices()]


def _principal_axes(whitened: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the eigenvalues and eigenvectors of the residuals' scatter, the largest first."""
    eigenvalues, axes = np.linalg.eigh(whitened @ whitened.T)
    axes = axes[:, ::-1]
    # An eigenvector's sign is arbitrary. Its product with a fixed vector settles it.
    signs = np.copysign(1, np.arange(1, len(axes) + 1) @ axes)
    return eigenvalues[::-1], axes * signs


def _swapping_with_pole(guess: np.ndarray) -> np.ndarray:
    """Return M: the symmetric, orthogonal matrix that swaps the pole with the guess's direction."""
    identity = np.eye(len(guess))
    bisector = identity[0] + guess / np.linalg.norm(guess)
    return 2 * np.outer(bisector, bisector) / (bisector @ bisector) - identity


def _log_normaliser(entry_count: int, powers: np.ndarray) -> float:
    """Return the log integral of ∏ⱼ |Zⱼⱼ|^powerⱼ over the sphere.

    It counts one choice of the columns' signs, as all choices give the same LLᵀ.
    """
    rank = len(powers)
    log_gammas = special.gammaln((powers + 1) / 2).sum() + (entry_count - rank) / 2 * np.log(np.pi)
    log_scale = (1 - rank) * np.log(2) - special.gammaln((entry_count + powers.sum()) / 2)
    return log_gammas + log_scale
