"""Aitchison's geometry of the simplex, and the log-ratio transforms.

For compositions x and y of D parts, a number a, and a reference part r:

    closure        C(y) = y / Σ y
    perturbation   x ⊕ y = C(x₁y₁, …, x_D y_D)
    powering       a ⊙ y = C(y₁ᵃ, …, y_Dᵃ)
    alr(y)         = log(y_k / y_r), for each k ≠ r
    clr(y)         = log y − mean(log y)
    ilr(y)         = H clr(y), with H the (D − 1) × D Helmert matrix, whose rows are orthonormal
    distance       d(x, y) = ‖clr(x) − clr(y)‖

Each transform is undone by C(exp(·)), once its coordinates are put back as D logs.
"""

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg, special

from spatialcoda.runtime.errors import DataError, check_choice
from spatialcoda.simplex.checks import checked_numbers, checked_parts, refuse


def closure(parts: ArrayLike) -> np.ndarray:
    """Divide each row by its sum.

    Examples
    --------
    >>> closure([1, 1, 2]).tolist()
    [0.25, 0.25, 0.5]
    """
    values = checked_parts(parts)
    return values / values.sum(axis=-1, keepdims=True)


def perturbation(first: ArrayLike, second: ArrayLike) -> np.ndarray:
    """Multiply two compositions part by part, and close the result. This is the simplex's sum.

    Examples
    --------
    >>> perturbation([1, 1, 2], [2, 2, 2]).tolist()
    [0.25, 0.25, 0.5]
    """
    first_shares = closure(first)
    second_shares = closure(second)
    _check_shapes_pair_up(first_shares.shape, second_shares.shape)
    return closure(first_shares * second_shares)


def powering(parts: ArrayLike, power: float) -> np.ndarray:
    """Raise each part to a power, and close the result. This is the simplex's scalar multiple.

    Examples
    --------
    >>> powering([1, 3], 2).round(3).tolist()
    [0.1, 0.9]
    """
    if not np.isfinite(power).all():
        raise DataError(f"The power must be finite, not {power}.")
    return clr_inverse(power * _checked_logs(parts))


def aitchison_distance(first: ArrayLike, second: ArrayLike) -> np.ndarray:
    """Return the Euclidean distance between the clr coordinates of two compositions."""
    first_clr = clr(first)
    second_clr = clr(second)
    _check_shapes_pair_up(first_clr.shape, second_clr.shape)
    return np.linalg.norm(first_clr - second_clr, axis=-1)


def alr(parts: ArrayLike, reference: int = -1) -> np.ndarray:
    """Return the additive log-ratios: the log of each other part over the reference.

    Parameters
    ----------
    parts : array_like
        Positive parts, along the last axis.
    reference : int
        The position of the reference part. The default is the last.

    Examples
    --------
    >>> alr([2, 2, 2]).tolist()
    [0.0, 0.0]
    """
    logs = _checked_logs(parts)
    return _minus_reference(logs, _checked_position(reference, logs.shape[-1]))


def alr_inverse(coordinates: ArrayLike, reference: int = -1) -> np.ndarray:
    """Return the composition that has these alr coordinates.

    Parameters
    ----------
    coordinates : array_like
        D − 1 log-ratios, along the last axis.
    reference : int
        The position of the reference among the D parts. The default is the last.
    """
    values = checked_numbers(coordinates, "Coordinates")
    position = _checked_position(reference, values.shape[-1] + 1)
    return clr_inverse(np.insert(values, position, 0.0, axis=-1))


def clr(parts: ArrayLike) -> np.ndarray:
    """Return the centred log-ratios: the log of each part over its row's geometric mean."""
    logs = _checked_logs(parts)
    return logs - logs.mean(axis=-1, keepdims=True)


def clr_inverse(coordinates: ArrayLike) -> np.ndarray:
    """Return the composition that has these clr coordinates."""
    return special.softmax(checked_numbers(coordinates, "Coordinates"), axis=-1)


def ilr(parts: ArrayLike) -> np.ndarray:
    """Return the isometric log-ratios, which are orthonormal coordinates.

    Coordinate k balances the first k parts against the next one.
    """
    centred = clr(parts)
    return centred @ linalg.helmert(centred.shape[-1]).T


def ilr_inverse(coordinates: ArrayLike) -> np.ndarray:
    """Return the composition that has these ilr coordinates."""
    values = checked_numbers(coordinates, "Coordinates")
    return clr_inverse(values @ linalg.helmert(values.shape[-1] + 1))


def dirichlet_to_lndm(alpha: ArrayLike, reference: int = -1) -> tuple[np.ndarray, np.ndarray]:
    """Return the alr mean and covariance of the logistic normal that is closest to a Dirichlet.

    Parameters
    ----------
    alpha : array_like
        The Dirichlet's positive parameters, along the last axis.
    reference : int
        The position of the reference part. The default is the last.

    Returns
    -------
    mean : ndarray
        The digamma function of each other α, less that of the reference's.
    covariance : ndarray
        diag(σ²) + γ11ᵀ, with σ² the trigamma function of each other α, and γ that of the
        reference's.
    """
    values = checked_numbers(alpha, "Dirichlet parameters")
    position = _checked_position(reference, values.shape[-1])
    if not (values > 0).all():
        raise DataError("Every Dirichlet parameter must be positive.")
    # A Dirichlet closes independent gamma variables, whose logs have these moments.
    means_of_logs = special.digamma(values)
    variances_of_logs = special.polygamma(1, values)
    mean = _minus_reference(means_of_logs, position)
    sigma_squared = np.delete(variances_of_logs, position, axis=-1)
    gamma = variances_of_logs[..., position, None, None]
    return mean, sigma_squared[..., None] * np.eye(mean.shape[-1]) + gamma


def _minus_reference(logs: np.ndarray, position: int) -> np.ndarray:
    """Subtract the reference's entry from the others, and leave it out."""
    return np.delete(logs - logs[..., [position]], position, axis=-1)


def _checked_logs(parts: ArrayLike) -> np.ndarray:
    """Return the logs of the parts. Refuse zeros."""
    values = checked_parts(parts)
    rule = "Log-ratios need positive parts. Treat zeros with replace_zeros"
    refuse((values == 0).any(axis=-1), parts, rule)
    return np.log(values)


def _checked_position(reference: int, part_count: int) -> int:
    """Return the reference's position as counted from the start."""
    check_choice("position of the reference", reference, range(-part_count, part_count))
    return reference % part_count


def _check_shapes_pair_up(first: tuple[int, ...], second: tuple[int, ...]) -> None:
    """Refuse two arrays unless they have as many parts, and their other axes broadcast."""
    other_axes = zip(reversed(first[:-1]), reversed(second[:-1]), strict=False)
    can_broadcast = all(m == n or m == 1 or n == 1 for m, n in other_axes)
    if first[-1] != second[-1] or not can_broadcast:
        raise DataError(f"Compositions of shapes {first} and {second} do not pair up.")
