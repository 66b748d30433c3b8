"""Algebra on many small matrices at once."""

import numpy as np

# For matrices whose entries are about one at most.
_LEAST_PIVOT = 1e-13


def cholesky(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each matrix's factor, and whether it has one; if not, the identity stands in."""
    try:
        if np.isfinite(roots := np.linalg.cholesky(matrices)).all():
            return roots, np.ones(len(matrices), dtype=bool)
    except np.linalg.LinAlgError:
        pass
    if len(matrices) == 1:
        return np.eye(matrices.shape[1])[None], np.zeros(1, dtype=bool)
    roots, found = zip(*map(cholesky, np.array_split(matrices, 2)), strict=True)  # type: ignore[assignment]
    return np.concatenate(roots), np.concatenate(found)


def log_determinants(roots: np.ndarray) -> np.ndarray:
    return 2 * np.log(np.diagonal(roots, 0, -2, -1)).sum(axis=-1)


def inverse_in_place(matrices: np.ndarray) -> np.ndarray:
    """Gauss–Jordan on a × K × K × n positive definite matrices. Returns the log determinants.

    With the long axis last, this is many times quicker than a call to LAPACK for each. A matrix
    that rounding has left without a positive pivot gets NaN.
    """
    determinant = np.ones_like(matrices[:, 0, 0])
    for k in range(matrices.shape[1]):
        column = matrices[:, :, k].copy()
        pivot = np.where(column[:, k] > _LEAST_PIVOT, column[:, k], np.nan)
        determinant *= pivot
        matrices[:, :, k], matrices[:, k, k] = 0, 1
        row = matrices[:, k] / pivot[:, None]
        matrices -= column[:, :, None] * row[:, None]
        matrices[:, k] = row
    return np.log(determinant)
