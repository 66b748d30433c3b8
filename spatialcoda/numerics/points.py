"""Quasi-random points that stand in for random draws, and the matrix roots that scale them.

Sobol points u fill the unit cube evenly, so z = Φ⁻¹(u) serve as standard normal draws. For a
covariance Σ = E diag(λ) Eᵀ, the points z Σ^½ serve as draws of N(0, Σ), where

    Σᵖ = E diag(λᵖ) Eᵀ.
"""

from functools import lru_cache

import numpy as np
from scipy import special

# SciPy's Sobol points have 30 binary digits, so they are multiples of one over this.
_SOBOL_LEVELS = 2**30


@lru_cache(maxsize=64)
def normal_points(count: int, dimension: int, seed: int = 0) -> np.ndarray:
    """Return standard normal points whose mean and, given enough of them, covariance are exact."""
    if dimension == 0:
        return np.empty((count, 0))
    # Moving each point to the middle of its stratum makes every margin symmetric.
    strata = np.floor(sobol_points(count, dimension, seed) * count)
    points = special.ndtri((strata + 0.5) / count)
    if count > 2 * dimension:
        covariance = points.T @ points / count
        points = points @ symmetric_power(covariance, -0.5)
    # All callers share the cached array.
    points.flags.writeable = False
    return points


@lru_cache(maxsize=16)
def sobol_points(count: int, dimension: int, seed: int = 0) -> np.ndarray:
    """Return scrambled Sobol points in the unit cube."""
    from scipy.stats import qmc

    return qmc.Sobol(dimension, rng=seed).random(count)


def replicates(groups: int, count: int, dimension: int, rng: np.random.Generator) -> np.ndarray:
    """Return `groups` independent sets of `count` Sobol points, one set after another.

    Each set has a random digital shift: the same binary digits are flipped in all its points.
    """
    digits = (sobol_points(count, dimension) * _SOBOL_LEVELS).astype(np.int64)
    shifts = rng.integers(_SOBOL_LEVELS, size=(groups, 1, dimension))
    shifted = (digits ^ shifts).reshape(-1, dimension)
    return (shifted + 0.5) / _SOBOL_LEVELS


def symmetric_power(matrices: np.ndarray, power: float) -> np.ndarray:
    """Raise positive semi-definite matrices to a power.

    Unlike the eigenvectors, the result varies smoothly with the matrix.
    """
    eigenvalues, eigenvectors = np.linalg.eigh(matrices)
    powers = np.maximum(eigenvalues, 0)[..., None, :] ** power
    return (eigenvectors * powers) @ eigenvectors.mT


def positive_definite(matrices: np.ndarray) -> np.ndarray:
    """Replace the eigenvalues of symmetric matrices with their absolute values."""
    eigenvalues, eigenvectors = np.linalg.eigh(matrices)
    return (eigenvectors * np.abs(eigenvalues)[..., None, :]) @ eigenvectors.mT
