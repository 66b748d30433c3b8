"""Summaries at points, on each scale."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import special

from spatialcoda.data.observations import Observations
from spatialcoda.likelihoods import Likelihood
from spatialcoda.numerics.points import normal_points
from spatialcoda.prediction import summaries
from spatialcoda.prediction.fitted import FittedModel, RowArrays
from spatialcoda.runtime.errors import DataError, check_choice, check_level
from spatialcoda.runtime.threads import blocks, thread_map

_POINTS, _FEW_POINTS = 8192, 512
_BLOCK_CELLS = 250_000
_LARGEST_RESULT = 1_000_000_000


@dataclass(frozen=True)
class Request:
    """What to compute for each row."""

    scale: str = "simplex"
    kind: str = "mean"
    level: float = 0.95
    above: Mapping[str, float] = field(default_factory=dict)
    largest: bool = False
    # With these, the result holds nothing but the classes.
    classes: Any = None

    def columns(self, predictor: FittedModel) -> list[str]:
        """The names of the results. Refuses a request that makes no sense."""
        parts, extra = predictor.survey.parts, predictor.likelihood.quantities()
        check_choice("scale", self.scale, ["simplex", "alr", "both", *extra])
        check_choice("kind", self.kind, ["mean"] + ["observation"] * (self.scale not in extra))
        check_level(self.level)
        if self.classes:
            return ["class", *(f"prob_{name}" for name in self.classes.names)]
        if not isinstance(self.above, Mapping):
            raise DataError("above must be a dict from part to share, such as {'clay': 0.3}.")
        for part, threshold in self.above.items():
            check_choice("part", part, parts)
            if not 0 < threshold < 1:
                raise DataError(f"The threshold for {part!r} must be a share between 0 and 1.")
        labels = parts if self.scale in ("simplex", "both") else []
        if self.scale in ("alr", "both"):
            labels = labels + [f"alr_{part}" for part in predictor.likelihood.parts[:-1]]
        if self.scale in extra:
            own = extra[self.scale][0]
            by_part = len(own) == len(parts)
            labels = [own[k] for k in np.argsort(predictor.survey.order)] if by_part else list(own)
        names = [f"{label}_{statistic}" for label in labels for statistic in summaries.STATISTICS]
        if self.scale in ("simplex", "both") and _has_absences(predictor):
            names += [f"{part}_presence" for part in parts]
        names += [f"{part}_prob_above" for part in self.above]
        return names + [f"{part}_prob_largest" for part in parts if self.largest]


def _has_absences(predictor: FittedModel) -> bool:
    return predictor.likelihood.given_presence is not predictor.likelihood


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


def new_observations(
    likelihood: Likelihood,
    rows: Observations,
    psis: np.ndarray,
    mean: np.ndarray,
    covariance: np.ndarray,
) -> Iterator[tuple[slice, np.ndarray]]:
    """What `observe` gives at fixed points, for blocks of rows: points × rows × parts.

    Each of the equally likely `psis` takes its share of the points.
    """
    noise = likelihood.normals_per_part * len(likelihood.parts)
    for block, eta, normals in _eta_draws(mean, covariance, noise):
        shares = zip(np.split(eta, len(psis)), psis, np.split(normals, len(psis)), strict=True)
        own = rows.take(block)
        yield block, np.concatenate([likelihood.observe(own, *share) for share in shares])


def closed(likelihood: Likelihood, observed: np.ndarray) -> np.ndarray:
    """Observations as shares."""
    if likelihood.counts:
        return observed / observed.sum(axis=-1, keepdims=True)
    return special.softmax(observed, axis=-1)


def log_ratios(likelihood: Likelihood, observed: np.ndarray) -> np.ndarray:
    """Observations as alr coordinates. Counts get half a count more, as the data do."""
    logs = np.log(observed + 0.5) if likelihood.counts else observed
    return logs[..., :-1] - logs[..., -1:]


def _eta_draws(
    mean: np.ndarray, covariance: np.ndarray, spare: int, count: int = _POINTS
) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
    """eta (points × rows × P), and `spare` more normal numbers for each point."""
    width = mean.shape[1]
    points, roots = normal_points(count, spare + width), summaries.lower_root(covariance)
    for block in blocks(len(mean), _BLOCK_CELLS // (count * width)):
        eta = mean[block] + (points[:, spare:] @ roots[block].mT).transpose(1, 0, 2)
        yield block, eta, points[:, None, :spare]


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
