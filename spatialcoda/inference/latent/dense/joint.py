"""The joint log density at one θ on dense unknowns, in the symbols of `laplace` and `row_space`.

The unknowns x are the coefficients β, and then the z of each copy of each effect. They fall into
*runs*. All unknowns of run a enter the predictors in one direction d_a, which is a column of an
effect's L, or that of some coefficients. Unknown j has a column c_j over the rows, from X or from
A O R. So

    η_i = Σ_a φ_ia d_a,    φ_ia = Σ_{j in run a} c_ij x_j,
    H_jk = Σ_i c_ij c_ik d_aᵀ W_i d_b + Λ_jk,    for j in run a and k in run b,

where Λ = diag(Π, I).
"""

from itertools import pairwise

import numpy as np
from scipy.linalg import lapack

from spatialcoda.inference.latent.dense.row_space import RowSpace
from spatialcoda.inference.latent.newton import JointPoint
from spatialcoda.inference.problem import LatentModel
from spatialcoda.likelihoods.base import RowTermsAt
from spatialcoda.linalg import Pattern
from spatialcoda.numerics.batches import log_determinants
from spatialcoda.runtime.caching import cached_property

# A pivot that cancels to this fraction of its diagonal entry has about two digits left.
_LEAST_RELATIVE_PIVOT = 1e-14


class Runs:
    """The numbering of the unknowns, which is the same for every theta.

    Attributes
    ----------
    spaces
        Each effect's row space.
    starts, slices, run_of
        Where each run begins, its unknowns, and each unknown's run.
    effect_runs, effect_unknowns
        Each effect's runs, and its unknowns.
    covariates, coefficient_directions
        The coefficients' columns c, and the directions d of their runs.
    """

    def __init__(self, model: LatentModel) -> None:
        self.model = model
        self.spaces = _row_spaces(model)
        self.covariates = model.covariates[:, model.coefficient_terms]
        directions = model.coefficient_directions
        begins_a_run = np.append(True, np.diff(directions, axis=1).any(axis=0))
        self.coefficient_directions = directions[:, begins_a_run]

        starts = np.flatnonzero(begins_a_run).tolist()
        self.size = directions.shape[1]
        self.effect_runs, self.effect_unknowns = [], []
        for effect, space in zip(model.effects, self.spaces, strict=True):
            copies = effect.sharing.copies
            end = self.size + copies * space.rank
            self.effect_runs.append(slice(len(starts), len(starts) + copies))
            self.effect_unknowns.append(slice(self.size, end))
            starts += range(self.size, end, space.rank)
            self.size = end
        self.starts = np.array(starts)
        self.slices = [slice(*ends) for ends in pairwise([*starts, self.size])]
        self.run_of = np.repeat(np.arange(len(starts)), np.diff([*starts, self.size]))
        self._indicators = np.eye(len(starts))[self.run_of]

    def summed(self, by_unknown: np.ndarray) -> np.ndarray:
        """Sum the last axis over each run."""
        return np.add.reduceat(by_unknown, self.starts, axis=-1)

    def spread(self, x: np.ndarray) -> np.ndarray:
        """Put each run's unknowns into a column of their own, with zeros elsewhere."""
        return self._indicators * x[:, None]


def _row_spaces(model: LatentModel) -> list[RowSpace]:
    """Return each effect's row space. An effect and its twin share one."""
    spaces = {}
    keys = [(id(effect.structure), effect.sharing.by) for effect in model.effects]
    for key, effect in zip(keys, model.effects, strict=True):
        links = model.links.matrix(np.ones(len(model.links)))[effect.nodes, effect.nodes]
        if key not in spaces:
            projector = model.projector[:, effect.nodes]
            spaces[key] = RowSpace(effect.structure, projector, Pattern.of(links))
    return [spaces[key] for key in keys]


class DenseJoint:
    """The function f at one theta.

    Attributes
    ----------
    columns : N × unknowns
        Each c_j.
    directions : P × runs
        Each d_a.
    roots
        Each effect's R.
    """

    def __init__(self, runs: Runs, theta: np.ndarray, terms_at: RowTermsAt) -> None:
        model = runs.model
        self.model = model
        self.runs = runs
        self.theta = theta
        self.psi = theta[model.psi]
        self.size = runs.size
        self.prior_log_determinant = model.prior_log_determinant
        self._terms_at = terms_at

        self.roots = []
        columns = [runs.covariates]
        directions = [runs.coefficient_directions]
        for effect, space in zip(model.effects, runs.spaces, strict=True):
            self.roots.append(space.root(theta[effect.structure_theta]))
            loadings = effect.sharing.embedded_loadings(theta[effect.sharing_theta])
            columns += [space.at_rows @ self.roots[-1]] * loadings.shape[1]
            directions.append(loadings)
        self.columns = np.concatenate(columns, axis=1)
        self.directions = np.concatenate(directions, axis=1)

    def amounts(self, x: np.ndarray) -> np.ndarray:
        """Return φ."""
        return self.columns @ self.runs.spread(x)

    def predictors(self, x: np.ndarray) -> np.ndarray:
        """Return η = J x."""
        return self.amounts(x) @ self.directions.T

    def pull_back(self, by_eta: np.ndarray) -> np.ndarray:
        """Multiply by Jᵀ, which turns a gradient by η into one by x."""
        by_run = self.columns.T @ (by_eta @ self.directions)
        return by_run[np.arange(self.size), self.runs.run_of]

    def at(self, x: np.ndarray, _previous: JointPoint | None = None) -> JointPoint:
        """Evaluate f and its gradient. The optimiser passes its last point, which is not needed."""
        model = self.model
        coefficients = slice(len(model.prior_mean))
        eta = self.predictors(x)
        rows = self._terms_at(eta)

        deviation = x.copy()
        deviation[coefficients] -= model.prior_mean
        penalty_gradient = deviation.copy()
        penalty_gradient[coefficients] = model.prior_precision @ deviation[coefficients]
        value = float(rows.value - deviation @ penalty_gradient / 2)
        gradient = self.pull_back(rows.score) - penalty_gradient
        return JointPoint(value, gradient, eta, rows.score, rows.curvature)

    def factored(self, curvature: np.ndarray) -> "DenseSystem":
        """Factor H for this W."""
        return DenseSystem(self, curvature)


class DenseSystem:
    """The factored H for one W of the rows. Raises `LinAlgError` unless it is positive definite.

    Attributes
    ----------
    run_curvature : N × runs × runs
        Each d_aᵀ W_i d_b.
    """

    def __init__(self, joint: DenseJoint, curvature: np.ndarray) -> None:
        runs, columns = joint.runs, joint.columns
        self.run_curvature = joint.directions.T @ curvature @ joint.directions

        # Only the lower triangle is filled. Its transpose is the upper one in Fortran's order.
        hessian = np.zeros((joint.size, joint.size))
        for number, run in enumerate(runs.slices):
            earlier = slice(run.stop)
            weighted = self.run_curvature[:, number].take(runs.run_of[earlier], axis=1)
            weighted *= columns[:, earlier]
            hessian[run, earlier] = columns[:, run].T @ weighted
        count = len(joint.model.prior_mean)
        hessian[:count, :count] += joint.model.prior_precision
        diagonal = np.einsum("jj->j", hessian)
        diagonal[count:] += 1

        least_pivots = _LEAST_RELATIVE_PIVOT * diagonal
        self._root, failed = lapack.dpotrf(hessian.T, overwrite_a=True)
        if failed or not (np.diagonal(self._root) ** 2 > least_pivots).all():
            raise np.linalg.LinAlgError("The matrix is not positive definite.")
        self.log_determinant = float(log_determinants(self._root))

    def solve(self, right: np.ndarray) -> np.ndarray:
        """Return H⁻¹ times a vector."""
        return lapack.dpotrs(self._root, right)[0]

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Return columns of draws from N(0, H⁻¹)."""
        return lapack.dtrtrs(self._root, rng.standard_normal((len(self._root), count)))[0]

    @cached_property
    def inverse(self) -> np.ndarray:
        """H⁻¹."""
        upper = lapack.dpotri(self._root)[0]
        inverse = upper.T + upper
        np.einsum("jj->j", inverse)[:] /= 2
        return inverse
