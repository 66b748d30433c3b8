"""The probability that all the censored parts of a row lie below their limits.

Part c is below its limit if t + e_c < m_c. The row's log total t ~ N(0, 1) is common to the
parts, e_c ~ N(0, s_c²) is the part's own error, and m_c is its margin. So

    P = ∫ φ(t) Π_c Φ(z_c) dt,    z_c = (m_c − t) / s_c.

With moments over t under the normalised integrand,

    ∂ log P/∂m = E[lnΦ′(z) / s],
    ∂² log P/∂m∂mᵀ = Cov[lnΦ′(z) / s] + diag E[lnΦ″(z) / s²].

One censored part has the closed form P = Φ(m / √(1 + s²)). Several need quadrature.

`margins` is (..., N, C) and `sds` is N × C. A row's finite margins come first, and it is padded
with infinite ones.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(10)
_LOG_ROOT_TWO_PI = np.log(2 * np.pi) / 2
# Φ is one to rounding long before this. The cap keeps the padding's derivatives finite.
_LARGEST_Z = 30.0
_NEWTON_STEPS = 6
# The integrand falls at least as fast as φ, so it is negligible this far from its peak.
_REACH = 6.5
# Panels end at these offsets from the peak, in the peak's own sds and in the sds of t.
_ENDS_IN_PEAK_SDS = np.array([-6, -2, 0, 2, 6])
_ENDS_IN_PRIOR_SDS = np.array([-_REACH, -1.5, _REACH])
# More end at these offsets from the margin that cuts the integrand off, in that part's sds.
_ENDS_AROUND_CUTOFF = np.array([-5, -2, 1, 5])


def log_all_below(margins: np.ndarray, sds: np.ndarray) -> np.ndarray:
    """Return log P for each row, as (..., N)."""
    z = margins[..., 0] / np.sqrt(1 + sds[:, 0] ** 2)
    log_probability = special.log_ndtr(np.minimum(z, _LARGEST_Z))
    several = _has_several(margins, sds)
    if several.any():
        rule = _quadrature(margins[..., several, :], sds[several])
        log_probability[..., several] = np.log(rule.masses.sum(axis=-1)) + rule.log_scale
    return log_probability


def log_all_below_derivatives(
    margins: np.ndarray, sds: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the gradient (N × C) and the Hessian (N × C × C) of log P in N × C margins."""
    total_sd = np.sqrt(1 + sds[:, 0] ** 2)
    first, second = _log_cdf_derivatives(margins[:, 0] / total_sd)
    leading_part = np.eye(margins.shape[-1])[0]
    gradient = np.outer(first / total_sd, leading_part)
    hessian = np.multiply.outer(second / total_sd**2, np.diag(leading_part))
    several = _has_several(margins, sds)
    if several.any():
        gradient[several], hessian[several] = _integrated_derivatives(
            margins[several], sds[several]
        )
    return gradient, hessian


def _has_several(margins: np.ndarray, sds: np.ndarray) -> np.ndarray:
    """Mark the rows with more than one censored part. They are the same in every batch."""
    first_batch = margins.reshape(-1, *sds.shape)[0]
    return np.isfinite(first_batch[:, 1:]).any(axis=1)


def _log_cdf_derivatives(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return lnΦ′ = φ/Φ and lnΦ″ = −lnΦ′ (z + lnΦ′), which lies between −1 and 0."""
    z = np.minimum(z, _LARGEST_Z)
    first = np.sqrt(2 / np.pi) / special.erfcx(-z / np.sqrt(2))
    return first, -np.clip(first * (z + first), 0, 1)


def _integrated_derivatives(margins: np.ndarray, sds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the gradient and the Hessian of log P, as moments over the nodes."""
    rule = _quadrature(margins, sds)
    weights = rule.masses / rule.masses.sum(axis=-1, keepdims=True)
    first, second = _log_cdf_derivatives(rule.z)
    first = first / sds[:, None]
    second = second / sds[:, None] ** 2
    gradient = np.einsum("nt,ntc->nc", weights, first)
    centred = first - gradient[:, None]
    covariance = (centred * weights[..., None]).mT @ centred
    mean_second = np.einsum("nt,ntc->nc", weights, second)
    return gradient, covariance + mean_second[..., None] * np.eye(margins.shape[-1])


class _Quadrature(NamedTuple):
    """The integrand at each row's T nodes, such that P = exp(log_scale) Σ masses."""

    z: np.ndarray  # (..., N, T, C)
    masses: np.ndarray  # (..., N, T)
    log_scale: np.ndarray  # (..., N)


def _quadrature(margins: np.ndarray, sds: np.ndarray) -> _Quadrature:
    """Evaluate the integrand on a Gauss–Legendre rule in each panel of t."""
    sds = np.broadcast_to(sds, margins.shape)
    ends = _panel_ends(margins, sds)
    half_widths = np.diff(ends, axis=-1)[..., None] / 2
    t = (ends[..., :-1, None] + half_widths * (1 + _NODES)).reshape(*margins.shape[:-1], -1)
    z = (margins[..., None, :] - t[..., None]) / sds[..., None, :]
    log_integrand = special.log_ndtr(z).sum(axis=-1) - t**2 / 2 - _LOG_ROOT_TWO_PI
    largest = log_integrand.max(axis=-1, keepdims=True)
    masses = (half_widths * _WEIGHTS).reshape(t.shape) * np.exp(log_integrand - largest)
    return _Quadrature(z, masses, largest[..., 0])


def _panel_ends(margins: np.ndarray, sds: np.ndarray) -> np.ndarray:
    """Place panels around the integrand's peak, and around the step that cuts it off.

    A part with a small sd makes its Φ a sharp step, which the peak's width does not reveal.
    """
    peak, curvature = _peak(margins, sds)
    # This part's Φ is the first to vanish as t grows.
    cutting_part = (margins + _ENDS_AROUND_CUTOFF[-1] * sds).argmin(axis=-1)[..., None]
    cutoff = np.take_along_axis(margins, cutting_part, axis=-1)
    cutoff_sd = np.take_along_axis(sds, cutting_part, axis=-1)
    groups = [
        peak + _ENDS_IN_PEAK_SDS / np.sqrt(curvature),
        cutoff + _ENDS_AROUND_CUTOFF * cutoff_sd,
        peak + _ENDS_IN_PRIOR_SDS,
    ]
    ends = np.sort(np.concatenate(groups, axis=-1), axis=-1)
    return np.clip(ends, peak - _REACH, peak + _REACH)


def _peak(margins: np.ndarray, sds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Find the mode of the log integrand by Newton's method, and its curvature there."""
    peak = np.minimum((margins / (1 + sds**2)).min(axis=-1, keepdims=True), 0)
    for _ in range(_NEWTON_STEPS):
        first, second = _log_cdf_derivatives((margins - peak) / sds)
        curvature = 1 - (second / sds**2).sum(axis=-1, keepdims=True)
        peak = peak - (peak + (first / sds).sum(axis=-1, keepdims=True)) / curvature
    return peak, curvature
