"""Joint draws from the posterior, as xarray objects.

A draw takes a point of theta by its weight, and then the latent values from their normal given
that theta. The draws are made point by point, and are stored in a random order.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from spatialcoda.data.table import Table
from spatialcoda.numerics.points import symmetric_power
from spatialcoda.prediction.fitted import FittedModel
from spatialcoda.prediction.points import check_result_size
from spatialcoda.prediction.predictive import closed
from spatialcoda.prediction.rows import JointDraws, RowArrays
from spatialcoda.results import tables
from spatialcoda.runtime.errors import DataError

if TYPE_CHECKING:
    from arviz import InferenceData

_SINKHORN_STEPS = 50
# This floor on the log of the transport plan leaves a far point some partner.
_LEAST_LOG_PLAN = -100


def check_draw_count(count: object, size: int = 1, least: int = 1) -> None:
    """Refuse a count that is none, or whose draws of `size` numbers would not fit in memory."""
    if not isinstance(count, int | np.integer) or count < least:
        raise DataError(f"The number of draws must be a whole number from {least}, not {count!r}.")
    check_result_size(
        int(count) * size, "The draws", "Ask for fewer, or for fewer rows with data=."
    )


def joint_draws(
    fitted: FittedModel,
    table: Table,
    rows: RowArrays,
    count: int,
    rng: np.random.Generator,
    *,
    kind: str = "mean",
    with_density: bool = False,
) -> xr.Dataset:
    """Draw all unknowns. At the fitted rows, `with_density` adds their log density."""
    likelihood, design, effects = fitted.likelihood, fitted.survey.design, fitted.latent.sharings
    check_draw_count(count, len(table) * len(likelihood.parts) * (1 + len(effects)))
    points = np.empty(count, dtype=int)
    coefficients = np.empty((count, len(design.to_raw)))
    shares = np.empty((count, len(table), len(likelihood.parts)))
    fields = np.empty((len(effects), count, len(table), len(likelihood.predictors)))
    densities = np.empty((count, len(table) if with_density else 0))
    for positions, batch in _shuffled_batches(fitted, rows, count, rng):
        points[positions] = batch.point
        coefficients[positions] = batch.coefficients[:, : len(design.to_raw)] @ design.to_raw.T
        shares[positions] = fitted.shares_of(rows, batch, kind)
        for field, values in zip(fields, batch.effects, strict=True):
            field[positions] = values
        if with_density:
            psi = fitted.thetas[batch.point, fitted.latent.psi]
            densities[positions] = likelihood.log_density(fitted.latent.rows, batch.eta, psi)
    shares[:, ~rows.valid] = np.nan
    fields[:, :, ~rows.valid] = np.nan

    # A family's first hyperparameters may be shown among the coefficients.
    family_labels = likelihood.coefficient_labels()
    reported = np.flatnonzero([prior.reported for prior in fitted.latent.hyper.priors.values()])
    natural = _paired_hyperparameters(fitted, points, rng)[:, reported]
    of_family, hyperparameters = np.split(natural, [len(family_labels)], axis=1)

    variables: dict[str, tuple[tuple[str, ...], np.ndarray]] = {
        "coefficients": (("draw", "coefficient"), np.hstack([coefficients, of_family])),
        "hyperparameters": (("draw", "hyperparameter"), hyperparameters),
        "shares": (("draw", "row", "part"), shares),
    }
    for effect, field in zip(effects, fields, strict=True):
        variables[f"effect_{effect.name}"] = (("draw", "row", "predictor"), field)
    if with_density:
        variables["log_density"] = (("draw", "row"), densities)
    labels = [*design.labels, *family_labels]
    coordinates = {
        "coefficient": [f"{predictor}:{term}" for predictor, term in labels],
        "hyperparameter": list(tables.hyperparameters(fitted).index),
        "predictor": list(likelihood.predictors),
        **_draw_row_and_part(fitted, table, count),
    }
    return xr.Dataset(variables, coordinates)


def new_compositions(
    fitted: FittedModel, table: Table, rows: RowArrays, count: int, rng: np.random.Generator
) -> xr.DataArray:
    """Draw from the posterior predictive distribution, which includes the family's noise."""
    likelihood, parts = fitted.likelihood, len(fitted.likelihood.parts)
    check_draw_count(count, len(table) * parts)
    values = np.empty((count, len(table), parts))
    for positions, batch in _shuffled_batches(fitted, rows, count, rng):
        observed = fitted.new_samples(rows, batch, rng)
        values[positions] = observed if likelihood.counts else closed(likelihood, observed)
    values[:, ~rows.valid] = np.nan
    coordinates = _draw_row_and_part(fitted, table, count)
    return xr.DataArray(values, coordinates, ("draw", "row", "part"), "composition")


def to_arviz(
    fitted: FittedModel, count: int, rng: np.random.Generator
) -> "xr.DataTree | InferenceData":
    """Put draws at the fitted rows into the groups that ArviZ expects, as one chain."""
    try:
        import arviz
    except ImportError as error:
        raise ImportError("to_arviz needs ArviZ: install spatialcoda's 'arviz' extra.") from error
    table = fitted.survey.rows
    drawn = joint_draws(fitted, table, fitted.intake.rows(table), count, rng, with_density=True)
    drawn = drawn.expand_dims(chain=[0])
    compositions = fitted.latent.rows.values[:, np.argsort(fitted.survey.order)]
    observed = drawn["shares"][0, 0].reset_coords(drop=True).copy(data=compositions)
    # ArviZ 0.x types these keywords as its own flags.
    groups: dict[str, Any] = {
        "posterior": drawn.drop_vars("log_density"),
        "log_likelihood": drawn[["log_density"]].rename(log_density="composition"),
        "observed_data": xr.Dataset({"composition": observed}),
    }
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**groups)
    return xr.DataTree.from_dict(groups)


def _shuffled_batches(
    fitted: FittedModel, rows: RowArrays, count: int, rng: np.random.Generator
) -> Iterator[tuple[np.ndarray, JointDraws]]:
    """Yield each batch of draws, after the random positions that it takes in the result."""
    remaining = rng.permutation(count)
    for batch in fitted.draws(rows, count, rng):
        positions, remaining = np.split(remaining, [len(batch.eta)])
        yield positions, batch


def _draw_row_and_part(
    fitted: FittedModel, table: Table, count: int
) -> dict[str, np.ndarray | list[str]]:
    return {"draw": np.arange(count), "row": table.index.to_numpy(), "part": fitted.survey.parts}


def _paired_hyperparameters(
    fitted: FittedModel, points: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Give each draw a theta from the large sample, near the point that gave its latent values.

    The few points alone would give the hyperparameters only so many distinct values.
    """
    posterior = fitted.posterior
    if (
        posterior.natural_sample.shape == posterior.points.shape
        or posterior.natural_sample.shape[1] == 0
    ):
        return posterior.points[points]
    few, plan = fitted.draw_points[0], _transport_plan(fitted)
    partners = np.empty_like(points)
    for point in np.unique(points):
        chances = plan[np.searchsorted(few, point)]
        at_point = points == point
        partners[at_point] = rng.choice(len(chances), at_point.sum(), p=chances / chances.sum())
    return posterior.natural_sample[partners]


def _transport_plan(fitted: FittedModel) -> np.ndarray:
    """Couple the few points (rows) with the large sample (columns). Both keep their weights.

    This is entropic optimal transport in the Mahalanobis distance, by Sinkhorn's scaling.
    """
    few, weights = fitted.draw_points
    precision = symmetric_power(
        np.cov(fitted.theta_sample.T) + 1e-12 * np.eye(len(fitted.theta)), -1
    )
    closeness = (
        (fitted.thetas[few] - fitted.theta) @ precision @ (fitted.theta_sample - fitted.theta).T
    )
    plan = np.exp(np.maximum(closeness - closeness.max(axis=0), _LEAST_LOG_PLAN))
    for _ in range(_SINKHORN_STEPS):
        plan *= (np.maximum(weights, 1e-12) / plan.sum(axis=1))[:, None]
        plan *= fitted.posterior.sample_weights / plan.sum(axis=0)
    return plan
