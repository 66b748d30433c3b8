"""The table serves the engine as a surface and as a mixer, for microseconds at each theta.

The mathematics is in `evidence`, `scores` and `moments`.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from spatialcoda.inference import settings
from spatialcoda.inference.contracts import Mixture, Point, Surface
from spatialcoda.inference.interpolation.evidence import Conditionals, evaluate_batch
from spatialcoda.inference.interpolation.moments import mixed_moments
from spatialcoda.inference.interpolation.scores import score_rows
from spatialcoda.inference.interpolation.table import EvidenceTable, LatticePoint, NodeMoments
from spatialcoda.inference.latent.decoupled import Decoupled
from spatialcoda.inference.moments import Moments
from spatialcoda.numerics.weights import thinned
from spatialcoda.runtime.progress import Tick
from spatialcoda.runtime.threads import blocks

# The thetas are evaluated in batches whose arrays have about so many numbers.
_CELLS_PER_BATCH = 1_000_000
# A shorter step would magnify rounding until it changed the points that are drawn.
_DIFFERENCE_STEP = 4e-3
# Scores and moments are interpolated by cubics, from four lattice points on each axis.
_MIXING_ORDER = 4


class _Point(NamedTuple):
    """This is a `Point` of the table's surface."""

    theta: np.ndarray
    value: float
    gradient: np.ndarray


class _Lookup(NamedTuple):
    """A lookup says where some thetas read the table, for their scores and moments.

    The interpolators have a row for each λ of each theta, and a column for each lattice point.
    """

    lattice_points: list[LatticePoint]
    interpolator: sparse.csr_array
    covariance_interpolator: sparse.csr_array
    # The moments at those lattice points are computed when they are first called for.
    node_moments: Callable[[], NodeMoments]


class Tabulated(Surface):
    """This surface and mixer reads a table, in place of the `exact` solver.

    For the surface, the lattice's spacing is halved `fineness` times. The mixer always reads the
    coarsest lattice.
    """

    def __init__(self, exact: Decoupled, table: EvidenceTable, fineness: int = 0) -> None:
        self.exact = exact
        self.model = exact.model
        self.table = table
        self.fineness = fineness

    def at(self, theta: np.ndarray, near: Point | None = None, *, rough: bool = False) -> Point:
        """Return the log posterior and its gradient at one theta, or raise `LinAlgError`."""
        (value,), (gradient,) = self.gradients(theta[None])
        if not np.isfinite(value + gradient.sum()):
            raise np.linalg.LinAlgError("The table has no value here.")
        return _Point(theta, float(value), gradient)

    def values(self, thetas: np.ndarray, near: Point | None = None) -> np.ndarray:
        """Return the log posterior at each theta, or -inf where the table has no value."""
        terms, width, _ = self.model.selection.shape
        cells_per_theta = width * (terms + width + 3) ** 2
        values = [
            evaluate_batch(self.model, self.table, thetas[block], self.fineness).values
            for block in blocks(len(thetas), _CELLS_PER_BATCH // cells_per_theta)
        ]
        return np.concatenate(values)

    def gradients(
        self, thetas: np.ndarray, near: Point | None = None, *, rough: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the log posterior at each theta, and its gradient by central differences."""
        count, size = thetas.shape
        steps = _DIFFERENCE_STEP * np.vstack([np.zeros(size), np.eye(size), -np.eye(size)])
        values = self.values((thetas[:, None] + steps).reshape(-1, size)).reshape(count, -1)
        above, below = np.split(values[:, 1:], 2, axis=1)
        return values[:, 0], (above - below) / (2 * _DIFFERENCE_STEP)

    def mix(self, thetas: np.ndarray, weights: np.ndarray, tick: Tick) -> Mixture:
        """Average the scores and the moments over theta, as `Mixer.mix` describes.

        The moments are linear in the table's values, so they are mixed at its lattice points.
        """
        batch = evaluate_batch(self.model, self.table, thetas, self.fineness)
        conditionals = batch.conditionals
        lookup = self._lookup(thetas, batch.signal_to_noise)
        inverse_at_rows = self.table.inverse_at_rows(lookup.lattice_points, lookup.node_moments)
        scores, replicates = score_rows(
            self.table, conditionals, weights, inverse_at_rows, lookup.interpolator, tick
        )

        mixture_weights = weights[0]
        if len(thetas) > settings.MOST_KEPT_MIXED:
            # Only the left-out scores need so many points, and a fit keeps arrays for each.
            kept, mixture_weights = _thin_for_moments(thetas, conditionals, mixture_weights)
            thetas = thetas[kept]
            conditionals = conditionals.take(kept)
            lookup = self._lookup(thetas, batch.signal_to_noise[kept])

        @cache
        def moments() -> Moments:
            return mixed_moments(
                self.table,
                conditionals,
                mixture_weights,
                lookup.node_moments(),
                lookup.interpolator,
                lookup.covariance_interpolator,
                self.model.selection,
            )

        return Mixture(
            thetas=thetas,
            weights=mixture_weights,
            coefficient_means=conditionals.coefficient_means,
            coefficient_covariances=conditionals.coefficient_covariances,
            moments=moments,
            scores=scores,
            replicates=replicates,
        )

    def _lookup(self, thetas: np.ndarray, signal_to_noise: np.ndarray) -> _Lookup:
        """Find the lattice points that these thetas read. Without an effect there are none."""
        lattice_points: list[LatticePoint] = []
        interpolator = covariance_interpolator = sparse.csr_array((0, 0))
        if self.model.effects:
            (effect,) = self.model.effects
            lattice_points, interpolator, _ = self.table.locate(
                thetas[:, effect.structure_theta], signal_to_noise, _MIXING_ORDER
            )
            # A weak field's covariances are in proportion to λ. Half of that growth is taken out,
            # by dividing them by √λ on the lattice and multiplying by √λ again at the thetas.
            times_root = sparse.diags_array(np.sqrt(signal_to_noise.clip(0)).ravel())
            over_root = sparse.diags_array(np.exp(-np.array(lattice_points)[:, -1] / 2))
            covariance_interpolator = times_root @ interpolator @ over_root
        node_moments = cache(partial(self.table.node_moments, lattice_points))
        return _Lookup(lattice_points, interpolator, covariance_interpolator, node_moments)


def _thin_for_moments(
    thetas: np.ndarray, conditionals: Conditionals, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the indices and weights of fewer points, which keep theta's and β's moments."""
    coefficient_sds = np.sqrt(np.einsum("nbb->n", conditionals.coefficient_covariances))
    features = np.column_stack([coefficient_sds, thetas, conditionals.coefficient_means])
    return thinned(features, weights, settings.MOST_KEPT_MIXED)
