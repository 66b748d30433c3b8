"""Holds the compositions y as a likelihood sees them, and caches what it derives from them."""

from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from spatialcoda.runtime.caching import cached_property

# Rows are chosen by their positions, by a mask or by a slice.
RowSelection: TypeAlias = np.ndarray | list[int] | slice


@dataclass(frozen=True, eq=False)
class Observations:
    """N rows of D parts, with the reference last.

    Attributes
    ----------
    values : N × D
        Counts, or shares that sum to one. NaN is missing; a share of 0 is censored.
    limits : N × D
        Detection limits on the scale of `values`; NaN where there is none.
    covariates : N × q
        Standardised columns for the likelihood's own formula.
    weights : N, optional
        How much each row is worth: its noise's covariance is divided by this.
    """

    values: np.ndarray
    limits: np.ndarray
    covariates: np.ndarray
    weights: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.values)

    def take(self, rows: RowSelection) -> "Observations":
        """Return the chosen rows."""
        weights = None if self.weights is None else self.weights[rows]
        return Observations(self.values[rows], self.limits[rows], self.covariates[rows], weights)

    @cached_property
    def root_weights(self) -> np.ndarray:
        """Return the root of each row's weight, which is one if there are none."""
        return np.ones(len(self)) if self.weights is None else np.sqrt(self.weights)

    @cached_property
    def log_weights(self) -> np.ndarray:
        """Return the log of each row's weight."""
        return 2 * np.log(self.root_weights)

    @cached_property
    def contrast_counts(self) -> np.ndarray:
        """Return the number of independent log-ratios among each row's positive parts."""
        return np.maximum(self.positive.sum(axis=1) - 1, 0)

    @cached_property
    def not_missing(self) -> np.ndarray:
        """Mark the cells that are not missing."""
        return ~np.isnan(self.values)

    @cached_property
    def has_gaps(self) -> bool:
        """Say whether any cell is missing."""
        return not self.not_missing.all()

    @cached_property
    def totals(self) -> np.ndarray:
        """Return each row's sum over the parts that it has."""
        return self.filled.sum(axis=1)

    @cached_property
    def positive(self) -> np.ndarray:
        """Mark the cells that have a logarithm: they are neither missing nor zero."""
        return self.values > 0

    @cached_property
    def without_zeros(self) -> "Observations":
        """Return the same rows, with each zero made missing."""
        values = np.where(self.positive, self.values, np.nan)
        return replace(self, values=values)

    @cached_property
    def filled(self) -> np.ndarray:
        """Return the values, with 0 where they are missing."""
        return np.nan_to_num(self.values)

    @cached_property
    def logs(self) -> np.ndarray:
        """Return the logs of the values, with 0 where there is none."""
        return np.log(np.where(self.positive, self.values, 1.0))

    @cached_property
    def gaps(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the distinct patterns of positive parts, and the number of each row's pattern."""
        if self.positive.all():
            only_pattern = np.ones((1, self.values.shape[1]), dtype=bool)
            return only_pattern, np.zeros(len(self), dtype=int)
        return np.unique(self.positive, axis=0, return_inverse=True)
