"""The table gives the log posterior of many theta at once, by small dense algebra.

A basis T with TᵀΣT = I and TᵀLLᵀT = diag(λ) makes the K columns of ZT independent. With t_k a
column of T, β the free coefficients, and J_k the matrix for which B t_k = J_k β,

    Z t_k ~ N(X J_k β, Ω_k),    Ω_k = I + λ_k A Q⁻¹ Aᵀ,    β ~ N(β₀, Π⁻¹).

The table has [X Z] = O [R_X R_Z]. It gives log det Ω_k, and the Cholesky factor G_k of OᵀΩ_k⁻¹O.
Coordinate k is then a regression, with unit errors, of z_k = G_kᵀ R_Z t_k on X_k = G_kᵀ R_X. So
β's posterior is N(β̄, S), where

    S⁻¹ = Π + Σ_k J_kᵀ X_kᵀ X_k J_k,    β̄ = S (Π β₀ + Σ_k J_kᵀ X_kᵀ z_k),

    −2 log p(Z | theta) = N log det 2πΣ + Σ_k log det Ω_k + Σ_k ‖z_k − X_k J_k β̄‖²
                          + log det S⁻¹ + (β̄ − β₀)ᵀ Π (β̄ − β₀) − log det Π.

β̄ minimises that, so the gradient may hold it fixed; and d log det S⁻¹ = tr(S dS⁻¹). So central
differences need only the regressions at each of their points, and no factor of S⁻¹.

A penalty's part of Π is a ridge on each X_kᵀX_k, since TᵀΣT = I. It is held there.

If some coefficients must be positive, p(Z | theta) gains their chance of that, and β̄ and S become
the moments given that. The gradient is an expectation over β, and so keeps its form.

A coordinate is *active* if the effect enters it. Those come first, and the rest have Ω_k = I.
Every array has the thetas along its first axis.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from spatialcoda.inference import settings
from spatialcoda.inference.interpolation.table import EvidenceTable, Location
from spatialcoda.inference.problem import LatentModel
from spatialcoda.numerics.batches import (
    cholesky,
    cholesky_inverse,
    cholesky_solve,
    log_determinants,
    triangular_inverse,
)
from spatialcoda.numerics.truncation import truncated
from spatialcoda.runtime.compiling import compiled
from spatialcoda.runtime.threads import blocks, thread_map

Result = TypeVar("Result")

# Six lattice points on each axis give two continuous derivatives, which the search needs.
_STENCIL_ORDER = 6
# A theta with a larger whitened loading has no value, lest the loading's square overflow.
_LARGEST_LOADING = 1e100
# A shorter step would magnify rounding until it changed the points that are drawn.
_DIFFERENCE_STEP = 4e-3


class Coordinates(NamedTuple):
    """These are the decoupled coordinates at each theta."""

    basis: np.ndarray  # T: K × K
    dual_basis: np.ndarray  # T⁻ᵀ, which takes decoupled coordinates back to alr coordinates
    noise_log_determinants: np.ndarray  # log det Σ
    signal_to_noise: np.ndarray  # λ of the active coordinates
    valid: np.ndarray  # where it is false, the other arrays hold harmless numbers


class TableSolutions(NamedTuple):
    """These are the coordinates and the coefficients' posterior, given each theta."""

    basis: np.ndarray
    dual_basis: np.ndarray
    noise_log_determinants: np.ndarray
    signal_to_noise: np.ndarray
    coefficient_maps: np.ndarray  # J_k: K × terms × coefficients
    coefficient_means: np.ndarray  # β̄
    coefficient_covariances: np.ndarray  # S
    site_precisions: np.ndarray  # what each positive coefficient gains from its bound

    def contrasts(self) -> np.ndarray:
        """Return for each k the vector that takes [X Z] to the residual Z t_k − X J_k β̄."""
        coefficients = (self.coefficient_maps @ self.coefficient_means[:, None, :, None])[..., 0]
        return np.concatenate([-coefficients, self.basis.mT], axis=-1)

    def take(self, indices: np.ndarray) -> "TableSolutions":
        """Keep only the thetas at these indices."""
        return TableSolutions(*(array[indices] for array in self))


class _Regressions(NamedTuple):
    """These are the K whitened regressions at each theta."""

    basis: np.ndarray
    designs: np.ndarray  # X_kᵀ: K × terms × r
    ridges: np.ndarray  # of each term
    grams: np.ndarray  # X_kᵀX_k, with the ridges
    responses: np.ndarray  # z_k
    multipliers: np.ndarray  # the one entry in each column of J_k: K × coefficients
    # This is the log prior, with the determinants of Π, Σ and Ω_k; or -inf, with no value.
    offsets: np.ndarray

    def take(self, thetas: slice) -> "_Regressions":
        return _Regressions(*(array[thetas] for array in self))


class _CoefficientPosterior(NamedTuple):
    """This is N(β̄, S) at each theta, before any coefficient is bounded."""

    means: np.ndarray
    precision_roots: np.ndarray  # the Cholesky factor of S⁻¹
    values: np.ndarray  # the log posterior of theta, or -inf where there is none


class _Bounded(NamedTuple):
    """This is the same, given the bounds."""

    means: np.ndarray
    covariances: np.ndarray
    site_precisions: np.ndarray
    values: np.ndarray


class Evidence(NamedTuple):
    """A model reads a table, on a lattice whose spacing is halved `fineness` times."""

    model: LatentModel
    table: EvidenceTable
    fineness: float

    def values(self, thetas: np.ndarray) -> np.ndarray:
        """Return the log posterior at each theta, or -inf where the table has no value."""

        def values_of(batch: _Regressions) -> np.ndarray:
            posterior = self._posterior(batch)
            # Without bounds, a value needs no S.
            if len(self.model.positive_coefficients):
                return self._bounded(posterior, rough=True).values
            return posterior.values

        return np.concatenate(self._map(values_of, thetas, _coordinates(self.model, thetas)))

    def gradients(self, thetas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the log posterior at each theta, and its gradient by central differences."""
        size = thetas.shape[1]
        steps = _DIFFERENCE_STEP * np.vstack([np.zeros(size), np.eye(size), -np.eye(size)])
        stepped = (thetas[:, None] + steps).reshape(-1, size)

        def differences(batch: _Regressions) -> np.ndarray:
            posterior = self._bounded(self._posterior(batch.take(slice(None, None, len(steps)))))
            squares = self._squares(batch, np.repeat(posterior.means, len(steps), axis=0))
            traces = self._traces(posterior.covariances, batch)
            values = (batch.offsets - (squares + traces) / 2).reshape(-1, len(steps))
            above, below = np.split(values[:, 1:], 2, axis=1)
            return np.column_stack([posterior.values, (above - below) / (2 * _DIFFERENCE_STEP)])

        coordinates = _coordinates(self.model, stepped)
        results = np.concatenate(self._map(differences, stepped, coordinates, len(steps)))
        return results[:, 0], results[:, 1:]

    def solutions(self, thetas: np.ndarray) -> TableSolutions:
        """Return the coordinates and the coefficients' posterior at each theta."""

        def moments(batch: _Regressions) -> tuple[np.ndarray, ...]:
            posterior = self._bounded(self._posterior(batch))
            maps = batch.multipliers[:, :, None] * self.model.selection.any(axis=1)
            return maps, posterior.means, posterior.covariances, posterior.site_precisions

        coordinates = _coordinates(self.model, thetas)
        by_batch = self._map(moments, thetas, coordinates)
        return TableSolutions(*coordinates[:-1], *map(np.concatenate, zip(*by_batch, strict=True)))

    def _map(
        self,
        function: Callable[[_Regressions], Result],
        thetas: np.ndarray,
        coordinates: Coordinates,
        run: int = 1,
    ) -> list[Result]:
        """Apply a function to the regressions of batches of thetas, each made of whole runs."""
        model = self.model
        _, width, coefficients = model.selection.shape
        location = self.table.locate(
            thetas[:, model.structure_theta],
            coordinates.signal_to_noise,
            _STENCIL_ORDER,
            self.fineness,
        )
        lattice_rows = self.table.evidence(location.lattice_points)
        noise_terms = coordinates.noise_log_determinants + width * np.log(2 * np.pi)
        offsets = model.hyper.log_prior(thetas) - len(model.rows) * noise_terms / 2
        offsets += model.log_jacobian + model.unpenalised_log_determinant / 2
        for penalty, log_sds in model.penalties_at(thetas):
            precisions = penalty.precision_given(coordinates.basis @ coordinates.basis.mT, log_sds)
            offsets += penalty.log_determinant(precisions) / 2
        offsets = np.where(coordinates.valid & location.in_reach, offsets, -np.inf)

        def of_batch(batch: slice) -> Result:
            of_thetas = coordinates.basis[batch], model.ridges(thetas[batch]), offsets[batch]
            return function(self._regressions(*of_thetas, location, batch, lattice_rows))

        cells_per_run = run * width * self.table.reduced.size + coefficients**2
        batch_size = run * max(2 * settings.CACHE_CELLS // cells_per_run, 1)
        return list(thread_map(of_batch, blocks(len(thetas), batch_size), waiting=8))

    def _regressions(
        self,
        basis: np.ndarray,
        ridges: np.ndarray,
        offsets: np.ndarray,
        location: Location,
        batch: slice,
        lattice_rows: np.ndarray,
    ) -> _Regressions:
        """Interpolate the table for a batch. A theta with no value goes on with zeros."""
        model = self.model
        count, width, _ = basis.shape
        active = location.ratios_per_theta
        packed = location.stencils_of(batch).interpolate(lattice_rows)
        packed = packed.reshape(count, active, lattice_rows.shape[1])
        # A lattice point that failed shows in the first numbers of its row.
        has_value = np.isfinite(offsets) & np.isfinite(packed[..., :2]).all(axis=(1, 2))
        packed[~has_value] = 0
        covariance_log_determinants, columns = self.table.unpacked(packed, width)
        offsets = np.where(
            has_value, offsets - covariance_log_determinants.sum(axis=1) / 2, -np.inf
        )

        designs = columns[:, :, :-width]
        responses = np.einsum("nkpr,npk->nkr", columns[:, :, -width:], basis)
        multipliers = (basis.mT.reshape(-1, width) @ model.coefficient_directions).reshape(
            count, width, -1
        )
        grams = designs @ designs.mT
        np.einsum("nkcc->nkc", grams)[:] += ridges[:, None]
        return _Regressions(basis, designs, ridges, grams, responses, multipliers, offsets)

    def _posterior(self, regressions: _Regressions) -> _CoefficientPosterior:
        """Solve for β̄, and complete the log posterior."""
        model = self.model
        precisions = _information(
            regressions.grams, regressions.multipliers, model.coefficient_terms
        )
        precisions += model.prior_precision
        roots, solvable = cholesky(precisions)
        products = np.einsum("nkcr,nkr->nkc", regressions.designs, regressions.responses)
        scores = np.einsum(
            "nkb,nkb->nb", regressions.multipliers, products[..., model.coefficient_terms]
        )
        means = cholesky_solve(roots, scores + model.prior_precision @ model.prior_mean)

        deviations = means - model.prior_mean
        deviances = self._squares(regressions, means) + log_determinants(roots)
        deviances += np.einsum("nb,nb->n", deviations @ model.prior_precision, deviations)
        values = regressions.offsets - deviances / 2
        values = np.where(solvable & np.isfinite(values), values, -np.inf)
        return _CoefficientPosterior(means, roots, values)

    def _bounded(self, posterior: _CoefficientPosterior, *, rough: bool = False) -> _Bounded:
        """Condition on the coefficients that must be positive."""
        covariances = cholesky_inverse(posterior.precision_roots)
        cut = truncated(posterior.means, covariances, self.model.positive_coefficients, rough=rough)
        values = np.where(np.isfinite(cut.log_chances), posterior.values + cut.log_chances, -np.inf)
        return _Bounded(cut.means, cut.covariances, cut.site_precisions, values)

    def _traces(self, covariances: np.ndarray, runs: _Regressions) -> np.ndarray:
        """Return Σ_k tr(X_kᵀX_k Cov(B t_k)), with one S for each run of regressions."""
        terms, width, size = self.model.selection.shape
        count = len(covariances)
        selection = self.model.sparse_selection
        half = (selection @ covariances.reshape(-1, size).T).reshape(-1, size)
        of_b = (half @ selection.T).reshape(terms, width, count, terms, width)
        of_b = of_b.transpose(2, 0, 3, 1, 4).reshape(count, terms**2, width**2)
        by_pair = (runs.grams.reshape(count, -1, terms**2) @ of_b).reshape(-1, width, width, width)
        return np.einsum("nkq,nqk->n", np.einsum("nkpq,npk->nkq", by_pair, runs.basis), runs.basis)

    def _squares(self, regressions: _Regressions, means: np.ndarray) -> np.ndarray:
        """Return Σ_k ‖z_k − X_k J_k β̄‖², and the ridges' part. Cross-products would cancel."""
        count, width, terms, _ = regressions.designs.shape
        term_of_coefficient = np.eye(terms)[self.model.coefficient_terms]
        shares = (regressions.multipliers * means[:, None]).reshape(count * width, -1)
        by_term = (shares @ term_of_coefficient).reshape(count, width, terms)
        residuals = regressions.responses - np.einsum("nkc,nkcr->nkr", by_term, regressions.designs)
        of_ridges = np.einsum("nkc,nc->n", by_term**2, regressions.ridges)
        return np.einsum("nkr,nkr->n", residuals, residuals) + of_ridges


def _coordinates(model: LatentModel, thetas: np.ndarray) -> Coordinates:
    """Find T and λ. Without an effect, T only whitens the noise."""
    noise_roots, valid = cholesky(model.noise(thetas[:, model.psi]))
    noise_log_determinants = log_determinants(noise_roots)
    whitening = triangular_inverse(noise_roots)
    if not model.effects:
        no_ratios = np.zeros((len(thetas), 0))
        return Coordinates(whitening.mT, noise_roots, noise_log_determinants, no_ratios, valid)

    (effect,) = model.effects
    loadings = whitening @ effect.sharing.embedded_loadings(thetas[:, effect.sharing_theta])
    valid &= np.abs(loadings).max(axis=(1, 2)) < _LARGEST_LOADING
    loadings[~valid] = 0
    # The largest eigenvalues come first, and there is an active one for each column of L.
    eigenvalues, eigenvectors = np.linalg.eigh(loadings @ loadings.mT)
    signal_to_noise = eigenvalues[:, ::-1][:, : loadings.shape[2]]
    axes = np.ascontiguousarray(eigenvectors[..., ::-1])
    basis = whitening.mT @ axes
    return Coordinates(basis, noise_roots @ axes, noise_log_determinants, signal_to_noise, valid)


@compiled
def _information(grams: np.ndarray, multipliers: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """Return Σ_k J_kᵀ X_kᵀX_k J_k, given the row (a term) and the entry of each column of J_k."""
    count, width, size = multipliers.shape
    information = np.zeros((count, size, size))
    products = np.empty((width, size))  # one term's row of each X_kᵀX_k J_k
    for theta in range(count):
        for term in range(grams.shape[2]):
            for k in range(width):
                for j in range(size):
                    products[k, j] = grams[theta, k, term, terms[j]] * multipliers[theta, k, j]
            for i in range(size):
                if terms[i] != term:
                    continue
                row = information[theta, i]
                for k in range(width):
                    multiplier = multipliers[theta, k, i]
                    for j in range(size):
                        row[j] += multiplier * products[k, j]
    return information
