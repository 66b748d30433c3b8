"""The general solver: Laplace's approximation on one sparse system, for any model.

The unknowns x are the coefficients and then the unit fields u, with F = u Lᵀ in each effect.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from spatialcoda.inference.conditional import Conditional, Expansion, invert
from spatialcoda.inference.contracts import Point
from spatialcoda.inference.latent.hessians import Hessian
from spatialcoda.inference.latent.layout import Layout
from spatialcoda.inference.latent.row_terms import Correction, RowTerms, exact_terms
from spatialcoda.inference.problem import LatentModel
from spatialcoda.numerics.calculus import jacobian
from spatialcoda.numerics.optimise import maximise
from spatialcoda.numerics.points import positive_definite
from spatialcoda.runtime.caching import cached_property
from spatialcoda.runtime.copying import Copyable

_ROUNDS, _STEPS_PER_FACTOR = 60, 20
# Squared distances to the mode, in posterior sds, for a solution and for a rough one.
_AT_MODE, _NEAR_MODE = 1e-9, 1e-3
# The largest change of any predictor in one step.
_LONGEST_STEP = 4.0
_WIDEST_EXPANSION = 3.0
# What a step of Newton's method costs in the interpreter.
_STEP_OPERATIONS = 1.2e7
# Up to this multiple of those costs, one more factor is repaid by the steps that it saves.
_CHEAP_FACTOR = 4

# From the rows' predictors to their terms.
RowTermsAt = Callable[[np.ndarray], RowTerms]


class Laplace(Copyable):
    """What every theta shares: the layout, and the variational correction if there is one."""

    def __init__(self, model: LatentModel) -> None:
        self.model, self.layout = model, Layout(model)
        self.hessian = Hessian.cheapest(self.layout)
        self.pairs = model.pairs[:, self.layout.touched]
        self.gather, self.collect = model.projector.T.tocsr(), self.pairs.T.tocsr()
        self.exact = model.likelihood.is_gaussian(model.rows)
        self.correction: Correction | None = None
        self._row_operations = _STEP_OPERATIONS + model.likelihood.operations(model.rows)
        self.factors_cheaply = self.hessian.operations < _CHEAP_FACTOR * self._row_operations

    @property
    def operations(self) -> float:
        return (self._row_operations + self.hessian.operations) * (1 if self.exact else 2)

    def corrected(self, correction: Correction | None) -> "Laplace":
        return self._with(correction=correction)

    def solve(
        self, theta: np.ndarray, near: Point | None = None, *, rough: bool = False
    ) -> "Solution":
        start = near if isinstance(near, Solution) else None
        if rough and start and start.joint.solver is self and np.array_equal(start.theta, theta):
            return start
        joint = _Joint(self, theta, partial(self._terms, theta[self.model.psi]), rough)
        return Solution(joint, start)

    def solve_with(self, terms: RowTermsAt, theta: np.ndarray, near: "Solution") -> "Solution":
        """A rough solution for other terms than the rows' own."""
        return Solution(_Joint(self, theta, terms, rough=True), near)

    def _terms(self, psi: np.ndarray, eta: np.ndarray) -> RowTerms:
        terms = exact_terms(self.model, psi, eta)
        return terms if self.correction is None else self.correction.added_to(terms, eta)


class _Point(NamedTuple):
    value: float
    gradient: np.ndarray
    eta: np.ndarray
    score: np.ndarray
    curvature: np.ndarray


class _Joint:
    """The log density of the rows and x, at one theta."""

    def __init__(self, solver: Laplace, theta: np.ndarray, terms: RowTermsAt, rough: bool) -> None:
        model, layout, self.terms, self.rough = solver.model, solver.layout, terms, rough
        self.solver, self.model, self.theta, self.psi = solver, model, theta, theta[model.psi]
        _, width, self.split = model.selection.shape
        self.loadings = np.zeros((len(layout.used), width, layout.used.shape[1]))
        self.log_determinant = model.prior_log_determinant
        self.priors, precisions = [], []
        for effect in model.effects:
            own = effect.sharing.placed(theta[effect.sharing_theta])
            self.loadings[effect.nodes, :, : own.shape[1]] = own
            inner = theta[effect.structure_theta]
            precisions.append(values := effect.structure.precision(inner))
            self.priors.append((layout.own(effect.nodes), effect.structure.pattern.matrix(values)))
            self.log_determinant += own.shape[1] * effect.structure.log_determinant(inner)
        self.hessian = solver.hessian.at(precisions)

    def nodes(self, x: np.ndarray) -> np.ndarray:
        return np.einsum("mpr,mr->mp", self.loadings, self.solver.layout.padded(x[self.split :]))

    def predictors(self, x: np.ndarray) -> np.ndarray:
        fixed = self.model.covariates @ (self.model.selection @ x[: self.split])
        return fixed + self.model.projector @ self.nodes(x)

    def pull_back(self, by_eta: np.ndarray) -> np.ndarray:
        """The transpose of `predictors`."""
        fixed = np.tensordot(self.model.covariates.T @ by_eta, self.model.selection)
        by_nodes = np.einsum("mpr,mp->mr", self.loadings, self.solver.gather @ by_eta)
        return np.concatenate([fixed, by_nodes[self.solver.layout.used]])

    def at(self, x: np.ndarray, _: _Point | None = None) -> _Point:
        model, eta = self.model, self.predictors(x)
        offset = np.concatenate([x[: self.split] - model.prior_mean, x[self.split :]])
        pull = np.empty_like(x)
        pull[: self.split] = model.prior_precision @ offset[: self.split]
        for own, precision in self.priors:
            pull[self.split + own] = precision @ x[self.split + own]
        value, score, curvature = self.terms(eta)
        return _Point(
            float(value - offset @ pull / 2), self.pull_back(score) - pull, eta, score, curvature
        )


class _System:
    """The factored Hessian for one set of row curvatures W."""

    def __init__(self, joint: _Joint, curvature: np.ndarray) -> None:
        model, layout, loadings = joint.model, joint.solver.layout, joint.loadings
        terms, width, self.split = model.selection.shape
        flat = model.selection.reshape(-1, self.split)
        self.by_link = (joint.solver.collect @ curvature.reshape(-1, width**2)).reshape(
            -1, width, width
        )
        self.factor = joint.hessian.given(loadings, curvature, self.by_link)
        weighted = curvature[:, :, None, :] * model.covariates[:, None, :, None]
        weighted = weighted.reshape(len(curvature), -1)
        self.by_node = (joint.solver.gather @ weighted).reshape(-1, width, len(flat)) @ flat
        cross = (loadings.mT @ self.by_node)[layout.used]
        self.solved = self.factor.solve(cross)
        own = flat.T @ (model.covariates.T @ weighted).reshape(len(flat), -1) @ flat
        schur = own + model.prior_precision - cross.T @ self.solved
        self.coefficient_covariance, log_determinant = invert(schur)
        self.log_determinant = log_determinant + self.factor.log_determinant

    def solve(self, right: np.ndarray) -> np.ndarray:
        top, bottom = right[: self.split], right[self.split :]
        coefficients = self.coefficient_covariance @ (top - self.solved.T @ bottom)
        return np.concatenate(
            [coefficients, self.factor.solve(bottom) - self.solved @ coefficients]
        )


def _start(joint: _Joint, near: "Solution | None") -> tuple[np.ndarray, _System]:
    """Where Newton's method begins, and a factor for its first steps."""
    model = joint.model
    if near is None:
        guess = model.likelihood.guess(model.rows)
        curvature = positive_definite(model.likelihood.derivatives(model.rows, guess, joint.psi)[1])
        return _least_squares(joint, guess, 0 * guess, curvature)
    # A rough solution is for a theta that is far away, where the old factor guides poorly.
    if joint.rough and joint.solver.factors_cheaply:
        with suppress(np.linalg.LinAlgError):
            return _least_squares(joint, near.point.eta, near.point.score, near.point.curvature)
    return near.mode, near.system


def _least_squares(
    joint: _Joint, eta: np.ndarray, score: np.ndarray, curvature: np.ndarray
) -> tuple[np.ndarray, _System]:
    """The mode, if the rows' terms were the quadratics with this gradient and W at `eta`."""
    system = _System(joint, curvature)
    right = joint.pull_back(score + np.einsum("npq,nq->np", curvature, eta))
    right[: joint.split] += joint.model.prior_precision @ joint.model.prior_mean
    return system.solve(right), system


def _find_mode(joint: _Joint, near: "Solution | None") -> tuple[np.ndarray, _Point, _System]:
    """Newton's method. Between factorisations, the last factor preconditions cheap BFGS steps."""
    if joint.solver.exact:
        x = np.zeros(joint.split + joint.solver.layout.size)
        point = joint.at(x)
        system = _System(joint, point.curvature)
        x = system.solve(point.gradient)
        return x, joint.at(x), system
    x, system = _start(joint, near)
    point, gain = joint.at(x), np.inf
    enough = _NEAR_MODE if joint.rough else _AT_MODE
    for _ in range(_ROUNDS):
        began = point.value
        x, point, _ = maximise(
            joint.at,
            x,
            point,
            system.solve,
            tolerance=enough / 10,
            steps=_STEPS_PER_FACTOR,
            reach=lambda move: np.abs(joint.predictors(move)).max() / _LONGEST_STEP,
        )
        try:
            system = _System(joint, point.curvature)
        except np.linalg.LinAlgError:
            # Far from the mode the total can be indefinite; all rows then switch together.
            system = _System(joint, positive_definite(point.curvature))
            continue
        gain, before = point.gradient @ system.solve(point.gradient), gain
        # Rounding in a huge precision can stall the last digits.
        if gain < enough or before / 2 < gain < 1e4 * _AT_MODE:
            return x, point, system
        if gain > before / 2 and point.value < began + 1e-6:
            break
    raise np.linalg.LinAlgError("Newton's method did not find the mode of the latent field.")


class Solution(Conditional):
    """The normal at the mode of the joint density, with its mean corrected for skew."""

    def __init__(self, joint: _Joint, near: "Solution | None") -> None:
        self.joint, self.model, self.theta = joint, joint.model, joint.theta
        self.layout, self.correction = joint.solver.layout, joint.solver.correction
        self.mode, self.point, self.system = _find_mode(joint, near)
        self.coefficient_covariance = self.system.coefficient_covariance
        self.log_evidence = (
            self.point.value + (joint.log_determinant - self.system.log_determinant) / 2
        )
        if self.correction is not None:
            self.log_evidence += self.correction.evidence(self.point.eta, joint.psi)

    @cached_property
    def mean(self) -> np.ndarray:
        return self.mode - self.system.solve(self.joint.pull_back(self._bounded_skew))

    @cached_property
    def means(self) -> tuple[np.ndarray, np.ndarray]:
        return self.mean[: self.joint.split], self.joint.nodes(self.mean)

    def response(self) -> np.ndarray:
        return -self.joint.loadings @ self.layout.padded(self.system.solved)

    def link_covariance(self) -> np.ndarray:
        links, loadings = self.model.links, self.joint.loadings
        blocks = self.system.factor.blocks(np.arange(len(links)))
        return loadings[links.rows] @ blocks @ loadings[links.columns].mT

    def node_noise(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return self.joint.loadings @ self.layout.padded(self.system.factor.draw(count, rng))

    def expansion(self) -> Expansion | None:
        own = self.point.eta, self._bounded_skew, self.point.score, self.point.curvature
        return None if self.joint.solver.exact else Expansion(*own)

    def evidence_gradient(self) -> np.ndarray:
        model, joint, point, system, theta = (
            self.model,
            self.joint,
            self.point,
            self.system,
            self.theta,
        )
        layout, (first, second) = self.layout, self.layout.ends
        shift = joint.predictors(self._mean_step)
        gradient = np.zeros(len(theta))
        gradient[model.psi] = model.likelihood.parameter_gradient(
            model.rows, point.eta, joint.psi, self.row_covariance, shift
        )
        if self.correction is not None:
            gradient[model.psi] += self.correction.psi_gradient(joint.psi)
        fields, moved = self.mode[joint.split :], self._mean_step[joint.split :]
        # Cov(u, u) = selected inverse + spread spreadᵀ, and Cov(coefficients, u) = −root spreadᵀ.
        root = np.linalg.cholesky(self.coefficient_covariance)
        spread = system.solved @ root
        padded = layout.padded(spread)
        blocks = self._touched_blocks + padded[first] @ padded[second].mT
        # Each node's share of the derivative by its loadings: M × P × R.
        drift = point.score - self._skew - np.einsum("npq,nq->np", point.curvature, shift)
        by_loadings = (joint.solver.gather @ drift)[..., None] * layout.padded(fields)[:, None]
        by_loadings += (joint.solver.gather @ point.score)[..., None] * layout.padded(moved)[
            :, None
        ]
        by_loadings += system.by_node @ root @ padded.mT
        by_link = system.by_link @ joint.loadings[first] @ blocks
        for number, effect in enumerate(model.effects):
            own = layout.own(effect.nodes)
            ending_here = (second >= effect.nodes.start) & (second < effect.nodes.stop)
            total = by_loadings[effect.nodes].sum(axis=0) - by_link[ending_here].sum(axis=0)
            slopes = jacobian(effect.sharing.placed, theta[effect.sharing_theta], batched=True)
            gradient[effect.sharing_theta] = np.tensordot(slopes, total[:, : own.shape[1]])
            inner = theta[effect.structure_theta]
            inverse = system.factor.traces(number)
            loose = spread[own].reshape(len(own), -1)
            changes = own.shape[1] * jacobian(effect.structure.log_determinant, inner)
            for j, change in enumerate(jacobian(effect.structure.precision, inner)):
                matrix = effect.structure.pattern.matrix(change)
                changes[j] -= change @ inverse + np.vdot(matrix @ loose, loose)
                changes[j] -= np.vdot(matrix @ fields[own], (fields + 2 * moved)[own])
            gradient[effect.structure_theta] = changes / 2
        return gradient

    @cached_property
    def _touched_blocks(self) -> np.ndarray:
        return self.system.factor.blocks(self.layout.touched)

    @cached_property
    def row_covariance(self) -> np.ndarray:
        model, solver, loadings = self.model, self.joint.solver, self.joint.loadings
        (count, terms), (_, width, size) = model.covariates.shape, model.selection.shape
        first, second = self.layout.ends
        linked = loadings[first] @ self._touched_blocks @ loadings[second].mT
        slopes = model.covariates @ model.selection.reshape(terms, -1)
        slopes += model.projector @ self.response().reshape(-1, width * size)
        slopes = slopes.reshape(-1, size) @ np.linalg.cholesky(self.coefficient_covariance)
        slopes = slopes.reshape(count, width, size)
        return (solver.pairs @ linked.reshape(-1, width**2)).reshape(
            -1, width, width
        ) + slopes @ slopes.mT

    @cached_property
    def _skew(self) -> np.ndarray:
        """s = ½ ∂ tr(V W) / ∂eta, less what the correction already holds."""
        model, eta = self.model, self.point.eta
        skew = model.likelihood.skew(model.rows, eta, self.joint.psi, self.row_covariance)
        if self.correction is None:
            return skew
        return skew + self.correction.added_skew(eta, self.row_covariance)

    @cached_property
    def _bounded_skew(self) -> np.ndarray:
        """The step grows like a variance, and a true mean lies within two sds of the mode."""
        sds = np.sqrt(np.diagonal(self.row_covariance, 0, 1, 2))
        return self._skew * _WIDEST_EXPANSION / np.maximum(sds, _WIDEST_EXPANSION)

    @cached_property
    def _mean_step(self) -> np.ndarray:
        """The implicit part of the gradient, which is also the step from mode to mean."""
        return -self.system.solve(self.joint.pull_back(self._skew))
