"""The functions that terms call, and the constants that some of them learn."""

from typing import Any

import numpy as np
from formulaic.transforms import C, basis_spline
from formulaic.utils.stateful_transforms import stateful_transform

SPLINES = ("bs", "cr", "cc", "cs")


@stateful_transform
def _continued_spline(x: Any, *args: Any, _state: Any = None, **options: Any) -> Any:
    """B-splines that go on in a straight line beyond their boundary knots."""
    if "knots" not in _state or "extrapolation" in options:
        return basis_spline(x, *args, _state=_state, **options)
    x, low, high = np.asarray(x, dtype=float), _state["lower_bound"], _state["upper_bound"]
    inside, step = np.clip(x, low, high), 1e-7 * (high - low)
    columns, near = (
        basis_spline(at, *args, _state=_state, **options)
        for at in (inside, inside - step * np.sign(x - inside))
    )
    for key in columns:
        columns[key] = columns[key] + (columns[key] - near[key]) * np.abs(x - inside) / step
    return columns


@stateful_transform
def _exp10(x: Any, _state: Any = None) -> Any:
    """formulaic's own is the tenth power, which fits saved in format 1 go on using."""
    return x**10.0 if _state.setdefault("tenth_power", False) else 10.0**x


FUNCTIONS = {"bs": _continued_spline, "exp10": _exp10, "sqrt": np.sqrt, "abs": np.abs, "factor": C}


def constants_from(state: dict[str, Any]) -> dict[str, Any]:
    """formulaic's state of one call, as plain numbers and arrays."""
    return {
        name: np.array([value[k] for k in sorted(value)]) if isinstance(value, dict) else value
        for name, value in state.items()
    }


def state_from(constants: dict[str, Any], calls: dict[str, str]) -> dict[str, Any]:
    """The inverse, for all calls. An array serves where formulaic numbers a dict from zero."""
    return {calls[call]: dict(values) for call, values in constants.items()}
