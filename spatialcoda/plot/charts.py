"""Charts of coefficients, hyperparameters, criteria and residuals."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from spatialcoda.plot.canvas import (
    BLUE,
    COLOURS,
    GREY,
    ORANGE,
    labels_of,
    panels,
    plain,
    single,
    tidy,
)


def coefficients(table: pd.DataFrame, *, ax: Any = None) -> Any:
    """A forest of `Fit.coefficients`, with a panel for each term. Returns the figure."""
    if ax is not None and np.size(ax) == 1:
        groups = {"": table.set_axis([f"{predictor}: {term}" for predictor, term in table.index])}
    else:
        groups = {term: rows.droplevel("term") for term, rows in table.groupby("term", sort=False)}
    height = 1.1 + 0.24 * max(map(len, groups.values()))
    axes = panels(ax, len(groups), 4, 3.0, height)
    for panel, (term, rows) in zip(axes, groups.items(), strict=True):
        _forest(panel, rows.index, rows["mean"], rows["lower"], rows["upper"])
        panel.set(title=plain(term), xlabel="mean and 95% interval (log scale)")
    return axes[0].figure


def biplot(loadings: pd.DataFrame, factors: pd.DataFrame, *, ax: Any = None) -> Any:
    """The first two of `Fit.loadings`, over the sites' `Fit.factors`. Returns the axes."""
    if loadings.shape[1] == 1:
        ax, own = single(ax, 5.0, 1.2 + 0.2 * len(loadings)), loadings["factor1"].sort_values()
        _forest(ax, own.index, own, 0 * own, own)
        ax.set(xlabel="loading on factor 1 (log scale)")
        return ax
    ax, tips = single(ax, 7.0, 6.0), loadings.to_numpy()[:, :2]
    sites = factors[["factor1_mean", "factor2_mean"]].to_numpy()
    sites = sites * 0.8 * np.abs(tips).max(axis=0) / np.nanmax(np.abs(sites), axis=0)
    ax.scatter(*sites.T, s=10, color="0.75", linewidths=0, label="sites, rescaled")
    ax.plot(*(tips[:, None] * [[0], [1]]).T, color=BLUE, linewidth=0.7, alpha=0.5)
    ax.scatter(*tips.T, s=14, color=BLUE, label="parts")
    # Labels go outwards; the longest arrows choose first, and later ones step aside.
    taken, room = np.empty((0, 2)), np.ptp(np.vstack([tips, [0, 0]]), axis=0) * [0.13, 0.028]
    for k in np.argsort(-np.hypot(*tips.T)):
        side = np.copysign(1, tips[k])
        place = tips[k] + [side[0] * room[0] / 2, 0]
        while (np.abs(taken - place) < room).all(axis=1).any():
            place[1] += side[1] * room[1] / 3
        taken, line = np.vstack([taken, place]), {"arrowstyle": "-", "color": "0.7", "lw": 0.4}
        ax.annotate(
            plain(loadings.index[k]),
            tips[k],
            place,
            ha="center",
            va="center",
            size=8,
            arrowprops=line,
        )
    ax.update_datalim(np.vstack([taken - room / 2, taken + room / 2]))
    ax.autoscale_view()
    ax.set(xlabel="loading on factor 1 (log scale)", ylabel="loading on factor 2 (log scale)")
    ax.legend(frameon=False, fontsize="small", loc="lower right", bbox_to_anchor=(1, 1), ncols=2)
    tidy(ax)
    return ax


def comparison(table: pd.DataFrame, *, ax: Any = None) -> Any:
    """How far each model of `compare` falls behind the best. Returns the axes."""
    ax = single(ax, 5.5, 1.3 + 0.3 * len(table))
    gaps = (table.drop(columns=["delta", "delta_se"]) - table.iloc[0]).abs()
    # The criterion is the one whose gaps are `delta`, and that is missing where `delta` is.
    mismatches = gaps.fillna(-1).sub(table["delta"].fillna(-1), axis=0).abs()
    by = mismatches.sum().idxmin()
    reach = 2 * table["delta_se"].fillna(0)
    _forest(ax, table.index, table["delta"], table["delta"] - reach, table["delta"] + reach)
    errors = ", ± 2 standard errors" * bool(reach.any())
    ax.set(xlabel=f"{by}: distance from the best{errors}", ylabel="model")
    return ax


def densities(
    draws: pd.DataFrame, weights: np.ndarray, priors: Mapping[str, Any], *, ax: Any = None
) -> Any:
    """Each column's weighted density, with its prior. Returns the figure."""
    from scipy.ndimage import gaussian_filter1d

    axes = panels(ax, draws.shape[1], 3 if draws.shape[1] <= 9 else 5, 2.8, 2.0)
    for panel, name in zip(axes, draws, strict=True):
        values = draws[name].to_numpy()
        ends = np.quantile(values, [0.0005, 0.998], weights=weights, method="inverted_cdf")
        heights, edges = np.histogram(values, 200, tuple(ends), weights=weights, density=True)
        middles = (edges[1:] + edges[:-1]) / 2
        smooth = gaussian_filter1d(heights, 30 * (weights**2).sum() ** 0.2)
        panel.fill_between(middles, smooth, color=BLUE, alpha=0.6, linewidth=0, label="posterior")
        prior = np.diff(priors[name].cdf(edges)) / np.diff(edges)
        panel.plot(middles, prior, color=ORANGE, linestyle="--", label="prior")
        panel.set(xlabel=plain(name), ylabel="density", yticks=[], ylim=(0, 1.25 * smooth.max()))
        panel.locator_params(axis="x", nbins=4)
        tidy(panel)
    axes[0].legend(frameon=False, fontsize="small")
    return axes[0].figure


def stacked_shares(curve: pd.DataFrame, *, ax: Any = None) -> Any:
    """The mean shares of `marginal_effects`, stacked. Returns the axes."""
    parts = labels_of(curve)
    ax = single(ax, 6.5, max(3.8, 0.24 * len(parts)))
    shares = 100 * curve[[f"{part}_mean" for part in parts]].to_numpy().T
    numeric = curve.index.dtype.kind in "iuf"
    x = curve.index.to_numpy() if numeric else [plain(level) for level in curve.index]
    for k, (part, top) in enumerate(zip(parts, shares.cumsum(axis=0), strict=True)):
        # Past eight colours, hatching keeps the parts apart.
        hatch = ["", "///", "...", "xx", "\\\\\\"][k // len(COLOURS) % 5]
        style = {
            "facecolor": COLOURS[k % len(COLOURS)],
            "hatch": hatch,
            "edgecolor": "white",
            "linewidth": 0.3,
        }
        if numeric:
            ax.fill_between(x, top - shares[k], top, label=plain(part), **style)
        else:
            ax.bar(x, shares[k], bottom=top - shares[k], label=plain(part), **style)
    ax.set(xlabel=plain(curve.index.name), ylabel="mean share (%)", ylim=(0, 100))
    ax.margins(x=0 if numeric else 0.05)
    ax.legend(
        reverse=True, loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, fontsize="small"
    )
    return ax


def residuals(scores: pd.DataFrame, fitted: np.ndarray, *, ax: Any = None) -> Any:
    """Quantile residuals against normal quantiles and fitted values. Returns the figure."""
    normal, spread = panels(ax, 2, 2, 4.2, max(3.6, 0.2 * scores.shape[1]))
    for k, name in enumerate(scores):
        style = {
            "color": COLOURS[k % len(COLOURS)],
            "marker": "o^sDv"[k // len(COLOURS) % 5],
            "s": 9,
        }
        style |= {"alpha": 0.7, "linewidths": 0, "rasterized": len(scores) > 2000}
        ordered = np.sort(scores[name].dropna())
        normal.scatter(
            special.ndtri((np.arange(len(ordered)) + 0.5) / len(ordered)), ordered, **style
        )
        spread.scatter(fitted[:, k], scores[name], label=plain(name), **style)
    normal.axline((0, 0), slope=1, color=GREY, linewidth=1)
    spread.axhline(0, color=GREY, linewidth=1)
    normal.set(xlabel="normal quantile", ylabel="leave-one-out quantile residual")
    spread.set(xlabel="fitted log-ratio", ylabel="leave-one-out quantile residual")
    spread.legend(
        loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, fontsize="small", markerscale=2
    )
    tidy(normal)
    tidy(spread)
    return normal.figure


def variogram(table: pd.DataFrame, unit: str, *, ax: Any = None) -> Any:
    """`semivariance` by distance, between `lower` and `upper`. Returns the axes."""
    ax = single(ax)
    band = {"color": "0.87", "linewidth": 0, "label": "95% envelope, if the model holds"}
    ax.fill_between(table.index, table["lower"], table["upper"], **band)
    ax.plot(table.index, table["semivariance"], "o-", color=BLUE, label="residuals")
    ax.set(xlabel=f"distance ({unit})", ylabel="semivariance (clr)", xlim=0, ylim=0)
    ax.legend(frameon=False, loc="lower right")
    tidy(ax)
    return ax


def _forest(ax: Any, labels: Any, centre: Any, lower: Any, upper: Any) -> None:
    rows = np.arange(len(labels))
    ax.axvline(0, color=GREY, linewidth=0.8)
    ax.hlines(rows, lower, upper, color=BLUE, linewidth=2)
    ax.plot(centre, rows, "o", color=BLUE, markersize=5)
    ax.set_yticks(rows, [plain(label) for label in labels])
    ax.locator_params(axis="x", nbins=4)
    ax.set_ylim(len(rows) - 0.5, -0.5)
    tidy(ax)
