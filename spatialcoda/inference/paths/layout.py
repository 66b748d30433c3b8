"""Where each unknown of the coupled system stands."""

import numpy as np

from spatialcoda.inference.latent import LatentModel
from spatialcoda.linalg import Pattern


class Layout:
    """Each node has one unknown for each column of its effect's loadings.

    Arrays are padded to the widest effect: unknowns are the entries of an M × R array where
    `used` is true, and a link carries an R × R block.
    """

    def __init__(self, model: LatentModel) -> None:
        widths = np.zeros(model.projector.shape[1], dtype=int)
        for effect in model.effects:
            widths[effect.nodes] = effect.sharing.copies
        self.used = np.arange(widths.max(initial=1)) < widths[:, None]
        self.number = np.where(self.used, np.cumsum(self.used).reshape(self.used.shape) - 1, -1)
        # Whole blocks everywhere: they fill in anyway, and the nodes' order then serves.
        order = self.number[model.pattern.order]
        _, rows, columns = self._entries(model.pattern)
        size = int(widths.sum())
        self.pattern = Pattern(size, np.sort(rows * size + columns), order[order >= 0])
        self.link_used, rows, columns = self._entries(model.links)
        self.link_places = self.pattern.find(rows, columns)
        self.prior_places = []
        for effect in model.effects:
            own, prior = self.own(effect.nodes), effect.structure.pattern
            self.prior_places.append(self.pattern.find(own[prior.rows], own[prior.columns]))

    def own(self, nodes: slice) -> np.ndarray:
        """The numbers of one effect's unknowns: nodes × copies."""
        return self.number[nodes][:, self.used[nodes.start]]

    def padded(self, unknowns: np.ndarray) -> np.ndarray:
        """Unknowns, along the first axis, as M × R."""
        result = np.zeros(self.used.shape + unknowns.shape[1:])
        result[self.used] = unknowns
        return result

    def blocks(self, values: np.ndarray) -> np.ndarray:
        """Values on `pattern` as the block of each link."""
        result = np.zeros(self.link_used.shape)
        result[self.link_used] = values[self.link_places]
        return result

    def _entries(self, nodes: Pattern) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        rows, columns = np.broadcast_arrays(
            self.number[nodes.rows][:, :, None], self.number[nodes.columns][:, None]
        )
        used = (rows >= 0) & (columns >= 0)
        return used, rows[used], columns[used]
