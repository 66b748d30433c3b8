"""The LNDM with heavy tails: alr(y) − η is a multivariate t, with the LNDM's Σ as its scale.

A row shows m contrasts. Let P be the W of the normal family in `gaussian`, r the residual, u = Pr
and a = 1 / (ν + rᵀu), for ν degrees of freedom. With n = ν + m,

    ℓ = lnΓ(n/2) − lnΓ(ν/2) − (m/2) log(ν/2) − ½ log|2π CΣCᵀ| + (n/2) log νa,
    ∂ℓ/∂η = n a u,    W = n a (P − 2a uuᵀ).

A far row has a small a, and so pulls little. Along u its W is then negative, which Laplace's
approximation serves badly. So `scale_mixture` integrates ℓ, for expectation propagation.
"""

from dataclasses import dataclass, field
from numbers import Real
from typing import ClassVar, Literal, Self

import numpy as np
from scipy import special

from spatialcoda.components.priors import DegreesOfFreedom, PCSd, Prior
from spatialcoda.data.limits import DetectionLimits
from spatialcoda.data.observations import Observations
from spatialcoda.formula.terms import Terms
from spatialcoda.likelihoods.base import Convolution, ConvolvedScores, Likelihood
from spatialcoda.likelihoods.gaussian import residuals_of, times_precision
from spatialcoda.likelihoods.lndm import LNDM
from spatialcoda.likelihoods.scale_mixture import WhitenedRows, log_t_constant
from spatialcoda.numerics.batches import times_rows
from spatialcoda.numerics.points import symmetric_power
from spatialcoda.runtime.errors import DataError

_DF_PRIOR = DegreesOfFreedom()
_STARTING_DF = 6.0
# Below this share, a prediction's fixed points miss the rows in which a part takes the whole. That
# matters if those rows give this fraction of its mean.
_TRACE_SHARE, _RULING_FRACTION = 0.02, 0.1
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
    zeros, sd, detection_limits
        As for `LNDM`, but zeros can be neither censored nor absent. `sigma2` and `gamma` are the
        t's scales: its variances are df / (df − 2) times those.
    """

    convolves: ClassVar[bool] = True
    zero_treatments: ClassVar[tuple[str, ...]] = ("replace", "shrink", "error")
    reference: str | None = None
    df: float | None = None
    zeros: Literal["replace", "shrink", "error"] = "replace"
    sd: PCSd | None = None
    detection_limits: DetectionLimits | None = None
    _normal: LNDM = field(init=False, repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._expect(sd=PCSd | None, df=Real | None)
        if self.df is not None and not self.df > 2:
            raise DataError(f"df={self.df} must be above 2, or the noise would have no variance.")

    def bind(self, parts: tuple[str, ...], terms: Terms) -> Self:
        normal = LNDM(sd=self.sd).bind(parts, terms)
        return super().bind(parts, terms)._with(sd=normal.sd, _normal=normal)

    def for_weights(self, typical: float) -> Self:
        return self._with(sd=LNDM(sd=self.sd).for_weights(typical).sd)

    def priors(self) -> dict[str, Prior]:
        return self._normal.priors() | ({"df": _DF_PRIOR} if self.df is None else {})

    def start(self, rows: Observations, eta: np.ndarray, covariance: np.ndarray) -> np.ndarray:
        df = self.df or _STARTING_DF
        scales = self._normal.start(rows, eta, covariance * max(1 - 2 / df, 0.5))
        return scales if self.df else np.append(scales, _DF_PRIOR.unbounded(df))

    def average(self, psis: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Average the scale as the LNDM does its covariance, so that their DICs compare."""
        size = len(self._normal.priors())
        return np.append(self._normal.average(psis[:, :size], weights), weights @ psis[:, size:])

    def noise_scale(self, psi: np.ndarray) -> np.ndarray:
        return self._normal.noise(psi[..., : len(self._normal.priors())])

    def parts_ruled_by_tails(self, rows: Observations, psi: np.ndarray) -> list[str]:
        """A t's exponential has no mean, so only the whole bounds a trace part's."""
        scales, df = self._split(psi)
        shares = np.nanmedian(rows.values / rows.totals[:, None], axis=0)
        variances = np.diagonal(self._normal.noise(scales)) / np.median(rows.root_weights) ** 2
        sds = np.sqrt(np.append(variances, variances.min()))
        chances_of_all = special.stdtr(df, np.log(shares) / sds)
        is_ruled = (shares < _TRACE_SHARE) & (chances_of_all > _RULING_FRACTION * shares)
        return [part for part, ruled in zip(self.parts, is_ruled, strict=True) if ruled]

    def log_density(self, rows: Observations, eta: np.ndarray, psi: np.ndarray) -> np.ndarray:
        df, precision, constants = self._given(rows, psi)
        residuals = residuals_of(rows, eta)
        squares = np.einsum("...p,...p", residuals, times_precision(precision, residuals))
        constants = constants + log_t_constant(df, rows.contrast_counts)
        return constants - (df + rows.contrast_counts) / 2 * np.log1p(squares / df)

    def derivatives(
        self, rows: Observations, eta: np.ndarray, psi: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        df, precision, _ = self._given(rows, psi)
        residuals = residuals_of(rows, eta)
        u = times_precision(precision, residuals)
        a = 1 / (df + (residuals * u).sum(axis=1, keepdims=True))
        n_a = (df + rows.contrast_counts[:, None]) * a
        return n_a * u, n_a[..., None] * (precision - 2 * (a * u)[..., None] * u[:, None])

    def convolved(
        self, rows: Observations, psi: np.ndarray, mean: np.ndarray, covariance: np.ndarray
    ) -> Convolution:
        df, precision, constants = self._given(rows, psi)
        whitened, axes = _whitened(rows, precision, mean, covariance)
        integrals = whitened.integrals(df)
        return Convolution(
            log_density=constants + integrals.log_density,
            score=times_rows(axes, integrals.score),
            curvature=axes @ integrals.curvature @ axes.mT,
            safe_curvature=integrals.weight[:, None, None] * precision,
        )

    def convolved_scores(
        self,
        rows: Observations,
        psi: np.ndarray,
        mean: np.ndarray,
        covariance: np.ndarray,
        points: np.ndarray,
    ) -> ConvolvedScores:
        df, precision, constants = self._given(rows, psi)
        whitened, _ = _whitened(rows, precision, mean, covariance)
        integrals = whitened.integrals(df, points)
        # Each coordinate alone is a t too.
        scales, _ = self._split(psi)
        noise = np.diagonal(self._normal.noise(scales)) / rows.root_weights[:, None] ** 2
        residuals = (residuals_of(rows, mean) / np.sqrt(noise)).reshape(-1, 1)
        variances = (np.diagonal(covariance, axis1=1, axis2=2) / noise).reshape(-1, 1)
        pairs = WhitenedRows(residuals, variances, np.ones(noise.size)).integrals(df)
        return ConvolvedScores(
            mean=constants + integrals.mean,
            variance=integrals.variance.clip(0),
            predictive=constants + whitened.log_integral_of_square(df) - integrals.log_density,
            log_density=constants + integrals.log_density,
            pair_log_densities=pairs.log_density.reshape(noise.shape)
            - np.log(2 * np.pi * noise) / 2,
        )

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
        """Return ν, P, and the log of each row's normal density at its centre."""
        scales, df = self._split(psi)
        return df, *self._normal.precision_and_constant(rows, scales)


def _whitened(
    rows: Observations, precision: np.ndarray, mean: np.ndarray, covariance: np.ndarray
) -> tuple[WhitenedRows, np.ndarray]:
    """Return the rows along the axes that make P and η's covariance diagonal, and those axes."""
    root = symmetric_power(precision, 0.5)
    variances, rotations = np.linalg.eigh(root @ covariance @ root)
    axes = root @ rotations
    residuals = times_rows(axes.mT, residuals_of(rows, mean))
    return WhitenedRows(residuals, variances.clip(0), rows.contrast_counts), axes
