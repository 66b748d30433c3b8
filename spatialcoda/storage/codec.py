"""Encode values as JSON and plain arrays, and decode them again.

Numbers, text, None and lists stand for themselves. Anything else becomes one of two nodes:

    {"array": n}                      the n-th array, which is stored beside the JSON
    {"kind": tag, "parts": {...}}     an object, which the tag's builder makes from the parts

Decoding can build only the kinds that `known_builders` lists. docs/saved-files.md defines the
parts of each.
"""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import fields
from datetime import timedelta, timezone
from typing import TYPE_CHECKING, Any, TypeAlias, cast

import geopandas
import numpy as np
import pandas as pd
import shapely
from numpy.typing import ArrayLike
from pyproj import CRS
from scipy import sparse

from meshes import Mesh
from meshes.sphere import SphericalMesh
from spatialcoda import components, likelihoods
from spatialcoda.components.component import Component
from spatialcoda.components.priors import Prior
from spatialcoda.data.table import Table, points_at
from spatialcoda.runtime.errors import DataError

if TYPE_CHECKING:
    from _typeshed import DataclassInstance

# This is any branch of a file's tree, as JSON or decoded. The file decides what it holds, so no
# static type describes it.
Content: TypeAlias = Any
# A builder takes an object's parts by keyword, so its parameters' names belong to the format.
Builder: TypeAlias = Callable[..., object]
# Such a function reads the stored array that has this number.
ArrayReader: TypeAlias = Callable[[int], np.ndarray]
_Parts: TypeAlias = Mapping[str, object]

# These tags are the format's: a class may change its name, and its tag may not.
TAGS: dict[str, type] = {
    **likelihoods.FAMILIES,
    "matern": components.Matern,
    "iid": components.IID,
    "icar": components.ICAR,
    "car": components.CAR,
    "bym2": components.BYM2,
    "ar1": components.AR1,
    "rw1": components.RW1,
    "rw2": components.RW2,
    "space-time": components.SpaceTime,
    "shared": components.Shared,
    "scaled": components.Scaled,
    "replicated": components.Replicated,
    "per-part": components.PerPart,
    "correlated": components.Correlated,
    "factors": components.Factors,
    "normal": components.Normal,
    "pc-sd": components.PCSd,
    "pc-range": components.PCRange,
    "beta": components.Beta,
}

# NumPy saves these dtypes without pickle: booleans, integers, floats, durations and dates.
_PLAIN_DTYPE_KINDS = "biufmM"


def encode(value: object, arrays: list[np.ndarray]) -> Content:
    """Return the JSON for a value. Its arrays are appended to `arrays`, and named by position."""
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, np.ndarray) and value.dtype.kind in _PLAIN_DTYPE_KINDS:
        arrays.append(value)
        return {"array": len(arrays) - 1}
    if isinstance(value, list | tuple):
        return [encode(item, arrays) for item in value]
    tag, parts = _take_apart(value)
    return {"kind": tag, "parts": {name: encode(part, arrays) for name, part in parts.items()}}


def decode(node: Content, arrays: ArrayReader, builders: Mapping[str, Builder]) -> Content:
    """Return the value that `encode` made this JSON from. `builders` has one for each tag."""
    if isinstance(node, list):
        return [decode(item, arrays, builders) for item in node]
    if not isinstance(node, dict):
        return node
    if "array" in node:
        return arrays(node["array"])
    tag = node["kind"]
    if tag not in builders:
        raise DataError(f"The file uses {tag!r}. Import the module that defines it first.")
    parts = {name: decode(part, arrays, builders) for name, part in node["parts"].items()}
    return builders[tag](**parts)


def known_builders() -> dict[str, Builder]:
    """Return the builder for each tag of the current format.

    A component or prior from outside the package has its class name as its tag.
    """
    outside_classes = {*_descendants(Prior), *_descendants(Component)} - set(TAGS.values())
    outside_builders = {cls.__name__: cls for cls in outside_classes}
    return {**outside_builders, **TAGS, **_DATA_BUILDERS}


def _descendants(cls: type[object]) -> Iterator[type]:
    for subclass in cls.__subclasses__():
        yield subclass
        yield from _descendants(subclass)


def _take_apart(value: object) -> tuple[str, _Parts]:
    """Return an object's tag, and the parts from which that tag's builder makes it again."""
    if isinstance(value, Component | Prior):
        return _tag_of(type(value)), _constructor_arguments(value)
    if isinstance(value, Mesh):
        tag = "sphere" if value.spherical else "mesh"
        return tag, {"vertices": value.vertices, "triangles": value.triangles, "crs": value.crs}
    if isinstance(value, CRS):
        return "crs", {"text": value.srs}
    if isinstance(value, sparse.sparray):
        entries = value.tocoo()
        return "sparse", {"values": entries.data, "places": entries.coords, "shape": entries.shape}
    if isinstance(value, pd.Index):
        levels = [value.get_level_values(k).to_series() for k in range(value.nlevels)]
        return "index", {"levels": levels, "names": list(value.names)}
    if isinstance(value, Table):
        shapes = _stored_shapes(value.shapes)
        return "table", {"frame": value.frame, "xy": value.xy, "crs": value.crs, "shapes": shapes}
    if isinstance(value, pd.DataFrame):
        columns = {name: value[name] for name in value.columns}
        return "frame", {"columns": columns, "index": value.index}
    # A GeoSeries is a Series too, so it must come first.
    if isinstance(value, geopandas.GeoSeries):
        return "shape", {"wkb": _wkb_array(value.iloc[0]), "crs": value.crs}
    if isinstance(value, pd.Series):
        return _take_column_apart(value)
    if isinstance(value, dict):
        return "dict", value
    raise DataError(
        f"Cannot save a value of type {type(value).__name__}. Use numbers, text or dates."
    )


def _tag_of(cls: type) -> str:
    for tag, tagged_class in TAGS.items():
        if tagged_class is cls:
            return tag
    return cls.__name__


def _constructor_arguments(value: Component | Prior) -> _Parts:
    # Every concrete prior is a dataclass, although their base class is not.
    all_fields = fields(cast("DataclassInstance", value))
    return {field.name: getattr(value, field.name) for field in all_fields if field.init}


def _stored_shapes(shapes: np.ndarray | None) -> np.ndarray | bool:
    """Return False for no shapes, True for points, which follow from `xy`, and otherwise WKB."""
    if shapes is None:
        return False
    # A missing shape has a type below that of a point.
    if (shapely.get_type_id(shapes) <= shapely.GeometryType.POINT).all():
        return True
    # A collection cannot hold a missing shape, so an empty point keeps its place.
    filled = np.where(shapely.is_missing(shapes), shapely.Point(), shapes)
    return _wkb_array(shapely.geometrycollections(filled))


def _wkb_array(shape: shapely.Geometry) -> np.ndarray:
    return np.frombuffer(shape.wkb, dtype=np.uint8)


def _take_column_apart(column: pd.Series) -> tuple[str, _Parts]:
    """Return the tag and parts of a column's values. Its name and index are not kept."""
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        codes = column.cat.codes.to_numpy()
        categories = dtype.categories.to_series()
        return "categories", {"codes": codes, "levels": categories, "ordered": dtype.ordered}
    if isinstance(dtype, pd.DatetimeTZDtype):
        return "times", {"values": column.dt.tz_convert(None).to_numpy(), "zone": str(dtype.tz)}
    if isinstance(dtype, np.dtype) and dtype.kind in _PLAIN_DTYPE_KINDS:
        return "numbers", {"values": column.to_numpy()}

    codes, distinct = pd.factorize(column)
    levels = [_plain_label(label) for label in distinct]
    # pandas' nullable numbers, such as Int64, keep their dtype. Those with brackets in its name,
    # such as int64[pyarrow], come back as objects.
    is_nullable_number = dtype.kind in "biuf" and "[" not in str(dtype)
    nullable = str(dtype) if is_nullable_number else None
    return "labels", {"codes": codes, "levels": levels, "nullable": nullable}


def _plain_label(label: object) -> object:
    """Return a label that JSON can hold: text and numbers as they are, and the rest as text."""
    return label if isinstance(label, str | int | float | np.number | np.bool_) else str(label)


def _build_shape(wkb: np.ndarray, crs: CRS | None) -> geopandas.GeoSeries:
    return geopandas.GeoSeries.from_wkb([wkb.tobytes()], crs=crs)


def _build_sparse(
    values: np.ndarray, places: Sequence[np.ndarray], shape: Sequence[int]
) -> sparse.csr_array:
    return sparse.csr_array((values, tuple(places)), shape=tuple(shape))


def _build_index(levels: Sequence[ArrayLike], names: Sequence[object]) -> pd.Index:
    index = pd.MultiIndex.from_arrays(levels) if len(levels) > 1 else pd.Index(levels[0])
    return index.set_names(list(names))


def _build_crs(text: str) -> CRS:
    return CRS(text)


def _build_table(
    frame: pd.DataFrame, xy: np.ndarray | None, crs: CRS | None, shapes: np.ndarray | bool
) -> Table:
    """Make a table again. Its `shapes` are as `_stored_shapes` gave them."""
    if shapes is False:
        return Table(frame, xy, crs)
    if shapes is True:
        return Table(frame, xy, crs, points_at(cast(np.ndarray, xy)))
    geometries = shapely.get_parts(shapely.from_wkb(shapes.tobytes()))
    geometries[shapely.is_empty(geometries)] = None
    return Table(frame, xy, crs, geometries)


def _build_frame(columns: Mapping[str, ArrayLike], index: pd.Index) -> pd.DataFrame:
    return pd.DataFrame(columns, index)


def _build_numbers(values: np.ndarray) -> np.ndarray:
    return values


def _build_times(values: np.ndarray, zone: str) -> pd.arrays.DatetimeArray:
    """The `zone` is as its library prints it. One that is unknown here gives the times in UTC."""
    times = pd.DatetimeIndex(values, tz="UTC")
    if offset := re.fullmatch(r"(pytz.FixedOffset|tzoffset)\(.*?(-?\d+)\)", zone):
        seconds = int(offset[2]) * (1 if offset[1] == "tzoffset" else 60)
        return times.tz_convert(timezone(timedelta(seconds=seconds))).array
    try:
        return times.tz_convert(re.sub(r"tzfile\('(?:.*zoneinfo/)?(.*)'\)", r"\1", zone)).array
    except (KeyError, ValueError, OSError):
        return times.array


def _build_categories(codes: np.ndarray, levels: ArrayLike, ordered: bool) -> pd.Categorical:
    return pd.Categorical.from_codes(codes, levels, ordered)


def _build_labels(codes: np.ndarray, levels: Sequence[object], nullable: str | None) -> ArrayLike:
    # A missing value has the code -1, which picks the None at the end.
    values = np.array([*levels, None], dtype=object)[codes]
    return values if nullable is None else pd.array(values, dtype=nullable)


_DATA_BUILDERS: dict[str, Builder] = {
    "mesh": Mesh,
    "sphere": SphericalMesh,
    "shape": _build_shape,
    "sparse": _build_sparse,
    "index": _build_index,
    "crs": _build_crs,
    "table": _build_table,
    "frame": _build_frame,
    "numbers": _build_numbers,
    "times": _build_times,
    "categories": _build_categories,
    "labels": _build_labels,
    "dict": dict,
}
