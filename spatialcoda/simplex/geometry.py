"""Aitchison's geometry, and the log-ratio transforms."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg, special

from spatialcoda.runtime.errors import DataError, check_choice
from spatialcoda.simplex.checks import checked_numbers, checked_parts, refuse


def closure(parts: ArrayLike) -> np.ndarray:
    """Divide each row by its sum.

    >>> closure([1, 1, 2]).tolist()
    [0.25, 0.25, 0.5]
    """
    values = checked_parts(parts)
    return values / values.sum(axis=-1, keepdims=True)


def perturbation(first: ArrayLike, second: ArrayLike) -> np.ndarray:
    """The simplex's sum: the closed product, part by part."""
    return closure(np.multiply(*_paired(closure(first), closure(second))))


def powering(parts: ArrayLike, power: float) -> np.ndarray:
    """The simplex's scalar multiple: the closed power."""
    if not np.isfinite(power).all():
        raise DataError(f"The power must be finite, not {power}.")
    return clr_inverse(power * _logs(parts))


def aitchison_distance(first: ArrayLike, second: ArrayLike) -> np.ndarray:
    """The Euclidean distance between clr coordinates."""
    return np.linalg.norm(np.subtract(*_paired(clr(first), clr(second))), axis=-1)


def alr(parts: ArrayLike, reference: int = -1) -> np.ndarray:
    """The log of each other part over the part at position `reference`.

    >>> alr([2, 2, 2]).tolist()
    [0.0, 0.0]
    """
    logs = _logs(parts)
    reference = _position(reference, logs.shape[-1])
    return np.delete(logs - logs[..., [reference]], reference, axis=-1)


def alr_inverse(coordinates: ArrayLike, reference: int = -1) -> np.ndarray:
    """The composition with these alr coordinates."""
    values = checked_numbers(coordinates, "Coordinates")
    position = _position(reference, values.shape[-1] + 1)
    return clr_inverse(np.insert(values, position, 0.0, axis=-1))


def clr(parts: ArrayLike) -> np.ndarray:
    """The log of each part over the row's geometric mean."""
    logs = _logs(parts)
    return logs - logs.mean(axis=-1, keepdims=True)


def clr_inverse(coordinates: ArrayLike) -> np.ndarray:
    """The composition with these clr coordinates."""
    return special.softmax(checked_numbers(coordinates, "Coordinates"), axis=-1)


def ilr(parts: ArrayLike) -> np.ndarray:
    """Orthonormal coordinates: number k balances the first k parts against the next one."""
    centred = clr(parts)
    return centred @ linalg.helmert(centred.shape[-1]).T


def ilr_inverse(coordinates: ArrayLike) -> np.ndarray:
    """The composition with these ilr coordinates."""
    values = checked_numbers(coordinates, "Coordinates")
    return clr_inverse(values @ linalg.helmert(values.shape[-1] + 1))


def dirichlet_to_lndm(alpha: ArrayLike, reference: int = -1) -> tuple[np.ndarray, np.ndarray]:
    """The alr mean and covariance of the logistic normal that is closest to a Dirichlet.

    The covariance is diag(σ²) + γ11ᵀ, with σ² and γ the trigamma function of each α.
    """
    values = checked_numbers(alpha, "Dirichlet parameters")
    reference = _position(reference, values.shape[-1])
    if not (values > 0).all():
        raise DataError("Every Dirichlet parameter must be positive.")
    means, variances = special.digamma(values), special.polygamma(1, values)
    mean = np.delete(means - means[..., [reference]], reference, axis=-1)
    own = np.delete(variances, reference, axis=-1)[..., None] * np.eye(mean.shape[-1])
    return mean, own + variances[..., reference, None, None]


def _logs(parts: ArrayLike) -> np.ndarray:
    values = checked_parts(parts)
    rule = "Log-ratios need positive parts. Treat zeros with replace_zeros"
    refuse((values == 0).any(axis=-1), parts, rule)
    return np.log(values)


def _position(reference: int, count: int) -> int:
    check_choice("position of the reference", reference, range(-count, count))
    return reference % count


def _paired(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, ...]:
    lengths = zip(first.shape[-2::-1], second.shape[-2::-1], strict=False)
    if first.shape[-1] != second.shape[-1] or any(len({*pair, 1}) > 2 for pair in lengths):
        raise DataError(f"Compositions of shapes {first.shape} and {second.shape} do not pair up.")
    return first, second
