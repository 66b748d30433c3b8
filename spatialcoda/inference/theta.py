"""All of a model's hyperparameters as one vector.

The vector is called theta on the unbounded scales that the engine works on. It holds the
likelihood's hyperparameters, then for each effect those of its sharing and of its structure, and
last one for each penalty.
"""

from collections.abc import Sequence

import numpy as np

from spatialcoda.components import Sharing
from spatialcoda.components.component import Component, Scalar
from spatialcoda.components.priors import Prior
from spatialcoda.inference.penalty import Penalty
from spatialcoda.likelihoods import Likelihood
from spatialcoda.numerics.calculus import jacobian


class Hyperparameters:
    """The names, priors and scales of theta, which runs along the last axis of every argument.

    Attributes
    ----------
    size
        The length of theta.
    priors
        The prior of each entry, by its public name.
    likelihood_slice, sharing_slices, structure_slices
        The entries that belong to each component. The two lists have a slice for each effect.
    penalty_slice
        The penalties' entries.
    """

    def __init__(
        self, likelihood: Likelihood, sharings: Sequence[Sharing], penalties: Sequence[Penalty]
    ) -> None:
        self.size = 0
        self.priors: dict[str, Prior] = {}
        self._components: list[tuple[Component, slice]] = []

        self.likelihood_slice = self._append(likelihood, prefix="")
        self.sharing_slices: list[slice] = []
        self.structure_slices: list[slice] = []
        for sharing in sharings:
            prefix = f"{sharing.name}."
            self.sharing_slices.append(self._append(sharing, prefix))
            self.structure_slices.append(self._append(sharing.structure, prefix))
        self.penalty_slice = slice(self.size, self.size + len(penalties))
        for penalty in penalties:
            self._append(penalty, prefix="")

    def log_prior(self, theta: np.ndarray) -> np.ndarray | Scalar:
        """Return the log prior density on the unbounded scales."""
        return sum(
            component.log_prior(theta[..., entries]) for component, entries in self._components
        )

    def prior_gradient(self, theta: np.ndarray) -> np.ndarray:
        """Return the gradient of the log prior at one theta."""
        return jacobian(self.log_prior, theta, batched=True)

    def natural(self, theta: np.ndarray) -> np.ndarray:
        """Return the hyperparameters in the units that users read."""
        pieces = [component.natural(theta[..., entries]) for component, entries in self._components]
        return np.concatenate(pieces, axis=-1)

    def unbounded(self, values: np.ndarray) -> np.ndarray:
        """Return theta for values in natural units."""
        pieces = [
            component.unbounded(values[..., entries]) for component, entries in self._components
        ]
        return np.concatenate(pieces, axis=-1)

    def _append(self, component: Component, prefix: str) -> slice:
        """Put a component's hyperparameters at the end of theta, and return where they stand."""
        priors = component.priors()
        entries = slice(self.size, self.size + len(priors))
        self.size = entries.stop
        self.priors.update({prefix + name: prior for name, prior in priors.items()})
        self._components.append((component, entries))
        return entries
