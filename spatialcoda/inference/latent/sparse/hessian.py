"""The unit fields' block of the Hessian, and its sparse Cholesky factor:

H_uu = Q ⊗ I + (A ⊗ L)ᵀ W (A ⊗ L).
"""

import numpy as np

from spatialcoda.inference.latent.sparse.layout import Layout
from spatialcoda.linalg import Cholesky, Pattern


class FieldHessian:
    """The pattern of H_uu, and where the prior's and the rows' entries stand in it."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        model = layout.model
        # Every pair of nodes gets a whole block. It would fill in anyway, and the nodes' order of
        # elimination then serves the unknowns too.
        order = layout.index[model.pattern.order]
        keys = self._block_keys(model.pattern)
        self._pattern = Pattern(layout.size, np.sort(keys[keys >= 0]), order[order >= 0])

        # For each link's block: which entries are not padding, and where they are in the pattern.
        keys = self._block_keys(model.links)
        self._link_used = (keys >= 0) & model.coupled_links[:, None, None]
        self._link_indices = np.searchsorted(self._pattern.keys, keys * self._link_used)
        self._row_link_used = self._link_used[layout.row_links]
        self._row_link_places = self._link_indices[layout.row_links][self._row_link_used]

        # For each effect: where the entries of Q ⊗ I are, as entries of Q × copies.
        self._prior_indices = []
        for effect in model.effects:
            unknowns = layout.unknowns_of(effect.nodes)
            prior = effect.structure.pattern
            places = self._pattern.find(unknowns[prior.rows], unknowns[prior.columns])
            self._prior_indices.append(places)

    @property
    def operations(self) -> float:
        """What a factor costs."""
        return self._pattern.analysis.flops if self.layout.size else 0.0

    def prior_values(self, precisions: list[np.ndarray]) -> np.ndarray:
        """Return Q ⊗ I on the pattern, given each effect's Q on its structure's pattern."""
        values = np.zeros(len(self._pattern))
        for places, precision in zip(self._prior_indices, precisions, strict=True):
            values[places] = precision[:, None]
        return values

    def factor(
        self, prior: np.ndarray, loadings: np.ndarray, link_curvature: np.ndarray
    ) -> Cholesky:
        """Factor H_uu, given the `prior_values`, each node's L, and AᵀWA on the row links."""
        first, second = self.layout.row_link_ends
        link_blocks = loadings[first].mT @ link_curvature @ loadings[second]
        values = prior.copy()
        values[self._row_link_places] += link_blocks[self._row_link_used]
        return Cholesky(self._pattern, values)

    def inverse_blocks(self, factor: Cholesky, links: np.ndarray) -> np.ndarray:
        """Return the inverse's R × R block for the model's links at these positions."""
        return factor.selected_inverse[self._link_indices[links]] * self._link_used[links]

    def inverse_traces(self, factor: Cholesky, effect_number: int) -> np.ndarray:
        """Return the trace of the inverse's block for each entry of one effect's Q."""
        return factor.selected_inverse[self._prior_indices[effect_number]].sum(axis=1)

    def _block_keys(self, node_pairs: Pattern) -> np.ndarray:
        """Return the key of each entry in each pair's block. Keys are negative in the padding."""
        rows = self.layout.index[node_pairs.rows][:, :, None]
        columns = self.layout.index[node_pairs.columns][:, None, :]
        return np.where(columns < 0, -1, rows * self.layout.size + columns)
