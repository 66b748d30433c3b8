"""Three contracts keep the parts of the engine apart.

A *solver* gives the latent values for one theta. A *surface* gives log p(theta | y), and is all
that the search and the samplers see. A *mixer* averages moments and scores over weighted theta.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from typing import Literal, NamedTuple, Protocol, TypeVar

import numpy as np

from spatialcoda.inference import settings
from spatialcoda.inference.conditional import Conditional, Summand
from spatialcoda.inference.moments import Moments, RawMoments
from spatialcoda.inference.problem import LatentModel
from spatialcoda.runtime.progress import Tick

Item = TypeVar("Item")
Result = TypeVar("Result")

SolverName = Literal["decoupled", "dense", "sparse"]


class Point(Protocol):
    """A point holds the log posterior at one theta, less a constant, and its gradient."""

    @property
    def theta(self) -> np.ndarray: ...

    @property
    def value(self) -> float: ...

    @property
    def gradient(self) -> np.ndarray: ...


class Solver(ABC):
    """A solver finds the latent values for any theta."""

    model: LatentModel
    name: SolverName

    @property
    @abstractmethod
    def operations(self) -> float:
        """Estimate how much arithmetic one solution takes, with the interpreter's share."""

    @abstractmethod
    def solve(
        self, theta: np.ndarray, near: Point | None = None, *, rough: bool = False
    ) -> Conditional:
        """Return the latent values' posterior given theta. Raise `NoSolution` on failure.

        The solver may start from `near`, its solution at another theta. A `rough` solution serves
        a sample, but not differences of gradients.
        """

    def pools(self, thetas: np.ndarray) -> np.ndarray:
        """Number the thetas. The summands of those with one number may be added up."""
        return np.zeros(len(thetas), dtype=int)

    def raw_moments(self, total: Summand) -> RawMoments:
        """Return the weighted sum of one pool's raw moments, given the total of its summands."""
        return RawMoments(*total)


class Surface(ABC):
    """A surface gives theta's log posterior. It may start from `near`, a point that it gave."""

    @abstractmethod
    def at(self, theta: np.ndarray, near: Point | None = None, *, rough: bool = False) -> Point:
        """Return the point at one theta. Raise `NoSolution` if there is no value."""

    @abstractmethod
    def values(self, thetas: np.ndarray, near: Point | None = None) -> np.ndarray:
        """Return the value at each row of `thetas`, which is -inf where there is none."""

    @abstractmethod
    def gradients(
        self, thetas: np.ndarray, near: Point | None = None, *, rough: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the values and the gradients. Neither is finite where there is no value."""

    def map(self, function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        """Do independent pieces of work on this surface, in parallel if that helps."""
        return map(function, items)


class Scores(NamedTuple):
    """The scores say how well each row is fitted and predicted. Below, ℓ is its log density."""

    mean: np.ndarray  # E ℓ
    variance: np.ndarray  # Var ℓ
    predictive: np.ndarray  # log E exp ℓ
    left_out: np.ndarray  # log p(row | the other rows), or NaN if it has no digits
    left_out_pairs: np.ndarray  # the same for each coordinate alone
    left_out_mean: np.ndarray  # E(eta | the other rows)
    left_out_covariance: np.ndarray  # Cov(eta | the other rows)


class Replicates(NamedTuple):
    """These results are repeated for each row of weights, so that their errors can be measured.

    The first three are what users read, and have a first axis for the rows of weights. The last
    two are diagnostics.
    """

    waic: np.ndarray
    left_out: np.ndarray  # each row's left-out log density
    means: np.ndarray  # the means of eta at the model's `checked_rows`
    left_out_points: np.ndarray  # how many points count in each row's score; NaN if it needs none
    reweighting: np.ndarray  # how far each row's score falls, as its absence reweights theta

    @property
    def unreached_rows(self) -> np.ndarray:
        """The rows whose left-out scores rest on too few of the points."""
        points = self.left_out_points
        if np.isnan(points).all():
            return np.empty(0, dtype=int)
        return np.flatnonzero(points < settings.least_left_out_points(np.nanmedian(points)))


class Mixture(NamedTuple):
    """A mixture is the posterior over some points of theta.

    Its `moments` are computed when they are first called for.
    """

    thetas: np.ndarray
    weights: np.ndarray
    coefficient_means: np.ndarray
    coefficient_covariances: np.ndarray
    moments: Callable[[], Moments]
    scores: Scores
    replicates: Replicates


class Mixer(Protocol):
    """A mixer averages the latent values' moments and the rows' scores over theta."""

    def mix(self, thetas: np.ndarray, weights: np.ndarray, tick: Tick) -> Mixture:
        """Mix over `thetas` with the first row of `weights`. Every row gives a replicate."""
