"""The scores of a row whose log density is a quadratic, for the solvers and the table alike.

The row's η has the posterior N(m, V), and its log density is ℓ = ℓ₀ + gᵀd − ½ dᵀWd in d = η − m.
Take coordinates in which V or W is the identity, so that M = VW is symmetric. Its eigenvalues are
the row's leverages, and

    E ℓ                   = ℓ₀ − ½ tr M
    Var ℓ                 = gᵀVg + ½ tr M²
    log E exp ℓ           = ℓ₀ + ½ gᵀ(I + M)⁻¹Vg − ½ log det(I + M)
    log p(row | the rest) = ℓ₀ − ½ gᵀ(I − M)⁻¹Vg + ½ log det(I − M).

Dividing exp ℓ out of the posterior leaves the row out. Then η is N(m − V₋g, V₋), where
V₋ = (I − M)⁻¹V. Arrays have the thetas first and the rows last; in `einsum`, those are s and n.
"""

import numpy as np

from spatialcoda.inference.contracts import Scores
from spatialcoda.numerics.batches import inverse_in_place


def closed_form(
    log_density: np.ndarray, score: np.ndarray, spread_score: np.ndarray, remainder: np.ndarray
) -> Scores:
    """Return the scores from ℓ₀, g, Vg and I − M. Those that have no digits are NaN.

    V₋g and (I − M)⁻¹ stand in the places of the left-out moments, and the pairs are empty.
    """
    identity = np.eye(score.shape[1])[..., None]
    leverages = identity - remainder
    # Counting the row a second time gives E exp ℓ, as leaving it out gives its own density.
    repeated = np.ascontiguousarray(identity + leverages)
    left_out = np.array(remainder, order="C")
    repeated_log_determinants = inverse_in_place(repeated)
    left_out_log_determinants = inverse_in_place(left_out)
    rises, falls = times(repeated, spread_score), times(left_out, spread_score)
    return Scores(
        mean=log_density - np.einsum("skkn->sn", leverages) / 2,
        variance=dot(score, spread_score) + np.einsum("skln,skln->sn", leverages, leverages) / 2,
        predictive=log_density + (dot(score, rises) - repeated_log_determinants) / 2,
        left_out=log_density - (dot(score, falls) - left_out_log_determinants) / 2,
        left_out_pairs=np.empty(0),
        left_out_mean=falls,
        left_out_covariance=left_out,
    )


def times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Multiply a vector by a matrix, for each theta and row."""
    return np.einsum("skln,sln->skn", matrices, vectors)


def dot(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the inner product of two vectors, for each theta and row."""
    return np.einsum("skn,skn->sn", first, second)
