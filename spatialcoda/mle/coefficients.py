"""The log likelihood of a Dirichlet regression's coefficients, and its maximum.

Each row has D predictors: its log α, or else its alr predictors and then its log precision. They
are linear in the coefficients b, as Z_i b for row i. With the frequency weights w, and with each
row's log density ℓ, gradient and negative Hessian W from the `Dirichlet` family,

    log likelihood = Σ w_i (ℓ_i − Σ_d log y_id),
    score = Σ w_i Z_iᵀ gradient_i,
    information = Σ w_i Z_iᵀ W_i Z_i.

Subtracting Σ log y turns the density of the log-ratios into that of the shares. Newton's method
finds the maximum, and the inverse of the information there is the estimate's covariance.
"""

from typing import NamedTuple

import numpy as np

from spatialcoda.formula.survey import Survey
from spatialcoda.likelihoods import Dirichlet
from spatialcoda.numerics.optimise import maximise
from spatialcoda.numerics.points import positive_definite

_MOST_STEPS = 200
# Newton's method squares the gain, so one more step from this gain reaches rounding.
_SMALL_GAIN = 1e-8
# No step changes any predictor by more than this.
_LARGEST_MOVE = 3
# Past this log α, the log likelihood is rounding noise.
_RUNAWAY_LOG_ALPHA = np.log(1e14)
# A row's gradient has about this rounding error, relative to α.
_GRADIENT_ROUNDING = 1e-14
# A row's value is a difference of log gammas, and has about this error relative to α log α.
_VALUE_ROUNDING = 4e-15
# Scaled to a unit diagonal, a matrix counts as singular if an eigenvalue is no larger than this.
_SMALLEST_EIGENVALUE = 1e-15


class Maximum(NamedTuple):
    """Where the climb ended. After a `failure`, which says why, the covariance is NaN."""

    estimate: np.ndarray
    covariance: np.ndarray
    log_likelihood: float
    failure: str


class _Evaluation(NamedTuple):
    """The log likelihood, its score in the coefficients, and each row's W."""

    value: float
    gradient: np.ndarray
    curvature: np.ndarray


class RegressionObjective:
    """The log likelihood of all coefficients, the precision's last, on standardised columns.

    Z is never formed. The N × D predictors are ``columns @ (selection @ coefficients)``.
    """

    def __init__(self, survey: Survey, likelihood: Dirichlet, weights: np.ndarray) -> None:
        self.likelihood = likelihood
        self.rows = survey.observations
        self.weights = weights
        column_count, eta_width, psi_start = survey.selection.shape
        psi_count = len(likelihood.priors())
        # These pick η from the predictors, and the precision's ψ from the coefficients.
        self.eta_at = slice(eta_width)
        self.psi_at = slice(psi_start, None)
        self.columns = np.hstack([survey.covariates, self.rows.covariates[:, :psi_count]])
        shape = (column_count + psi_count, len(likelihood.parts), psi_start + psi_count)
        self.selection = np.zeros(shape)
        self.selection[:column_count, :eta_width, :psi_start] = survey.selection
        self.selection[column_count:, -1, psi_start:] = np.eye(psi_count)

    def maximum(self, failure: str) -> Maximum:
        """Climb by Newton's method.

        With a `failure` known beforehand, it climbs only until the other coefficients settle.
        """
        largest_allowed = _RUNAWAY_LOG_ALPHA / 2 if failure else _RUNAWAY_LOG_ALPHA
        mean_weight = self.weights.mean()
        coefficients = self._start()
        current = self._evaluate(coefficients)
        previous_gain = np.inf
        for _ in range(_MOST_STEPS):
            covariance, is_definite = self._covariance(current.curvature)
            log_alpha = self.likelihood.log_alpha(self.rows, *self._eta_and_psi(coefficients))
            largest_log_alpha = log_alpha.max()
            if largest_log_alpha > largest_allowed:
                failure = failure or "the precision is not identified, as it grows without end"
                break

            # The gain is twice the rise that Newton's step promises, for weights of mean one.
            gain = current.gradient @ covariance @ current.gradient / mean_weight
            rounding = len(self.rows) * (_GRADIENT_ROUNDING * np.exp(largest_log_alpha)) ** 2
            has_converged = max(gain, previous_gain) < _SMALL_GAIN + rounding
            if has_converged and is_definite and not failure:
                return Maximum(coefficients, covariance, current.value, "")
            previous_gain = gain
            coefficients, current = self._step(coefficients, current, covariance, largest_log_alpha)
        failure = failure or f"{_MOST_STEPS} steps found no clear maximum"
        return Maximum(coefficients, covariance * np.nan, current.value, failure)

    def _start(self) -> np.ndarray:
        """Fit the rows' guesses of η by least squares, and then choose the precision."""
        part_count = len(self.likelihood.parts)
        guess = np.zeros((len(self.rows), part_count))
        guess[:, self.eta_at] = self.likelihood.rough_eta(self.rows)
        # With W = I, the information and the score make the normal equations.
        identity = np.eye(part_count)
        unit_curvature = np.broadcast_to(identity, (len(self.rows), part_count, part_count))
        coefficients = np.linalg.lstsq(self._information(unit_curvature), self._score(guess))[0]
        eta, _ = self._eta_and_psi(coefficients)
        coefficients[self.psi_at] = self.likelihood.start(self.rows, eta, identity)
        return coefficients

    def _step(
        self,
        coefficients: np.ndarray,
        current: _Evaluation,
        covariance: np.ndarray,
        largest_log_alpha: float,
    ) -> tuple[np.ndarray, _Evaluation]:
        """Take one of Newton's steps, shortened until the likelihood rises."""
        row_noise = _VALUE_ROUNDING * max(largest_log_alpha, 1) * np.exp(largest_log_alpha)
        ascent = maximise(
            lambda trial, _: self._evaluate(trial),
            coefficients,
            current,
            covariance.dot,
            tolerance=0,
            steps=1,
            noise=row_noise * self.weights.sum(),
            reach=lambda move: np.abs(self._predictors(move)).max() / _LARGEST_MOVE,
        )
        return ascent.point, ascent.state

    def _evaluate(self, coefficients: np.ndarray) -> _Evaluation:
        eta, psi = self._eta_and_psi(coefficients)
        gradients, curvature = self.likelihood.joint_derivatives(self.rows, eta, psi)
        log_density = self.likelihood.log_density(self.rows, eta, psi) - self.rows.logs.sum(axis=1)
        return _Evaluation(float(self.weights @ log_density), self._score(gradients), curvature)

    def _covariance(self, curvature: np.ndarray) -> tuple[np.ndarray, bool]:
        """Return the inverse information, and whether the information is positive definite.

        If it is not, each row's W is made so first, and Newton's step then still leads uphill.
        """
        covariance, is_definite = _definite_inverse(self._information(curvature))
        if not is_definite:
            covariance, _ = _definite_inverse(self._information(positive_definite(curvature)))
        return covariance, is_definite

    def _predictors(self, coefficients: np.ndarray) -> np.ndarray:
        """Return Z_i b for all rows, as N × D."""
        return self.columns @ (self.selection @ coefficients)

    def _eta_and_psi(self, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the arguments that the family takes."""
        return self._predictors(coefficients)[:, self.eta_at], coefficients[self.psi_at]

    def _score(self, gradients: np.ndarray) -> np.ndarray:
        """Return Σ w_i Z_iᵀ gradient_i."""
        return np.tensordot((self.columns.T * self.weights) @ gradients, self.selection)

    def _information(self, curvature: np.ndarray) -> np.ndarray:
        """Return Σ w_i Z_iᵀ W_i Z_i."""
        flat_curvature = curvature.reshape(len(curvature), -1)
        weighted_columns = self.columns.T * self.weights
        # Each pair of columns has a D × D block: the sum of the rows' W, times both and the weight.
        blocks = np.array([(weighted_columns * x) @ flat_curvature for x in self.columns.T])
        blocks = blocks.reshape(*blocks.shape[:2], *curvature.shape[1:])
        right_selected = np.tensordot(blocks, self.selection, ([1, 3], [0, 1]))
        return np.tensordot(self.selection, right_selected, ([0, 1], [0, 1]))


def _definite_inverse(information: np.ndarray) -> tuple[np.ndarray, bool]:
    """Return a positive definite inverse that drops no direction, and if it is the true one."""
    # The tiny term keeps a zero on the diagonal from being a divisor.
    scale = np.sqrt(np.abs(np.diagonal(information)) + 1e-300)
    eigenvalues, eigenvectors = np.linalg.eigh(information / np.outer(scale, scale))
    directions = eigenvectors / scale[:, None]
    inverse = (directions / np.maximum(np.abs(eigenvalues), _SMALLEST_EIGENVALUE)) @ directions.T
    return inverse, bool(eigenvalues[0] > _SMALLEST_EIGENVALUE)
