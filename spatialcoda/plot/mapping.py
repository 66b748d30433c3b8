"""Maps of predictions at points, on polygons or on a raster."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import shapely

from meshes.coordinates import as_crs, point_coordinates
from spatialcoda.plot import canvas, triangle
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
    ax : list of axes, optional
    """
    check_choice("scale", scale, ("simplex", "alr", "effect"))
    prefix, places = "alr_" * (scale == "alr"), _Places(prediction)
    labels = [
        name for name in canvas.labels_of(prediction) if name.startswith("alr_") == bool(prefix)
    ]
    if not labels:
        raise DataError(f"The prediction has no {scale} columns. Predict with scale={scale!r}.")
    parts = [name.removeprefix(prefix) for name in labels] if parts is None else list(parts)
    columns = len(parts) if len(parts) <= 6 else 6
    bands = [parts[start : start + columns] for start in range(0, len(parts), columns)]
    # Each part's statistics stand in one column, also when the parts wrap.
    cells = [
        (band[k] if k < len(band) else None, statistic)
        for band in bands
        for statistic in statistics
        for k in range(columns if ax is None else len(band))
    ]
    if len(parts) == 1:
        columns = len(statistics)
    axes = canvas.panels(ax, len(cells), columns, 3.2, 2.1 * places.aspect + 0.5, "compressed")
    for number, (panel, (part, statistic)) in enumerate(zip(axes, cells, strict=True)):
        if part is None:
            panel.remove()
            continue
        check_choice("column", name := f"{prefix}{part}_{statistic}", list(prediction))
        chance = statistic.startswith("prob_")
        percent = scale == "simplex" or chance
        values = np.ravel(prediction[name]) * (100 if percent else 1)
        drawn = places.draw(panel, values, cmap="magma_r" if statistic == "sd" else "viridis")
        unit = "probability (%)" if chance else "share (%)" if percent else "log-ratio"
        bar = panel.figure.colorbar(drawn, ax=panel, shrink=0.9, aspect=18 * places.aspect)
        bar.set_label(unit, size="small")
        bar.ax.tick_params(labelsize="small")
        panel.set_title(f"{canvas.plain(part)}: {_TITLES.get(statistic, statistic)}", size="medium")
        last_row = number >= len(cells) - columns or cells[number + columns][0] is None
        places.frame(panel, x=last_row, y=number % columns == 0)
    return axes[0].figure


def colour_map(prediction: Any, parts: Sequence[str] | None = None, *, ax: Any = None) -> Any:
    """Three parts' mean shares as one colour, with a ternary legend. Returns the figure.

    With more parts, it shows the subcomposition of `parts`, by default the three largest.
    """
    from matplotlib.collections import PolyCollection

    labels = [name for name in canvas.labels_of(prediction) if not name.startswith("alr_")]
    means = pd.DataFrame({name: np.ravel(prediction[f"{name}_mean"]) for name in labels})
    parts, places = triangle.three_parts(means, parts), _Places(prediction)
    shares = triangle.closed(means[parts])
    lowest = triangle.floors(shares)
    ax = canvas.single(ax, 8.5, min(4.6 * places.aspect + 0.8, 6.5))
    grid = ax.get_subplotspec().subgridspec(1, 2, width_ratios=[3, 2])
    ax.set_subplotspec(grid[0])
    places.draw(ax, _mixed((shares - lowest) / (1 - lowest.sum())))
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


class _Places:
    """Where a prediction's values go: on cells, polygons or dots."""

    def __init__(self, prediction: Any) -> None:
        self.polygons = self.cells = None
        if hasattr(prediction, "data_vars"):
            self.crs = as_crs(prediction.rio.crs)
            self.x, self.y = prediction.x.to_numpy(), prediction.y.to_numpy()
            self.cells = np.arange(len(self.x) * len(self.y))
        elif hasattr(prediction, "geometry"):
            self.crs, (self.x, self.y) = prediction.crs, point_coordinates(prediction).T
            if (shapely.get_dimensions(prediction.geometry.values) == 2).any():
                self.polygons = prediction.geometry
            else:
                self._find_lattice()
        else:
            raise DataError("A map needs places. Predict on a GeoDataFrame, or on a raster.")
        degrees = self.crs is not None and self.crs.is_geographic
        self.stretch = 1 / np.cos(np.radians(np.nanmean(self.y))) if degrees else 1.0
        width, height = (np.nanmax(axis) - np.nanmin(axis) for axis in (self.x, self.y))
        self.aspect = float(np.clip(self.stretch * height / width, 0.4, 2.0)) if width else 1.0

    def draw(self, ax: Any, values: np.ndarray, **style: Any) -> Any:
        """Numbers or RGBA colours, one for each place."""
        if self.cells is not None:
            image = np.full(
                (len(self.x) * len(self.y), *values.shape[1:]), np.nan if style else 0.0
            )
            image[self.cells] = values
            image = image.reshape(len(self.y), len(self.x), *values.shape[1:])
            return ax.pcolormesh(self.x, self.y, image, shading="nearest", rasterized=True, **style)
        if self.polygons is not None:
            colouring = {"column": values, **style} if style else {"color": values}
            self.polygons.to_frame().plot(ax=ax, edgecolor="white", linewidth=0.15, **colouring)
            return ax.collections[-1]
        ax.set_facecolor("0.82")
        size = np.clip(4000 / len(values), 2, 30)
        return ax.scatter(self.x, self.y, c=values, s=size, linewidths=0, **style)

    def frame(self, ax: Any, *, x: bool, y: bool) -> None:
        unit = self.crs.axis_info[0].unit_name if self.crs else ""
        names = ("longitude", "latitude") if unit == "degree" else ("x", "y")
        for axis, name, shown in zip((ax.xaxis, ax.yaxis), names, (x, y), strict=True):
            if unit == "metre":
                axis.set_major_formatter(lambda value, _: f"{value / 1000:g}")
            label = f"{name} ({'km' if unit == 'metre' else unit})" if unit else name
            axis.set_label_text(label if shown else "", size="small")
        ax.locator_params(nbins=4)
        ax.tick_params(labelsize="small", labelbottom=x, labelleft=y)
        ax.set_aspect(self.stretch)

    def _find_lattice(self) -> None:
        """Points that fill much of a regular grid are drawn as its cells."""
        axes = []
        for values in (self.x, self.y):
            gaps = np.diff(np.unique(values))
            if len(gaps) < 3 or not np.isfinite(gaps).all():
                return
            step = np.median(gaps[gaps > 1e-6 * gaps.max()])
            steps = (values - values.min()) / step
            if np.abs(steps - steps.round()).max() > 0.02:
                return
            axes.append((values.min(), step, steps.round().astype(int)))
        columns, rows = axes[0][2], axes[1][2]
        if (columns.max() + 1.0) * (rows.max() + 1.0) < 8 * len(rows):
            self.cells = rows * (columns.max() + 1) + columns
            self.x, self.y = (first + step * np.arange(k.max() + 1) for first, step, k in axes)
