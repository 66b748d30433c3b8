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

from spatialcoda.inference.latent.dense.row_space import RowSpace
from spatialcoda.inference.latent.newton import JointPoint
from spatialcoda.inference.problem import LatentModel
from spatialcoda.likelihoods.base import RowTermsAt
from spatialcoda.linalg import Pattern
from spatialcoda.linalg.dense import DenseCholesky
from spatialcoda.runtime.compiling import compiled


class Runs:
    """The numbering of the unknowns, which is the same for every theta.

    Attributes
    ----------
    spaces
        Each effect's row space.
    starts, slices, run_of
        Where each run begins and the last one ends; each run's unknowns; and each unknown's run.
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
        self.starts = np.array([*starts, self.size])
        self.slices = [slice(*ends) for ends in pairwise(self.starts.tolist())]
        self.run_of = np.repeat(np.arange(len(starts)), np.diff(self.starts))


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
    roots, coefficient_precision
        Each effect's R, and Π.
    """

    def __init__(self, runs: Runs, theta: np.ndarray, terms_at: RowTermsAt) -> None:
        model = runs.model
        self.model = model
        self.runs = runs
        self.theta = theta
        self.psi = theta[model.psi]
        self.size = runs.size
        self.coefficient_precision, self.prior_log_determinant = model.precision_at(theta)
        self._terms_at = terms_at

        self.roots = []
        columns = [runs.covariates]
        directions = [runs.coefficient_directions]
        for effect, space in zip(model.effects, runs.spaces, strict=True):
            self.roots.append(space.root(theta[effect.structure_theta]))
            loadings = effect.sharing.embedded_loadings(theta[effect.sharing_theta])
            columns += [space.at_rows @ self.roots[-1]] * loadings.shape[1]
            directions.append(loadings)
        self.columns = np.ascontiguousarray(np.concatenate(columns, axis=1))
        self.directions = np.concatenate(directions, axis=1)

    def amounts(self, x: np.ndarray) -> np.ndarray:
        """Return φ for one x; or for several blocks of N rows, with an x for each row."""
        return _run_sums(self.columns, x.reshape(-1, self.size), self.runs.starts)

    def predictors(self, x: np.ndarray) -> np.ndarray:
        """Return η = J x."""
        return self.amounts(x) @ self.directions.T

    def pull_back(self, by_eta: np.ndarray) -> np.ndarray:
        """Multiply by Jᵀ, which turns a gradient by η into one by x."""
        return _column_sums(self.columns, by_eta @ self.directions, self.runs.starts)

    def at(self, x: np.ndarray, _previous: JointPoint | None = None) -> JointPoint:
        """Evaluate f and its gradient. The optimiser passes its last point, which is not needed."""
        model = self.model
        coefficients = slice(len(model.prior_mean))
        eta = self.predictors(x)
        rows = self._terms_at(eta)

        deviation = x.copy()
        deviation[coefficients] -= model.prior_mean
        penalty_gradient = deviation.copy()
        penalty_gradient[coefficients] = self.coefficient_precision @ deviation[coefficients]
        value = float(rows.value - deviation @ penalty_gradient / 2)
        gradient = self.pull_back(rows.score) - penalty_gradient
        return JointPoint(value, gradient, eta, rows.score, rows.curvature)

    def factored(self, curvature: np.ndarray) -> "DenseSystem":
        """Factor H for this W."""
        return DenseSystem(self, curvature)


class DenseSystem(DenseCholesky):
    """The factored H for one W of the rows. Raises `NoSolution` unless it is positive definite.

    Attributes
    ----------
    run_curvature : N × runs × runs
        Each d_aᵀ W_i d_b.
    """

    def __init__(self, joint: DenseJoint, curvature: np.ndarray) -> None:
        runs, columns = joint.runs, joint.columns
        self.run_curvature = joint.directions.T @ curvature @ joint.directions

        # Only the lower triangle is needed.
        hessian = np.zeros((joint.size, joint.size))
        for number, run in enumerate(runs.slices):
            earlier = slice(run.stop)
            weighted = self.run_curvature[:, number].take(runs.run_of[earlier], axis=1)
            weighted *= columns[:, earlier]
            hessian[run, earlier] = columns[:, run].T @ weighted
        count = len(joint.model.prior_mean)
        hessian[:count, :count] += joint.coefficient_precision
        np.einsum("jj->j", hessian)[count:] += 1
        super().__init__(hessian)


@compiled
def _run_sums(columns: np.ndarray, factors: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Sum c_ij times a factor over each run. The shorter array's rows are taken in a cycle."""
    row_count = max(len(columns), len(factors))
    sums = np.empty((row_count, len(starts) - 1))
    for i in range(row_count):
        for run in range(len(starts) - 1):
            of_run = columns[i % len(columns), starts[run] : starts[run + 1]]
            factors_of_run = factors[i % len(factors), starts[run] : starts[run + 1]]
            total = 0.0
            for j in range(len(of_run)):
                total += of_run[j] * factors_of_run[j]
            sums[i, run] = total
    return sums


@compiled
def _column_sums(columns: np.ndarray, by_run: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Return, for each unknown j in run a, the sum over the rows of c_ij × by_run_ia."""
    sums = np.zeros(columns.shape[1])
    for i in range(len(columns)):
        for run in range(len(starts) - 1):
            of_run = columns[i, starts[run] : starts[run + 1]]
            sums_of_run = sums[starts[run] : starts[run + 1]]
            factor = by_run[i, run]
            for j in range(len(of_run)):
                sums_of_run[j] += factor * of_run[j]
    return sums
