"""The rows' scores, mixed over theta."""

import numpy as np

from spatialcoda.inference.mixture.scores import Scores


class Mixture:
    """Sums the rows' scores over theta, some points at a time.

    Each row of weights gives its own WAIC; the first gives all else.
    """

    def __init__(self) -> None:
        self._sums: list[np.ndarray] = []
        self._total: np.ndarray = np.zeros(1)

    def add(self, weights: np.ndarray, scores: Scores) -> None:
        """The scores have a first axis for the points, and their rows along the last."""
        # Leaving a row out also reweights theta, by 1 / p(row | the others, theta).
        reweighted = np.log(weights[0] + 1e-300)[:, None] - scores.left_out
        left_out, shares = _log_mean(np.ones(len(reweighted)), reweighted)
        shares /= shares.sum(axis=0)
        mean = scores.left_out_mean
        weighted = shares[:, None] * mean
        second = np.einsum("rn,rpqn->pqn", shares, scores.left_out_covariance)
        new = [
            weights @ scores.mean,
            weights @ (scores.variance + scores.mean**2),
            _log_mean(weights, scores.predictive)[0],
            left_out,
            _log_mean(np.ones(len(mean)), reweighted[:, None] + scores.left_out_pairs)[0],
            weighted.sum(axis=0),
            second + np.einsum("rpn,rqn->pqn", weighted, mean),
        ]
        self._total = self._total + weights.sum(axis=1)
        if sums := self._sums:
            with np.errstate(invalid="ignore"):
                new[:5] = *map(np.add, sums[:2], new[:2]), *map(np.logaddexp, sums[2:5], new[2:5])
            share = np.exp(left_out - new[3])
            new[5:] = (
                old + share * (one - old) for old, one in zip(sums[5:], new[5:], strict=True)
            )
        self._sums = new

    def scores(self) -> tuple[Scores, np.ndarray]:
        """With their rows along the first axis; and the WAIC for each row of weights."""
        first, second, predictive, reweighted, pairs, mean, square = self._sums
        total = self._total[:, None]
        variance = np.maximum(second / total - (first / total) ** 2, 0)
        predictive = predictive - np.log(total)
        scores = Scores(
            first[0] / total[0],
            variance[0],
            predictive[0],
            np.log(total[0]) - reweighted,
            (pairs - reweighted).T,
            mean.T,
            (square - mean[:, None] * mean).T,
        )
        return scores, 2 * (variance - predictive).sum(axis=1)


def _log_mean(weights: np.ndarray, logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """log Σ weight × exp, over the first axis; and those exponentials, up to a factor."""
    top = logs.max(axis=0)
    scaled = np.exp(logs - top)
    return top + np.log(np.tensordot(weights, scaled, 1)), scaled
