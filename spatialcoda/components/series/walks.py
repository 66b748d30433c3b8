"""Random walks of first and second order, on knots with any gaps.

Let h be the gaps, on an axis scaled to length one, and let Δ take differences. The walk's values
f at the knots have the intrinsic precision R, or penalty, with

    RW1:    fᵀRf = Σ (Δf)ᵢ² / hᵢ,
    RW2:    fᵀRf = Σ (Δs)ᵢ² · 2 / (hᵢ + hᵢ₊₁),    for the slopes s = Δf / h.

The walk sums to zero, so f = Z u. With that basis Z and the scale c of `intrinsic.py`,

    RW1:    Q = Zᵀ (c R) Z,
    RW2:    Q = Zᵀ (c R + ddᵀ / 1000) Z,    where dᵀf is the rise from the first knot to the last.

Between knots the walk is interpolated linearly.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import ClassVar, Self

import numpy as np
from scipy import sparse

from spatialcoda.components.intrinsic import intrinsic_variances, zero_sum_basis
from spatialcoda.components.series.knots import Axis, Intervals, bracket
from spatialcoda.components.series.paths import bridges, integrated_walks
from spatialcoda.components.structure import (
    BindingContext,
    FixedStructure,
    Projection,
    SavedNodes,
)
from spatialcoda.data.table import Table
from spatialcoda.runtime.errors import DataError

# RW2 leaves a straight line free; this variance of its rise, end to end, makes it proper.
_TREND_VARIANCE = 1000.0
# A user may ask for this few knots, and for up to this multiple of the default number.
_FEWEST_KNOTS = 3
_MOST_TIMES_DEFAULT = 10
# Knots that nearly coincide would ruin the precision's conditioning. No gap may be more than
# this many times shorter than that of an even grid.
_MOST_CROWDING = 10


@dataclass(frozen=True, eq=False)
class _Walk(FixedStructure, ABC):
    """What both walks share. A subclass sets two class variables, and writes R and `project`.

    The option `knots` is a number, and `places` are the knots' positions. The saved nodes hold
    those positions as "knots"; whether they are "on_grid" or the data's own values; and Z, c and
    Q as "basis", "scale" and "precision".
    """

    order: ClassVar[int]
    _default_knots: ClassVar[int]
    column: str
    knots: int | None = field(default=None, kw_only=True)
    places: np.ndarray = field(init=False, repr=False)
    _nodes: SavedNodes = field(init=False, repr=False)
    _axis: Axis = field(init=False, repr=False)

    @abstractmethod
    def _penalty(self, gaps: np.ndarray) -> sparse.sparray:
        """Return the intrinsic precision R, for gaps that sum to one."""

    def bind(self, context: BindingContext) -> Self:
        places, on_grid = self._choose_knots(context.rows)
        size = len(places)
        penalty = self._penalty(np.diff(places) / np.ptp(places))
        scale = self._typical_variance(penalty, places)

        rise = sparse.csr_array(([-1.0, 1.0], ([0, 0], [0, size - 1])), shape=(1, size))
        rise_precision = 1 / _TREND_VARIANCE if self.order == 2 else 0.0
        at_knots = scale * penalty + rise_precision * (rise.T @ rise)
        basis = zero_sum_basis(groups=np.zeros(size, dtype=int), order=np.arange(size))
        nodes = {
            "knots": places,
            "on_grid": on_grid,
            "basis": basis,
            "scale": scale,
            "precision": basis.T @ at_knots @ basis,
        }
        return self.restore(context, nodes)

    def nodes(self) -> SavedNodes:
        return self._nodes

    def restore(self, context: BindingContext, nodes: SavedNodes) -> Self:
        places = nodes["knots"]
        # A row combines two neighbouring knots, and so all the nodes that either depends on.
        supports = abs(_differences(len(places))) @ abs(nodes["basis"])
        return self._with_precision(nodes["precision"], supports)._with(
            places=places, _nodes=nodes, _axis=Axis.of(context.rows, self.column)
        )

    def _choose_knots(self, rows: Table) -> tuple[np.ndarray, bool]:
        """Return the knots' positions, and whether an even grid has replaced the data's values."""
        most_allowed = _MOST_TIMES_DEFAULT * self._default_knots
        if self.knots is not None and not _FEWEST_KNOTS <= self.knots <= most_allowed:
            raise DataError(f"knots must lie between {_FEWEST_KNOTS} and {most_allowed}.")
        values = Axis.of(rows, self.column).distinct(rows, least=self.order + 1)
        count = self.knots or self._default_knots
        shortest_allowed = np.ptp(values) / (_MOST_CROWDING * count)
        if len(values) > count or np.diff(values).min() < shortest_allowed:
            return np.linspace(values[0], values[-1], count), True
        return values, False

    def _typical_variance(self, penalty: sparse.sparray, places: np.ndarray) -> float:
        """Return c, the geometric mean of the unscaled walk's variances."""
        size = len(places)
        # R ignores a constant, and at second order a line too. Each needs one end pinned.
        constant_and_line = np.column_stack([np.ones(size), places - places.mean()])
        ends = np.array([0, size - 1])
        variances = intrinsic_variances(
            penalty,
            pins=ends[: self.order],
            null_vectors=constant_and_line[:, : self.order],
            groups=np.zeros(size, dtype=int),
        )
        return np.exp(np.log(variances).mean())

    def _interpolation(self, intervals: Intervals, fractions: np.ndarray) -> sparse.csr_array:
        """Return the projector to the points at these fractions of their intervals."""
        from_knots = intervals.projector(1 - fractions, fractions, len(self.places))
        return from_knots @ self._nodes["basis"]


@dataclass(frozen=True, eq=False)
class RW1(_Walk):
    """A random walk: steps have a variance in proportion to their length. It sums to zero.

    Parameters
    ----------
    column : str
        Numbers, dates or an ordered factor.
    knots : int, optional
        With more distinct values than this (default 1000), or nearly equal ones, the walk
        runs on that many even knots.
    sd : PCSd
    """

    order: ClassVar[int] = 1
    _default_knots: ClassVar[int] = 1000

    def _penalty(self, gaps: np.ndarray) -> sparse.sparray:
        steps = _differences(len(gaps) + 1)
        return steps.T @ sparse.diags_array(1 / gaps) @ steps

    def project(self, table: Table, theta: np.ndarray) -> Projection:
        values = self._axis.values(table)
        intervals = bracket(self.places, values)
        # Beyond the ends the walk keeps its last value, and its variance grows with the distance.
        fractions = np.clip(intervals.from_left / intervals.widths, 0, 1)
        unscaled_variance = intervals.overshoot
        if not self._nodes["on_grid"]:
            # Between knots it is a Brownian bridge. On a grid the fitted rows lie there too, and
            # were taken as interpolated exactly.
            unscaled_variance = unscaled_variance + fractions * (1 - fractions) * intervals.widths
        variance = unscaled_variance / np.ptp(self.places) / self._nodes["scale"]
        weights = self._interpolation(intervals, fractions)
        # Beyond an end, the walk is tied on one side alone.
        tied_on_left, tied_on_right = values > self.places[0], values < self.places[-1]
        f = np.where(tied_on_right, intervals.from_left, intervals.overshoot)
        g = np.where(tied_on_left, intervals.to_right, intervals.overshoot)
        f, g = np.where(tied_on_left, f, 1), np.where(tied_on_right, g, 1)
        return Projection(weights, ~np.isnan(values), bridges(values, self.places, variance, f, g))


@dataclass(frozen=True, eq=False)
class RW2(_Walk):
    """A smooth curve of time or of a covariate, linear trend included. It sums to zero.

    Parameters
    ----------
    column : str
        Numbers, dates or an ordered factor.
    knots : int, optional
        As for `RW1`, with a default of 50.
    sd : PCSd
        The prior on the curve's departure from a straight line.
    """

    order: ClassVar[int] = 2
    _default_knots: ClassVar[int] = 50

    @property
    def covariates(self) -> tuple[str, ...]:
        return self.columns

    def _penalty(self, gaps: np.ndarray) -> sparse.sparray:
        slopes = sparse.diags_array(1 / gaps) @ _differences(len(gaps) + 1)
        slope_changes = _differences(len(gaps)) @ slopes
        return slope_changes.T @ sparse.diags_array(2 / (gaps[1:] + gaps[:-1])) @ slope_changes

    def project(self, table: Table, theta: np.ndarray) -> Projection:
        values = self._axis.values(table)
        intervals = bracket(self.places, values)
        # Beyond the ends the curve continues its last slope. At a distance t, it departs from that
        # line as an integrated Brownian motion does, with variance t³ / 3.
        fractions = intervals.from_left / intervals.widths
        overshoots = np.sign(intervals.from_left) * intervals.overshoot / np.ptp(self.places)
        weights = self._interpolation(intervals, fractions)
        innovation = integrated_walks(overshoots, self._nodes["scale"])
        return Projection(weights, ~np.isnan(values), innovation)


def _differences(size: int) -> sparse.csr_array:
    """Return Δ, the matrix that takes `size` values to the differences of neighbours."""
    return sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(size - 1, size), format="csr")
