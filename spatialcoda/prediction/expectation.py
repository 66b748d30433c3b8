"""Expected shares: the mean of new samples at a place, given η and ψ.

If the noise e adds to the logs of the parts, and z says which parts are present, that is

    E [z_d a_d n_d / Σ z a n],    with a = exp η and n = exp e.

The softmax is curved, so with much noise this is far from the share at the noise's centre, e = 0.
It is averaged over fixed points for e and z. All values of η share those, which leaves no
exponential in the inner loop.

A trace part's mean is ruled by rare, large n_d, which few points reach. So each noisy part adds
points whose normal numbers u are moved by t = ∂(e_d − ē)/∂u, with ē the noise of the other parts.
The points then come from a mixture of normals, and each weighs φ(u) over that mixture's density.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from spatialcoda.data.observations import Observations
from spatialcoda.inference.problem import LatentModel
from spatialcoda.likelihoods import Likelihood
from spatialcoda.numerics.points import normal_points
from spatialcoda.runtime.compiling import compiled
from spatialcoda.runtime.threads import blocks

# The points double when the number of parts passes each of these, and again with absences. They
# give a share to about 0.002 (benchmarks/expectation.py).
_FEWEST_POINTS = 512
_DOUBLING_PARTS = (4, 8)
# A part gets tilted points if its noise has an sd above this.
_NOISY_SD = 0.8
# These give a trace part's mean to 0.3% (benchmarks/expectation.py).
_TILTED_POINTS = 256
# A log is kept within this of its row's largest, so that single precision holds every product.
DEEPEST_LOG = -40
# A share is raised to this before its log is taken.
TINY_SHARE = 1e-30
# The noise of a block of weighted rows has about this many numbers.
_BLOCK_CELLS = 100_000


class NoisePoints(NamedTuple):
    """These are e at weight one and uniform numbers for z, as parts × points; and the weights."""

    errors: np.ndarray
    uniforms: np.ndarray
    weights: np.ndarray
    is_noisy: bool  # whether any of the points are tilted


def expected_shares(
    likelihood: Likelihood, rows: Observations, eta: np.ndarray, points: NoisePoints
) -> np.ndarray:
    """Return the expected shares (draws × rows × parts) for draws of η, with the reference last."""
    errors, uniforms, weights, _ = points
    logs = np.pad(eta @ likelihood.to_alr.T, [(0, 0), (0, 0), (0, 1)])
    centres = np.exp(np.maximum(_below_largest(logs, axis=-1), DEEPEST_LOG))
    chances = likelihood.independent_chances(eta)
    with np.errstate(divide="ignore"):
        any_from_here = -np.expm1(np.cumsum(np.log1p(-chances[..., ::-1]), axis=-1))[..., ::-1]
    thresholds = np.stack([chances / any_from_here, chances], axis=-1).astype(np.float32)

    shares = np.empty(centres.shape)
    is_weighted = rows.weights is not None
    for block in blocks(len(rows), _BLOCK_CELLS // errors.size if is_weighted else len(rows)):
        scales = 1 / rows.root_weights[block] if is_weighted else np.ones(1)
        noise = scales[:, None, None].astype(np.float32) * errors
        if scales.max() * errors.min() < DEEPEST_LOG:
            np.maximum(noise, DEEPEST_LOG, out=noise)
        np.exp(noise, out=noise)
        shares[:, block] = _averaged(
            centres[:, block].copy(), thresholds[:, block].copy(), noise, uniforms, weights
        )
    return shares


def noise_points(model: LatentModel, psi: np.ndarray) -> NoisePoints:
    """Return the fixed points for this ψ. The model's rows say which parts make up the whole."""
    likelihood, rows = model.likelihood, model.rows
    family, part_count = likelihood.given_presence, len(likelihood.parts)
    doublings = np.searchsorted(_DOUBLING_PARTS, part_count) + (family is not likelihood)
    count = _FEWEST_POINTS << int(doublings)
    for_noise = family.normals_per_part * part_count
    one_row = Observations(rows.values[:1], rows.limits[:1], rows.covariates[:1])

    def errors_at(normals: np.ndarray) -> np.ndarray:
        no_eta = np.zeros((len(normals), 1, len(family.predictors)))
        return family.observe(one_row, no_eta, psi, normals[:, None, :for_noise])[:, 0].T

    plain = normal_points(count, for_noise + part_count, seed=1)
    typical_scale = np.exp(-rows.log_weights.mean() / 2)
    slopes = typical_scale * errors_at(plain) @ plain / count
    others = (1 - np.eye(part_count)) * rows.filled.sum(axis=0)
    tilts = slopes - others @ slopes / others.sum(axis=1, keepdims=True)
    tilts = tilts[np.linalg.norm(tilts, axis=1) > _NOISY_SD]
    tilted = normal_points(_TILTED_POINTS, plain.shape[1], seed=2) + tilts[:, None]
    normals = np.vstack([plain, *tilted])
    density_ratios = np.exp(normals @ tilts.T - (tilts**2).sum(axis=1) / 2)
    weights = 1 / (count + _TILTED_POINTS * density_ratios.sum(axis=1))
    # A part that is always present has the chance one, which no uniform number may reach.
    uniforms = special.ndtr(normals[:, for_noise:]).clip(max=1 - 1e-6)
    return NoisePoints(
        _below_largest(errors_at(normals), axis=0),
        uniforms.T.astype(np.float32, order="C"),
        weights.astype(np.float32),
        is_noisy=len(tilts) > 0,
    )


def _below_largest(logs: np.ndarray, axis: int) -> np.ndarray:
    """Return logs less their largest along an axis, in single precision."""
    return (logs - logs.max(axis=axis, keepdims=True)).astype(np.float32, order="C")


@compiled
def _averaged(
    centres: np.ndarray,
    thresholds: np.ndarray,
    noise: np.ndarray,
    uniforms: np.ndarray,
    weights: np.ndarray,
) -> np.ndarray:
    """Average the shares over the points. `noise` is for one row, or for each.

    At least one part must be present. So a part has its first threshold while none before it is,
    and its plain chance after that.
    """
    draw_count, row_count, part_count = centres.shape
    point_count = uniforms.shape[1]
    shares = np.empty(centres.shape)
    terms = np.empty((part_count, point_count), np.float32)
    totals = np.empty(point_count, np.float32)
    for row in range(row_count):
        row_noise = noise[row % len(noise)]
        for draw in range(draw_count):
            totals[:] = 0
            for d in range(part_count):
                centre = centres[draw, row, d]
                if_first, plain = thresholds[draw, row, d, 0], thresholds[draw, row, d, 1]
                for i in range(point_count):
                    threshold = plain if totals[i] > 0 else if_first
                    term = centre * row_noise[d, i]
                    terms[d, i] = term if uniforms[d, i] < threshold else np.float32(0)
                    totals[i] += terms[d, i]
            for i in range(point_count):
                totals[i] = weights[i] / totals[i]
            for d in range(part_count):
                total = np.float32(0)
                for i in range(point_count):
                    total += terms[d, i] * totals[i]
                shares[draw, row, d] = total
            shares[draw, row] /= shares[draw, row].sum()
    return shares
