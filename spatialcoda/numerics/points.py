"""Fixed, evenly spread points that stand in for standard normal draws."""

from functools import lru_cache

import numpy as np
from scipy import special


@lru_cache(maxsize=64)
def normal_points(count: int, dimension: int, seed: int = 0) -> np.ndarray:
    """Sobol points whose mean and, given enough of them, covariance are exact."""
    if dimension == 0:
        return np.empty((count, 0))
    uniform = sobol_points(count, dimension, seed)
    # Moving each point to the middle of its stratum makes every margin symmetric.
    points = special.ndtri((np.floor(uniform * count) + 0.5) / count)
    if count > 2 * dimension:
        points = points @ symmetric_power(points.T @ points / count, -0.5)
    points.flags.writeable = False
    return points


@lru_cache(maxsize=16)
def sobol_points(count: int, dimension: int, seed: int = 0) -> np.ndarray:
    """Scrambled, in the unit cube."""
    from scipy.stats import qmc

    return qmc.Sobol(dimension, rng=seed).random(count)


def replicates(groups: int, count: int, dimension: int, rng: np.random.Generator) -> np.ndarray:
    """Independent sets of `count` Sobol points, one after another: each has its digits flipped."""
    digits = (sobol_points(count, dimension) * 2**30).astype(np.int64)
    flipped = digits ^ rng.integers(2**30, size=(groups, 1, dimension))
    return (flipped.reshape(-1, dimension) + 0.5) / 2**30


def symmetric_power(matrices: np.ndarray, power: float) -> np.ndarray:
    """A power of positive semi-definite matrices. Unlike eigenvectors, it varies smoothly."""
    values, vectors = np.linalg.eigh(matrices)
    return (vectors * np.maximum(values, 0)[..., None, :] ** power) @ vectors.mT


def positive_definite(matrices: np.ndarray) -> np.ndarray:
    """Symmetric matrices with the signs of their negative eigenvalues turned."""
    values, vectors = np.linalg.eigh(matrices)
    return (vectors * np.abs(values)[..., None, :]) @ vectors.mT
