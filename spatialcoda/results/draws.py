"""Joint draws from the posterior, as xarray objects."""

from typing import Any

import numpy as np
import xarray as xr

from spatialcoda.data.table import Table
from spatialcoda.numerics.points import symmetric_power
from spatialcoda.prediction.fitted import FittedModel, RowArrays
from spatialcoda.prediction.points import check_result_size, closed
from spatialcoda.results import tables
from spatialcoda.runtime.errors import DataError


def check_count(count: Any, size: int = 1, least: int = 1) -> None:
    if not isinstance(count, int | np.integer) or count < least:
        raise DataError(f"The number of draws must be a whole number from {least}, not {count!r}.")
    check_result_size(count * size, "The draws", "Ask for fewer, or for fewer rows with data=.")


def sample(
    fitted: FittedModel,
    table: Table,
    rows: RowArrays,
    count: int,
    rng: np.random.Generator,
    *,
    with_density: bool = False,
) -> xr.Dataset:
    """`with_density` adds each row's log density; the rows must then be the fitted ones."""
    likelihood, design, effects = fitted.likelihood, fitted.survey.design, fitted.model.effects
    check_count(count, len(table) * len(likelihood.parts) * (1 + len(effects)))
    shares = np.empty((count, len(table), len(likelihood.parts)))
    fields = np.empty((len(effects), count, len(table), len(likelihood.predictors)))
    points, coefficients = np.empty(count, dtype=int), np.empty((count, len(design.to_raw)))
    places, density = rng.permutation(count), np.empty((count, len(table) * with_density))
    for batch in fitted.draws(rows, count, rng):
        own, places = np.split(places, [len(batch.eta)])
        points[own], coefficients[own] = batch.point, batch.coefficients @ design.to_raw.T
        shares[own] = fitted.shares(batch.eta)
        for field, values in zip(fields, batch.effects, strict=True):
            field[own] = values
        if with_density:
            psi = fitted.thetas[batch.point, fitted.model.psi]
            density[own] = likelihood.log_density(fitted.model.rows, batch.eta, psi)
    shares[:, ~rows.valid] = fields[:, :, ~rows.valid] = np.nan

    shown = [prior.reported for prior in fitted.model.hyper.priors.values()]
    natural = _continuous_values(fitted, points, rng)[:, np.flatnonzero(shown)]
    labels = [*design.labels, *likelihood.coefficient_labels()]
    as_coefficients, hyperparameters = np.split(natural, [len(labels) - len(design.labels)], axis=1)
    variables: dict[str, Any] = {
        "coefficients": (("draw", "coefficient"), np.hstack([coefficients, as_coefficients])),
        "hyperparameters": (("draw", "hyperparameter"), hyperparameters),
        "shares": (("draw", "row", "part"), shares),
    }
    for effect, field in zip(effects, fields, strict=True):
        variables[f"effect_{effect.sharing.name}"] = (("draw", "row", "predictor"), field)
    if with_density:
        variables["log_density"] = (("draw", "row"), density)
    return xr.Dataset(
        variables,
        {
            "coefficient": [f"{predictor}:{term}" for predictor, term in labels],
            "hyperparameter": list(tables.hyperparameters(fitted).index),
            "predictor": list(likelihood.predictors),
            **_axes(fitted, table, count),
        },
    )


def simulate(
    fitted: FittedModel, table: Table, rows: RowArrays, count: int, rng: np.random.Generator
) -> xr.DataArray:
    likelihood, size = fitted.likelihood, len(fitted.likelihood.parts)
    check_count(count, len(table) * size)
    values, places = np.empty((count, len(table), size)), rng.permutation(count)
    for batch in fitted.draws(rows, count, rng):
        own, places = np.split(places, [len(batch.eta)])
        normals = rng.standard_normal((len(own), len(table), likelihood.normals_per_part * size))
        psi = fitted.thetas[batch.point, fitted.model.psi]
        observed = likelihood.observe(rows.observations, batch.eta, psi, normals)
        observed = observed if likelihood.counts else closed(likelihood, observed)
        values[own] = observed[..., np.argsort(fitted.survey.order)]
    values[:, ~rows.valid] = np.nan
    return xr.DataArray(values, _axes(fitted, table, count), ("draw", "row", "part"), "composition")


def to_arviz(fitted: FittedModel, count: int, rng: np.random.Generator) -> Any:
    try:
        import arviz
    except ImportError as error:
        raise ImportError("to_arviz needs ArviZ: install spatialcoda's 'arviz' extra.") from error
    model, table = fitted.model, fitted.survey.rows
    drawn = sample(fitted, table, fitted.rows(table), count, rng, with_density=True)
    drawn = drawn.expand_dims(chain=[0])
    seen = model.rows.values[:, np.argsort(fitted.survey.order)]
    observed = drawn["shares"][0, 0].reset_coords(drop=True).copy(data=seen)
    groups: dict[str, Any] = {
        "posterior": drawn.drop_vars("log_density"),
        "log_likelihood": drawn[["log_density"]].rename(log_density="composition"),
        "observed_data": xr.Dataset({"composition": observed}),
    }
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**groups)
    return xr.DataTree.from_dict(groups)


def _axes(fitted: FittedModel, table: Table, count: int) -> dict[str, Any]:
    return {"draw": np.arange(count), "row": table.index.to_numpy(), "part": fitted.survey.parts}


def _continuous_values(
    fitted: FittedModel, points: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Hyperparameters from the cloud for each draw, near the point that gave its latent values.

    The pairing is an entropic transport plan, so both keep their own distribution.
    """
    posterior = fitted.posterior
    if posterior.cloud.shape == posterior.points.shape or posterior.cloud.shape[1] == 0:
        return posterior.points[points]
    whiten = symmetric_power(np.cov(fitted.cloud.T) + 1e-12 * np.eye(len(fitted.theta)), -1)
    few, weights = fitted.few
    closeness = (fitted.thetas[few] - fitted.theta) @ whiten @ (fitted.cloud - fitted.theta).T
    # The floor leaves a far point some partner.
    plan = np.exp(np.maximum(closeness - closeness.max(axis=0), -100))
    for _ in range(50):
        plan *= (np.maximum(weights, 1e-12) / plan.sum(axis=1))[:, None]
        plan *= posterior.cloud_weights / plan.sum(axis=0)
    members = np.empty_like(points)
    for point in np.unique(points):
        chances = plan[np.searchsorted(few, point)]
        chances = chances / chances.sum()
        members[points == point] = rng.choice(len(chances), (points == point).sum(), p=chances)
    return posterior.cloud[members]
