"""The record of a model: all that it is, once its input is checked and its components bound."""

from dataclasses import dataclass
from typing import Self

from meshes import Mesh
from spatialcoda.components import Sharing
from spatialcoda.components.priors import CoefficientPrior
from spatialcoda.data.table import Table
from spatialcoda.formula.survey import Survey
from spatialcoda.inference.problem import LatentModel
from spatialcoda.likelihoods import Likelihood
from spatialcoda.runtime.copying import Copyable


@dataclass(frozen=True, eq=False, repr=False)
class ModelRecord(Copyable):
    """A saved file holds all but the last two fields.

    Attributes
    ----------
    survey
        The rows and columns that the model uses.
    source
        The user's whole table, whose other columns may name folds or places.
    latent
        The same model as arrays, which is all that inference sees.
    """

    formula: str
    survey: Survey
    family: Likelihood
    effects: tuple[Sharing, ...]
    coefficient_prior: CoefficientPrior
    notes: list[str]
    source: Table
    latent: LatentModel

    @property
    def parts(self) -> list[str]:
        """The parts, in the formula's order."""
        return list(self.survey.parts)

    @property
    def reference(self) -> str:
        """The denominator of the alr coordinates."""
        return self.survey.reference

    @property
    def mesh(self) -> Mesh | None:
        """The mesh of the first effect that has one, or None."""
        meshes = (mesh for effect in self.effects for mesh in effect.structure.meshes())
        return next(meshes, None)

    def _with(self, **attributes: object) -> Self:
        # A copy goes through `__getstate__`, where a subclass may drop these two.
        return super()._with(**{"source": self.source, "latent": self.latent} | attributes)
