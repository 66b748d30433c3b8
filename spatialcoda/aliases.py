"""Module paths that a released manual named. They keep importing, from this one table."""

import sys
from collections.abc import Callable
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_ALIASES = {
    "spatialcoda.comparison": ["compare"],
    "spatialcoda.data.reader": ["read_sites", "read_table"],
    "spatialcoda.errors": ["DataError", "SpatialCodaWarning"],
    "spatialcoda.fit": ["Fit"],
    "spatialcoda.fit.fit": ["Fit"],
    "spatialcoda.model": ["Model", "fit_types", "load"],
    "spatialcoda.validation": ["cross_validate"],
}


class _Importer:
    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        return ModuleSpec(name, self, is_package=True) if name in _ALIASES else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        """Python's default module serves."""

    def exec_module(self, module: ModuleType) -> None:
        for name in _ALIASES[module.__name__]:
            setattr(module, name, getattr(sys.modules["spatialcoda"], name))


def install(load: Callable[[str], Any]) -> Callable[[str], Any]:
    """Make the aliases importable. Returns `load`, extended to find them as attributes."""
    sys.meta_path.insert(0, _Importer())
    return lambda name: (
        import_module(path) if (path := f"spatialcoda.{name}") in _ALIASES else load(name)
    )
