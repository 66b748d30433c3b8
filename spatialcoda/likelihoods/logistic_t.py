"""The LNDM with heavy tails: alr(y) − η is a multivariate t, with the LNDM's Σ as its scale.

A row shows m contrasts. Let P be the W of the normal family in `gaussian`, r the residual, u = Pr
and a = 1 / (ν + rᵀu), for ν degrees of freedom. With n = ν + m,

    ℓ = lnΓ(n/2) − lnΓ(ν/2) − (m/2) log(ν/2) − ½ log|2π CΣCᵀ| + (n/2) log νa,
    ∂ℓ/∂η = n a u,    W = n a (P − 2a uuᵀ),
    skew = n a² [(tr VP − 4a uᵀVu) u + 2 PVu].

A far row has a small a, and so pulls little. Along u its W is then negative.
"""

from dataclasses import dataclass, field
from numbers import Real
from typing import Literal, Self

import numpy as np
from scipy import special

from spatialcoda.components.priors import DEFAULT_SD, DegreesOfFreedom, PCSd, Prior
from spatialcoda.data.limits import DetectionLimits
from spatialcoda.data.observations import Observations
from spatialcoda.formula.terms import Terms
from spatialcoda.likelihoods.base import Likelihood, RowTerms, RowTermsAt
from spatialcoda.likelihoods.gaussian import residuals_of, times_precision
from spatialcoda.likelihoods.lndm import LNDM
from spatialcoda.numerics.batches import times_rows
from spatialcoda.runtime.errors import DataError

_DF_PRIOR = DegreesOfFreedom()
_STARTING_DF = 6.0
# Beyond this ν the t is normal for all purposes, and the difference of lnΓ loses its digits.
_LARGEST_DF = 1e7


@dataclass(frozen=True, eq=False)
class LogisticT(Likelihood):
    """The LNDM with a multivariate t for a row's noise, so that outlying rows pull less.

    Parameters
    ----------
    reference : str, optional
        As for `LNDM`.
    df : float, optional
        The degrees of freedom, above 2. Default: estimated, as the hyperparameter `df`.
    zeros, sd, detection_limits, presence
        As for `LNDM`, but zeros cannot be censored. `sigma2` and `gamma` are the t's scales: its
        variances are df / (df − 2) times those.
    """

    reference: str | None = None
    df: float | None = None
    zeros: Literal["replace", "shrink", "absent", "error"] = "replace"
    sd: PCSd = DEFAULT_SD
    detection_limits: DetectionLimits | None = None
    presence: str | None = None
    _normal: LNDM = field(init=False, repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._expect(sd=PCSd, df=Real | None)
        if self.df is not None and not self.df > 2:
            raise DataError(f"df={self.df} must be above 2, or the noise would have no variance.")

    def bind(self, parts: tuple[str, ...], terms: Terms) -> Self:
        normal = LNDM(sd=self.sd).bind(parts, terms)
        return super().bind(parts, terms)._with(_normal=normal)

    def for_weights(self, typical: float) -> Self:
        return self._with(sd=LNDM(sd=self.sd).for_weights(typical).sd)

    def priors(self) -> dict[str, Prior]:
        return self._normal.priors() | ({"df": _DF_PRIOR} if self.df is None else {})

    def start(self, rows: Observations, eta: np.ndarray, covariance: np.ndarray) -> np.ndarray:
        df = self.df or _STARTING_DF
        scales = self._normal.start(rows, eta, covariance * max(1 - 2 / df, 0.5))
        return scales if self.df else np.append(scales, _DF_PRIOR.unbounded(df))

    def log_density(self, rows: Observations, eta: np.ndarray, psi: np.ndarray) -> np.ndarray:
        df, precision, constants = self._given(rows, psi)
        residuals = residuals_of(rows, eta)
        squares = np.einsum("...p,...p", residuals, times_precision(precision, residuals))
        return constants - (df + rows.contrast_counts) / 2 * np.log1p(squares / df)

    def derivatives(
        self, rows: Observations, eta: np.ndarray, psi: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        return self.terms_given(rows, psi)(eta)[1:]

    def terms_given(self, rows: Observations, psi: np.ndarray) -> RowTermsAt:
        df, precision, constants = self._given(rows, psi)
        coordinates, constant = residuals_of(rows, 0), constants.sum()
        n = df + rows.contrast_counts

        def terms_at(eta: np.ndarray) -> RowTerms:
            residuals = coordinates - eta
            u = times_precision(precision, residuals)
            squares = np.einsum("np,np->n", residuals, u)
            a = 1 / (df + squares)
            gradient = (n * a)[:, None] * u
            curvature = (n * a)[:, None, None] * precision
            curvature -= (2 * a[:, None] * gradient)[:, :, None] * u[:, None]
            return RowTerms(constant - n @ np.log1p(squares / df) / 2, gradient, curvature)

        return terms_at

    def skew(
        self, rows: Observations, eta: np.ndarray, psi: np.ndarray, covariance: np.ndarray
    ) -> np.ndarray:
        df, precision, _ = self._given(rows, psi)
        residuals = residuals_of(rows, eta)
        u = times_precision(precision, residuals)
        a = 1 / (df + (residuals * u).sum(axis=1))
        v_u = times_rows(covariance, u)
        along_u = (covariance * precision).sum(axis=(1, 2)) - 4 * a * (u * v_u).sum(axis=1)
        direction = along_u[:, None] * u + 2 * times_precision(precision, v_u)
        return ((df + rows.contrast_counts) * a**2)[:, None] * direction

    def pair_log_densities(
        self, rows: Observations, eta: np.ndarray, psi: np.ndarray
    ) -> np.ndarray:
        scales, df = self._split(psi)
        variances = np.diagonal(self._normal.noise(scales)) / rows.root_weights[:, None] ** 2
        constants = _log_t_constant(df, 1) - np.log(2 * np.pi * variances) / 2
        return constants - (df + 1) / 2 * np.log1p(residuals_of(rows, eta) ** 2 / variances / df)

    def observe(
        self, rows: Observations, eta: np.ndarray, psi: np.ndarray, normals: np.ndarray
    ) -> np.ndarray:
        """Divide normal noise by the root of a gamma variable, which takes the spare number."""
        scales, df = self._split(psi)
        precisions = special.gammaincinv(df / 2, special.ndtr(normals[..., -1:])) / (df / 2)
        return self._normal.observe(rows, eta, scales, normals / np.sqrt(precisions))

    def _split(self, psi: np.ndarray) -> tuple[np.ndarray, float]:
        """Return the normal family's `psi`, and ν."""
        scales, df = (psi, self.df) if self.df else (psi[:-1], _DF_PRIOR.value(psi[-1]))
        return scales, min(float(df), _LARGEST_DF)

    def _given(self, rows: Observations, psi: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """Return ν, P, and each row's terms of ℓ that do not depend on η."""
        scales, df = self._split(psi)
        precision, normal_constants = self._normal.precision_and_constant(rows, scales)
        constants = _log_t_constant(df, np.arange(len(self.parts)))[rows.contrast_counts]
        return df, precision, normal_constants + constants


def _log_t_constant(df: float, dimensions: np.ndarray | int) -> np.ndarray:
    """Return the log of a t's density at its centre, less that of the normal with its scale."""
    log_ratio = special.gammaln((df + dimensions) / 2) - special.gammaln(df / 2)
    return log_ratio - dimensions * np.log(df / 2) / 2
