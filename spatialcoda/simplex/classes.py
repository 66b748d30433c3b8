"""Classes of compositions: soil textures, the largest part, or polygons on the triangle."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import shapely

from spatialcoda.runtime.errors import DataError, check_choice, listing

_TEXTURES = ["sand", "loamy sand", "sandy clay", "silty clay", "clay", "silty clay loam"]
_TEXTURES += ["clay loam", "sandy clay loam", "silt", "silt loam", "loam", "sandy loam"]


class Classifier(NamedTuple):
    """`assign` takes shares, with the parts along the first axis, to the classes' numbers."""

    names: list[str]
    assign: Callable[[np.ndarray], Any]

    def chances(self, draws: np.ndarray) -> np.ndarray:
        """Classes × rows, from rows × parts × draws."""
        (rows, _, count), size = draws.shape, len(self.names)
        cells = self.assign(draws.swapaxes(0, 1)) * rows + np.arange(rows)[:, None]
        return np.bincount(cells.ravel(), minlength=size * rows).reshape(size, rows) / count


def classifier(classes: Any, parts: Sequence[str]) -> Classifier:
    if isinstance(classes, Mapping):
        return _from_polygons(classes, parts)
    plain = [part.casefold() for part in parts]
    texture = [
        [k for k, part in enumerate(plain) if part == name]
        or [k for k, part in enumerate(plain) if name in part]
        for name in ("sand", "silt", "clay")
    ]
    classes = (
        ("usda" if sorted(plain) == ["clay", "sand", "silt"] else "dominant")
        if classes is None
        else classes
    )
    check_choice("set of classes", classes, ("usda", "dominant"))
    if classes == "dominant":
        return Classifier(list(parts), partial(np.argmax, axis=0))
    if not all(texture):
        raise DataError(
            f"The USDA classes need parts called sand, silt and clay, not {listing(parts)}. "
            "Rename them."
        )
    return Classifier(_TEXTURES, partial(_usda, texture))


def _usda(places: list[list[int]], shares: np.ndarray) -> np.ndarray:
    """By the USDA's limits, for the fine earth. The first match wins."""
    fine = np.array([shares[own].sum(axis=0) for own in places])
    sand, silt, clay = 100 * fine / np.maximum(fine.sum(axis=0), 1e-30)
    rules = [
        silt + 1.5 * clay < 15,
        silt + 2 * clay < 30,
        (clay >= 35) & (sand > 45),
        (clay >= 40) & (silt >= 40),
        clay >= 40,
        (clay >= 27) & (sand <= 20),
        (clay >= 27) & (sand <= 45),
        (clay >= 20) & (silt < 28),
        (silt >= 80) & (clay < 12),
        silt >= 50,
        (clay >= 7) & (sand <= 52),
    ]
    return np.select(rules, list(range(len(rules))), len(rules))


def _from_polygons(classes: Mapping[Any, Any], parts: Sequence[str]) -> Classifier:
    if len(parts) != 3 or not classes:
        raise DataError("Classes as polygons need three parts, and at least one polygon.")
    shapes = [_polygon(name, corners, parts) for name, corners in classes.items()]
    covered = shapely.union_all(shapes).area
    if shapely.area(shapes).sum() - covered > 1e-4:
        raise DataError("Some classes overlap, so their probabilities would not add up. Trim them.")
    names = [*map(str, classes), *["other"] * (covered < 0.5 - 1e-4)]
    if len(set(names)) < len(names):
        raise DataError("The classes leave a rest, which is called 'other'. Rename yours.")
    return Classifier(names, partial(_in_polygons, shapely.to_wkb(shapes), len(names) - 1))


def _polygon(name: Any, corners: Any, parts: Sequence[str]) -> shapely.Geometry:
    """In the plane of the first two shares."""
    try:
        if isinstance(corners, shapely.Geometry):
            corners = shapely.get_coordinates(corners, include_z=corners.has_z)
        values = np.asarray(corners[list(parts)] if hasattr(corners, "columns") else corners, float)
        totals = values.sum(axis=1, keepdims=True)
        # Three numbers may be shares or per cents, and two must be shares.
        whole = 100 if values.shape[1] == 3 and totals.max() > 50 else 1
        shares = values[:, :2] / whole
        closed = (
            np.abs(totals / whole - 1).max() < 0.02
            if values.shape[1] == 3
            else values.shape[1] == 2
        )
        if (
            closed
            and values.min() >= 0
            and totals.max() < 1.02 * whole
            and shapely.Polygon(shares).is_valid
        ):
            return shapely.Polygon(shares)
    except (TypeError, ValueError, KeyError):
        pass
    raise DataError(
        f"Class {name!r} must be a polygon that does not cross itself, whose corners are shares of "
        f"{listing(parts)} that sum to one."
    )


def _in_polygons(shapes: np.ndarray, rest: int, shares: np.ndarray) -> np.ndarray:
    # A prepared shape must not be shared between threads. Shares of zero lie on an edge.
    shapely.prepare(own := shapely.from_wkb(shapes))
    x, y = shares[:2].astype(float) * (1 - 3e-6) + 1e-6
    return np.select([shapely.intersects_xy(one, x, y) for one in own], list(range(len(own))), rest)
