"""The decoupled path's sparse work, at the nodes of a lattice in the structure's theta and log λ.

With V = I + λ A Q⁻¹ Aᵀ, a coordinate enters the evidence only through log det V and UᵀV⁻¹U,
where U is an orthonormal basis of Y = [X Z]. Neither depends on the sharing, the family or the
coordinate, so one table serves them all. A node's values depend on nothing but its place.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from spatialcoda.inference.latent.decoupled import Decoupled
from spatialcoda.linalg import Cholesky
from spatialcoda.numerics.batches import cholesky
from spatialcoda.numerics.lattice import stencils
from spatialcoda.runtime.threads import thread_map

# The largest size of the structure's theta.
_REACH = 12.0
# The lattice's spacing in that and in log λ. Wider, and WAIC errs by more than its integration.
_STEPS = np.array([0.35, 0.7])
# Moments on the nodes of a structure are kept for other fits, up to this many numbers each.
_KEPT = 200_000

Place = tuple[float, ...]
NodeMoments = tuple[np.ndarray, np.ndarray]
AtRows = Callable[[slice], tuple[np.ndarray, np.ndarray]]


class EvidenceTable:
    """With a sparse factor for each node. Y is `basis @ columns`."""

    def __init__(self, path: Decoupled) -> None:
        self.path, model = path, path.model
        stacked = np.hstack([model.covariates, model.likelihood.coordinates(model.rows)])
        left = np.abs(np.diagonal(np.linalg.qr(stacked, mode="r")))
        needed = np.flatnonzero(left > 1e-11 * np.linalg.norm(stacked, axis=0)[: len(left)])
        self.basis = np.linalg.qr(stacked if len(left) == len(stacked) else stacked[:, needed])[0]
        self.columns, self.projected = self.basis.T @ stacked, model.projector.T @ self.basis
        self.structure: Any = next((effect.structure for effect in model.effects), None)
        # Below one λ, V is the identity for all purposes. Above the other, V⁻¹ is lost in rounding.
        squares = max((model.projector.data**2).sum(), 1e-30)
        self.weakest, self.strongest = 1e-5 / squares, 1e10 * len(stacked) / squares
        self._priors: dict[Place, tuple[np.ndarray, float]] = {}
        self._evidence: dict[Place, np.ndarray] = {}
        self._moments: dict[Place, NodeMoments] = {}

    def locate(
        self, own: np.ndarray, strengths: np.ndarray, order: int, fineness: int = 0
    ) -> tuple[list[Place], sparse.csr_array, np.ndarray]:
        """Nodes, weights and reach, for the structure's thetas (n × 0 or 1) and λ (n × k)."""
        logs = np.log(np.maximum(strengths, self.weakest))
        inside = (np.abs(own) < _REACH).all(axis=1) & (strengths < self.strongest).all(axis=1)
        # Points out of reach borrow the place of one within it.
        stand_in = np.where(inside, np.arange(len(own)), inside.argmax())
        own, logs = own[stand_in] * inside.any(), np.nan_to_num(logs[stand_in]) * inside.any()
        points = np.column_stack([np.repeat(own, logs.shape[1], axis=0), logs.ravel()])
        steps = _STEPS[-points.shape[1] :] / 2**fineness
        nodes, weights = stencils(points / steps, order)
        return list(map(tuple, (nodes * steps).tolist())), weights, inside

    def evidence(self, places: list[Place]) -> np.ndarray:
        """A row of `packed` values for each place."""
        if missing := [place for place in places if place not in self._evidence]:
            for place in missing:
                self._prior(place[:-1])
            self._evidence.update(zip(missing, self._computed(missing), strict=True))
        return np.array([self._evidence[place] for place in places])

    def on_nodes(self, places: list[Place]) -> NodeMoments:
        """λ P⁻¹AᵀU (M × r × places), and λ P⁻¹ on the links (links × places)."""
        size, count = self.projected.shape, len(self.path.link_places)
        means, variances = np.empty((*size, len(places))), np.empty((count, len(places)))
        for number, found in enumerate(thread_map(self._node_moments, places, 4)):
            means[..., number], variances[:, number] = found
        return means, variances

    def at_rows(self, places: list[Place], on_nodes: Callable[[], NodeMoments]) -> AtRows:
        """From a block of n rows to V⁻¹'s diagonal (places × n), and V⁻¹U (places × r × n)."""
        model, (means, variances) = self.path.model, on_nodes()
        flat = means.reshape(len(means), len(self.columns) * len(places))

        def at(rows: slice) -> tuple[np.ndarray, np.ndarray]:
            projector, basis = model.projector[rows], self.basis[rows]
            smooth = (projector @ flat).reshape(*basis.shape, len(places))
            return 1 - (model.links.pairs(projector) @ variances).T, basis.T - smooth.T

        return at

    def _computed(self, places: list[Place]) -> np.ndarray:
        changes, products = zip(*thread_map(self._node, places, 8), strict=True)
        return packed(np.array(changes), np.array(products))

    def _prior(self, own: Place) -> tuple[np.ndarray, float]:
        if own not in self._priors:
            values, theta = np.zeros(len(self.path.coverage)), np.array(own)
            try:
                values[self.path.prior_places] = self.structure.precision(theta)
                self._priors[own] = values, self.structure.log_determinant(theta)
            except np.linalg.LinAlgError:
                self._priors[own] = values, np.nan
        return self._priors[own]

    def _factor(self, own: Place, strength: float) -> tuple[Cholesky, float]:
        """That of P = Q + λ AᵀA, and log det V."""
        values, log_determinant = self._prior(own)
        factor = Cholesky(self.path.model.pattern, values + strength * self.path.coverage)
        return factor, factor.log_determinant - log_determinant

    def _node(self, place: Place) -> tuple[float, np.ndarray]:
        unit, strength = np.eye(self.basis.shape[1]), np.exp(place[-1])
        try:
            factor, change = self._factor(place[:-1], strength)
        except np.linalg.LinAlgError:
            return np.nan, unit
        half = factor.whiten(self.projected)
        return change, unit - strength * half.T @ half

    def _node_moments(self, place: Place) -> NodeMoments:
        if (found := self._moments.get(place)) is None:
            factor = self._factor(place[:-1], strength := np.exp(place[-1]))[0]
            variances = factor.selected_inverse[self.path.link_places]
            found = strength * factor.solve(self.projected), strength * variances
            if self.projected.size + len(variances) < _KEPT:
                self._moments[place] = found
        return found


def packed(log_determinants: np.ndarray, products: np.ndarray) -> np.ndarray:
    """log det V, or NaN if singular; the log pivots of UᵀV⁻¹U; and the rest of its unit factor."""
    roots, valid = cholesky(products)
    pivots = np.diagonal(roots, 0, 1, 2)
    below = (roots / pivots[:, None])[:, np.tri(pivots.shape[1], k=-1, dtype=bool)]
    return np.column_stack([np.where(valid, log_determinants, np.nan), np.log(pivots), below])
