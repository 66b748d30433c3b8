"""Charts of coefficients, loadings, criteria, hyperparameters and residuals."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, TypedDict

import numpy as np
import pandas as pd
from scipy import special

from spatialcoda.plot.canvas import (
    BLUE,
    GREY,
    MARKERS,
    ORANGE,
    PanelAxes,
    figure_of,
    flatten_axes,
    hide_top_and_right,
    literal_text,
    panels,
    series_style,
    single_panel,
)
from spatialcoda.plot.fonts import legible

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from spatialcoda.components.priors import Prior

# In a biplot, the farthest site reaches this fraction of the longest loading on each axis.
_SITE_REACH = 0.8
# A part's label takes about these fractions of a biplot's width and height.
_LABEL_FRACTIONS = (0.13, 0.028)

# A density is drawn between these quantiles, from a histogram with this many bins.
_DENSITY_QUANTILES = (0.0005, 0.998)
_DENSITY_BINS = 200
# The smoothing kernel's sd is this many bins, times n^(-1/5) for an effective sample size n.
_BANDWIDTH_BINS = 30

# With more rows, residuals are drawn as an image, which keeps a vector file small.
_MOST_VECTOR_POINTS = 2000


class _PointStyle(TypedDict):
    """The keywords that a series of residuals has in both panels."""

    color: str
    marker: str
    s: float
    alpha: float
    linewidths: float
    rasterized: bool


@legible
def coefficients(table: pd.DataFrame, *, ax: PanelAxes | None = None) -> Figure:
    """Draw a forest plot of `Fit.coefficients`, with a panel for each term. Returns the figure."""
    if ax is not None and len(flatten_axes(ax)) == 1:
        labels = [f"{predictor}: {term}" for predictor, term in table.index]
        rows_by_title = {"": table.set_axis(labels)}
    else:
        terms = table.groupby("term", sort=False)
        rows_by_title = {term: rows.droplevel("term") for term, rows in terms}
    most_rows = max(len(rows) for rows in rows_by_title.values())
    axes = panels(ax, count=len(rows_by_title), columns=4, width=3.0, height=1.1 + 0.24 * most_rows)
    for panel, (title, rows) in zip(axes, rows_by_title.items(), strict=True):
        _draw_forest(panel, rows["mean"], rows["lower"], rows["upper"])
        panel.set(title=literal_text(title), xlabel="mean and 95% interval (log scale)")
    return figure_of(axes[0])


@legible
def biplot(loadings: pd.DataFrame, factors: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Draw the first two of `Fit.loadings`, over the sites' `Fit.factors`. Returns the axes."""
    if loadings.shape[1] == 1:
        return _draw_one_factor(loadings, ax)
    ax = single_panel(ax, width=7.0, height=6.0)
    tips = loadings.to_numpy()[:, :2]
    scores = factors[["factor1_mean", "factor2_mean"]].to_numpy()
    sites = scores * _SITE_REACH * np.abs(tips).max(axis=0) / np.nanmax(np.abs(scores), axis=0)
    ax.scatter(sites[:, 0], sites[:, 1], s=10, color="0.75", linewidths=0, label="sites, rescaled")

    # Each column of these holds a line from the origin to a part's tip.
    line_x = np.outer([0, 1], tips[:, 0])
    line_y = np.outer([0, 1], tips[:, 1])
    ax.plot(line_x, line_y, color=BLUE, linewidth=0.7, alpha=0.5)
    ax.scatter(tips[:, 0], tips[:, 1], s=14, color=BLUE, label="parts")
    _label_tips(ax, tips, loadings.index)

    ax.set(xlabel="loading on factor 1 (log scale)", ylabel="loading on factor 2 (log scale)")
    ax.legend(frameon=False, fontsize="small", loc="lower right", bbox_to_anchor=(1, 1), ncols=2)
    hide_top_and_right(ax)
    return ax


def _draw_one_factor(loadings: pd.DataFrame, ax: Axes | None) -> Axes:
    """Draw the loadings of a lone factor in order, each on a line from zero."""
    ax = single_panel(ax, width=5.0, height=1.2 + 0.2 * len(loadings))
    ordered = loadings["factor1"].sort_values()
    _draw_forest(ax, ordered, lower=0 * ordered, upper=ordered)
    ax.set(xlabel="loading on factor 1 (log scale)")
    return ax


def _label_tips(ax: Axes, tips: np.ndarray, parts: pd.Index) -> None:
    """Put each label outside its tip. The longest lines choose first, and later ones step aside."""
    label_size = np.ptp(np.vstack([tips, [0, 0]]), axis=0) * _LABEL_FRACTIONS
    label_width, label_height = label_size
    taken = np.empty((0, 2))
    for part in np.argsort(-np.hypot(tips[:, 0], tips[:, 1])):
        outward_x, outward_y = np.copysign(1, tips[part])
        position = tips[part] + [outward_x * label_width / 2, 0]
        while (np.abs(taken - position) < label_size).all(axis=1).any():
            position[1] += outward_y * label_height / 3
        taken = np.vstack([taken, position])
        ax.annotate(
            literal_text(parts[part]),
            xy=tips[part],
            xytext=position,
            ha="center",
            va="center",
            size=8,
            arrowprops={"arrowstyle": "-", "color": "0.7", "lw": 0.4},
        )
    # Matplotlib's limits take no account of text.
    ax.update_datalim(np.vstack([taken - label_size / 2, taken + label_size / 2]))
    ax.autoscale_view()


@legible
def comparison(table: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Draw how far each model of `compare` falls behind the best. Returns the axes."""
    ax = single_panel(ax, width=5.5, height=1.3 + 0.3 * len(table))
    label = f"{_ranking_criterion(table)}: distance from the best"
    delta = table["delta"]
    half_width = 2 * table["delta_se"].fillna(0)
    _draw_forest(ax, delta, delta - half_width, delta + half_width)
    if half_width.any():
        label += ", ± 2 standard errors"
    ax.set(xlabel=label, ylabel="model")
    return ax


def _ranking_criterion(table: pd.DataFrame) -> str:
    """Return the column whose gaps from the first row are `delta`, and missing where that is."""
    gaps = (table.drop(columns=["delta", "delta_se"]) - table.iloc[0]).abs()
    # No gap is negative, so -1 matches only another missing value.
    mismatches = gaps.fillna(-1).sub(table["delta"].fillna(-1), axis=0).abs()
    return mismatches.sum().idxmin()


@legible
def densities(
    draws: pd.DataFrame,
    weights: np.ndarray,
    priors: Mapping[str, Prior],
    *,
    ax: PanelAxes | None = None,
) -> Figure:
    """Draw each column's weighted density, with its prior. Returns the figure."""
    count = draws.shape[1]
    axes = panels(ax, count=count, columns=3 if count <= 9 else 5, width=2.8, height=2.0)
    for panel, name in zip(axes, draws, strict=True):
        edges, posterior = _smoothed_histogram(draws[name].to_numpy(), weights)
        centres = (edges[1:] + edges[:-1]) / 2
        prior = np.diff(priors[name].cdf(edges)) / np.diff(edges)
        panel.fill_between(
            centres, posterior, color=BLUE, alpha=0.6, linewidth=0, label="posterior"
        )
        panel.plot(centres, prior, color=ORANGE, linestyle="--", label="prior")
        top = 1.25 * posterior.max()
        panel.set(xlabel=literal_text(name), ylabel="density", yticks=[], ylim=(0, top))
        panel.locator_params(axis="x", nbins=4)
        hide_top_and_right(panel)
    axes[0].legend(frameon=False, fontsize="small")
    return figure_of(axes[0])


def _smoothed_histogram(values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the edges of the bins, and a kernel estimate of the density in each."""
    from scipy.ndimage import gaussian_filter1d

    lower, upper = np.quantile(values, _DENSITY_QUANTILES, weights=weights, method="inverted_cdf")
    heights, edges = np.histogram(
        values, bins=_DENSITY_BINS, range=(lower, upper), weights=weights, density=True
    )
    # The weights sum to one, so the sum of their squares is one over the effective sample size.
    bandwidth = _BANDWIDTH_BINS * (weights**2).sum() ** 0.2
    return edges, gaussian_filter1d(heights, bandwidth)


@legible
def residuals(scores: pd.DataFrame, fitted: np.ndarray, *, ax: PanelAxes | None = None) -> Figure:
    """Draw quantile residuals against normal quantiles and fitted values. Returns the figure."""
    height = max(3.6, 0.2 * scores.shape[1])
    quantile_panel, fitted_panel = panels(ax, count=2, columns=2, width=4.2, height=height)
    for number, name in enumerate(scores):
        colour, marker = series_style(number, MARKERS)
        style: _PointStyle = {
            "color": colour,
            "marker": marker,
            "s": 9,
            "alpha": 0.7,
            "linewidths": 0,
            "rasterized": len(scores) > _MOST_VECTOR_POINTS,
        }
        ordered = np.sort(scores[name].dropna())
        normal_quantiles = special.ndtri((np.arange(len(ordered)) + 0.5) / len(ordered))
        quantile_panel.scatter(normal_quantiles, ordered, **style)
        fitted_panel.scatter(fitted[:, number], scores[name], label=literal_text(name), **style)

    quantile_panel.axline((0, 0), slope=1, color=GREY, linewidth=1)
    quantile_panel.set(xlabel="normal quantile", ylabel="leave-one-out quantile residual")
    hide_top_and_right(quantile_panel)

    fitted_panel.axhline(0, color=GREY, linewidth=1)
    fitted_panel.set(xlabel="fitted log-ratio", ylabel="leave-one-out quantile residual")
    fitted_panel.legend(
        loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, fontsize="small", markerscale=2
    )
    hide_top_and_right(fitted_panel)
    return figure_of(quantile_panel)


def variogram(table: pd.DataFrame, unit: str, *, ax: Axes | None = None) -> Axes:
    """Draw `semivariance` by distance, between `lower` and `upper`. Returns the axes."""
    ax = single_panel(ax)
    ax.fill_between(
        table.index,
        table["lower"],
        table["upper"],
        color="0.87",
        linewidth=0,
        label="95% envelope, if the model holds",
    )
    ax.plot(table.index, table["semivariance"], "o-", color=BLUE, label="residuals")
    ax.set(xlabel=f"distance ({unit})", ylabel="semivariance (clr)", xlim=0, ylim=0)
    ax.legend(frameon=False, loc="lower right")
    hide_top_and_right(ax)
    return ax


def _draw_forest(ax: Axes, estimates: pd.Series, lower: pd.Series, upper: pd.Series) -> None:
    """Draw each estimate as a dot on its interval, from the top down, labelled by its index."""
    rows = np.arange(len(estimates))
    ax.axvline(0, color=GREY, linewidth=0.8)
    ax.hlines(rows, lower, upper, color=BLUE, linewidth=2)
    ax.plot(estimates, rows, "o", color=BLUE, markersize=5)
    ax.set_yticks(rows, [literal_text(label) for label in estimates.index])
    ax.locator_params(axis="x", nbins=4)
    ax.set_ylim(len(rows) - 0.5, -0.5)
    hide_top_and_right(ax)
