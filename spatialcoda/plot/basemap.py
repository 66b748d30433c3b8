"""Where a prediction's values go on a map, and what is drawn round them."""

from typing import Any

import numpy as np
import shapely

from meshes import outline
from meshes.coordinates import as_crs, crs_of, describe_unit, point_coordinates, reproject
from spatialcoda.runtime.errors import DataError


class Places:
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
        self.aspect = float(np.clip(self.stretch * height / width, 0.25, 3.0)) if width else 1.0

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

    def decorate(self, ax: Any, valid: np.ndarray, boundary: Any, sites: Any) -> None:
        """The outline, of a boundary or else of the valid cells; and the sites."""
        from matplotlib.collections import LineCollection

        if boundary is not None:
            rings = shapely.get_parts(outline.land(boundary, self.crs, self.crs).boundary)
            lines: Any = [shapely.get_coordinates(ring) for ring in rings]
        else:
            lines = [] if self.cells is None else self._edges(valid)
        ax.add_collection(LineCollection(lines, colors="0.15", linewidths=0.6), autolim=False)
        if sites is not None:
            xy = reproject(point_coordinates(sites), crs_of(sites), self.crs)
            size = np.clip(28 / np.sqrt(len(xy)), 0.7, 3)
            style = {"color": "k", "markeredgecolor": "w", "markeredgewidth": size / 8}
            ax.plot(*xy.T, "o", markersize=size, scalex=False, scaley=False, **style)
            ax.set(xlim=ax.get_xlim(), ylim=ax.get_ylim())

    def _edges(self, valid: np.ndarray) -> np.ndarray:
        """The sides that lie between a cell with a value and one without."""
        mask = np.zeros(len(self.x) * len(self.y), dtype=bool)
        mask[self.cells] = valid
        mask = np.pad(mask.reshape(len(self.y), -1), 1)
        steps = np.array(
            [np.diff(axis).mean() if len(axis) > 1 else 1 for axis in (self.x, self.y)]
        )
        upright, level = (
            np.argwhere(np.diff(mask[1:-1], axis=1)),
            np.argwhere(np.diff(mask[:, 1:-1], axis=0)),
        )
        ends = np.vstack([upright[:, None] + [[0, 0], [1, 0]], level[:, None] + [[0, 0], [0, 1]]])
        return (ends[..., ::-1] - 0.5) * steps + [self.x[0], self.y[0]]

    def frame(self, ax: Any, *, x: bool, y: bool) -> None:
        unit = describe_unit(self.crs) if self.crs else ""
        names = ("longitude", "latitude") if unit == "degrees" else ("x", "y")
        for axis, name, shown in zip((ax.xaxis, ax.yaxis), names, (x, y), strict=True):
            if unit == "metres":
                axis.set_major_formatter(lambda value, _: f"{value / 1000:g}")
            label = f"{name} ({'km' if unit == 'metres' else unit})" if unit else name
            axis.set_label_text(label if shown else "", size="small")
        ax.locator_params(nbins=3 if self.aspect < 2 else 2)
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
