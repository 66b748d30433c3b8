"""The log posterior of many theta at once, from the table."""

from typing import NamedTuple

import numpy as np

from spatialcoda.inference.interpolation.table import EvidenceTable
from spatialcoda.inference.problem import LatentModel
from spatialcoda.numerics.batches import cholesky, log_determinants


class Rotation(NamedTuple):
    """At each point: T, T⁻ᵀ, log det Σ; the coefficients' map to each coordinate, and moments."""

    basis: np.ndarray
    back: np.ndarray
    log_determinants: np.ndarray
    slopes: np.ndarray
    mean: np.ndarray
    covariance: np.ndarray

    def contrasts(self) -> np.ndarray:
        """Y times this is the residual of each coordinate."""
        fitted = (self.slopes @ self.mean[:, None, :, None])[..., 0]
        return np.concatenate([-fitted, self.basis.mT], axis=-1)


class Batch(NamedTuple):
    values: np.ndarray
    rotation: Rotation
    strengths: np.ndarray


def evaluate_batch(
    model: LatentModel, table: EvidenceTable, thetas: np.ndarray, fineness: int
) -> Batch:
    columns, count = table.columns, len(thetas)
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
        structure_thetas = thetas[:, effect.structure_theta]
        places, weights, inside = table.locate(structure_thetas, strengths, 6, fineness)
        interpolated = (weights @ table.evidence(places)).reshape(count, active, -1)
        valid &= inside & np.isfinite(interpolated[..., :2]).all(axis=(1, 2))
        interpolated[~valid] = 0
        factors[:, :active, *np.tril_indices(rank, -1)] = interpolated[..., rank + 1 :]
        factors[:, :active] *= np.exp(interpolated[..., None, 1 : rank + 1])
        total += interpolated[..., 0].sum(axis=1)

    # slopes[:, k] takes the coefficients to those of coordinate k. In the whitened space,
    # that coordinate is a regression of `response` on `design`.
    slopes = (basis.mT.reshape(-1, width) @ np.hstack([*model.selection])).reshape(count, -1, size)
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
    return Batch(values, rotation, strengths)
