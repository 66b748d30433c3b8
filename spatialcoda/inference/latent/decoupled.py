"""The decoupled solver: normal rows with no gaps, and effects whose LLᵀ are proportional.

The rows' alr coordinates Z have the noise covariance Σ. A basis T with TᵀΣT = I and
TᵀLLᵀT = diag(λ) makes the columns of ZT independent. Coordinate k has the signal-to-noise ratio
λ_k, the residual r_k = (Z − XB) t_k, and the covariance Ω_k = I + λ_k A Q⁻¹ Aᵀ. It needs one sparse
factor, of P_k = Q + λ_k AᵀA, or none if it has no field:

    log det Ω_k = log det P_k − log det Q,    Ω_k⁻¹ r_k = r_k − λ_k A w_k,    w_k = P_k⁻¹ Aᵀ r_k.

The coefficients β have the prior N(β₀, Π⁻¹), and by generalised least squares the posterior
N(β̄, S). With the residuals taken at β̄,

    −2 log p(y | θ) = N log det 2πΣ + Σ_k log det Ω_k + log det S⁻¹ − log det Π
                      + Σ_k r_kᵀ Ω_k⁻¹ r_k + (β̄ − β₀)ᵀ Π (β̄ − β₀).

If some coefficients must be positive, p(y | θ) gains their chance of that, and β̄ and S become the
moments given that. The gradient is an expectation over β, and so keeps its form.

With weights, each row of X, Z and A is first multiplied by the root of its weight.
"""

from typing import NamedTuple

import numpy as np

from spatialcoda.inference import settings
from spatialcoda.inference.conditional import NodeConditional, inverse_and_log_determinant
from spatialcoda.inference.contracts import Point, Solver
from spatialcoda.inference.problem import LatentModel
from spatialcoda.linalg import Cholesky
from spatialcoda.numerics.calculus import jacobian
from spatialcoda.numerics.truncation import truncated
from spatialcoda.runtime.caching import cached_property
from spatialcoda.runtime.errors import NoSolution, solving
from spatialcoda.runtime.threads import thread_map


class Decoupled(Solver):
    """The solver. It keeps the cross-products of Y = [X Z], so a solution never reads the rows.

    Attributes
    ----------
    gram, projected
        YᵀY and AᵀY.
    projector_gram
        AᵀA, as values on the model's pattern.
    prior_pattern
        The pattern of Q, over all effects.
    link_indices, prior_indices
        Where the links, and the entries of Q, are in the model's pattern.
    prior_entries
        The entries of theta that Q depends on.
    """

    name = "decoupled"

    def __init__(self, model: LatentModel) -> None:
        self.model = model
        columns, projector = model.scaled_columns(), model.scaled_projector
        self.gram = columns.T @ columns
        self.projected = projector.T @ columns

        pattern = model.pattern
        self.projector_gram = pattern.values(projector.T @ projector)
        self.link_indices = pattern.find(model.links.rows, model.links.columns)
        self.prior_pattern = model.block_diagonal(
            [effect.structure.pattern for effect in model.effects]
        )
        self.prior_indices = pattern.find(self.prior_pattern.rows, self.prior_pattern.columns)
        if len(model.effects) == 1:
            self.prior_entries = np.arange(model.hyper.size)[model.effects[0].structure_theta]
        else:
            # The ratios of the effects' sds are part of Q too.
            self.prior_entries = np.arange(model.psi.stop, model.hyper.penalty_slice.start)

    @property
    def operations(self) -> float:
        model = self.model
        term_count, width, coefficient_count = model.selection.shape
        sparse_operations = 0.0
        if model.sharings:
            substitutions = settings.ENTRY_OPERATIONS * len(model.pattern) * (term_count + 1)
            per_factor = model.pattern.analysis.flops + substitutions
            sparse_operations = min(model.sharings[0].copies, width) * per_factor
        dense_operations = width * term_count * coefficient_count**2
        return settings.STEP_OPERATIONS + sparse_operations + dense_operations

    def prior(self, theta: np.ndarray) -> np.ndarray:
        """Return the values of Q on `prior_pattern`, followed by log det Q.

        The first effect's L stands for all effects, so each one's precision is multiplied by the
        ratio of the first one's variance to its variance. One array holds both results, so that
        one complex step differentiates them.
        """
        effects = self.model.effects
        values = []
        log_determinant = 0.0
        for effect in effects:
            structure = effect.structure
            structure_theta = theta[effect.structure_theta]
            # With several effects, each sharing's only hyperparameter is its log sd.
            first_log_sd = theta[effects[0].sharing_theta.start]
            log_ratio = 2 * (first_log_sd - theta[effect.sharing_theta.start])
            values.append(np.exp(log_ratio) * structure.precision(structure_theta))
            log_determinant += (
                structure.log_determinant(structure_theta) + log_ratio * structure.pattern.size
            )
        return np.concatenate([*values, [log_determinant]])

    @solving()
    def solve(
        self, theta: np.ndarray, near: Point | None = None, *, rough: bool = False
    ) -> "DecoupledSolution":
        """Solve at `theta`. The solution is direct, so `near` and `rough` change nothing."""
        return DecoupledSolution(self, theta)


class _ResidualRoots(NamedTuple):
    """Factors of expected products of the residuals, over the posterior of β.

    For each coordinate k, the first column is a vector's value at β̄, and the others are its change
    along each column of a root of S. So an expected inner product is a sum over the columns.
    """

    contrasts: np.ndarray  # of the c_k for which r_k = Y_k c_k
    projected: np.ndarray  # of Aᵀ r_k
    fields: np.ndarray  # of w_k, for the coordinates that have a field


class DecoupledSolution(NodeConditional):
    """The exact posterior at one theta.

    The coordinates that have a field come first. Coordinate k reads the columns Y_k = [X, Z t_k].

    Attributes
    ----------
    loadings, signal_to_noise
        L, and λ_k for each coordinate that has a field.
    basis, inverse_basis
        T, and T⁻ᵀ, which takes the coordinates back to the predictors.
    column_maps
        Y_k is ``Y @ column_maps[k]``.
    coefficient_maps
        B t_k is ``coefficient_maps[k] @ β``.
    projected, factors, solved
        AᵀY_k for every coordinate; and the factor of P_k and P_k⁻¹AᵀY_k for those with a field.
    site_precisions
        The precision that each positive coefficient gains from its bound.
    """

    def __init__(self, solver: Decoupled, theta: np.ndarray) -> None:
        model = solver.model
        self.model = model
        self.solver = solver
        self.theta = theta

        noise_root = np.linalg.cholesky(model.noise(theta[model.psi]))
        prior = solver.prior(theta)
        prior_values, prior_log_determinant = prior[:-1], prior[-1]
        self._find_basis(noise_root)
        self._factorise(prior_values)
        whitened_gram = self._whitened_gram()
        precision = model.precision_at(theta)
        schur_log_determinant = self._fit_coefficients(whitened_gram, precision.matrix)

        deviation = self.coefficients - model.prior_mean
        self.log_evidence = model.log_jacobian - 0.5 * float(
            len(model.rows) * np.log(2 * np.pi * np.diagonal(noise_root) ** 2).sum()
            + sum(factor.log_determinant - prior_log_determinant for factor in self.factors)
            + schur_log_determinant
            - precision.log_determinant
            + np.einsum("ka,kab,kb", self.contrasts, whitened_gram, self.contrasts)
            + deviation @ precision.matrix @ deviation
        )
        self._bound_coefficients()

    def _find_basis(self, noise_root: np.ndarray) -> None:
        """Find T and λ, by the singular value decomposition of L whitened by the noise."""
        term_count, width, _ = self.model.selection.shape
        if self.model.effects:
            effect = self.model.effects[0]
            self.loadings = effect.sharing.embedded_loadings(self.theta[effect.sharing_theta])
        else:
            self.loadings = np.zeros((width, 0))
        rotation, singular_values, _ = np.linalg.svd(np.linalg.solve(noise_root, self.loadings))
        self.signal_to_noise = singular_values**2
        self.field_count = len(singular_values)
        self.basis = np.linalg.solve(noise_root.T, rotation)
        self.inverse_basis = noise_root @ rotation

        self.column_maps = np.zeros((width, term_count + width, term_count + 1))
        self.column_maps[:, :term_count, :term_count] = np.eye(term_count)
        self.column_maps[:, term_count:, term_count] = self.basis.T
        self.coefficient_maps = np.einsum("cpb,pk->kcb", self.model.selection, self.basis)
        self.projected = self.solver.projected @ self.column_maps

    def _factorise(self, prior_values: np.ndarray) -> None:
        """Factor each P_k, and solve it for AᵀY_k."""
        pattern = self.model.pattern
        gram = self.solver.projector_gram
        prior = np.zeros_like(gram)
        prior[self.solver.prior_indices] = prior_values

        def factor_and_solve(k: int) -> tuple[Cholesky, np.ndarray]:
            factor = Cholesky(pattern, prior + self.signal_to_noise[k] * gram)
            return factor, factor.solve(self.projected[k])

        results = list(thread_map(factor_and_solve, range(self.field_count)))
        self.factors = [factor for factor, _ in results]
        # The shape is spelled out for a model with no field, whose list is empty.
        shape = (self.field_count, pattern.size, self.projected.shape[2])
        self.solved = np.reshape([solved for _, solved in results], shape)

    def _whitened_gram(self) -> np.ndarray:
        """Return Y_kᵀ Ω_k⁻¹ Y_k = Y_kᵀY_k − λ_k (AᵀY_k)ᵀ P_k⁻¹ AᵀY_k for each coordinate."""
        count = self.field_count
        gram = self.column_maps.mT @ self.solver.gram @ self.column_maps
        gram[:count] -= (
            self.signal_to_noise[:, None, None] * self.projected[:count].mT @ self.solved
        )
        return gram

    def _fit_coefficients(self, whitened_gram: np.ndarray, prior_precision: np.ndarray) -> float:
        """Find β̄ and S by generalised least squares, and return log det S⁻¹."""
        model = self.model
        maps = self.coefficient_maps
        information = (maps.mT @ whitened_gram[:, :-1, :-1] @ maps).sum(axis=0)
        score = np.einsum("kcb,kc->b", maps, whitened_gram[:, :-1, -1])
        covariance, log_determinant = inverse_and_log_determinant(information + prior_precision)
        self._coefficient_covariance = covariance
        self.coefficients = covariance @ (score + prior_precision @ model.prior_mean)
        return log_determinant

    def _bound_coefficients(self) -> None:
        """Condition on the coefficients that must be positive."""
        moments = self.coefficients[None], self._coefficient_covariance[None]
        cut = truncated(*moments, self.model.positive_coefficients)
        if not np.isfinite(cut.log_chances[0]):
            raise NoSolution("The censored cells have no chance of being so low.")
        self.coefficients, self._coefficient_covariance = cut.means[0], cut.covariances[0]
        self.site_precisions = cut.site_precisions[0]
        self.log_evidence += float(cut.log_chances[0])

    @property
    def contrasts(self) -> np.ndarray:
        """The residual r_k at β̄ is ``Y_k @ contrasts[k]``."""
        maps = self.coefficient_maps
        return np.column_stack([-maps @ self.coefficients, np.ones(len(maps))])

    @property
    def coefficient_mean(self) -> np.ndarray:
        return self.coefficients

    @property
    def coefficient_covariance(self) -> np.ndarray:
        return self._coefficient_covariance

    @cached_property
    def node_mean(self) -> np.ndarray:
        # The field of coordinate k has the mean λ_k w_k.
        count = self.field_count
        fields = np.einsum("kma,ka->mk", self.solved, self.contrasts[:count]) * self.signal_to_noise
        return fields @ self.inverse_basis[:, :count].T

    def node_slopes(self) -> np.ndarray:
        count = self.field_count
        by_coordinate = self.solved[..., :-1] @ self.coefficient_maps[:count]
        to_predictors = self.inverse_basis[:, :count] * self.signal_to_noise
        return -to_predictors @ by_coordinate.transpose(1, 0, 2)

    def link_covariance(self) -> np.ndarray:
        places = self.solver.link_indices
        loadings = self._rotated_loadings
        on_links = np.reshape(
            [inverse[places] for inverse in self._selected_inverses], (len(loadings), len(places))
        )
        return np.tensordot(on_links.T, loadings[:, :, None] * loadings[:, None], 1)

    def node_noise(self, count: int, rng: np.random.Generator) -> np.ndarray:
        shape = (self.field_count, self.model.pattern.size, count)
        draws = np.reshape([factor.draw(count, rng) for factor in self.factors], shape)
        return self._rotated_loadings.T @ draws.transpose(1, 0, 2)

    def evidence_gradient(self) -> np.ndarray:
        """Differentiate by Π, Σ, L and Q, and then by theta with the chain rule.

        Eigenvalues repeat, so the eigenvectors T have no derivative. T only rotates the results:

            ∂ log p / ∂Σ = ½ T noise_term Tᵀ,    ∂ log p / ∂L = T signal_term TᵀL.
        """
        model = self.model
        theta = self.theta
        roots = self._residual_roots()
        signal_term = self._signal_term(roots)
        noise_term = self._noise_term(roots, signal_term)

        products = self.coefficient_covariance + np.outer(self.coefficients, self.coefficients)
        gradient = model.gradient_by_penalties(theta, products)
        noise_slopes = jacobian(model.noise, theta[model.psi])
        by_noise = self.basis @ noise_term @ self.basis.T / 2
        gradient[model.psi] += np.tensordot(noise_slopes, by_noise)
        if model.effects:
            effect = model.effects[0]
            whitened_loadings = (self.basis.T @ self.loadings)[: self.field_count]
            by_loadings = self.basis @ signal_term @ whitened_loadings
            sharing_theta = theta[effect.sharing_theta]
            loading_slopes = jacobian(effect.sharing.embedded_loadings, sharing_theta, batched=True)
            gradient[effect.sharing_theta] = np.tensordot(loading_slopes, by_loadings)
            gradient[self.solver.prior_entries] += self._gradient_by_prior(roots)
        return gradient

    def _residual_roots(self) -> _ResidualRoots:
        deviations = -self.coefficient_maps @ np.linalg.cholesky(self.coefficient_covariance)
        # The last entry of a contrast multiplies Z t_k, and does not vary with β.
        deviations = np.pad(deviations, [(0, 0), (0, 1), (0, 0)])
        contrasts = np.concatenate([self.contrasts[..., None], deviations], axis=-1)
        return _ResidualRoots(
            contrasts=contrasts,
            projected=self.projected @ contrasts,
            fields=self.solved @ contrasts[: self.field_count],
        )

    def _signal_term(self, roots: _ResidualRoots) -> np.ndarray:
        """Return, for each coordinate k and each l that has a field,

        E (AᵀΩ_k⁻¹r_k)ᵀ w_l − [k = l] tr(P_l⁻¹ AᵀA).
        """
        gram = self.model.pattern.matrix(self.solver.projector_gram)
        # AᵀΩ_k⁻¹r_k = Aᵀr_k − λ_k AᵀA w_k.
        whitened = roots.projected.copy()
        for k in range(self.field_count):
            whitened[k] -= self.signal_to_noise[k] * (gram @ self.solved[k]) @ roots.contrasts[k]
        traces = np.array(
            [inverse @ self.solver.projector_gram for inverse in self._selected_inverses]
        )
        diagonal = np.eye(len(self.basis), self.field_count) * traces
        return _expected_products(whitened, roots.fields) - diagonal

    def _noise_term(self, roots: _ResidualRoots, signal_term: np.ndarray) -> np.ndarray:
        """Return E (Ω_k⁻¹r_k)ᵀ Ω_l⁻¹r_l − [k = l] tr Ω_k⁻¹ for all coordinates, which is

        E r_kᵀr_l − [k = l] N − λ_k E w_kᵀAᵀr_l − λ_l signal_term_kl.
        """
        count = self.field_count
        contrasts_of_y = self.column_maps @ roots.contrasts
        residual_products = _expected_products(contrasts_of_y, self.solver.gram @ contrasts_of_y)
        field_products = _expected_products(roots.fields, roots.projected)
        term = residual_products - len(self.model.rows) * np.eye(len(self.basis))
        term[:count] -= self.signal_to_noise[:, None] * field_products
        term[:, :count] -= signal_term * self.signal_to_noise
        return term

    def _gradient_by_prior(self, roots: _ResidualRoots) -> np.ndarray:
        """Return the derivative through Q by each of the solver's `prior_entries`:

        ½ Σ_k [∂ log det Q − tr(P_k⁻¹ ∂Q) − λ_k E w_kᵀ ∂Q w_k].
        """
        solver = self.solver
        directions = np.eye(len(self.theta))[solver.prior_entries]
        prior_slopes = jacobian(
            lambda step: solver.prior(self.theta + step @ directions), np.zeros(len(directions))
        )
        summed_inverses = sum(inverse[solver.prior_indices] for inverse in self._selected_inverses)

        gradient = np.empty(len(directions))
        for j, prior_slope in enumerate(prior_slopes):
            slope_values, log_determinant_slope = prior_slope[:-1], prior_slope[-1]
            slope = solver.prior_pattern.matrix(slope_values)  # ∂Q
            trace = slope_values @ summed_inverses
            quadratic = sum(
                ratio * np.vdot(slope @ self.solved[k] @ roots.contrasts[k], roots.fields[k])
                for k, ratio in enumerate(self.signal_to_noise)
            )
            gradient[j] = (self.field_count * log_determinant_slope - trace - quadratic) / 2
        return gradient

    @cached_property
    def _selected_inverses(self) -> list[np.ndarray]:
        """The entries of each P_k⁻¹ on the model's pattern."""
        return list(thread_map(lambda factor: factor.selected_inverse, self.factors))

    @property
    def _rotated_loadings(self) -> np.ndarray:
        """Row k says how the unit field of coordinate k enters the predictors."""
        return (self.inverse_basis[:, : self.field_count] * np.sqrt(self.signal_to_noise)).T


def _expected_products(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return E left_kᵀ right_l for each pair of coordinates, from two `_ResidualRoots` arrays."""
    return np.tensordot(left, right, ([1, 2], [1, 2]))
