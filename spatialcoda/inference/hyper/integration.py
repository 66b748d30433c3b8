"""The points of theta over which the posterior is mixed."""

from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from spatialcoda.inference.hyper.mode import Mode
from spatialcoda.inference.hyper.warp import Warp
from spatialcoda.inference.paths.conditional import Path
from spatialcoda.numerics.points import normal_points
from spatialcoda.runtime.progress import Tick
from spatialcoda.runtime.threads import thread_map

METHODS = ("auto", "mode", "precise")
_CLOUD, _PILOT, _PRECISE = 4096, 128, 1024
_LARGEST_DESIGN = 64
# Below this sd in every unbounded hyperparameter, the posterior is as good as normal.
_TIGHT = 0.1
# Above this power in any axis it is skewed enough for a second fit and more points.
_SKEWED = 0.3
_PROBE_RADIUS = 1.8


class Plan(NamedTuple):
    """Points, drawn evenly from a proposal, and a larger sample of theta for its summaries.

    A point's weight is its importance ratio to the power `trust`.
    """

    thetas: np.ndarray
    log_proposal: np.ndarray
    trust: float
    cloud: np.ndarray | None


def plan(path: Path, mode: Mode, method: str, tick: Tick) -> Plan:
    """Choose the points. With no cloud, the points themselves are the sample."""
    centre, size = mode.conditional.theta, len(mode.covariance)
    warp = Warp.normal(centre, mode.covariance)
    scores, trust = np.zeros((1, size)), 0.0
    if method != "mode" and size > 0 and not mode.failure:
        scores = _corners(size, mirrored=False)
        if warp.scale.max() > _TIGHT and 2 * size <= _LARGEST_DESIGN:
            # In many dimensions, full importance weights would leave few points that count.
            scores, trust = _corners(size, mirrored=True), 1.0 if size <= 16 else 0.3
            axes = _PROBE_RADIUS * np.vstack([np.eye(size), -np.eye(size)])
            warp = _adapted(path, mode, warp, axes, tick)
        if skewed := np.abs(warp.powers).max() > _SKEWED and size <= 16:
            half = normal_points(_LARGEST_DESIGN // 2, size)
            warp, scores = _adapted(path, mode, warp, half, tick), np.vstack([half, -half])
        if method == "precise":
            warp = _adapted(path, mode, warp, normal_points(_PILOT, size), tick)
            return _heavy_tailed(warp, _PRECISE * (2 if skewed else 1))
    thetas, log_jacobian = warp.transform(scores)
    log_proposal = -(scores**2 + np.log(2 * np.pi)).sum(axis=1) / 2 - log_jacobian
    return Plan(thetas, log_proposal, trust, warp.transform(normal_points(_CLOUD, size))[0])


def _corners(size: int, *, mirrored: bool) -> np.ndarray:
    """Corners of a cube with exact first and second moments; mirrored, the third too."""
    if size == 1:
        return normal_points(8, 1)
    count = 2 ** int(np.ceil(np.log2(size + (not mirrored))))
    if count > _LARGEST_DESIGN:
        return normal_points(_LARGEST_DESIGN, size)
    corners = linalg.hadamard(count)[:, -size:].astype(float)
    return np.vstack([corners, -corners]) if mirrored else corners


def _adapted(path: Path, mode: Mode, warp: Warp, scores: np.ndarray, tick: Tick) -> Warp:
    """The warp, refitted to the true gradients at some of its own points."""

    def gradient(theta: np.ndarray) -> np.ndarray:
        tick()
        try:
            return path.solve(theta, mode.conditional).gradient
        except np.linalg.LinAlgError:
            return np.full_like(theta, np.nan)

    thetas = warp.transform(scores)[0]
    gradients = np.array([*thread_map(gradient, thetas), mode.conditional.gradient])
    solved = np.isfinite(gradients).all(axis=1)
    return warp.refitted(np.vstack([thetas, warp.centre])[solved], gradients[solved])


def _heavy_tailed(warp: Warp, count: int) -> Plan:
    """A multivariate t, which reaches along ridges, so that no importance ratio is huge."""
    size = len(warp.centre)
    freedom = size + 2
    normal = normal_points(count, size + 1, seed=1)
    radii = np.sqrt(freedom / special.chdtri(freedom, special.ndtr(normal[:, :1])))
    scores = radii * normal[:, 1:]
    thetas, log_jacobian = warp.transform(scores)
    power = (freedom + size) / 2
    constant = (
        special.gammaln(power) - special.gammaln(freedom / 2) - size / 2 * np.log(freedom * np.pi)
    )
    log_density = constant - power * np.log1p((scores**2).sum(axis=1) / freedom)
    return Plan(thetas, log_density - log_jacobian, 1.0, None)
