"""These functions work on compositions, whose parts run along the last axis."""

from spatialcoda.simplex.geometry import (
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
from spatialcoda.simplex.zeros import choose_reference, replace_zeros, shrink_zeros

__all__ = [
    "aitchison_distance",
    "alr",
    "alr_inverse",
    "choose_reference",
    "closure",
    "clr",
    "clr_inverse",
    "dirichlet_to_lndm",
    "ilr",
    "ilr_inverse",
    "perturbation",
    "powering",
    "replace_zeros",
    "shrink_zeros",
]
