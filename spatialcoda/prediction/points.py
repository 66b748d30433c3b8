"""Summaries at points, on each scale."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from spatialcoda.data.observations import Observations
from spatialcoda.likelihoods import Likelihood
from spatialcoda.prediction import summaries
from spatialcoda.prediction.fitted import FittedModel, RowArrays
from spatialcoda.prediction.predictive import (
    _BLOCK_CELLS,
    _POINTS,
    _eta_draws,
    closed,
    log_ratios,
    new_observations,
)
from spatialcoda.prediction.request import Request, _has_absences
from spatialcoda.runtime.errors import DataError
from spatialcoda.runtime.threads import blocks, thread_map

_FEW_POINTS = 512
_LARGEST_RESULT = 1_000_000_000


def check_result_size(count: int, what: str, remedy: str) -> None:
    if count > _LARGEST_RESULT:
        raise DataError(f"{what} would hold {count:.2g} numbers; the limit is 1e+09. {remedy}")


def predict_rows(
    predictor: FittedModel, rows: RowArrays, request: Request, moments: Any = None
) -> dict[str, np.ndarray]:
    """One array for each of the request's columns; NaN in rows that are not valid.

    `moments` gives the mean and covariance of eta in a slice of rows. Default: the posterior's.
    """
    names = request.columns(predictor)
    check_result_size(len(names) * len(rows.valid), "The result", "Use predict_raster, with Dask.")
    results = {name: np.full(len(rows.valid), np.nan) for name in names}
    moments = moments or predictor.moments(rows)

    def summarise(block: slice) -> None:
        if (valid := rows.valid[block]).any():
            mean, covariance = moments(block)
            observations = rows.observations.take(block).take(valid)
            found = _Block(predictor, request, observations, mean[valid], covariance[valid])
            for name, values in found.columns().items():
                results[name][block][valid] = values

    width = len(predictor.likelihood.parts)
    size = np.clip(len(rows.valid) // 8, 64, max(_BLOCK_CELLS // width**2, 64))
    list(thread_map(summarise, blocks(len(rows.valid), int(size))))
    return results


class _Block:
    """Valid rows, with the moments of their eta."""

    def __init__(
        self,
        predictor: FittedModel,
        request: Request,
        rows: Observations,
        mean: np.ndarray,
        covariance: np.ndarray,
    ) -> None:
        self.fitted, self.request, self.rows = predictor, request, rows
        self.likelihood, own = predictor.likelihood, predictor.likelihood.shares_at
        # Log-ratios and a family's own scales are those of parts that are there.
        self.family, self.eta = self.likelihood.given_presence, (mean, covariance)
        self.own_eta, self.has_absences = (
            (mean[:, own], covariance[:, own, own]),
            _has_absences(predictor),
        )
        noise = self.family.noise(predictor.psi) if request.kind == "observation" else 0
        self.noise = predictor.noise if request.kind == "observation" else None
        noise, to_alr = noise if self.noise is None else 0, self.likelihood.to_alr
        # The alr coordinates, if they are normal but for that noise.
        self.alr = (
            None if noise is None else (mean @ to_alr.T, to_alr @ covariance @ to_alr.T + noise)
        )

    def columns(self) -> dict[str, np.ndarray]:
        request, parts = self.request, self.likelihood.parts
        found: dict[str, np.ndarray] = {}
        if request.classes:
            order = np.argsort(self.fitted.survey.order)
            chances = np.hstack([request.classes.chances(x[:, order]) for x in self._share_draws()])
            return dict(
                zip(request.columns(self.fitted), [chances.argmax(axis=0), *chances], strict=True)
            )
        if request.scale in ("simplex", "both"):
            found |= summaries.as_columns(parts, self._simplex())
            if self.has_absences:
                present = self._at_draws(self.likelihood.chances_present, 4 * _FEW_POINTS)
                means = np.concatenate([draws.mean(axis=-1) for draws in present])
                found |= {f"{part}_presence": means[:, k] for k, part in enumerate(parts)}
        if request.scale in ("alr", "both"):
            found |= summaries.as_columns([f"alr_{part}" for part in parts[:-1]], self._alr())
        if request.scale in self.likelihood.quantities():
            found |= self._quantity()
        if request.above or request.largest:
            each = [self._chances(draws) for draws in self._share_draws()]
            found |= {name: np.concatenate([one[name] for one in each]) for name in each[0]}
        return found

    def _simplex(self) -> np.ndarray:
        if self.alr is not None and not self.has_absences:
            return summaries.summarise_shares(*self.alr, self.request.level, self.noise)
        return np.clip(self._summarised(self._share_draws()), 0, 1)

    def _alr(self) -> np.ndarray:
        if self.alr is not None:
            return summaries.summarise_normal(*self.alr, self.request.level, self.noise)
        return self._summarised(
            _points_last(log_ratios(self.family, x))
            for x in self._observed(self.family, self.own_eta)
        )

    def _quantity(self) -> dict[str, np.ndarray]:
        labels, function = self.likelihood.quantities()[self.request.scale]
        fitted = self.fitted
        offsets = fitted.cloud[:, fitted.model.psi] - fitted.psi
        root = np.linalg.cholesky((offsets.T * fitted.posterior.cloud_weights) @ offsets)
        draws = (
            _points_last(function(self.rows.take(block), eta, fitted.psi + normals @ root.T))
            for block, eta, normals in _eta_draws(*self.own_eta, len(root))
        )
        return summaries.as_columns(labels, self._summarised(draws))

    def _chances(self, draws: np.ndarray) -> dict[str, np.ndarray]:
        parts = self.likelihood.parts
        found = {
            f"{part}_prob_above": (draws[:, parts.index(part)] > threshold).mean(axis=-1)
            for part, threshold in self.request.above.items()
        }
        if self.request.largest:
            top = draws == draws.max(axis=1, keepdims=True)
            # Counts can tie; the tied parts then share the draw.
            wins = (top / top.sum(axis=1, keepdims=True, dtype=np.float32)).mean(
                axis=-1, dtype=float
            )
            found |= {f"{part}_prob_largest": wins[:, k] for k, part in enumerate(parts)}
        return found

    def _share_draws(self) -> Iterator[np.ndarray]:
        if self.has_absences and self.request.kind == "mean":
            count = max(_FEW_POINTS, summaries.enough_points(self.request.level))
            return self._at_draws(self.likelihood.mean_shares, count)
        if self.alr is not None and not self.has_absences:
            return (
                draws for _, draws in summaries.share_draws(*self.alr, _POINTS // 2, self.noise)
            )
        return (
            _points_last(closed(self.likelihood, x))
            for x in self._observed(self.likelihood, self.eta)
        )

    def _at_draws(self, function: Any, count: int) -> Iterator[np.ndarray]:
        return (_points_last(function(eta)) for _, eta, _ in _eta_draws(*self.eta, 0, count))

    def _observed(self, family: Likelihood, eta: Any) -> Iterator[np.ndarray]:
        # Evenly among the sorted values, and few, since each is a call.
        psis = self.fitted.psis[len(self.fitted.psis) // 32 :: 4]
        return (x for _, x in new_observations(family, self.rows, psis, *eta))

    def _summarised(self, draws: Iterator[np.ndarray]) -> np.ndarray:
        return np.concatenate([summaries.summarise_draws(x, self.request.level) for x in draws])


def _points_last(draws: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(draws.transpose(1, 2, 0))
