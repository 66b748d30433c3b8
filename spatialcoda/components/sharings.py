"""How one structure enters the predictors: a covariance B = LLᵀ between them."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import linalg

from spatialcoda.components import correlation
from spatialcoda.components.component import Component
from spatialcoda.components.priors import Normal, Prior
from spatialcoda.components.structure import Projection, Structure
from spatialcoda.data.table import Table
from spatialcoda.runtime.errors import check_choice

_STANDARD_NORMAL = Normal(0.0, 1.0)


class Target(NamedTuple):
    """All the predictors, and those that an effect enters: whether they are log-ratios to one
    reference, and the rows' rough residuals in them."""

    predictors: tuple[str, ...]
    own: slice
    ratios: bool
    residuals: np.ndarray


@dataclass(frozen=True, eq=False)
class Sharing(Component, ABC):
    """A latent effect: a structure, and the loadings L with which it enters P predictors.

    A subclass writes `loadings`. With more hyperparameters than one log sd, it also writes
    `priors` and `starts`. It knows nothing of space.

    Parameters
    ----------
    structure : Structure
    name : str, optional
        Default: "spatial", or the structure's column; followed by ``_<by>``.
    by : str, optional
        A numeric column that multiplies the effect, which is then its varying coefficient.
    """

    structure: Structure
    name: Any = field(default=None, kw_only=True)
    by: str | None = field(default=None, kw_only=True)
    predictors: tuple[str, ...] = field(default=(), init=False, repr=False)
    embedding: np.ndarray = field(init=False, repr=False)

    def __post_init__(self) -> None:
        self._expect(structure=Structure, name=str | None, by=str | None)
        if self.name is None:
            stem = "spatial" if self.structure.spatial else "_".join(self.structure.columns)
            vars(self)["name"] = stem if self.by is None else f"{stem}_{self.by}"

    @abstractmethod
    def loadings(self, theta: np.ndarray) -> np.ndarray:
        """L: a row for each predictor, and a column for each independent copy of the structure.

        `theta` runs along the last axis; any axes before it come first in the result too.
        """

    def priors(self) -> dict[str, Prior]:
        return {"sd": self.structure.sd}

    def starts(self, explained: np.ndarray, total: np.ndarray) -> list[np.ndarray]:
        """Values of `theta` to search from, given rough guesses of B and of all the covariance."""
        unit = self.loadings(np.zeros(1))
        return [np.log([np.trace(explained) / (unit**2).sum()]) / 2]

    def information(self) -> Any:
        """How much the data say of each hyperparameter, where one field's log sd has one."""
        return max(self.copies / len(self.priors()), 0.3)

    def bind(self, structure: Structure, target: Target) -> Self:
        """A copy on a bound structure."""
        names, embedding = (
            target.predictors[target.own],
            np.eye(len(target.predictors))[:, target.own],
        )
        return self._with(structure=structure, predictors=names, embedding=embedding)

    def placed(self, theta: np.ndarray) -> np.ndarray:
        """L, with rows of zeros for the model's other predictors."""
        return self.embedding @ self.loadings(theta)

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns that it reads."""
        return self.structure.columns + (() if self.by is None else (self.by,))

    @property
    def copies(self) -> int:
        """The number of columns of L."""
        return self.loadings(np.zeros(len(self.priors()))).shape[1]

    def project(self, table: Table, structure_theta: np.ndarray) -> Projection:
        """The structure's projection, times `by`."""
        projection = self.structure.project(table, structure_theta)
        return projection if self.by is None else projection.times(table.numbers(self.by))


@dataclass(frozen=True, eq=False)
class Shared(Sharing):
    """One field, the same in every coordinate: Types III and IV."""

    def loadings(self, theta: np.ndarray) -> np.ndarray:
        return np.exp(theta[..., None]) * np.ones((len(self.predictors), 1))


@dataclass(frozen=True, eq=False)
class Scaled(Sharing):
    """One field, times a scale in each coordinate but the first: Types V and VI.

    Parameters
    ----------
    prior : Normal
        The prior on each scale.
    """

    prior: Normal = _STANDARD_NORMAL

    def priors(self) -> dict[str, Prior]:
        self._expect(prior=Normal)
        return super().priors() | {f"scale[{name}]": self.prior for name in self.predictors[1:]}

    def loadings(self, theta: np.ndarray) -> np.ndarray:
        scales = np.concatenate([np.ones_like(theta[..., :1]), theta[..., 1:]], axis=-1)
        return (np.exp(self._with_sd(theta)[..., :1]) * scales)[..., None]

    def natural(self, theta: np.ndarray) -> np.ndarray:
        return super().natural(self._with_sd(theta))

    def unbounded(self, values: np.ndarray) -> np.ndarray:
        return self._with_sd(super().unbounded(values), -1)

    def log_prior(self, theta: np.ndarray) -> Any:
        return super().log_prior(self._with_sd(theta))

    def starts(self, explained: np.ndarray, total: np.ndarray) -> list[np.ndarray]:
        # Each pattern of signs can be a mode: try the two most spatial directions, and a flip.
        strengths, directions = linalg.eigh(explained, total)
        guesses = list((total @ directions * np.sqrt(strengths)).T[:-3:-1])
        guesses += [np.append(-guesses[0][0], guesses[0][1:])] * (len(total) > 1)
        firsts = [np.copysign(max(abs(b[0]), np.abs(b).max() / 2.5), b[0]) for b in guesses]
        return [
            np.append(np.log(np.linalg.norm(b)), b[1:] / first)
            for b, first in zip(guesses, firsts, strict=True)
        ]

    def _with_sd(self, theta: np.ndarray, direction: int = 1) -> np.ndarray:
        # theta[0] is the log length of L, which the data fix; sd and scales form a curved ridge.
        log_norm = np.log(1 + (theta[..., 1:] ** 2).sum(axis=-1, keepdims=True)) / 2
        return np.concatenate([theta[..., :1] - direction * log_norm, theta[..., 1:]], axis=-1)


@dataclass(frozen=True, eq=False)
class Replicated(Sharing):
    """An independent field in each coordinate, with one sd and range: Types VII and VIII.

    Parameters
    ----------
    over : {"coordinates", "parts"}
        With "parts" the reference has a field too, so that no part is special.
    """

    over: str = "coordinates"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("value of over", self.over, ("coordinates", "parts"))

    def loadings(self, theta: np.ndarray) -> np.ndarray:
        covariance = np.eye(len(self.predictors)) + (self.over == "parts")
        return np.exp(theta[..., None]) * np.linalg.cholesky(covariance)


@dataclass(frozen=True, eq=False)
class Correlated(Sharing):
    """A field in each coordinate, each with its own sd, and with any correlations."""

    def priors(self) -> dict[str, Prior]:
        sds: dict[str, Prior] = {f"sd[{name}]": self.structure.sd for name in self.predictors}
        return sds | correlation.correlation_priors(self.predictors)

    def loadings(self, theta: np.ndarray) -> np.ndarray:
        return correlation.covariance_factor(theta, len(self.predictors))

    def natural(self, theta: np.ndarray) -> np.ndarray:
        return correlation.sds_and_correlations(theta, len(self.predictors))

    def unbounded(self, values: np.ndarray) -> np.ndarray:
        return correlation.from_sds_and_correlations(values, len(self.predictors))

    def starts(self, explained: np.ndarray, total: np.ndarray) -> list[np.ndarray]:
        return [correlation.covariance_parameters(explained)]
