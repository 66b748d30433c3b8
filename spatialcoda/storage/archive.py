"""The saved file: a zip archive of one JSON manifest and NumPy arrays. It holds no pickle."""

import io
import json
import zipfile
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from spatialcoda.inference.posterior import Posterior
from spatialcoda.io.writing.formats import write_bytes
from spatialcoda.io.writing.targets import SAVED_FIT, check_target
from spatialcoda.runtime.errors import DataError, existing_file, recording
from spatialcoda.runtime.hints import FilePath
from spatialcoda.storage import format_1, format_2, format_3, format_4
from spatialcoda.storage.codec import Content, decode, encode, known_builders
from spatialcoda.storage.content import model_content, posterior_content, restore_posterior
from spatialcoda.storage.record import ModelRecord
from spatialcoda.version import __version__

# A change to the meaning of what is stored needs a new number here, a migration, and saved
# files in the tests.
FORMAT_VERSION = 5
_FORMAT = "spatialcoda fit"
_LARGEST_CONTENT = 16_000_000_000

Restored = TypeVar("Restored", bound=ModelRecord)


def write(path: FilePath, record: ModelRecord, posterior: Posterior) -> None:
    """Write the file. An older one is replaced only when the new one is complete."""
    check_target(path, SAVED_FIT)
    content = {"model": model_content(record), "posterior": posterior_content(record, posterior)}
    arrays: list[np.ndarray] = []
    manifest = {
        "format": _FORMAT,
        "format_version": FORMAT_VERSION,
        "written_by": __version__,
        "content": encode(content, arrays),
    }
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("manifest.json", json.dumps(manifest))
        for number, array in enumerate(arrays):
            with archive.open(f"arrays/{number}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)
    write_bytes(packed.getvalue(), path, SAVED_FIT)


def read(
    path: FilePath, restore_model: Callable[[Content], Restored]
) -> tuple[Restored, Posterior]:
    """Return the file's model, as `restore_model` binds it, and its posterior.

    Any failure is reported as a file that cannot be loaded. The warnings that the user had when
    the model was built stay silent.
    """
    path = existing_file(path)
    try:
        with zipfile.ZipFile(path) as archive, recording(silent=True):
            content = _migrated_content(archive, restore_model)
            model = restore_model(content["model"])
            return model, restore_posterior(content["posterior"], model)
    except DataError as error:
        raise DataError(f"Cannot load {path.name}. {error}") from error
    except Exception as error:
        raise DataError(
            f"Cannot load {path.name}: it is damaged, or not a saved fit ({error}). "
            "Restore a copy, or fit and save again."
        ) from error


def _migrated_content(
    archive: zipfile.ZipFile, restore_model: Callable[[Content], ModelRecord]
) -> Content:
    if sum(member.file_size for member in archive.infolist()) > _LARGEST_CONTENT:
        raise DataError(f"It unpacks to more than {_LARGEST_CONTENT / 1e9:g} GB.")
    manifest = json.loads(archive.read("manifest.json"))
    is_a_fit, version = manifest["format"] == _FORMAT, manifest["format_version"]
    if is_a_fit and version > FORMAT_VERSION:
        raise DataError(
            f"It has format version {version}, from a newer "
            f"spatialcoda; this one reads up to {FORMAT_VERSION}. Upgrade spatialcoda."
        )

    def array(number: int) -> np.ndarray:
        return np.load(io.BytesIO(archive.read(f"arrays/{number}.npy")), allow_pickle=False)

    def restore_old_model(model: Content) -> ModelRecord:
        return restore_model(format_4.migrated_model(format_3.migrated_model(model)))

    if version == 1:
        content = format_1.migrated(manifest["content"], array, restore_old_model)
    else:
        content = decode(manifest["content"], array, known_builders())
    if version <= 2:
        content = format_2.migrated(content)
    if version <= 3:
        content = format_3.migrated(content)
    if version <= 4:
        content = format_4.migrated(content)
    return content
