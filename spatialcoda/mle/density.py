"""The Dirichlet's density and draws, with other parameters in each row."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from spatialcoda.runtime.errors import DataError
from spatialcoda.simplex.checks import checked_numbers, checked_parts, refuse


def dirichlet_logpdf(shares: ArrayLike, alpha: ArrayLike) -> np.ndarray:
    """The log density on the simplex, row by row.

    >>> round(float(dirichlet_logpdf([0.2, 0.3, 0.5], [1, 1, 1])), 4)
    0.6931
    """
    values, alpha = checked_parts(shares), _positive(alpha)
    if values.shape[-1:] != alpha.shape[-1:]:
        raise DataError("shares and alpha must have the same number of parts.")
    unclosed = ~(np.abs(values.sum(axis=-1) - 1) <= 1e-6)
    refuse(unclosed, shares, "Shares must all be there, and sum to one. Use closure first")
    constant = special.gammaln(alpha.sum(axis=-1)) - special.gammaln(alpha).sum(axis=-1)
    return constant + special.xlogy(alpha - 1, values).sum(axis=-1)


def dirichlet_sample(alpha: ArrayLike, n: int | None = None, *, rng: Any = None) -> np.ndarray:
    """One composition for each row of `alpha`; with `n`, that many along a new first axis."""
    alpha, generator = _positive(alpha), np.random.default_rng(rng)
    if n is not None and not (isinstance(n, int | np.integer) and n >= 0):
        raise DataError(f"The number of draws must be a whole number, not {n!r}.")
    shape = alpha.shape if n is None else (n, *alpha.shape)
    # In logs, since a gamma variable with a small shape underflows.
    logs = (
        np.log(generator.gamma(alpha + 1, size=shape)) - generator.exponential(size=shape) / alpha
    )
    return special.softmax(logs, axis=-1)


def _positive(alpha: ArrayLike) -> np.ndarray:
    values = checked_numbers(alpha, "alpha")
    if not (values > 0).all():
        raise DataError("alpha must hold one positive, finite number for each part.")
    return values
