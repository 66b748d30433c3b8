"""Where the search for theta begins."""

import numpy as np
from scipy import linalg

from spatialcoda.inference.problem import Effect, LatentModel
from spatialcoda.linalg import Cholesky, Pattern

# The least and the most of any direction's variance that an effect is given at the start.
_FRACTIONS = (0.03, 0.9)
# An effect looks weak if smoothing explains less of the variance than this.
_WEAK = 0.2


def starting_points(model: LatentModel) -> list[np.ndarray]:
    """From least squares and one pass of smoothing. Several, where there may be several modes."""
    guess = model.likelihood.guess(model.rows)
    free = guess - model.covariates @ np.linalg.lstsq(model.covariates, guess)[0]
    width = guess.shape[1]
    residuals = [guess - _least_squares(model, guess, np.ones(width))]
    # Shared coefficients that fit badly can follow any one coordinate, or leave it to an effect.
    if ((residuals[0] ** 2).sum(axis=0) > 1.5 * (free**2).sum(axis=0)).any():
        residuals += [
            free,
            *(guess - _least_squares(model, guess, one + 1e-6) for one in np.eye(width)),
        ]
    return [theta for residual in residuals for theta in _given_residuals(model, guess, residual)]


def _given_residuals(
    model: LatentModel, guess: np.ndarray, residual: np.ndarray
) -> list[np.ndarray]:
    """Starts that divide the residuals' covariance between the effects and the noise."""
    total = residual.T @ residual / len(residual)
    total += (1e-3 * np.trace(total) / len(total) + 1e-8) * np.eye(len(total))
    theta = np.zeros(model.hyper.size)
    left, noise, choices, weak = residual, total, [], []
    for effect in model.effects:
        theta[effect.structure_theta] = effect.structure.start()
        smooth, leverage, size = _smooth(model, effect, left)
        # Noise alone would give left · smooth = leverage × noise.
        explained = (left.T @ smooth / len(left) - leverage * noise) / (1 - leverage)
        fractions, directions = linalg.eigh((explained + explained.T) / 2, noise)
        columns = noise @ directions
        explained = (columns * np.clip(fractions, *_FRACTIONS)) @ columns.T
        starts = _sharing_starts(effect, explained / size, total / size)
        theta[effect.sharing_theta] = starts[0]
        choices += [(effect, start) for start in starts[1:]]
        if fractions.mean() < _WEAK and effect.structure.pattern.size >= len(left):
            weak.append((effect, size))
        left, noise = left - smooth, noise - explained
    theta[model.psi] = model.likelihood.start(model.rows, guess - left, noise)

    points = [theta]
    for effect, start in choices:
        points.append(theta.copy())
        points[-1][effect.sharing_theta] = start
    # An effect that looks weak may be absent, or so rough that it takes the noise's place.
    for effect, size in weak:
        points.append(theta.copy())
        rough = _sharing_starts(effect, _FRACTIONS[1] * noise / size, total / size)
        points[-1][effect.sharing_theta] = rough[0]
        points[-1][model.psi] = model.likelihood.start(
            model.rows, guess - (1 - _FRACTIONS[1]) * left, (1 - _FRACTIONS[1]) * noise
        )
    return points


def _sharing_starts(effect: Effect, explained: np.ndarray, total: np.ndarray) -> list[np.ndarray]:
    """For these covariances of all predictors, of which the effect may enter only some."""
    embedding = effect.sharing.embedding
    return effect.sharing.starts(*(embedding.T @ one @ embedding for one in (explained, total)))


def rough_information(model: LatentModel) -> np.ndarray:
    """A guess of the log posterior's curvature along each hyperparameter."""
    count, width = len(model.rows), model.selection.shape[1]
    information = np.full(model.hyper.size, 2 + 0.7 * count)
    for effect in model.effects:
        nodes = min(count, effect.structure.pattern.size)
        each = 0.5 * np.sqrt(nodes * np.sqrt(count))
        copies = effect.sharing.copies
        information[effect.sharing_theta] = 2 + each * effect.sharing.information()
        information[effect.structure_theta] = 1 + each * min(copies, width) / 1.5
    return information


def _least_squares(model: LatentModel, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The fit of the model's own coefficients, with a weight for each predictor."""
    covariates, selection = model.covariates, model.selection
    weighted = selection * weights[:, None]
    gram = np.tensordot(
        weighted, np.tensordot(covariates.T @ covariates, selection, 1), ([0, 1], [0, 1])
    )
    coefficients = np.linalg.lstsq(gram, np.tensordot(covariates.T @ values, weighted))[0]
    return covariates @ (selection @ coefficients)


def _smooth(
    model: LatentModel, effect: Effect, values: np.ndarray
) -> tuple[np.ndarray, float, float]:
    """The effect's fit to some columns, its mean leverage, and the mean square of its rows."""
    projector, structure = model.projector[:, effect.nodes], effect.structure
    size = float((projector.sum(axis=1) ** 2 + (projector**2).sum(axis=1)).mean() / 2) or 1.0
    pattern = structure.pattern | Pattern.linked_by(projector)
    coverage = pattern.values(projector.T @ projector) / size
    prior = pattern.values(structure.pattern.matrix(structure.precision(structure.start())))
    factor = Cholesky(pattern, prior + coverage)
    smooth = projector @ factor.solve(projector.T @ values) / size
    return smooth, min(factor.selected_inverse @ coverage / len(values), 0.9), size
