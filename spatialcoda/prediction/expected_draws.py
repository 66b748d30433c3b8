"""Expected shares at many points of η and ψ, from the noise's average at a few of them.

Let p be a row's shares at the noise's centre, and E the expected ones. With a little noise of
covariance Σ,

    log E − log p = ½ diag Σ − Σ p + a constant,

and with much noise it is as smooth. So it is computed at a few *anchors*, and regressed on log p,
√p and some scores of ψ. Every point is an anchor where that would err: with absences, and in the
far tails, which lie outside the *bulk*.
"""

import math
from collections.abc import Iterator

import numpy as np
from scipy import linalg

from spatialcoda.data.observations import Observations
from spatialcoda.numerics.points import normal_points
from spatialcoda.prediction.expectation import DEEPEST_LOG, TINY_SHARE, expected_shares
from spatialcoda.prediction.fitted import FittedModel
from spatialcoda.prediction.predictive import NormalRows
from spatialcoda.prediction.request import has_absences
from spatialcoda.runtime.threads import blocks

# These points of η give a mean, an sd and a 95% interval.
BULK_POINTS = 256
# Each regressor has these anchors, with little noise and with much (benchmarks/expectation.py).
_FEW_ANCHORS, _MANY_ANCHORS = 2, 3
# Anchors spread this much wider than η, since a regression errs most where it must extrapolate.
_ANCHOR_SPREAD = 1.5
# The anchors' ψ come from this central share of the points.
_NEAR_SHARE = 0.65
# This share of a regressor's mean sum of squares steadies the slopes of those that are collinear.
_RIDGE = 1e-5
_BLOCK_CELLS = 250_000


def expected_draws(
    fitted: FittedModel,
    rows: Observations,
    to_eta: np.ndarray,
    normals: np.ndarray,
    *,
    is_bulk: bool,
) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
    """Yield blocks of rows, each with log p and E at the points `normals`: rows × parts × points.

    `to_eta` holds each row's affine map from a point to its η. A point's last number picks ψ.
    """
    likelihood, count = fitted.likelihood, len(normals)
    psis, scores = _dealt(fitted, normals)
    lenders = _lenders(fitted, psis, scores) if is_bulk else np.arange(count)
    by_psi = {psi: np.flatnonzero(psis[lenders] == psi) for psi in np.unique(psis[lenders])}

    # Each column is (u, 1), so that one product with a row's [R, m] gives its η.
    columns = np.vstack([normals[:, :-1].T, np.ones(count)])
    to_anchors, anchor_columns = to_eta, columns
    if len(lenders) < count:
        # A joint distribution may have more axes than this η, and few anchors would not fill them.
        roots, mean = to_eta[..., :-1], to_eta[..., -1]
        to_anchors = NormalRows(mean, roots @ roots.mT).affine_maps()
        spread = _ANCHOR_SPREAD * normal_points(BULK_POINTS, mean.shape[1] + 1)[: len(lenders), :-1]
        anchor_columns = np.vstack([spread.T, np.ones(len(spread))])
    to_logs = np.pad(likelihood.to_alr, [(0, 1), (0, 0)])
    for block in blocks(len(rows), _BLOCK_CELLS // (count * len(likelihood.parts))):
        logs = _log_shares(to_logs @ to_eta[block], columns)
        anchors = (to_anchors[block] @ anchor_columns).transpose(2, 0, 1)
        block_rows, expected = rows.take(block), np.empty((*logs.shape[:2], len(lenders)))
        for psi, chosen in by_psi.items():
            shares = expected_shares(
                likelihood, block_rows, anchors[chosen], fitted.noise_points[psi]
            )
            expected[..., chosen] = shares.transpose(1, 2, 0)
        if len(lenders) < count:
            at_anchors = _log_shares(to_logs @ to_anchors[block], anchor_columns)
            both = np.concatenate([at_anchors, logs], axis=2)
            expected = _regressed(expected, both, scores[lenders].T, scores.T)
        yield block, logs, expected


def _log_shares(to_logs: np.ndarray, columns: np.ndarray) -> np.ndarray:
    logs = to_logs.astype(np.float32) @ columns.astype(np.float32)
    logs = np.maximum(logs - logs.max(axis=1, keepdims=True), DEEPEST_LOG)
    logs -= np.log(np.exp(logs).sum(axis=1, keepdims=True))
    return logs


def _dealt(fitted: FittedModel, normals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each point's ψ, as its number among the fit's points; and its scores."""
    dealt = np.repeat(*fitted.picked_points(len(normals), 0.5))
    scores = _psi_scores(fitted, dealt)
    # The last normal number picks ψ by its leading score, so that η and ψ are spread evenly.
    order = np.argsort(scores[:, :1].sum(axis=1), kind="stable")[normals[:, -1].argsort().argsort()]
    return dealt[order], scores[order]


def _lenders(fitted: FittedModel, dealt: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """Return, for each anchor, the point whose ψ it takes.

    With weights, each row takes new exponentials of the noise for each ψ. So the anchors share a
    few: the most central, and those that a pivoted QR picks to span the scores.
    """
    count, score_count = scores.shape
    squares = (scores**2).sum(axis=1)
    # Anchors that spread farther than ψ does would turn E's curvature in ψ into a bias.
    is_near = squares <= np.quantile(squares, _NEAR_SHARE)
    _, pivots = linalg.qr(np.vstack([scores.T, np.ones(count)]) * is_near, mode="r", pivoting=True)
    central = squares.argmin()
    distinct = np.union1d(pivots[: score_count + 1], central)
    per_regressor = _MANY_ANCHORS if fitted.noise_points[dealt[central]].is_noisy else _FEW_ANCHORS
    anchor_count = per_regressor * (2 * len(fitted.likelihood.parts) + score_count)
    if has_absences(fitted.likelihood) or 2 * anchor_count > BULK_POINTS:
        return np.arange(count)
    return np.repeat(distinct, math.ceil(anchor_count / len(distinct)))


def _psi_scores(fitted: FittedModel, dealt: np.ndarray) -> np.ndarray:
    """Describe each point's ψ by its principal components in some typical log E."""
    distinct, positions = np.unique(dealt, return_inverse=True)
    shifts = np.array([fitted.typical_log_shares[point].ravel() for point in distinct])[positions]
    left, _, _ = np.linalg.svd(shifts - shifts.mean(axis=0), full_matrices=False)
    count = min(
        len(fitted.psi),
        len(fitted.likelihood.parts),
        np.linalg.matrix_rank(shifts - shifts[0], tol=1e-4),
    )
    return (left[:, :count] * len(dealt) ** 0.5).astype(np.float32)


def _regressed(
    at_anchors: np.ndarray, logs: np.ndarray, anchor_scores: np.ndarray, scores: np.ndarray
) -> np.ndarray:
    """Return E at the points, given it at the anchors. The `logs` are those of both in turn."""
    anchors, points = slice(at_anchors.shape[2]), slice(at_anchors.shape[2], None)
    of_shares = np.concatenate([logs, np.exp(logs / 2)], axis=1)
    all_scores = np.broadcast_to(anchor_scores, (len(logs), *anchor_scores.shape))
    design = np.concatenate([of_shares[..., anchors], all_scores], axis=1, dtype=float)
    shifts = np.log(at_anchors.clip(TINY_SHARE)) - logs[..., anchors]

    centres = design.mean(axis=2, keepdims=True)
    design -= centres
    gram = design @ design.mT
    diagonals = np.einsum("rjj->rj", gram)
    diagonals += _RIDGE * diagonals[:, : of_shares.shape[1]].mean(axis=1, keepdims=True) + 1e-12
    slopes = np.linalg.solve(gram, design @ shifts.mT).mT
    intercepts = shifts.mean(axis=2, keepdims=True) - slopes @ centres

    by_shares, by_psi = np.split(slopes.astype(np.float32), [of_shares.shape[1]], axis=2)
    expected = by_shares @ of_shares[..., points]
    expected += by_psi @ scores + intercepts.astype(np.float32) + logs[..., points]
    np.exp(np.minimum(expected, 0, out=expected), out=expected)
    expected /= expected.sum(axis=1, keepdims=True)
    return expected
