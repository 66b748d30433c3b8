"""Adds to formulaic's functions for terms, and converts what they learn to and from saved files.

A *stateful* transform learns constants from the fitted rows, such as a spline's knots, and uses
them again for new rows. formulaic passes those to each call as the dict `_state`.
"""

from typing import Any, TypeAlias

import numpy as np
from formulaic.transforms import C, basis_spline
from formulaic.utils.stateful_transforms import stateful_transform
from numpy.typing import ArrayLike

# One call's constants have names. Each transform of formulaic's chooses their types.
State: TypeAlias = dict[str, Any]

SPLINES = ("bs", "cr", "cc", "cs")
# The slope at a boundary knot is a difference over this fraction of the knots' range.
_SLOPE_STEP = 1e-7


@stateful_transform
def _continued_spline(
    x: ArrayLike, *args: Any, _state: State, **options: Any
) -> dict[int, np.ndarray]:
    """Return B-splines that go on in a straight line beyond their boundary knots.

    With c the point within the knots that is nearest to x, each is b(c) + b′(c) (x − c). The other
    arguments are those that the user wrote for formulaic's `bs`.
    """
    is_learning = "knots" not in _state
    if is_learning or "extrapolation" in options:
        return basis_spline(x, *args, _state=_state, **options)
    x = np.asarray(x, dtype=float)
    lower = _state["lower_bound"]
    upper = _state["upper_bound"]
    nearest = np.clip(x, lower, upper)
    overshoot = x - nearest
    step = _SLOPE_STEP * (upper - lower)
    basis = basis_spline(nearest, *args, _state=_state, **options)
    step_inside = basis_spline(nearest - step * np.sign(overshoot), *args, _state=_state, **options)
    for column in basis:
        rise = basis[column] - step_inside[column]
        basis[column] = basis[column] + rise * np.abs(overshoot) / step
    return basis


@stateful_transform
def _exp10(x: np.ndarray, _state: State) -> np.ndarray:
    """Return 10 to the power x.

    formulaic's function of this name is the tenth power, which fits saved in format 1 go on using.
    """
    if _state.setdefault("tenth_power", False):
        return x**10.0
    return 10.0**x


FUNCTIONS = {"bs": _continued_spline, "exp10": _exp10, "sqrt": np.sqrt, "abs": np.abs, "factor": C}


def constants_from(state: State) -> State:
    """Return one call's state as plain numbers and arrays, which a file can hold.

    Where formulaic numbers a dict from zero, an array serves as well, and takes its place.
    """
    constants = dict(state)
    for name, value in state.items():
        if isinstance(value, dict):
            constants[name] = np.array([value[number] for number in sorted(value)])
    return constants


def state_from(constants: dict[str, State], spellings: dict[str, str]) -> dict[str, State]:
    """Return formulaic's state of its calls, from constants keyed by the user's `spellings`."""
    return {
        call: dict(constants[spelling])
        for call, spelling in spellings.items()
        if spelling in constants
    }
