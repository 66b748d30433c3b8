"""The geometry of a map: where a prediction's values go, and what is drawn round them."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple, TypeAlias, TypedDict, Unpack

import numpy as np
import shapely

from meshes import longitudes, polygons
from meshes.coordinates import as_crs, describe_unit, in_degrees, point_coordinates, reproject
from spatialcoda.data.places import warn_of_repeated_places
from spatialcoda.data.table import Table
from spatialcoda.runtime.errors import DataError, recording
from spatialcoda.runtime.hints import Polygons, TableLike

if TYPE_CHECKING:
    import geopandas
    import xarray as xr
    from matplotlib.axes import Axes
    from matplotlib.collections import Collection
    from matplotlib.colors import Colormap
    from matplotlib.path import Path

Prediction: TypeAlias = "geopandas.GeoDataFrame | xr.Dataset"
Sites: TypeAlias = TableLike | np.ndarray

# A panel's height over its width stays within these limits.
_ASPECT_LIMITS = (0.25, 3.0)

# Stipples are at most this many along a grid's longer side.
_MOST_STIPPLES = 45

# Points are drawn as the cells of a lattice if each lies within this many steps of a centre,
# and if the lattice has fewer than this many cells for each point.
_LATTICE_TOLERANCE = 0.02
_MOST_CELLS_PER_POINT = 8
# A gap between coordinates that is below this fraction of the widest is only rounding.
_NEGLIGIBLE_GAP = 1e-6


class ColourScale(TypedDict, total=False):
    """Matplotlib's keywords for turning numbers into colours."""

    cmap: str | Colormap
    vmin: float
    vmax: float


class _LatticeAxis(NamedTuple):
    """Evenly spaced centres, which start at `first`, and the index among them of each point."""

    first: float
    step: float
    indices: np.ndarray

    @property
    def size(self) -> int:
        return int(self.indices.max()) + 1

    def centres(self) -> np.ndarray:
        return self.first + self.step * np.arange(self.size)


class Basemap:
    """The places of a prediction, which are drawn as cells, as polygons or else as dots.

    Attributes
    ----------
    x, y : array
        The centres of a grid's columns and rows; without a grid, the coordinates of each place.
    cells : array or None
        On a grid, each place's cell, counted row by row.
    polygons : dict
        The outline of each place that is an area, by its position.
    y_stretch : float
        How much longer a unit of y is on the ground than a unit of x.
    aspect : float
        A panel's height over its width.
    """

    def __init__(self, prediction: Prediction) -> None:
        self.cells: np.ndarray | None = None
        self.polygons: dict[int, Path] = {}
        # The attributes tell a Dataset from a GeoDataFrame without an import of xarray.
        if hasattr(prediction, "data_vars"):
            self.crs = as_crs(prediction.rio.crs)
            self.x = prediction.x.to_numpy()
            self.y = prediction.y.to_numpy()
            self.cells = np.arange(len(self.x) * len(self.y))
        elif hasattr(prediction, "geometry"):
            self.crs = prediction.crs
            xy = self._in_range(point_coordinates(prediction))
            self.x, self.y = xy.T
            warn_of_repeated_places(xy, "are drawn over each other")
            if (shapely.get_dimensions(prediction.geometry.values) == 2).any():
                # A repair changes no value, and so needs no warning.
                with recording(silent=True):
                    shapes = polygons.in_crs(prediction.geometry.to_numpy(), self.crs, None, xy)
                self.polygons = _polygon_paths(shapes)
            else:
                self._snap_to_lattice()
        else:
            raise DataError("A map needs places. Predict on a GeoDataFrame, or on a raster.")

        self.y_stretch = 1 / np.cos(np.radians(np.nanmean(self.y))) if in_degrees(self.crs) else 1.0
        width = np.nanmax(self.x) - np.nanmin(self.x)
        height = np.nanmax(self.y) - np.nanmin(self.y)
        true_aspect = self.y_stretch * height / width if width else 1.0
        self.aspect = float(np.clip(true_aspect, *_ASPECT_LIMITS))

    def draw(self, ax: Axes, values: np.ndarray, **scale: Unpack[ColourScale]) -> Collection:
        """Draw a number for each place on a colour scale, or a row of RGBA for each without one.

        Returns the artist, for a colour bar.
        """
        are_colours = values.ndim == 2
        if self.cells is not None:
            # An empty cell is transparent either way.
            image = self._on_grid(values, empty=0.0 if are_colours else np.nan)
            return ax.pcolormesh(self.x, self.y, image, shading="nearest", rasterized=True, **scale)
        if self.polygons:
            return self._draw_polygons(ax, values, scale)
        # Pale dots would vanish on white.
        ax.set_facecolor("0.82")
        dot_area = np.clip(4000 / len(values), 2, 30)
        return ax.scatter(self.x, self.y, c=values, s=dot_area, linewidths=0, **scale)

    def draw_outline(
        self, ax: Axes, has_value: np.ndarray, boundary: Polygons | None = None
    ) -> None:
        """Outline the boundary or, without one, the cells that have a value."""
        from matplotlib.collections import LineCollection

        lines = []
        if boundary is not None:
            region = polygons.region(boundary, self.crs, self.crs, self._places())
            rings = shapely.get_parts(region.boundary)
            lines = [shapely.get_coordinates(ring) for ring in rings]
        elif self.cells is not None:
            lines = list(self._outer_sides(has_value))
        ax.add_collection(LineCollection(lines, colors="0.15", linewidths=0.6), autolim=False)

    def stipple(self, ax: Axes, is_marked: np.ndarray) -> None:
        """Put a dot on the marked places; on a fine grid, only on a lattice of them."""
        if self.cells is None:
            x, y = self.x[is_marked], self.y[is_marked]
        else:
            step = math.ceil(max(len(self.x), len(self.y)) / _MOST_STIPPLES)
            some = slice(step // 2, None, step)
            rows, columns = np.nonzero(self._on_grid(is_marked, empty=False)[some, some])
            x, y = self.x[some][columns], self.y[some][rows]
        ax.plot(
            x, y, ".", color="0.1", markersize=1.6, markeredgewidth=0, scalex=False, scaley=False
        )

    def draw_sites(self, ax: Axes, sites: Sites) -> None:
        """Mark the sites, without widening the map to hold them."""
        if isinstance(sites, np.ndarray | list | tuple):
            xy = point_coordinates(sites)
        else:
            table = Table.of(sites).located()
            xy = reproject(table.coordinates(None), table.crs, self.crs)
        x, y = self._in_range(xy, longitudes.centre_of(self.x)).T
        limits = {"xlim": ax.get_xlim(), "ylim": ax.get_ylim()}
        size = np.clip(28 / np.sqrt(len(x)), 0.7, 3)
        ax.plot(
            x,
            y,
            "o",
            color="k",
            markersize=size,
            markeredgecolor="w",
            markeredgewidth=size / 8,
        )
        ax.set(**limits)

    def format_axes(self, ax: Axes, *, label_x: bool, label_y: bool) -> None:
        """Give the axes their true proportions, their ticks and, where asked, their labels."""
        unit = describe_unit(self.crs) if self.crs else ""
        if unit == "metres":
            unit = "km"
            ax.xaxis.set_major_formatter(_format_as_kilometres)
            ax.yaxis.set_major_formatter(_format_as_kilometres)
        elif unit == "degrees" and np.nanmax(np.abs(self.x)) > 180:
            ax.xaxis.set_major_formatter(_format_as_longitude)
        x_name, y_name = ("longitude", "latitude") if unit == "degrees" else ("x", "y")
        suffix = f" ({unit})" if unit else ""
        ax.xaxis.set_label_text(x_name + suffix if label_x else "", size="small")
        ax.yaxis.set_label_text(y_name + suffix if label_y else "", size="small")
        ax.locator_params(nbins=3 if self.aspect < 2 else 2)
        ax.tick_params(labelsize="small", labelbottom=label_x, labelleft=label_y)
        ax.set_aspect(self.y_stretch)

    def _in_range(self, xy: np.ndarray, centre: float | None = None) -> np.ndarray:
        """Bring any longitudes into one range: that round the centre, or else their own."""
        return longitudes.wrapped_points(xy, centre) if in_degrees(self.crs) else xy

    def _places(self) -> np.ndarray:
        """Return N × 2 places that span the map. For a grid they are a coarse lattice."""
        if self.cells is None:
            return np.column_stack([self.x, self.y])
        axes = (np.linspace(axis[0], axis[-1], 9) for axis in (self.x, self.y))
        return np.column_stack([axis.ravel() for axis in np.meshgrid(*axes)])

    def _draw_polygons(self, ax: Axes, values: np.ndarray, scale: ColourScale) -> Collection:
        """Fill the areas that have a value, and mark any other places as dots.

        GeoPandas' own `plot` would draw the whole figure again for each panel.
        """
        from matplotlib.collections import PathCollection
        from matplotlib.colors import Normalize

        has_value = np.isfinite(values.reshape(len(values), -1)).all(axis=1)
        is_area = np.isin(np.arange(len(values)), list(self.polygons))
        is_filled = has_value & is_area
        paths = [self.polygons[place] for place in np.flatnonzero(is_filled).tolist()]
        norm = Normalize(scale.get("vmin"), scale.get("vmax"))
        norm.autoscale_None(values[has_value])
        areas = PathCollection(
            paths, edgecolor="white", linewidth=0.15, cmap=scale.get("cmap"), norm=norm
        )
        if values.ndim == 2:
            areas.set_facecolor(values[is_filled].tolist())
        else:
            areas.set_array(values[is_filled])
        ax.add_collection(areas)
        ax.autoscale_view()

        is_dot = has_value & ~is_area
        if is_dot.any():
            colours = areas.to_rgba(values[is_dot]) if values.ndim == 1 else values[is_dot]
            ax.scatter(self.x[is_dot], self.y[is_dot], c=colours, linewidths=0)
        return areas

    def _snap_to_lattice(self) -> None:
        """Treat points that fill much of a regular grid as its cells."""
        columns = _fit_lattice_axis(self.x)
        rows = _fit_lattice_axis(self.y)
        if columns is None or rows is None:
            return
        if columns.size * rows.size < _MOST_CELLS_PER_POINT * len(self.x):
            self.cells = rows.indices * columns.size + columns.indices
            self.x = columns.centres()
            self.y = rows.centres()

    def _on_grid(self, values: np.ndarray, empty: float) -> np.ndarray:
        """Arrange the places' values as rows × columns. Cells without a place get `empty`."""
        value_shape = values.shape[1:]
        image = np.full((len(self.y) * len(self.x), *value_shape), empty)
        image[self.cells] = values
        return image.reshape(len(self.y), len(self.x), *value_shape)

    def _outer_sides(self, has_value: np.ndarray) -> np.ndarray:
        """Return the sides between a cell with a value and one without, as sides × ends × xy."""
        is_filled = np.pad(self._on_grid(has_value, empty=False), 1)
        # A side starts at a corner of the grid, which is given by its row and column.
        vertical_starts = np.argwhere(np.diff(is_filled[1:-1], axis=1))
        horizontal_starts = np.argwhere(np.diff(is_filled[:, 1:-1], axis=0))
        vertical = vertical_starts[:, None] + [[0, 0], [1, 0]]
        horizontal = horizontal_starts[:, None] + [[0, 0], [0, 1]]
        columns_and_rows = np.vstack([vertical, horizontal])[..., ::-1]

        steps = np.array([_mean_step(self.x), _mean_step(self.y)])
        # A corner lies half a step before the centre that has its index.
        return (columns_and_rows - 0.5) * steps + [self.x[0], self.y[0]]


def predicted_part(raster: xr.Dataset) -> xr.Dataset:
    """Crop a raster to its cells with values. One that circles the globe is first centred there."""
    has_value = raster.notnull().to_dataarray().any("variable")
    if not has_value.any():
        return raster
    x = raster.x.to_numpy()
    columns, used_columns = np.arange(len(x)), has_value.any("y").to_numpy()
    columns_in_turn = round(360 / abs(_mean_step(x)))
    if in_degrees(as_crs(raster.rio.crs)) and len(x) >= columns_in_turn:
        x = longitudes.wrapped(x, longitudes.centre_of(x[used_columns]))
        # A last column that repeats the first is left out.
        columns = np.argsort(x[:columns_in_turn])
    rows = _span(has_value.any("x").to_numpy())
    return raster.assign_coords(x=x).isel(x=columns[_span(used_columns[columns])], y=rows)


def _span(is_used: np.ndarray) -> slice:
    """Span the used positions, and one more at each end, which gives a lone cell its width."""
    used = np.flatnonzero(is_used)
    return slice(max(used[0] - 1, 0), used[-1] + 2)


def _polygon_paths(shapes: np.ndarray) -> dict[int, Path]:
    """Return one path for all the rings of each shape that has any, by the shape's position."""
    from matplotlib.path import Path

    # A collection may hold multipolygons, so the shapes are taken apart twice.
    members, shape_of_member = shapely.get_parts(shapes, return_index=True)
    pieces, member_of_piece = shapely.get_parts(members, return_index=True)
    # Matplotlib leaves a hole empty only if it runs against its shell.
    rings, piece_of_ring = shapely.get_rings(shapely.orient_polygons(pieces), return_index=True)
    corners, ring_of_corner = shapely.get_coordinates(rings, return_index=True)

    codes = np.full(len(corners), Path.LINETO)
    codes[np.diff(ring_of_corner, prepend=-1) != 0] = Path.MOVETO
    codes[np.diff(ring_of_corner, append=-1) != 0] = Path.CLOSEPOLY
    shape_of_corner = shape_of_member[member_of_piece[piece_of_ring[ring_of_corner]]]
    positions, starts = np.unique(shape_of_corner, return_index=True)
    paths = map(Path, np.split(corners, starts)[1:], np.split(codes, starts)[1:])
    return dict(zip(positions.tolist(), paths, strict=True))


def _fit_lattice_axis(coordinates: np.ndarray) -> _LatticeAxis | None:
    """Find the even spacing of points along one axis, or return None if they show none."""
    gaps = np.diff(np.unique(coordinates))
    if len(gaps) < 3 or not np.isfinite(gaps).all():
        return None
    step = np.median(gaps[gaps > _NEGLIGIBLE_GAP * gaps.max()])
    positions = (coordinates - coordinates.min()) / step
    if np.abs(positions - positions.round()).max() > _LATTICE_TOLERANCE:
        return None
    return _LatticeAxis(coordinates.min(), step, positions.round().astype(int))


def _mean_step(centres: np.ndarray) -> float:
    return np.diff(centres).mean() if len(centres) > 1 else 1


def _format_as_longitude(degrees: float, _tick_position: float) -> str:
    return f"{longitudes.wrapped(np.array(degrees), 0):g}".replace("-", "−")


def _format_as_kilometres(metres: float, _tick_position: float) -> str:
    return f"{metres / 1000:g}"
