"""Where each unknown of the coupled system stands."""

import numpy as np

from spatialcoda.inference.problem import LatentModel


class Layout:
    """Each node has one unknown for each column of its effect's loadings.

    Arrays are padded to the widest effect: unknowns are the entries of an M × R array where
    `used` is true, and a link carries an R × R block.
    """

    def __init__(self, model: LatentModel) -> None:
        self.model, widths = model, np.zeros(model.projector.shape[1], dtype=int)
        for effect in model.effects:
            widths[effect.nodes] = effect.sharing.copies
        self.size, self.used = int(widths.sum()), np.arange(widths.max(initial=1)) < widths[:, None]
        self.number = np.where(self.used, np.cumsum(self.used).reshape(self.used.shape) - 1, -1)
        # Only the links that some row combines have a curvature.
        self.touched = np.unique(model.pairs.indices)
        self.ends = model.links.rows[self.touched], model.links.columns[self.touched]

    def own(self, nodes: slice) -> np.ndarray:
        """The numbers of one effect's unknowns: nodes × copies."""
        return self.number[nodes][:, self.used[nodes.start]]

    def padded(self, unknowns: np.ndarray) -> np.ndarray:
        """Unknowns, along the first axis, as M × R."""
        result = np.zeros(self.used.shape + unknowns.shape[1:])
        result[self.used] = unknowns
        return result
