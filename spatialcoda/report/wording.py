"""Components in words."""

from dataclasses import fields
from typing import Any


def describe(component: Any) -> str:
    """A component as it would be typed, without the options that are empty or long."""
    shown = [f.name for f in fields(component) if f.init and f.repr]
    values = {name: getattr(component, name) for name in shown}
    options = [
        f"{name}={describe(value) if hasattr(value, 'priors') else _short(value)}"
        for name, value in values.items()
        if value is not None and name not in ("name", "detection_limits", "reference")
    ]
    return f"{type(component).__name__}({', '.join(options)})"


def _short(value: Any) -> str:
    if hasattr(value, "cdf"):
        return f"{type(value).__name__}({', '.join(f'{x:.4g}' for x in vars(value).values())})"
    return repr(value)
