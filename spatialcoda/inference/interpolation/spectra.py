"""The table for few rows on many nodes: one dense eigensystem gives every λ at once.

With P = Q + AᵀA and A P⁻¹Aᵀ = E diag(h) Eᵀ, let s = 1 − h + λh. Then V⁻¹ = E diag((1 − h) / s) Eᵀ.
P, unlike Q, stays well conditioned at long ranges.
"""

from collections.abc import Callable
from itertools import groupby
from typing import NamedTuple

import numpy as np

from spatialcoda.inference.interpolation.table import (
    AtRows,
    EvidenceTable,
    NodeMoments,
    Place,
    packed,
)
from spatialcoda.inference.latent.decoupled import Decoupled
from spatialcoda.runtime.threads import blocks, thread_map

# The rounding error of h, in units of Q's largest entry over the sum of AᵀA, times 10,000.
_LEAST_STRETCH = 1e-11


class _Spectrum(NamedTuple):
    """h, E, EᵀU, and log det V at λ = 1."""

    leverages: np.ndarray
    vectors: np.ndarray
    turned: np.ndarray
    log_determinant: float
    # At long ranges 1 − h cancels, and a smaller s than this has no digits left.
    least_stretch: float

    def stretches(self, strengths: np.ndarray) -> np.ndarray:
        return 1 - self.leverages + strengths * self.leverages

    def kept(self, strengths: np.ndarray) -> np.ndarray:
        """The eigenvalues of V⁻¹."""
        return (1 - self.leverages) / self.stretches(strengths)


class Spectra(EvidenceTable):
    def __init__(self, path: Decoupled) -> None:
        super().__init__(path)
        self._spectra: dict[Place, _Spectrum] = {}

    def at_rows(self, places: list[Place], on_nodes: Callable[[], NodeMoments]) -> AtRows:
        diagonals, products = [], []
        for own, strengths in _lines(places):
            if np.isnan((found := self._spectrum(own)).log_determinant):
                raise np.linalg.LinAlgError("The table has no value here.")
            kept = found.kept(strengths)
            diagonals.append(kept @ (found.vectors**2).T)
            products.append((kept[:, None] * found.turned.T) @ found.vectors.T)
        diagonal, product = np.concatenate(diagonals), np.concatenate(products)
        return lambda rows: (diagonal[:, rows], product[..., rows])

    def on_nodes(self, places: list[Place]) -> NodeMoments:
        means, variances = zip(*thread_map(self._line_moments, _lines(places), 4), strict=True)
        return np.concatenate(means, axis=-1), np.concatenate(variances, axis=-1)

    def _computed(self, places: list[Place]) -> np.ndarray:
        new = {place[:-1] for place in places} - set(self._spectra)
        list(thread_map(self._spectrum, new, 8))
        rows = []
        for own, strengths in _lines(places):
            found = self._spectrum(own)
            stretches = found.stretches(strengths)
            changes = np.log(stretches).sum(axis=1)
            changes[stretches.min(axis=1) < found.least_stretch] = np.nan
            products = (found.turned.T * found.kept(strengths)[:, None]) @ found.turned
            rows.append(packed(found.log_determinant + changes, products))
        return np.concatenate(rows)

    def _spectrum(self, own: Place) -> _Spectrum:
        if own not in self._spectra:
            try:
                factor, change = self._factor(own, 1.0)
                half = factor.whiten(self.path.model.projector.T.toarray())
                leverages, vectors = np.linalg.eigh(half.T @ half)
            except np.linalg.LinAlgError:
                leverages, vectors, change = 0 * self.basis[:, 0], np.eye(len(self.basis)), np.nan
            turned = vectors.T @ self.basis
            least = _LEAST_STRETCH * self._prior(own)[0].max() / self.path.coverage.sum()
            self._spectra[own] = _Spectrum(leverages.clip(0, 1), vectors, turned, change, least)
        return self._spectra[own]

    def _line_moments(self, line: tuple[Place, np.ndarray]) -> NodeMoments:
        (own, strengths), links = line, self.path.model.links
        found, factor = self._spectrum(own), self._factor(own, 1.0)[0]
        solved = factor.solve(self.path.model.projector.T @ found.vectors)
        weights = (strengths / found.stretches(strengths)).T
        means = np.tensordot(solved, found.turned[..., None] * weights[:, None], 1)
        variances = np.outer(factor.selected_inverse[self.path.link_places], strengths)
        for some in blocks(len(links), 256):
            products = solved[links.rows[some]] * solved[links.columns[some]]
            variances[some] -= products @ (weights * (strengths.T - 1))
        return means, variances


def _lines(places: list[Place]) -> list[tuple[Place, np.ndarray]]:
    """Runs of places with one value of the structure's theta: that, and their λ as a column."""
    runs = groupby(places, key=lambda place: place[:-1])
    return [(own, np.exp([place[-1:] for place in run])) for own, run in runs]
