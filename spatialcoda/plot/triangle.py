"""Ternary diagrams, which show three parts of a composition in a triangle."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from spatialcoda.plot.canvas import BLUE, ORANGE, literal_text, new_figure
from spatialcoda.plot.fonts import legible
from spatialcoda.runtime.errors import DataError, check_choice

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.gridspec import SubplotSpec
    from mpltern.ternary import TernaryAxes

# The axes start at multiples of the coarse step. Once their lower limits sum to `_CLOSE_ZOOM`,
# the triangle is small and takes the fine step.
_COARSE_STEP = 0.05
_FINE_STEP = 0.01
_CLOSE_ZOOM = 0.7


@legible
def ternary(
    data: pd.DataFrame,
    parts: Sequence[str] | None = None,
    *,
    curve: pd.DataFrame | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw three parts of each row, closed, on a triangle that zooms to them. Returns the axes.

    Parameters
    ----------
    parts : list of str, optional
        Default: the three largest columns.
    curve : DataFrame, optional
        From `marginal_effects`; drawn as a line from its first value to its last.
    ax : mpltern axes, optional
    """
    parts = three_parts(data, parts)
    observed = closed_shares(data[parts])
    if curve is None:
        fitted = np.empty((0, 3))
    else:
        fitted = closed_shares(curve[[f"{part}_mean" for part in parts]])
    if ax is not None and not hasattr(ax, "set_ternary_lim"):
        raise DataError("A ternary plot needs axes made with projection='ternary' (mpltern).")

    triangle: TernaryAxes = add_triangle(new_figure(5.5, 5.2)) if ax is None else ax
    frame_triangle(triangle, parts, lower_limits(np.vstack([observed, fitted])))
    triangle.grid(color="0.9")
    triangle.scatter(
        *observed.T, s=12, color=BLUE, alpha=0.6, linewidths=0, label="observed", zorder=2
    )
    if curve is not None:
        _draw_curve(triangle, fitted, covariate=curve.index)
    return triangle


def _draw_curve(ax: TernaryAxes, shares: np.ndarray, covariate: pd.Index) -> None:
    """Draw the fitted shares along a covariate, and give its value at both ends in a legend."""
    name = literal_text(covariate.name)
    ax.plot(*shares.T, color=ORANGE, linewidth=2, label=f"fitted, along {name}", zorder=3)
    for end, marker in [(0, "o"), (-1, "s")]:
        value = covariate[end]
        value_text = f"{value:.3g}" if isinstance(value, float) else literal_text(value)
        label = f"{name} = {value_text}"
        ax.scatter(
            *shares[[end]].T, color=ORANGE, edgecolor="k", marker=marker, label=label, zorder=4
        )
    ax.legend(loc="upper left", bbox_to_anchor=(-0.15, 1.1), frameon=False, fontsize="small")


def three_parts(shares: pd.DataFrame, parts: Sequence[str] | None) -> list[str]:
    """Return the parts that were asked for, or else the three largest in the table's order."""
    if parts is None:
        largest = shares.mean(numeric_only=True).nlargest(3).index
        parts = [name for name in shares.columns if name in largest]
    for part in parts:
        check_choice("part", part, shares.columns)
    if len(set(parts)) != 3:
        raise DataError(f"This plot needs three parts, not {len(set(parts))}.")
    return list(parts)


def closed_shares(amounts: pd.DataFrame) -> np.ndarray:
    """Divide each row by its total. A row without a positive total becomes NaN."""
    values = amounts.to_numpy(dtype=float)
    totals = values.sum(axis=1, keepdims=True)
    return values / np.where(totals > 0, totals, np.nan)


def lower_limits(shares: np.ndarray) -> np.ndarray:
    """Round each part's lowest share down, for the smallest tidy triangle around the points."""
    lowest = np.nanmin(shares, axis=0)
    step = _COARSE_STEP if lowest.sum() < _CLOSE_ZOOM else _FINE_STEP
    # Unlike a floor, this goes a whole step below a share that is a multiple of the step.
    return np.maximum(np.ceil(lowest / step - 1) * step, 0)


def add_triangle(figure: Figure, position: SubplotSpec | int = 111) -> TernaryAxes:
    """Add ternary axes to a figure. By default they fill it."""
    import mpltern  # noqa: F401 - registers the projection

    return figure.add_subplot(position, projection="ternary")


def frame_triangle(ax: TernaryAxes, parts: Sequence[str], limits: np.ndarray) -> None:
    """Zoom to the parts' lower limits, and label the three axes in per cent."""
    from matplotlib.ticker import MaxNLocator, PercentFormatter

    ax.set_ternary_min(*limits)
    for axis, part in zip((ax.taxis, ax.laxis, ax.raxis), parts, strict=True):
        axis.set_label_text(literal_text(part))
        axis.set_label_position("tick1")
        axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
        axis.set_major_formatter(PercentFormatter(1, decimals=0))
    ax.tick_params(labelsize="small")
