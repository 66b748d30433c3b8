"""The search for theta starts from values that a rough analysis of variance gives.

Least squares on the covariates, with τ = 1 in each penalty, leaves residuals Z with covariance Σ
over the N rows. Each effect in turn then smooths them, by H = A (c Q + AᵀA)⁻¹ Aᵀ, with Q at the
structure's own start and c the effect's variance in a row for unit loadings. With h the mean of
H's diagonal, noise alone would give ZᵀHZ / N = hΣ. So the effect is given the covariance

    c LLᵀ = (ZᵀHZ / N − hΣ) / (1 − h),

within limits. That is taken from Σ, and HZ from Z. What all effects leave is the noise.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from spatialcoda.inference import settings
from spatialcoda.inference.problem import Effect, LatentModel
from spatialcoda.linalg import Cholesky, Pattern

# At the start, an effect is given between these fractions of the variance in any direction.
_LEAST_FRACTION = 0.03
_GREATEST_FRACTION = 0.9
# An effect looks weak if smoothing explains a smaller fraction of the variance than this.
_WEAK_FRACTION = 0.2
# Shared coefficients fit badly if they leave this multiple of the squares that separate ones leave.
_POOR_FIT_RATIO = 1.5
# When a fit follows one coordinate, the others keep this weight.
_SLIGHT_WEIGHT = 1e-6
# A smooth term's curved block starts at this log τ, and its linear one at zero.
_CURVED_START = -0.5
# The mean leverage h is capped, since the estimate divides by 1 − h.
_GREATEST_LEVERAGE = 0.9


class _Smoothing(NamedTuple):
    """This is one effect's fit to the residuals."""

    fitted: np.ndarray  # HZ
    leverage: float  # h
    row_variance: float  # c


def starting_points(model: LatentModel) -> list[np.ndarray]:
    """Return values of theta to search from: several, where there may be several modes."""
    rough_eta = model.likelihood.rough_eta(model.rows)
    # Many terms leave small residuals. With too little noise, all rows would look like outliers.
    rows, gram = len(model.rows), model.covariates.T @ model.covariates
    typical_weight = np.exp(model.rows.log_weights.mean())
    penalised = gram + np.diag(model.ridges(np.zeros(model.hyper.size))) / typical_weight
    degrees_of_freedom = np.trace(np.linalg.lstsq(penalised, gram)[0])
    inflation = np.sqrt(rows / max(rows - degrees_of_freedom, 1))
    candidates = [inflation * one for one in _candidate_residuals(model, penalised, rough_eta)]
    starts = [
        theta
        for residuals in candidates
        for theta in _starts_from_residuals(model, rough_eta, residuals)
    ]
    # A rough field is normal noise, which few rows may prefer to a family's own.
    has_noise = starts[0][model.psi].size > 0
    is_normal = model.likelihood.is_gaussian(model.rows.without_zeros)
    if has_noise and not is_normal and rows <= settings.FEW_ROWS:
        starts += [
            _start_with_little_noise(model, effect, rough_eta, candidates[0], starts[0])
            for effect in model.effects
            if effect.structure.pattern.size >= rows and effect.sharing.copies >= rough_eta.shape[1]
        ]
    return starts


def rough_information(model: LatentModel) -> np.ndarray:
    """Guess the log posterior's curvature along each hyperparameter, to scale the first steps.

    The likelihood's hyperparameters learn from every row, and an effect's learn more slowly.
    """
    rows = len(model.rows)
    width = model.selection.shape[1]
    information = np.full(model.hyper.size, 2 + 0.7 * rows)
    for effect in model.effects:
        informed_nodes = min(rows, effect.structure.pattern.size)
        per_field = 0.5 * np.sqrt(informed_nodes * np.sqrt(rows))
        fields = min(effect.sharing.copies, width)
        information[effect.sharing_theta] = 2 + per_field * effect.sharing.information()
        information[effect.structure_theta] = 1 + per_field * fields / 1.5
    for position, penalty in enumerate(model.penalties, model.hyper.penalty_slice.start):
        information[position] = 1 + np.sqrt(penalty.coefficients.size)
    return information


def _candidate_residuals(
    model: LatentModel, gram: np.ndarray, rough_eta: np.ndarray
) -> list[np.ndarray]:
    """Return the residuals of the model's least-squares fit, and of others if that one is poor."""
    width = rough_eta.shape[1]
    separate_fit = model.covariates @ np.linalg.lstsq(gram, model.covariates.T @ rough_eta)[0]
    separate_residuals = rough_eta - separate_fit
    residuals = rough_eta - _least_squares(model, gram, rough_eta, np.ones(width))
    candidates = [residuals]

    # Shared coefficients that fit badly can follow any one coordinate, or leave it to an effect.
    squares = (residuals**2).sum(axis=0)
    if (squares > _POOR_FIT_RATIO * (separate_residuals**2).sum(axis=0)).any():
        candidates.append(separate_residuals)
        for weights in np.eye(width) + _SLIGHT_WEIGHT:
            candidates.append(rough_eta - _least_squares(model, gram, rough_eta, weights))
    return candidates


def _starts_from_residuals(
    model: LatentModel, rough_eta: np.ndarray, residuals: np.ndarray
) -> list[np.ndarray]:
    """Divide the residuals' covariance between the effects and the noise.

    The first start is the best guess. Each of the others changes it for one effect.
    """
    total = _regularised_covariance(residuals)
    noise = total
    theta = np.zeros(model.hyper.size)
    # Equal sds could be a saddle, where a term's two blocks can stand in for each other.
    theta[model.hyper.penalty_slice] = [
        _CURVED_START * (one.block == "curved") for one in model.penalties
    ]
    alternatives: list[tuple[Effect, np.ndarray]] = []
    weak_effects: list[tuple[Effect, float]] = []
    for effect in model.effects:
        theta[effect.structure_theta] = effect.structure.start()
        smoothing = _smooth(model, effect, residuals)
        explained, mean_fraction = _explained_covariance(residuals, smoothing, noise)
        best, *others = _sharing_starts(effect, explained, total, smoothing.row_variance)
        theta[effect.sharing_theta] = best
        alternatives += [(effect, sharing_theta) for sharing_theta in others]
        has_a_node_per_row = effect.structure.pattern.size >= len(residuals)
        meets_noise = effect.sharing.embedding[model.likelihood.shares_at].any()
        if mean_fraction < _WEAK_FRACTION and has_a_node_per_row and meets_noise:
            weak_effects.append((effect, smoothing.row_variance))
        residuals = residuals - smoothing.fitted
        noise = noise - explained
    theta[model.psi] = model.likelihood.start(model.rows, rough_eta - residuals, noise)

    starts = [theta]
    for effect, sharing_theta in alternatives:
        start = theta.copy()
        start[effect.sharing_theta] = sharing_theta
        starts.append(start)

    # An effect that looks weak may be absent, or so rough that it takes the noise's place.
    noise_fraction = 1 - _GREATEST_FRACTION
    for effect, row_variance in weak_effects:
        start = theta.copy()
        explained = _GREATEST_FRACTION * noise
        start[effect.sharing_theta] = _sharing_starts(effect, explained, total, row_variance)[0]
        start[model.psi] = model.likelihood.start(
            model.rows, rough_eta - noise_fraction * residuals, noise_fraction * noise
        )
        starts.append(start)
    return starts


def _start_with_little_noise(
    model: LatentModel,
    effect: Effect,
    rough_eta: np.ndarray,
    residuals: np.ndarray,
    best_guess: np.ndarray,
) -> np.ndarray:
    """Change the best guess, so that one effect is rough and nearly passes through the rows."""
    theta, total = best_guess.copy(), _regularised_covariance(residuals)
    row_variance = _smooth(model, effect, residuals).row_variance
    theta[effect.structure_theta] = effect.structure.rough_start()
    theta[effect.sharing_theta] = _sharing_starts(effect, total, total, row_variance)[0]
    noise_share = 1 - _GREATEST_FRACTION
    theta[model.psi] = model.likelihood.start(
        model.rows, rough_eta - noise_share * residuals, noise_share**2 * total
    )
    return theta


def _regularised_covariance(residuals: np.ndarray) -> np.ndarray:
    """Return ZᵀZ / N, with a small ridge that makes it positive definite."""
    covariance = residuals.T @ residuals / len(residuals)
    ridge = 1e-3 * np.trace(covariance) / len(covariance) + 1e-8
    return covariance + ridge * np.eye(len(covariance))


def _explained_covariance(
    residuals: np.ndarray, smoothing: _Smoothing, noise: np.ndarray
) -> tuple[np.ndarray, float]:
    """Estimate c LLᵀ, and return it with its mean fraction of Σ before any limit is applied."""
    cross_covariance = residuals.T @ smoothing.fitted / len(residuals)
    estimate = (cross_covariance - smoothing.leverage * noise) / (1 - smoothing.leverage)
    # The generalised eigenvalues are the fractions of Σ that the effect takes in each direction.
    fractions, directions = linalg.eigh((estimate + estimate.T) / 2, noise)
    noise_root = noise @ directions
    limited_fractions = np.clip(fractions, _LEAST_FRACTION, _GREATEST_FRACTION)
    return (noise_root * limited_fractions) @ noise_root.T, fractions.mean()


def _sharing_starts(
    effect: Effect, explained: np.ndarray, total: np.ndarray, row_variance: float
) -> list[np.ndarray]:
    """Return the sharing's starts, best first, for an effect that explains part of a covariance.

    Both covariances are those of all predictors, of which the effect may enter only some.
    """
    embedding = effect.sharing.embedding
    return effect.sharing.starts(
        embedding.T @ (explained / row_variance) @ embedding,
        embedding.T @ (total / row_variance) @ embedding,
    )


def _least_squares(
    model: LatentModel, gram: np.ndarray, eta: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Fit X B to eta with the model's own coefficients, and with a weight for each predictor."""
    covariates = model.covariates
    selection = model.selection
    weighted_selection = selection * weights[:, None]
    gram_times_selection = np.tensordot(gram, selection, 1)
    normal_matrix = np.tensordot(weighted_selection, gram_times_selection, ([0, 1], [0, 1]))
    right_side = np.tensordot(covariates.T @ eta, weighted_selection)
    coefficients = linalg.lstsq(normal_matrix, right_side, lapack_driver="gelsy")[0]
    return covariates @ (selection @ coefficients)


def _smooth(model: LatentModel, effect: Effect, residuals: np.ndarray) -> _Smoothing:
    """Smooth the residuals with the effect, as if it had as much variance as the noise."""
    structure = effect.structure
    projector = model.projector[:, effect.nodes]
    # c lies halfway between a row's variances if its nodes were equal and were independent.
    if_equal = projector.sum(axis=1) ** 2
    if_independent = (projector**2).sum(axis=1)
    row_variance = float((if_equal + if_independent).mean() / 2) or 1.0

    pattern = structure.pattern | Pattern.linked_by(projector)
    data_precision = pattern.values(projector.T @ projector) / row_variance
    prior_matrix = structure.pattern.matrix(structure.precision(structure.start()))
    factor = Cholesky(pattern, pattern.values(prior_matrix) + data_precision)
    fitted = projector @ factor.solve(projector.T @ residuals) / row_variance
    leverage = factor.selected_inverse @ data_precision / len(residuals)
    return _Smoothing(fitted, min(leverage, _GREATEST_LEVERAGE), row_variance)
