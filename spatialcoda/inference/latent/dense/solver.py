"""Laplace's approximation on dense unknowns, in the symbols of `laplace` and `joint`.

The prior of x does not depend on θ, so all but ψ enters through J. Write

    Z_iaj = Cov(φ_ia, x_j),    p_i = g_i − s_i − W_i (Jδ)_i.

For an unknown j in run a, the log evidence then has the derivatives

    ∂/∂d_a  = Σ_i [p_i φ_ia(x̂) + g_i φ_ia(δ) − W_i Σ_b d_b Cov(φ_ib, φ_ia)],
    ∂/∂c_ij = d_aᵀ p_i x̂_j + d_aᵀ g_i δ_j − Σ_b d_aᵀ W_i d_b Z_ibj.
"""

import numpy as np

from spatialcoda.inference import settings
from spatialcoda.inference.conditional import Summand
from spatialcoda.inference.latent.correction import Correction
from spatialcoda.inference.latent.dense import kriging
from spatialcoda.inference.latent.dense.joint import DenseJoint, DenseSystem, Runs
from spatialcoda.inference.latent.dense.row_space import greatest_rank
from spatialcoda.inference.latent.laplace import Laplace, LaplaceSolution
from spatialcoda.inference.latent.newton import Joint, LatentMode
from spatialcoda.inference.moments import Moments, RawMoments
from spatialcoda.inference.problem import LatentModel
from spatialcoda.likelihoods.base import RowTermsAt
from spatialcoda.numerics.batches import times_rows
from spatialcoda.numerics.calculus import jacobian
from spatialcoda.runtime.caching import cached_property


def factor_operations(model: LatentModel) -> float:
    """Estimate what a factor costs, in operations of a sparse one. It is inf if H is too large."""
    _, runs, size = model.selection.shape
    for effect in model.effects:
        runs += effect.sharing.copies
        size += effect.sharing.copies * greatest_rank(model.projector[:, effect.nodes])
    rows = len(model.rows)
    # Several threads each hold a Z.
    if size > settings.MOST_DENSE_UNKNOWNS or 5 * rows * runs * size > settings.MOST_CELLS:
        return np.inf
    return size**2 * ((size / 3 + rows) / settings.DENSE_SPEED + settings.ENTRY_OPERATIONS)


class DenseLaplace(Laplace):
    """The solver for few rows, whose cost hardly depends on the number of nodes."""

    name = "dense"

    def __init__(self, model: LatentModel, correction: Correction | None = None) -> None:
        super().__init__(model, correction, factor_operations(model))
        self.runs = Runs(model)

    def pools(self, thetas: np.ndarray) -> np.ndarray:
        return kriging.pools(self.model, thetas)

    def raw_moments(self, total: Summand) -> RawMoments:
        return kriging.on_nodes(self.runs, total)

    def _joint(self, theta: np.ndarray, terms_at: RowTermsAt) -> Joint:
        return DenseJoint(self.runs, theta, terms_at)

    def _solution(self, joint: Joint, mode: LatentMode) -> LaplaceSolution:
        return _DenseSolution(self, joint, mode)


class _DenseSolution(LaplaceSolution[DenseJoint, DenseSystem]):
    @property
    def coefficient_covariance(self) -> np.ndarray:
        count = len(self.model.prior_mean)
        return self.system.inverse[:count, :count].copy()

    @cached_property
    def row_covariance(self) -> np.ndarray:
        directions = self.joint.directions
        return directions @ self._run_covariance @ directions.T

    def summand(self, weight: float) -> Summand:
        return kriging.summand(self.joint, self.mean, self.system.inverse, weight)

    def moments(self) -> Moments:
        return self._moments

    @cached_property
    def _moments(self) -> Moments:
        return Moments.from_raw(self.model.links, self.solver.raw_moments(self.summand(1)))

    def draw(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        model, runs = self.model, self.joint.runs
        x = self.mean[:, None] + self.system.draw(count, rng)
        nodes = np.empty((model.projector.shape[1], len(self.joint.directions), count))
        for number, effect in enumerate(model.effects):
            whitened = runs.spaces[number].whitened(self.theta[effect.structure_theta])
            loadings = self.joint.directions[:, runs.effect_runs[number]]
            copies = loadings.shape[1]
            z = x[runs.effect_unknowns[number]].reshape(copies, -1, count)
            residuals = whitened.residuals(copies * count, rng).reshape(-1, copies, count)
            nodes[effect.nodes] = loadings @ (
                (whitened.directions() @ z).swapaxes(0, 1) + residuals
            )
        return x[: len(model.prior_mean)], nodes

    def gradient_by_effects(self, eta_step: np.ndarray) -> np.ndarray:
        joint, point, runs = self.joint, self.point, self.joint.runs
        pulls = point.score - self._skew - times_rows(point.curvature, eta_step)
        by_directions = pulls.T @ joint.amounts(self.mode.x)
        by_directions += point.score.T @ joint.amounts(self._step)
        by_directions -= (point.curvature @ joint.directions @ self._run_covariance).sum(axis=0)

        gradient = np.zeros(len(self.theta))
        for number, effect in enumerate(self.model.effects):
            of_effect = runs.effect_runs[number]
            sharing_theta = self.theta[effect.sharing_theta]
            loading_slopes = jacobian(effect.sharing.embedded_loadings, sharing_theta, batched=True)
            gradient[effect.sharing_theta] = np.tensordot(
                loading_slopes, by_directions[:, of_effect]
            )

            space = runs.spaces[number]
            by_root = space.at_rows.T @ self._gradient_by_columns(number, pulls)
            root_slopes = space.root_slopes(self.theta[effect.structure_theta])
            gradient[effect.structure_theta] = np.tensordot(root_slopes, by_root)
        return gradient

    def _gradient_by_columns(self, effect_number: int, pulls: np.ndarray) -> np.ndarray:
        """Return the derivative by one effect's A O R, which all its copies share."""
        runs = self.joint.runs
        of_effect = runs.effect_runs[effect_number]
        unknowns = runs.effect_unknowns[effect_number]
        loadings = self.joint.directions[:, of_effect]
        copies, rank = loadings.shape[1], runs.spaces[effect_number].rank
        by_columns = pulls @ loadings @ self.mode.x[unknowns].reshape(copies, rank)
        by_columns += self.point.score @ loadings @ self._step[unknowns].reshape(copies, rank)
        covariances = self._cross_covariance[..., unknowns].reshape(-1, len(pulls), copies, rank)
        curvature = self.system.run_curvature[:, of_effect]
        return by_columns - np.einsum("iab,biar->ir", curvature, covariances)

    @cached_property
    def _cross_covariance(self) -> np.ndarray:
        """Z, as runs × N × unknowns."""
        columns, inverse = self.joint.columns, self.system.inverse
        covariances = np.empty((len(self.joint.runs.slices), *columns.shape))
        for run, of_run in zip(self.joint.runs.slices, covariances, strict=True):
            np.matmul(columns[:, run], inverse[run], out=of_run)
        return covariances

    @cached_property
    def _run_covariance(self) -> np.ndarray:
        """The covariance of each row's φ."""
        run_count = len(self._cross_covariance)
        by_run = self.joint.amounts(self._cross_covariance).reshape(run_count, -1, run_count)
        return np.ascontiguousarray(by_run.swapaxes(0, 1))
