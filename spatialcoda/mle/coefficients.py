"""The log likelihood of a regression's coefficients, and its maximum."""

from typing import NamedTuple

import numpy as np

from spatialcoda.formula.survey import Survey
from spatialcoda.likelihoods import Dirichlet
from spatialcoda.numerics.optimise import maximise
from spatialcoda.numerics.points import positive_definite

_MOST_STEPS, _NEARLY_THERE = 200, 1e-8
# Past this precision the log likelihood is rounding noise.
_RUNAWAY = np.log(1e14)


class _Point(NamedTuple):
    value: float
    gradient: np.ndarray
    curvature: np.ndarray


class RegressionObjective:
    """The log likelihood of all coefficients, the precision's last, on standardised columns."""

    def __init__(self, survey: Survey, likelihood: Dirichlet, weights: np.ndarray) -> None:
        self.likelihood, self.rows, self.weights = likelihood, survey.observations, weights
        terms, self.width, self.split = survey.selection.shape
        extra = len(likelihood.priors())
        self.columns = np.hstack([survey.covariates, self.rows.covariates[:, :extra]])
        self.selection = np.zeros((terms + extra, len(likelihood.parts), self.split + extra))
        self.selection[:terms, : self.width, : self.split] = survey.selection
        self.selection[terms:, -1, self.split :] = np.eye(extra)

    def at(self, x: np.ndarray, _: _Point | None = None) -> _Point:
        given = self.rows, self._predictors(x)[:, : self.width], x[self.split :]
        score, curvature = self.likelihood.joint_derivatives(*given)
        # Less Σ log y: the density of the shares, and not of their log-ratios.
        density = self.likelihood.log_density(*given) - self.rows.logs.sum(axis=1)
        return _Point(float(self.weights @ density), self._pull_back(score), curvature)

    def maximum(self, failure: str) -> tuple[np.ndarray, np.ndarray, float, str]:
        """Newton's method: the estimate, its covariance, the log likelihood and any failure.

        With a `failure` known beforehand, it climbs only until the other coefficients settle.
        """
        x = self._start()
        point, gain, scale = self.at(x), np.inf, self.weights.mean()
        for _ in range(_MOST_STEPS):
            covariance, definite = _inverse(self._information(point.curvature))
            if not definite:
                covariance = _inverse(self._information(positive_definite(point.curvature)))[0]
            gain, before = point.gradient @ covariance @ point.gradient / scale, gain
            eta, psi = self._predictors(x)[:, : self.width], x[self.split :]
            largest = self.likelihood.log_alpha(self.rows, eta, psi).max()
            if largest > _RUNAWAY * (0.5 if failure else 1):
                failure = failure or "the precision is not identified, as it grows without end"
                break
            # Newton's method squares the gain, so one step from there reaches rounding.
            rounding = len(eta) * (1e-14 * np.exp(largest)) ** 2
            if definite and not failure and max(gain, before) < _NEARLY_THERE + rounding:
                return x, covariance, point.value, ""
            x, point, _ = maximise(
                self.at,
                x,
                point,
                covariance.dot,
                tolerance=0,
                steps=1,
                # A row's value is a difference of log gammas, each as large as α log α.
                noise=4e-15 * max(largest, 1) * np.exp(largest) * self.weights.sum(),
                reach=lambda move: np.abs(self._predictors(move)).max() / 3,
            )
        return (
            x,
            covariance * np.nan,
            point.value,
            failure or f"{_MOST_STEPS} steps found no clear maximum",
        )

    def _start(self) -> np.ndarray:
        guess = np.zeros((len(self.rows), len(self.likelihood.parts)))
        guess[:, : self.width] = self.likelihood.guess(self.rows)
        unit = np.broadcast_to(np.eye(guess.shape[1]), (*guess.shape, guess.shape[1]))
        x = np.linalg.lstsq(self._information(unit), self._pull_back(guess))[0]
        x[self.split :] = self.likelihood.start(
            self.rows, self._predictors(x)[:, : self.width], unit[0]
        )
        return x

    def _predictors(self, x: np.ndarray) -> np.ndarray:
        return self.columns @ (self.selection @ x)

    def _pull_back(self, by_row: np.ndarray) -> np.ndarray:
        return np.tensordot((self.columns.T * self.weights) @ by_row, self.selection)

    def _information(self, curvature: np.ndarray) -> np.ndarray:
        flat, weighted = curvature.reshape(len(curvature), -1), self.columns.T * self.weights
        blocks = np.array([(weighted * column) @ flat for column in self.columns.T])
        blocks = blocks.reshape(*blocks.shape[:2], *curvature.shape[1:])
        return np.tensordot(
            self.selection, np.tensordot(blocks, self.selection, ([1, 3], [0, 1])), ([0, 1], [0, 1])
        )


def _inverse(information: np.ndarray) -> tuple[np.ndarray, bool]:
    """A positive definite inverse that drops no direction, and whether it is the true one."""
    scale = np.sqrt(np.abs(np.diagonal(information)) + 1e-300)
    values, vectors = np.linalg.eigh(information / np.outer(scale, scale))
    vectors = vectors / scale[:, None]
    return (vectors / np.maximum(np.abs(values), 1e-15)) @ vectors.T, bool(values[0] > 1e-15)
