"""Module paths that a released manual named. They keep importing, from this one table."""

import sys
from collections.abc import Callable
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

# For each path, the public names that it held.
_ALIASES: dict[str, list[str]] = {
    "spatialcoda.comparison": ["compare"],
    "spatialcoda.data.reader": ["read_sites", "read_table"],
    "spatialcoda.errors": ["DataError", "SpatialCodaWarning"],
    "spatialcoda.fit": ["Fit"],
    "spatialcoda.fit.fit": ["Fit"],
    "spatialcoda.model": ["Model", "fit_types", "load"],
    "spatialcoda.models": [],
    "spatialcoda.models.comparison": ["compare"],
    "spatialcoda.models.fit": ["Fit"],
    "spatialcoda.models.model": ["Model", "load"],
    "spatialcoda.models.reporting": ["write_report"],
    "spatialcoda.models.types": ["fit_types"],
    "spatialcoda.models.validation": ["cross_validate"],
    "spatialcoda.validation": ["cross_validate"],
}
# This path is also a real package, which calls `released_names` itself.
_REAL_PACKAGE = "spatialcoda.model"

# A module's `__getattr__`, which Python calls for a name that the module lacks.
Lookup = Callable[[str], object]


def released_names(path: str) -> Lookup:
    """The lookup that gives the module at this path the names that it once held."""

    def lookup(name: str) -> object:
        if name in _ALIASES.get(path, []):
            return getattr(sys.modules["spatialcoda"], name)
        if f"{path}.{name}" in _ALIASES:
            return import_module(f"{path}.{name}")
        raise AttributeError(f"module {path!r} has no attribute {name!r}")

    return lookup


def install(public_names: Lookup) -> Lookup:
    """Make the aliases importable. Returns the package's lookup, extended to find them too."""
    sys.meta_path.insert(0, _Importer())

    def lookup(name: str) -> object:
        path = f"spatialcoda.{name}"
        return import_module(path) if path in _ALIASES else public_names(name)

    return lookup


class _Importer(MetaPathFinder, Loader):
    """Makes an empty module for each alias, which looks its names up when they are first used."""

    def find_spec(self, name: str, *_: object, **__: object) -> ModuleSpec | None:
        if name not in _ALIASES or name == _REAL_PACKAGE:
            return None
        return ModuleSpec(name, self, is_package=True)

    def exec_module(self, module: ModuleType) -> None:
        path = module.__name__
        vars(module).update(__getattr__=released_names(path), __all__=_ALIASES[path])
