"""Figures, panels and colours that all plots share."""

from typing import Any

import numpy as np

from spatialcoda.runtime.errors import DataError

# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#F0E442", "#999999")
BLUE, ORANGE, GREY = COLOURS[0], COLOURS[5], "0.45"


def new_figure(width: float, height: float, layout: str = "constrained") -> Any:
    from matplotlib import pyplot

    return pyplot.figure(figsize=(width, height), layout=layout)


def single(ax: Any, width: float = 6.0, height: float = 4.0, **options: Any) -> Any:
    """The user's axes, or new ones."""
    return new_figure(width, height).add_subplot(**options) if ax is None else ax


def panels(
    ax: Any, count: int, columns: int, width: float, height: float, layout: str = "constrained"
) -> list[Any]:
    """The user's axes, or a new grid of panels, each of about this size in inches."""
    if ax is not None:
        if len(given := list(np.ravel(ax))) < count:
            raise DataError(f"This figure has {count} panels, and ax holds only {len(given)} axes.")
        return given[:count]
    columns = min(columns, count)
    rows = -(-count // columns)
    figure = new_figure(width * columns + 0.5, height * rows + 0.4, layout)
    return [figure.add_subplot(rows, columns, k + 1) for k in range(count)]


def plain(text: Any) -> str:
    """A name from the data, safe from being read as mathematics."""
    return str(text).replace("$", r"\$")


def tidy(ax: Any) -> None:
    ax.spines[["top", "right"]].set_visible(False)


def labels_of(table: Any, statistic: str = "mean") -> list[str]:
    """The labels that have a column or variable for this statistic."""
    suffix = f"_{statistic}"
    return [str(name).removesuffix(suffix) for name in table if str(name).endswith(suffix)]
