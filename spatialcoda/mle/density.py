"""The Dirichlet's density and draws, with other parameters in each row."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from spatialcoda.runtime.errors import DataError


def dirichlet_logpdf(shares: ArrayLike, alpha: ArrayLike) -> np.ndarray:
    """The log density on the simplex, row by row.

    >>> round(float(dirichlet_logpdf([0.2, 0.3, 0.5], [1, 1, 1])), 4)
    0.6931
    """
    values, alpha = np.asarray(shares, dtype=float), _positive(alpha)
    if values.shape[-1:] != alpha.shape[-1:]:
        raise DataError("shares and alpha must have the same number of parts.")
    if (values < 0).any() or (np.abs(values.sum(axis=-1) - 1) > 1e-6).any():
        raise DataError("Shares must not be negative, and must sum to one. Use closure first.")
    constant = special.gammaln(alpha.sum(axis=-1)) - special.gammaln(alpha).sum(axis=-1)
    return constant + special.xlogy(alpha - 1, values).sum(axis=-1)


def dirichlet_sample(alpha: ArrayLike, n: int | None = None, *, rng: Any = None) -> np.ndarray:
    """One composition for each row of `alpha`; with `n`, that many along a new first axis."""
    alpha, generator = _positive(alpha), np.random.default_rng(rng)
    shape = alpha.shape if n is None else (n, *alpha.shape)
    # In logs, since a gamma variable with a small shape underflows.
    logs = (
        np.log(generator.gamma(alpha + 1, size=shape)) - generator.exponential(size=shape) / alpha
    )
    return special.softmax(logs, axis=-1)


def _positive(alpha: ArrayLike) -> np.ndarray:
    values = np.asarray(alpha, dtype=float)
    if values.ndim == 0 or not ((values > 0) & np.isfinite(values)).all():
        raise DataError("alpha must hold one positive, finite number for each part.")
    return values
