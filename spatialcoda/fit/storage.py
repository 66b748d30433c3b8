"""The saved file: a zip archive of one JSON manifest and NumPy arrays. No pickle."""

import io
import json
import zipfile
from collections.abc import Callable
from os import PathLike
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from spatialcoda.data.writer import replacing
from spatialcoda.errors import DataError
from spatialcoda.fit.codec import decode, encode
from spatialcoda.version import __version__

# A change to what is stored, or to the order of a structure's nodes, needs a new number here,
# a migration in `read`, and a saved file in the tests.
FORMAT_VERSION = 1
_FORMAT = "spatialcoda fit"
_LARGEST_CONTENT = 16_000_000_000

Built = TypeVar("Built")


def write(path: str | PathLike[str], content: dict[str, Any]) -> None:
    arrays: list[np.ndarray] = []
    manifest = {
        "format": _FORMAT,
        "format_version": FORMAT_VERSION,
        "written_by": __version__,
        "content": encode(content, arrays),
    }
    with (
        replacing(path) as target,
        zipfile.ZipFile(target, "w", zipfile.ZIP_DEFLATED, True, 1) as archive,
    ):
        archive.writestr("manifest.json", json.dumps(manifest))
        for number, array in enumerate(arrays):
            with archive.open(f"arrays/{number}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


def read(path: str | PathLike[str], build: Callable[..., Built]) -> Built:
    """Call `build` with the stored content. Any failure means a damaged file."""
    path = Path(path).expanduser()
    if not path.is_file():
        raise DataError(f"There is no file {str(path)!r}. Check the name and the folder.")
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > _LARGEST_CONTENT:
                raise DataError(f"It unpacks to more than {_LARGEST_CONTENT / 1e9:g} GB.")
            manifest = json.loads(archive.read("manifest.json"))
            if manifest["format"] == _FORMAT and manifest["format_version"] > FORMAT_VERSION:
                raise DataError(
                    f"It has format version {manifest['format_version']}, from a newer "
                    f"spatialcoda; this one reads up to {FORMAT_VERSION}. Upgrade spatialcoda."
                )

            def array(number: int) -> np.ndarray:
                return np.load(io.BytesIO(archive.read(f"arrays/{number}.npy")), allow_pickle=False)

            return build(**decode(manifest["content"], array))
    except DataError as error:
        raise DataError(f"Cannot load {path.name}. {error}") from error
    except Exception as error:
        raise DataError(
            f"Cannot load {path.name}: it is damaged, or not a saved fit ({error}). "
            "Restore a copy, or fit and save again."
        ) from error
