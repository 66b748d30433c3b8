"""The record of a model: all that it is, once its input is checked and its components bound."""

from dataclasses import dataclass

from meshes import Mesh
from spatialcoda.components import Normal, Sharing
from spatialcoda.data.table import Table
from spatialcoda.formula.survey import Survey
from spatialcoda.inference.problem import LatentModel
from spatialcoda.likelihoods import Likelihood


@dataclass(frozen=True, eq=False, repr=False)
class ModelRecord:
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
    coefficient_prior: Normal | None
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


def revised(
    record: ModelRecord,
    *,
    notes: list[str] | None = None,
    effects: tuple[Sharing, ...] | None = None,
    latent: LatentModel | None = None,
) -> ModelRecord:
    """Return a plain record with these fields replaced.

    `dataclasses.replace` would call a subclass's constructor, and that of `Model` reads a table.
    """
    return ModelRecord(
        record.formula,
        record.survey,
        record.family,
        record.effects if effects is None else effects,
        record.coefficient_prior,
        record.notes if notes is None else notes,
        record.source,
        record.latent if latent is None else latent,
    )
