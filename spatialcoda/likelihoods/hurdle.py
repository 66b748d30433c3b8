"""True zeros: which parts are there, and then the shares of those that are."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from spatialcoda.components.priors import Prior
from spatialcoda.data.observations import Observations
from spatialcoda.likelihoods.base import Likelihood, Quantity, differences

_NODES = 28


@dataclass(frozen=True, eq=False)
class Hurdle(Likelihood):
    """A bound family, whose predictors are followed by a logit for each `optional` part.

    Parts are there independently, given that at least one is. `optional` are their positions.
    """

    family: Likelihood
    optional: tuple[int, ...]

    def __post_init__(self) -> None:
        own = self.family
        vars(self).update(
            parts=own.parts, terms=own.terms, normals_per_part=own.normals_per_part + 1
        )

    @property
    def given_presence(self) -> Likelihood:
        return self.family

    @property
    def per_part(self) -> bool:
        return self.family.per_part

    @property
    def predictors(self) -> tuple[str, ...]:
        return (*self.family.predictors, *(f"presence[{self.parts[k]}]" for k in self.optional))

    @property
    def to_alr(self) -> np.ndarray:
        return np.pad(self.family.to_alr, [(0, 0), (0, len(self.optional))])

    @property
    def shares_at(self) -> slice:
        return slice(len(self.family.predictors))

    def priors(self) -> dict[str, Prior]:
        return self.family.priors()

    def natural(self, theta: np.ndarray) -> np.ndarray:
        return self.family.natural(theta)

    def unbounded(self, values: np.ndarray) -> np.ndarray:
        return self.family.unbounded(values)

    def average(self, psis: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return self.family.average(psis, weights)

    def coefficient_labels(self) -> list[tuple[str, str]]:
        return self.family.coefficient_labels()

    def quantities(self) -> dict[str, tuple[tuple[str, ...], Quantity]]:
        return self.family.quantities()

    def guess(self, rows: Observations) -> np.ndarray:
        logits = 3.0 * rows.positive[:, self.optional] - 1.5
        return np.hstack([self.family.guess(rows.without_zeros), logits])

    def start(self, rows: Observations, eta: np.ndarray, covariance: np.ndarray) -> np.ndarray:
        own = self.shares_at
        return self.family.start(rows.without_zeros, eta[:, own], covariance[own, own])

    def log_density(self, rows: Observations, eta: np.ndarray, psi: np.ndarray) -> np.ndarray:
        eta, logits = self._split(eta)
        presence = self._each(rows, logits).sum(axis=-1) - np.log(self._chance_of_any(logits))
        return self.family.log_density(rows.without_zeros, eta, psi) + presence

    def derivatives(
        self, rows: Observations, eta: np.ndarray, psi: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        own, logits = self._split(eta)
        gradient, curvature, k = 0 * eta, np.zeros((*eta.shape, eta.shape[1])), own.shape[1]
        gradient[:, :k], curvature[:, :k, :k] = self.family.derivatives(
            rows.without_zeros, own, psi
        )
        gradient[:, k:], curvature[:, k:, k:] = self._logit_derivatives(rows, logits)
        return gradient, curvature

    def skew(
        self, rows: Observations, eta: np.ndarray, psi: np.ndarray, covariance: np.ndarray
    ) -> np.ndarray:
        own, logits = self._split(eta)
        k = own.shape[1]

        def trace(shift: np.ndarray) -> np.ndarray:
            curvature = self._logit_derivatives(rows, logits + shift)[1]
            return (curvature * covariance[:, k:, k:]).sum(axis=(1, 2)) / 2

        first = self.family.skew(rows.without_zeros, own, psi, covariance[:, :k, :k])
        return np.hstack([first, differences(trace, logits.shape[1]).reshape(-1, len(eta)).T])

    def parameter_gradient(
        self,
        rows: Observations,
        eta: np.ndarray,
        psi: np.ndarray,
        covariance: np.ndarray,
        correction: np.ndarray,
    ) -> np.ndarray:
        own = self.shares_at
        given = eta[:, own], psi, covariance[:, own, own], correction[:, own]
        return self.family.parameter_gradient(rows.without_zeros, *given)

    def scored_pairs(self, rows: Observations) -> np.ndarray:
        return rows.present[:, :-1] & rows.present[:, -1:]

    def pair_log_densities(self, rows: Observations, eta: np.ndarray, psi: np.ndarray) -> Any:
        eta, logits = self._split(eta)
        each, both = np.zeros((*eta.shape[:-1], len(self.parts))), ~np.isnan(self.coordinates(rows))
        each[..., self.optional] = self._each(rows, logits)
        ratios = self.family.pair_log_densities(rows.without_zeros, eta, psi)
        return np.where(both, ratios, 0) + each[..., :-1] + each[..., -1:]

    def observe(
        self, rows: Observations, eta: np.ndarray, psi: np.ndarray, normals: np.ndarray
    ) -> np.ndarray:
        size, chances = len(self.parts), self._chances(eta)
        logs = self.family.observe(rows, self._split(eta)[0], psi, normals[..., :-size])
        # Until a part is there, each next one's chance is that given at least one of the rest.
        with np.errstate(divide="ignore"):
            rest = -np.expm1(np.cumsum(np.log1p(-chances[..., ::-1]), axis=-1))[..., ::-1]
        levels = special.ndtr(normals[..., -size:])
        first = (levels * rest <= chances).argmax(axis=-1)[..., None]
        there = (np.arange(size) == first) | ((np.arange(size) > first) & (levels <= chances))
        return np.where(there, logs, -np.inf)

    def chances_present(self, eta: np.ndarray) -> np.ndarray:
        return self._chances(eta) / self._chance_of_any(self._split(eta)[1])[..., None]

    def mean_shares(self, eta: np.ndarray) -> np.ndarray:
        """Averaged over the patterns of presence, by 1/x = ∫ exp(−t x) dt on a grid in log t."""
        logs = np.log(np.maximum(super().mean_shares(eta), 1e-12)).astype("f4")
        chances, total = self._chances(eta).astype("f4").clip(1e-12), np.zeros_like(logs)
        step = (9.5 - logs.min(axis=-1, keepdims=True)) / np.float32(_NODES - 1)
        for node in range(_NODES):
            scaled = np.exp(logs + (node * step - 7))
            there = chances * np.exp(-np.minimum(scaled, 50))
            either = there + (1 - chances)
            total += either.prod(axis=-1, keepdims=True) * (scaled * there / either)
        total = total.astype(float)
        return total / total.sum(axis=-1, keepdims=True)

    def _split(self, eta: np.ndarray) -> list[np.ndarray]:
        return np.split(eta, [self.shares_at.stop], axis=-1)

    def _chances(self, eta: np.ndarray) -> np.ndarray:
        chances = np.ones((*eta.shape[:-1], len(self.parts)))
        chances[..., self.optional] = special.expit(self._split(eta)[1].clip(-200))
        return chances

    def _chance_of_any(self, logits: np.ndarray) -> np.ndarray:
        if len(self.optional) < len(self.parts):
            return np.ones(logits.shape[:-1])
        return -np.expm1(-np.logaddexp(0, logits.clip(-200)).sum(axis=-1))

    def _each(self, rows: Observations, logits: np.ndarray) -> np.ndarray:
        terms = rows.positive[:, self.optional] * logits - np.logaddexp(0, logits)
        return terms * rows.present[:, self.optional]

    def _logit_derivatives(
        self, rows: Observations, logits: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        chances, odds = special.expit(logits), 1 / self._chance_of_any(logits)[:, None] - 1
        counted = rows.present[:, self.optional] + odds
        own = (counted * chances * (1 - chances))[..., None] * np.eye(logits.shape[1])
        together = (odds * (1 + odds) * chances)[..., None] * chances[:, None]
        return rows.positive[:, self.optional] - counted * chances, own - together
