"""The general path: Laplace's approximation on one sparse system, for any model.

The unknowns x are the coefficients and then the unit fields u, with F = u Lᵀ in each effect.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from spatialcoda.inference.latent.conditional import Conditional, Expansion, Path, invert
from spatialcoda.inference.latent.hessians import Hessian
from spatialcoda.inference.latent.layout import Layout
from spatialcoda.inference.latent.variational import Exact, Local, Spread, Tilted
from spatialcoda.inference.problem import LatentModel
from spatialcoda.numerics.calculus import jacobian
from spatialcoda.numerics.optimise import maximise
from spatialcoda.numerics.points import positive_definite
from spatialcoda.runtime.caching import cached_property
from spatialcoda.runtime.copying import Copyable

_ROUNDS, _STEPS_PER_FACTOR = 60, 20
_AT_MODE, _NEAR_MODE = 1e-9, 1e-4
# The largest change of any predictor in one step.
_LONGEST_STEP = 4.0
_WIDEST_EXPANSION = 3.0
_SLIGHT, _SETTLED, _SWEEPS = 0.05, 0.02, 40


class Coupled(Copyable):
    """The layout, which every theta shares."""

    cheap = False

    def __init__(self, model: LatentModel) -> None:
        self.model, self.layout = model, Layout(model)
        self.hessian = Hessian.cheapest(self.layout)
        self.pairs = model.pairs[:, self.layout.touched]
        self.gather, self.collect = model.projector.T.tocsr(), self.pairs.T.tocsr()
        # The rows' marginals, once the path is corrected: their spread and their means.
        self.marginals: tuple[Spread, np.ndarray] | None = None
        self.exact = model.likelihood.is_gaussian(model.rows)

    def solve(
        self, theta: np.ndarray, near: Conditional | None = None, *, rough: bool = False
    ) -> Conditional:
        psi, start = theta[self.model.psi], near if isinstance(near, _Solution) else None
        if self.marginals is None:
            return _Solution(_Joint(self, theta, Exact(self.model, psi), rough), start)
        joint = _Joint(self, theta, Tilted(*self.marginals, psi), rough)
        return _Solution(joint, start, self.marginals[0])

    def corrected(self, state: Any) -> tuple[Path, Conditional, float, bool]:
        """The path with variational normals, from sweeps at one theta; and its solution there.

        Then the largest move from Laplace's mean or sd, in sds, and whether the sweeps settled.
        """
        if self.exact:
            return self, state, 0.0, True
        model, first = self.model, state
        covariance = state.row_covariance
        before = state.joint.predictors(state.mean), np.diagonal(covariance, 0, 1, 2) ** 0.5
        # Where the step from mode to mean is this short, the next order is not felt.
        if np.sqrt((((before[0] - state.point.eta) / (before[1] + 1e-12)) ** 2).mean()) < _SLIGHT:
            return self, state, 0.0, True
        change, damping = np.inf, 1.0
        for _ in range(_SWEEPS):
            spread = Spread(model, covariance)
            terms = partial(spread.average, state.theta[model.psi])
            try:
                state = _Solution(_Joint(self, state.theta, terms, True), state, spread)
            except np.linalg.LinAlgError:
                return self, first, np.inf, False
            old, sds = (
                np.diagonal(x, 0, 1, 2) ** 0.5 + 1e-12 for x in (covariance, state.row_covariance)
            )
            last, change = change, np.abs(np.log(sds / old)).max()
            if change < _SETTLED:
                break
            damping = damping / 2 if change > 0.9 * last and damping > 0.2 else damping
            covariance = covariance + damping * (state.row_covariance - covariance)
        size = (
            np.maximum(np.abs(state.point.eta - before[0]), np.abs(sds - before[1])) / sds
        ).max()
        path = self._with(marginals=(spread, state.point.eta))
        return path, state, max(float(size), 1e-9), bool(change < _SETTLED)


class _Point(NamedTuple):
    value: float
    gradient: np.ndarray
    eta: np.ndarray
    score: np.ndarray
    curvature: np.ndarray


class _Joint:
    """The log density of the rows and x, at one theta."""

    def __init__(
        self, path: Coupled, theta: np.ndarray, terms: Callable[[np.ndarray], Local], rough: bool
    ) -> None:
        model, layout, self.terms, self.rough = path.model, path.layout, terms, rough
        self.path, self.model, self.theta, self.psi = path, model, theta, theta[model.psi]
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
        self.hessian = path.hessian.at(precisions)

    def nodes(self, x: np.ndarray) -> np.ndarray:
        return np.einsum("mpr,mr->mp", self.loadings, self.path.layout.padded(x[self.split :]))

    def predictors(self, x: np.ndarray) -> np.ndarray:
        fixed = self.model.covariates @ (self.model.selection @ x[: self.split])
        return fixed + self.model.projector @ self.nodes(x)

    def pull_back(self, by_eta: np.ndarray) -> np.ndarray:
        """The transpose of `predictors`."""
        fixed = np.tensordot(self.model.covariates.T @ by_eta, self.model.selection)
        by_nodes = np.einsum("mpr,mp->mr", self.loadings, self.path.gather @ by_eta)
        return np.concatenate([fixed, by_nodes[self.path.layout.used]])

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
        model, layout, loadings = joint.model, joint.path.layout, joint.loadings
        terms, width, self.split = model.selection.shape
        flat = model.selection.reshape(-1, self.split)
        self.by_link = (joint.path.collect @ curvature.reshape(-1, width**2)).reshape(
            -1, width, width
        )
        self.factor = joint.hessian.given(loadings, curvature, self.by_link)
        weighted = curvature[:, :, None, :] * model.covariates[:, None, :, None]
        weighted = weighted.reshape(len(curvature), -1)
        self.by_node = (joint.path.gather @ weighted).reshape(-1, width, len(flat)) @ flat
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


def _first_step(joint: _Joint) -> tuple[np.ndarray, _System]:
    """The weighted least-squares fit to each row's own guess."""
    model = joint.model
    guess = model.likelihood.guess(model.rows)
    curvature = positive_definite(model.likelihood.derivatives(model.rows, guess, joint.psi)[1])
    system = _System(joint, curvature)
    right = joint.pull_back(np.einsum("npq,nq->np", curvature, guess))
    right[: joint.split] += model.prior_precision @ model.prior_mean
    return system.solve(right), system


def _find_mode(joint: _Joint, near: "_Solution | None") -> tuple[np.ndarray, _Point, _System]:
    """Newton's method. Between factorisations, the last factor preconditions cheap BFGS steps."""
    if joint.path.exact:
        x = np.zeros(joint.split + joint.path.layout.size)
        point = joint.at(x)
        system = _System(joint, point.curvature)
        x = system.solve(point.gradient)
        return x, joint.at(x), system
    x, system = _first_step(joint) if near is None else (near.mode, near.system)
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


class _Solution(Conditional):
    """With a `spread`, the joint's terms are averages over it, and the normal is variational."""

    def __init__(
        self, joint: _Joint, near: "_Solution | None", spread: Spread | None = None
    ) -> None:
        self.joint, self.model, self.theta, self.spread = joint, joint.model, joint.theta, spread
        self.layout = joint.path.layout
        self.mode, self.point, self.system = _find_mode(joint, near)
        self.coefficient_covariance = self.system.coefficient_covariance
        self.log_evidence = (
            self.point.value + (joint.log_determinant - self.system.log_determinant) / 2
        )
        if spread is not None:
            # The averages and the determinant both count the rows' spread.
            self.log_evidence += np.vdot(spread.covariance, self.point.curvature) / 2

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
        return None if self.joint.path.exact else Expansion(*own)

    def evidence_gradient(self) -> np.ndarray:
        model, joint, point, system, theta = (
            self.model,
            self.joint,
            self.point,
            self.system,
            self.theta,
        )
        layout, (first, second) = self.layout, self.layout.ends
        shift = joint.predictors(self._correction)
        gradient = np.zeros(len(theta))
        gradient[model.psi] = model.likelihood.parameter_gradient(
            model.rows, point.eta, joint.psi, self.row_covariance, shift
        )
        fields, moved = self.mode[joint.split :], self._correction[joint.split :]
        # Cov(u, u) = selected inverse + spread spreadᵀ, and Cov(coefficients, u) = −root spreadᵀ.
        root = np.linalg.cholesky(self.coefficient_covariance)
        spread = system.solved @ root
        padded = layout.padded(spread)
        blocks = self._touched_blocks + padded[first] @ padded[second].mT
        # Each node's share of the derivative by its loadings: M × P × R.
        drift = point.score - self._skew - np.einsum("npq,nq->np", point.curvature, shift)
        by_loadings = (joint.path.gather @ drift)[..., None] * layout.padded(fields)[:, None]
        by_loadings += (joint.path.gather @ point.score)[..., None] * layout.padded(moved)[:, None]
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
        model, path, loadings = self.model, self.joint.path, self.joint.loadings
        (count, terms), (_, width, size) = model.covariates.shape, model.selection.shape
        first, second = self.layout.ends
        linked = loadings[first] @ self._touched_blocks @ loadings[second].mT
        slopes = model.covariates @ model.selection.reshape(terms, -1)
        slopes += model.projector @ self.response().reshape(-1, width * size)
        slopes = slopes.reshape(-1, size) @ np.linalg.cholesky(self.coefficient_covariance)
        slopes = slopes.reshape(count, width, size)
        return (path.pairs @ linked.reshape(-1, width**2)).reshape(
            -1, width, width
        ) + slopes @ slopes.mT

    @cached_property
    def _skew(self) -> np.ndarray:
        model = self.model
        if self.spread is not None:
            return np.zeros_like(self.point.eta)
        return model.likelihood.skew(
            model.rows, self.point.eta, self.joint.psi, self.row_covariance
        )

    @cached_property
    def _bounded_skew(self) -> np.ndarray:
        """The step grows like a variance, and a true mean lies within two sds of the mode."""
        sds = np.sqrt(np.diagonal(self.row_covariance, 0, 1, 2))
        return self._skew * _WIDEST_EXPANSION / np.maximum(sds, _WIDEST_EXPANSION)

    @cached_property
    def _correction(self) -> np.ndarray:
        """The implicit part of the gradient, which is also the step from mode to mean."""
        return -self.system.solve(self.joint.pull_back(self._skew))
