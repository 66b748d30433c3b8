"""A hurdle model for true zeros: which parts are present, and then the shares of those that are.

Each optional part has a logit x, and z = 1 if it is present. Parts are present independently with
probabilities p = expit(x), given that at least one is. That event has the probability
P = 1 − Π(1 − p), which is one unless every part is optional. So

    ℓ = ℓ_family(the positive parts) + Σ [z x − log(1 + eˣ)] − log P.

The two halves share no predictor, so W is block diagonal. With the odds o = 1/P − 1 that no part
is present, the logits have

    ∂ℓ/∂x = z − (1 + o) p,    W = diag[(1 + o) p (1 − p)] − o (1 + o) ppᵀ.

A missing part drops out of the sum, and so has o in place of 1 + o in its gradient and diagonal.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from spatialcoda.components.priors import Prior
from spatialcoda.data.observations import Observations
from spatialcoda.likelihoods.base import Likelihood, Quantity, RowTerms, RowTermsAt
from spatialcoda.numerics.calculus import differences
from spatialcoda.runtime.compiling import compiled

# A first guess gives a part this logit where it is present, and minus this elsewhere.
_GUESSED_LOGIT = 1.5
# This bound keeps a probability of presence from underflowing.
_SMALLEST_LOGIT = -200

# The grid of `mean_shares` starts at this log t. It spans this much, less the smallest log share.
_FIRST_LOG_T = -7
_LOG_T_SPAN = 9.5
_NODE_COUNT = 28
# These bounds keep that integrand from underflowing in single precision.
_SMALLEST_FRACTION = 1e-12
_LARGEST_EXPONENT = 50


@dataclass(frozen=True, eq=False)
class Hurdle(Likelihood):
    """A bound family, whose predictors are followed by a logit for each optional part.

    Attributes
    ----------
    family
        The likelihood of the positive parts. The user's `options` are on it, not on the hurdle.
    optional
        The positions of the parts that can be absent.
    """

    family: Likelihood
    optional: tuple[int, ...]

    def __post_init__(self) -> None:
        # The class is frozen, so it refuses plain assignment.
        object.__setattr__(self, "parts", self.family.parts)
        object.__setattr__(self, "terms", self.family.terms)
        object.__setattr__(self, "normals_per_part", self.family.normals_per_part + 1)

    @property
    def given_presence(self) -> Likelihood:
        return self.family

    @property
    def per_part(self) -> bool:
        return self.family.per_part

    @property
    def predictors(self) -> tuple[str, ...]:
        logits = [f"presence[{self.parts[position]}]" for position in self.optional]
        return (*self.family.predictors, *logits)

    @property
    def to_alr(self) -> np.ndarray:
        return np.pad(self.family.to_alr, [(0, 0), (0, len(self.optional))])

    @property
    def shares_at(self) -> slice:
        return slice(len(self.family.predictors))

    @property
    def _logits_at(self) -> slice:
        """The columns of `eta` that hold the logits."""
        return slice(len(self.family.predictors), None)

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

    def rough_eta(self, rows: Observations) -> np.ndarray:
        logits = np.where(rows.positive[:, self.optional], _GUESSED_LOGIT, -_GUESSED_LOGIT)
        return np.hstack([self.family.rough_eta(rows.without_zeros), logits])

    def start(self, rows: Observations, eta: np.ndarray, covariance: np.ndarray) -> np.ndarray:
        shares_at = self.shares_at
        return self.family.start(
            rows.without_zeros, eta[:, shares_at], covariance[shares_at, shares_at]
        )

    def log_density(self, rows: Observations, eta: np.ndarray, psi: np.ndarray) -> np.ndarray:
        logits = eta[..., self._logits_at]
        of_shares = self.family.log_density(rows.without_zeros, eta[..., self.shares_at], psi)
        of_presence = self._bernoulli_terms(rows, logits).sum(axis=-1)
        of_presence = of_presence - np.log(self._chance_of_any(logits))
        return of_shares + of_presence

    def derivatives(
        self, rows: Observations, eta: np.ndarray, psi: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        return self.terms_given(rows, psi)(eta)[1:]

    def terms_given(self, rows: Observations, psi: np.ndarray) -> RowTermsAt:
        shares_at = self.shares_at
        logits_at = self._logits_at
        share_terms_at = self.family.terms_given(rows.without_zeros, psi)
        logit_terms_at = self._logit_terms(rows)

        def terms_at(eta: np.ndarray) -> RowTerms:
            of_shares = share_terms_at(eta[:, shares_at])
            of_logits = logit_terms_at(eta[:, logits_at])
            curvature = np.zeros((*eta.shape, eta.shape[1]))
            curvature[:, shares_at, shares_at] = of_shares.curvature
            curvature[:, logits_at, logits_at] = of_logits.curvature
            gradient = np.concatenate([of_shares.score, of_logits.score], axis=1)
            return RowTerms(of_shares.value + of_logits.value, gradient, curvature)

        return terms_at

    def skew(
        self, rows: Observations, eta: np.ndarray, psi: np.ndarray, covariance: np.ndarray
    ) -> np.ndarray:
        shares_at = self.shares_at
        logits_at = self._logits_at
        logit_terms_at = self._logit_terms(rows)

        def half_trace(shift: np.ndarray) -> np.ndarray:
            curvature = logit_terms_at(eta[:, logits_at] + shift).curvature
            return (curvature * covariance[:, logits_at, logits_at]).sum(axis=(1, 2)) / 2

        of_shares = self.family.skew(
            rows.without_zeros, eta[:, shares_at], psi, covariance[:, shares_at, shares_at]
        )
        # The reshape keeps two axes when no part is optional.
        of_presence = differences(half_trace, len(self.optional)).reshape(-1, len(eta)).T
        return np.hstack([of_shares, of_presence])

    def parameter_gradient(
        self,
        rows: Observations,
        eta: np.ndarray,
        psi: np.ndarray,
        covariance: np.ndarray,
        mode_to_mean: np.ndarray,
    ) -> np.ndarray:
        shares_at = self.shares_at
        return self.family.parameter_gradient(
            rows.without_zeros,
            eta[:, shares_at],
            psi,
            covariance[:, shares_at, shares_at],
            mode_to_mean[:, shares_at],
        )

    def scored_pairs(self, rows: Observations) -> np.ndarray:
        """Mark the pairs with neither part missing. A zero is scored, as an absence."""
        return rows.not_missing[:, :-1] & rows.not_missing[:, -1:]

    def pair_log_densities(
        self, rows: Observations, eta: np.ndarray, psi: np.ndarray
    ) -> np.ndarray:
        """Score the presence of each pair's two parts, and their ratio if both are present."""
        of_presence = np.zeros((*eta.shape[:-1], len(self.parts)))
        of_presence[..., self.optional] = self._bernoulli_terms(rows, eta[..., self._logits_at])
        of_ratio = self.family.pair_log_densities(rows.without_zeros, eta[..., self.shares_at], psi)
        has_ratio = ~np.isnan(self.coordinates(rows))
        independent = (
            np.where(has_ratio, of_ratio, 0) + of_presence[..., :-1] + of_presence[..., -1:]
        )
        if len(self.optional) < len(self.parts):
            return independent
        return independent + self._log_ratio_given_any(rows, eta)

    def _log_ratio_given_any(self, rows: Observations, eta: np.ndarray) -> np.ndarray:
        """Return log [P(any part | the pair's presence) / P], where every part is optional."""
        logits = eta[..., self._logits_at]
        log_absent = -np.logaddexp(0, logits.clip(_SMALLEST_LOGIT))[..., np.argsort(self.optional)]
        of_others = log_absent.sum(axis=-1, keepdims=True) - log_absent[..., :-1]
        any_other = -np.expm1(of_others - log_absent[..., -1:])
        either_present = rows.positive[:, :-1] | rows.positive[:, -1:]
        given_pair = np.where(either_present, 1, np.maximum(any_other, np.finfo(float).tiny))
        return np.log(given_pair / self._chance_of_any(logits)[..., None])

    def observe(
        self, rows: Observations, eta: np.ndarray, psi: np.ndarray, normals: np.ndarray
    ) -> np.ndarray:
        for_shares, for_presence = np.split(normals, [-len(self.parts)], axis=-1)
        logs = self.family.observe(rows, eta[..., self.shares_at], psi, for_shares)
        present = _at_least_one(self.independent_chances(eta), special.ndtr(for_presence))
        return np.where(present, logs, -np.inf)

    def chances_present(self, eta: np.ndarray) -> np.ndarray:
        """Return p / P, each part's probability of being present given that some part is."""
        chance_of_any = self._chance_of_any(eta[..., self._logits_at])
        return self.independent_chances(eta) / chance_of_any[..., None]

    def mean_shares(self, eta: np.ndarray) -> np.ndarray:
        """Average the shares over all patterns of presence.

        The identity 1/x = ∫ exp(−tx) dt turns the sum over patterns into one integral:

            E[z_d μ_d / Σ zμ] ∝ ∫ tμ_d p_d exp(−tμ_d) Π_{e≠d} E[exp(−t z_e μ_e)] d log t.

        It is summed on an even grid in log t. Closing the result supplies all constant factors.
        """
        log_mu = np.log(np.maximum(super().mean_shares(eta), _SMALLEST_FRACTION))
        log_mu = log_mu.astype(np.float32)
        chances = self.independent_chances(eta).astype(np.float32).clip(_SMALLEST_FRACTION)
        spacing = (_LOG_T_SPAN - log_mu.min(axis=-1, keepdims=True)) / np.float32(_NODE_COUNT - 1)
        integral = np.zeros_like(log_mu)
        for node in range(_NODE_COUNT):
            t_mu = np.exp(log_mu + (node * spacing + _FIRST_LOG_T))
            if_present = chances * np.exp(-np.minimum(t_mu, _LARGEST_EXPONENT))
            factors = if_present + (1 - chances)
            integral += factors.prod(axis=-1, keepdims=True) * (t_mu * if_present / factors)
        unclosed = integral.astype(float)
        return unclosed / unclosed.sum(axis=-1, keepdims=True)

    def independent_chances(self, eta: np.ndarray) -> np.ndarray:
        """Return p for all D parts. It is one for a part that is not optional."""
        chances = np.ones((*eta.shape[:-1], len(self.parts)))
        chances[..., self.optional] = special.expit(eta[..., self._logits_at].clip(_SMALLEST_LOGIT))
        return chances

    def _chance_of_any(self, logits: np.ndarray) -> np.ndarray:
        """Return P, the probability that at least one part is present."""
        if len(self.optional) < len(self.parts):
            return np.ones(logits.shape[:-1])
        return -np.expm1(-np.logaddexp(0, logits.clip(_SMALLEST_LOGIT)).sum(axis=-1))

    def _bernoulli_terms(self, rows: Observations, logits: np.ndarray) -> np.ndarray:
        """Return z x − log(1 + eˣ) for each optional part, or zero where it is missing."""
        not_missing = rows.not_missing[:, self.optional]
        return (rows.positive[:, self.optional] * logits - np.logaddexp(0, logits)) * not_missing

    def _logit_terms(self, rows: Observations) -> RowTermsAt:
        """Return the function from the logits to their terms."""
        present = np.ascontiguousarray(rows.positive[:, self.optional])
        not_missing = np.ascontiguousarray(rows.not_missing[:, self.optional])
        all_optional = len(self.optional) == len(self.parts)

        def terms_at(logits: np.ndarray) -> RowTerms:
            return RowTerms(*_presence_terms(logits.copy(), present, not_missing, all_optional))

        return terms_at


@compiled
def _presence_terms(
    logits: np.ndarray, present: np.ndarray, not_missing: np.ndarray, all_optional: bool
) -> tuple[float, np.ndarray, np.ndarray]:
    """Return the sum of the rows' log chances, with each row's gradient and W in the logits."""
    row_count, width = logits.shape
    value = 0.0
    gradient = np.empty((row_count, width))
    curvature = np.empty((row_count, width, width))
    chances = np.empty(width)
    for n in range(row_count):
        log_none = 0.0
        for d in range(width):
            x = logits[n, d]
            softplus = max(x, 0.0) + math.log1p(math.exp(-abs(x)))
            chances[d] = math.exp(x - softplus)
            log_none -= max(softplus, math.exp(_SMALLEST_LOGIT))
            value += not_missing[n, d] * (present[n, d] * x - softplus)
        chance_of_any = -math.expm1(log_none) if all_optional else 1.0
        value -= math.log(chance_of_any)
        odds = 1 / chance_of_any - 1
        for d in range(width):
            expected = (not_missing[n, d] + odds) * chances[d]
            gradient[n, d] = present[n, d] - expected
            for e in range(width):
                curvature[n, d, e] = -odds * chances[d] * ((1 + odds) * chances[e])
            curvature[n, d, d] += expected * (1 - chances[d])
    return value, gradient, curvature


def _at_least_one(chances: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
    """Draw independent events along the last axis, given that at least one of them occurs.

    Until one has occurred, each event's chance is that given at least one of it and the rest.
    After that, the events have their plain chances.
    """
    with np.errstate(divide="ignore"):
        log_none_from_here = np.cumsum(np.log1p(-chances[..., ::-1]), axis=-1)
    any_from_here = -np.expm1(log_none_from_here)[..., ::-1]
    first = (uniforms * any_from_here <= chances).argmax(axis=-1)[..., None]
    positions = np.arange(chances.shape[-1])
    return (positions == first) | ((positions > first) & (uniforms <= chances))
