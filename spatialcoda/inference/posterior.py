"""The posterior is what a fit keeps of its integration over theta: arrays, and their errors."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from spatialcoda.inference import settings
from spatialcoda.inference.contracts import Scores, SolverName
from spatialcoda.inference.hyper.mode import Mode
from spatialcoda.inference.hyper.sample import WeightedSample
from spatialcoda.inference.integration import Integral
from spatialcoda.inference.latent.correction import Correction
from spatialcoda.inference.latent.variational import Variational
from spatialcoda.inference.moments import Moments
from spatialcoda.inference.plan import Route
from spatialcoda.numerics.weights import effective_size, resampled, thinned

# A mode is counted if it holds this much of the mass.
_LEAST_MODE_MASS = 0.01
# An error in the log posterior tilts the weights by about this fraction of itself.
_TILT = 0.1
# This many points are solved again for draws, and mix a new observation's noise.
FEW_POINTS = 64


@dataclass(frozen=True)
class Posterior:
    """A posterior holds only arrays, so that it can be saved. Hyperparameters are in natural units.

    Attributes
    ----------
    points, weights
        The points that the latent values are mixed over.
    coefficient_means, coefficient_covariances
        Those of the plain terms, at each of those points.
    degrees_of_freedom
        Each penalty's effective number of columns.
    natural_sample, sample_weights
        The sample of theta that those points were thinned from, for its own summaries.
    psi, plug_in
        The likelihood's mean hyperparameters, and each row's log density at the means, for DIC.
    psis
        Equally likely values of those hyperparameters, for new observations.
    integration
        The entries of `Fit.integration`, and whether the variational sweeps converged.
    correction
        The variational correction, with which later solutions repeat those of the fit.
    route
        Later solutions keep to its solver. A file of format 4 or earlier has none.
    """

    method: str
    mode: np.ndarray
    points: np.ndarray
    weights: np.ndarray
    coefficient_means: np.ndarray
    coefficient_covariances: np.ndarray
    degrees_of_freedom: np.ndarray
    natural_sample: np.ndarray
    sample_weights: np.ndarray
    moments: Moments
    scores: Scores
    plug_in: np.ndarray
    psi: np.ndarray
    psis: np.ndarray
    integration: dict[str, float]
    log_evidence: float
    failure: str
    correction: Correction | None
    route: Route | None

    @property
    def solver_name(self) -> SolverName | None:
        return self.route.solver if self.route else None

    @property
    def effective_size(self) -> float:
        """Return Kish's effective number of the points that are mixed."""
        return effective_size(self.weights)


def posterior_of(
    integral: Integral,
    method: str,
    modes: Sequence[Mode],
    variational: Variational,
    table_error: float,
) -> Posterior:
    """Gather the arrays that a fit keeps, and state the errors of its integration."""
    model, sample, mixture = integral.model, integral.sample, integral.mixture
    likelihood, natural = model.likelihood, model.hyper.natural
    natural_sample, sample_weights = _kept_sample(sample)
    # Without integration the family stays at the mode, though the sample has a spread.
    psis, weights = (
        (natural_sample, sample_weights) if sample.points > 1 else (mixture.thetas, mixture.weights)
    )
    psis = psis[:, model.psi]
    psi = likelihood.average(psis, weights)
    order = np.argsort(np.exp(psis).sum(axis=1))
    psis = psis[order[resampled(weights[order], FEW_POINTS if psis.size > len(psi) else 1)]]

    moments = mixture.moments()
    eta = moments.mean_of_rows(model.covariates, model.projector)
    finite = np.isfinite(mixture.scores.mean).all() and np.isfinite(eta).all()
    value_error = max(table_error, integral.surrogate_error)
    waic_error = np.hypot(integral.waic_error, integral.unseen_waic_error)
    integration = {
        "error": float(np.hypot(waic_error, _TILT * value_error * integral.deviance_sd)),
        "points": sample.points,
        "modes": _count_modes(modes, natural_sample, sample_weights),
        "interpolation": value_error,
        "correction": variational.size,
        "lcpo_error": float(np.hypot(integral.lcpo_error, integral.unreached_error)),
        "mean_error": integral.mean_error,
        "evidence_error": integral.evidence_error,
        "correction_settled": float(variational.converged),
    }
    plain, covariances = slice(len(model.plain.prior_mean)), mixture.coefficient_covariances
    degrees_of_freedom = [
        penalty.degrees_of_freedom(mixture.thetas[:, model.psi], log_sds, covariances)
        @ mixture.weights
        for penalty, log_sds in model.penalties_at(mixture.thetas)
    ]
    return Posterior(
        method=method,
        mode=natural(modes[0].point.theta),
        points=natural(mixture.thetas),
        weights=mixture.weights,
        coefficient_means=mixture.coefficient_means[:, plain].copy(),
        coefficient_covariances=covariances[:, plain, plain].copy(),
        degrees_of_freedom=np.array(degrees_of_freedom),
        natural_sample=natural(natural_sample),
        sample_weights=sample_weights,
        moments=moments,
        scores=mixture.scores,
        plug_in=likelihood.log_density(model.rows, eta, psi),
        psi=likelihood.natural(psi),
        psis=likelihood.natural(psis),
        integration=integration,
        log_evidence=sample.log_evidence,
        failure=modes[0].failure or ("" if finite else "Some of its numbers are not finite."),
        correction=variational.correction,
        route=integral.plan.route,
    )


def _kept_sample(sample: WeightedSample) -> tuple[np.ndarray, np.ndarray]:
    """Return the points that count and their weights, thinned if they are many."""
    counted = sample.weights > 1e-12
    thetas, weights = sample.thetas[counted], sample.weights[counted]
    kept, weights = thinned(thetas, weights / weights.sum(), settings.KEPT_POINTS)
    return thetas[kept], weights


def _count_modes(modes: Sequence[Mode], thetas: np.ndarray, weights: np.ndarray) -> int:
    """Count the modes that hold a fair part of the sample's mass.

    Each point counts for the mode whose normal approximation is highest there.
    """
    clear_modes = [modes[0], *(mode for mode in modes[1:] if not mode.failure)]
    heights = [mode.point.value - mode.squared_distances(thetas) / 2 for mode in clear_modes]
    return int((np.bincount(np.argmax(heights, axis=0), weights) >= _LEAST_MODE_MASS).sum())
