"""A first proposal, by score matching: its log density gets the posterior's gradients.

A gradient says as much as one value for each hyperparameter, so few points are enough. If w, the
Box–Cox transform of theta, is normal, then the gradient of its log density is linear in w. So
the mean and precision come from a regression, and the powers make its residuals small.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from spatialcoda.inference import settings
from spatialcoda.inference.contracts import Surface
from spatialcoda.inference.hyper.boxcox import BoxCoxNormal
from spatialcoda.inference.hyper.mode import Mode
from spatialcoda.inference.hyper.proposal import Proposal
from spatialcoda.inference.settings import Budget
from spatialcoda.numerics.points import replicates, symmetric_power

# A fit is not believed if it is wider than this ratio of variances, or this many sds away.
_WIDEST, _FARTHEST = 10.0, 2.5
# This penalty holds a power at zero where the gradients say nothing of it.
_POWER_PENALTY = 0.03


class Match(NamedTuple):
    """A proposal, the sd of its log ratio to the posterior, their mean, and the points used."""

    proposal: Proposal
    error: float
    log_evidence: float
    points: int


def score_matched(
    surface: Surface, modes: Sequence[Mode], budget: Budget, rng: np.random.Generator
) -> Match:
    """The fit reads only gradients, so the values at the same points are a check of it."""
    proposal = Proposal.around(modes)
    pairs = budget.matched_points // 2
    uniform = replicates(1, 1 << pairs.bit_length(), proposal.size + 2, rng)[:pairs]
    mirrored = np.hstack([1 - uniform[:, :-2], uniform[:, -2:]])
    thetas = proposal.defensive().draw(np.vstack([uniform, mirrored]))
    values, gradients = surface.gradients(thetas, modes[0].point, rough=True)

    solved = np.isfinite(values + gradients.sum(axis=1))
    # Far out in a tail the gradient is steep, and would rule the regression for no purpose.
    solved &= values > modes[0].point.value - proposal.size - settings.DEEPEST_MATCH
    owners = np.where(solved, proposal.log_densities(thetas).argmax(axis=0), -1)
    components = tuple(
        _matched(component, thetas[owners == number], gradients[owners == number])
        for number, component in enumerate(proposal.components)
    )
    proposal = replace(proposal, components=components)

    log_ratios = (values - proposal.log_density(thetas))[solved]
    checked = len(modes) == 1 and solved.mean() > 0.8
    error = float(log_ratios.std(ddof=1)) if checked else np.inf
    return Match(proposal, error, float(log_ratios.mean()) if checked else np.nan, len(thetas))


def _matched(normal: BoxCoxNormal, thetas: np.ndarray, gradients: np.ndarray) -> BoxCoxNormal:
    """The Box–Cox normal with these gradients, or else the `normal` as it was."""
    from scipy.optimize import least_squares

    if len(thetas) <= len(normal.centre) + 1:
        return normal

    def regression(powers: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The precision and mean of w, and the whitened residuals."""
        transformed, scores = replace(normal, powers=powers).transformed_scores(thetas, gradients)
        centre, mean_score = transformed.mean(axis=0), scores.mean(axis=0)
        offsets, responses = transformed - centre, scores - mean_score
        precision = -np.linalg.lstsq(offsets, responses)[0]
        precision = (precision + precision.T) / 2
        residuals = (responses + offsets @ precision) @ normal.root / np.sqrt(len(thetas))
        return precision, centre + np.linalg.lstsq(precision, mean_score)[0], residuals

    powers = least_squares(
        lambda trial: np.append(regression(trial)[2], _POWER_PENALTY * trial),
        normal.powers,
        bounds=(-normal.power_limits, normal.power_limits),
        xtol=1e-2,
        ftol=1e-2,
    ).x
    precision, mean, _ = regression(powers)
    least_ratio = np.linalg.eigvalsh(normal.root @ precision @ normal.root).min()
    distance = np.abs(np.linalg.solve(normal.root, mean)).max()
    if not (least_ratio > 1 / _WIDEST and distance < _FARTHEST):
        return normal
    return replace(normal, powers=powers, mean=mean, root=symmetric_power(precision, -0.5))
