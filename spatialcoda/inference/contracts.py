"""The three contracts of the engine.

A *solver* gives the latent values for one theta. A *surface* gives log p(theta | y), and is all
that the search and the samplers see. A *mixer* averages moments and scores over weighted theta.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from spatialcoda.inference.conditional import Conditional
from spatialcoda.inference.moments import Moments
from spatialcoda.inference.problem import LatentModel
from spatialcoda.runtime.progress import Tick

Item = TypeVar("Item")
Result = TypeVar("Result")


class Point(Protocol):
    """The log posterior at one theta, less a constant, and its gradient."""

    @property
    def theta(self) -> np.ndarray: ...

    @property
    def value(self) -> float: ...

    @property
    def gradient(self) -> np.ndarray: ...


class Solver(Protocol):
    """A way to find the latent values for any theta."""

    model: LatentModel

    @property
    def operations(self) -> float:
        """About how much arithmetic one solution takes, with the interpreter's share."""

    def solve(
        self, theta: np.ndarray, near: Point | None = None, *, rough: bool = False
    ) -> Conditional:
        """May start from `near`, its solution at another theta. Raises `LinAlgError` on failure.

        A `rough` solution serves a sample, but not differences of gradients.
        """


class Surface(ABC):
    """The log posterior of theta. `near` is a point that it gave before, to start from."""

    @abstractmethod
    def at(self, theta: np.ndarray, near: Point | None = None, *, rough: bool = False) -> Point:
        """One point. Raises `LinAlgError` if there is no value."""

    @abstractmethod
    def values(self, thetas: np.ndarray, near: Point | None = None) -> np.ndarray:
        """The value at each row, which is -inf where there is none."""

    @abstractmethod
    def gradients(
        self, thetas: np.ndarray, near: Point | None = None, *, rough: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """The values and the gradients. Neither is finite where there is no value."""

    def map(self, function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        """Do independent pieces of work on this surface, in parallel if that helps."""
        return map(function, items)


class Scores(NamedTuple):
    """For each row, with ℓ its log density."""

    mean: np.ndarray  # E ℓ
    variance: np.ndarray  # Var ℓ
    predictive: np.ndarray  # log E exp ℓ
    left_out: np.ndarray  # log p(row | the other rows), or NaN if it has no digits
    left_out_pairs: np.ndarray  # the same for each coordinate alone
    left_out_mean: np.ndarray  # of eta, given the other rows
    left_out_covariance: np.ndarray


class Replicates(NamedTuple):
    """What users read, with a first axis for the rows of weights; and one diagnostic."""

    waic: np.ndarray
    left_out: np.ndarray  # of each row
    means: np.ndarray  # of eta at the model's `checked_rows`
    left_out_points: np.ndarray  # how many points count in each row's score; NaN if it needs none


class Mixture(NamedTuple):
    """The posterior over some points of theta. `moments` are computed when first called for."""

    thetas: np.ndarray
    weights: np.ndarray
    coefficient_means: np.ndarray
    coefficient_covariances: np.ndarray
    moments: Callable[[], Moments]
    scores: Scores
    replicates: Replicates


class Mixer(Protocol):
    """A way to average over theta."""

    def mix(self, thetas: np.ndarray, weights: np.ndarray, tick: Tick) -> Mixture:
        """The first row of `weights` gives the mixture, and every row its replicate."""
