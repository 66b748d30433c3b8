"""With few rows on many nodes, one dense eigensystem gives the table for every λ at once.

The symbols are those of `table`. Let A P_1⁻¹Aᵀ = E diag(h) Eᵀ, and let s = 1 − h + λh, which are
eigenvalues of P_λ relative to P_1. With J = P_1⁻¹AᵀE,

    Ω_λ⁻¹ = E diag((1 − h) / s) Eᵀ,       log det Ω_λ = log det Ω_1 + Σ_i log s_i,
    λ P_λ⁻¹Aᵀ = J diag(λ / s) Eᵀ,         λ P_λ⁻¹ = λ P_1⁻¹ − J diag(λ (λ − 1) / s) Jᵀ.

These start from P_1 = Q + AᵀA because, unlike Q, it stays well conditioned at long ranges.
"""

from collections.abc import Callable
from itertools import groupby
from typing import NamedTuple

import numpy as np

from spatialcoda.inference import settings
from spatialcoda.inference.interpolation.table import (
    EvidenceTable,
    LatticePoint,
    StructureTheta,
)
from spatialcoda.inference.interpolation.window import Window
from spatialcoda.inference.latent.decoupled import Decoupled
from spatialcoda.linalg import Pattern
from spatialcoda.runtime.errors import NoSolution
from spatialcoda.runtime.threads import blocks, thread_map

# This is 10,000 times the rounding error of h, in units of Q's largest entry over the sum of AᵀA.
_ROUNDING_MARGIN = 1e-11


class _Line(NamedTuple):
    """A line is a run of lattice points that differ only in λ, and so share a spectrum."""

    structure_theta: StructureTheta
    signal_to_noise: np.ndarray  # λ, as a column
    run: slice  # its place among the lattice points


class _Spectrum(NamedTuple):
    """This is the eigensystem for one value of the structure's theta."""

    leverages: np.ndarray  # h
    eigenvectors: np.ndarray  # E
    rotated: np.ndarray  # EᵀO
    log_determinant: float  # log det Ω_1, or NaN if P_1 has no factor
    # At long ranges 1 − h cancels, and a smaller s than this has no digits left.
    least_relative_eigenvalue: float

    def relative_eigenvalues(self, signal_to_noise: np.ndarray) -> np.ndarray:
        """Return s, with a row for each λ."""
        return 1 - self.leverages + signal_to_noise * self.leverages

    def inverse_eigenvalues(self, signal_to_noise: np.ndarray) -> np.ndarray:
        """Return the eigenvalues of Ω_λ⁻¹, with a row for each λ."""
        return (1 - self.leverages) / self.relative_eigenvalues(signal_to_noise)

    def gains(self, signal_to_noise: np.ndarray) -> np.ndarray:
        """Return λ / s, with a row for each λ."""
        return signal_to_noise / self.relative_eigenvalues(signal_to_noise)

    def loadings(self, signal_to_noise: np.ndarray) -> np.ndarray:
        """Return what takes Jᵀ to the means, for each λ: r × N."""
        return self.rotated.T * self.gains(signal_to_noise)[:, None]


class _SpectralWindow(NamedTuple):
    """This window works line by line."""

    lines: list[_Line]
    spectra: list[_Spectrum]
    links: Pattern
    # This gives J at the probed nodes.
    probed_fields: Callable[[StructureTheta], np.ndarray]
    # This gives J, and P_1⁻¹ on the links.
    node_arrays: Callable[[StructureTheta], tuple[np.ndarray, np.ndarray]]

    def inverse_at_rows(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        diagonals, products = [], []
        for line, spectrum in zip(self.lines, self.spectra, strict=True):
            eigenvalues = spectrum.inverse_eigenvalues(line.signal_to_noise)
            at_rows = spectrum.eigenvectors[rows].T
            diagonals.append(eigenvalues @ at_rows**2)
            products.append((eigenvalues[:, None] * spectrum.rotated.T) @ at_rows)
        return np.concatenate(diagonals), np.concatenate(products)

    def probed_means(self) -> np.ndarray:
        fields = thread_map(self.probed_fields, [line.structure_theta for line in self.lines])
        by_line = [
            spectrum.loadings(line.signal_to_noise) @ probed.T
            for line, spectrum, probed in zip(self.lines, self.spectra, fields, strict=True)
        ]
        return np.concatenate(by_line)

    def sums(
        self, mean_weights: np.ndarray, covariance_weights: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        def along_line(number: int) -> tuple[np.ndarray, np.ndarray]:
            run = self.lines[number].run
            return self._sums_along(number, mean_weights[run], covariance_weights[run])

        by_line = thread_map(along_line, range(len(self.lines)))
        means, covariances = next(by_line)
        for more_means, more_covariances in by_line:
            means += more_means
            covariances += more_covariances
        return means, covariances

    def _sums_along(
        self, number: int, mean_weights: np.ndarray, covariance_weights: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return one line's share of the sums. `multi_dot` finds the cheaper order of a product."""
        structure_theta, signal_to_noise, _ = self.lines[number]
        spectrum, links = self.spectra[number], self.links
        eigenfields, inverse_on_links = self.node_arrays(structure_theta)
        loadings = np.concatenate(spectrum.loadings(signal_to_noise))
        means = np.linalg.multi_dot([eigenfields, loadings.T, np.concatenate(mean_weights)])

        covariances = np.outer(inverse_on_links, signal_to_noise.T @ covariance_weights)
        reductions = spectrum.gains(signal_to_noise) * (signal_to_noise - 1)
        for block in blocks(len(links), settings.CACHE_CELLS // 3 // eigenfields.shape[1]):
            products = eigenfields.take(links.rows[block], axis=0)
            products *= eigenfields.take(links.columns[block], axis=0)
            covariances[block] -= np.linalg.multi_dot([products, reductions.T, covariance_weights])
        return means, covariances


class Spectra(EvidenceTable):
    """This table takes one eigensystem for each value of the structure's theta."""

    name = "spectra"

    def __init__(self, solver: Decoupled) -> None:
        super().__init__(solver)
        self._spectra: dict[StructureTheta, _Spectrum] = {}
        self._on_nodes: dict[StructureTheta, tuple[np.ndarray, np.ndarray]] = {}

    def window(self, lattice_points: list[LatticePoint]) -> Window:
        """Return a window that sums in the eigensystems, and forms no lattice point's moments."""
        lines = _lines(lattice_points)
        spectra = [self._spectrum(line.structure_theta) for line in lines]
        if any(np.isnan(spectrum.log_determinant) for spectrum in spectra):
            raise NoSolution("The table has no value here.")
        links = self.solver.model.links
        return _SpectralWindow(lines, spectra, links, self._probed_fields, self._node_arrays)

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
        except NoSolution:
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

    def _probed_fields(self, structure_theta: StructureTheta) -> np.ndarray:
        """Return J at the probed nodes. Where J is too large to keep, it is not formed for this."""
        projector = self.solver.model.scaled_projector
        rows, nodes = projector.shape
        if rows * nodes < settings.BATCH_CELLS:
            return self._node_arrays(structure_theta)[0][self.probed_nodes]
        factor, _ = self._factor(structure_theta, 1.0)
        covariances = factor.solve(np.equal.outer(np.arange(nodes), self.probed_nodes))
        return (projector @ covariances).T @ self._spectrum(structure_theta).eigenvectors

    def _node_arrays(self, structure_theta: StructureTheta) -> tuple[np.ndarray, np.ndarray]:
        """Return J, and P_1⁻¹ on the links. Small ones are kept for other fits."""
        if structure_theta in self._on_nodes:
            return self._on_nodes[structure_theta]
        factor, _ = self._factor(structure_theta, 1.0)
        eigenvectors = self._spectrum(structure_theta).eigenvectors
        eigenfields = factor.solve(self.solver.model.scaled_projector.T @ eigenvectors)
        arrays = eigenfields, factor.selected_inverse[self.solver.link_indices]
        if eigenfields.size < settings.BATCH_CELLS:
            self._on_nodes[structure_theta] = arrays
        return arrays


def _lines(lattice_points: list[LatticePoint]) -> list[_Line]:
    """Group consecutive lattice points that have the same value of the structure's theta."""
    lines, start = [], 0
    for theta, points in groupby(lattice_points, key=lambda point: point[:-1]):
        signal_to_noise = np.array([point[-1:] for point in points])
        lines.append(_Line(theta, signal_to_noise, slice(start, start + len(signal_to_noise))))
        start += len(signal_to_noise)
    return lines
