"""A window is the part of a table that one mixture reads: a few hundred lattice points.

The symbols are those of `table`. At a lattice point, and with each column of O taken in turn as
its data, a field has the posterior means λ P_λ⁻¹AᵀO and the covariance λ P_λ⁻¹. A mixture needs
only weighted sums of those, so a window need not hold them.
"""

import math
from typing import NamedTuple, Protocol

import numpy as np

from spatialcoda.inference.problem import LatentModel
from spatialcoda.runtime.threads import available_threads, blocks, thread_map


class Window(Protocol):
    """A window has n lattice points, in a fixed order."""

    def inverse_at_rows(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return these rows of Ω_λ⁻¹'s diagonal (n × rows), and of Ω_λ⁻¹O (n × r × rows)."""

    def probed_means(self) -> np.ndarray:
        """Return the means at the table's probed nodes: n × r × nodes."""

    def sums(
        self, mean_weights: np.ndarray, covariance_weights: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return weighted sums of the means (M × sums), and of the covariances (links × sums).

        The weights are n × r × sums, and n × sums.
        """


class StoredWindow(NamedTuple):
    """This window holds the moments at each of its lattice points."""

    model: LatentModel
    orthonormal: np.ndarray  # O
    probed_nodes: np.ndarray
    # The nodes come first, since the rows read a few of them each.
    means: np.ndarray  # M × n × r
    covariances: np.ndarray  # links × n

    def inverse_at_rows(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        projector = self.model.scaled_projector[rows]
        smoothed = (projector @ self._flat_means).reshape(len(rows), *self.means.shape[1:])
        leverages = self.model.links.pairs(projector) @ self.covariances
        return 1 - leverages.T, self.orthonormal[rows].T - smoothed.transpose(1, 2, 0)

    def probed_means(self) -> np.ndarray:
        return self.means[self.probed_nodes].transpose(1, 2, 0)

    def sums(
        self, mean_weights: np.ndarray, covariance_weights: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        flat_weights = mean_weights.reshape(-1, mean_weights.shape[2])
        runs = blocks(flat_weights.shape[1], math.ceil(flat_weights.shape[1] / available_threads()))
        means = np.empty((len(self.means), flat_weights.shape[1]))

        def fill(run: slice) -> None:
            np.matmul(self._flat_means, flat_weights[:, run], out=means[:, run])

        list(thread_map(fill, runs))
        return means, self.covariances @ covariance_weights

    @property
    def _flat_means(self) -> np.ndarray:
        nodes, count, rank = self.means.shape
        return self.means.reshape(nodes, count * rank)
