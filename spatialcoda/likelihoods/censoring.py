"""The probability that several parts all lie below their limits."""

from typing import Any

import numpy as np
from scipy import special

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(10)
_LOG_ROOT = np.log(2 * np.pi) / 2


def all_below(margins: np.ndarray, spreads: np.ndarray, *, derivatives: bool) -> list[Any]:
    """log P(t + e_c < margin_c for all c), with t ~ N(0, 1) and e_c ~ N(0, spread_c²).

    `margins` is (..., N, C), with the finite ones first. With `derivatives`, the gradient and
    the Hessian in the margins follow.
    """
    size = margins.shape[-1]
    scale = np.sqrt(1 + spreads[:, 0] ** 2)
    log_cdf, slope, bend = _log_cdf(margins[..., 0] / scale)
    results = [log_cdf]
    if derivatives:
        first = np.eye(size)[0]
        results += [
            np.outer(slope / scale, first),
            np.multiply.outer(bend / scale**2, np.diag(first)),
        ]
    several = np.isfinite(margins.reshape(-1, *spreads.shape)[0, :, 1:]).any(axis=1)
    if several.any():
        integrals = _integrate(margins[..., several, :], spreads[several], derivatives)
        results[0][..., several] = integrals[0]
        for result, integral in zip(results[1:], integrals[1:], strict=True):
            result[several] = integral
    return results


def _log_cdf(z: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """log Φ and its first two derivatives."""
    z = np.minimum(z, 30.0)
    slope = np.sqrt(2 / np.pi) / special.erfcx(-z / np.sqrt(2))
    return special.log_ndtr(z), slope, -np.clip(slope * (z + slope), 0, 1)


def _integrate(margins: np.ndarray, spreads: np.ndarray, derivatives: bool) -> list[np.ndarray]:
    """Gauss–Legendre over t, on panels around the peak and around the steepest factor's step."""
    spreads = np.broadcast_to(spreads, margins.shape)
    peak = np.minimum((margins / (1 + spreads**2)).min(axis=-1, keepdims=True), 0)
    for _ in range(6):
        _, slope, bend = _log_cdf((margins - peak) / spreads)
        curvature = 1 - (bend / spreads**2).sum(axis=-1, keepdims=True)
        peak = peak - (peak + (slope / spreads).sum(axis=-1, keepdims=True)) / curvature
    steepest = (margins + 5 * spreads).argmin(axis=-1)[..., None]
    step, width = (np.take_along_axis(x, steepest, axis=-1) for x in (margins, spreads))
    around = [peak + [-6, -2, 0, 2, 6] / np.sqrt(curvature), step + [-5, -2, 1, 5] * width]
    ends = np.sort(np.concatenate([*around, peak + [-6.5, -1.5, 6.5]], axis=-1), axis=-1)
    ends = np.clip(ends, peak - 6.5, peak + 6.5)
    half = np.diff(ends, axis=-1)[..., None] / 2
    t = (ends[..., :-1, None] + half * (1 + _NODES)).reshape(*peak.shape[:-1], -1)
    z = (margins[..., None, :] - t[..., None]) / spreads[..., None, :]
    logs = special.log_ndtr(z).sum(axis=-1) - t**2 / 2 - _LOG_ROOT
    top = logs.max(axis=-1, keepdims=True)
    mass = (half * _WEIGHTS).reshape(t.shape) * np.exp(logs - top)
    value = np.log(mass.sum(axis=-1)) + top[..., 0]
    if not derivatives:
        return [value]
    mass /= mass.sum(axis=-1, keepdims=True)
    _, slope, bend = _log_cdf(z)
    slope, bend = slope / spreads[:, None], bend / spreads[:, None] ** 2
    gradient = np.einsum("nt,ntc->nc", mass, slope)
    centred = slope - gradient[:, None]
    own = np.einsum("nt,ntc->nc", mass, bend)[..., None] * np.eye(margins.shape[-1])
    return [value, gradient, (centred * mass[..., None]).mT @ centred + own]
