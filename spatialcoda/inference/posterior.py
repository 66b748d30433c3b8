"""The posterior: the conditionals, mixed over theta."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from spatialcoda.inference.criteria.mixture import Mixture
from spatialcoda.inference.criteria.scores import Scores, score_model
from spatialcoda.inference.hyper import integration
from spatialcoda.inference.hyper.mode import MAX_ITERATIONS, Mode, polish, search
from spatialcoda.inference.latent import LatentModel
from spatialcoda.inference.moments import Moments
from spatialcoda.inference.paths.conditional import Conditional, Path
from spatialcoda.inference.paths.coupled import Coupled
from spatialcoda.inference.paths.decoupled import Decoupled
from spatialcoda.linalg import Pattern
from spatialcoda.runtime.progress import Tick
from spatialcoda.runtime.threads import numerical_work, thread_map

_NEGLIGIBLE = -40.0


@dataclass(frozen=True)
class Posterior:
    """Arrays only, so that it can be saved. Hyperparameters are in their natural units.

    Attributes
    ----------
    points, weights
        The points that the latent values are mixed over.
    coefficient_means, coefficient_covariances
        At each of those points.
    cloud, cloud_weights
        A larger sample of theta, for its own summaries.
    psi, plug_in
        The likelihood's mean hyperparameters, and each row's log density at the means, for DIC.
    """

    method: str
    mode: np.ndarray
    points: np.ndarray
    weights: np.ndarray
    coefficient_means: np.ndarray
    coefficient_covariances: np.ndarray
    cloud: np.ndarray
    cloud_weights: np.ndarray
    moments: Moments
    scores: Scores
    plug_in: np.ndarray
    psi: np.ndarray
    log_evidence: float
    failure: str

    @property
    def effective_size(self) -> float:
        return float(1 / (self.weights**2).sum())


def choose_path(model: LatentModel) -> Path:
    return Decoupled(model) if Decoupled.suits(model) else Coupled(model)


class Search(NamedTuple):
    """A path, and its solution near the best mode of theta."""

    path: Path
    state: Conditional

    @classmethod
    def of(cls, model: LatentModel, tick: Tick, steps: int = MAX_ITERATIONS) -> "Search":
        path = choose_path(model)
        return cls(path, search(path, tick, steps))


def infer(
    found: LatentModel | Search,
    method: str,
    tick: Tick,
    held_out: LatentModel | None = None,
    steps: int = MAX_ITERATIONS,
) -> Posterior:
    """Search, unless that is done; polish; and integrate."""
    with numerical_work():
        path, state = found if isinstance(found, Search) else Search.of(found, tick, steps)
        return integrate(path, polish(path, state, tick, steps), method, tick, held_out)


def integrate(
    path: Path, mode: Mode, method: str, tick: Tick, held_out: LatentModel | None = None
) -> Posterior:
    """Visit each point of theta once, and keep only sums.

    With rows `held_out`, the scores are theirs; `predictive` is then their log density.
    """
    model, centre = path.model, mode.conditional
    plan = integration.plan(path, mode, method, tick)

    def visit(theta: np.ndarray) -> tuple[float, Moments, Scores, np.ndarray, np.ndarray] | None:
        tick()
        try:
            state = centre if np.array_equal(theta, centre.theta) else path.solve(theta, centre)
        except np.linalg.LinAlgError:
            return None
        moments = state.moments()
        scores = score_model(state, moments, held_out)
        return state.value, moments, scores, state.means[0], state.coefficient_covariance

    # Laplace's estimate of the evidence keeps the weights near one.
    level = centre.value + np.linalg.slogdet(2 * np.pi * mode.covariance)[1] / 2
    mixture, sums, kept = Mixture(), [np.zeros(1)] * 5, []
    for number, result in enumerate(thread_map(visit, plan.thetas)):
        if result is None:
            continue
        value, moments, scores, *coefficients = result
        log_ratio = value - plan.log_proposal[number] - level
        # So far out, a row's left-out density is rounding, which its reciprocal would magnify.
        if plan.trust * log_ratio < _NEGLIGIBLE:
            continue
        weight = np.exp(min(plan.trust * log_ratio, 300))
        mixture.add(weight, scores)
        sums = [total + weight * raw for total, raw in zip(sums, moments.raw(), strict=True)]
        kept.append((plan.thetas[number], weight, log_ratio, *coefficients))
    if len(plan.thetas) > 1 and len(kept) <= len(plan.thetas) / 4:
        failure = "Most points around the mode have no weight or no solution; it is used alone."
        return integrate(path, mode._replace(failure=failure), "mode", tick, held_out)
    thetas, weights, log_ratios, means, covariances = map(np.array, zip(*kept, strict=True))
    moments = Moments.from_raw(model.links, [total / weights.sum() for total in sums])
    weights = weights / weights.sum()
    psi = model.likelihood.average(thetas[:, model.psi], weights)
    eta = moments.mean_of_rows(model.covariates, model.projector)
    scores = mixture.scores()
    finite = np.isfinite(scores.left_out + scores.mean).all() and np.isfinite(eta).all()
    return Posterior(
        method=method,
        mode=model.hyper.natural(centre.theta),
        points=model.hyper.natural(thetas),
        weights=weights,
        coefficient_means=means,
        coefficient_covariances=covariances,
        cloud=model.hyper.natural(thetas if plan.cloud is None else plan.cloud),
        cloud_weights=weights
        if plan.cloud is None
        else np.full(len(plan.cloud), 1 / len(plan.cloud)),
        moments=moments,
        scores=scores,
        psi=model.likelihood.natural(psi),
        plug_in=model.likelihood.log_density(model.rows, eta, psi),
        log_evidence=float(level + special.logsumexp(log_ratios) - np.log(len(plan.thetas))),
        failure=mode.failure or ("" if finite else "Some of its numbers are not finite."),
    )


def moments_with(model: LatentModel, posterior: Posterior, links: Pattern) -> Moments:
    """The moments again, with covariances on more links. This solves at every point."""
    path = choose_path(replace(model, extra_links=links))
    centre, sums = path.solve(model.hyper.unbounded(posterior.mode)), [np.zeros(1)] * 5
    thetas = model.hyper.unbounded(posterior.points)
    solutions = thread_map(lambda theta: path.solve(theta, centre).moments(), thetas)
    for weight, moments in zip(posterior.weights, solutions, strict=True):
        sums = [total + weight * raw for total, raw in zip(sums, moments.raw(), strict=True)]
    return Moments.from_raw(path.model.links, sums)
