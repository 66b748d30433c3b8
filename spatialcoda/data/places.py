"""Recognises the columns that hold coordinates, and reads what their names and cells say."""

import re
from collections.abc import Hashable, Iterable
from itertools import product
from typing import Literal, NamedTuple, TypeAlias, TypeVar

import numpy as np
import pandas as pd
from pyproj import CRS

from meshes.coordinates import describe_crs
from spatialcoda.runtime.errors import DataError, listing, warn

AxisKind: TypeAlias = Literal["degrees", "compass", "letters"]
Label = TypeVar("Label", bound=Hashable)

# Each kind of name has a pattern for x and one for y.
_AXIS_WORDS: dict[AxisKind, tuple[str, str]] = {
    "degrees": ("(?:decimal)?longitude?|long?|lng", "(?:decimal)?latitude?|lat"),
    "compass": ("eastings?|east|utme", "northings?|north|utmn"),
    "letters": ("x", "y"),
}
# These may stand before or after the word, as in "POINT_X" or "lat_wgs84".
_AFFIX = r"(?:coordinates?|coords?|utm|point|degrees|deg|dd|wgs84|km|m|\d)*"
_BRACKETS_AND_PUNCTUATION = r"\(.*\)|\[.*\]|[\W_]"
# Names such as x1 and x2 are usually covariates.
_NUMBERED_VARIABLE = r"[xyXY]\d+"

_NUMBER = r"\d+(?:[.,]\d+)?"
_ANGLE = (
    rf"^(?P<before>[-+−NSEW])?\s*(?P<degrees>{_NUMBER})\s*[°ºD:]?"
    rf"(?:\s*(?<!\d)(?P<minutes>{_NUMBER})\s*['′’´M:]?)?"
    rf"(?:\s*(?<!\d)(?P<seconds>{_NUMBER})\s*(?:[\"″”]|['′’´]{{2}})?)?\s*(?P<after>[NSEW])?$"
)
# A plain number matches `_ANGLE` too, so some cell must also have one of these marks.
_ANGLE_MARK = "[°ºNSEW:]"


class Axis(NamedTuple):
    """What a column's name says about the coordinate in it.

    Attributes
    ----------
    kind
        "degrees" for longitude and latitude, "compass" for easting and northing, and "letters"
        for x and y.
    number
        0 for x, and 1 for y.
    affixes
        What stands before and after the word, in lower case.
    capitalised
        Whether the word starts with a capital.
    """

    kind: AxisKind
    number: int
    affixes: tuple[str, str]
    capitalised: bool


def axis_of(name: object) -> Axis | None:
    """Read a column's name as that of a coordinate. Return None if it is not one."""
    bare_name = re.sub(_BRACKETS_AND_PUNCTUATION, "", str(name))
    if re.fullmatch(_NUMBERED_VARIABLE, bare_name):
        return None
    for kind, words in _AXIS_WORDS.items():
        for number, pattern in enumerate(words):
            match = re.fullmatch(f"({_AFFIX})({pattern})({_AFFIX})", bare_name, re.IGNORECASE)
            if match:
                prefix, word, suffix = match.groups()
                return Axis(kind, number, (prefix.lower(), suffix.lower()), word[0].isupper())
    return None


def coordinate_columns(
    columns: Iterable[Label], *, degrees_first: bool
) -> tuple[Label, Label] | None:
    """Return the labels of the x and y columns, or None if no two names make a pair.

    If there are both geographic and planar coordinates, `degrees_first` says which are taken.
    """
    geographic: dict[Label, Axis] = {}
    planar: dict[Label, Axis] = {}
    for label in columns:
        axis = axis_of(label)
        if axis is None:
            continue
        if axis.kind == "degrees":
            geographic[label] = axis
        else:
            planar[label] = axis
    if degrees_first:
        return _best_pair(geographic) or _best_pair(planar)
    return _best_pair(planar) or _best_pair(geographic)


def _best_pair(axes: dict[Label, Axis]) -> tuple[Label, Label] | None:
    """Pair the names that are most alike, so that yttrium is no northing. Refuse a tie."""
    pairs = [
        (x, y)
        for x, y in product(axes, axes)
        if axes[x].kind == axes[y].kind and axes[x].number < axes[y].number
    ]
    if not pairs:
        return None
    same_affixes = [(x, y) for x, y in pairs if axes[x].affixes == axes[y].affixes]
    same_case = [(x, y) for x, y in same_affixes if axes[x].capitalised == axes[y].capitalised]
    whole_words = [(x, y) for x, y in pairs if axes[x].kind != "letters"]
    best = same_case or same_affixes or whole_words
    if len(best) != 1:
        raise DataError(
            f"Any of {listing(axes)} could be the coordinates. Name them with x= and y= in "
            "read_sites, or pass a GeoDataFrame."
        )
    return best[0]


def named_crs(x: str, y: str, crs: CRS | None) -> CRS | None:
    """Return the CRS of two columns, and warn if their names contradict their use.

    Without a `crs`, columns that are named as longitude and latitude are in WGS 84.
    """
    x_axis = axis_of(x)
    y_axis = axis_of(y)
    if x_axis is None or y_axis is None:
        return crs
    if x_axis.number > y_axis.number:
        warn(f"x={x!r} and y={y!r} seem to be swapped: x runs east, and y north.")
    if x_axis.kind != y_axis.kind or x_axis.kind == "letters":
        # Such names say nothing of the CRS.
        return crs
    named_as_degrees = x_axis.kind == "degrees"
    if crs is None:
        return CRS("EPSG:4326") if named_as_degrees and x_axis.number == 0 else None
    if crs.is_geographic != named_as_degrees:
        warn(
            f"The names {x!r} and {y!r} contradict the CRS {describe_crs(crs)}. crs= says what "
            "the coordinates are in; to change that, use to_crs afterwards."
        )
    return crs


def angles(column: pd.Series, axis: int) -> np.ndarray | None:
    """Read degrees from text such as 5°43'12"E or 5.74 W. Return None for any other column.

    `axis` is 0 for longitudes, and 1 for latitudes.
    """
    if column.dtype.kind != "O":
        return None
    text = column.astype("string").str.strip().str.upper()
    fields = text.str.extract(_ANGLE)
    unreadable = fields["degrees"].isna() & text.notna()
    if unreadable.any() or not text.str.contains(_ANGLE_MARK).any():
        return None
    degrees = _as_floats(fields["degrees"], default=np.nan)
    minutes = _as_floats(fields["minutes"], default=0)
    seconds = _as_floats(fields["seconds"], default=0)
    direction = fields["before"].fillna("") + fields["after"].fillna("")

    other_axis_letters = "[NS]" if axis == 0 else "[EW]"
    on_other_axis = direction.str.contains(other_axis_letters).to_numpy(bool)
    invalid = on_other_axis | (np.maximum(minutes, seconds) > 60)
    if invalid.any():
        expected = "longitude" if axis == 0 else "latitude"
        raise DataError(
            f"{column.name!r} holds {listing(column[invalid], 2)}, which is no {expected}. "
            "Correct it, or check whether x and y are swapped."
        )
    signs = np.where(direction.str.contains("[-−SW]").to_numpy(bool), -1, 1)
    return signs * (degrees + minutes / 60 + seconds / 3600)


def _as_floats(text: pd.Series, default: float) -> np.ndarray:
    """Read numbers with either decimal mark, and put `default` where there is none."""
    return text.str.replace(",", ".").astype("Float64").to_numpy(float, na_value=default)


def warn_of_repeated_places(xy: np.ndarray, consequence: str) -> None:
    """Warn if most rows share their place with another, as those of a grid for two years do."""
    places = pd.Series(xy[np.isfinite(xy).all(axis=1)] @ [1, 1j])
    if places.duplicated(keep=False).mean() > 0.5:
        warn(
            f"The {len(places)} rows repeat {places.nunique()} places, and {consequence}. If they "
            "differ in time or depth, select one first."
        )
