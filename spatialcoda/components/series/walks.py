"""Random walks of first and second order, scaled to a typical variance of one."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

import numpy as np
from scipy import sparse

from spatialcoda.components.intrinsic import intrinsic_variances, zero_sum_basis
from spatialcoda.components.series.knots import (
    axis_values,
    bracket,
    distinct_values,
    interval_weights,
)
from spatialcoda.components.structure import BindingContext, FixedStructure, Innovation, Projection
from spatialcoda.data.table import Table
from spatialcoda.runtime.errors import DataError

# RW2 leaves a straight line free; this variance of its rise, end to end, makes it proper.
_TREND_VARIANCE = 1000.0


@dataclass(frozen=True, eq=False)
class _Walk(FixedStructure, ABC):
    order: ClassVar[int]
    _most_knots: ClassVar[int]
    column: str
    knots: int | None = field(default=None, kw_only=True)
    places: np.ndarray = field(init=False, repr=False)
    _nodes: dict[str, Any] = field(init=False, repr=False)

    @abstractmethod
    def _penalty(self, gaps: np.ndarray) -> sparse.sparray:
        """The intrinsic precision, for an axis of length one."""

    def bind(self, context: BindingContext) -> Self:
        if self.knots is not None and not 3 <= self.knots <= 10 * self._most_knots:
            raise DataError(f"knots must lie between 3 and {10 * self._most_knots}.")
        places = distinct_values(context.rows, self.column, self.order + 1)
        count, span = self.knots or self._most_knots, np.ptp(places)
        # Knots that nearly coincide would ruin the precision's conditioning.
        on_grid = len(places) > count or np.diff(places).min() < span / (10 * count)
        if on_grid:
            places = np.linspace(places[0], places[-1], count)
        size = len(places)
        penalty, groups = self._penalty(np.diff(places) / span), np.zeros(size, dtype=int)
        null = np.column_stack([np.ones(size), places - places.mean()])[:, : self.order]
        variances = intrinsic_variances(
            penalty, np.array([0, size - 1])[: self.order], null, groups
        )
        scale = np.exp(np.log(variances).mean())
        rise = sparse.csr_array(([-1.0, 1.0], ([0, 0], [0, size - 1])), shape=(1, size))
        precision = scale * penalty + (self.order - 1) / _TREND_VARIANCE * (rise.T @ rise)
        basis = zero_sum_basis(groups, np.arange(size))
        nodes = {"knots": places, "on_grid": on_grid, "basis": basis, "scale": scale}
        return self.restore(context, nodes | {"precision": basis.T @ precision @ basis})

    def nodes(self) -> dict[str, Any]:
        return self._nodes

    def restore(self, context: BindingContext, nodes: dict[str, Any]) -> Self:
        reach = abs(_differences(len(nodes["knots"]))) @ abs(nodes["basis"])
        return self._with_precision(nodes["precision"], reach, places=nodes["knots"], _nodes=nodes)


@dataclass(frozen=True, eq=False)
class RW1(_Walk):
    """A random walk: steps have a variance in proportion to their length. It sums to zero.

    Parameters
    ----------
    column : str
        Numbers or dates.
    knots : int, optional
        With more distinct values than this (default 1000), or nearly equal ones, the walk
        runs on that many even knots.
    sd : PCSd
    """

    order: ClassVar[int] = 1
    _most_knots: ClassVar[int] = 1000

    def _penalty(self, gaps: np.ndarray) -> sparse.sparray:
        steps = _differences(len(gaps) + 1)
        return steps.T @ sparse.diags_array(1 / gaps) @ steps

    def project(self, table: Table, theta: np.ndarray) -> Projection:
        values = axis_values(table, self.column)
        left, after, before = bracket(self.places, values)
        along = np.clip(after / (after + before), 0, 1)
        beyond = np.maximum(-np.minimum(after, before), 0)
        bridge = 0 if self._nodes["on_grid"] else along * (1 - along) * (after + before)
        variance = (beyond + bridge) / np.ptp(self.places) / self._nodes["scale"]
        weights = interval_weights(left, 1 - along, along, len(self.places)) @ self._nodes["basis"]
        return Projection(weights, ~np.isnan(values), Innovation.independent(variance, values))


@dataclass(frozen=True, eq=False)
class RW2(_Walk):
    """A smooth curve of time or of a covariate, linear trend included. It sums to zero.

    Parameters
    ----------
    column : str
        Numbers or dates.
    knots : int, optional
        As for `RW1`, with a default of 50.
    sd : PCSd
        The prior on the curve's departure from a straight line.
    """

    order: ClassVar[int] = 2
    _most_knots: ClassVar[int] = 50

    @property
    def covariates(self) -> tuple[str, ...]:
        return self.columns

    def _penalty(self, gaps: np.ndarray) -> sparse.sparray:
        slopes = sparse.diags_array(1 / gaps) @ _differences(len(gaps) + 1)
        bends = _differences(len(gaps)) @ slopes
        return bends.T @ sparse.diags_array(2 / (gaps[1:] + gaps[:-1])) @ bends

    def project(self, table: Table, theta: np.ndarray) -> Projection:
        values = axis_values(table, self.column)
        left, after, before = bracket(self.places, values)
        along = after / (after + before)
        beyond = np.maximum(-np.minimum(after, before), 0) / np.ptp(self.places)
        innovation = Innovation.independent(beyond**3 / 3 / self._nodes["scale"], values)
        weights = interval_weights(left, 1 - along, along, len(self.places)) @ self._nodes["basis"]
        return Projection(weights, ~np.isnan(values), innovation)


def _differences(size: int) -> sparse.csr_array:
    return sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(size - 1, size), format="csr")
