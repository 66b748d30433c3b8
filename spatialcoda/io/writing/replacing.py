"""A new file takes the place of the old one only when it is complete."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from spatialcoda.io.sidecars import sidecars
from spatialcoda.runtime.errors import DataError

# On Windows a file keeps the rights of the folder in which it was made, so that must inherit them.
_STAGING_MODE = 0o777 if os.name == "nt" else 0o700


@contextmanager
def replacing(named: Path) -> Iterator[Path]:
    """Yield a path to write to. On success, that file and its sidecars replace the named one's."""
    target = followed(named)
    # A move is atomic only within one file system, so the folder lies beside the target.
    with naming_failures(named), staging_folder(target.parent) as folder:
        staged = folder / target.name
        yield staged
        for new in folder.iterdir():
            with new.open("rb+") as file:
                os.fsync(file.fileno())
            _inherit_rights(new, target)
        _move_into_place(staged, target)
    if named.is_symlink():
        # A GIS that opened the link has put its sidecars beside the link.
        for old in filter(Path.is_file, sidecars(named)):
            if followed(old) not in sidecars(target):
                old.unlink()


def followed(path: Path) -> Path:
    """Return the absolute path, with all symbolic links followed."""
    return Path(os.path.realpath(path))


@contextmanager
def staging_folder(parent: Path) -> Iterator[Path]:
    """Yield a new, empty folder, and remove it afterwards."""
    folder = parent / f".writing-{secrets.token_hex(6)}"
    folder.mkdir(_STAGING_MODE)
    try:
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


@contextmanager
def naming_failures(path: Path) -> Iterator[None]:
    """Turn whatever a format's library raises into one `OSError` that names the file."""
    try:
        yield
    except (DataError, MemoryError, Warning):
        raise
    except Exception as error:
        # rasterio's own error only points to its cause.
        cause = error.__cause__ or error
        reason = " ".join(str(getattr(cause, "strerror", None) or cause).split()).rstrip(".")
        failure = OSError(
            f"Cannot write {path}: {reason}. Any old file is as it was. Check the free space, the "
            "folder's rights, and whether a program holds the file open."
        )
        if isinstance(error, OSError) and error.errno:
            # The number chooses the subclass, such as PermissionError.
            failure = OSError(error.errno, str(failure))
        raise failure from error


def _inherit_rights(new: Path, target: Path) -> None:
    """Give a new file the mode and the owner of the one that it replaces, or else the target's."""
    old = next((path for path in (target.with_name(new.name), target) if path.exists()), None)
    if old is None:
        return
    # Some file systems have no rights, and only an administrator may give a file away.
    with suppress(OSError):
        shutil.copymode(old, new)
        if hasattr(os, "chown"):
            os.chown(new, -1, old.stat().st_gid)
            os.chown(new, old.stat().st_uid, -1)


def _move_into_place(staged: Path, target: Path) -> None:
    """Move the old sidecars out, the new ones in, and last the file. A failure undoes the moves."""
    new_sidecars = [path for path in staged.parent.iterdir() if path != staged]
    with staging_folder(staged.parent) as displaced, ExitStack() as undo:

        def move(source: Path, folder: Path) -> None:
            moved = source.replace(folder / source.name)
            undo.callback(moved.replace, source)

        # Where case is ignored, two of the names are one file. So each is looked up in its turn.
        for old in filter(Path.is_file, sidecars(target)):
            move(old, displaced)
        for new in new_sidecars:
            move(new, target.parent)
        staged.replace(target)
        undo.pop_all()
