"""Which columns hold the coordinates, and what their names and cells say."""

import re
from collections.abc import Iterable
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pyproj import CRS

from meshes.coordinates import describe_crs
from spatialcoda.runtime.errors import DataError, listing, warn

_WORDS = {
    "degrees": ("(?:decimal)?longitude?|long?|lng", "(?:decimal)?latitude?|lat"),
    "compass": ("eastings?|east|utme", "northings?|north|utmn"),
    "letters": ("x", "y"),
}
_DECORATION = r"(?:coordinates?|coords?|utm|point|degrees|deg|dd|wgs84|km|m|\d)*"
_NUMBER = r"\d+(?:[.,]\d+)?"
_ANGLE = (
    rf"^(?P<before>[-+−NSEW])?\s*(?P<degrees>{_NUMBER})\s*[°ºD:]?"
    rf"(?:\s*(?<!\d)(?P<minutes>{_NUMBER})\s*['′’´M:]?)?"
    rf"(?:\s*(?<!\d)(?P<seconds>{_NUMBER})\s*(?:[\"″”]|['′’´]{{2}})?)?\s*(?P<after>[NSEW])?$"
)


class Axis(NamedTuple):
    """What a column's name says: its kind of word, 0 for x or 1 for y, and the rest of it."""

    kind: str
    number: int
    form: tuple[str, str]
    upper: bool


def axis_of(name: Any) -> Axis | None:
    plain = re.sub(r"\(.*\)|\[.*\]|[\W_]", "", str(name))
    if re.fullmatch(r"[xyXY]\d+", plain):
        return None
    for kind, number in product(_WORDS, (0, 1)):
        pattern = f"({_DECORATION})({_WORDS[kind][number]})({_DECORATION})"
        if found := re.fullmatch(pattern, plain, re.IGNORECASE):
            return Axis(kind, number, (found[1].lower(), found[3].lower()), found[2][0].isupper())
    return None


def coordinate_columns(columns: Iterable[Any], *, degrees_first: bool) -> tuple[Any, Any] | None:
    """The x and y columns. Names pair up by their form, so yttrium is no northing."""
    axes = {name: axis for name in columns if (axis := axis_of(name))}
    for degrees in (degrees_first, not degrees_first):
        own = [name for name, axis in axes.items() if (axis.kind == "degrees") == degrees]
        pairs = [
            (x, y)
            for x, y in product(own, own)
            if axes[x].kind == axes[y].kind and axes[x].number < axes[y].number
        ]
        alike = [(x, y) for x, y in pairs if axes[x].form == axes[y].form]
        same_case = [(x, y) for x, y in alike if axes[x].upper == axes[y].upper]
        best = same_case or alike or [(x, y) for x, y in pairs if axes[x].kind != "letters"]
        if len(best) == 1:
            return best[0]
        if pairs:
            raise DataError(
                f"Any of {listing(own)} could be the coordinates. Name them with x= and y= in "
                "read_sites, or pass a GeoDataFrame."
            )
    return None


def named_crs(x: Any, y: Any, crs: CRS | None) -> CRS | None:
    """The CRS of two columns, with a warning if their names say otherwise."""
    first, second = axis_of(x), axis_of(y)
    if first is None or second is None:
        return crs
    if first.number > second.number:
        warn(f"x={x!r} and y={y!r} seem to be swapped: x runs east, and y north.")
    kind = first.kind if first.kind == second.kind else "letters"
    if crs is not None and kind != "letters" and crs.is_geographic != (kind == "degrees"):
        warn(
            f"The names {x!r} and {y!r} contradict the CRS {describe_crs(crs)}. crs= says what "
            "the coordinates are in; to change that, use to_crs afterwards."
        )
    return CRS("EPSG:4326") if crs is None and kind == "degrees" and first.number == 0 else crs


def angles(column: pd.Series, axis: int) -> np.ndarray | None:
    """Degrees from text such as 5°43'12"E or 5.74 W; None for any other column."""
    if column.dtype.kind != "O":
        return None
    text = column.astype("string").str.strip().str.upper()
    found = text.str.extract(_ANGLE)
    if (found["degrees"].isna() & text.notna()).any() or not text.str.contains("[°ºNSEW:]").any():
        return None
    marks = found["before"].fillna("") + found["after"].fillna("")
    degrees, minutes, seconds = (
        found[name].str.replace(",", ".").astype("Float64").to_numpy(float, na_value=empty)
        for name, empty in [("degrees", np.nan), ("minutes", 0), ("seconds", 0)]
    )
    wrong = marks.str.contains(["[NS]", "[EW]"][axis]).to_numpy(bool)
    if (wrong := wrong | (np.maximum(minutes, seconds) > 60)).any():
        raise DataError(
            f"{column.name!r} holds {listing(column[wrong], 2)}, which is no "
            f"{['longitude', 'latitude'][axis]}. Correct it, or check whether x and y are swapped."
        )
    signs = np.where(marks.str.contains("[-−SW]").to_numpy(bool), -1, 1)
    return signs * (degrees + minutes / 60 + seconds / 3600)
