"""A complete row's scores follow from its residual e and its precision Λ, which `scores` defines.

Its eta has the posterior covariance V = I − Λ. With ℓ its log density and c = −½ log det 2πΣ,

    E ℓ = c − (eᵀe + tr V) / 2,               Var ℓ = eᵀVe + tr V² / 2,
    log E exp ℓ = c − (log det (I + V) + eᵀ(I + V)⁻¹e) / 2,
    log p(row | the other rows) = c + (log det Λ − eᵀΛ⁻¹e) / 2.

Without the row, its eta misses it by Λ⁻¹e and has the covariance Λ⁻¹ − I.
"""

from typing import NamedTuple

import numpy as np

from spatialcoda.inference.contracts import Scores
from spatialcoda.numerics.batches import inverse_in_place


class TableRows(NamedTuple):
    """This is what the scores of some rows take, at some thetas."""

    residuals: np.ndarray  # e: thetas × K × rows
    precisions: np.ndarray  # Λ
    observed: np.ndarray  # the rows' alr coordinates
    dual_basis: np.ndarray
    constants: np.ndarray  # c


def closed_form(rows: TableRows) -> Scores:
    """Return the scores of complete rows at each theta. This overwrites Λ with its inverse."""
    residuals, precisions, observed, dual_basis, constant = rows
    count, width, _ = residuals.shape
    identity = np.eye(width)[..., None]
    mean, variance, predictive = posterior_scores(residuals, identity - precisions, constant)

    precision_log_determinants = inverse_in_place(precisions)
    inverse_precisions = precisions
    errors = _times(inverse_precisions, residuals)
    left_out = constant + (precision_log_determinants - _dot(errors, residuals)) / 2

    # The rest is in alr coordinates, where eta's left-out covariance is T⁻ᵀ (Λ⁻¹ − I) T⁻¹.
    half_turned = dual_basis @ (inverse_precisions - identity).reshape(count, width, -1)
    left_out_covariance = dual_basis[:, None] @ half_turned.reshape(precisions.shape)
    alr_errors = dual_basis @ errors
    noise_variances = (dual_basis**2).sum(axis=2, keepdims=True)
    alr_variances = np.einsum("skkn->skn", left_out_covariance) + noise_variances
    left_out_pairs = -(alr_errors**2 / alr_variances + np.log(2 * np.pi * alr_variances)) / 2
    left_out_mean = observed - alr_errors
    return Scores(
        mean, variance, predictive, left_out, left_out_pairs, left_out_mean, left_out_covariance
    )


def posterior_scores(
    residuals: np.ndarray, covariances: np.ndarray, constant: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return E ℓ, Var ℓ and log E exp ℓ, from e, V and c."""
    mean = constant - (_dot(residuals, residuals) + np.einsum("skkn->sn", covariances)) / 2
    traces_of_squares = np.einsum("skln,skln->sn", covariances, covariances)
    variance = _dot(_times(covariances, residuals), residuals) + traces_of_squares / 2

    inverses = np.ascontiguousarray(covariances + np.eye(residuals.shape[1])[..., None])
    log_determinants = inverse_in_place(inverses)
    squared_distances = _dot(_times(inverses, residuals), residuals)
    predictive = constant - (log_determinants + squared_distances) / 2
    return mean, variance, predictive


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Multiply a vector by a matrix, for each theta and row."""
    return np.einsum("skln,sln->skn", matrices, vectors)


def _dot(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the inner product of two vectors, for each theta and row."""
    return np.einsum("skn,skn->sn", first, second)
