"""The table serves the engine as a surface and as a mixer, for microseconds at each theta.

The mathematics is in `evidence`, `scores` and `moments`.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from spatialcoda.inference import settings
from spatialcoda.inference.contracts import Mixture, Point, Surface
from spatialcoda.inference.interpolation.evidence import Evidence, TableSolutions
from spatialcoda.inference.interpolation.moments import mixed_moments
from spatialcoda.inference.interpolation.scores import score_rows
from spatialcoda.inference.interpolation.table import EvidenceTable, Location
from spatialcoda.inference.interpolation.window import Window
from spatialcoda.inference.latent.decoupled import Decoupled
from spatialcoda.inference.latent.gaps import Gaps
from spatialcoda.inference.moments import Moments
from spatialcoda.numerics.weights import thinned
from spatialcoda.runtime.errors import NoSolution
from spatialcoda.runtime.progress import Tick

# Scores and moments are interpolated by cubics, from four lattice points on each axis.
_MIXING_ORDER = 4
# The second point of a check lies up to this far from the first, along every axis.
_LARGEST_OFFSET = 0.2


class _Point(NamedTuple):
    """This is a `Point` of the table's surface."""

    theta: np.ndarray
    value: float
    gradient: np.ndarray


class _Lookup(NamedTuple):
    """A lookup says where some thetas read the table, for their scores and moments."""

    location: Location
    # The window of its lattice points is made when it is first called for.
    window: Callable[[], Window]


class Tabulated(Surface):
    """This surface and mixer reads a table, in place of the `exact` solver.

    That solver's rows are complete, with any `gaps` filled. For the surface, the lattice's spacing
    is halved `fineness` times. The mixer's lattice may be widened with it, but is never refined.
    """

    def __init__(
        self, exact: Decoupled, gaps: Gaps, table: EvidenceTable, fineness: float = 0
    ) -> None:
        self.exact = exact
        self.gaps = gaps
        self.table = table
        self._evidence = Evidence(exact.model, table, fineness)

    def refined(self, fineness: float) -> "Tabulated":
        """Return the surface on another lattice of the same table."""
        return Tabulated(self.exact, self.gaps, self.table, fineness)

    def error_near(self, theta: np.ndarray) -> float:
        """Return the log posterior's larger error, at theta and at a point beside it."""
        thetas = np.array([theta, theta + _LARGEST_OFFSET * np.cos(2.0 * np.arange(len(theta)))])
        try:
            exact_values = [self.exact.solve(one).value for one in thetas]
        except NoSolution:
            return np.inf
        return float(np.abs(self._evidence.values(thetas) - exact_values).max())

    def at(self, theta: np.ndarray, near: Point | None = None, *, rough: bool = False) -> Point:
        """Return the log posterior and its gradient at one theta, or raise `NoSolution`."""
        (value,), (gradient,) = self.gradients(theta[None])
        if not np.isfinite(value + gradient.sum()):
            raise NoSolution("The table has no value here.")
        return _Point(theta, float(value), gradient)

    def values(self, thetas: np.ndarray, near: Point | None = None) -> np.ndarray:
        """Return the log posterior at each theta, or -inf where the table has no value."""
        return self._evidence.values(thetas) + self.gaps.evidence_offset

    def gradients(
        self, thetas: np.ndarray, near: Point | None = None, *, rough: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the log posterior at each theta, and its gradient."""
        values, gradients = self._evidence.gradients(thetas)
        return values + self.gaps.evidence_offset, gradients

    def mix(self, thetas: np.ndarray, weights: np.ndarray, tick: Tick) -> Mixture:
        """Average the scores and the moments over theta, as `Mixer.mix` describes.

        The moments are linear in the table's values, so they are mixed at its lattice points.
        """
        solutions = self._evidence.solutions(thetas)
        lookup = self._lookup(thetas, solutions)
        scores, replicates = score_rows(
            self.table,
            self.gaps,
            thetas,
            solutions,
            weights,
            lookup.window(),
            lookup.location,
            tick,
        )

        mixture_weights = weights[0]
        if len(thetas) > settings.MOST_KEPT_MIXED:
            # Only the left-out scores need so many points, and a fit keeps arrays for each.
            kept, mixture_weights = _thin_for_moments(thetas, solutions, mixture_weights)
            thetas = thetas[kept]
            solutions = solutions.take(kept)
            lookup = self._lookup(thetas, solutions)

        # The gaps' terms and coefficients come last, and are integrated out.
        selection = self.exact.model.selection
        terms = slice(len(selection) - len(self.gaps.rows))
        coefficients = slice(selection.shape[2] - self.gaps.cells)

        @cache
        def moments() -> Moments:
            return mixed_moments(
                self.table,
                solutions,
                mixture_weights,
                lookup.window(),
                lookup.location,
                selection[terms],
            )

        covariances = solutions.coefficient_covariances
        return Mixture(
            thetas=thetas,
            weights=mixture_weights,
            coefficient_means=solutions.coefficient_means[:, coefficients].copy(),
            coefficient_covariances=covariances[:, coefficients, coefficients].copy(),
            moments=moments,
            scores=scores,
            replicates=replicates,
        )

    def _lookup(self, thetas: np.ndarray, solutions: TableSolutions) -> _Lookup:
        """Find the lattice points that these thetas read. Without an effect there are none."""
        structure_thetas = thetas[:, self.exact.model.structure_theta]
        ratios, fineness = solutions.signal_to_noise, min(self._evidence.fineness, 0)
        location = self.table.locate(structure_thetas, ratios, _MIXING_ORDER, fineness)
        return _Lookup(location, cache(partial(self.table.window, location.lattice_points)))


def _thin_for_moments(
    thetas: np.ndarray, solutions: TableSolutions, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the indices and weights of fewer points, which keep theta's and β's moments."""
    coefficient_sds = np.sqrt(np.einsum("nbb->n", solutions.coefficient_covariances))
    features = np.column_stack([coefficient_sds, thetas, solutions.coefficient_means])
    return thinned(features, weights, settings.MOST_KEPT_MIXED)
