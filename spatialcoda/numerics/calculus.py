"""Derivatives and interpolation of analytic functions.

Derivatives come from the complex step. It subtracts nothing, so h can be tiny:

    ∂f/∂xⱼ = Im f(x + i h eⱼ) / h + O(h²).

A costly function of one number is replaced by a Chebyshev series around the nearest even number c:

    f(x) ≈ Σₖ aₖ Tₖ(x − c),    for |x − c| ≤ 1.
"""

from collections.abc import Callable
from typing import Generic, TypeVar, cast

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import ArrayLike

from spatialcoda.runtime.errors import NoSolution
from spatialcoda.runtime.threads import batched_map

# An interpolated function returns a number, or an array of them.
Value = TypeVar("Value", bound=ArrayLike)

_COMPLEX_STEP = 1e-30
_DIFFERENCE_STEP = 1e-4


def jacobian(
    function: Callable[[np.ndarray], ArrayLike], at: np.ndarray, *, batched: bool = False
) -> np.ndarray:
    """Return the derivatives by each argument, along the first axis. They are exact to rounding.

    The function gets complex numbers, so it may not use `abs`, `max` or `float`.
    A `batched` one takes many points at once, along the first axis.
    """
    if len(at) == 0:
        return np.empty((0, *np.shape(function(at))))
    points = at + 1j * _COMPLEX_STEP * np.eye(len(at))
    values = function(points) if batched else np.array([function(point) for point in points])
    return np.imag(values) / _COMPLEX_STEP


def differences(function: Callable[[np.ndarray], np.ndarray | float], size: int) -> np.ndarray:
    """Differentiate a function of `size` numbers at zero, by central differences.

    The derivatives run along the first axis of the result.
    """
    steps = _DIFFERENCE_STEP * np.eye(size)
    return np.array([(function(step) - function(-step)) / 2 / _DIFFERENCE_STEP for step in steps])


class Interpolant(Generic[Value]):
    """A piecewise Chebyshev series for a costly, analytic function of one number.

    A piece is fitted when it is first needed. A log determinant along one hyperparameter then
    takes 15 factorisations for an interval of width two, whatever the number of fits, and has a
    derivative without a selected inverse.
    """

    def __init__(self, function: Callable[[float], Value], node_count: int = 15) -> None:
        self._function = function
        self._nodes = chebyshev.chebpts2(node_count)
        self._values_to_series = np.linalg.inv(chebyshev.chebvander(self._nodes, node_count - 1)).T
        # A piece is None if the function fails at one of its nodes.
        self._series_by_centre: dict[int, np.ndarray | None] = {}

    def __call__(self, at: complex | np.inexact) -> Value:
        """Return the series' value, in the shape of the function's. `at` may be complex.

        Raises `NoSolution` if the function does so on this piece.
        """
        centre, series = self._piece(at.real)
        if series is None:
            raise NoSolution("The function has no value near this point.")
        polynomials = [1.0, at - centre]
        while len(polynomials) < len(self._nodes):
            polynomials.append(2 * (at - centre) * polynomials[-1] - polynomials[-2])
        return cast(Value, series @ np.array(polynomials))

    def reaches(self, at: float) -> bool:
        """Say whether the series has a value here."""
        return self._piece(at)[1] is not None

    def _piece(self, at: float) -> tuple[int, np.ndarray | None]:
        """Return the nearest centre, and the coefficients of its series along their last axis."""
        centre = 2 * round(at / 2)
        if centre not in self._series_by_centre:
            try:
                values = batched_map(self._function, list(centre + self._nodes))
                self._series_by_centre[centre] = np.stack(values, axis=-1) @ self._values_to_series
            except NoSolution:
                self._series_by_centre[centre] = None
        return centre, self._series_by_centre[centre]
