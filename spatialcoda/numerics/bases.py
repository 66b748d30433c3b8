"""Two bases of few columns span the likely functions of many standardised columns z.

The *linear* one holds z's leading principal components. The *curved* one holds those of a Matérn
3/2 kernel, whose length ℓ is the median distance between rows:

    k(z, z′) = (1 + r) exp(−r),    r = √3 ‖z − z′‖ / ℓ.

Nyström's formula carries that to any row, from the row's kernel with a few *landmarks*. Each basis
is centred, and its columns' variances sum to one. Neither depends on the order of the rows.

A basis holds only a part of its kernel's variance at a row. In the fitted rows, the noise takes up
the rest. A new row may lack more than any of those did, and that excess is its *remainder*. With
few rows and many columns, it is most of what is not known there.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from spatialcoda.runtime.threads import batched_map, blocks

# These rows carry the kernel, and those give its principal components (benchmarks/limesoda.py).
_LANDMARKS = 256
_MOST_KERNEL_ROWS = 4000
# An eigenvalue below this share of the greatest is mostly rounding.
_LEAST_EIGENVALUE = 1e-10
# Rows that agree to about these decimals count as one.
_DECIMALS = 9
# Variances that differ by less than this, where a basis has one, differ by rounding.
_ROUNDING = 1e-4
# Two rows' remainders are correlated as this many waves are, over this share of ℓ.
_WAVES, _REMAINDER_LENGTH = 32, 0.5
# The kernel of so many rows stays in the cache.
BLOCK_ROWS = 512


class Bases(NamedTuple):
    """The linear columns are ``z @ linear``, and the curved ones ``kernel @ curved - offsets``.

    Less a constant, the two kernels' whole variances at a row are their `gains` times ‖z‖², and
    times ``-2 * kernel @ centring``. The `allowances` are the most that a fitted row lacks.
    """

    linear: np.ndarray
    landmarks: np.ndarray
    length: float
    curved: np.ndarray
    offsets: np.ndarray
    centring: np.ndarray
    gains: np.ndarray
    allowances: np.ndarray

    @classmethod
    def of(cls, z: np.ndarray, most_linear: int, most_curved: int) -> "Bases":
        """Learn the bases of centred rows, which must not all be equal."""
        # The rows are ordered from the centre outwards, so that the landmarks reach the last one.
        fingerprints = (z @ np.sin(np.arange(1, z.shape[1] + 1))).round(_DECIMALS)
        order = np.lexsort([fingerprints, _squares(z).round(_DECIMALS)])
        distinct = order[np.sort(np.unique(fingerprints[order], return_index=True)[1])]
        landmarks = z[_evenly(distinct, _LANDMARKS)]

        squares = _squared_distances(landmarks, landmarks)
        distances = np.sqrt(np.abs(squares[np.triu_indices(len(squares), 1)]))
        length = float(np.median(distances))
        variances, axes = _leading(_matern(squares, length), len(landmarks))
        whitening = axes / np.sqrt(variances)
        kernel = _matern(
            _squared_distances(z[_evenly(order, _MOST_KERNEL_ROWS)], landmarks), length
        )
        centre = kernel.mean(axis=0)
        linear = _principal_axes(z, most_linear)
        of_whitened = _principal_axes((kernel - centre) @ whitening, most_curved)
        gains = _squares(linear.T)[0], _squares(of_whitened.T)[0]

        # Where all rows are equally far apart, as one factor's levels are, the kernels are equal.
        are_equal = np.ptp(distances) < _ROUNDING * length and len(landmarks) == len(distinct)
        curved = whitening @ of_whitened[:, : 0 if are_equal else None]
        centring = whitening @ (centre @ whitening)
        bases = cls(
            linear,
            landmarks,
            length,
            curved,
            centre @ curved,
            centring,
            np.array(gains),
            np.zeros(2),
        )
        lacking = [bases._at(z[block], 0)[1].max(axis=0) for block in blocks(len(z), BLOCK_ROWS)]
        return bases._replace(allowances=np.max(lacking, axis=0) + _ROUNDING)

    @property
    def sizes(self) -> dict[str, int]:
        """The number of columns in each basis that has any."""
        sizes = {"linear": self.linear.shape[1], "curved": self.curved.shape[1]}
        return {name: size for name, size in sizes.items() if size}

    def at(self, z: np.ndarray, novelty: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the linear and then the curved columns; and each basis' remainder.

        `novelty` is each row's squared length along columns that z lacks, as for a new level.
        """
        columns, lacking = self._at(z, novelty)
        return columns, np.maximum(lacking - self.allowances, 0)

    def waves(self, z: np.ndarray) -> np.ndarray:
        """Return a unit vector for each row. Their inner products correlate the remainders."""
        frequencies = np.random.default_rng(0).standard_normal((z.shape[1], _WAVES))
        phases = z @ frequencies / (_REMAINDER_LENGTH * self.length)
        return np.hstack([np.cos(phases), np.sin(phases)]) / np.sqrt(_WAVES)

    def mean_squared_changes(
        self, z: np.ndarray, other: np.ndarray, groups: list[slice], coefficients: np.ndarray
    ) -> np.ndarray:
        """Return how far the function with these coefficients moves, for each group of columns.

        Each group in turn takes its values from `other`.
        """
        of_linear, of_curved = np.split(coefficients, [self.linear.shape[1]])
        slopes, weights = self.linear @ of_linear, self.curved @ of_curved
        squares = _squared_distances(z, self.landmarks)
        before = _matern(squares, self.length) @ weights

        def of_group(group: slice) -> float:
            old, new = z[:, group], other[:, group]
            moved = squares - 2 * (new - old) @ self.landmarks[:, group].T
            moved += (new**2 - old**2).sum(axis=1, keepdims=True)
            changes = (new - old) @ slopes[group] + _matern(moved, self.length) @ weights - before
            return float((changes**2).sum() / len(z))

        return np.array(batched_map(of_group, groups))

    def _at(self, z: np.ndarray, novelty: np.ndarray | int) -> tuple[np.ndarray, np.ndarray]:
        """Return the columns, and the variance that each basis lacks, less a constant."""
        kernel = _matern(_squared_distances(z, self.landmarks, novelty), self.length)
        linear, curved = z @ self.linear, kernel @ self.curved - self.offsets
        whole = self.gains * np.column_stack([_squares(z) + novelty, -2 * (kernel @ self.centring)])
        held = np.column_stack([_squares(linear), _squares(curved)])
        return np.hstack([linear, curved]), whole - held


def _evenly(positions: np.ndarray, most: int) -> np.ndarray:
    """Pick evenly spaced entries, with the first and the last."""
    return positions[np.linspace(0, len(positions) - 1, min(most, len(positions))).astype(int)]


def _squares(rows: np.ndarray) -> np.ndarray:
    return np.einsum("nj,nj->n", rows, rows)


def _squared_distances(
    rows: np.ndarray, landmarks: np.ndarray, novelty: np.ndarray | int = 0
) -> np.ndarray:
    squares = rows @ (-2 * landmarks.T)
    squares += (_squares(rows) + novelty)[:, None]
    squares += _squares(landmarks)
    return squares


def _matern(squares: np.ndarray, length: float) -> np.ndarray:
    # Rounding can take a square just below zero.
    r = np.sqrt(np.abs(squares) * (3 / length**2))
    return (1 + r) * np.exp(-r)


def _principal_axes(centred: np.ndarray, most: int) -> np.ndarray:
    """Return the loadings of the leading principal components, whose variances then sum to one."""
    if len(centred) >= centred.shape[1]:
        squares, axes = _leading(centred.T @ centred, most)
    else:
        squares, scores = _leading(centred @ centred.T, most)
        axes = centred.T @ scores / np.sqrt(squares)
    return axes * np.sqrt(len(centred) / squares.sum())


def _leading(gram: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the greatest eigenvalues in falling order, and their eigenvectors."""
    values, vectors = linalg.eigh(gram, driver="evd")
    kept = np.flatnonzero(values > _LEAST_EIGENVALUE * values[-1])[::-1][:most]
    return values[kept], vectors[:, kept]
