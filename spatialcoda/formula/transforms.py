"""The functions that terms call, and the constants that some of them learn."""

from typing import Any

import numpy as np

FUNCTIONS: dict[str, Any] = {}


def constants_from(state: dict[str, Any]) -> dict[str, Any]:
    """formulaic's state of one call, as plain numbers and arrays."""
    return {
        name: np.array([value[k] for k in sorted(value)]) if isinstance(value, dict) else value
        for name, value in state.items()
    }


def state_from(constants: dict[str, Any], calls: dict[str, str]) -> dict[str, Any]:
    """The inverse, for all calls. An array serves where formulaic numbers a dict from zero."""
    return {calls[call]: dict(values) for call, values in constants.items()}
