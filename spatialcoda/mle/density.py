"""The Dirichlet's density and draws, with another α in each row.

    log p(y) = log Γ(Σα) − Σ log Γ(α_d) + Σ (α_d − 1) log y_d.

A draw closes independent gamma variables with the shapes α_d.
"""

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from spatialcoda.runtime.errors import DataError
from spatialcoda.runtime.hints import Seed
from spatialcoda.simplex.checks import checked_numbers, checked_parts, refuse

# Shares count as closed if their sum is this close to one.
CLOSURE_TOLERANCE = 1e-6


def dirichlet_logpdf(shares: ArrayLike, alpha: ArrayLike) -> np.ndarray:
    """Return the log density on the simplex, row by row.

    Parameters
    ----------
    shares : array
        The parts run along the last axis, and sum to one.
    alpha : array
        Positive concentrations, which are broadcast against the shares.

    Examples
    --------
    >>> round(float(dirichlet_logpdf([0.2, 0.3, 0.5], [1, 1, 1])), 4)
    0.6931
    """
    values = checked_parts(shares)
    alpha = _checked_alpha(alpha)
    if values.shape[-1:] != alpha.shape[-1:]:
        raise DataError("shares and alpha must have the same number of parts.")
    # The negation also catches NaN.
    unclosed = ~(np.abs(values.sum(axis=-1) - 1) <= CLOSURE_TOLERANCE)
    refuse(unclosed, shares, "Shares must all be there, and sum to one. Use closure first")
    log_constant = special.gammaln(alpha.sum(axis=-1)) - special.gammaln(alpha).sum(axis=-1)
    return log_constant + special.xlogy(alpha - 1, values).sum(axis=-1)


def dirichlet_sample(alpha: ArrayLike, n: int | None = None, *, rng: Seed = None) -> np.ndarray:
    """Draw one composition for each row of `alpha`.

    Parameters
    ----------
    alpha : array
        Positive concentrations, with the parts along the last axis.
    n : int, optional
        Draw this many for each row, along a new first axis.
    rng : int or Generator, optional
        The source of random numbers.
    """
    alpha = _checked_alpha(alpha)
    generator = np.random.default_rng(rng)
    if n is not None and not (isinstance(n, int | np.integer) and n >= 0):
        raise DataError(f"The number of draws must be a whole number, not {n!r}.")
    shape = alpha.shape if n is None else (n, *alpha.shape)
    # A gamma variable with a small shape underflows, so its log is drawn instead:
    # Gamma(α) is distributed as Gamma(α + 1) exp(−E / α), where E is exponential.
    gammas = generator.gamma(alpha + 1, size=shape)
    exponentials = generator.exponential(size=shape)
    return special.softmax(np.log(gammas) - exponentials / alpha, axis=-1)


def _checked_alpha(alpha: ArrayLike) -> np.ndarray:
    values = checked_numbers(alpha, "alpha")
    if not (values > 0).all():
        raise DataError("alpha must hold one positive, finite number for each part.")
    return values
