"""Sorts compositions into classes: soil textures, the largest part, or polygons on the triangle.

A class's probability at a row is the fraction of that row's draws that fall in it.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np
import shapely
from numpy.typing import ArrayLike

from spatialcoda.runtime.errors import DataError, check_choice, listing
from spatialcoda.simplex.checks import is_frame

# A polygon's corners are rows of shares, a DataFrame with a column for each part, or a geometry.
Corners: TypeAlias = ArrayLike | shapely.Geometry

_SOIL_SEPARATES = ("sand", "silt", "clay")
# A soil has the first texture whose rule it meets. The last has no rule, and takes the rest.
_TEXTURES = [
    "sand",
    "loamy sand",
    "sandy clay",
    "silty clay",
    "clay",
    "silty clay loam",
    "clay loam",
    "sandy clay loam",
    "silt",
    "silt loam",
    "loam",
    "sandy loam",
]

# Polygons lie in the plane of the first two shares, where the simplex is a triangle of this area.
_TRIANGLE_AREA = 0.5
# An overlap or a gap of a smaller area is ignored.
_AREA_TOLERANCE = 1e-4
# A corner's shares may miss their total by this fraction.
_TOTAL_TOLERANCE = 0.02
# Three numbers that sum to more than this are per cents.
_PER_CENTS_ABOVE = 50
# A share of zero lies on an edge of the triangle, so each share is raised by about this.
_EDGE_MARGIN = 1e-6


class Classifier(NamedTuple):
    """The classes' names, and the rule that chooses among them.

    `assign` takes shares, with the parts along the first axis, to the classes' numbers.
    """

    names: list[str]
    assign: Callable[[np.ndarray], np.ndarray]

    def chances(self, draws: np.ndarray) -> np.ndarray:
        """Return probabilities as classes × rows, from shares as rows × parts × draws."""
        row_count, _, draw_count = draws.shape
        class_count = len(self.names)
        class_of_draw = self.assign(draws.swapaxes(0, 1))
        # Each pair of a class and a row has one number, so that one pass counts them all.
        cells = class_of_draw * row_count + np.arange(row_count)[:, None]
        counts = np.bincount(cells.ravel(), minlength=class_count * row_count)
        return counts.reshape(class_count, row_count) / draw_count


def classifier(classes: str | Mapping[str, Corners] | None, parts: Sequence[str]) -> Classifier:
    """Return the classifier for "usda", "dominant", or polygons by name.

    The default is "usda" if the parts are sand, silt and clay, and otherwise "dominant".
    """
    if isinstance(classes, Mapping):
        return _polygon_classifier(classes, parts)
    if classes is None:
        is_soil = sorted(part.casefold() for part in parts) == sorted(_SOIL_SEPARATES)
        classes = "usda" if is_soil else "dominant"
    check_choice("set of classes", classes, ("usda", "dominant"))
    if classes == "dominant":
        return Classifier(list(parts), _largest_part)
    parts_of_separates = [_parts_called(separate, parts) for separate in _SOIL_SEPARATES]
    named = [position for positions in parts_of_separates for position in positions]
    if not all(parts_of_separates) or len(set(named)) < len(named):
        raise DataError(
            f"The USDA classes need parts called sand, silt and clay, not {listing(parts)}. "
            "Rename them, so that no name holds two of those words."
        )
    return Classifier(_TEXTURES, partial(_usda_texture, parts_of_separates))


def _largest_part(shares: np.ndarray) -> np.ndarray:
    return np.argmax(shares, axis=0)


def _parts_called(word: str, parts: Sequence[str]) -> list[int]:
    """Return the positions of the parts with this word, as "coarse_sand" and not "sandstone".

    Failing those, any name serves that holds its letters.
    """
    patterns = f"(?i:{word})(?![a-z])", f"(?i:{word})"
    for pattern in patterns:
        if positions := [k for k, part in enumerate(parts) if re.search(pattern, part)]:
            return positions
    return []


def _usda_texture(parts_of_separates: list[list[int]], shares: np.ndarray) -> np.ndarray:
    """Return the number of each texture, by the USDA's limits on per cents of the fine earth."""
    fine_earth = np.array([shares[positions].sum(axis=0) for positions in parts_of_separates])
    sand, silt, clay = 100 * fine_earth / np.maximum(fine_earth.sum(axis=0), 1e-30)
    rules = {
        "sand": silt + 1.5 * clay < 15,
        "loamy sand": silt + 2 * clay < 30,
        "sandy clay": (clay >= 35) & (sand > 45),
        "silty clay": (clay >= 40) & (silt >= 40),
        "clay": clay >= 40,
        "silty clay loam": (clay >= 27) & (sand <= 20),
        "clay loam": (clay >= 27) & (sand <= 45),
        "sandy clay loam": (clay >= 20) & (silt < 28),
        "silt": (silt >= 80) & (clay < 12),
        "silt loam": silt >= 50,
        "loam": (clay >= 7) & (sand <= 52),
    }
    return _first_true([rules[texture] for texture in _TEXTURES[:-1]], default=len(rules))


def _polygon_classifier(classes: Mapping[str, Corners], parts: Sequence[str]) -> Classifier:
    """Return the classifier for polygons. What they leave of the triangle is the class "other"."""
    if len(parts) != 3 or not classes:
        raise DataError("Classes as polygons need three parts, and at least one polygon.")
    polygons = [_checked_polygon(name, corners, parts) for name, corners in classes.items()]
    covered_area = shapely.union_all(polygons).area
    if shapely.area(polygons).sum() - covered_area > _AREA_TOLERANCE:
        raise DataError("Some classes overlap, so their probabilities would not add up. Trim them.")
    names = [str(name) for name in classes]
    if covered_area < _TRIANGLE_AREA - _AREA_TOLERANCE:
        names.append("other")
    if len(set(names)) < len(names):
        raise DataError("The classes leave a rest, which is called 'other'. Rename yours.")
    last_class = len(names) - 1
    return Classifier(names, partial(_containing_polygon, shapely.to_wkb(polygons), last_class))


def _checked_polygon(name: str, corners: Corners, parts: Sequence[str]) -> shapely.Polygon:
    """Return a class's polygon in the plane of the first two shares."""
    try:
        shares = _first_two_shares(_corner_rows(corners, parts))
        polygon = None if shares is None else shapely.Polygon(shares)
    except (TypeError, ValueError, KeyError):
        polygon = None
    if polygon is None or not polygon.is_valid:
        raise DataError(
            f"Class {name!r} must be a polygon that does not cross itself, whose corners are "
            f"shares of {listing(parts)} that sum to one."
        )
    return polygon


def _corner_rows(corners: Corners, parts: Sequence[str]) -> np.ndarray:
    """Return an array with a row for each corner."""
    if isinstance(corners, shapely.Geometry):
        return shapely.get_coordinates(corners, include_z=corners.has_z)
    if is_frame(corners):
        return np.asarray(corners[list(parts)], dtype=float)
    return np.asarray(corners, dtype=float)


def _first_two_shares(corners: np.ndarray) -> np.ndarray | None:
    """Return the first two shares of each corner, or None if any corner is no composition.

    Three numbers may be shares or per cents, and two must be shares.
    """
    totals = corners.sum(axis=1)
    if corners.shape[1] == 3:
        whole = 100 if totals.max() > _PER_CENTS_ABOVE else 1
        is_closed = np.abs(totals / whole - 1).max() < _TOTAL_TOLERANCE
    else:
        whole = 1
        is_closed = corners.shape[1] == 2
    if is_closed and corners.min() >= 0 and totals.max() < (1 + _TOTAL_TOLERANCE) * whole:
        return corners[:, :2] / whole
    return None


def _containing_polygon(polygons_wkb: np.ndarray, default: int, shares: np.ndarray) -> np.ndarray:
    """Return the number of the first polygon that holds each composition, or else `default`."""
    # A prepared shape must not be shared between threads, so each call builds the polygons anew.
    polygons = shapely.from_wkb(polygons_wkb)
    shapely.prepare(polygons)
    x, y = shares[:2].astype(float) * (1 - 3 * _EDGE_MARGIN) + _EDGE_MARGIN
    return _first_true([shapely.intersects_xy(polygon, x, y) for polygon in polygons], default)


def _first_true(conditions: list[np.ndarray], default: int) -> np.ndarray:
    """Return the position of the first condition that holds in each cell, or else `default`."""
    return np.select(conditions, list(range(len(conditions))), default)
