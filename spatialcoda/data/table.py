"""Rows as the engine meets them: columns, and places."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import geopandas
import numpy as np
import pandas as pd
import shapely
from pyproj import CRS

from meshes.coordinates import as_crs, point_coordinates, reproject
from spatialcoda.data.columns import find_column, name_rows, numbers
from spatialcoda.data.places import angles, coordinate_columns, named_crs
from spatialcoda.runtime.errors import DataError, warn


def points_at(xy: np.ndarray) -> np.ndarray:
    """Points, with None where a coordinate is missing."""
    points = shapely.points(xy)
    points[np.isnan(xy).any(axis=1)] = None
    return points


@dataclass(frozen=True, eq=False)
class Table:
    """A frame with the caller's index, and where each row lies.

    Raster cells have `xy` but no `shapes`. A plain frame has neither until `located`.
    """

    frame: pd.DataFrame
    xy: np.ndarray | None = None
    crs: CRS | None = None
    shapes: np.ndarray | None = None

    @classmethod
    def of(cls, data: Any) -> "Table":
        """From a DataFrame, a GeoDataFrame, a GeoSeries or a dict of columns."""
        if isinstance(data, Table):
            return data
        if isinstance(data, geopandas.GeoSeries):
            data = geopandas.GeoDataFrame(geometry=data)
        if isinstance(data, dict):
            try:
                data = pd.DataFrame(data)
            except ValueError as error:
                raise DataError(f"A dict of data needs lists of one length: {error}.") from error
        if not isinstance(data, pd.DataFrame):
            raise DataError(
                f"The data must be a DataFrame or GeoDataFrame, not {type(data).__name__}. "
                "Read a file with read_sites."
            )
        if not isinstance(data, geopandas.GeoDataFrame) or data.active_geometry_name not in data:
            return cls(pd.DataFrame(data))
        frame = pd.DataFrame(data.drop(columns=data.active_geometry_name))
        return cls(frame, point_coordinates(data), data.crs, np.asarray(data.geometry.values))

    def __len__(self) -> int:
        return len(self.frame)

    @property
    def index(self) -> pd.Index:
        return self.frame.index

    def column(self, name: str) -> pd.Series:
        return self.frame[find_column(self.frame, name)]

    def numbers(self, name: str) -> np.ndarray:
        return numbers(self.column(name))

    def name_rows(self, mask: Any) -> str:
        return name_rows(self.index, mask)

    def aligned(self, values: Any) -> Any:
        """A Series that has these rows' labels, in their order; anything else as it is."""
        labelled = isinstance(values, pd.Series) and values.index.is_unique
        return (
            values.loc[self.index] if labelled and self.index.isin(values.index).all() else values
        )

    def take(self, rows: Any) -> "Table":
        """Some rows, by position or mask."""
        xy, shapes = (None if array is None else array[rows] for array in (self.xy, self.shapes))
        return Table(self.frame.iloc[rows], xy, self.crs, shapes)

    def require(self, names: Iterable[str]) -> None:
        """Refuse a missing column, and report one that is spelled in another way."""
        for name in names:
            if (found := find_column(self.frame, name)) != name:
                warn(f"Took the column {found!r} for {name!r}.")

    def keep(self, names: list[str]) -> "Table":
        """A copy with only these columns, spelled this way."""
        self.require(dict.fromkeys(names))
        columns = {name: self.column(name).array.copy() for name in names}
        return replace(self, frame=pd.DataFrame(columns, index=self.index))

    def assign(self, columns: dict[str, Any]) -> "Table":
        """With these columns added or replaced."""
        return replace(self, frame=self.frame.assign(**columns))

    def located(self) -> "Table":
        """With coordinates, taken from columns with usual names if there is no geometry."""
        if self.xy is not None:
            return self
        names = coordinate_columns(self.frame.columns, degrees_first=True)
        if names is None:
            raise DataError(
                "A spatial effect needs coordinates, and the data have none. Pass a GeoDataFrame, "
                "or columns called x and y, or longitude and latitude."
            )
        return self.at(*names)

    def at(self, x: str, y: str, crs: Any = None) -> "Table":
        """With points from two columns."""
        frame, crs = self.frame, named_crs(x, y, as_crs(crs))
        names = [find_column(frame, name, coordinate=True) for name in (x, y)]
        for axis, name in enumerate(names):
            if (degrees := angles(frame[name], axis)) is not None:
                frame, crs = frame.assign(**{name: degrees}), crs or as_crs(4326)
        xy = np.column_stack([numbers(frame[name]) for name in names])
        if crs is not None and crs.is_geographic and (wild := np.abs(xy) > (360, 90)).any():
            raise DataError(
                f"{x!r} and {y!r} are not longitude and latitude in "
                f"{self.name_rows(wild.any(axis=1))}. Check whether they are swapped, or give "
                "their CRS with crs=."
            )
        return Table(frame, xy, crs, points_at(xy))

    def coordinates(self, crs: CRS | None) -> np.ndarray:
        """N × 2 coordinates in a CRS."""
        located = self.located()
        assert located.xy is not None
        return reproject(located.xy, located.crs, crs)

    def points(self) -> geopandas.GeoSeries:
        """The coordinates as points."""
        return geopandas.GeoSeries(shapely.points(self.coordinates(None)), crs=self.crs)

    def framed(self, columns: Any) -> pd.DataFrame:
        """Results for these rows, with the caller's index, geometry and CRS."""
        frame = pd.DataFrame(columns).set_axis(self.index)
        if self.shapes is None:
            return frame
        shapes = geopandas.array.from_shapely(self.shapes)
        return geopandas.GeoDataFrame(frame, geometry=shapes, crs=self.crs)
