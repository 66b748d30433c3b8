"""The decoupled path's sparse work, at the nodes of a lattice in the structure's theta and log λ.

With V = I + λ A Q⁻¹ Aᵀ, a coordinate enters the evidence only through log det V and UᵀV⁻¹U,
where U is an orthonormal basis of Y = [X Z]. Neither depends on the sharing, the family or the
coordinate, so one table serves them all. A node's values depend on nothing but its place.
"""

from typing import Any

import numpy as np
from scipy import sparse

from spatialcoda.inference.paths.decoupled import Decoupled
from spatialcoda.linalg import Factor
from spatialcoda.numerics.lattice import stencils
from spatialcoda.runtime.threads import thread_map

# The largest size of the structure's theta, and the largest log λ.
_REACH, _STRONGEST = 12.0, 32.0
# The lattice's spacing along those two. Wider, and WAIC errs by more than its integration.
_STEPS = np.array([0.35, 0.7])
# Moments on the nodes of a structure are kept for other fits, up to this many numbers each.
_KEPT = 200_000

Place = tuple[float, ...]


class Table:
    """Y is `basis @ columns`."""

    def __init__(self, path: Decoupled) -> None:
        self.path, model = path, path.model
        stacked = np.hstack([model.covariates, model.likelihood.coordinates(model.rows)])
        left = np.abs(np.diagonal(np.linalg.qr(stacked, mode="r")))
        needed = np.flatnonzero(left > 1e-11 * np.linalg.norm(stacked, axis=0)[: len(left)])
        self.basis = np.linalg.qr(stacked if len(left) == len(stacked) else stacked[:, needed])[0]
        self.columns, self.projected = self.basis.T @ stacked, model.projector.T @ self.basis
        self.structure: Any = next((effect.structure for effect in model.effects), None)
        # Below this λ, V is the identity for all purposes.
        self.weakest = 1e-5 / max((model.projector.data**2).sum(), 1e-300)
        self._priors: dict[Place, tuple[np.ndarray, float]] = {}
        self._evidence: dict[Place, np.ndarray] = {}
        self._moments: dict[Place, tuple[np.ndarray, np.ndarray]] = {}

    def locate(
        self, own: np.ndarray, strengths: np.ndarray, order: int, fineness: int = 0
    ) -> tuple[list[Place], sparse.csr_array, np.ndarray]:
        """Nodes, weights and reach, for the structure's thetas (n × 0 or 1) and λ (n × k)."""
        logs = np.log(np.maximum(strengths, self.weakest))
        inside = (np.abs(own) < _REACH).all(axis=1) & (logs < _STRONGEST).all(axis=1)
        # Points out of reach borrow the place of one within it.
        stand_in = np.where(inside, np.arange(len(own)), inside.argmax())
        own, logs = own[stand_in] * inside.any(), np.nan_to_num(logs[stand_in]) * inside.any()
        points = np.column_stack([np.repeat(own, logs.shape[1], axis=0), logs.ravel()])
        steps = _STEPS[-points.shape[1] :] / 2**fineness
        nodes, weights = stencils(points / steps, order)
        return list(map(tuple, (nodes * steps).tolist())), weights, inside

    def evidence(self, places: list[Place]) -> np.ndarray:
        """log det V; the log pivots of UᵀV⁻¹U; and the rest of its unit factor. NaN if singular."""
        if missing := [place for place in places if place not in self._evidence]:
            for place in missing:
                self._prior(place[:-1])
            self._evidence.update(zip(missing, thread_map(self._node, missing, 8), strict=True))
        return np.array([self._evidence[place] for place in places])

    def moments(self, places: list[Place]) -> tuple[np.ndarray, np.ndarray]:
        """λ P⁻¹AᵀU (M × r × places), and λ P⁻¹ on the links (links × places)."""
        size, count = self.projected.shape, len(self.path.link_places)
        means, variances = np.empty((*size, len(places))), np.empty((count, len(places)))
        for number, found in enumerate(thread_map(self._node_moments, places, 4)):
            means[..., number], variances[:, number] = found
        return means, variances

    def _prior(self, own: Place) -> tuple[np.ndarray, float]:
        if own not in self._priors:
            values, theta = np.zeros(len(self.path.coverage)), np.array(own)
            try:
                values[self.path.prior_places] = self.structure.precision(theta)
                self._priors[own] = values, self.structure.log_determinant(theta)
            except np.linalg.LinAlgError:
                self._priors[own] = values, np.nan
        return self._priors[own]

    def _factor(self, place: Place) -> tuple[Factor, float]:
        strength = np.exp(place[-1])
        values = self._prior(place[:-1])[0] + strength * self.path.coverage
        return Factor(self.path.model.pattern, values), strength

    def _node(self, place: Place) -> np.ndarray:
        rank = self.basis.shape[1]
        try:
            factor, strength = self._factor(place)
            half = factor.whiten(self.projected)
            root = np.linalg.cholesky(np.eye(rank) - strength * half.T @ half)
        except np.linalg.LinAlgError:
            return np.full(1 + rank * (rank + 1) // 2, np.nan)
        diagonal, change = np.diagonal(root), factor.log_determinant - self._prior(place[:-1])[1]
        below = (root / diagonal)[np.tri(rank, k=-1, dtype=bool)]
        return np.concatenate([[change], np.log(diagonal), below])

    def _node_moments(self, place: Place) -> tuple[np.ndarray, np.ndarray]:
        if (found := self._moments.get(place)) is None:
            factor, strength = self._factor(place)
            variances = factor.selected_inverse[self.path.link_places]
            found = strength * factor.solve(self.projected), strength * variances
            if self.projected.size + len(variances) < _KEPT:
                self._moments[place] = found
        return found
