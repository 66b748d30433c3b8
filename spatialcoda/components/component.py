"""What structures, sharings and likelihoods have in common: options and hyperparameters."""

from dataclasses import dataclass
from numbers import Real
from types import UnionType
from typing import TypeAlias, TypeVar, cast, get_args

import numpy as np

from spatialcoda.components.priors import Prior
from spatialcoda.runtime.copying import Copyable
from spatialcoda.runtime.errors import DataError

# One value of a function of theta. It is a complex NumPy number when theta is complex.
Scalar: TypeAlias = float | np.inexact

_Option = TypeVar("_Option")


@dataclass(frozen=True, eq=False)
class Component(Copyable):
    """A piece of a model, which holds the user's options and may have hyperparameters.

    Subclass `Structure`, `Sharing` or `Likelihood`. These rules hold for all three.

    **Options.** A subclass is a ``@dataclass(frozen=True, eq=False)`` whose arguments are the
    user's options. A saved file holds the class's name and those arguments, and loading calls
    the constructor with them. So they must be values that `storage.codec` can write. Declare
    anything else with ``field(init=False, repr=False)``. `_expect` checks the options' types.

    **Binding.** A component never changes, because threads and other fits share it. Its `bind`
    returns a copy that knows the data, made by ``self._with(name=value, ...)``. That copy also
    has its defaults resolved. Methods that take `theta` are called only on a bound copy.

    **Hyperparameters.** `priors` names them. In every method, `theta` holds this component's
    hyperparameters alone, in that order and on unbounded scales. By default they are
    independent, and each prior transforms its own entry. If a reported number depends on
    several entries, override both `natural` and `unbounded`. If the prior is a joint one,
    override `log_prior`. These three take many points at once, with `theta` along the last axis.

    **Derivatives.** A subclass writes none by `theta`: the engine takes them by the complex
    step, f′(θ) = Im f(θ + ih) / h. So functions of `theta` must accept complex numbers and be
    analytic. Use no `abs`, `max` or `float`, store no result in a real array, and branch only
    on a real part. Only what is never differentiated, such as `natural` when no other method
    calls it, may assume real numbers.
    """

    def priors(self) -> dict[str, Prior]:
        """Return the hyperparameters' names and priors, in the order of `theta`."""
        return {}

    def natural(self, theta: np.ndarray) -> np.ndarray:
        """Return the hyperparameters as users read them. `theta` runs along the last axis."""
        values = np.empty_like(theta)
        for position, prior in enumerate(self.priors().values()):
            values[..., position] = prior.value(theta[..., position])
        return values

    def unbounded(self, values: np.ndarray) -> np.ndarray:
        """Return the `theta` that has these natural values. Saved files hold natural values."""
        theta = np.empty_like(values)
        for position, prior in enumerate(self.priors().values()):
            theta[..., position] = prior.unbounded(values[..., position])
        return theta

    def log_prior(self, theta: np.ndarray) -> np.ndarray | Scalar:
        """Return the normalised log density of `theta`, which runs along the last axis."""
        return sum(
            prior.log_density(theta[..., position])
            for position, prior in enumerate(self.priors().values())
        )

    def _expect(self, **kinds: type | UnionType) -> None:
        """Refuse options of the wrong type, as in ``self._expect(rho=Beta | None)``."""
        for name, kind in kinds.items():
            value = getattr(self, name)
            if not isinstance(value, kind):
                wanted = get_args(kind)[0] if isinstance(kind, UnionType) else kind
                noun = "number" if wanted is Real else wanted.__name__
                raise DataError(
                    f"{type(self).__name__} needs a {noun} for {name}, not {value!r:.60}."
                )


def resolved(option: _Option | None) -> _Option:
    """Tell the type checker that an option's default has been filled in, so it is not None."""
    return cast(_Option, option)
