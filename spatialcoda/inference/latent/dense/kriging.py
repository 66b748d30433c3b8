"""Kriging takes moments from the row spaces back to the nodes, in the symbols of `row_space`.

The predictors are X B + A F, as in `problem`. Let v = OᵀF hold an effect's values in its row space.
Given the structure's theta,

    F = K v + e Lᵀ,    K = E R⁻¹,

so the raw moments of F are linear in those of v, and in LLᵀ. That step costs far more than a
solution. So values of theta whose structures are alike form a *pool*: their moments of v are
summed, and are kriged once, at the pool's mean theta. At the fitted rows that is exact, since A K
does not depend on theta. Elsewhere its error is of second order in the pool's width.

A pool sums the moments of y = (B, each effect's v), in the predictors that the effect enters.
"""

import numpy as np
from scipy import linalg, sparse

from spatialcoda.inference import settings
from spatialcoda.inference.conditional import Summand
from spatialcoda.inference.latent.dense.joint import DenseJoint, Runs
from spatialcoda.inference.moments import RawMoments
from spatialcoda.inference.problem import LatentModel
from spatialcoda.runtime.threads import blocks

# Pools are this wide in each hyperparameter of a structure. They are widened by the second number
# until there are no more of them than the third.
_POOL_WIDTH = 0.2
_WIDENING = 1.2
_MOST_POOLS = 48


def pools(model: LatentModel, thetas: np.ndarray) -> np.ndarray:
    """Return the number of each theta's pool."""
    of_structures = [thetas[:, effect.structure_theta] for effect in model.effects]
    positions = np.hstack([np.zeros((len(thetas), 1)), *of_structures]) / _POOL_WIDTH
    while True:
        cells, numbers = np.unique(np.floor(positions), axis=0, return_inverse=True)
        if len(cells) <= _MOST_POOLS:
            return numbers
        positions = (positions - positions.min(axis=0)) / _WIDENING


def summand(joint: DenseJoint, mean: np.ndarray, covariance: np.ndarray, weight: float) -> Summand:
    """Return the weight times 1, theta, E y, E yyᵀ and each effect's LLᵀ, from x's moments."""
    model, runs = joint.model, joint.runs
    loadings = [
        effect.sharing.loadings(joint.theta[effect.sharing_theta]) for effect in model.effects
    ]

    def to_y(x: np.ndarray) -> np.ndarray:
        """Transform each column of x."""
        pieces = [model.sparse_selection @ x[: len(model.prior_mean)]]
        for unknowns, root, sharing in zip(
            runs.effect_unknowns, joint.roots, loadings, strict=True
        ):
            by_copy = root @ x[unknowns].reshape(sharing.shape[1], len(root), -1)
            pieces.append((sharing @ by_copy.swapaxes(0, 1)).reshape(-1, x.shape[1]))
        return np.concatenate(pieces)

    second_moment = weight * (covariance + np.outer(mean, mean))
    return (
        np.array(weight),
        weight * joint.theta,
        weight * to_y(mean[:, None])[:, 0],
        to_y(np.ascontiguousarray(to_y(second_moment).T)),
        *(weight * sharing @ sharing.T for sharing in loadings),
    )


def on_nodes(runs: Runs, total: Summand) -> RawMoments:
    """Return the raw moments of B and F, given the sum of a pool's summands."""
    model, links = runs.model, runs.model.links
    weight, weighted_theta, first, second, *loading_products = total
    term_count, width, _ = model.selection.shape
    of_b = slice(term_count * width)
    nodes = np.zeros((model.projector.shape[1], width))
    cross_products = np.zeros((*nodes.shape, of_b.stop))
    node_products = np.zeros((len(links), width, width))

    # Each effect has its entries of y, and its K.
    entries: list[slice] = []
    weights: list[np.ndarray] = []
    for number, (effect, space) in enumerate(zip(model.effects, runs.spaces, strict=True)):
        embedding = effect.sharing.embedding
        start = entries[-1].stop if entries else of_b.stop
        entries.append(slice(start, start + space.rank * embedding.shape[1]))
        whitened = space.whitened(weighted_theta[effect.structure_theta] / weight)
        directions = whitened.directions()
        weights.append(linalg.solve_triangular(whitened.root.T, directions.T).T)

        nodes[effect.nodes] = weights[-1] @ first[entries[-1]].reshape(space.rank, -1) @ embedding.T
        cross = weights[-1] @ second[entries[-1], of_b].reshape(space.rank, -1)
        cross_products[effect.nodes] = embedding @ cross.reshape(len(cross), -1, of_b.stop)

        for earlier_number, earlier in enumerate(model.effects[: number + 1]):
            # The products are symmetric, so only their upper triangle is computed.
            is_chosen = _within(links.rows, earlier.nodes) & _within(links.columns, effect.nodes)
            chosen = np.flatnonzero(is_chosen & (links.rows <= links.columns))
            rows = links.rows[chosen] - earlier.nodes.start
            columns = links.columns[chosen] - effect.nodes.start
            moment = second[entries[earlier_number], entries[-1]]
            products = _kriged(weights[earlier_number], rows, moment, weights[-1], columns)
            if earlier_number == number:
                prior = whitened.prior.selected_inverse[space.pattern.find(rows, columns)]
                residual = prior - np.einsum("lr,lr->l", directions[rows], directions[columns])
                products += np.multiply.outer(residual, loading_products[number])
            node_products[chosen] = earlier.sharing.embedding @ products @ embedding.T

    lower = np.flatnonzero(links.rows > links.columns)
    node_products[lower] = node_products[links.find(links.columns[lower], links.rows[lower])].mT
    coefficients = first[of_b].reshape(term_count, width)
    return RawMoments(coefficients, nodes, second[of_b, of_b], cross_products, node_products)


def _within(nodes: np.ndarray, of_effect: slice) -> np.ndarray:
    return (nodes >= of_effect.start) & (nodes < of_effect.stop)


def _kriged(
    left: np.ndarray, rows: np.ndarray, moment: np.ndarray, right: np.ndarray, columns: np.ndarray
) -> np.ndarray:
    """Return the blocks of (left ⊗ I) moment (right ⊗ I)ᵀ for these pairs of nodes."""
    left_rank, rank = left.shape[1], right.shape[1]
    shape = len(moment) // left_rank, moment.shape[1] // rank
    by_pair = moment.reshape(left_rank, shape[0], rank, -1).swapaxes(1, 2).reshape(left_rank, -1)
    products = np.empty((len(rows), *shape))
    for batch in blocks(len(rows), settings.BATCH_CELLS // by_pair.shape[1]):
        # The product on the left is the costly one, so it is done once for each distinct node.
        nodes, node_of_pair = np.unique(rows[batch], return_inverse=True)
        halves = (left[nodes] @ by_pair).reshape(len(nodes) * rank, shape[0] * shape[1])
        # Each pair sums its first node's rows of that, weighted by its second node's row of K.
        positions = (rank * node_of_pair[:, None] + np.arange(rank)).ravel()
        entries = right[columns[batch]].ravel(), positions, rank * np.arange(len(node_of_pair) + 1)
        summing = sparse.csr_array(entries, shape=(len(node_of_pair), len(halves)))
        products[batch] = (summing @ halves).reshape(-1, *shape)
    return products
