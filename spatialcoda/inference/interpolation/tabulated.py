"""The decoupled path from its table: many values of theta at once, for microseconds each."""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from spatialcoda.inference import settings
from spatialcoda.inference.contracts import Mixture, Point, Surface
from spatialcoda.inference.interpolation.evidence import Rotation, evaluate_batch
from spatialcoda.inference.interpolation.moments import mixed_moments
from spatialcoda.inference.interpolation.scores import score_rows
from spatialcoda.inference.interpolation.table import EvidenceTable, NodeMoments, Place
from spatialcoda.inference.latent.decoupled import Decoupled
from spatialcoda.inference.moments import Moments
from spatialcoda.numerics.weights import thinned
from spatialcoda.runtime.progress import Tick
from spatialcoda.runtime.threads import blocks

_BLOCK_CELLS = 1_000_000
# Of differences. A shorter one would magnify rounding until it changed the points that are drawn.
_STEP = 4e-3


class _Point(NamedTuple):
    theta: np.ndarray
    value: float
    gradient: np.ndarray


class _Lookup(NamedTuple):
    """Places of the table, each coordinate's weights on them, and the moments there on demand."""

    places: list[Place]
    weights: sparse.csr_array
    variance_weights: sparse.csr_array
    on_nodes: Callable[[], NodeMoments]


class Tabulated(Surface):
    """A surface and a mixer. `fineness` halves the lattice's spacing so often, for the surface."""

    def __init__(self, exact: Decoupled, table: EvidenceTable, fineness: int = 0) -> None:
        self.exact, self.model, self.table, self.fineness = exact, exact.model, table, fineness

    def at(self, theta: np.ndarray, near: Point | None = None, *, rough: bool = False) -> Point:
        (value,), (gradient,) = self.gradients(theta[None])
        if not np.isfinite(value + gradient.sum()):
            raise np.linalg.LinAlgError("The table has no value here.")
        return _Point(theta, float(value), gradient)

    def values(self, thetas: np.ndarray, near: Point | None = None) -> np.ndarray:
        terms, width, _ = self.model.selection.shape
        size = _BLOCK_CELLS // (width * (terms + width + 3) ** 2)
        return np.concatenate(
            [
                evaluate_batch(self.model, self.table, thetas[b], self.fineness).values
                for b in blocks(len(thetas), size)
            ]
        )

    def gradients(
        self, thetas: np.ndarray, near: Point | None = None, *, rough: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        count, size = thetas.shape
        steps = _STEP * np.vstack([np.zeros(size), np.eye(size), -np.eye(size)])
        values = self.values((thetas[:, None] + steps).reshape(-1, size)).reshape(count, -1)
        above, below = np.split(values[:, 1:], 2, axis=1)
        return values[:, 0], (above - below) / (2 * _STEP)

    def mix(self, thetas: np.ndarray, weights: np.ndarray, tick: Tick) -> Mixture:
        """Moments are linear in the table's nodes, so they are mixed there."""
        batch = evaluate_batch(self.model, self.table, thetas, self.fineness)
        lookup = self._lookup(thetas, batch.strengths)
        at_rows = self.table.at_rows(lookup.places, lookup.on_nodes)
        rotation, shares = batch.rotation, weights[0]
        scores = score_rows(self.table, rotation, weights, at_rows, lookup.weights, tick)
        if len(thetas) > settings.MOST_KEPT_MIXED:
            # Only the left-out scores need so many points, and a fit keeps arrays for each.
            spreads = np.sqrt(np.einsum("nbb->n", rotation.covariance))
            features = np.column_stack([spreads, thetas, rotation.mean])
            few, shares = thinned(features, shares, settings.MOST_KEPT_MIXED)
            thetas, rotation = thetas[few], Rotation(*(one[few] for one in rotation))
            lookup = self._lookup(thetas, batch.strengths[few])

        @cache
        def moments() -> Moments:
            lookups = lookup.weights, lookup.variance_weights
            given = self.table, rotation, shares, lookup.on_nodes()
            return mixed_moments(*given, *lookups, self.model.selection)

        return Mixture(thetas, shares, rotation.mean, rotation.covariance, moments, *scores)

    def _lookup(self, thetas: np.ndarray, strengths: np.ndarray) -> _Lookup:
        places: list[Place] = []
        weights = variance_weights = sparse.csr_array((0, 0))
        for effect in self.model.effects:
            places, weights, _ = self.table.locate(thetas[:, effect.structure_theta], strengths, 4)
            # A weak field's moments are in proportion to λ, so half of that is taken out.
            at_points = sparse.diags_array(np.sqrt(strengths.clip(0)).ravel())
            at_places = sparse.diags_array(np.exp(-np.array(places)[:, -1] / 2))
            variance_weights = at_points @ weights @ at_places
        on_nodes = cache(partial(self.table.on_nodes, places))
        return _Lookup(places, weights, variance_weights, on_nodes)
