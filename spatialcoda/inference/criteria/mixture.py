"""The rows' scores, mixed over theta."""

import numpy as np

from spatialcoda.inference.criteria.scores import Scores


class Mixture:
    """Sums the rows' scores over theta, one point at a time."""

    def __init__(self) -> None:
        self._sums: list[np.ndarray] = []
        self._total = 0.0

    def add(self, weight: float, scores: Scores) -> None:
        # Leaving a row out also reweights theta, by 1 / p(row | the others, theta).
        log_weight = np.log(weight)
        reweighted = log_weight - scores.left_out
        mean = scores.left_out_mean
        linear = [weight * scores.mean, weight * (scores.variance + scores.mean**2)]
        logs = [
            log_weight + scores.predictive,
            reweighted,
            reweighted[:, None] + scores.left_out_pairs,
        ]
        running = [mean, scores.left_out_covariance + mean[:, :, None] * mean[:, None]]
        self._total += weight
        if not self._sums:
            self._sums = linear + logs + running
            return
        sums = self._sums
        sums[:2] = map(np.add, sums[:2], linear)
        with np.errstate(invalid="ignore"):
            sums[2:5] = map(np.logaddexp, sums[2:5], logs)
        share = np.exp(reweighted - sums[3])
        sums[5] = sums[5] + share[:, None] * (running[0] - sums[5])
        sums[6] += share[:, None, None] * (running[1] - sums[6])

    def scores(self) -> Scores:
        first, second, predictive, reweighted, pairs, mean, square = self._sums
        log_total = np.log(self._total)
        return Scores(
            first / self._total,
            np.maximum(second / self._total - (first / self._total) ** 2, 0),
            predictive - log_total,
            log_total - reweighted,
            pairs - reweighted[:, None],
            mean,
            square - mean[:, :, None] * mean[:, None],
        )
