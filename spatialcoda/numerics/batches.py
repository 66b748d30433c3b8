"""Factors, determinants and inverses of many small positive definite matrices at once."""

import numpy as np
from scipy.linalg import lapack

from spatialcoda.runtime.compiling import compiled

# A smaller pivot is rounding error, in matrices whose entries are about one at most.
_LEAST_PIVOT = 1e-13
# From this size on, a call of LAPACK for each matrix beats a plain loop.
_LARGE_SIZE = 96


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


def times_rows(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Multiply each row's matrix (N × P × P) by that row's vector (N × P)."""
    return np.einsum("npq,nq->np", matrices, vectors)


def cholesky_inverse(roots: np.ndarray) -> np.ndarray:
    """Return (R Rᵀ)⁻¹ for each lower Cholesky factor R."""
    inverse_roots = triangular_inverse(roots)
    return inverse_roots.mT @ inverse_roots


def triangular_inverse(roots: np.ndarray) -> np.ndarray:
    """Return the inverse of each lower triangular matrix."""
    if roots.shape[-1] < _LARGE_SIZE:
        return _substituted(np.ascontiguousarray(roots))
    return np.array([lapack.dtrtri(root.T)[0].T for root in roots])


@compiled
def _substituted(roots: np.ndarray) -> np.ndarray:
    """Solve R X = I by forward substitution, for each R."""
    inverses = np.zeros(roots.shape)
    for number in range(len(roots)):
        root, inverse = roots[number], inverses[number]
        for i in range(len(root)):
            reciprocal = 1 / root[i, i]
            inverse[i, i] = reciprocal
            for k in range(i):
                multiplier = root[i, k] * reciprocal
                for j in range(k + 1):
                    inverse[i, j] -= multiplier * inverse[k, j]
    return inverses


@compiled
def cholesky_solve(roots: np.ndarray, rights: np.ndarray) -> np.ndarray:
    """Return (R Rᵀ)⁻¹ times a vector, for each lower Cholesky factor R and its row of `rights`."""
    solutions = rights.copy()
    count, size = rights.shape
    for number in range(count):
        root = roots[number]
        x = solutions[number]
        for i in range(size):
            known = 0.0
            for j in range(i):
                known += root[i, j] * x[j]
            x[i] = (x[i] - known) / root[i, i]
        for i in range(size - 1, -1, -1):
            x[i] /= root[i, i]
            for j in range(i):
                x[j] -= root[i, j] * x[i]
    return solutions


@compiled
def inverse_in_place(matrices: np.ndarray) -> np.ndarray:
    """Overwrite positive definite matrices with their inverses, and return their log determinants.

    The array is a × K × K × n, and so holds a × n matrices. With the long axis last, Gauss–Jordan
    elimination is many times quicker than a call to LAPACK for each. A matrix that rounding has
    left without a positive pivot gets NaN.
    """
    batches, size, _, count = matrices.shape
    determinants = np.ones((batches, count))
    multipliers = np.empty(count)
    for batch in range(batches):
        matrix = matrices[batch]
        for k in range(size):
            # The eliminated column makes room for the identity's, which becomes the inverse's.
            for n in range(count):
                pivot = matrix[k, k, n] if matrix[k, k, n] > _LEAST_PIVOT else np.nan
                determinants[batch, n] *= pivot
                multipliers[n] = 1 / pivot
                matrix[k, k, n] = 1.0
            for j in range(size):
                for n in range(count):
                    matrix[k, j, n] *= multipliers[n]
            for i in range(size):
                if i == k:
                    continue
                for n in range(count):
                    multipliers[n] = matrix[i, k, n]
                    matrix[i, k, n] = 0.0
                for j in range(size):
                    row = matrix[i, j]
                    pivot_row = matrix[k, j]
                    for n in range(count):
                        row[n] -= multipliers[n] * pivot_row[n]
    return np.log(determinants)
