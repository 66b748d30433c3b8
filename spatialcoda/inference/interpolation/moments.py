"""The latent values' moments over many theta, from the table's nodes.

Given theta_s, the coefficients are β_s + C_s^½ e for a standard normal e, and the mean of F is a
combination of the table's columns that is linear in (1, e). So F's covariance is the mean of its
covariances given β, plus D Dᵀ, where D has 1 + b columns for each point s. D is never formed. It
has low rank, and is projected on a few directions: those of the coefficients, which makes
Cov(F, β) exact, and those that matter most at some probed nodes.
"""

import numpy as np
from scipy import sparse

from spatialcoda.inference.interpolation.evidence import Rotation
from spatialcoda.inference.interpolation.table import EvidenceTable, NodeMoments
from spatialcoda.inference.moments import Covariances, Moments

# So many directions are found from about so many values of F.
_DIRECTIONS, _PROBED_VALUES = 32, 192


def mixed_moments(
    table: EvidenceTable,
    rotation: Rotation,
    weights: np.ndarray,
    on_nodes: NodeMoments,
    lookup: sparse.csr_array,
    variance_lookup: sparse.csr_array,
    selection: np.ndarray,
) -> Moments:
    """The lookups take each point's active coordinates, in turn, to the places of `on_nodes`."""
    (node_means, node_variances), links = on_nodes, table.path.model.links
    (terms, width, size), count = selection.shape, len(weights)
    active, roots = lookup.shape[0] // count, np.sqrt(weights)
    back = rotation.back[..., :active]

    # Along the last axis of these two stand the 1 and then e.
    mean = weights @ rotation.mean
    spread = np.linalg.cholesky(rotation.covariance)
    deviations = np.concatenate([(rotation.mean - mean)[..., None], spread], axis=-1)
    responses = -table.columns[:, :terms] @ rotation.slopes[:, :active] @ spread[:, None]
    contrasts = rotation.contrasts()[:, :active] @ table.columns.T
    factors = np.concatenate([contrasts[..., None], responses], axis=-1)

    def fields(combinations: np.ndarray) -> np.ndarray:
        """F, summed over the points with a weight for their 1 and e: M × P × combinations."""
        each = (factors @ combinations[:, None]).reshape(count * active, -1)
        shape = len(node_means), -1
        by_place = [lookup.T @ (each * one.reshape(-1, 1)) for one in back.swapaxes(0, 1)]
        stacked = np.stack(by_place).reshape(width, lookup.shape[1], len(table.columns), -1)
        flat = stacked.transpose(2, 1, 0, 3).reshape(-1, width * combinations.shape[-1])
        return (node_means.reshape(shape) @ flat).reshape(len(node_means), width, -1)

    by_coefficient = (roots[:, None, None] * deviations).mT.reshape(-1, size)
    directions, triangle = np.linalg.qr(by_coefficient)
    centre, fields_root = np.zeros((0, width)), np.zeros((0, width, size))
    if active:
        probed = _probed(table, node_means, lookup, factors, back, weights)
        directions = np.hstack([directions, _leading_directions(probed, directions)])
        combinations = roots[:, None, None] * directions.reshape(count, 1 + size, -1)
        averaging = weights[:, None, None] * np.eye(1 + size, 1)
        combined = fields(np.concatenate([averaging, combinations], axis=-1))
        centre = combined[..., 0]
        fields_root = combined[..., 1:] - centre[..., None] * combinations[:, 0].sum(axis=0)

    outer = np.einsum("s,spk,sqk->skpq", weights, back, back).reshape(count * active, width**2)
    linked = (node_variances @ (variance_lookup.T @ outer)).reshape(len(links), width, width)
    linked += links.products(fields_root, fields_root)
    coefficients_root = selection.reshape(-1, size) @ triangle.T
    cross = fields_root[..., :size] @ coefficients_root.T
    covariances = Covariances(coefficients_root @ coefficients_root.T, cross, linked)
    return Moments(links, selection @ mean, centre, covariances)


def _probed(
    table: EvidenceTable,
    node_means: np.ndarray,
    lookup: sparse.csr_array,
    factors: np.ndarray,
    back: np.ndarray,
    weights: np.ndarray,
) -> np.ndarray:
    """The rows of D at an even spread of the nodes that the data touch."""
    (count, active, rank, _), width = factors.shape, back.shape[1]
    touched = np.unique(table.path.model.projector.indices)
    nodes = touched[:: len(touched) * width // _PROBED_VALUES + 1]
    columns = (lookup @ node_means[nodes].reshape(-1, lookup.shape[1]).T).reshape(
        count, active, len(nodes), rank
    )
    probed = back @ (columns @ factors).reshape(count, active, -1)
    probed = probed.reshape(count, width * len(nodes), -1)
    probed[..., 0] -= weights @ probed[..., 0]
    return np.hstack(probed * np.sqrt(weights)[:, None, None])


def _leading_directions(rows: np.ndarray, known: np.ndarray) -> np.ndarray:
    """The leading right singular vectors of what the `known` orthonormal directions leave."""
    rest = rows - (rows @ known) @ known.T
    squares, vectors = np.linalg.eigh(rest @ rest.T)
    # Below this, a direction is rounding, and would not be orthogonal to the others.
    kept = np.flatnonzero(squares > 1e-10 * (rows**2).sum())[-_DIRECTIONS:]
    return rest.T @ (vectors[:, kept] / np.sqrt(squares[kept]))
