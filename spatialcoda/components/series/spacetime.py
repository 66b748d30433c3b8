"""The separable product of a spatial structure on M nodes and a temporal one on T nodes:

    Q = Q_space ⊗ Q_time,    log det Q = T log det Q_space + M log det Q_time.

Time runs fastest among the nodes. Each row of A is the Kronecker product of the row's spatial and
temporal weights. `theta` holds the spatial hyperparameters, and then the temporal ones.
"""

from dataclasses import dataclass, field, replace
from typing import ClassVar, Self

import numpy as np

from meshes import Mesh
from spatialcoda.components.component import Scalar
from spatialcoda.components.priors import Prior
from spatialcoda.components.structure import (
    BindingContext,
    Projection,
    Remeshing,
    SavedNodes,
    Structure,
)
from spatialcoda.data.table import Table
from spatialcoda.linalg import Pattern
from spatialcoda.linalg.pattern import row_kron
from spatialcoda.runtime.errors import DataError
from spatialcoda.runtime.findings import Finding

_MOST_NODES = 500_000
# Times thicken every separator of the mesh, so they cost more than their number: this power of it.
_TIME_COST_EXPONENT = 1.6


@dataclass(frozen=True, eq=False)
class SpaceTime(Structure):
    """A spatial field that changes over time, such as ``SpaceTime(Matern(), AR1("year"))``.

    Parameters
    ----------
    space, time : Structure
    sd : PCSd
        Default: that of `space`.
    """

    spatial: ClassVar[bool] = True
    space: Structure
    time: Structure
    # This sorts the outer product of the two precisions' values into the order of `pattern`.
    _kronecker_order: np.ndarray = field(init=False, repr=False)
    _links: Pattern = field(init=False, repr=False)

    def __post_init__(self) -> None:
        self._expect(space=Structure, time=Structure)
        if not self.space.spatial or self.time.spatial:
            raise DataError("SpaceTime takes a spatial structure first, and then one of time.")
        if self.sd is None:
            object.__setattr__(self, "sd", self.space.sd)
        super().__post_init__()

    @property
    def columns(self) -> tuple[str, ...]:
        return self.space.columns + self.time.columns

    @property
    def place_columns(self) -> tuple[str, ...]:
        return self.space.place_columns

    @property
    def needs_coordinates(self) -> bool:
        return self.space.needs_coordinates

    @property
    def links(self) -> Pattern:
        return self._links

    def bind(self, context: BindingContext) -> Self:
        time = self.time.bind(context)
        space = self.space.bind(_with_spatial_budget(context, time))
        return self._product_of(space, time)

    def nodes(self) -> SavedNodes:
        return {"space": self.space.nodes(), "time": self.time.nodes()}

    def restore(self, context: BindingContext, nodes: SavedNodes) -> Self:
        space = self.space.restore(context, nodes["space"])
        time = self.time.restore(context, nodes["time"])
        return self._product_of(space, time)

    def priors(self) -> dict[str, Prior]:
        space_priors = self.space.priors()
        # Both can have a hyperparameter of one name, as CAR and AR1 have rho.
        time_priors = {
            (f"time_{name}" if name in space_priors else name): prior
            for name, prior in self.time.priors().items()
        }
        return space_priors | time_priors

    def natural(self, theta: np.ndarray) -> np.ndarray:
        space_theta, time_theta = self._split(theta)
        values = [self.space.natural(space_theta), self.time.natural(time_theta)]
        return np.concatenate(values, axis=-1)

    def unbounded(self, values: np.ndarray) -> np.ndarray:
        space_values, time_values = self._split(values)
        thetas = [self.space.unbounded(space_values), self.time.unbounded(time_values)]
        return np.concatenate(thetas, axis=-1)

    def start(self) -> np.ndarray:
        return np.concatenate([self.space.start(), self.time.start()])

    def precision(self, theta: np.ndarray) -> np.ndarray:
        space_theta, time_theta = self._split(theta)
        product = np.outer(self.space.precision(space_theta), self.time.precision(time_theta))
        return product.ravel()[self._kronecker_order]

    def log_determinant(self, theta: np.ndarray) -> Scalar:
        space_theta, time_theta = self._split(theta)
        from_space = self.time.pattern.size * self.space.log_determinant(space_theta)
        from_time = self.space.pattern.size * self.time.log_determinant(time_theta)
        return from_space + from_time

    def project(self, table: Table, theta: np.ndarray) -> Projection:
        space_theta, time_theta = self._split(theta)
        in_space = self.space.project(table, space_theta)
        in_time = self.time.project(table, time_theta)
        innovation = None
        if in_time.innovation is not None:
            # What is new at an unobserved time is itself a spatial field.
            innovation = replace(
                in_time.innovation,
                basis=row_kron(in_space.weights, in_time.innovation.basis),
                pattern=self.space.pattern,
                precision=self.space.precision(space_theta),
            )
        weights = row_kron(in_space.weights, in_time.weights)
        return Projection(weights, in_space.valid & in_time.valid, innovation)

    def check_new_rows(self, table: Table) -> None:
        self.space.check_new_rows(table)
        self.time.check_new_rows(table)

    @property
    def may_refine(self) -> bool:
        return self.space.may_refine

    def refined(self, context: BindingContext, theta: np.ndarray) -> Remeshing:
        space_theta, _ = self._split(theta)
        remeshing = self.space.refined(_with_spatial_budget(context, self.time), space_theta)
        return self._with_time(remeshing)

    def widened(self, context: BindingContext, theta: np.ndarray) -> Remeshing:
        space_theta, _ = self._split(theta)
        return self._with_time(self.space.widened(context, space_theta))

    def problems(self, rows: Table, theta: np.ndarray) -> list[Finding]:
        space_theta, _ = self._split(theta)
        return self.space.problems(rows, space_theta)

    @property
    def covariates(self) -> tuple[str, ...]:
        return self.time.covariates

    def obstacles(self, rows: Table) -> list[str]:
        # The prior on the sd is the product's, which may differ from that of its space.
        return self.space._with(sd=self.sd).obstacles(rows)

    def meshes(self) -> list[Mesh]:
        return self.space.meshes()

    def _split(self, hyperparameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Split the last axis into the spatial hyperparameters and the temporal ones."""
        count = len(self.space.priors())
        return hyperparameters[..., :count], hyperparameters[..., count:]

    def _with_time(self, remeshing: Remeshing) -> Remeshing:
        """Turn a remeshing of the spatial structure into one of the product."""
        if remeshing.structure is None:
            return remeshing
        return remeshing._replace(structure=self._product_of(remeshing.structure, self.time))

    def _product_of(self, space: Structure, time: Structure) -> Self:
        """Return a copy that is the product of these bound structures."""
        if space.pattern.size * time.pattern.size > _MOST_NODES:
            raise DataError(
                f"{space.pattern.size} places at {time.pattern.size} times exceed the limit of "
                f"{_MOST_NODES:,} nodes. Use a coarser mesh, or round the times."
            )
        pattern, order = space.pattern.kron(time.pattern)
        links, _ = space.links.kron(time.links)
        return self._with(
            space=space, time=time, pattern=pattern, _kronecker_order=order, _links=links
        )


def _with_spatial_budget(context: BindingContext, time: Structure) -> BindingContext:
    """Cut the budget to the number of spatial nodes that these times leave room for."""
    cost_of_a_place = time.pattern.size**_TIME_COST_EXPONENT
    return replace(context, budget=int(context.budget / cost_of_a_place) + 1)
