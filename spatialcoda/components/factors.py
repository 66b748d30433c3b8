"""A sharing of low rank."""

from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

import numpy as np
from scipy import special

from spatialcoda.components.priors import Normal, Prior
from spatialcoda.components.sharings import Sharing, Target
from spatialcoda.components.structure import Structure
from spatialcoda.runtime.errors import DataError


@dataclass(frozen=True)
class _Entry(Normal):
    """Stands for one entry of the loadings' direction; `Factors` has their joint prior."""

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

    # L = sd √K C Z, where C whitens the predictors and Z has unit length. On the residuals'
    # principal `_axes` a rotation makes Z triangular; theta holds its stereographic coordinates,
    # about the guess that `_mirror` turns into the pole.
    rank: int
    _contrasts: np.ndarray = field(init=False, repr=False)
    _axes: np.ndarray = field(init=False, repr=False)
    _mirror: np.ndarray = field(init=False, repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.rank, int | np.integer) or self.rank < 1:
            raise DataError(
                f"The rank of Factors must be a whole number from 1, not {self.rank!r}."
            )

    def bind(self, structure: Structure, target: Target) -> Self:
        size = target.residuals.shape[1]
        if self.rank > size and not target.own.start:
            raise DataError(
                f"Factors has rank {self.rank}, but there are only {size} coordinates. Lower it."
            )
        bound = super().bind(structure, target)._with(rank=min(self.rank, size))
        contrasts = np.linalg.cholesky(np.eye(size) + target.ratios)
        whitened = np.linalg.solve(contrasts, target.residuals.T)
        sizes, axes = (one[..., ::-1] for one in np.linalg.eigh(whitened @ whitened.T))
        guess = np.diag(np.sqrt(np.abs(sizes) + 1e-9))[self._places(size)]
        away = np.eye(len(guess))[0] + guess / np.linalg.norm(guess)
        mirror = 2 * np.outer(away, away) / (away @ away) - np.eye(len(away))
        axes = axes * np.copysign(1, np.arange(1, size + 1) @ axes)
        return bound._with(_contrasts=contrasts, _axes=axes, _mirror=mirror)

    def priors(self) -> dict[str, Prior]:
        places = list(zip(*self._places(), strict=True))[1:]
        return super().priors() | {
            f"direction[{self.predictors[i]},{j + 1}]": _Entry() for i, j in places
        }

    def loadings(self, theta: np.ndarray) -> np.ndarray:
        scale = np.exp(theta[..., :1, None]) * np.sqrt(len(self._axes))
        return scale * (self._contrasts @ self._axes @ self._triangle(self._direction(theta)))

    def log_prior(self, theta: np.ndarray) -> Any:
        size, free = len(self._mirror), self.rank - 1 - np.arange(self.rank)
        diagonal = np.diagonal(self._triangle(self._direction(theta)), 0, -2, -1)
        # The volume of the rotations that were taken out; the chart's own; and the constant,
        # for one choice of the columns' signs.
        volume = np.log(diagonal[..., :-1] ** 2) @ free[:-1] / 2
        chart = (size - 1) * np.log(2 / (1 + (theta[..., 1:] ** 2).sum(axis=-1)))
        whole = special.gammaln((free + 1) / 2).sum() + (size - self.rank) / 2 * np.log(np.pi)
        whole += (1 - self.rank) * np.log(2) - special.gammaln((size + free.sum()) / 2)
        return self.structure.sd.log_density(theta[..., 0]) + volume + chart - whole

    def natural(self, theta: np.ndarray) -> np.ndarray:
        """The sd; and the triangular Z on the predictors' own axes, but for its first entry."""
        values = self._entries(self._axes @ self._triangle(self._direction(theta)))
        return np.concatenate([np.exp(theta[..., :1]), values[..., 1:]], axis=-1)

    def unbounded(self, values: np.ndarray) -> np.ndarray:
        first = np.sqrt(np.maximum(1 - (values[..., 1:] ** 2).sum(axis=-1, keepdims=True), 0))
        own = self._triangle(np.concatenate([first, values[..., 1:]], axis=-1))
        polar = self._entries(self._axes.T @ own) @ self._mirror
        return np.concatenate([np.log(values[..., :1]), polar[..., 1:] / (1 + polar[..., :1])], -1)

    def starts(self, explained: np.ndarray, total: np.ndarray) -> list[np.ndarray]:
        whiten = self._axes.T @ np.linalg.inv(self._contrasts)
        sizes, axes = np.linalg.eigh(whiten @ explained @ whiten.T)
        entries = self._entries((axes * np.sqrt(sizes))[:, -self.rank :])
        length, polar = np.linalg.norm(entries), entries @ self._mirror
        scale = np.log(length / np.sqrt(len(total)))
        return [np.append(scale, polar[1:] / (length + polar[0]))]

    def information(self) -> Any:
        return np.append(self.rank, np.full(len(self._mirror) - 1, 1.5 * len(self._axes)))

    def _places(self, size: int | None = None) -> Any:
        size = size or len(self.predictors)
        return np.tril_indices(size, 0, min(self.rank, size))

    def _direction(self, theta: np.ndarray) -> np.ndarray:
        square = (theta[..., 1:] ** 2).sum(axis=-1, keepdims=True)
        return (
            np.concatenate([1 - square, 2 * theta[..., 1:]], axis=-1) / (1 + square) @ self._mirror
        )

    def _triangle(self, entries: np.ndarray) -> np.ndarray:
        matrix = np.zeros((*entries.shape[:-1], len(self._axes), self.rank), dtype=entries.dtype)
        matrix[..., *self._places()] = entries
        return matrix

    def _entries(self, matrix: np.ndarray) -> np.ndarray:
        """Of the rotation of a matrix that is triangular, with a positive diagonal."""
        lower = np.linalg.qr(matrix.mT).R.mT
        return (lower * np.copysign(1, np.diagonal(lower, 0, -2, -1))[..., None, :])[
            ..., *self._places()
        ]
