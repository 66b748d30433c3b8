"""A fit's `plot_*` methods. Each computes a table, and `spatialcoda.plot` draws it."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Literal, TypeAlias

import numpy as np
import pandas as pd
import shapely
import xarray as xr

from meshes.coordinates import in_lengths
from spatialcoda import plot
from spatialcoda.data.levels import level_numbers
from spatialcoda.data.table import Table
from spatialcoda.plot.basemap import Sites
from spatialcoda.plot.canvas import holds_change
from spatialcoda.prediction.request import Kind
from spatialcoda.results.predictions import Predictions
from spatialcoda.results.recorded import Recorder
from spatialcoda.results.residuals import fitted_coordinates
from spatialcoda.results.variogram import variogram
from spatialcoda.runtime.errors import DataError, check_choice
from spatialcoda.runtime.hints import Polygons, TableLike

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from spatialcoda.plot.canvas import PanelAxes

# A table to predict on, or a finished prediction or raster.
Mappable: TypeAlias = TableLike | xr.Dataset

MapScale = Literal["simplex", "alr", "amount"]

_MOST_DOTS = 5000


class Figures(Predictions):
    """The methods of `Fit` that draw."""

    def plot_mesh(self, *, ax: "Axes | None" = None) -> "Axes":
        """Draw the mesh, with the sites."""
        mesh = self.model.mesh
        if mesh is None:
            raise DataError("This model has no mesh.")
        return mesh.plot(self.model.survey.rows.coordinates(mesh.crs), ax=ax)

    def plot_maps(
        self,
        data: Mappable | None = None,
        parts: Sequence[str] | None = None,
        *,
        scale: MapScale = "simplex",
        kind: Kind = "mean",
        statistics: Sequence[str] = ("mean", "sd"),
        boundary: Polygons | None = None,
        sites: bool | Sites | None = True,
        ax: "PanelAxes | None" = None,
    ) -> "Figure":
        """Map each part's mean and uncertainty.

        `data` is a table to predict on, with that `scale` and `kind`; or a finished prediction or
        raster. The outline is that of `boundary`, or else of the cells.

        `sites` says whether to mark the fitted sites, or
        gives others to mark. `ax` takes a list, with an axes for each panel.
        """
        prediction = self._prediction(data, scale, kind)
        if isinstance(sites, bool | int | np.bool_):
            # Dots would hide a map of the sites themselves.
            # On a map of change, they would pass for its stipples.
            is_change = holds_change(prediction)
            with_dots = (
                sites and data is not None and not is_change and self._sites_are_few_points()
            )
            sites = self.model.survey.rows.points() if with_dots else None
        elif isinstance(sites, pd.DataFrame):
            sites = self.fitted.intake.with_crs(Table.of(sites).located()).points()
        return plot.maps(
            prediction,
            parts,
            statistics=statistics,
            scale=scale,
            boundary=boundary,
            sites=sites,
            ax=ax,
        )

    def plot_colour_map(
        self,
        data: Mappable | None = None,
        parts: Sequence[str] | None = None,
        *,
        ax: "Axes | None" = None,
    ) -> "Figure":
        """Map three parts as one colour, with a ternary legend."""
        return plot.colour_map(self._prediction(data, "simplex"), parts, ax=ax)

    def plot_ternary(
        self,
        along: str | None = None,
        parts: Sequence[str] | None = None,
        *,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Draw the data on a triangle, with the fitted curve `along` a covariate."""
        curve = None if along is None else self.marginal_effects(along)
        compositions = pd.DataFrame(self.model.survey.raw, columns=self.model.parts)
        return plot.ternary(compositions, parts, curve=curve, ax=ax)

    def plot_coefficients(self, *, ax: "PanelAxes | None" = None) -> "Figure":
        """Draw the coefficients with their intervals."""
        return plot.coefficients(self.coefficients, ax=ax)

    def plot_hyperparameters(self, *, ax: "PanelAxes | None" = None) -> "Figure":
        """Draw the hyperparameters' posterior densities, with their priors."""
        names = self.hyperparameters.index
        if len(names) == 0:
            raise DataError("This model has no hyperparameters. See plot_coefficients.")
        posterior, priors = self.fitted.posterior, self.model.latent.hyper.priors
        draws = pd.DataFrame(posterior.natural_sample, columns=list(priors))
        return plot.densities(draws[names], posterior.sample_weights, priors, ax=ax)

    def plot_loadings(self, name: str = "spatial", *, ax: "Axes | None" = None) -> "Axes":
        """Draw a biplot of the parts' loadings and the sites' factors."""
        return plot.biplot(self.loadings(name), self.factors(name=name), ax=ax)

    def plot_shares(
        self,
        column: str,
        *,
        kind: Literal["mean", "expected"] = "mean",
        level: float = 0.95,
        data: bool = True,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Draw the mean shares along a covariate, with their intervals and the `data` as dots.

        `kind` and `level` are as in `predict`. The curves hold the other covariates as
        they are, and the dots do not.
        """
        check_choice("kind", kind, ("mean", "expected"))
        curve = self.marginal_effects(
            column, kind="shares" if kind == "mean" else kind, level=level
        )
        survey = self.model.survey
        values = survey.rows.column(column)
        if isinstance(curve.index, pd.CategoricalIndex):
            values = curve.index[level_numbers(curve.index, values)]
        samples = pd.DataFrame(Recorder(survey).observed, values, survey.parts)
        return plot.share_curves(curve, samples if data else None, ax=ax)

    def plot_residuals(self, *, ax: "PanelAxes | None" = None) -> "Figure":
        """Draw the quantile residuals against normal quantiles and fitted values."""
        return plot.residuals(self.residuals(), fitted_coordinates(self.fitted), ax=ax)

    def plot_variogram(self, *, ax: "Axes | None" = None) -> "Axes":
        """Draw the residuals' variogram, in the 95% envelope that the model gives.

        A rise from below the envelope shows spatial pattern that the model has missed.
        """
        sites = self.model.source.take(self.model.survey.kept).located()
        points, unit = in_lengths(sites.coordinates(None), sites.crs)
        return plot.variogram(variogram(self.fitted, points), unit, ax=ax)

    def _sites_are_few_points(self) -> bool:
        rows = self.model.survey.rows
        if rows.xy is None or len(rows) > _MOST_DOTS:
            return False
        return rows.shapes is None or not shapely.get_dimensions(rows.shapes).any()

    def _prediction(self, data: Mappable | None, scale: MapScale, kind: Kind = "mean") -> Mappable:
        """Return `data` if it is a prediction already, and otherwise predict on it."""
        if data is not None and is_prediction(data, self.model.parts):
            return data
        return self.predict(data, scale=scale, kind=kind)


def is_prediction(data: Mappable, parts: Sequence[str]) -> bool:
    """Say whether a table or raster holds these parts' means."""
    columns = {str(name).removeprefix("alr_") for name in data}
    # A prediction on the alr scale lacks the reference.
    return sum(f"{part}_mean" not in columns for part in parts) <= 1
