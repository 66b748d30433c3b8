"""Summarise the prediction at each row, on the scale that a request asks for.

A row's predictors are taken as η ~ N(m, V). With T the likelihood's map from η to the alr
coordinates, those of the mean composition are normal too:

    z ~ N(T m, T V Tᵀ).

So are those of a new observation, given ψ, if the likelihood adds normal noise: its covariance Σ
is added. `summaries` serves these normal cases. For all others, and for shares when parts can be
absent, the likelihood is evaluated at the fixed points of `predictive`. So are the expected
shares of `expectation`.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import special

from spatialcoda.data.observations import Observations
from spatialcoda.inference.posterior import FEW_POINTS
from spatialcoda.numerics.points import normal_points
from spatialcoda.numerics.weights import weighted_quantiles
from spatialcoda.prediction import summaries
from spatialcoda.prediction.expectation import TINY_SHARE
from spatialcoda.prediction.expected_draws import BULK_POINTS, expected_draws
from spatialcoda.prediction.fitted import FittedModel
from spatialcoda.prediction.predictive import (
    DEFAULT_POINTS,
    NormalRows,
    closed,
    eta_draws,
    log_ratios,
    new_observations,
)
from spatialcoda.prediction.request import Columns, Request, alr_labels, has_absences
from spatialcoda.prediction.rows import RowArrays
from spatialcoda.prediction.sums import summed_columns
from spatialcoda.runtime.errors import DataError, warn
from spatialcoda.runtime.threads import blocks, thread_map
from spatialcoda.simplex.classes import Classifier

_LARGEST_RESULT = 1_000_000_000

# The rows are split into about this many blocks, which the threads share.
_BLOCKS = 8
# A block has its fewest rows at least. Beyond that, the cells bound its covariances.
_FEWEST_BLOCK_ROWS = 64
_BLOCK_CELLS = 250_000

# These fixed points give the chance of a threshold, a largest part or a class, if z is normal.
_CHANCE_POINTS = 4096
# With absences, these give the chance that a part is present, and its share.
_PRESENCE_POINTS = 2048
_MEAN_SHARE_POINTS = 512
# These points of η give the chances of expected shares.
_EXPECTED_CHANCE_POINTS = 1024
# Up to this variance of η, the points of the bulk reach all of the tail that rules a mean.
_NARROW_VARIANCE = 0.1
# New observations mix over only this many values of ψ, since each is a call of the likelihood.
_OBSERVED_PSIS = 16

# Such a function gives the mean and covariance of η in a slice of the rows, in each stratum of θ.
MomentsOfRows: TypeAlias = Callable[[slice], list[tuple[np.ndarray, np.ndarray]]]


def check_result_size(count: int, what: str, remedy: str) -> None:
    """Refuse a result of `count` numbers if that is too many to hold in memory."""
    if count > _LARGEST_RESULT:
        raise DataError(f"{what} would hold {count:.2g} numbers; the limit is 1e+09. {remedy}")


def predict_rows(
    fitted: FittedModel, rows: RowArrays, request: Request, moments: MomentsOfRows | None = None
) -> Columns:
    """Return an array for each of the request's columns, with NaN in the rows that are not valid.

    The `moments` of η are by default those of the posterior. The `rows` are stacked, and the result
    has one entry for all of a place's scenarios.
    """
    names, scenarios = request.columns(fitted), request.scenarios
    size = len(scenarios)
    row_count = len(rows.valid) // size
    check_result_size(len(names) * row_count, "The result", "Use predict_raster, with Dask.")
    columns = {name: np.full(row_count, np.nan) for name in names}
    if request.reads_noise(fitted.likelihood) and (doubt := fitted.intake.doubt_on_weights(rows)):
        warn(doubt)
    moments_of = moments or fitted.moments(rows, scenarios)
    units = units_of(rows, request)
    is_valid = scenarios.in_all(rows.valid & np.isfinite(units))

    def fill(block: slice) -> None:
        valid = is_valid[block]
        if not valid.any():
            return
        etas = [NormalRows(mean[valid], variance[valid]) for mean, variance in moments_of(block)]
        stacked = size * block.start + np.flatnonzero(np.repeat(valid, size))
        observations = rows.observations.take(stacked)
        if size > 1:
            found = summed_columns(fitted, request, observations, etas, units[stacked])
        else:
            found = _Summariser(fitted, request, observations, etas[0], units[stacked]).columns()
        for name, values in found.items():
            columns[name][block][valid] = values

    block_size = _block_size(row_count, size * len(fitted.likelihood.parts))
    list(thread_map(fill, blocks(row_count, block_size)))
    return columns


def observation_draws(
    fitted: FittedModel, rows: Observations, eta: NormalRows, count: int
) -> Iterator[np.ndarray]:
    """Yield new samples' shares for a few rows at a time, as rows × parts × fixed points."""
    likelihood, normal = fitted.likelihood, _normal_alr(fitted, "observation", rows, eta)
    if normal is not None and not has_absences(likelihood):
        batches = summaries.share_draws(normal.mean, normal.covariance, count, normal.noise)
        return (draws for _, draws in batches)
    batches = new_observations(likelihood, rows, _some_psis(fitted), eta, count)
    return (_points_last(closed(likelihood, observed)) for _, observed in batches)


def units_of(rows: RowArrays, request: Request) -> np.ndarray:
    """Return what each row's shares are multiplied by: its whole for amounts, and otherwise one."""
    if request.scale == "amount" and rows.wholes is not None:
        return rows.wholes
    return np.ones(len(rows.valid))


def _block_size(row_count: int, part_count: int) -> int:
    most_rows = max(_BLOCK_CELLS // part_count**2, _FEWEST_BLOCK_ROWS)
    return int(np.clip(row_count // _BLOCKS, _FEWEST_BLOCK_ROWS, most_rows))


class _NormalAlr(NamedTuple):
    """The alr coordinates are N(mean, covariance), plus any `noise` that is mixed over ψ."""

    mean: np.ndarray
    covariance: np.ndarray
    noise: summaries.RowNoise | None = None


def _normal_alr(
    fitted: FittedModel, kind: str, rows: Observations, eta: NormalRows
) -> _NormalAlr | None:
    """Return the distribution of z, or None for a new observation whose noise is not normal."""
    to_alr = fitted.likelihood.to_alr
    mean = eta.mean @ to_alr.T
    covariance = to_alr @ eta.covariance @ to_alr.T
    if kind != "observation":
        return _NormalAlr(mean, covariance)
    scales = 1 / rows.root_weights
    if fitted.noise_mixture is not None:
        return _NormalAlr(mean, covariance, summaries.RowNoise(fitted.noise_mixture, scales))
    noise_covariance = fitted.likelihood.given_presence.noise(fitted.psi)
    if noise_covariance is not None:
        return _NormalAlr(mean, covariance + scales[:, None, None] ** 2 * noise_covariance)
    return None


class _Summariser:
    """Computes the requested columns for a block of valid rows, from the moments of their η.

    Its parts are in the likelihood's order, with the reference last. Draws come for a few rows at
    a time, as arrays of rows × columns × points.
    """

    def __init__(
        self,
        fitted: FittedModel,
        request: Request,
        rows: Observations,
        eta: NormalRows,
        units: np.ndarray,
    ) -> None:
        self.units = units[:, None, None]
        self.fitted = fitted
        self.request = request
        self.rows = rows
        self.eta = eta
        self.likelihood = fitted.likelihood
        self.has_absences = has_absences(fitted.likelihood)
        # Log-ratios and a family's further scales are those of parts that are present.
        self.eta_given_presence = eta.marginal(fitted.likelihood.shares_at)
        self.normal_alr = _normal_alr(fitted, request.kind, rows, eta)
        self.kind = request.kind_for(fitted.likelihood)

    def columns(self) -> Columns:
        """Return all that the request asks for, by name."""
        request = self.request
        if request.classes is not None:
            return self._class_columns(request.classes)
        columns: Columns = {}
        if request.wants_shares:
            summary = self.units * self._share_summary()
            columns |= summaries.as_columns(self.likelihood.parts, summary)
            if self.has_absences:
                columns |= self._presence_columns()
        if request.wants_alr:
            columns |= summaries.as_columns(alr_labels(self.likelihood), self._alr_summary())
        if request.scale in self.likelihood.quantities():
            columns |= self._family_scale_columns()
        if request.above or request.largest:
            columns |= self._chance_columns()
        return columns

    def _class_columns(self, classifier: Classifier) -> Columns:
        """Return the number of the likeliest class, and the chance of each class."""
        formula_order = np.argsort(self.fitted.survey.order)
        chances = np.hstack(
            [classifier.chances(draws[:, formula_order]) for draws in self._share_draws()]
        )
        names = self.request.columns(self.fitted)
        return dict(zip(names, [chances.argmax(axis=0), *chances], strict=True))

    def _share_summary(self) -> np.ndarray:
        if self.kind == "expected":
            return self._expected_summary().clip(0, 1)
        if self.normal_alr is not None and not self.has_absences:
            mean, covariance, noise = self.normal_alr
            if self.kind == "mean":
                return summaries.summarise_mean_shares(mean, covariance, self.request.level)
            return summaries.summarise_shares(mean, covariance, self.request.level, noise)
        return np.clip(self._summarised(self._share_draws()), 0, 1)

    def _expected_summary(self) -> np.ndarray:
        """Summarise the expected shares, with the shares at the noise's centre as control variates.

        Few points of η miss the tail that rules a trace part's mean, and miss it alike in both.
        """
        level = self.request.level
        count = max(BULK_POINTS, summaries.enough_points(level))
        centre = _normal_alr(self.fitted, "mean", self.rows, self.eta)
        assert centre is not None
        is_wide = centre.covariance.max(axis=(1, 2)) > _NARROW_VARIANCE
        by_block = []
        for block, logs, expected in self._expected_draws(count):
            found_means, powers = _controls(logs[is_wide[block]], expected[is_wide[block]])
            by_block.append((summaries.summarise_draws(expected, level), found_means, powers))
        summary, found_means, powers = (
            np.concatenate(one, dtype=float) for one in zip(*by_block, strict=True)
        )
        if is_wide.any():
            moments = centre.mean[is_wide], centre.covariance[is_wide]
            true_means = summaries.summarise_mean_shares(*moments, level)[..., 0]
            summary[is_wide, :, 0] *= (true_means.clip(TINY_SHARE) / found_means) ** powers
        summary[..., 0] /= summary[..., 0].sum(axis=1, keepdims=True)
        return summary

    def _expected_draws(self, count: int) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
        maps = self.eta.affine_maps()
        points = normal_points(count, maps.shape[2])
        return expected_draws(self.fitted, self.rows, maps, points, is_bulk=count <= BULK_POINTS)

    def _presence_columns(self) -> Columns:
        """Return the chance that each part is present, averaged over η."""
        batches = self._draws_of(self.likelihood.chances_present, _PRESENCE_POINTS)
        chances = np.concatenate([draws.mean(axis=-1) for draws in batches])
        return {f"{part}_presence": chances[:, k] for k, part in enumerate(self.likelihood.parts)}

    def _alr_summary(self) -> np.ndarray:
        if self.normal_alr is not None:
            mean, covariance, noise = self.normal_alr
            return summaries.summarise_normal(mean, covariance, self.request.level, noise)
        family = self.likelihood.given_presence
        psis = _some_psis(self.fitted)
        batches = new_observations(family, self.rows, psis, self.eta_given_presence)
        return self._summarised(_points_last(log_ratios(family, one)) for _, one in batches)

    def _family_scale_columns(self) -> Columns:
        """Summarise a function of η and ψ, such as α. It takes ψ as independent of η."""
        fitted = self.fitted
        labels, quantity = self.likelihood.quantities()[self.request.scale]
        draws = (
            _points_last(quantity(self.rows.take(block), eta, _psi_draws(fitted, normals)))
            for block, eta, normals in eta_draws(self.eta_given_presence, len(fitted.psi))
        )
        return summaries.as_columns(labels, self._summarised(draws))

    def _chance_columns(self) -> Columns:
        """Return the chances that a part exceeds its threshold, and that it is the largest."""
        batches, start = [], 0
        for draws in self._share_draws():
            amounts = self.units[start : start + len(draws)] * draws
            batches.append(self.request.chances_among(self.likelihood.parts, amounts))
            start += len(draws)
        return {name: np.concatenate([batch[name] for batch in batches]) for name in batches[0]}

    def _share_draws(self) -> Iterator[np.ndarray]:
        """Return draws of the shares of the request's kind."""
        if self.kind == "expected":
            return (expected for _, _, expected in self._expected_draws(_EXPECTED_CHANCE_POINTS))
        if self.has_absences and self.kind == "mean":
            count = max(_MEAN_SHARE_POINTS, summaries.enough_points(self.request.level))
            return self._draws_of(self.likelihood.mean_shares, count)
        if self.normal_alr is not None and not self.has_absences:
            mean, covariance, noise = self.normal_alr
            batches = summaries.share_draws(mean, covariance, _CHANCE_POINTS, noise)
            return (draws for _, draws in batches)
        return observation_draws(self.fitted, self.rows, self.eta, DEFAULT_POINTS)

    def _draws_of(
        self, function: Callable[[np.ndarray], np.ndarray], count: int
    ) -> Iterator[np.ndarray]:
        """Yield a function of η at `count` fixed points."""
        for _, eta, _ in eta_draws(self.eta, count=count):
            yield _points_last(function(eta))

    def _summarised(self, batches: Iterable[np.ndarray]) -> np.ndarray:
        level = self.request.level
        return np.concatenate([summaries.summarise_draws(draws, level) for draws in batches])


def _controls(logs: np.ndarray, expected: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean of each share at the noise's centre, and the power of it that E follows."""
    offsets = logs - logs.mean(axis=-1, keepdims=True)
    rises = np.einsum("rps,rps->rp", offsets, np.log(expected.clip(TINY_SHARE)))
    powers = rises / np.einsum("rps,rps->rp", offsets, offsets).clip(TINY_SHARE)
    return np.exp(logs).mean(axis=-1), powers.clip(0, 1)


def _some_psis(fitted: FittedModel) -> np.ndarray:
    # There is one ψ, or FEW_POINTS sorted ones. Take the middle of each equal run of those.
    psis = fitted.psis
    return psis[len(psis) // (2 * _OBSERVED_PSIS) :: FEW_POINTS // _OBSERVED_PSIS]


def _psi_draws(fitted: FittedModel, normals: np.ndarray) -> np.ndarray:
    """Turn standard normals into draws of ψ, by a normal copula with the posterior's margins.

    A log precision can be far too skewed for a normal.
    """
    sample, weights = fitted.theta_sample[:, fitted.latent.psi], fitted.posterior.sample_weights
    offsets = sample - weights @ sample
    root = np.linalg.cholesky((offsets.T * weights) @ offsets)
    levels = special.ndtr(normals @ root.T / np.linalg.norm(root, axis=1))
    draws = np.empty_like(levels)
    for column, values in enumerate(sample.T):
        draws[..., column] = weighted_quantiles(values, weights, levels[..., column])
    return draws


def _points_last(draws: np.ndarray) -> np.ndarray:
    """Turn points × rows × columns into rows × columns × points, which is quick to sort."""
    return np.ascontiguousarray(draws.transpose(1, 2, 0))
