"""The figures, panels, colours and labels that all plots share."""

from __future__ import annotations

import io
import math
from collections.abc import Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TYPE_CHECKING, Literal, TypeAlias, cast

import numpy as np

from spatialcoda.runtime.errors import DataError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# A figure with several panels takes its axes in any form that `pyplot.subplots` gives, or a list.
PanelAxes: TypeAlias = "Axes | Sequence[Axes] | Sequence[Sequence[Axes]] | np.ndarray"
LayoutEngine: TypeAlias = Literal["constrained", "compressed"]

# These are Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#F0E442", "#999999")
BLUE = COLOURS[0]
ORANGE = COLOURS[5]
GREY = "0.45"
# When the colours run out, these keep the series apart.
MARKERS = ("o", "^", "s", "D", "v")

# A grid of panels gets this much more room, in inches, for its outer labels.
_MARGIN_WIDTH = 0.5
_MARGIN_HEIGHT = 0.4

_is_off_screen = ContextVar("is_off_screen", default=False)


@contextmanager
def off_screen() -> Iterator[None]:
    """Keep new figures out of pyplot, whose windows only the main thread may open on macOS."""
    token = _is_off_screen.set(True)
    try:
        yield
    finally:
        _is_off_screen.reset(token)


def png_of(figure: Figure, dpi: int) -> bytes:
    """Return a figure as the content of a PNG file."""
    content = io.BytesIO()
    figure.savefig(content, format="png", dpi=dpi)
    return content.getvalue()


def new_figure(width: float, height: float, layout: LayoutEngine = "constrained") -> Figure:
    """Return an empty figure of this size in inches."""
    if _is_off_screen.get():
        from matplotlib.figure import Figure

        return Figure(figsize=(width, height), layout=layout)
    from matplotlib import pyplot

    return pyplot.figure(figsize=(width, height), layout=layout)


def single_panel(ax: Axes | None, width: float = 6.0, height: float = 4.0) -> Axes:
    """Return the user's axes, or those of a new figure of this size in inches."""
    return new_figure(width, height).add_subplot() if ax is None else ax


def panels(
    ax: PanelAxes | None,
    *,
    count: int,
    columns: int,
    width: float,
    height: float,
    layout: LayoutEngine = "constrained",
) -> list[Axes]:
    """Return `count` of the user's axes, or a new grid of panels of about this size in inches."""
    if ax is not None:
        axes = flatten_axes(ax)
        if len(axes) < count:
            raise DataError(f"This figure has {count} panels, and ax holds only {len(axes)} axes.")
        return axes[:count]
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    figure = new_figure(width * columns + _MARGIN_WIDTH, height * rows + _MARGIN_HEIGHT, layout)
    return [figure.add_subplot(rows, columns, number) for number in range(1, count + 1)]


def flatten_axes(ax: PanelAxes) -> list[Axes]:
    return list(np.asarray(ax).ravel())


def figure_of(ax: Axes) -> Figure:
    """Return the figure that holds the axes.

    It is a subfigure only if the user drew into one. The type leaves that case out, so that all
    other callers can use `savefig`.
    """
    return cast("Figure", ax.figure)


def literal_text(name: object) -> str:
    """Escape a name from the data, so that Matplotlib does not read it as mathematics."""
    return str(name).replace("$", r"\$")


def hide_top_and_right(ax: Axes) -> None:
    ax.spines[["top", "right"]].set_visible(False)


def holds_change(columns: Iterable[Hashable]) -> bool:
    """Say whether a prediction had a baseline. Its columns show that, also after a file."""
    return any(str(column).endswith("_prob_rise") for column in columns)


def names_with_means(columns: Iterable[Hashable]) -> list[str]:
    """Return the names, such as "sand", that have a column or variable such as "sand_mean"."""
    names = [str(column) for column in columns]
    return [name.removesuffix("_mean") for name in names if name.endswith("_mean")]


def series_style(number: int, patterns: Sequence[str]) -> tuple[str, str]:
    """Return a series' colour, and a hatch or marker that changes each time the colours repeat."""
    repeats, position = divmod(number, len(COLOURS))
    return COLOURS[position], patterns[repeats % len(patterns)]
