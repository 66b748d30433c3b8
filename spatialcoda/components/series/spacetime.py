"""The separable product of a spatial and a temporal structure."""

from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np

from spatialcoda.components.priors import DEFAULT_SD, Prior
from spatialcoda.components.structure import (
    BindingContext,
    Innovation,
    Projection,
    Remeshing,
    Structure,
)
from spatialcoda.data.table import Table
from spatialcoda.linalg import Pattern
from spatialcoda.linalg.pattern import row_kron
from spatialcoda.runtime.errors import DataError

_MOST_NODES = 500_000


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
    _order: np.ndarray = field(init=False, repr=False)
    _links: Pattern = field(init=False, repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._expect(space=Structure, time=Structure)
        if not self.space.spatial or self.time.spatial:
            raise DataError("SpaceTime takes a spatial structure first, and then one of time.")
        if self.sd is DEFAULT_SD:
            vars(self)["sd"] = self.space.sd

    @property
    def columns(self) -> tuple[str, ...]:
        return self.space.columns + self.time.columns

    @property
    def needs_coordinates(self) -> bool:
        return self.space.needs_coordinates

    @property
    def links(self) -> Pattern:
        return self._links

    def bind(self, context: BindingContext) -> Self:
        time = self.time.bind(context)
        return self._joined(self.space.bind(_per_time(context, time)), time)

    def nodes(self) -> dict[str, Any]:
        return {"space": self.space.nodes(), "time": self.time.nodes()}

    def restore(self, context: BindingContext, nodes: dict[str, Any]) -> Self:
        space = self.space.restore(context, nodes["space"])
        return self._joined(space, self.time.restore(context, nodes["time"]))

    def priors(self) -> dict[str, Prior]:
        spatial, temporal = self.space.priors(), self.time.priors()
        return spatial | {"time_" * (name in spatial) + name: temporal[name] for name in temporal}

    def natural(self, theta: np.ndarray) -> np.ndarray:
        spatial, temporal = self._split(theta)
        return np.concatenate([self.space.natural(spatial), self.time.natural(temporal)], -1)

    def unbounded(self, values: np.ndarray) -> np.ndarray:
        spatial, temporal = self._split(values)
        return np.concatenate([self.space.unbounded(spatial), self.time.unbounded(temporal)], -1)

    def start(self) -> np.ndarray:
        return np.concatenate([self.space.start(), self.time.start()])

    def precision(self, theta: np.ndarray) -> np.ndarray:
        spatial, temporal = self._split(theta)
        product = np.outer(self.space.precision(spatial), self.time.precision(temporal))
        return product.ravel()[self._order]

    def log_determinant(self, theta: np.ndarray) -> Any:
        spatial, temporal = self._split(theta)
        across = self.time.pattern.size * self.space.log_determinant(spatial)
        return across + self.space.pattern.size * self.time.log_determinant(temporal)

    def project(self, table: Table, theta: np.ndarray) -> Projection:
        spatial, temporal = self._split(theta)
        where, when = self.space.project(table, spatial), self.time.project(table, temporal)
        innovation = None
        if when.innovation is not None:
            # What is new at an unobserved time is itself a spatial field.
            basis = row_kron(where.weights, when.innovation.basis)
            precision = self.space.precision(spatial)
            innovation = Innovation(basis, when.innovation.group, self.space.pattern, precision)
        weights = row_kron(where.weights, when.weights)
        return Projection(weights, where.valid & when.valid, innovation)

    def review(self, table: Table) -> None:
        self.space.review(table)
        self.time.review(table)

    @property
    def may_refine(self) -> bool:
        return self.space.may_refine

    def refined(self, context: BindingContext, theta: np.ndarray) -> Remeshing:
        per_time = _per_time(context, self.time)
        return self._with_time(self.space.refined(per_time, self._split(theta)[0]))

    def widened(self, context: BindingContext, theta: np.ndarray) -> Remeshing:
        return self._with_time(self.space.widened(context, self._split(theta)[0]))

    def _with_time(self, space: Remeshing) -> Remeshing:
        if space.structure is None:
            return space
        return space._replace(structure=self._joined(space.structure, self.time))

    def problems(self, rows: Table, theta: np.ndarray) -> list[str]:
        return self.space.problems(rows, self._split(theta)[0])

    def obstacles(self, rows: Table) -> list[str]:
        return self.space.obstacles(rows)

    def meshes(self) -> list[Any]:
        return self.space.meshes()

    def _split(self, theta: np.ndarray) -> list[np.ndarray]:
        return np.split(theta, [len(self.space.priors())], axis=-1)

    def _joined(self, space: Structure, time: Structure) -> Self:
        if space.pattern.size * time.pattern.size > _MOST_NODES:
            raise DataError(
                f"{space.pattern.size} places at {time.pattern.size} times exceed the limit of "
                f"{_MOST_NODES:,} nodes. Use a coarser mesh, or round the times."
            )
        pattern, order = space.pattern.kron(time.pattern)
        links = space.links.kron(time.links)[0]
        return self._with(space=space, time=time, pattern=pattern, _order=order, _links=links)


def _per_time(context: BindingContext, time: Structure) -> BindingContext:
    # Times thicken every separator of the mesh, so they cost more than their number.
    return replace(context, budget=int(context.budget / time.pattern.size**1.6) + 1)
