"""Holds any table that a user passes in one form: its columns, and where each row lies."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import geopandas
import numpy as np
import pandas as pd
import shapely
from numpy.typing import ArrayLike
from pyproj import CRS

from meshes.coordinates import as_crs, point_coordinates, reproject
from spatialcoda.data.columns import find_column, matching_labels, name_rows, numbers
from spatialcoda.data.observations import RowSelection
from spatialcoda.data.places import angles, coordinate_columns, named_crs
from spatialcoda.runtime.errors import DataError, warn
from spatialcoda.runtime.hints import TableLike

_WGS84 = 4326
# Longitudes may run from 0 to 360, as well as from −180 to 180.
_LARGEST_LONGITUDE_AND_LATITUDE = (360, 90)


def points_at(xy: np.ndarray) -> np.ndarray:
    """Return a point for each row of coordinates, or None where one of the two is missing."""
    points = shapely.points(xy)
    points[np.isnan(xy).any(axis=1)] = None
    return points


@dataclass(frozen=True, eq=False)
class Table:
    """A frame with the caller's index, and where each row lies.

    Attributes
    ----------
    frame
        The columns, without the geometry.
    xy, crs
        N × 2 coordinates, and their CRS if it is known. A plain frame has none until `located`.
    shapes
        Each row's geometry. Raster cells have `xy` but no shapes.
    """

    frame: pd.DataFrame
    xy: np.ndarray | None = None
    crs: CRS | None = None
    shapes: np.ndarray | None = None

    @classmethod
    def of(cls, data: "TableLike | Table") -> "Table":
        """Make a table from a DataFrame, a GeoDataFrame, a GeoSeries or a dict of columns."""
        if isinstance(data, Table):
            return data
        frame = _as_frame(data)
        has_geometry = (
            isinstance(frame, geopandas.GeoDataFrame) and frame.active_geometry_name in frame
        )
        if not has_geometry:
            return cls(pd.DataFrame(frame))
        columns = pd.DataFrame(frame.drop(columns=frame.active_geometry_name))
        return cls(columns, point_coordinates(frame), frame.crs, np.asarray(frame.geometry.values))

    def __len__(self) -> int:
        return len(self.frame)

    @property
    def index(self) -> pd.Index:
        """Return the caller's labels of the rows."""
        return self.frame.index

    def has(self, name: str) -> bool:
        """Say whether `column` would find this name."""
        return bool(matching_labels(self.frame.columns, name))

    def column(self, name: str) -> pd.Series:
        """Return the column with this name, or else the one that differs only in case."""
        return self.frame[find_column(self.frame, name)]

    def numbers(self, name: str) -> np.ndarray:
        """Return a column as floats, with NaN where it is missing."""
        return numbers(self.column(name))

    def matrix(self, names: Sequence[str]) -> np.ndarray:
        """Return what `numbers` does, for thousands of columns at once: as rows × names."""
        if not self.not_plain_numbers(names):
            values = self._columns(names).to_numpy(dtype=float)
            if not np.isinf(values).any():
                return values
        return np.column_stack([self.numbers(name) for name in names])

    def not_plain_numbers(self, names: Sequence[str]) -> list[str]:
        """Return the names of those columns that NumPy does not hold as numbers."""
        dtypes = self._columns(names).dtypes
        return [
            name
            for name, dtype in zip(names, dtypes, strict=True)
            if not (isinstance(dtype, np.dtype) and dtype.kind in "biuf")
        ]

    def _columns(self, names: Sequence[str]) -> pd.DataFrame:
        return self.frame[self._labels(names)]

    def _labels(self, names: Sequence[str]) -> list[str]:
        labels = self.frame.columns
        exact = set(labels[~labels.duplicated(keep=False)].tolist())
        return [name if name in exact else find_column(self.frame, name) for name in names]

    def name_rows(self, mask: ArrayLike) -> str:
        """Name the masked rows for a message, by the caller's labels."""
        return name_rows(self.index, mask)

    def aligned(self, values: ArrayLike) -> ArrayLike:
        """Put a Series that has these rows' labels in their order. Leave anything else as it is."""
        if not isinstance(values, pd.Series):
            return values
        if values.index.is_unique and self.index.isin(values.index).all():
            return values.loc[self.index]
        return values

    def take(self, rows: RowSelection) -> "Table":
        """Return the chosen rows, with their places."""
        xy = None if self.xy is None else self.xy[rows]
        shapes = None if self.shapes is None else self.shapes[rows]
        return Table(self.frame.iloc[rows], xy, self.crs, shapes)

    def require(self, names: Sequence[str]) -> None:
        """Refuse a missing column, and report any that are spelled in another way."""
        pairs = zip(self._labels(names), names, strict=True)
        if others := [(label, name) for label, name in pairs if str(label) != name]:
            more = f", and so for {len(others) - 1} more" if len(others) > 1 else ""
            warn(f"Took the column {others[0][0]!r} for {others[0][1]!r}{more}.")

    def keep(self, names: list[str]) -> "Table":
        """Return a copy that has only these columns, spelled this way."""
        names = list(dict.fromkeys(names))
        self.require(names)
        return replace(self, frame=self._columns(names).set_axis(names, axis=1).copy())

    def assign(self, columns: Mapping[str, object]) -> "Table":
        """Return a copy with these columns added or replaced."""
        # pandas' own method cannot take a column called "self".
        frame = self.frame.copy()
        for name, values in columns.items():
            frame[name] = values
        return replace(self, frame=frame)

    def located(self) -> "Table":
        """Return the table with coordinates. Without a geometry, columns' names tell where."""
        if self.xy is not None:
            return self
        names = coordinate_columns(self.frame.columns, degrees_first=True)
        if names is None:
            raise DataError(
                "A spatial effect needs coordinates, and the data have none. Pass a GeoDataFrame, "
                "or columns called x and y, or longitude and latitude."
            )
        return self.at(*names)

    def at(self, x: str, y: str, crs: CRS | str | int | None = None) -> "Table":
        """Return the table with points from two columns, of numbers or of written angles."""
        points_crs = named_crs(x, y, as_crs(crs))
        frame = self.frame
        labels = [find_column(frame, name, coordinate=True) for name in (x, y)]
        for axis, label in enumerate(labels):
            degrees = angles(frame[label], axis)
            if degrees is not None:
                frame = frame.assign(**{label: degrees})
                points_crs = points_crs or as_crs(_WGS84)
        xy = np.column_stack([numbers(frame[label]) for label in labels])
        if points_crs is not None and points_crs.is_geographic:
            off_the_globe = (np.abs(xy) > _LARGEST_LONGITUDE_AND_LATITUDE).any(axis=1)
            if off_the_globe.any():
                raise DataError(
                    f"{x!r} and {y!r} are not longitude and latitude in "
                    f"{self.name_rows(off_the_globe)}. Check whether they are swapped, or give "
                    "their CRS with crs=."
                )
        return Table(frame, xy, points_crs, points_at(xy))

    def coordinates(self, crs: CRS | None) -> np.ndarray:
        """Return the N × 2 coordinates in a CRS, or as they are if that is None."""
        located = self.located()
        assert located.xy is not None
        return reproject(located.xy, located.crs, crs)

    def points(self) -> geopandas.GeoSeries:
        """Return the coordinates as points."""
        return geopandas.GeoSeries(shapely.points(self.coordinates(None)), crs=self.crs)

    def to_frame(self, columns: "pd.DataFrame | Mapping[str, ArrayLike]") -> pd.DataFrame:
        """Return results for these rows as a frame, with the caller's index, geometry and CRS."""
        frame = pd.DataFrame(columns).set_axis(self.index)
        if self.shapes is None:
            return frame
        shapes = geopandas.array.from_shapely(self.shapes)
        return geopandas.GeoDataFrame(frame, geometry=shapes, crs=self.crs)


def _as_frame(data: TableLike) -> pd.DataFrame:
    """Return the data as a DataFrame or a GeoDataFrame. Refuse what is no table."""
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, geopandas.GeoSeries):
        return geopandas.GeoDataFrame(geometry=data)
    if isinstance(data, Mapping):
        try:
            return pd.DataFrame(dict(data))
        except ValueError as error:
            raise DataError(f"A dict of data needs lists of one length: {error}.") from error
    raise DataError(
        f"The data must be a DataFrame or GeoDataFrame, not {type(data).__name__}. "
        "Read a file with read_sites."
    )
