"""The error for bad geometry, and the warning that both packages raise."""

import sys
import warnings
from types import FrameType


class MeshError(ValueError):
    """Geometry or mesh settings that cannot give a mesh."""


class SpatialCodaWarning(UserWarning):
    """Something was dropped, replaced or reprojected, or a result needs care."""


def warn(message: str) -> None:
    """Warn, pointing at the user's own line."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and frame.f_globals.get("__package__", "") and _is_ours(frame):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, SpatialCodaWarning, stacklevel=level)


def _is_ours(frame: FrameType) -> bool:
    return frame.f_globals["__package__"].partition(".")[0] in ("meshes", "spatialcoda")
