"""A fit's figures. Each hands a table to `spatialcoda.plot`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import shapely

from meshes.coordinates import in_lengths
from spatialcoda import plot
from spatialcoda.results import checks, skill
from spatialcoda.runtime.errors import DataError


class Plots:
    """The `plot_*` methods of `Fit`. A figure with several panels takes a list of axes as `ax`."""

    def plot_mesh(self: Any, *, ax: Any = None) -> Any:
        """The mesh, with the sites. Returns the axes."""
        if (mesh := self.model.mesh) is None:
            raise DataError("This model has no mesh.")
        return mesh.plot(self.model.survey.rows.coordinates(mesh.crs), ax=ax)

    def plot_maps(
        self: Any,
        data: Any = None,
        parts: Sequence[str] | None = None,
        *,
        scale: str = "simplex",
        statistics: Sequence[str] = ("mean", "sd"),
        boundary: Any = None,
        sites: bool = True,
        ax: Any = None,
    ) -> Any:
        """Maps of each part's mean and uncertainty. Returns the figure.

        `data` is a table to predict on, or a finished prediction or raster. The outline is
        that of `boundary`, or else of the cells.
        """
        prediction = self._prediction(data, scale)
        rows = self.model.survey.rows
        # Dots would hide a map of the sites themselves, and mean nothing on areas.
        dots = sites and data is not None and rows.xy is not None and len(rows) <= 5000
        dots = dots and (rows.shapes is None or not shapely.get_dimensions(rows.shapes).any())
        more = {"boundary": boundary, "sites": rows.points() if dots else None}
        return plot.maps(prediction, parts, statistics=statistics, scale=scale, ax=ax, **more)

    def plot_colour_map(
        self: Any, data: Any = None, parts: Sequence[str] | None = None, *, ax: Any = None
    ) -> Any:
        """Three parts as one colour, with a ternary legend. Returns the figure."""
        return plot.colour_map(self._prediction(data, "simplex"), parts, ax=ax)

    def plot_ternary(
        self: Any, along: str | None = None, parts: Sequence[str] | None = None, *, ax: Any = None
    ) -> Any:
        """The data on a triangle, with the fitted curve `along` a covariate. Returns the axes."""
        survey = self.model.survey
        curve = None if along is None else self.marginal_effects(along)
        return plot.ternary(
            pd.DataFrame(survey.raw, columns=survey.parts), parts, curve=curve, ax=ax
        )

    def plot_coefficients(self: Any, *, ax: Any = None) -> Any:
        """The coefficients with their intervals. Returns the figure."""
        return plot.coefficients(self.coefficients, ax=ax)

    def plot_hyperparameters(self: Any, *, ax: Any = None) -> Any:
        """Posterior densities, with their priors. Returns the figure."""
        fitted, names = self.fitted, self.hyperparameters.index
        if len(names) == 0:
            raise DataError("This model has no hyperparameters. See plot_coefficients.")
        priors = fitted.model.hyper.priors
        draws = pd.DataFrame(fitted.posterior.cloud, columns=list(priors))
        return plot.densities(draws[names], fitted.posterior.cloud_weights, priors, ax=ax)

    def plot_loadings(self: Any, name: str = "spatial", *, ax: Any = None) -> Any:
        """A biplot of the parts' loadings and the sites' factors. Returns the axes."""
        return plot.biplot(self.loadings(name), self.factors(name=name), ax=ax)

    def plot_shares(self: Any, column: str, *, ax: Any = None) -> Any:
        """The mean shares along a covariate, stacked. Returns the axes."""
        return plot.stacked_shares(self.marginal_effects(column), ax=ax)

    def plot_residuals(self: Any, *, ax: Any = None) -> Any:
        """Quantile residuals against normal quantiles and fitted values. Returns the figure."""
        return plot.residuals(self.residuals(), checks.fitted_coordinates(self.fitted), ax=ax)

    def plot_variogram(self: Any, *, ax: Any = None) -> Any:
        """The residuals' variogram, in the 95% envelope that the model gives. Returns the axes.

        A rise from below the envelope shows spatial pattern that the model has missed.
        """
        sites = self.model.source.take(self.model.survey.kept).located()
        points, unit = in_lengths(sites.coordinates(None), sites.crs)
        return plot.variogram(skill.variogram(self.fitted, points), unit, ax=ax)

    def _prediction(self: Any, data: Any, scale: str) -> Any:
        endings = [f"{part}_mean" for part in self.model.parts]
        names = [] if data is None else [str(name).removeprefix("alr_") for name in data]
        return (
            data
            if np.isin(endings, names).sum() >= len(endings) - 1
            else self.predict(data, scale=scale)
        )
