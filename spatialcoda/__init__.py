"""Bayesian spatial regression of compositions."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING
from typing import Any as _Any

from spatialcoda.version import __version__ as __version__

# Names load on first use, so that importing the package and `--help` are instant.
_HOMES = {
    "meshes": "Mesh MeshError build_mesh",
    "spatialcoda.errors": "DataError SpatialCodaWarning",
    "spatialcoda.simplex": "aitchison_distance alr alr_inverse closure clr clr_inverse "
    "dirichlet_to_lndm ilr ilr_inverse perturbation powering",
    "spatialcoda.data.reader": "read_sites read_table",
    "spatialcoda.components": "AR1 BYM2 CAR ICAR IID RW1 RW2 Matern SpaceTime "
    "Correlated Replicated Scaled Shared Beta Normal PCRange PCSd",
    "spatialcoda.likelihoods": "LNDM Dirichlet DirichletMultinomial LogisticNormal Multinomial",
    "spatialcoda.fit": "Fit",
    "spatialcoda.model": "Model fit_types load",
    "spatialcoda.comparison": "compare",
    "spatialcoda.validation": "cross_validate",
    "spatialcoda.mle": "dirichlet_logpdf dirichlet_regression dirichlet_sample fit_dirichlet "
    "likelihood_ratio_test",
}
_NAMES = {name: home for home, names in _HOMES.items() for name in names.split()}
_MODULES = ("datasets", "plot", "simplex")

__all__ = [
    "AR1",
    "BYM2",
    "Beta",
    "CAR",
    "Correlated",
    "DataError",
    "Dirichlet",
    "DirichletMultinomial",
    "Fit",
    "ICAR",
    "IID",
    "LNDM",
    "LogisticNormal",
    "Matern",
    "Mesh",
    "MeshError",
    "Model",
    "Multinomial",
    "Normal",
    "PCRange",
    "PCSd",
    "RW1",
    "RW2",
    "Replicated",
    "Scaled",
    "Shared",
    "SpaceTime",
    "SpatialCodaWarning",
    "aitchison_distance",
    "alr",
    "alr_inverse",
    "build_mesh",
    "closure",
    "clr",
    "clr_inverse",
    "compare",
    "cross_validate",
    "datasets",
    "dirichlet_logpdf",
    "dirichlet_regression",
    "dirichlet_sample",
    "dirichlet_to_lndm",
    "fit_dirichlet",
    "fit_types",
    "ilr",
    "ilr_inverse",
    "likelihood_ratio_test",
    "load",
    "perturbation",
    "plot",
    "powering",
    "read_sites",
    "read_table",
    "simplex",
]

if _TYPE_CHECKING:
    from meshes import Mesh, MeshError, build_mesh
    from spatialcoda import datasets, plot, simplex
    from spatialcoda.comparison import compare
    from spatialcoda.components import (
        AR1,
        BYM2,
        CAR,
        ICAR,
        IID,
        RW1,
        RW2,
        Beta,
        Correlated,
        Matern,
        Normal,
        PCRange,
        PCSd,
        Replicated,
        Scaled,
        Shared,
        SpaceTime,
    )
    from spatialcoda.data.reader import read_sites, read_table
    from spatialcoda.errors import DataError, SpatialCodaWarning
    from spatialcoda.fit import Fit
    from spatialcoda.likelihoods import (
        LNDM,
        Dirichlet,
        DirichletMultinomial,
        LogisticNormal,
        Multinomial,
    )
    from spatialcoda.mle import (
        dirichlet_logpdf,
        dirichlet_regression,
        dirichlet_sample,
        fit_dirichlet,
        likelihood_ratio_test,
    )
    from spatialcoda.model import Model, fit_types, load
    from spatialcoda.simplex import (
        aitchison_distance,
        alr,
        alr_inverse,
        closure,
        clr,
        clr_inverse,
        dirichlet_to_lndm,
        ilr,
        ilr_inverse,
        perturbation,
        powering,
    )
    from spatialcoda.validation import cross_validate


def __getattr__(name: str) -> _Any:
    if name in _MODULES:
        return _import_module(f"spatialcoda.{name}")
    if name in _NAMES:
        return getattr(_import_module(_NAMES[name]), name)
    raise AttributeError(f"module 'spatialcoda' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
