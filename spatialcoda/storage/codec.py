"""Values as JSON and plain arrays, and back. Decoding can build only the kinds listed here."""

from collections.abc import Callable
from dataclasses import fields
from typing import Any

import geopandas
import numpy as np
import pandas as pd
import shapely
from pyproj import CRS
from scipy import sparse

from meshes import Mesh
from meshes.sphere import SphericalMesh
from spatialcoda import components, likelihoods
from spatialcoda.components.component import Component
from spatialcoda.components.priors import Prior
from spatialcoda.data.table import Table, points_at
from spatialcoda.runtime.errors import DataError

# These tags are the format's: a class may change its name, and its tag may not.
TAGS: dict[str, Any] = {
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
    "correlated": components.Correlated,
    "factors": components.Factors,
    "normal": components.Normal,
    "pc-sd": components.PCSd,
    "pc-range": components.PCRange,
    "beta": components.Beta,
}


def encode(value: Any, arrays: list[np.ndarray]) -> Any:
    """JSON for a value. Its arrays are appended to `arrays`, and named by their position."""
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, np.ndarray) and value.dtype.kind in "biufmM":
        arrays.append(value)
        return {"array": len(arrays) - 1}
    if isinstance(value, list | tuple):
        return [encode(item, arrays) for item in value]
    kind, parts = _take_apart(value)
    return {"kind": kind, "parts": {name: encode(part, arrays) for name, part in parts.items()}}


def decode(node: Any, arrays: Callable[[int], np.ndarray], builders: dict[str, Any]) -> Any:
    """The inverse of `encode`. `builders` makes each kind from its parts."""
    if isinstance(node, list):
        return [decode(item, arrays, builders) for item in node]
    if not isinstance(node, dict):
        return node
    if "array" in node:
        return arrays(node["array"])
    if node["kind"] not in builders:
        raise DataError(f"The file uses {node['kind']!r}. Import the module that defines it first.")
    parts = {name: decode(part, arrays, builders) for name, part in node["parts"].items()}
    return builders[node["kind"]](**parts)


def known_builders() -> dict[str, Any]:
    """Those of this format. A component from outside the package has its class name as its tag."""
    outside = set(_descendants(Prior) + _descendants(Component)) - set(TAGS.values())
    return {kind.__name__: kind for kind in outside} | TAGS | _BUILDERS


def _take_apart(value: Any) -> tuple[str, dict[str, Any]]:
    kind = next((tag for tag, own in TAGS.items() if own is type(value)), type(value).__name__)
    if isinstance(value, Component | Prior):
        return kind, {f.name: getattr(value, f.name) for f in fields(value) if f.init}  # type: ignore[arg-type]
    if isinstance(value, Mesh):
        return "sphere" if value.spherical else "mesh", {
            "vertices": value.vertices,
            "triangles": value.triangles,
            "crs": value.crs,
        }
    if isinstance(value, CRS):
        return "crs", {"text": value.srs}
    if isinstance(value, sparse.sparray):
        entries = value.tocoo()
        return "sparse", {"values": entries.data, "places": entries.coords, "shape": entries.shape}
    if isinstance(value, pd.Index):
        levels = [value.get_level_values(k).to_series() for k in range(value.nlevels)]
        return "index", {"levels": levels, "names": list(value.names)}
    if isinstance(value, Table):
        return "table", {"frame": value.frame, "xy": value.xy, "crs": value.crs, **_shapes(value)}
    if isinstance(value, pd.DataFrame):
        return "frame", {
            "columns": {name: value[name] for name in value.columns},
            "index": value.index,
        }
    if isinstance(value, geopandas.GeoSeries):
        return "shape", {"wkb": np.frombuffer(value.iloc[0].wkb, dtype=np.uint8), "crs": value.crs}
    if isinstance(value, pd.Series):
        return _column(value)
    if isinstance(value, dict):
        return "dict", value
    raise DataError(f"Cannot save a value of type {kind}. Use numbers, text or dates.")


def _shapes(table: Table) -> dict[str, Any]:
    """Points follow from the coordinates; other shapes are kept as WKB."""
    if table.shapes is None or (shapely.get_type_id(table.shapes) <= 0).all():
        return {"shapes": table.shapes is not None}
    present = np.where(shapely.is_missing(table.shapes), shapely.Point(), table.shapes)
    return {"shapes": np.frombuffer(shapely.geometrycollections(present).wkb, dtype=np.uint8)}


def _column(column: pd.Series) -> tuple[str, dict[str, Any]]:
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        codes, levels = column.cat.codes.to_numpy(), dtype.categories.to_series()
        return "categories", {"codes": codes, "levels": levels, "ordered": dtype.ordered}
    if isinstance(dtype, pd.DatetimeTZDtype):
        return "times", {"values": column.dt.tz_convert(None).to_numpy(), "zone": str(dtype.tz)}
    if isinstance(dtype, np.dtype) and dtype.kind in "biufmM":
        return "numbers", {"values": column.to_numpy()}
    codes, distinct = pd.factorize(column)
    plain = [
        x if isinstance(x, str | int | float | np.number | np.bool_) else str(x) for x in distinct
    ]
    nullable = str(dtype) if dtype.kind in "biuf" and "[" not in str(dtype) else None
    return "labels", {"codes": codes, "levels": plain, "nullable": nullable}


def _table(frame: pd.DataFrame, xy: Any, crs: Any, shapes: Any) -> Table:
    if shapes is True:
        shapes = points_at(xy)
    elif shapes is not False:
        shapes = shapely.get_parts(shapely.from_wkb(shapes.tobytes()))
        shapes[shapely.is_empty(shapes)] = None
    return Table(frame, xy, crs, None if shapes is False else shapes)


def _index(levels: list[Any], names: list[Any]) -> pd.Index:
    index = pd.MultiIndex.from_arrays(levels) if len(levels) > 1 else pd.Index(levels[0])
    return index.set_names(list(names))


def _labels(codes: np.ndarray, levels: tuple[Any, ...], nullable: str | None) -> Any:
    values = np.array([*levels, None], dtype=object)[codes]
    return values if nullable is None else pd.array(values, dtype=nullable)


def _descendants(kind: Any) -> list[type]:
    return [found for child in kind.__subclasses__() for found in (child, *_descendants(child))]


_BUILDERS: dict[str, Any] = {
    "mesh": Mesh,
    "sphere": SphericalMesh,
    "shape": lambda wkb, crs: geopandas.GeoSeries.from_wkb([wkb.tobytes()], crs=crs),
    "sparse": lambda values, places, shape: sparse.csr_array((values, tuple(places)), tuple(shape)),
    "index": _index,
    "crs": lambda text: CRS(text),
    "table": _table,
    "frame": lambda columns, index: pd.DataFrame(columns, index),
    "numbers": lambda values: values,
    "times": lambda values, zone: pd.DatetimeIndex(values, tz="UTC").tz_convert(zone).array,
    "categories": lambda codes, levels, ordered: pd.Categorical.from_codes(codes, levels, ordered),
    "labels": _labels,
    "dict": dict,
}
