"""A fitted model."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from spatialcoda.data.table import Table
from spatialcoda.inference.posterior import Posterior
from spatialcoda.model.identification import missing_maximum
from spatialcoda.prediction import areas, covariates
from spatialcoda.prediction.fitted import FittedModel, RowArrays
from spatialcoda.prediction.points import Request, predict_rows
from spatialcoda.report import description
from spatialcoda.report.summary import Summary
from spatialcoda.results import checks, draws, skill, tables
from spatialcoda.results.draws import check_count
from spatialcoda.results.figures import Plots
from spatialcoda.results.ordination import effect_table, principal_axes
from spatialcoda.runtime.errors import check_choice, check_level, warn
from spatialcoda.runtime.threads import single_threaded_blas
from spatialcoda.simplex.classes import classifier
from spatialcoda.storage import archive
from spatialcoda.storage.record import ModelRecord

if TYPE_CHECKING:
    import xarray as xr

    from spatialcoda.model.model import Model


class Fit(Plots):
    """The posterior of a `Model`. It comes from `Model.fit`, `fit_types` or `load`.

    Attributes
    ----------
    model : Model
        As it was fitted: with the refined mesh, if it chose one.
    """

    def __init__(self, model: "Model", posterior: Posterior) -> None:
        self.model = model
        self.fitted = FittedModel(model.survey, model.latent, posterior)

    def __reduce__(self) -> tuple[Any, ...]:
        return Fit, (self.model, self.fitted.posterior)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().html

    @property
    def converged(self) -> bool:
        """Whether a clear mode of the hyperparameters was found."""
        return not self.fitted.posterior.failure

    @property
    def effective_size(self) -> float:
        """The effective number of points over which the hyperparameters were integrated."""
        return self.fitted.posterior.effective_size

    @property
    def integration(self) -> pd.Series:
        """How well the hyperparameters were integrated out.

        `error` and `lcpo_error` are the Monte Carlo standard errors of WAIC and `lcpo_joint`.
        `mean_error` is that of the rows' means, in posterior sds and in root mean square. Each
        is NaN if nothing measured it. `points` counts the values of the hyperparameters, and
        `modes` those modes that hold 1% of the mass. `interpolation` is the error in the log
        posterior, where an approximation stood in for it. `correction` is the largest move of a
        predictor from Laplace's approximation, in its sds.
        """
        return pd.Series(self.fitted.posterior.integration, dtype=float).drop(
            ["settled", "correction_settled"], errors="ignore"
        )

    @property
    def coefficients(self) -> pd.DataFrame:
        """By predictor and term: mean, sd, 95% interval, median and `prob_negative`."""
        return tables.coefficients(self.fitted)

    @property
    def hyperparameters(self) -> pd.DataFrame:
        """Mean, sd, 95% interval and median, in natural units."""
        return tables.hyperparameters(self.fitted)

    @property
    def pointwise(self) -> pd.DataFrame:
        """Each fitted row's term of the criteria: DIC and WAIC are sums, the LCPOs means."""
        return tables.pointwise(self.fitted)

    @property
    def criteria(self) -> pd.Series:
        """DIC, WAIC and LCPO (lower is better), and the log evidence (higher is better).

        One that cannot be computed is NaN, and `check` says why.
        """
        rows = self.pointwise
        criteria = rows.sum(skipna=False)
        criteria["lcpo_joint"] /= len(rows)
        # A row without the reference has no coordinate, and so no term of lcpo.
        computed = np.isfinite(criteria["lcpo_joint"])
        criteria["lcpo"] = rows["lcpo"].mean() if computed else np.nan
        criteria["log_evidence"] = self.fitted.posterior.log_evidence
        return criteria

    def summary(self) -> Summary:
        """The model and its main tables, as text; in a notebook, as HTML."""
        first, *rest = description.of_fit(self)
        return Summary.of([first, description.notes_of(self.model), *rest])

    def check(self) -> list[str]:
        """Problems with the fit, each with its remedy. An empty list is good news."""
        return checks.check(self.fitted)

    def residuals(self, kind: str = "quantile", *, rng: Any = 0) -> pd.DataFrame:
        """Residuals of the fitted rows.

        Parameters
        ----------
        kind : {"quantile", "alr", "raw"}
            "quantile" places each alr coordinate in its leave-one-out distribution; these are
            standard normal if the model holds. "alr" and "raw" are observed minus fitted
            coordinates and shares.
        rng
            Breaks the ties that counts have.
        """
        return checks.residuals(self.fitted, kind, np.random.default_rng(rng))

    def scores(self, *, level: float = 0.95) -> pd.DataFrame:
        """How well each row is predicted from all the others, with no refit.

        For each part's share: `r2`, `rmse`, `bias` (predicted less observed) and the `coverage`
        of intervals at `level`. The last row, "all", has `r2` and `rmse` in Aitchison distance.
        """
        check_level(level)
        return skill.scores(self.fitted, level)

    def variance_shares(self) -> pd.Series:
        """Of the clr variance at the sites: the `terms`, each effect and the `noise`."""
        return skill.variance_shares(self.fitted)

    def ratio_effects(self) -> pd.DataFrame:
        """The per cent change in each part's ratio to the reference, for one unit of each term."""
        return tables.ratio_effects(self.fitted)

    def predict(
        self,
        data: Any = None,
        *,
        scale: str = "simplex",
        kind: str = "mean",
        level: float = 0.95,
        above: Mapping[str, float] | None = None,
        largest: bool = False,
        extrapolation: bool = False,
    ) -> pd.DataFrame:
        """Posterior summaries at each row, with the caller's index, geometry and CRS.

        Parameters
        ----------
        data : DataFrame or GeoDataFrame, optional
            Default: the model's own. Rows outside the mesh, or with a missing covariate, get NaN.
        scale : {"simplex", "alr", "both", "alpha", "precision"}
            Columns are ``<part>_mean``, ``_sd``, ``_lower``, ``_median`` and ``_upper``, with
            ``alr_`` or ``alpha_`` in front. The last two scales belong to Dirichlet families.
        kind : {"mean", "observation"}
            "observation" adds the likelihood's noise; counts get the data's median total.
        level : float
            The probability between lower and upper.
        above : dict, optional
            From part to a share. Adds ``<part>_prob_above``, the chance of exceeding it.
        largest : bool
            Adds ``<part>_prob_largest``.
        extrapolation : bool
            Adds `extrapolated`: whether a covariate lies beyond its fitted range by over half
            that range's width, or beyond a spline's boundary knots. A warning comes anyway.
        """
        return self._points(Request(scale, kind, level, above or {}, largest), data, extrapolation)

    def predict_raster(
        self,
        covariates: Any = None,
        *,
        resolution: float | None = None,
        boundary: Any = None,
        categories: Mapping[str, Mapping[Any, Any]] | None = None,
        chunk_size: int = 250_000,
        progress: bool | None = None,
        scale: str = "simplex",
        kind: str = "mean",
        level: float = 0.95,
        above: Mapping[str, float] | None = None,
        largest: bool = False,
        extrapolation: bool = False,
    ) -> "xr.Dataset":
        """Predict at the centre of each cell. Write the result with ``.rio.to_raster(path)``.

        Parameters
        ----------
        covariates : optional
            A dict from column to raster file, DataArray or constant; or a Dataset; or files
            whose names or band names are the columns. The first layer sets the grid. With
            Dask-backed layers the result is lazy.
        resolution : float, optional
            The cell size in the mesh's unit, when there is no layer. On the sphere the raster
            is in longitude and latitude, and a number up to 45 is in degrees.
        boundary : polygons, optional
            Cells outside it are no-data. With a `resolution`, it also sets the extent.
        categories : dict, optional
            For a categorical layer, its codes' levels: ``{"soil": {1: "peat", 2: "loam"}}``.
        chunk_size : int
            About how many cells to hold at once.
        scale, kind, level, above, largest, extrapolation
            As for `predict`.
        """
        request = Request(scale, kind, level, above or {}, largest)
        place = covariates, resolution, boundary, categories
        return self._raster(request, *place, extrapolation, chunk_size, progress)

    def predict_classes(
        self, data: Any = None, classes: Any = None, *, kind: str = "mean", **raster: Any
    ) -> Any:
        """The likeliest `class`, and each class's probability as ``prob_<class>``.

        Parameters
        ----------
        data : optional
            A table, as for `predict`; or layers, as for `predict_raster`. In a raster, `class`
            numbers the classes from 0, in the order of the probabilities.
        classes : "usda", "dominant" or dict, optional
            The twelve soil textures, for parts called sand, silt and clay, and then the default;
            or the largest part. For three parts, a dict from name to a polygon's corners, each
            as three shares; whatever they leave is the class "other".
        kind : {"mean", "observation"}
            The class of the mean composition, or of a new sample.
        **raster
            Those of `predict_raster` that say where: `resolution`, `boundary` and so on.
        """
        request = Request(kind=kind, classes=classifier(classes, self.model.parts))
        layers = data.values() if isinstance(data, dict) else [] if data is None else [data]
        gridded = any(
            isinstance(x, str | PathLike) or "xarray" in type(x).__module__ for x in layers
        )
        if gridded or isinstance(data, list | tuple) or raster.keys() - {"extrapolation"}:
            return self._raster(request, data, **raster)
        found = self._points(request, data, raster.get("extrapolation", False))
        names = request.classes.names
        return found.assign(
            **{"class": pd.Categorical.from_codes(found["class"].fillna(-1).astype(int), names)}
        )

    def predict_areas(
        self,
        polygons: Any,
        grid: Any = None,
        *,
        level: float = 0.95,
        draws: int = 2000,
        rng: Any = 0,
    ) -> pd.DataFrame:
        """The mean shares over each polygon, with their joint uncertainty.

        Parameters
        ----------
        polygons : GeoDataFrame or GeoSeries
        grid : GeoDataFrame, optional
            Evenly spread points with the covariates. Default: a lattice in each polygon, with
            the polygon's own covariates.
        """
        check_level(level)
        check_count(draws, least=20)
        with single_threaded_blas():
            generator = np.random.default_rng(rng)
            return areas.predict_areas(self.fitted, polygons, grid, level, draws, generator)

    def effect(self, name: str, data: Any = None, *, level: float = 0.95) -> pd.DataFrame:
        """One latent effect's part of each predictor, at the model's rows or at others."""
        number = self._effect_number(name)
        check_level(level)
        own = self.model.effects[number]
        return effect_table(self.fitted, number, data, level, own.predictors, own.embedding.T)

    def loadings(self, name: str = "spatial") -> pd.DataFrame:
        """Parts by factors, for an effect such as `Factors`: centred, and on principal axes."""
        return principal_axes(self.fitted, self._effect_number(name))[0]

    def factors(
        self, data: Any = None, *, name: str = "spatial", level: float = 0.95
    ) -> pd.DataFrame:
        """Each factor of `loadings`, which has unit variance, as `effect` gives an effect."""
        check_level(level)
        loadings, mapping = principal_axes(self.fitted, number := self._effect_number(name))
        return effect_table(self.fitted, number, data, level, loadings.columns, mapping)

    def marginal_effects(
        self,
        column: str,
        values: Sequence[Any] | None = None,
        *,
        kind: str = "shares",
        level: float = 0.95,
        rng: Any = 0,
    ) -> pd.DataFrame:
        """The sites' mean shares, had they all one value of a covariate. Indexed by that value.

        Parameters
        ----------
        values : optional
            Default: 25 over the observed range, or a factor's levels.
        kind : {"shares", "slopes", "average"}
            "slopes" gives the change per unit, or from a factor's first level. "average" gives
            one row: the mean slope at the sites' own values.
        """
        fitted, generator = self.fitted, np.random.default_rng(rng)

        def draw_shares(table: Table) -> Iterator[np.ndarray]:
            return (fitted.shares(b.eta) for b in fitted.draws(fitted.rows(table), 1000, generator))

        return covariates.marginal_effects(fitted.survey, draw_shares, column, values, kind, level)

    def sample(self, n: int, data: Any = None, *, rng: Any = None) -> "xr.Dataset":
        """Joint draws of `coefficients`, `hyperparameters`, mean `shares` and ``effect_<name>``.

        Shares and effects are those at the rows of `data`, by default the fitted ones.
        """
        with single_threaded_blas():
            return draws.sample(self.fitted, *self._rows(data), n, np.random.default_rng(rng))

    def simulate(self, n: int, data: Any = None, *, rng: Any = None) -> "xr.DataArray":
        """New compositions: draw × row × part. Counts keep the fitted rows' totals."""
        with single_threaded_blas():
            return draws.simulate(self.fitted, *self._rows(data), n, np.random.default_rng(rng))

    def to_arviz(self, n: int = 1000, *, rng: Any = None) -> Any:
        """Draws and their log likelihood, as a DataTree; for ArviZ 0.x, as its InferenceData."""
        return draws.to_arviz(self.fitted, n, np.random.default_rng(rng))

    def save(self, path: str | PathLike[str]) -> None:
        """Write one file for `load`. It holds the columns that the model uses, and the places."""
        archive.write(path, ModelRecord.of(self.model), self.fitted.posterior)

    def _points(self, request: Request, data: Any, extrapolation: bool) -> pd.DataFrame:
        request.columns(self.fitted)
        with single_threaded_blas():
            table, rows = self.fitted.checked(data)
            columns = predict_rows(self.fitted, rows, request)
        if extrapolation:
            columns["extrapolated"] = self.fitted.ranges.marks(table)
        return table.framed(columns)

    def _raster(self, request: Request, *where: Any, **options: Any) -> "xr.Dataset":
        from spatialcoda.prediction.raster import predict_raster

        return predict_raster(self.fitted, request, repr(self.model), *where, **options)

    def _effect_number(self, name: str) -> int:
        check_choice("effect", name, names := [effect.name for effect in self.model.effects])
        return names.index(name)

    def _rows(self, data: Any) -> tuple[Table, RowArrays]:
        fitted = self.fitted
        if data is not None:
            return fitted.checked(data)
        rows = fitted.rows(fitted.survey.rows)
        return fitted.survey.rows, replace(rows, observations=fitted.model.rows)


def reported(model: "Model", posterior: Posterior, label: str = "") -> Fit:
    """A new fit, with a warning for each grave problem."""
    if reason := missing_maximum(model.survey, model.family):
        posterior = replace(posterior, failure=f"Its posterior has no mode: {reason}.")
    fit = Fit(model, posterior)
    for problem in checks.grave_problems(fit.fitted):
        warn(label + problem)
    return fit
