"""Ternary diagrams."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from spatialcoda.plot.canvas import BLUE, ORANGE, new_figure, plain
from spatialcoda.runtime.errors import DataError, check_choice


def ternary(
    data: pd.DataFrame,
    parts: Sequence[str] | None = None,
    *,
    curve: pd.DataFrame | None = None,
    ax: Any = None,
) -> Any:
    """Three parts of each row, closed, on a triangle that zooms to them. Returns the axes.

    Parameters
    ----------
    parts : list of str, optional
        Default: the three largest columns.
    curve : DataFrame, optional
        From `marginal_effects`; drawn as a line from its first value to its last.
    ax : mpltern axes, optional
    """
    parts = three_parts(data, parts)
    points = closed(data[parts])
    line = points[:0] if curve is None else closed(curve[[f"{part}_mean" for part in parts]])
    if ax is None:
        ax = triangle_axes(new_figure(5.5, 5.2), 111)
    elif not hasattr(ax, "set_ternary_lim"):
        raise DataError("A ternary plot needs axes made with projection='ternary' (mpltern).")
    frame_triangle(ax, parts, floors(np.vstack([points, line])))
    ax.grid(color="0.9")
    ax.scatter(*points.T, s=12, color=BLUE, alpha=0.6, linewidths=0, label="observed", zorder=2)
    if curve is not None:
        name = plain(curve.index.name)
        ax.plot(*line.T, color=ORANGE, linewidth=2, label=f"fitted, along {name}", zorder=3)
        for end, marker in [(0, "o"), (-1, "s")]:
            value = curve.index[end]
            label = (
                f"{name} = {value:.3g}" if isinstance(value, float) else f"{name} = {plain(value)}"
            )
            ax.scatter(
                *line[[end]].T, color=ORANGE, edgecolor="k", marker=marker, label=label, zorder=4
            )
        ax.legend(loc="upper left", bbox_to_anchor=(-0.15, 1.1), frameon=False, fontsize="small")
    return ax


def three_parts(shares: pd.DataFrame, parts: Sequence[str] | None) -> list[str]:
    """The parts asked for, or else the three largest, in the table's order."""
    if parts is None:
        largest = shares.mean(numeric_only=True).nlargest(3).index
        parts = [name for name in shares.columns if name in largest]
    for part in parts:
        check_choice("part", part, shares.columns)
    if len(set(parts)) != 3:
        raise DataError(f"This plot needs three parts, not {len(set(parts))}.")
    return list(parts)


def closed(parts: pd.DataFrame) -> np.ndarray:
    values = parts.to_numpy(dtype=float)
    totals = values.sum(axis=1, keepdims=True)
    return values / np.where(totals > 0, totals, np.nan)


def floors(shares: np.ndarray) -> np.ndarray:
    """Each part's lowest share, rounded down: the smallest tidy triangle around the points."""
    lowest = np.nanmin(shares, axis=0)
    step = 0.05 if lowest.sum() < 0.7 else 0.01
    return np.maximum(np.ceil(lowest / step - 1) * step, 0)


def triangle_axes(figure: Any, position: Any) -> Any:
    import mpltern  # noqa: F401 - registers the projection

    return figure.add_subplot(position, projection="ternary")


def frame_triangle(ax: Any, parts: Sequence[str], lowest: np.ndarray) -> None:
    from matplotlib.ticker import MaxNLocator, PercentFormatter

    ax.set_ternary_min(*lowest)
    for axis, part in zip((ax.taxis, ax.laxis, ax.raxis), parts, strict=True):
        axis.set_label_text(plain(part))
        axis.set_label_position("tick1")
        axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
        axis.set_major_formatter(PercentFormatter(1, decimals=0))
    ax.tick_params(labelsize="small")
