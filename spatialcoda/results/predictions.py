"""What a fit predicts at any rows: points, rasters, areas, effects and joint draws."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from os import PathLike
from typing import TYPE_CHECKING, Literal, TypedDict, Unpack, cast

import numpy as np
import pandas as pd
import xarray as xr

from spatialcoda.data.table import Table
from spatialcoda.prediction.areas import predict_areas
from spatialcoda.prediction.covariates import EffectKind, marginal_effects
from spatialcoda.prediction.points import predict_rows
from spatialcoda.prediction.request import Categories, Kind, Request, Scale
from spatialcoda.prediction.rows import RowArrays
from spatialcoda.prediction.scenarios import Baseline, Over, Scenarios
from spatialcoda.results.change import doubt_on_local_change
from spatialcoda.results.draws import (
    check_draw_count,
    joint_draws,
    new_compositions,
    to_arviz,
)
from spatialcoda.results.estimates import Estimates
from spatialcoda.results.groups import Grouping, Groups, unseen_rows
from spatialcoda.results.ordination import effect_table, principal_axes
from spatialcoda.runtime.errors import DataError, check_choice, check_level, warn
from spatialcoda.runtime.hints import FilePath, Polygons, Seed, TableLike
from spatialcoda.runtime.threads import single_threaded_blas
from spatialcoda.simplex.classes import Corners, classifier

if TYPE_CHECKING:
    from arviz import InferenceData

Raster = FilePath | xr.DataArray | xr.Dataset
# In a dict, a covariate may also be one number or level for all cells.
NamedLayers = Mapping[str, Raster | float]
Layers = Raster | NamedLayers | Sequence[Raster | NamedLayers]
Classes = Literal["usda", "dominant"] | Mapping[str, Corners]

_MARGINAL_DRAWS = 1000
_LEAST_AREA_DRAWS = 20


class RasterOptions(TypedDict, total=False):
    """The arguments of `predict_raster` that say where to predict, and how."""

    resolution: float | None
    boundary: Polygons | None
    categories: Categories | None
    extrapolation: bool
    chunk_size: int
    progress: bool | None


class Predictions(Estimates):
    """The methods of `Fit` that predict or draw."""

    def predict(
        self,
        data: TableLike | None = None,
        *,
        scale: Scale = "simplex",
        kind: Kind = "mean",
        level: float = 0.95,
        above: Mapping[str, float] | None = None,
        largest: bool = False,
        extrapolation: bool = False,
        baseline: Baseline | None = None,
        over: Over | None = None,
    ) -> pd.DataFrame:
        """Summarise the posterior at each row, keeping the caller's index, geometry and CRS.

        Parameters
        ----------
        data : DataFrame or GeoDataFrame, optional
            Default: the model's own. Rows outside the mesh, or with a missing covariate, get NaN.
        scale : {"simplex", "alr", "both", "amount", "alpha", "precision"}
            Columns are ``<part>_mean``, ``_sd``, ``_lower``, ``_median`` and ``_upper``, with
            ``alr_`` or ``alpha_`` in front. The last two scales belong to Dirichlet families.
            "amount" gives the shares times the model's `whole`.
        kind : {"mean", "expected", "observation"}
            "mean" is the share at the noise's centre, and "expected" the mean share of new samples.
            "observation" is one new sample; counts get the data's median total. A new sample has
            the typical weight, unless `data` has the model's column of weights.
        level : float
            The probability between lower and upper.
        above : dict, optional
            From part to a share, or to an amount on that scale. Adds ``<part>_prob_above``, the
            chance of exceeding it.
        largest : bool
            Adds ``<part>_prob_largest``.
        extrapolation : bool
            Adds `extrapolated`: whether a covariate lies beyond its fitted range by over half
            that range's width, or beyond a spline's boundary knots. A warning comes anyway.
        baseline : dict, optional
            The covariates that differ, each as a constant, a column of values, or the name of a
            column of numbers. The result is the prediction less that baseline's, from their joint
            posterior. It gains ``<part>_prob_rise``, and `above` is then a change.
        over : dict, optional
            From a covariate to its values, as ``{"depth": [5, 15, 25]}``. The result is the mean
            over them, with that mean's own interval. The rows need no such column.
        """
        request = Request(
            scale, kind, level, above or {}, largest, None, self._scenarios(baseline, over)
        )
        return self._at_points(request, data, extrapolation)

    def predict_left_out(
        self,
        *,
        scale: Scale = "simplex",
        level: float = 0.95,
        above: Mapping[str, float] | None = None,
        largest: bool = False,
        groups: Grouping = None,
    ) -> pd.DataFrame:
        """Predict each fitted row as a new observation, from all other places and with no refit.

        `groups` is as in `scores`, and ``attrs["left_out"]`` says what was left out. The other
        arguments and the columns are those of `predict`. Counts keep their own totals. A row that
        only the vague prior could predict gets NaN.
        """
        request = Request(scale, "observation", level, above or {}, largest)
        request.check_offered(self.fitted, self.model.survey.rows.frame.columns)
        together = Groups.of(self.model, self.fitted, groups)
        unseen = unseen_rows(self.fitted, together)
        rows = self.model.survey.rows
        columns = pd.DataFrame(unseen.predict(request), unseen.positions).reindex(range(len(rows)))
        prediction = _labelled(rows.to_frame(columns), request)
        prediction.attrs["left_out"] = together.in_words()
        return prediction

    def predict_raster(
        self,
        covariates: Layers | None = None,
        *,
        resolution: float | None = None,
        boundary: Polygons | None = None,
        categories: Categories | None = None,
        chunk_size: int = 250_000,
        progress: bool | None = None,
        scale: Scale = "simplex",
        kind: Kind = "mean",
        level: float = 0.95,
        above: Mapping[str, float] | None = None,
        largest: bool = False,
        extrapolation: bool = False,
        baseline: Baseline | None = None,
        over: Over | None = None,
    ) -> xr.Dataset:
        """Predict at the centre of each cell. Write the result with ``.rio.to_raster(path)``.

        Parameters
        ----------
        covariates : optional
            A dict from column to raster file, DataArray or constant; or a Dataset; or files,
            or a folder of them, whose names or band names are the columns. The first layer sets
            the grid. With Dask-backed layers the result is lazy.
        resolution : float, optional
            The cell size in the mesh's unit, when there is no layer. On the sphere the raster
            is in longitude and latitude, and a number up to 45 is in degrees.
        boundary : polygons, optional
            Cells outside it are no-data. With a `resolution`, it also sets the extent.
        categories : dict, optional
            For a categorical layer, its codes' levels: ``{"soil": {1: "peat", 2: "loam"}}``.
        chunk_size : int
            About how many cells to hold at once.
        scale, kind, level, above, largest, extrapolation, baseline, over
            As for `predict`. A baseline holds constants or layers.
        """
        return self._on_raster(
            Request(
                scale, kind, level, above or {}, largest, None, self._scenarios(baseline, over)
            ),
            covariates,
            resolution=resolution,
            boundary=boundary,
            categories=categories,
            extrapolation=extrapolation,
            chunk_size=chunk_size,
            progress=progress,
        )

    def predict_classes(
        self,
        data: TableLike | Layers | None = None,
        classes: Classes | None = None,
        *,
        kind: Kind | None = None,
        over: Over | None = None,
        **raster: Unpack[RasterOptions],
    ) -> pd.DataFrame | xr.Dataset:
        """Predict the likeliest `class`, and each class's probability as ``prob_<class>``.

        Parameters
        ----------
        data : optional
            A table, as for `predict`; or layers, as for `predict_raster`. In a raster, `class`
            numbers the classes from 0, in the order of the probabilities.
        classes : "usda", "dominant" or dict, optional
            The twelve soil textures, for parts called sand, silt and clay, and then the default;
            or the largest part. For three parts, a dict from name to a polygon's corners, each
            as three shares; whatever they leave is the class "other".
        kind : {"observation", "mean", "expected"}
            The class of a new sample, by default; or of the mean or the expected composition.
        over : dict, optional
            As for `predict`. The default kind is then "expected".
        **raster
            Those of `predict_raster` that say where: `resolution`, `boundary` and so on.
        """
        if "baseline" in raster:
            raise DataError("A change has no class. Predict the classes before and after it apart.")
        rule = classifier(classes, self.model.parts)
        kind = kind or ("expected" if over else "observation")
        request = Request(kind=kind, classes=rule, scenarios=self._scenarios(None, over))
        if _holds_layers(data) or raster.keys() - {"extrapolation"}:
            return self._on_raster(request, cast(Layers | None, data), **raster)
        table = self._at_points(request, data, raster.get("extrapolation", False))
        codes = table["class"].fillna(-1).astype(int)
        return table.assign(**{"class": pd.Categorical.from_codes(codes, rule.names)})

    def predict_areas(
        self,
        polygons: Polygons,
        grid: TableLike | None = None,
        *,
        kind: Literal["mean", "expected"] = "mean",
        scale: Literal["simplex", "alr", "both", "amount"] = "simplex",
        weights: str | None = None,
        level: float = 0.95,
        draws: int = 2000,
        rng: Seed = 0,
        baseline: Baseline | None = None,
        over: Over | None = None,
    ) -> pd.DataFrame:
        """Predict the mean shares over each polygon, with their joint uncertainty.

        Parameters
        ----------
        polygons : GeoDataFrame or GeoSeries
        grid : GeoDataFrame, optional
            Evenly spread points with the covariates. Default: tiles of each polygon, with
            the polygon's own covariates.
        kind, scale, baseline, over
            As for `predict`. The mean of all samples in an area is "expected". A baseline's
            columns are the grid's, or without one the polygons'.
        weights : str, optional
            A column of the grid, such as biomass or voters, that weighs its points in place of
            their areas.
        """
        request = Request(scale, kind, level, scenarios=self._scenarios(baseline, over))
        check_draw_count(draws, least=_LEAST_AREA_DRAWS)
        generator = np.random.default_rng(rng)
        with single_threaded_blas():
            areas = predict_areas(self.fitted, polygons, grid, request, weights, draws, generator)
        return _labelled(areas, request)

    def effect(
        self, name: str, data: TableLike | None = None, *, level: float = 0.95
    ) -> pd.DataFrame:
        """Summarise what one effect adds to each predictor, at the model's rows or at others."""
        number = self._effect_number(name)
        check_level(level)
        effect = self.model.effects[number]
        return effect_table(self.fitted, number, data, level, effect.predictors, effect.embedding.T)

    def factors(
        self, data: TableLike | None = None, *, name: str = "spatial", level: float = 0.95
    ) -> pd.DataFrame:
        """Summarise each factor of `loadings`, as `effect` does an effect. Its variance is one."""
        check_level(level)
        number = self._effect_number(name)
        loadings, to_factors = principal_axes(self.fitted, number)
        return effect_table(self.fitted, number, data, level, loadings.columns, to_factors)

    def marginal_effects(
        self,
        column: str,
        values: Sequence[Hashable] | np.ndarray | None = None,
        *,
        kind: EffectKind = "shares",
        level: float = 0.95,
        rng: Seed = 0,
    ) -> pd.DataFrame:
        """Predict the sites' mean shares, had they all one value of a covariate.

        The result is indexed by that value.

        Parameters
        ----------
        values : optional
            Default: 25 over the observed range, or a factor's levels.
        kind : {"shares", "expected", "slopes", "average"}
            "expected" averages out the noise, as in `predict`. "slopes" gives the change per unit,
            or from a factor's first level. "average" gives one row: the mean slope at the sites'
            own values.
        """
        fitted, generator = self.fitted, np.random.default_rng(rng)
        if kind == "expected":
            fitted.warn_of_absent_means()

        def draw_shares(table: Table) -> Iterator[np.ndarray]:
            rows = fitted.intake.rows(table)
            batches = fitted.draws(rows, _MARGINAL_DRAWS, generator)
            return (fitted.shares_of(rows, batch, kind) for batch in batches)

        return marginal_effects(fitted.survey, draw_shares, column, values, kind, level)

    def sample(
        self,
        n: int,
        data: TableLike | None = None,
        *,
        kind: Literal["mean", "expected"] = "mean",
        rng: Seed = None,
    ) -> xr.Dataset:
        """Draw `coefficients`, `hyperparameters`, `shares` and ``effect_<name>`` jointly.

        Shares and effects are those at the rows of `data`, by default the fitted ones. The shares
        are of that `kind`, as in `predict`.
        """
        check_choice("kind", kind, ("mean", "expected"))
        with single_threaded_blas():
            table, rows = self._rows_to_draw_at(data)
            if Request(kind=kind).reads_noise(self.fitted.likelihood):
                self.fitted.warn_of_absent_means()
                if doubt := self.fitted.intake.doubt_on_weights(rows):
                    warn(doubt)
            return joint_draws(self.fitted, table, rows, n, np.random.default_rng(rng), kind=kind)

    def simulate(self, n: int, data: TableLike | None = None, *, rng: Seed = None) -> xr.DataArray:
        """Draw new compositions, as draw × row × part. Counts keep the fitted rows' totals."""
        with single_threaded_blas():
            table, rows = self._rows_to_draw_at(data)
            if doubt := self.fitted.intake.doubt_on_weights(rows):
                warn(doubt)
            return new_compositions(self.fitted, table, rows, n, np.random.default_rng(rng))

    def to_arviz(self, n: int = 1000, *, rng: Seed = None) -> "xr.DataTree | InferenceData":
        """Give draws and their log likelihood as a DataTree, or as ArviZ 0.x's InferenceData."""
        return to_arviz(self.fitted, n, np.random.default_rng(rng))

    def _scenarios(self, baseline: Baseline | None, over: Over | None) -> Scenarios:
        scenarios = Scenarios.of(self.model.survey, baseline, over)
        if doubt := doubt_on_local_change(self.fitted, scenarios):
            warn(doubt)
        return scenarios

    def _at_points(
        self, request: Request, data: TableLike | None, extrapolation: bool
    ) -> pd.DataFrame:
        # This refuses a bad request before the rows are read.
        request.columns(self.fitted)
        with single_threaded_blas():
            table, stacked, rows = self.fitted.intake.checked_rows(data, request.scenarios)
            request.check_offered(self.fitted, table.frame.columns)
            columns = predict_rows(self.fitted, rows, request)
        if extrapolation:
            columns["extrapolated"], _ = self.fitted.intake.ranges.beyond(
                stacked, len(request.scenarios)
            )
        return _labelled(table.to_frame(columns), request)

    def _on_raster(
        self, request: Request, layers: Layers | None, **options: Unpack[RasterOptions]
    ) -> xr.Dataset:
        # The raster libraries are slow to import, and most scripts need none.
        from spatialcoda.prediction.raster import predict_raster

        return predict_raster(self.fitted, request, repr(self.model), layers, **options)

    def _rows_to_draw_at(self, data: TableLike | None) -> tuple[Table, RowArrays]:
        """Return the caller's rows, or else the fitted ones with their own totals."""
        if data is not None:
            return self.fitted.intake.checked_rows(data)[1:]
        return self.fitted.survey.rows, self.fitted.intake.fitted_rows()


def _labelled(prediction: pd.DataFrame, request: Request) -> pd.DataFrame:
    """Amounts have the shares' column names, so they carry a mark that maps can read."""
    if request.scale == "amount":
        prediction.attrs["scale"] = request.scale
    return prediction


def _holds_layers(data: object) -> bool:
    """Tell rasters from a table. Either can come as a dict."""
    if isinstance(data, list | tuple):
        return True
    entries = data.values() if isinstance(data, dict) else [data]
    return any(
        isinstance(entry, str | PathLike) or "xarray" in type(entry).__module__ for entry in entries
    )
