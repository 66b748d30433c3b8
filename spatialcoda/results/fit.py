"""A fitted model, as users hold it.

Its methods are written in three layers, each on the last: `Estimates`, `Predictions`, `Figures`.
"""

from typing import TYPE_CHECKING

from spatialcoda.inference.posterior import Posterior
from spatialcoda.report.description import FitTables, fit_blocks, notes_block
from spatialcoda.report.methods import methods
from spatialcoda.report.summary import Summary
from spatialcoda.results.checks import waic_doubt
from spatialcoda.results.figures import Figures
from spatialcoda.results.groups import Groups
from spatialcoda.runtime.hints import FilePath
from spatialcoda.storage import archive

if TYPE_CHECKING:
    from spatialcoda.model.model import Model


class Fit(Figures):
    """The posterior of a `Model`. It comes from `Model.fit`, `fit_types` or `load`.

    Attributes
    ----------
    model : Model
        The model as it was fitted, with the refined mesh if it chose one.
    """

    model: "Model"

    def __reduce__(self) -> tuple[type["Fit"], tuple["Model", Posterior]]:
        return Fit, (self.model, self.fitted.posterior)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().html

    def summary(self) -> Summary:
        """Describe the model and its main tables: as text, or in a notebook as HTML."""
        heading, *tables = fit_blocks(self.model, self.fitted.posterior, main_tables(self))
        return Summary.of([heading, notes_block(self.model), *tables])

    def methods(self) -> str:
        """Write a paper's paragraph: data, model, priors, mesh, approximation and sources."""
        return methods(self.model, self.fitted.posterior)

    def save(self, path: FilePath) -> None:
        """Write one file for `load`. It holds the columns that the model uses, and the places."""
        archive.write(path, self.model, self.fitted.posterior)


def main_tables(fit: Fit) -> FitTables:
    """Gather what a summary or a report shows of a fit."""
    shares_places = not Groups.of_places(fit.fitted).are_single
    return FitTables(
        fit.coefficients, fit.hyperparameters, fit.criteria, waic_doubt(fit.fitted), shares_places
    )
