"""A complete row's scores follow from its residual e and its precision Λ, which `scores` defines.

In the basis T, its noise has W = I. So the symbols of `closed_forms` are g = e and V = M = I − Λ,
with ℓ₀ = c − eᵀe / 2 for c = −½ log det 2πΣ.
"""

from typing import NamedTuple

import numpy as np

from spatialcoda.inference.contracts import Scores
from spatialcoda.inference.mixture.closed_forms import closed_form, dot, times


class TableRows(NamedTuple):
    """This is what the scores of some rows take, at some thetas."""

    residuals: np.ndarray  # e: thetas × K × rows
    precisions: np.ndarray  # Λ
    observed: np.ndarray  # the rows' alr coordinates
    dual_basis: np.ndarray
    constants: np.ndarray  # c


def complete_scores(rows: TableRows) -> Scores:
    """Return the scores of complete rows at each theta."""
    residuals, precisions, observed, dual_basis, constants = rows
    count, width, _ = residuals.shape
    scores = whitened_scores(residuals, precisions, constants)

    # The rest is in alr coordinates, where eta's left-out covariance is T⁻ᵀ (Λ⁻¹ − I) T⁻¹.
    covariance = scores.left_out_covariance - np.eye(width)[..., None]
    half_turned = dual_basis @ covariance.reshape(count, width, -1)
    covariance = dual_basis[:, None] @ half_turned.reshape(precisions.shape)
    errors = dual_basis @ (residuals + scores.left_out_mean)
    variances = np.einsum("skkn->skn", covariance) + (dual_basis**2).sum(axis=2, keepdims=True)
    return scores._replace(
        left_out_pairs=-(errors**2 / variances + np.log(2 * np.pi * variances)) / 2,
        left_out_mean=observed - errors,
        left_out_covariance=covariance,
    )


def whitened_scores(residuals: np.ndarray, precisions: np.ndarray, constants: np.ndarray) -> Scores:
    """Return what `closed_form` gives for e, Λ and c."""
    log_density = constants - dot(residuals, residuals) / 2
    return closed_form(log_density, residuals, residuals - times(precisions, residuals), precisions)
