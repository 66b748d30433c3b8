"""Sharings, which say how one structure enters the P predictors.

An effect is F = U Lᵀ, where the columns of U are independent copies of the structure. So at any
node the predictors have the covariance LLᵀ:

    Shared        sd² 11ᵀ
    Scaled        sd² aaᵀ, with scales a and a₁ = 1
    Replicated    sd² I; or sd² (I + 11ᵀ), with a field for each part
    Correlated    diag(sd) R diag(sd), with an sd for each predictor and any correlations R

`per_part.py` gives each part an sd of its own, and `factors.py` adds a covariance of low rank.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, Self

import numpy as np
from scipy import linalg

from spatialcoda.components import correlation
from spatialcoda.components.component import Component, Scalar, resolved
from spatialcoda.components.priors import Normal, Prior
from spatialcoda.components.structure import Projection, Structure
from spatialcoda.data.table import Table
from spatialcoda.runtime.errors import check_choice

_STANDARD_NORMAL = Normal(0.0, 1.0)
# However many hyperparameters share a field, each is taken to have this much information.
_LEAST_INFORMATION = 0.3
# No search starts from a scale of greater size than this.
_LARGEST_STARTING_SCALE = 2.5


class Target(NamedTuple):
    """The predictors that a sharing is bound to."""

    # The names of all the model's predictors.
    predictors: tuple[str, ...]
    # Which of them the effect enters: those of the shares, or the logits of presence after them.
    entered: slice
    # Whether those are log-ratios to one reference.
    ratios: bool
    # The rows' rough residuals in those predictors.
    residuals: np.ndarray
    # The name of the reference part.
    reference: str = ""


@dataclass(frozen=True, eq=False)
class Sharing(Component, ABC):
    """A latent effect: a structure, and the loadings L with which it enters P predictors.

    A subclass follows the rules of `Component`. It knows nothing of space, and its `theta` does
    not include the structure's hyperparameters. It must write one method:

    - `loadings` returns L, with a row for each name in `predictors`. It has a column for each
      independent copy of the structure, and their number may not depend on `theta`. It takes
      many points at once, with `theta` along the last axis, and they may be complex.

    The defaults assume that `theta` is one log sd, with the structure's prior, and that L is
    proportional to that sd. A sharing with a single hyperparameter must keep to that form, as
    the engine relies on it. Override the other members as follows.

    - With more hyperparameters, write `priors` and `starts`. Write `information` if the data say
      much more of some than of others.
    - To learn from the data or to refuse them, extend `bind`. Loading a file calls it again.
    - To check options, extend `__post_init__`.

    Parameters
    ----------
    structure : Structure
    name : str, optional
        Default: "spatial", or the structure's column; followed by ``_<by>``.
    by : str, optional
        A numeric column that multiplies the effect, which is then its varying coefficient.

    Attributes
    ----------
    predictors : tuple of str
        The names of the predictors that the effect enters. `bind` sets them.
    embedding : all the model's predictors × those that the effect enters
        These columns of the identity place L among all the predictors. `bind` sets them.
    """

    structure: Structure
    name: str | None = field(default=None, kw_only=True)
    by: str | None = field(default=None, kw_only=True)
    predictors: tuple[str, ...] = field(default=(), init=False, repr=False)
    embedding: np.ndarray = field(init=False, repr=False)

    def __post_init__(self) -> None:
        self._expect(structure=Structure, name=str | None, by=str | None)
        if self.name is None:
            stem = "spatial" if self.structure.spatial else "_".join(self.structure.columns)
            object.__setattr__(self, "name", stem if self.by is None else f"{stem}_{self.by}")

    @abstractmethod
    def loadings(self, theta: np.ndarray) -> np.ndarray:
        """Return L: a row for each predictor, and a column for each copy of the structure.

        `theta` runs along the last axis; any axes before it come first in the result too.
        """

    def priors(self) -> dict[str, Prior]:
        return {"sd": resolved(self.structure.sd)}

    def starts(self, explained: np.ndarray, total: np.ndarray) -> list[np.ndarray]:
        """Return values of `theta` to search from: the best first, then one for each other mode.

        `explained` is a rough guess of LLᵀ, and `total` one of the covariance of all effects and
        the noise together. Both are positive definite.
        """
        unit_loadings = self.loadings(np.zeros(1))
        variance = np.trace(explained) / (unit_loadings**2).sum()
        return [np.log([variance]) / 2]

    def information(self) -> float | np.ndarray:
        """Guess how much the data say of each hyperparameter, where one field's log sd has one.

        The guess only scales the first steps of the search.
        """
        return max(self.copies / len(self.priors()), _LEAST_INFORMATION)

    def bind(self, structure: Structure, target: Target) -> Self:
        """Return a copy that holds this bound structure, and knows its predictors."""
        return self._with(
            structure=structure,
            predictors=target.predictors[target.entered],
            embedding=np.eye(len(target.predictors))[:, target.entered],
        )

    def embedded_loadings(self, theta: np.ndarray) -> np.ndarray:
        """Return L with rows of zeros for the model's other predictors."""
        return self.embedding @ self.loadings(theta)

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns that it reads."""
        if self.by is None:
            return self.structure.columns
        return (*self.structure.columns, self.by)

    @property
    def copies(self) -> int:
        """The number of independent copies of the structure, which are the columns of L."""
        return self.loadings(np.zeros(len(self.priors()))).shape[1]

    @property
    def learns_correlations(self) -> bool:
        """Whether the data set the correlations in LLᵀ. Otherwise its form does."""
        return False

    def project(self, table: Table, structure_theta: np.ndarray, repeats: int = 1) -> Projection:
        """Return the structure's projection, multiplied by the column `by`.

        To the structure, each run of `repeats` rows is one row.
        """
        projection = self.structure.project(table.take(slice(None, None, repeats)), structure_theta)
        if repeats > 1:
            projection = projection.take(np.arange(len(table)) // repeats)
        return projection if self.by is None else projection.times(table.numbers(self.by))


@dataclass(frozen=True, eq=False)
class Shared(Sharing):
    """One field, the same in every coordinate: Types III and IV."""

    def loadings(self, theta: np.ndarray) -> np.ndarray:
        sd = np.exp(theta[..., None])
        return sd * np.ones((len(self.predictors), 1))


@dataclass(frozen=True, eq=False)
class Scaled(Sharing):
    """One field, times a scale in each coordinate but the first: Types V and VI.

    Parameters
    ----------
    prior : Normal
        The prior on each scale.
    """

    # With L = sd · a, theta is (log ‖L‖, a₂, a₃, …). The data fix the length of L, whereas log sd
    # and the scales form a curved ridge. The change from log sd has a Jacobian of one.
    prior: Normal = _STANDARD_NORMAL

    def priors(self) -> dict[str, Prior]:
        self._expect(prior=Normal)
        return super().priors() | {f"scale[{name}]": self.prior for name in self.predictors[1:]}

    def loadings(self, theta: np.ndarray) -> np.ndarray:
        sd = np.exp(_to_log_sd(theta)[..., :1])
        scales = np.concatenate([np.ones_like(theta[..., :1]), theta[..., 1:]], axis=-1)
        return (sd * scales)[..., None]

    def natural(self, theta: np.ndarray) -> np.ndarray:
        return super().natural(_to_log_sd(theta))

    def unbounded(self, values: np.ndarray) -> np.ndarray:
        return _to_log_length(super().unbounded(values))

    def log_prior(self, theta: np.ndarray) -> np.ndarray | Scalar:
        return super().log_prior(_to_log_sd(theta))

    def starts(self, explained: np.ndarray, total: np.ndarray) -> list[np.ndarray]:
        # Each pattern of signs can be a mode. Try the two directions of which the effect explains
        # the most, and the better of them with its first sign flipped.
        fractions, directions = linalg.eigh(explained, total)
        ascending = (total @ directions * np.sqrt(fractions)).T
        guesses = list(ascending[::-1][:2])
        if len(total) > 1:
            best = guesses[0]
            guesses.append(np.append(-best[0], best[1:]))
        return [_scaled_start(loadings) for loadings in guesses]


def _to_log_sd(theta: np.ndarray) -> np.ndarray:
    """Turn (log ‖L‖, scales) into (log sd, scales)."""
    scales = theta[..., 1:]
    return np.concatenate([theta[..., :1] - _log_norm(scales), scales], axis=-1)


def _to_log_length(log_sd_and_scales: np.ndarray) -> np.ndarray:
    """Turn (log sd, scales) into (log ‖L‖, scales)."""
    scales = log_sd_and_scales[..., 1:]
    return np.concatenate([log_sd_and_scales[..., :1] + _log_norm(scales), scales], axis=-1)


def _log_norm(scales: np.ndarray) -> np.ndarray:
    """Return log ‖a‖, where a is a one followed by these scales."""
    return np.log(1 + (scales**2).sum(axis=-1, keepdims=True)) / 2


def _scaled_start(loadings: np.ndarray) -> np.ndarray:
    """Return a `theta` of `Scaled` that gives about this column of loadings."""
    # The scales are ratios to the first loading, so it is kept away from zero.
    least_size = np.abs(loadings).max() / _LARGEST_STARTING_SCALE
    first = np.copysign(max(abs(loadings[0]), least_size), loadings[0])
    return np.append(np.log(np.linalg.norm(loadings)), loadings[1:] / first)


@dataclass(frozen=True, eq=False)
class Replicated(Sharing):
    """An independent field in each coordinate, with one sd and range: Types VII and VIII.

    Parameters
    ----------
    over : {"coordinates", "parts"}
        With "parts" the reference has a field too, so that no part is special.
    """

    over: Literal["coordinates", "parts"] = "coordinates"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("value of over", self.over, ("coordinates", "parts"))

    def loadings(self, theta: np.ndarray) -> np.ndarray:
        covariance = np.eye(len(self.predictors))
        if self.over == "parts":
            # The reference's field enters every log-ratio, which adds 11ᵀ.
            covariance += 1
        sd = np.exp(theta[..., None])
        return sd * np.linalg.cholesky(covariance)


@dataclass(frozen=True, eq=False)
class Correlated(Sharing):
    """A field in each coordinate, each with its own sd, and with any correlations."""

    def priors(self) -> dict[str, Prior]:
        sd_prior = resolved(self.structure.sd)
        sds: dict[str, Prior] = {f"sd[{name}]": sd_prior for name in self.predictors}
        return sds | correlation.correlation_priors(self.predictors)

    def loadings(self, theta: np.ndarray) -> np.ndarray:
        return correlation.covariance_factor(theta, len(self.predictors))

    def natural(self, theta: np.ndarray) -> np.ndarray:
        return correlation.sds_and_correlations(theta, len(self.predictors))

    def unbounded(self, values: np.ndarray) -> np.ndarray:
        return correlation.from_sds_and_correlations(values, len(self.predictors))

    @property
    def learns_correlations(self) -> bool:
        return self.copies > 1

    def starts(self, explained: np.ndarray, total: np.ndarray) -> list[np.ndarray]:
        return [correlation.covariance_parameters(explained)]
