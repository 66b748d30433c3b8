"""What structures, sharings and likelihoods have in common: options and hyperparameters."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from spatialcoda.components.priors import Prior
from spatialcoda.runtime.copying import Copyable
from spatialcoda.runtime.errors import DataError


@dataclass(frozen=True, eq=False)
class Component(Copyable):
    """A frozen dataclass of the user's options. Its `bind` returns a copy that knows the data.

    Every method that takes `theta`, the component's own unbounded hyperparameters, must accept
    complex numbers: the engine differentiates it by the complex step.
    """

    def priors(self) -> dict[str, Prior]:
        """The hyperparameters' names and priors, in the order of `theta`."""
        return {}

    def natural(self, theta: np.ndarray) -> np.ndarray:
        """The hyperparameters as users read them. `theta` runs along the last axis."""
        values = np.empty_like(theta)
        for position, prior in enumerate(self.priors().values()):
            values[..., position] = prior.value(theta[..., position])
        return values

    def unbounded(self, values: np.ndarray) -> np.ndarray:
        """The inverse of `natural`."""
        theta = np.empty_like(values)
        for position, prior in enumerate(self.priors().values()):
            theta[..., position] = prior.unbounded(values[..., position])
        return theta

    def log_prior(self, theta: np.ndarray) -> Any:
        """The log density of `theta`, which runs along the last axis."""
        return sum(p.log_density(theta[..., k]) for k, p in enumerate(self.priors().values()))

    def _expect(self, **kinds: Any) -> None:
        """Refuse options of the wrong type."""
        for name, kind in kinds.items():
            if not isinstance(value := getattr(self, name), kind):
                wanted = getattr(kind, "__args__", [kind])[0].__name__
                raise DataError(
                    f"{type(self).__name__} needs a {wanted} for {name}, not {value!r:.60}."
                )
