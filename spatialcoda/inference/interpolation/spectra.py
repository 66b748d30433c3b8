"""With few rows on many nodes, one dense eigensystem gives the table for every λ at once.

The symbols are those of `table`. Let A P_1⁻¹Aᵀ = E diag(h) Eᵀ, and let s = 1 − h + λh, which are
eigenvalues of P_λ relative to P_1. With J = P_1⁻¹AᵀE,

    Ω_λ⁻¹ = E diag((1 − h) / s) Eᵀ,       log det Ω_λ = log det V_1 + Σ_i log s_i,
    λ P_λ⁻¹Aᵀ = J diag(λ / s) Eᵀ,         λ P_λ⁻¹ = λ P_1⁻¹ − J diag(λ (λ − 1) / s) Jᵀ.

These start from P_1 = Q + AᵀA because, unlike Q, it stays well conditioned at long ranges.
"""

from collections.abc import Callable
from itertools import groupby
from typing import NamedTuple

import numpy as np

from spatialcoda.inference.interpolation.table import (
    MOST_CACHED_NUMBERS,
    EvidenceTable,
    InverseAtRows,
    LatticePoint,
    NodeMoments,
    StructureTheta,
)
from spatialcoda.inference.latent.decoupled import Decoupled
from spatialcoda.runtime.threads import blocks, thread_map

# This is 10,000 times the rounding error of h, in units of Q's largest entry over the sum of AᵀA.
_ROUNDING_MARGIN = 1e-11
_LINKS_PER_BLOCK = 512


class _Line(NamedTuple):
    """A line is a run of lattice points that differ only in λ, and so share a spectrum."""

    structure_theta: StructureTheta
    signal_to_noise: np.ndarray  # λ, as a column


class _Spectrum(NamedTuple):
    """This is the eigensystem for one value of the structure's theta."""

    leverages: np.ndarray  # h
    eigenvectors: np.ndarray  # E
    rotated: np.ndarray  # EᵀO
    log_determinant: float  # log det V_1, or NaN if P_1 has no factor
    # At long ranges 1 − h cancels, and a smaller s than this has no digits left.
    least_relative_eigenvalue: float

    def relative_eigenvalues(self, signal_to_noise: np.ndarray) -> np.ndarray:
        """Return s, with a row for each λ."""
        return 1 - self.leverages + signal_to_noise * self.leverages

    def inverse_eigenvalues(self, signal_to_noise: np.ndarray) -> np.ndarray:
        """Return the eigenvalues of Ω_λ⁻¹, with a row for each λ."""
        return (1 - self.leverages) / self.relative_eigenvalues(signal_to_noise)


class Spectra(EvidenceTable):
    """This table takes one eigensystem for each value of the structure's theta."""

    def __init__(self, solver: Decoupled) -> None:
        super().__init__(solver)
        self._spectra: dict[StructureTheta, _Spectrum] = {}
        self._on_nodes: dict[StructureTheta, tuple[np.ndarray, np.ndarray]] = {}

    def inverse_at_rows(
        self, lattice_points: list[LatticePoint], node_moments: Callable[[], NodeMoments]
    ) -> InverseAtRows:
        """Read Ω_λ⁻¹ from its eigensystem, which needs no moments on the nodes."""
        diagonals_by_line = []
        products_by_line = []
        for line in _lines(lattice_points):
            spectrum = self._spectrum(line.structure_theta)
            if np.isnan(spectrum.log_determinant):
                raise np.linalg.LinAlgError("The table has no value here.")
            eigenvalues = spectrum.inverse_eigenvalues(line.signal_to_noise)
            eigenvectors = spectrum.eigenvectors
            diagonals_by_line.append(eigenvalues @ (eigenvectors**2).T)
            products_by_line.append((eigenvalues[:, None] * spectrum.rotated.T) @ eigenvectors.T)
        diagonals = np.concatenate(diagonals_by_line)
        products = np.concatenate(products_by_line)
        return lambda rows: (diagonals[:, rows], products[..., rows])

    def node_moments(self, lattice_points: list[LatticePoint]) -> NodeMoments:
        """Return the field's moments, from one sparse factor for each line."""
        count, links = len(lattice_points), len(self.solver.link_indices)
        moments = NodeMoments(np.empty((count, *self._projected.T.shape)), np.empty((count, links)))
        lines = _lines(lattice_points)
        ends = np.cumsum([len(line.signal_to_noise) for line in lines])

        def fill(number: int) -> None:
            run = slice(ends[number] - len(lines[number].signal_to_noise), ends[number])
            self._fill_moments(lines[number], moments.means[run], moments.covariances[run])

        list(thread_map(fill, range(len(lines)), waiting=4))
        return moments

    def _compute_evidence(self, lattice_points: list[LatticePoint]) -> np.ndarray:
        # The eigensystems are the costly part, so the new ones are cached first, in parallel.
        new_thetas = {point[:-1] for point in lattice_points} - set(self._spectra)
        list(thread_map(self._spectrum, new_thetas, waiting=8))
        return np.concatenate([self._evidence_along(line) for line in _lines(lattice_points)])

    def _spectrum(self, structure_theta: StructureTheta) -> _Spectrum:
        """Return the eigensystem of A P_1⁻¹Aᵀ, which is computed once."""
        if structure_theta in self._spectra:
            return self._spectra[structure_theta]
        try:
            factor, log_determinant = self._factor(structure_theta, 1.0)
            whitened = factor.whiten(self.solver.model.scaled_projector.T.toarray())
            leverages, eigenvectors = np.linalg.eigh(whitened.T @ whitened)
        except np.linalg.LinAlgError:
            leverages = np.zeros(len(self.orthonormal))
            eigenvectors = np.eye(len(self.orthonormal))
            log_determinant = np.nan
        prior_precision, _ = self._prior(structure_theta)
        least = _ROUNDING_MARGIN * prior_precision.max() / self.solver.projector_gram.sum()
        self._spectra[structure_theta] = _Spectrum(
            leverages=leverages.clip(0, 1),
            eigenvectors=eigenvectors,
            rotated=eigenvectors.T @ self.orthonormal,
            log_determinant=log_determinant,
            least_relative_eigenvalue=least,
        )
        return self._spectra[structure_theta]

    def _evidence_along(self, line: _Line) -> np.ndarray:
        """Return log det Ω_λ and OᵀΩ_λ⁻¹O, packed in a row for each λ of the line."""
        spectrum = self._spectrum(line.structure_theta)
        relative_eigenvalues = spectrum.relative_eigenvalues(line.signal_to_noise)
        increments = np.log(relative_eigenvalues).sum(axis=1)
        increments[relative_eigenvalues.min(axis=1) < spectrum.least_relative_eigenvalue] = np.nan
        inverse_eigenvalues = spectrum.inverse_eigenvalues(line.signal_to_noise)
        grams = (spectrum.rotated.T * inverse_eigenvalues[:, None]) @ spectrum.rotated
        return self._packed(spectrum.log_determinant + increments, grams)

    def _fill_moments(self, line: _Line, means: np.ndarray, covariances: np.ndarray) -> None:
        """Write λ P_λ⁻¹AᵀO, and λ P_λ⁻¹ on the links, for each λ of the line."""
        links = self.solver.model.links
        signal_to_noise = line.signal_to_noise
        spectrum = self._spectrum(line.structure_theta)
        eigenfields, inverse_on_links = self._node_arrays(line.structure_theta)
        gains = signal_to_noise / spectrum.relative_eigenvalues(signal_to_noise)  # λ / s
        loadings = (spectrum.rotated.T * gains[:, None]).reshape(-1, gains.shape[1])
        np.matmul(loadings, eigenfields.T, out=means.reshape(len(loadings), -1))

        np.multiply(signal_to_noise, inverse_on_links, out=covariances)
        reductions = gains * (signal_to_noise - 1)
        for block in blocks(len(links), _LINKS_PER_BLOCK):
            products = eigenfields.take(links.rows[block], axis=0)
            products *= eigenfields.take(links.columns[block], axis=0)
            covariances[:, block] -= reductions @ products.T

    def _node_arrays(self, structure_theta: StructureTheta) -> tuple[np.ndarray, np.ndarray]:
        """Return J, and P_1⁻¹ on the links. Small ones are kept for other fits."""
        if structure_theta in self._on_nodes:
            return self._on_nodes[structure_theta]
        factor, _ = self._factor(structure_theta, 1.0)
        eigenvectors = self._spectrum(structure_theta).eigenvectors
        eigenfields = factor.solve(self.solver.model.scaled_projector.T @ eigenvectors)
        arrays = eigenfields, factor.selected_inverse[self.solver.link_indices]
        if eigenfields.size < MOST_CACHED_NUMBERS:
            self._on_nodes[structure_theta] = arrays
        return arrays


def _lines(lattice_points: list[LatticePoint]) -> list[_Line]:
    """Group consecutive lattice points that have the same value of the structure's theta."""
    runs = groupby(lattice_points, key=lambda point: point[:-1])
    return [_Line(theta, np.exp([point[-1:] for point in run])) for theta, run in runs]
