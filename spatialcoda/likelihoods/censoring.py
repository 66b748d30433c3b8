"""The probability that all the censored parts of a row lie below their limits.

Part c is below its limit if t + e_c < m_c. The row's log total t ~ N(0, 1) is common to the
parts, e_c ~ N(0, s_c²) is the part's own error, and m_c is its margin. So

    P = ∫ φ(t) Π_c Φ(z_c) dt,    z_c = (m_c − t) / s_c.

With moments over t under the normalised integrand,

    ∂ log P/∂m = E[lnΦ′(z) / s],
    ∂² log P/∂m∂mᵀ = Cov[lnΦ′(z) / s] + diag E[lnΦ″(z) / s²].

One censored part has the closed form P = Φ(m / √(1 + s²)). Several need quadrature. The log
integrand's curvature lies between 1 and κ = 1 + Σ 1/s², so the trapezoidal rule with steps of
1/√κ errs by about exp(−2π²). A small s would make those steps too many, and then Gauss–Legendre
panels are laid around the sharp step of its Φ.

`margins` is (..., N, C) and `sds` is N × C. A row's finite margins come first, and it is padded
with infinite ones.
"""

import math

import numpy as np

from spatialcoda.numerics.truncation import LOG_ROOT_TWO_PI, log_cdf
from spatialcoda.runtime.compiling import compiled

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(10)
_NEWTON_STEPS = 6
# The peak is found once a step is below this fraction of its width.
_LAST_STEP = 0.01
# The integrand falls at least as fast as φ, so it is negligible this far from its peak.
_REACH = 6.5
# The trapezoidal rule ends where the integrand has fallen to this fraction of its peak.
_NEGLIGIBLE = 1e-8
# Above this κ, it takes more nodes than the panels do.
_SHARPEST = 70.0
# Panels end at these offsets from the peak, in the peak's own sds and in the sds of t.
_ENDS_IN_PEAK_SDS = (-6.0, -2.0, 0.0, 2.0, 6.0)
_ENDS_IN_PRIOR_SDS = (-_REACH, -1.5, _REACH)
# More end at these offsets from the margin that cuts the integrand off, in that part's sds.
_ENDS_AROUND_CUTOFF = (-5.0, -2.0, 1.0, 5.0)
_PANEL_ENDS = len(_ENDS_IN_PEAK_SDS + _ENDS_IN_PRIOR_SDS + _ENDS_AROUND_CUTOFF)


def log_all_below(margins: np.ndarray, sds: np.ndarray) -> np.ndarray:
    """Return log P for each row, as (..., N)."""
    flat_margins = np.ascontiguousarray(margins).reshape(-1, sds.shape[1])
    log_probabilities, _, _ = _of_rows(flat_margins, sds, False)
    return log_probabilities.reshape(margins.shape[:-1])


def log_all_below_terms(
    margins: np.ndarray, sds: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return log P, and its gradient (N × C) and Hessian (N × C × C) in N × C margins."""
    return _of_rows(np.ascontiguousarray(margins), sds, True)


@compiled
def _of_rows(
    margins: np.ndarray, sds: np.ndarray, with_derivatives: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Go through the rows of `margins`, over which those of `sds` repeat."""
    row_count, width = margins.shape
    log_probabilities = np.empty(row_count)
    derivative_width = width if with_derivatives else 0
    gradients = np.zeros((row_count, derivative_width))
    hessians = np.zeros((row_count, derivative_width, derivative_width))
    slopes = np.empty(width)
    ends = np.empty(_PANEL_ENDS)
    for row in range(row_count):
        count = 1
        while count < width and margins[row, count] < np.inf:
            count += 1
        m, s = margins[row, :count], sds[row % len(sds), :count]
        if count > 1:
            log_probabilities[row] = _integral(m, s, gradients[row], hessians[row], slopes, ends)
            continue
        total_sd = math.sqrt(1 + s[0] ** 2)
        log_probabilities[row], first, second = log_cdf(m[0] / total_sd, with_derivatives)
        if with_derivatives:
            gradients[row, 0] = first / total_sd
            hessians[row, 0, 0] = second / total_sd**2
    return log_probabilities, gradients, hessians


@compiled
def _integral(
    m: np.ndarray,
    s: np.ndarray,
    gradient: np.ndarray,
    hessian: np.ndarray,
    slopes: np.ndarray,
    ends: np.ndarray,
) -> float:
    """Return one row's log P, and fill its derivatives unless they are empty.

    `slopes` and `ends` are room to work in.
    """
    peak, curvature, log_height = _peak(m, s)
    kappa = 1.0
    for sd in s:
        kappa += 1 / sd**2

    total = 0.0
    if kappa < _SHARPEST:
        step = 1 / math.sqrt(kappa)
        for direction, first in ((1, 0), (-1, 1)):
            for node in range(first, int(_REACH / step) + 2):
                t = peak + direction * node * step
                mass = _add_node(t, step, log_height, m, s, gradient, hessian, slopes)
                total += mass
                if mass < _NEGLIGIBLE * step:
                    break
    else:
        _place_panels(m, s, peak, curvature, ends)
        for panel in range(len(ends) - 1):
            half_width = (ends[panel + 1] - ends[panel]) / 2
            for node in range(len(_NODES)):
                t = ends[panel] + half_width * (1 + _NODES[node])
                weight = half_width * _WEIGHTS[node]
                total += _add_node(t, weight, log_height, m, s, gradient, hessian, slopes)

    for c in range(min(len(m), len(gradient))):
        gradient[c] /= total
        for d in range(c + 1):
            hessian[c, d] = hessian[c, d] / total - gradient[c] * gradient[d]
            hessian[d, c] = hessian[c, d]
    return math.log(total) + log_height - LOG_ROOT_TWO_PI


@compiled
def _add_node(
    t: float,
    weight: float,
    log_height: float,
    m: np.ndarray,
    s: np.ndarray,
    gradient: np.ndarray,
    hessian: np.ndarray,
    slopes: np.ndarray,
) -> float:
    """Return a node's mass, relative to the height, and add its share to the raw moments."""
    log_mass = -t * t / 2 - log_height
    for c in range(len(m)):
        log_below, first, _ = log_cdf((m[c] - t) / s[c], len(gradient) > 0)
        log_mass += log_below
        slopes[c] = first / s[c]
    mass = weight * math.exp(log_mass)
    for c in range(min(len(m), len(gradient))):
        gradient[c] += mass * slopes[c]
        # On the diagonal, lnΦ′² + lnΦ″ = −z lnΦ′.
        hessian[c, c] -= mass * slopes[c] * (m[c] - t) / s[c] ** 2
        for d in range(c):
            hessian[c, d] += mass * slopes[c] * slopes[d]
    return mass


@compiled
def _place_panels(
    m: np.ndarray, s: np.ndarray, peak: float, curvature: float, ends: np.ndarray
) -> None:
    """End panels around the integrand's peak, and around the step that cuts it off.

    A part with a small sd makes its Φ a sharp step, which the peak's width does not reveal.
    """
    # This part's Φ is the first to vanish as t grows.
    cutting = 0
    for c in range(len(m)):
        if m[c] - m[cutting] < _ENDS_AROUND_CUTOFF[-1] * (s[cutting] - s[c]):
            cutting = c
    count = 0
    for offset in _ENDS_IN_PEAK_SDS:
        count = _insert(peak + offset / math.sqrt(curvature), peak, ends, count)
    for offset in _ENDS_AROUND_CUTOFF:
        count = _insert(m[cutting] + offset * s[cutting], peak, ends, count)
    for offset in _ENDS_IN_PRIOR_SDS:
        count = _insert(peak + offset, peak, ends, count)


@compiled
def _insert(end: float, peak: float, ends: np.ndarray, count: int) -> int:
    """Put an end among the `count` sorted ones, within reach of the peak. Return the new count."""
    end = min(max(end, peak - _REACH), peak + _REACH)
    position = count
    while position > 0 and ends[position - 1] > end:
        ends[position] = ends[position - 1]
        position -= 1
    ends[position] = end
    return count + 1


@compiled
def _peak(m: np.ndarray, s: np.ndarray) -> tuple[float, float, float]:
    """Find the mode of the log integrand by Newton's method, with its curvature and height."""
    peak = 0.0
    for c in range(len(m)):
        peak = min(peak, m[c] / (1 + s[c] ** 2))
    for _ in range(_NEWTON_STEPS):
        log_height, slope, curvature = -peak * peak / 2, -peak, 1.0
        for c in range(len(m)):
            # A literal `True` would have Numba compile a second version.
            log_below, first, second = log_cdf((m[c] - peak) / s[c], len(m) > 0)
            log_height += log_below
            slope -= first / s[c]
            curvature -= second / s[c] ** 2
        peak += slope / curvature
        if slope**2 < _LAST_STEP**2 * curvature:
            break
    return peak, curvature, log_height
