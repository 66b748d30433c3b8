"""Priors, structures and sharings: the pieces that a latent effect is made of."""

from spatialcoda.components.areal import BYM2, CAR, ICAR
from spatialcoda.components.autoregressive import AR1
from spatialcoda.components.iid import IID
from spatialcoda.components.matern import Matern
from spatialcoda.components.priors import Beta, Normal, PCRange, PCSd
from spatialcoda.components.sharings import Correlated, Replicated, Scaled, Shared, Sharing
from spatialcoda.components.spacetime import SpaceTime
from spatialcoda.components.structure import Structure
from spatialcoda.components.walks import RW1, RW2

__all__ = [
    "AR1",
    "BYM2",
    "CAR",
    "ICAR",
    "IID",
    "RW1",
    "RW2",
    "Beta",
    "Correlated",
    "Matern",
    "Normal",
    "PCRange",
    "PCSd",
    "Replicated",
    "Scaled",
    "Shared",
    "Sharing",
    "SpaceTime",
    "Structure",
]
