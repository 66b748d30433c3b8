"""The decoupled solver: normal rows with no gaps, and effects whose B are proportional.

A basis T with TᵀΣT = I and TᵀBT = diag(λ) makes the coordinates independent. Coordinate k has
covariance V_k = I + λ_k A Q⁻¹ Aᵀ, and needs one factor of P_k = Q + λ_k AᵀA, or none if λ_k = 0.
"""

import numpy as np

from spatialcoda.inference.conditional import Conditional, invert
from spatialcoda.inference.contracts import Point
from spatialcoda.inference.problem import LatentModel
from spatialcoda.linalg import Cholesky
from spatialcoda.numerics.calculus import jacobian
from spatialcoda.runtime.caching import cached_property
from spatialcoda.runtime.threads import thread_map

# What a solution and each of its factors cost in the interpreter.
_INTERPRETER_OPERATIONS, _FACTOR_OPERATIONS = 5e6, 1e6
# What a sparse solve costs, for each entry of P.
_SOLVE_OPERATIONS = 20


class Decoupled:
    """The cross-products of Y = [X Z], after which the search never touches the rows."""

    def __init__(self, model: LatentModel) -> None:
        self.model = model
        stacked = np.hstack([model.covariates, model.likelihood.coordinates(model.rows)])
        self.gram = stacked.T @ stacked
        self.projected = model.projector.T @ stacked
        pattern = model.pattern
        self.coverage = pattern.values(model.projector.T @ model.projector)
        self.link_places = pattern.find(model.links.rows, model.links.columns)
        prior = self.prior_pattern = model.across([e.structure.pattern for e in model.effects])
        self.prior_places = pattern.find(prior.rows, prior.columns)
        # The entries of theta that Q depends on.
        self.varying = np.arange(model.psi.stop, model.hyper.size)
        if len(model.effects) == 1:
            self.varying = np.arange(model.hyper.size)[model.effects[0].structure_theta]

    @property
    def operations(self) -> float:
        model, (terms, width, coefficients) = self.model, self.model.selection.shape
        sparse = 0.0
        for sharing in model.sharings[:1]:
            each = _FACTOR_OPERATIONS + model.pattern.analysis.flops
            each += _SOLVE_OPERATIONS * len(model.pattern) * terms
            sparse = min(sharing.copies, width) * each
        return _INTERPRETER_OPERATIONS + sparse + width * terms * coefficients**2

    def prior(self, theta: np.ndarray) -> np.ndarray:
        """Q of all effects, in the unit of the first one's B; and last, its log determinant."""
        effects, values, total = self.model.effects, [], 0.0
        for effect in effects:
            own = theta[effect.structure_theta]
            gap = 2 * (theta[effects[0].sharing_theta.start] - theta[effect.sharing_theta.start])
            values.append(np.exp(gap) * effect.structure.precision(own))
            total += effect.structure.log_determinant(own) + gap * effect.structure.pattern.size
        return np.concatenate([*values, [total]])

    def solve(
        self, theta: np.ndarray, near: Point | None = None, *, rough: bool = False
    ) -> Conditional:
        return _Solution(self, theta)


class _Solution(Conditional):
    def __init__(self, path: Decoupled, theta: np.ndarray) -> None:
        model = self.model = path.model
        self.path, self.theta = path, theta
        terms, width, _ = model.selection.shape
        root = np.linalg.cholesky(model.likelihood.noise(theta[model.psi]))
        self.loadings, prior, found = np.zeros((width, 0)), 0 * path.coverage, path.prior(theta)
        prior[path.prior_places], prior_log_determinant = found[:-1], found[-1]
        for effect in model.effects[:1]:
            self.loadings = effect.sharing.placed(theta[effect.sharing_theta])
        rotation, singular, _ = np.linalg.svd(np.linalg.solve(root, self.loadings))
        self.strengths = singular**2
        self.basis, self.back = np.linalg.solve(root.T, rotation), root @ rotation
        active = len(singular)

        # Coordinate k reads the columns Y_k = [X, Z t_k], which are Y @ picks[k].
        self.picks = np.zeros((width, terms + width, terms + 1))
        self.picks[:, :terms, :terms], self.picks[:, terms:, terms] = np.eye(terms), self.basis.T
        self.projected = path.projected @ self.picks

        def factorise(k: int) -> tuple[Cholesky, np.ndarray]:
            factor = Cholesky(model.pattern, prior + self.strengths[k] * path.coverage)
            return factor, factor.solve(self.projected[k])

        results = list(thread_map(factorise, range(active)))
        self.factors = [factor for factor, _ in results]
        self.solved = np.reshape([g for _, g in results], (active, model.pattern.size, terms + 1))
        quadratic = self.picks.mT @ path.gram @ self.picks
        quadratic[:active] -= (
            self.strengths[:, None, None] * self.projected[:active].mT @ self.solved
        )

        # slopes[k] takes the coefficients to those of coordinate k.
        self.slopes = np.einsum("cpb,pk->kcb", model.selection, self.basis)
        information = (self.slopes.mT @ quadratic[:, :-1, :-1] @ self.slopes).sum(axis=0)
        score = np.einsum("kcb,kc->b", self.slopes, quadratic[:, :-1, -1])
        self.coefficient_covariance, log_determinant = invert(information + model.prior_precision)
        score = score + model.prior_precision @ model.prior_mean
        self.coefficients = self.coefficient_covariance @ score
        # Y_k @ contrasts[k] is the residual of coordinate k.
        self.contrasts = np.column_stack([-self.slopes @ self.coefficients, np.ones(width)])
        offset = self.coefficients - model.prior_mean
        self.log_evidence = -0.5 * float(
            len(model.rows) * np.log(2 * np.pi * np.diagonal(root) ** 2).sum()
            + sum(factor.log_determinant - prior_log_determinant for factor in self.factors)
            + log_determinant
            - model.prior_log_determinant
            + np.einsum("ka,kab,kb", self.contrasts, quadratic, self.contrasts)
            + offset @ model.prior_precision @ offset
        )

    @cached_property
    def means(self) -> tuple[np.ndarray, np.ndarray]:
        active = len(self.factors)
        rotated = np.einsum("kma,ka->mk", self.solved, self.contrasts[:active]) * self.strengths
        return self.coefficients, rotated @ self.back[:, :active].T

    def response(self) -> np.ndarray:
        active = len(self.factors)
        rotated = self.solved[..., :-1] @ self.slopes[:active]
        return -(self.back[:, :active] * self.strengths) @ rotated.transpose(1, 0, 2)

    @cached_property
    def inverses(self) -> list[np.ndarray]:
        return list(thread_map(lambda factor: factor.selected_inverse, self.factors))

    def link_covariance(self) -> np.ndarray:
        places, columns = self.path.link_places, self._field_columns
        inverses = np.reshape(
            [inverse[places] for inverse in self.inverses], (len(columns), len(places))
        )
        return np.tensordot(inverses.T, columns[:, :, None] * columns[:, None], 1)

    def node_noise(self, count: int, rng: np.random.Generator) -> np.ndarray:
        shape = (len(self.factors), self.model.pattern.size, count)
        draws = np.reshape([factor.draw(count, rng) for factor in self.factors], shape)
        return self._field_columns.T @ draws.transpose(1, 0, 2)

    def evidence_gradient(self) -> np.ndarray:
        # By Σ, B and Q in the rotated basis. Eigenvalues repeat, so never by the eigenvectors.
        model, path, theta, strengths = self.model, self.path, self.theta, self.strengths
        width, active = len(self.basis), len(strengths)
        # The expected product of two coordinates' contrasts is roots[k] @ roots[l].T.
        spread = np.pad(
            -self.slopes @ np.linalg.cholesky(self.coefficient_covariance), [(0, 0), (0, 1), (0, 0)]
        )
        roots = np.concatenate([self.contrasts[..., None], spread], axis=-1)

        def products(left: np.ndarray, right: np.ndarray) -> np.ndarray:
            return np.tensordot(left, right, ([1, 2], [1, 2]))

        fields = self.solved @ roots[:active]
        in_y, projected = self.picks @ roots, self.projected @ roots
        coverage = model.pattern.matrix(path.coverage)
        left = projected.copy()
        for k in range(active):
            left[k] -= strengths[k] * (coverage @ self.solved[k]) @ roots[k]
        traces = np.array([inverse @ path.coverage for inverse in self.inverses])
        overlap = products(left, fields)
        by_noise = products(in_y, path.gram @ in_y) - len(model.rows) * np.eye(width)
        by_noise[:active] -= strengths[:, None] * products(fields, projected)
        by_noise[:, :active] -= (overlap - np.eye(width, active) * traces) * strengths

        gradient = np.zeros(len(theta))
        slopes = jacobian(model.likelihood.noise, theta[model.psi])
        gradient[model.psi] = np.tensordot(slopes, self.basis @ by_noise @ self.basis.T) / 2
        picks = np.eye(len(theta))[path.varying]
        for effect in model.effects[:1]:
            by_field = overlap - np.eye(width, active) * traces
            by_loadings = self.basis @ by_field @ (self.basis.T @ self.loadings)[:active]
            slopes = jacobian(effect.sharing.placed, theta[effect.sharing_theta], batched=True)
            gradient[effect.sharing_theta] = np.tensordot(slopes, by_loadings)
            inverse = sum(one[path.prior_places] for one in self.inverses)
            changes = jacobian(lambda step: path.prior(theta + step @ picks), np.zeros(len(picks)))
            for j, change in zip(path.varying, changes, strict=True):
                matrix = path.prior_pattern.matrix(change[:-1])
                pulls = sum(
                    strengths[k] * np.vdot(matrix @ self.solved[k] @ roots[k], fields[k])
                    for k in range(active)
                )
                gradient[j] += (active * change[-1] - change[:-1] @ inverse - pulls) / 2
        return gradient

    @property
    def _field_columns(self) -> np.ndarray:
        """Row k: how the unit field of coordinate k enters the predictors."""
        return (self.back[:, : len(self.strengths)] * np.sqrt(self.strengths)).T
