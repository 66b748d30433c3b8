"""A quick mixer may be unable to score a few rows. An exact one then scores those, at few points.

Such a row has a coefficient to itself, so its scores hardly depend on theta.
"""

from typing import NamedTuple

import numpy as np

from spatialcoda.inference import settings
from spatialcoda.inference.contracts import Mixer, Mixture, Scores
from spatialcoda.numerics.weights import thinned
from spatialcoda.runtime.progress import Tick


class PatchedMixer(NamedTuple):
    """It takes the scores of the marked `rows` from `exact`, and all else from `quick`."""

    quick: Mixer
    exact: Mixer
    rows: np.ndarray

    def mix(self, thetas: np.ndarray, weights: np.ndarray, tick: Tick) -> Mixture:
        """Mix as `Mixer.mix` describes."""
        mixture = self.quick.mix(thetas, weights, tick)
        count = int(np.clip(settings.PATCHED_SCORES / len(self.rows), *settings.PATCHED_POINTS))
        picks, pick_weights = thinned(thetas, weights[0], count)
        patch = self.exact.mix(thetas[picks], pick_weights[None], tick)

        pairs = zip(patch.scores, mixture.scores, strict=True)
        scores = Scores(*(np.where(self.rows, exact.T, quick.T).T for exact, quick in pairs))
        # Each mixture judges by its own size whether a row is unreached.
        points = np.full(len(self.rows), np.nan)
        points[patch.replicates.unreached_rows] = 0
        replicates = mixture.replicates
        replicates = replicates._replace(
            left_out=np.where(self.rows, scores.left_out, replicates.left_out),
            left_out_points=np.where(self.rows, points, replicates.left_out_points),
            reweighting=np.where(self.rows, patch.replicates.reweighting, replicates.reweighting),
        )
        return mixture._replace(scores=scores, replicates=replicates)
