"""Two bases of few columns span the likely functions of many standardised columns z.

The *linear* one holds z's leading principal components. The *curved* one holds those of a Matérn
3/2 kernel, whose length ℓ is the median distance between rows:

    k(z, z′) = (1 + r) exp(−r),    r = √3 ‖z − z′‖ / ℓ.

Nyström's formula carries that to any row, from the row's kernel with a few *landmarks*. Each basis
is centred, and its columns' variances sum to one. Neither depends on the order of the rows.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from spatialcoda.runtime.threads import batched_map

# These rows carry the kernel, and those give its principal components (benchmarks/limesoda.py).
_LANDMARKS = 256
_MOST_KERNEL_ROWS = 4000
# An eigenvalue below this share of the greatest is mostly rounding.
_LEAST_EIGENVALUE = 1e-10
# Rows that agree to about these decimals count as one.
_DECIMALS = 9


class Bases(NamedTuple):
    """The linear columns are ``z @ linear``, and the curved ones ``kernel @ curved - offsets``."""

    linear: np.ndarray
    landmarks: np.ndarray
    length: float
    curved: np.ndarray
    offsets: np.ndarray

    @classmethod
    def of(cls, z: np.ndarray, most_linear: int, most_curved: int) -> "Bases":
        """Learn the bases of centred rows, which must not all be equal."""
        # The rows are ordered from the centre outwards, so that the landmarks reach the last one.
        fingerprints = (z @ np.sin(np.arange(1, z.shape[1] + 1))).round(_DECIMALS)
        order = np.lexsort([fingerprints, np.einsum("nj,nj->n", z, z).round(_DECIMALS)])
        distinct = order[np.sort(np.unique(fingerprints[order], return_index=True)[1])]
        landmarks = z[_evenly(distinct, _LANDMARKS)]

        squares = _squared_distances(landmarks, landmarks)
        length = float(np.sqrt(np.median(squares[np.triu_indices(len(squares), 1)])))
        variances, axes = _leading(_matern(squares, length), len(landmarks))
        whitening = axes / np.sqrt(variances)
        some_rows = z[_evenly(order, _MOST_KERNEL_ROWS)]
        kernel = _matern(_squared_distances(some_rows, landmarks), length)
        centre = kernel.mean(axis=0)
        curved = whitening @ _principal_axes((kernel - centre) @ whitening, most_curved)
        return cls(_principal_axes(z, most_linear), landmarks, length, curved, centre @ curved)

    @property
    def sizes(self) -> dict[str, int]:
        """The number of columns in each basis."""
        return {"linear": self.linear.shape[1], "curved": self.curved.shape[1]}

    def at(self, z: np.ndarray) -> np.ndarray:
        """Return the linear columns, and then the curved ones."""
        kernel = _matern(_squared_distances(z, self.landmarks), self.length)
        return np.hstack([z @ self.linear, kernel @ self.curved - self.offsets])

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


def _evenly(positions: np.ndarray, most: int) -> np.ndarray:
    """Pick evenly spaced entries, with the first and the last."""
    return positions[np.linspace(0, len(positions) - 1, min(most, len(positions))).astype(int)]


def _squared_distances(rows: np.ndarray, landmarks: np.ndarray) -> np.ndarray:
    squares = rows @ (-2 * landmarks.T)
    squares += np.einsum("nj,nj->n", rows, rows)[:, None]
    squares += np.einsum("mj,mj->m", landmarks, landmarks)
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
