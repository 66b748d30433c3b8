"""Bayesian spatial regression of compositions."""

import lazy_loader as _lazy_loader

from spatialcoda.runtime import environment as _environment  # noqa: F401 - reads its variables now
from spatialcoda.version import __version__ as __version__

# The names in __init__.pyi load on first use, so that importing and `--help` are instant.
__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
