"""Some formats spread over several files. One is named, and the others are its *sidecars*."""

import re
from pathlib import Path

RASTER_FORMATS = (".tif", ".tiff")
SHAPEFILE_SIDECARS = (".shx", ".dbf", ".prj", ".cpg", ".qpj", ".qix", ".sbn", ".sbx", ".shp.xml")

# A GIS adds overviews, statistics, masks and a georeference. A star stands for the raster's suffix.
_RASTER_SIDECARS = (
    *("*.ovr", "*.aux.xml", "*.ovr.aux.xml", "*.msk", "*.msk.ovr", "*.vat.dbf", "*.vat.cpg"),
    *("*w", ".tfw", ".aux", ".rrd"),
)
# pyogrio parses a path as a URL, in which these characters have a meaning.
_URL_SYNTAX = r"[!;?\t\r\n]"


def sidecars(path: Path) -> list[Path]:
    """Return the names that this file's sidecars can have, whether they exist or not."""
    suffix = path.suffix.lower()
    endings: tuple[str, ...] = ()
    if suffix == ".shp":
        endings = SHAPEFILE_SIDECARS
    elif suffix in RASTER_FORMATS:
        endings = _RASTER_SIDECARS
    return [
        path.with_name(path.stem + spelling.replace("*", path.suffix))
        for ending in endings
        for spelling in (ending, ending.upper())
    ]


def with_sidecars(path: Path) -> list[Path]:
    """Return those of the file and its sidecars that exist."""
    return [member for member in (path, *sidecars(path)) if member.is_file()]


def is_plain(path: Path) -> bool:
    """Say whether pyogrio would take this path for the file that it names."""
    return not re.search(_URL_SYNTAX, str(path.absolute()))


def plain_name(name: str) -> str:
    """Return a file's name without the characters that pyogrio would misread."""
    return re.sub(_URL_SYNTAX, "_", name)
