"""Importance sampling of θ, on the scale u whose prior is standard normal.

The proposal is a mixture of t distributions. It is found from the prior alone, by tempering the
likelihood, with the points of all rounds weighted together, so that a mode once seen is kept.
It is then fitted to a density that covers the posterior and every leave-one-out posterior.
The answer uses only fresh, independent points from the final proposal.
"""

import logging
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from samplers.summary import Draws

DEGREES_OF_FREEDOM = 7
MEMBERS = 20
COVERING_ROUNDS = 4
# Beyond these the arithmetic fails, and no posterior has mass.
LARGEST_U = 12
LEAST_LOG_LIKELIHOOD = -1e7

logger = logging.getLogger(__name__)


class Proposal(NamedTuple):
    shares: np.ndarray
    members: list

    def draw(self, count, rng):
        sizes = rng.multinomial(count, self.shares)
        points = [
            member.rvs(size, random_state=rng).reshape(size, -1)
            for member, size in zip(self.members, sizes, strict=True)
            if size
        ]
        return rng.permutation(np.vstack(points))

    def log_terms(self, points):
        return np.log(self.shares)[:, None] + [member.logpdf(points) for member in self.members]

    def log_density(self, points):
        return np.logaddexp.reduce(self.log_terms(points), axis=0)


def student(centre, shape):
    return stats.multivariate_t(centre, shape, df=DEGREES_OF_FREEDOM)


def effective_size(weights):
    return weights.sum() ** 2 / (weights @ weights)


def fitted_proposal(points, weights, rng):
    """By weighted EM. One tenth of the result is twice as wide, and a little is like the prior."""
    weights = np.minimum(weights, weights.sum() / 200)
    kept = weights > 1e-3 * weights.mean()
    points = points[kept]
    weights = weights[kept] * effective_size(weights) / weights.sum()
    size = points.shape[1]
    overall = np.cov(points.T, aweights=weights)
    count = int(np.clip(weights.sum() / (8 * size), 3, MEMBERS))
    centres = rng.choice(points, count, replace=False, p=weights / weights.sum())
    proposal = Proposal(np.full(count, 1 / count), [student(c, overall / 2) for c in centres])
    for _ in range(25):
        owned = special.softmax(proposal.log_terms(points), axis=0) * weights + 1e-300
        members = []
        for own in owned:
            centre = own @ points / own.sum()
            scatter = (points - centre).T * own @ (points - centre)
            # Three points' worth of the overall covariance keeps a member from collapsing.
            members.append(student(centre, 0.85 * (scatter + 3 * overall) / (own.sum() + 3)))
        proposal = Proposal((owned.sum(axis=1) + 1) / (owned.sum() + count), members)
    wide = [student(member.loc, 4 * member.shape) for member in members]
    shares = np.concatenate([0.88 * proposal.shares, 0.1 * proposal.shares, [0.02]])
    return Proposal(shares, [*members, *wide, student(np.zeros(size), np.eye(size))])


def evaluated(rows, points, rng):
    """The points that the arithmetic can serve, and the draws at them."""
    kept, draws = [], []
    for u in points[np.abs(points).max(axis=1) < LARGEST_U]:
        try:
            with np.errstate(all="ignore"):
                draw = rows.given(u, rng)
        except np.linalg.LinAlgError:
            continue
        if draw.log_weight > LEAST_LOG_LIKELIHOOD and all(np.isfinite(x).all() for x in draw):
            kept.append(u)
            draws.append(draw)
    return np.array(kept), Draws(*map(np.array, zip(*draws, strict=True)))


def log_prior(points):
    return stats.norm.logpdf(points).sum(axis=1)


def covering_weights(log_weights, draws):
    """The root of the summed squares of all normalised integrands, which is best for them jointly.

    They are the posterior, counted N times; and for each row the posterior over p(y_i | y_−i, θ),
    for its leave-one-out density, and the posterior times E p(y_i | η_i), for WAIC.
    """
    squares = draws.left_out.shape[1] * special.softmax(log_weights) ** 2
    for log_factor in (-draws.left_out, draws.predictive):
        squares += (special.softmax(log_weights[:, None] + log_factor, axis=0) ** 2).sum(axis=1)
    return np.sqrt(squares)


def next_power(power, log_base, log_likelihood, least_size):
    """The highest power of the likelihood that leaves the weights that effective size."""
    for candidate in np.geomspace(1, max(power, 1e-5), 100):
        if effective_size(special.softmax(log_base + candidate * log_likelihood)) >= least_size:
            break
    return candidate


def sample(rows, round_size, final_size, rng):
    """Weighted draws from the posterior of `rows`, a `NormalRows`."""
    size = len(rows.names)
    proposal = Proposal(np.ones(1), [student(np.zeros(size), np.eye(size))])
    proposals, rounds = [], []
    power, covering_rounds = 0.0, 0
    while covering_rounds <= COVERING_ROUNDS:
        proposals.append(proposal)
        rounds.append(evaluated(rows, proposal.draw(round_size, rng), rng))
        points = np.vstack([points for points, _ in rounds])
        draws = Draws.joined([draws for _, draws in rounds])
        pooled = np.logaddexp.reduce([one.log_density(points) for one in proposals], axis=0)
        log_base = log_prior(points) - pooled
        power = next_power(power, log_base, draws.log_weight, round_size / 6)
        if power < 1:
            weights = special.softmax(log_base + power * draws.log_weight)
        else:
            weights = covering_weights(log_base + draws.log_weight, draws)
            covering_rounds += 1
        logger.info("Power %.3g: effective size %.0f", power, effective_size(weights))
        proposal = fitted_proposal(points, weights, rng)
    points, draws = evaluated(rows, proposal.draw(final_size, rng), rng)
    log_weights = draws.log_weight + log_prior(points) - proposal.log_density(points)
    return draws._replace(log_weight=log_weights)
