"""Derivatives and interpolation of smooth functions."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from spatialcoda.runtime.threads import thread_map

_COMPLEX_STEP = 1e-30
_NODES = chebyshev.chebpts2(15)


def jacobian(
    function: Callable[[np.ndarray], Any], at: np.ndarray, *, batched: bool = False
) -> np.ndarray:
    """Derivatives by each argument, along the first axis, exact to rounding.

    This is the complex step, so the function may not use `abs`, `max` or `float`.
    A `batched` one takes many points at once, along the first axis.
    """
    if len(at) == 0:
        return np.empty((0, *np.shape(function(at))))
    points = at + 1j * _COMPLEX_STEP * np.eye(len(at))
    return np.imag(function(points) if batched else list(map(function, points))) / _COMPLEX_STEP


class Interpolant:
    """A costly, analytic function of one number, as Chebyshev series on unit half-widths.

    A log determinant along one hyperparameter then takes 15 factorisations for a whole
    stretch, whatever the number of fits, and has a derivative without a selected inverse.
    """

    def __init__(self, function: Callable[[float], Any]) -> None:
        self._function = function
        self._series: dict[int, np.ndarray] = {}

    def __call__(self, at: Any) -> Any:
        centre = 2 * round(at.real / 2)
        if centre not in self._series:
            values = list(thread_map(self._function, centre + _NODES))
            self._series[centre] = chebyshev.chebfit(_NODES, values, len(_NODES) - 1)
        return chebyshev.chebval(at - centre, self._series[centre])
