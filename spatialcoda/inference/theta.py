"""All hyperparameters as one vector: theta when unbounded, or else in natural units."""

from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from spatialcoda.components import Sharing
from spatialcoda.components.component import Component
from spatialcoda.likelihoods import Likelihood


class Hyperparameters:
    """The likelihood's, then each effect's sharing's and structure's, along the last axis."""

    def __init__(self, likelihood: Likelihood, sharings: Sequence[Sharing]) -> None:
        owners: list[tuple[str, Component]] = [("", likelihood)]
        owners += [(f"{one.name}.", owner) for one in sharings for owner in (one, one.structure)]
        ends = list(accumulate((len(owner.priors()) for _, owner in owners), initial=0))
        self.size, self.places = ends[-1], [slice(*pair) for pair in pairwise(ends)]
        self.priors = {
            prefix + name: p for prefix, one in owners for name, p in one.priors().items()
        }
        self._parts = [
            (owner, place) for (_, owner), place in zip(owners, self.places, strict=True)
        ]

    def log_prior(self, theta: np.ndarray) -> Any:
        return sum(owner.log_prior(theta[..., place]) for owner, place in self._parts)

    def natural(self, theta: np.ndarray) -> np.ndarray:
        return np.concatenate([one.natural(theta[..., place]) for one, place in self._parts], -1)

    def unbounded(self, values: np.ndarray) -> np.ndarray:
        return np.concatenate([one.unbounded(values[..., place]) for one, place in self._parts], -1)
