"""The decoupled path from its table: many values of theta at once, for microseconds each."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from spatialcoda.inference.interpolation.table import NodeMoments, Place, Table
from spatialcoda.inference.latent.decoupled import Decoupled
from spatialcoda.inference.mixture.rotated import Rotation, score_rows
from spatialcoda.inference.mixture.solutions import Mixed
from spatialcoda.inference.moments import Covariances, Moments
from spatialcoda.inference.problem import LatentModel
from spatialcoda.numerics.batches import cholesky, log_determinants
from spatialcoda.numerics.weights import thinned
from spatialcoda.runtime.progress import Tick
from spatialcoda.runtime.threads import blocks

_BLOCK_CELLS = 1_000_000
# Of differences. A shorter one would magnify rounding until it changed the points that are drawn.
_STEP = 4e-3


class Point(NamedTuple):
    theta: np.ndarray
    value: float
    gradient: np.ndarray


class _Batch(NamedTuple):
    values: np.ndarray
    rotation: Rotation
    strengths: np.ndarray
    precision_log_determinants: np.ndarray


class Tabulated:
    """`fineness` halves the lattice's spacing so many times, for the evidence."""

    cheap = True

    def __init__(self, exact: Decoupled, table: Table, fineness: int = 0) -> None:
        self.exact, self.model, self.table, self.fineness = exact, exact.model, table, fineness

    @staticmethod
    def suits(model: LatentModel) -> bool:
        """Whether the table has two axes at most, and its dense algebra is small."""
        terms, width, count = model.selection.shape
        few = sum(len(effect.structure.priors()) for effect in model.effects) <= 1
        small = width * (terms + width) ** 2 <= 20_000 and count <= 120
        return few and small and len(model.effects) <= 1 and Decoupled.suits(model)

    def solve(self, theta: np.ndarray, near: Any = None, *, rough: bool = False) -> Any:
        (value,), (gradient,) = self.slopes(theta[None])
        if not np.isfinite(value + gradient.sum()):
            raise np.linalg.LinAlgError("The table has no value here.")
        return Point(theta, float(value), gradient)

    def slopes(self, thetas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log posterior and its gradient at each point. Neither is finite out of reach."""
        count, size = thetas.shape
        steps = _STEP * np.vstack([np.zeros(size), np.eye(size), -np.eye(size)])
        values = self.survey((thetas[:, None] + steps).reshape(-1, size))[0].reshape(count, -1)
        above, below = np.split(values[:, 1:], 2, axis=1)
        return values[:, 0], (above - below) / (2 * _STEP)

    def survey(self, thetas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log posterior, and features of theta that the scores and intervals follow."""
        terms, width, _ = self.model.selection.shape
        found = []
        for block in blocks(len(thetas), _BLOCK_CELLS // (width * (terms + width + 3) ** 2)):
            values, rotation, _, precisions = self._batch(thetas[block])
            variances = np.einsum("nbb->n", rotation.covariance)
            found.append([values, rotation.log_determinants, variances, precisions])
        features = np.hstack(found).T
        return features[:, 0], features

    def miss(self, thetas: np.ndarray) -> float:
        """The largest error of the log posterior at these points, against the exact path."""
        try:
            exact = [self.exact.solve(theta).value for theta in thetas]
        except np.linalg.LinAlgError:
            return np.inf
        return float(np.abs(self.survey(thetas)[0] - exact).max())

    def mix(self, thetas: np.ndarray, weights: np.ndarray, tick: Tick) -> Mixed:
        """Moments are linear in the table's nodes, so they are mixed there."""
        model, batch, own = self.model, self._batch(thetas), weights[0]
        rotation, active = batch.rotation, batch.strengths.shape[1]
        places: list[Place] = []
        lookup, rescaled = np.zeros((2, len(thetas), 0, 0))
        for effect in model.effects:
            places, found, _ = self.table.locate(
                thetas[:, effect.structure_theta], batch.strengths, 4
            )
            lookup = found.toarray().reshape(len(thetas), active, -1)
            # A weak field's moments are in proportion to λ, so half of that is taken out.
            logs = np.log(np.maximum(batch.strengths, 1e-300))[..., None]
            rescaled = lookup * np.exp((logs - np.array(places)[:, -1]) / 2)
        on_nodes = cache(partial(self.table.on_nodes, places))
        moments = partial(self._moments, thetas, rotation, own, on_nodes, lookup, rescaled)
        at_rows = self.table.at_rows(places, on_nodes)
        scores = score_rows(self.table, rotation, weights, at_rows, lookup, tick)
        deviances = len(model.rows) * (rotation.log_determinants - own @ rotation.log_determinants)
        spread = float(np.sqrt(own @ deviances**2))
        return Mixed(thetas, own, rotation.mean, rotation.covariance, moments, *scores, spread)

    def _batch(self, thetas: np.ndarray) -> _Batch:
        model, columns, count = self.model, self.table.columns, len(thetas)
        (terms, width, size), rank = model.selection.shape, len(columns)
        root, valid = cholesky(model.likelihood.noise(thetas[:, model.psi]))
        basis, back, strengths = np.linalg.inv(root).mT, root, np.zeros((count, 0))
        factors = np.tile(np.eye(rank), (count, width, 1, 1))
        total = len(model.rows) * (log_determinants(root) + width * np.log(2 * np.pi))
        for effect in model.effects:
            whitened = basis.mT @ effect.sharing.placed(thetas[:, effect.sharing_theta])
            valid &= np.abs(whitened).max(axis=(1, 2)) < 1e100
            whitened[~valid], active = 0, whitened.shape[2]
            strengths, turn = np.linalg.eigh(whitened @ whitened.mT)
            strengths, turn = strengths[:, ::-1][:, :active], turn[..., ::-1]
            basis, back = basis @ turn, root @ turn
            own = thetas[:, effect.structure_theta]
            places, weights, inside = self.table.locate(own, strengths, 6, self.fineness)
            found = (weights @ self.table.evidence(places)).reshape(count, active, -1)
            valid &= inside & np.isfinite(found[..., :2]).all(axis=(1, 2))
            found[~valid] = 0
            factors[:, :active, *np.tril_indices(rank, -1)] = found[..., rank + 1 :]
            factors[:, :active] *= np.exp(found[..., None, 1 : rank + 1])
            total += found[..., 0].sum(axis=1)

        # slopes[:, k] takes the coefficients to those of coordinate k. In the whitened space,
        # that coordinate is a regression of `response` on `design`.
        slopes = (basis.mT.reshape(-1, width) @ np.hstack([*model.selection])).reshape(
            count, -1, size
        )
        design = (factors.mT.reshape(-1, rank) @ columns[:, :terms]).reshape(count, width, rank, -1)
        response = np.einsum("nkij,nki->nkj", factors, basis.mT @ columns[:, terms:].T)
        slopes = slopes.reshape(count, width, terms, size)
        flat = slopes.reshape(count, -1, size)
        information = flat.mT @ (design.mT @ design @ slopes).reshape(flat.shape)
        precision_root, solvable = cholesky(information + model.prior_precision)
        inverse_root = np.linalg.inv(precision_root)
        covariance = inverse_root.mT @ inverse_root
        score = (response[:, :, None] @ design).reshape(count, 1, -1) @ flat
        mean = ((score + model.prior_precision @ model.prior_mean) @ covariance)[:, 0]
        fitted = design @ (flat @ mean[..., None]).reshape(count, width, terms, 1)
        offset, precisions = mean - model.prior_mean, log_determinants(precision_root)
        total += ((response - fitted[..., 0]) ** 2).sum(axis=(1, 2)) + precisions
        total += ((offset @ model.prior_precision) * offset).sum(axis=1)
        values = model.hyper.log_prior(thetas) - (total - model.prior_log_determinant) / 2
        values = np.where(valid & solvable & np.isfinite(values), values, -np.inf)
        rotation = Rotation(basis, back, log_determinants(root), slopes, mean, covariance)
        return _Batch(values, rotation, strengths, precisions)

    def _moments(
        self,
        thetas: np.ndarray,
        rotation: Rotation,
        weights: np.ndarray,
        on_nodes: Callable[[], NodeMoments],
        lookup: np.ndarray,
        rescaled: np.ndarray,
    ) -> Moments:
        model, columns, (count, active, places) = self.model, self.table.columns, lookup.shape
        (terms, width, size), links = model.selection.shape, model.links
        means, variances = on_nodes()
        back, table = rotation.back[..., :active], means.reshape(len(means), len(columns) * places)
        mean = weights @ rotation.mean
        offsets = rotation.mean - mean
        given = np.tensordot(weights, rotation.covariance, 1)
        covariance = given + (offsets.T * weights) @ offsets

        # F at a point is a combination of the table's columns, with these factors.
        contrasts = rotation.contrasts()[:, :active] @ columns.T
        factors = back.mT[:, :, None] * contrasts[..., None]

        def combined(factors: np.ndarray) -> np.ndarray:
            """Summed over points and coordinates, for each of the last axis."""
            total = np.moveaxis(np.tensordot(lookup, factors, ([0, 1], [0, 1])), 0, 1)
            return total.reshape(table.shape[1], width, factors.shape[-1])

        # Theta moves F along with the coefficients' means, and for the rest as a few points show.
        scores, sizes, turn = np.linalg.svd(offsets * np.sqrt(weights)[:, None], False)
        scores = np.column_stack([np.ones(count), scores / np.sqrt(weights + 1e-300)[:, None]])
        scores[:, 1:] *= sizes > 1e-9 * sizes[0]
        along = combined(factors[..., None] * (weights[:, None] * scores)[:, None, None, None])
        centre, between = along[..., 0], along[..., 1:]
        few, shares = thinned(thetas, weights, 64)
        each = np.einsum("rkap,rkn->anpr", factors[few], lookup[few], optimize=True)
        rest = (each.reshape(*centre.shape, len(few)) - along @ scores[few].T) * np.sqrt(shares)
        # Given theta, F moves with the coefficients in a way that varies little: take its mean.
        moved = columns[:, :terms] @ rotation.slopes[:, :active] @ rotation.covariance[:, None]
        response = -combined(
            (weights[:, None, None] * back).mT[:, :, None, :, None] * moved[:, :, :, None]
        )
        cross = response + between @ (sizes[:, None] * turn)
        within = response @ np.linalg.inv(np.linalg.cholesky(given)).T
        roots = np.tensordot(table, np.concatenate([within, between, rest], axis=-1), 1)
        outer = np.einsum("r,rkn,rpk,rqk->npq", weights, rescaled, back, back, optimize=True)
        linked = (variances @ outer.reshape(places, width**2)).reshape(len(links), width, width)
        linked += links.products(roots, roots)
        picks = model.selection.reshape(-1, size)
        cross = np.tensordot(table, cross @ picks.T, 1)
        covariances = Covariances(picks @ covariance @ picks.T, cross, linked)
        return Moments(links, model.selection @ mean, table @ centre, covariances)
