"""Charts of the shares along covariates."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, TypedDict

import numpy as np
import pandas as pd

from spatialcoda.plot.canvas import (
    MARKERS,
    PanelAxes,
    figure_of,
    hide_top_and_right,
    literal_text,
    names_with_means,
    panels,
    series_style,
    single_panel,
)
from spatialcoda.plot.fonts import legible

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# When the colours run out, these keep the parts apart.
_HATCHES = ("", "///", "...", "xx", "\\\\\\")
_LINES = ("-", "--", ":", "-.")
# At most this many samples are drawn, and they are paler beyond the second number of dots.
_MOST_SAMPLES, _FEW_DOTS = 1500, 400
# The parts of one level stand side by side, within this share of the step between levels.
_LEVEL_WIDTH = 0.7
_PANELS_PER_ROW = 3
# Levels whose names have more characters than this, in all, are slanted.
_LEVEL_CHARACTERS = 30


@legible
def share_curves(
    curve: pd.DataFrame, samples: pd.DataFrame | None = None, *, ax: Axes | None = None
) -> Axes:
    """Draw the mean shares of `marginal_effects`, with their intervals. Returns the axes.

    `samples` are drawn as dots. They have a column of shares for each part, and the covariate as
    their index.
    """
    ax = single_panel(ax, width=6.5, height=max(3.8, 0.24 * len(names_with_means(curve))))
    _draw_curves(ax, curve, samples)
    ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, fontsize="small")
    return ax


@legible
def effect_panels(curves: Sequence[pd.DataFrame], *, ax: PanelAxes | None = None) -> Figure:
    """Draw one panel for each result of `marginal_effects`. Returns the figure."""
    axes = panels(ax, count=len(curves), columns=_PANELS_PER_ROW, width=3.3, height=2.9)
    for panel, curve in zip(axes, curves, strict=True):
        _draw_curves(panel, curve, None)
    figure, keys = figure_of(axes[0]), axes[0].get_legend_handles_labels()
    columns = 2 * min(len(curves), _PANELS_PER_ROW)
    figure.legend(*keys, loc="outside upper center", ncols=columns, frameon=False, fontsize="small")
    return figure


def _draw_curves(ax: Axes, curve: pd.DataFrame, samples: pd.DataFrame | None) -> None:
    """A numeric covariate gets lines in bands, and one with levels gets points with bars."""
    parts, is_numeric = names_with_means(curve), curve.index.dtype.kind in "iuf"
    if samples is not None:
        samples = samples.sample(min(len(samples), _MOST_SAMPLES), random_state=0)
    for number, part in enumerate(parts):
        colour, line = series_style(number, _LINES)
        mean, lower, upper = (100 * curve[f"{part}_{end}"] for end in ("mean", "lower", "upper"))
        shift = _LEVEL_WIDTH * ((number + 0.5) / len(parts) - 0.5)
        if is_numeric:
            ax.plot(curve.index, mean, line, color=colour, label=literal_text(part))
            ax.fill_between(curve.index, lower, upper, color=colour, alpha=0.25, linewidth=0)
        else:
            x, marker = np.arange(len(curve)) + shift, series_style(number, MARKERS)[1]
            ax.plot(x, mean, marker, color=colour, mec="k", mew=0.5, label=literal_text(part))
            ax.vlines(x, lower, upper, color="k", linewidth=1.2, zorder=1.5)
        if samples is not None:
            places = samples.index if is_numeric else curve.index.get_indexer(samples.index) + shift
            alpha = float(np.clip(_FEW_DOTS / samples.size, 0.12, 0.4))
            ax.scatter(places, 100 * samples[part], s=7, color=colour, alpha=alpha, lw=0, zorder=1)
    if not is_numeric:
        labels = [literal_text(level) for level in curve.index]
        is_long = sum(map(len, labels)) > _LEVEL_CHARACTERS
        ax.set_xticks(
            range(len(labels)), labels, rotation=45 * is_long, ha="right" if is_long else "center"
        )
    ax.set(xlabel=literal_text(curve.index.name), ylabel="share (%)")
    ax.set_ylim(bottom=0)
    hide_top_and_right(ax)


class _AreaStyle(TypedDict):
    """The keywords that a part's band and its bars share."""

    label: str
    facecolor: str
    hatch: str
    edgecolor: str
    linewidth: float


@legible
def stacked_shares(curve: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Stack the mean shares of `marginal_effects`. Returns the axes."""
    parts = names_with_means(curve)
    ax = single_panel(ax, width=6.5, height=max(3.8, 0.24 * len(parts)))
    percentages = 100 * curve[[f"{part}_mean" for part in parts]].to_numpy().T
    tops = percentages.cumsum(axis=0)
    bottoms = tops - percentages

    # A numeric covariate gets bands, and one with levels gets bars.
    is_numeric = curve.index.dtype.kind in "iuf"
    x = curve.index.to_numpy() if is_numeric else [literal_text(level) for level in curve.index]
    for number, part in enumerate(parts):
        colour, hatch = series_style(number, _HATCHES)
        style: _AreaStyle = {
            "label": literal_text(part),
            "facecolor": colour,
            "hatch": hatch,
            "edgecolor": "white",
            "linewidth": 0.3,
        }
        if is_numeric:
            ax.fill_between(x, bottoms[number], tops[number], **style)
        else:
            ax.bar(x, percentages[number], bottom=bottoms[number], **style)
    ax.set(xlabel=literal_text(curve.index.name), ylabel="mean share (%)", ylim=(0, 100))
    ax.margins(x=0 if is_numeric else 0.05)
    ax.legend(
        reverse=True, loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, fontsize="small"
    )
    return ax
