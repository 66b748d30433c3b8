"""Quasi-Newton climbs find the modes of theta's posterior, and differences give their curvature.

With g the gradient and C the inverse of the curvature, a point's *gain* is gᵀCg. That is its
squared distance to the mode, in posterior sds.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from spatialcoda.inference import settings
from spatialcoda.inference.contracts import Point, Surface
from spatialcoda.inference.hyper.start import rough_information, starting_points
from spatialcoda.inference.problem import LatentModel
from spatialcoda.numerics.optimise import Ascent, maximise
from spatialcoda.runtime.errors import DataError, NoSolution
from spatialcoda.runtime.progress import Tick

MAX_ITERATIONS = 500
_MOST_STARTS = 15
# The search aims at this gain.
_SEARCH_GAIN = 0.04
# A climb of the search that ends at this gain or more has stalled.
_STALLED_GAIN = 1
# A polish that ends above this gain has stalled.
_CONVERGED_GAIN = 0.02
_LONGEST_STEP = 1.0
_DIFFERENCE_STEP = 5e-4
_POLISH_ATTEMPTS = 4
# No prior is flatter than this, so a smaller curvature means that the search failed.
_LEAST_CURVATURE = 1e-4
# After a failure, no direction is given an sd above two.
_LEAST_CURVATURE_OF_A_FAILURE = 0.25


class Tolerance(NamedTuple):
    """A polish ends at `gain`, and must measure the curvature at less than `curvature_gain`."""

    gain: float
    curvature_gain: float


# A sampler adapts, so it needs neither the very top nor the curvature just there.
FOR_SAMPLING = Tolerance(0.01, 1.0)
FOR_THE_MODE = Tolerance(1e-5, 0.1)


class Mode(NamedTuple):
    """A mode has a point, and theta's covariance there. If it is not clear, `failure` says why."""

    point: Point
    covariance: np.ndarray
    failure: str

    @property
    def log_mass(self) -> float:
        """Return Laplace's estimate of the log evidence."""
        return self.point.value + np.linalg.slogdet(2 * np.pi * self.covariance)[1] / 2

    def squared_distances(self, thetas: np.ndarray) -> np.ndarray:
        """Return the squared Mahalanobis distance from the mode to one theta or many."""
        offsets = thetas - self.point.theta
        return (np.linalg.solve(self.covariance, offsets.T).T * offsets).sum(axis=-1)


class Climber(NamedTuple):
    """A climber finds a surface's modes, with at most `steps` in one climb."""

    surface: Surface
    tick: Tick
    steps: int = MAX_ITERATIONS

    def search(
        self,
        model: LatentModel,
        more_starts: Sequence[np.ndarray] = (),
        guides: Sequence[Mode] = (),
    ) -> list[Point]:
        """Climb from each start to near a mode. Return the ends that may matter, best first.

        The modes of a like model are better `guides` than the usual starts and their scales.
        """
        covariance = guides[0].covariance if guides else np.diag(1 / rough_information(model))
        first_starts = [guide.point.theta for guide in guides] or starting_points(model)
        starts = np.array([*first_starts, *more_starts])
        if len(starts) > _MOST_STARTS:
            starts = starts[np.argsort(-self.surface.values(starts))[:_MOST_STARTS]]

        def climb_from(theta: np.ndarray) -> Ascent[Point] | None:
            try:
                point = self.surface.at(theta)
            except NoSolution:
                return None
            return self._climb(point, covariance.dot, _SEARCH_GAIN)

        ends = [end for end in self.surface.map(climb_from, starts) if end is not None]
        if not ends:
            raise DataError(
                "The model cannot be evaluated on these data: its equations are singular. Look "
                "for extreme covariates, slivers in the mesh, or parts in a fixed ratio."
            )
        # A climb that stalled may owe its height to rounding.
        best, *others = sorted(ends, key=lambda end: (end.gain >= _STALLED_GAIN, -end.state.value))
        least_value = best.state.value - settings.LOWEST_MODE
        rivals = [
            end.state
            for end in others
            if end.gain < _STALLED_GAIN and end.state.value > least_value
        ]
        return [best.state, *rivals]

    def distinct_modes(self, ends: Sequence[Point]) -> list[Mode]:
        """Polish the ends into modes. The first is the highest; any other may be a shoulder."""
        modes = [self.polish(ends[0], FOR_SAMPLING)]

        def is_known(point: Point) -> bool:
            return any(mode.squared_distances(point.theta) < 1 for mode in modes)

        for end in ends[1:]:
            if not is_known(end):
                mode = self.polish(end, FOR_SAMPLING)
                if mode.failure or is_known(mode.point):
                    mode = Mode(end, modes[0].covariance, "It is a shoulder, where a climb slowed.")
                modes.append(mode)
        if modes[0].failure:
            return modes
        # A climb that slowed on a flat stretch may yet have led to the highest mode.
        return sorted(modes, key=lambda mode: (bool(mode.failure), -mode.point.value))

    def polish(self, point: Point, tolerance: Tolerance, stand_in: Surface | None = None) -> Mode:
        """Measure the curvature, and use it to finish the climb.

        The first measurement is made on the `stand_in`, if there is such a cheaper surface.
        """
        point = self.surface.at(point.theta, point)
        for attempt in range(_POLISH_ATTEMPTS):
            if attempt == 0 and stand_in is not None:
                curvature = _curvature(stand_in, stand_in.at(point.theta), _DIFFERENCE_STEP)
            else:
                curvature = _curvature(self.surface, point, _DIFFERENCE_STEP)
            if attempt > 0:
                # Beside a very stiff direction, one-sided differences can even get a sign wrong.
                curvature = (curvature + _curvature(self.surface, point, -_DIFFERENCE_STEP)) / 2
            eigenvalues, eigenvectors = np.linalg.eigh(curvature)
            covariance = _bounded_inverse(eigenvalues, eigenvectors, _LEAST_CURVATURE)
            was_near = point.gradient @ covariance @ point.gradient < tolerance.curvature_gain
            _, point, gain = self._climb(point, covariance.dot, tolerance.gain)
            if (eigenvalues > _LEAST_CURVATURE).all() and was_near and gain < _CONVERGED_GAIN:
                return Mode(point, covariance, "")
        reason = "the search stalled"
        if gain < _CONVERGED_GAIN:
            reason = "the posterior is flat or curves upwards"
        covariance = _bounded_inverse(eigenvalues, eigenvectors, _LEAST_CURVATURE_OF_A_FAILURE)
        return Mode(point, covariance, f"No clear mode of the hyperparameters was found: {reason}.")

    def _climb(
        self, point: Point, precondition: Callable[[np.ndarray], np.ndarray], gain: float
    ) -> Ascent[Point]:
        """Climb until the gain is this small. `precondition` guesses C times a gradient."""

        def evaluate(theta: np.ndarray, near: Point) -> Point:
            self.tick()
            return self.surface.at(theta, near, rough=gain >= _SEARCH_GAIN)

        return maximise(
            evaluate,
            point.theta,
            point,
            precondition,
            tolerance=gain,
            steps=self.steps,
            reach=lambda move: np.abs(move).max() / _LONGEST_STEP,
        )


def _curvature(surface: Surface, point: Point, length: float) -> np.ndarray:
    """Return minus the Hessian, from differences of the gradient."""
    thetas = point.theta + length * np.eye(len(point.theta))
    rows = (point.gradient - surface.gradients(thetas, point)[1]) / length
    return np.nan_to_num(rows + rows.T, posinf=0, neginf=0) / 2


def _bounded_inverse(eigenvalues: np.ndarray, eigenvectors: np.ndarray, least: float) -> np.ndarray:
    """Invert a curvature, with each eigenvalue made positive and no smaller than `least`."""
    return (eigenvectors / np.maximum(np.abs(eigenvalues), least)) @ eigenvectors.T
