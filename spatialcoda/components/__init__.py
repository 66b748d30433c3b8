"""Priors, structures and sharings: the pieces that a latent effect is made of.

An effect adds A F to the predictors η, with F = U Lᵀ. A structure gives the projector A and the
precision Q of each column of U. A sharing gives the loadings L. The docstrings of `Component`,
`Structure`, `Sharing` and `Prior` say what a new one must write.
"""

from spatialcoda.components.areas.structures import BYM2, CAR, ICAR
from spatialcoda.components.factors import Factors
from spatialcoda.components.fields.matern import Matern
from spatialcoda.components.iid import IID
from spatialcoda.components.per_part import PerPart
from spatialcoda.components.priors import Beta, Normal, PCRange, PCSd
from spatialcoda.components.series.autoregressive import AR1
from spatialcoda.components.series.spacetime import SpaceTime
from spatialcoda.components.series.walks import RW1, RW2
from spatialcoda.components.sharings import Correlated, Replicated, Scaled, Shared, Sharing
from spatialcoda.components.structure import Structure
