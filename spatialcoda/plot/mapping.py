"""Maps of predictions at points, on polygons or on a raster."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from spatialcoda.plot import canvas, triangle
from spatialcoda.plot.basemap import Places
from spatialcoda.runtime.errors import DataError, check_choice

# Apart in lightness and from blue to yellow, the two axes that colour-blind readers keep.
_CORNERS = np.array([[0.98, 0.90, 0.20], [0.30, 0.70, 1.00], [0.42, 0.02, 0.08]])
_TITLES = {"sd": "uncertainty (sd)", "prob_above": "chance above", "prob_largest": "chance largest"}


def maps(
    prediction: Any,
    parts: Sequence[str] | None = None,
    *,
    statistics: Sequence[str] = ("mean", "sd"),
    scale: str = "simplex",
    boundary: Any = None,
    sites: Any = None,
    ax: Any = None,
) -> Any:
    """A panel for each part and statistic. Returns the figure.

    Parameters
    ----------
    prediction : GeoDataFrame or Dataset
        From `predict`, `predict_raster`, `predict_areas` or `effect`.
    statistics : list of str
        Endings of its columns, such as "mean", "sd", "upper" or "prob_largest".
    scale : {"simplex", "alr", "effect"}
        Which columns to draw, and so their unit.
    boundary, sites : GeoPandas objects, optional
        Polygons to outline, by default the cells that have values; and points to mark.
    ax : list of axes, optional
    """
    check_choice("scale", scale, ("simplex", "alr", "effect"))
    prefix, places = "alr_" * (scale == "alr"), Places(prediction)
    labels = [
        name for name in canvas.labels_of(prediction) if name.startswith("alr_") == bool(prefix)
    ]
    if not labels:
        raise DataError(f"The prediction has no {scale} columns. Predict with scale={scale!r}.")
    parts = [name.removeprefix(prefix) for name in labels] if parts is None else list(parts)
    # A part's statistics stand side by side, in as many columns as make the figure page-shaped.
    cells = [(part, statistic) for part in parts for statistic in statistics]
    width = float(np.clip(2.3 / np.sqrt(places.aspect), 1.3, 4)) * (1 if len(cells) <= 24 else 0.7)
    width, height = width + 0.95, width * places.aspect + 0.6
    choices = len(statistics) * np.arange(1, len(parts) + 1)
    rows = -(-len(cells) // choices)
    waste = np.abs(np.log(choices * width / (rows * height) / 1.3)) + 2 * (
        rows * choices / len(cells) - 1
    )
    columns = int(choices[waste.argmin()])
    if ax is not None:
        # The caller's axes hold each statistic in turn, for up to six parts at a time.
        bands, columns = [parts[k : k + 6] for k in range(0, len(parts), 6)], min(len(parts), 6)
        cells = [(part, statistic) for band in bands for statistic in statistics for part in band]
    axes = canvas.panels(ax, len(cells), columns, width, height, "compressed")
    for number, (panel, (part, statistic)) in enumerate(zip(axes, cells, strict=True)):
        check_choice("column", name := f"{prefix}{part}_{statistic}", list(prediction))
        chance = statistic.startswith("prob_") or statistic == "presence"
        percent = scale == "simplex" or chance
        values = np.ravel(prediction[name]) * (100 if percent else 1)
        drawn = places.draw(panel, values, cmap="magma_r" if statistic == "sd" else "viridis")
        places.decorate(panel, np.isfinite(values), boundary, sites)
        share = "percentage points" if statistic == "sd" else "share (%)"
        bar = panel.figure.colorbar(drawn, ax=panel, shrink=0.9, aspect=8 + 12 * places.aspect)
        bar.set_label(
            "probability (%)" if chance else share if percent else "log-ratio", size="small"
        )
        bar.ax.tick_params(labelsize="small")
        title = f"{canvas.plain(part)}: {_TITLES.get(statistic, statistic)}"
        panel.set_title(title, size="medium" if width > 2.7 else "small")
        places.frame(panel, x=number >= len(cells) - columns, y=number % columns == 0)
    return axes[0].figure


def class_map(prediction: Any, *, boundary: Any = None, ax: Any = None) -> Any:
    """The likeliest class of `Fit.predict_classes`, beside its probability. Returns the figure."""
    from matplotlib import colormaps, colors, patches

    names = [str(name)[5:] for name in prediction if str(name).startswith("prob_")]
    chances = np.array([np.ravel(prediction[f"prob_{name}"]) for name in names])
    places, valid = Places(prediction), np.isfinite(chances[0])
    used, codes = np.unique(np.nan_to_num(chances).argmax(axis=0)[valid], return_inverse=True)
    palette = [*canvas.COLOURS, *colormaps["tab20b"](np.arange(len(used)) * 7 % 20)][: len(used)]
    numbers = np.full(len(valid), np.nan)
    numbers[valid] = codes
    left, right = canvas.panels(ax, 2, 2, 5.2, min(3.8 * places.aspect + 0.6, 6.5), "compressed")
    places.draw(left, numbers, cmap=colors.ListedColormap(palette), vmin=-0.5, vmax=len(used) - 0.5)
    keys = [
        patches.Patch(color=palette[k], label=canvas.plain(names[one]))
        for k, one in enumerate(used)
    ]
    left.legend(
        handles=keys, loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small"
    )
    drawn = places.draw(right, 100 * chances.max(axis=0), cmap="viridis", vmin=0, vmax=100)
    right.figure.colorbar(drawn, ax=right, shrink=0.9).set_label("probability (%)", size="small")
    for panel, title in [(left, "The likeliest class"), (right, "Its probability")]:
        places.decorate(panel, valid, boundary, None)
        places.frame(panel, x=True, y=panel is left)
        panel.set_title(title, size="medium")
    return left.figure


def colour_map(prediction: Any, parts: Sequence[str] | None = None, *, ax: Any = None) -> Any:
    """Three parts' mean shares as one colour, with a ternary legend. Returns the figure.

    With more parts, it shows the subcomposition of `parts`, by default the three largest.
    """
    from matplotlib.collections import PolyCollection

    labels = [name for name in canvas.labels_of(prediction) if not name.startswith("alr_")]
    means = pd.DataFrame({name: np.ravel(prediction[f"{name}_mean"]) for name in labels})
    parts, places = triangle.three_parts(means, parts), Places(prediction)
    shares = triangle.closed(means[parts])
    lowest = triangle.floors(shares)
    ax = canvas.single(ax, 8.5, min(4.6 * places.aspect + 0.8, 6.5))
    grid = ax.get_subplotspec().subgridspec(1, 2, width_ratios=[3, 2])
    ax.set_subplotspec(grid[0])
    places.draw(ax, _mixed((shares - lowest) / (1 - lowest.sum())))
    places.decorate(ax, np.isfinite(shares[:, 0]), None, None)
    places.frame(ax, x=True, y=True)
    ax.set_title(
        "Mean shares" + f" among {canvas.plain(', '.join(parts))}" * (len(labels) > 3),
        size="medium",
    )

    legend = triangle.triangle_axes(ax.figure, grid[1])
    triangle.frame_triangle(legend, parts, lowest)
    cells = np.indices((24, 24)).reshape(2, -1).T
    corners = [
        cells[:, None] + shape for shape in ([[0, 0], [1, 0], [0, 1]], [[1, 1], [1, 0], [0, 1]])
    ]
    tiles = np.concatenate(
        [np.concatenate([c, 24 - c.sum(-1, keepdims=True)], -1) for c in corners]
    )
    tiles = tiles[(tiles >= 0).all(axis=(1, 2))] / 24
    xy = legend.transProjection.transform((lowest + tiles * (1 - lowest.sum())).reshape(-1, 3))
    colours = _mixed(tiles.mean(axis=1))
    legend.add_collection(PolyCollection(list(xy.reshape(-1, 3, 2)), color=colours), autolim=False)
    return ax.figure


def _mixed(weights: np.ndarray) -> np.ndarray:
    """RGBA; transparent where there is no prediction."""
    # Squaring makes the colours near the centre, where most places lie, easier to tell apart.
    weights = weights**2 / (weights**2).sum(axis=1, keepdims=True)
    return np.column_stack(
        [np.nan_to_num(weights @ _CORNERS).clip(0, 1), np.isfinite(weights[:, 0])]
    )
