"""Factors, determinants and inverses of many small positive definite matrices at once."""

import numpy as np

# A smaller pivot is rounding error, in matrices whose entries are about one at most.
_LEAST_PIVOT = 1e-13


def cholesky(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each matrix's lower Cholesky factor, and whether it has one.

    The identity stands in for a factor that does not exist.
    """
    try:
        factors = np.linalg.cholesky(matrices)
        if np.isfinite(factors).all():
            return factors, np.ones(len(matrices), dtype=bool)
    except np.linalg.LinAlgError:
        pass
    if len(matrices) == 1:
        return np.eye(matrices.shape[1])[None], np.zeros(1, dtype=bool)
    # NumPy refuses a whole batch for one bad matrix, so bisection finds the bad ones.
    halves = [cholesky(half) for half in np.array_split(matrices, 2)]
    factors = np.concatenate([half_factors for half_factors, _ in halves])
    is_definite = np.concatenate([half_is_definite for _, half_is_definite in halves])
    return factors, is_definite


def log_determinants(roots: np.ndarray) -> np.ndarray:
    """Return log det(R Rᵀ) for each Cholesky factor R in `roots`."""
    diagonals = np.diagonal(roots, axis1=-2, axis2=-1)
    return 2 * np.log(diagonals).sum(axis=-1)


def inverse_in_place(matrices: np.ndarray) -> np.ndarray:
    """Overwrite positive definite matrices with their inverses, and return their log determinants.

    The array is a × K × K × n, and so holds a × n matrices. With the long axis last, Gauss–Jordan
    elimination is many times quicker than a call to LAPACK for each. A matrix that rounding has
    left without a positive pivot gets NaN.
    """
    determinant = np.ones_like(matrices[:, 0, 0])
    for k in range(matrices.shape[1]):
        column = matrices[:, :, k].copy()
        pivot = np.where(column[:, k] > _LEAST_PIVOT, column[:, k], np.nan)
        determinant *= pivot
        # The eliminated column makes room for the identity's, which becomes the inverse's.
        matrices[:, :, k] = 0
        matrices[:, k, k] = 1
        pivot_row = matrices[:, k] / pivot[:, None]
        matrices -= column[:, :, None] * pivot_row[:, None]
        matrices[:, k] = pivot_row
    return np.log(determinant)
