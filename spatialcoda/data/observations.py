"""Compositions as a likelihood sees them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np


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
    """

    values: np.ndarray
    limits: np.ndarray
    covariates: np.ndarray

    def __len__(self) -> int:
        return len(self.values)

    def take(self, rows: Any) -> "Observations":
        return Observations(self.values[rows], self.limits[rows], self.covariates[rows])

    @cached_property
    def present(self) -> np.ndarray:
        """Which cells are not missing."""
        return ~np.isnan(self.values)

    @cached_property
    def positive(self) -> np.ndarray:
        """Which cells have a logarithm."""
        return self.values > 0

    @cached_property
    def without_zeros(self) -> "Observations":
        """With zeros as gaps."""
        return Observations(
            np.where(self.positive, self.values, np.nan), self.limits, self.covariates
        )

    @cached_property
    def filled(self) -> np.ndarray:
        """The values, with 0 where they are missing."""
        return np.nan_to_num(self.values)

    @cached_property
    def logs(self) -> np.ndarray:
        """The logs of the values, with 0 where there is none."""
        return np.log(np.where(self.positive, self.values, 1.0))

    @cached_property
    def gaps(self) -> tuple[np.ndarray, np.ndarray]:
        """The distinct rows of `positive`, and which of them each row has."""
        if self.positive.all():
            return np.ones((1, self.values.shape[1]), dtype=bool), np.zeros(len(self), dtype=int)
        return np.unique(self.positive, axis=0, return_inverse=True)
