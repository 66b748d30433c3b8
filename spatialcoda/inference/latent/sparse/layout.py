"""Where each unknown of the general solver's sparse system stands, and which rows reach it."""

import numpy as np

from spatialcoda.inference.problem import LatentModel


class Layout:
    """The numbering of the unit fields U, which is the same for every theta.

    Each node has one unknown for each column of its effect's loadings. Arrays are padded to the
    widest effect, which has R columns. So the unknowns are entries of an M × R array, and each link
    carries an R × R block.

    Attributes
    ----------
    size
        The number of unknowns.
    used : M × R
        True for an unknown, and false in the padding.
    index : M × R
        The position of each unknown in the system, and −1 in the padding.
    row_links
        The positions, among the model's links, of those that some row couples. Only they get
        curvature from the rows.
    row_link_ends
        The first and the second node of each of those links.
    nodes_from_rows : M × N
        Aᵀ, stored for fast products.
    rows_from_links, links_from_rows
        The model's `pairs` on the `row_links`, and its transpose.
    """

    def __init__(self, model: LatentModel) -> None:
        self.model = model

        copies = np.zeros(model.projector.shape[1], dtype=int)
        for effect in model.effects:
            copies[effect.nodes] = effect.sharing.copies
        self.size = int(copies.sum())
        self.used = np.arange(copies.max(initial=1)) < copies[:, None]
        running_count = np.cumsum(self.used).reshape(self.used.shape)
        self.index = np.where(self.used, running_count - 1, -1)

        self.row_links = np.intersect1d(model.pairs.indices, np.flatnonzero(model.coupled_links))
        self.row_link_ends = model.links.rows[self.row_links], model.links.columns[self.row_links]
        self.nodes_from_rows = model.projector.T.tocsr()
        self.rows_from_links = model.pairs[:, self.row_links]
        self.links_from_rows = self.rows_from_links.T.tocsr()

    def unknowns_of(self, nodes: slice) -> np.ndarray:
        """Return the positions of the unknowns on one effect's nodes, as nodes × copies."""
        return self.index[nodes][:, self.used[nodes.start]]

    def padded(self, unknowns: np.ndarray) -> np.ndarray:
        """Spread a first axis of unknowns over two axes, M × R, with zeros in the padding."""
        padded = np.zeros(self.used.shape + unknowns.shape[1:])
        padded[self.used] = unknowns
        return padded
