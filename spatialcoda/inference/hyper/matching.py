"""Score matching fits the first proposal: its log density gets the posterior's gradients.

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
from spatialcoda.inference.hyper.sample import GROUPS, jackknife_weights
from spatialcoda.inference.settings import Budget
from spatialcoda.numerics.points import replicates, symmetric_power

# A fit is not believed if it is wider than this ratio of variances, or this many sds away.
_WIDEST = 10.0
_FARTHEST = 2.5
# This penalty holds a power at zero where the gradients say nothing of it.
_POWER_PENALTY = 0.03


class Match(NamedTuple):
    """A match is a proposal, with a measure of how near it is to the posterior.

    Attributes
    ----------
    error, evidence_replicates
        The sd of the log ratio of the posterior to the proposal; and its mean, with the jackknife's
        replicates. They are inf and NaN if they could not be measured.
    thetas, values
        The points that were evaluated, and the log posterior there.
    """

    proposal: Proposal
    error: float
    evidence_replicates: np.ndarray
    thetas: np.ndarray
    values: np.ndarray


def score_matched(
    surface: Surface, modes: Sequence[Mode], budget: Budget, rng: np.random.Generator
) -> Match:
    """Fit a proposal to the gradients at mirrored pairs of points around the modes.

    The fit reads only gradients, so the values at the same points are a check of it.
    """
    proposal = Proposal.around(modes)
    pairs = budget.matched_points // 2
    # Sobol points come in powers of two.
    uniform = replicates(1, 1 << pairs.bit_length(), proposal.size + 2, rng)[:pairs]
    mirrored = np.hstack([1 - uniform[:, :-2], uniform[:, -2:]])
    thetas = proposal.defensive().draw(np.vstack([uniform, mirrored]))
    values, gradients = surface.gradients(thetas, modes[0].point, rough=True)

    usable = np.isfinite(values + gradients.sum(axis=1))
    usable &= values > lowest_useful_value(modes[0])
    owners = np.where(usable, proposal.log_densities(thetas).argmax(axis=0), -1)
    components = tuple(
        _matched(component, thetas[owners == number], gradients[owners == number])
        for number, component in enumerate(proposal.components)
    )
    proposal = replace(proposal, components=components)

    log_ratios = (values - proposal.log_density(thetas))[usable]
    if len(modes) == 1 and usable.mean() > settings.LEAST_USABLE_SHARE:
        evidence_replicates = jackknife_weights(np.ones(len(log_ratios))) @ log_ratios
        return Match(proposal, float(log_ratios.std(ddof=1)), evidence_replicates, thetas, values)
    return Match(proposal, np.inf, np.full(GROUPS + 1, np.nan), thetas, values)


def lowest_useful_value(mode: Mode) -> float:
    """Below this the log posterior is steep, and would rule a regression for no purpose."""
    return mode.point.value - len(mode.point.theta) - settings.DEEPEST_MATCH


def _matched(normal: BoxCoxNormal, thetas: np.ndarray, gradients: np.ndarray) -> BoxCoxNormal:
    """Return the Box–Cox normal with these gradients, or `normal` itself if no fit is believed."""
    from scipy.optimize import least_squares

    if len(thetas) <= len(normal.centre) + 1:
        return normal

    def regression(powers: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the precision and the mean of w, and the whitened residuals."""
        w, w_gradients = replace(normal, powers=powers).transformed_gradients(thetas, gradients)
        centre = w.mean(axis=0)
        mean_gradient = w_gradients.mean(axis=0)
        offsets = w - centre
        responses = w_gradients - mean_gradient
        precision = -np.linalg.lstsq(offsets, responses)[0]
        precision = (precision + precision.T) / 2
        residuals = (responses + offsets @ precision) @ normal.root / np.sqrt(len(thetas))
        return precision, centre + np.linalg.lstsq(precision, mean_gradient)[0], residuals

    powers = least_squares(
        lambda trial: np.append(regression(trial)[2], _POWER_PENALTY * trial),
        normal.powers,
        bounds=(-normal.power_limits, normal.power_limits),
        xtol=1e-3,
    ).x
    precision, mean, _ = regression(powers)
    least_ratio = np.linalg.eigvalsh(normal.root @ precision @ normal.root).min()
    distance = np.abs(np.linalg.solve(normal.root, mean)).max()
    if not (least_ratio > 1 / _WIDEST and distance < _FARTHEST):
        return normal
    return replace(normal, powers=powers, mean=mean, root=symmetric_power(precision, -0.5))
