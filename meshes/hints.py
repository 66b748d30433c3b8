"""Names for the kinds of argument that the mesh functions take."""

from collections.abc import Mapping, Sequence
from typing import Protocol, TypeAlias

import numpy as np
import shapely
from geopandas import GeoDataFrame, GeoSeries
from numpy.typing import ArrayLike
from pyproj import CRS


class HasWkt(Protocol):
    """A CRS of another library, such as rasterio."""

    def to_wkt(self) -> str: ...


# This is what `pyproj.CRS.from_user_input` takes.
CRSLike: TypeAlias = CRS | str | int | tuple[str, str | int] | Mapping[str, object] | HasWkt

# An array of points is N × 2.
PointsLike: TypeAlias = GeoDataFrame | GeoSeries | ArrayLike

ShapesLike: TypeAlias = (
    GeoDataFrame | GeoSeries | shapely.Geometry | Sequence[shapely.Geometry] | np.ndarray
)

# This is one length, or one each for the inner and the outer zone.
Lengths: TypeAlias = float | Sequence[float] | np.ndarray
