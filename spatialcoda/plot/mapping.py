"""Maps of predictions at points, on polygons or on a raster."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Literal, NamedTuple, cast

import numpy as np
import pandas as pd

from spatialcoda.plot import canvas, triangle
from spatialcoda.plot.basemap import Basemap, ColourScale, Prediction, Sites, predicted_part
from spatialcoda.plot.canvas import PanelAxes, figure_of, literal_text
from spatialcoda.plot.fonts import legible
from spatialcoda.runtime.errors import DataError, check_choice
from spatialcoda.runtime.hints import Polygons

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.gridspec import SubplotSpec
    from mpltern.ternary import TernaryAxes

_STATISTIC_TITLES = {
    "sd": "uncertainty (sd)",
    "prob_above": "chance above",
    "prob_largest": "chance largest",
    "prob_rise": "chance of a rise",
}

# A fall is red and a rise blue, which colour-blind readers can tell apart.
_DIVERGING = "RdBu"

# A map is a square of this side, or a rectangle of that area within these widths. All are inches.
_MAP_SIDE = 2.3
_MAP_WIDTH_LIMITS = (1.3, 4)
# A panel adds this much to its map, for the colour bar and the title.
_COLOUR_BAR_WIDTH = 0.95
_TITLE_HEIGHT = 0.6
# A panel must be wider than this for a title of full size.
_FULL_TITLE_WIDTH = 2.7
# With more panels than this, the maps shrink by this factor.
_MOST_FULL_SIZE_PANELS = 24
_SHRINKAGE = 0.7
# The figure aims at this width over height. Against that, empty panels count with this weight.
_PAGE_SHAPE = 1.3
_EMPTY_PANEL_PENALTY = 2
# The user's axes are taken to hold up to this many parts in a row.
_MOST_PARTS_PER_ROW = 6

# The three parts' colours, in RGB, lie apart in lightness and from blue to yellow. Those are the
# two axes that colour-blind readers keep.
_CORNER_COLOURS = np.array([[0.98, 0.90, 0.20], [0.30, 0.70, 1.00], [0.42, 0.02, 0.08]])
# The ternary legend has this many tiles along a side.
_LEGEND_TILES = 24


class _PanelContent(NamedTuple):
    part: str
    statistic: str


@legible
def maps(
    prediction: Prediction,
    parts: Sequence[str] | None = None,
    *,
    statistics: Sequence[str] = ("mean", "sd"),
    scale: Literal["simplex", "amount", "alr", "effect"] = "simplex",
    boundary: Polygons | None = None,
    sites: Sites | None = None,
    ax: PanelAxes | None = None,
) -> Figure:
    """Draw a map for each part and statistic. Returns the figure.

    A change has a scale that diverges from zero, and dots where its interval holds zero.

    Parameters
    ----------
    prediction : GeoDataFrame or Dataset
        From `predict`, `predict_raster`, `predict_areas` or `effect`.
    statistics : list of str
        Endings of its columns, such as "mean", "sd", "upper" or "prob_largest".
    scale : {"simplex", "amount", "alr", "effect"}
        Which columns to draw, and so their unit. Values above one are taken as amounts.
    boundary, sites : GeoPandas objects, optional
        Polygons to outline, by default the cells that have values; and points to mark.
    ax : list of axes, optional
    """
    check_choice("scale", scale, ("simplex", "amount", "alr", "effect"))
    available_parts = _parts_on_scale(prediction, scale)
    if not available_parts:
        raise DataError(f"The prediction has no {scale} columns. Predict with scale={scale!r}.")
    parts = available_parts if parts is None else list(parts)
    prefix = "alr_" if scale == "alr" else ""
    names = {
        _PanelContent(part, statistic): f"{prefix}{part}_{statistic}"
        for part in parts
        for statistic in statistics
    }
    is_change = canvas.holds_change(prediction)
    limits = {part: [f"{prefix}{part}_lower", f"{prefix}{part}_upper"] for part in parts}
    limits = {
        part: two for part, two in limits.items() if is_change and set(two) <= set(prediction)
    }
    wanted = [*names.values(), *(name for two in limits.values() for name in two)]
    basemap, values_by_name = _places_and_values(prediction, wanted)

    count = len(parts) * len(statistics)
    width, height = _panel_size(basemap.aspect, count)
    if ax is None:
        columns = _page_shaped_columns(len(parts), len(statistics), width, height)
        contents = [_PanelContent(part, statistic) for part in parts for statistic in statistics]
    else:
        columns = min(len(parts), _MOST_PARTS_PER_ROW)
        contents = _one_statistic_per_row(parts, statistics)
    if scale == "simplex" and _holds_amounts(prediction, values_by_name):
        scale = "amount"
    axes = canvas.panels(
        ax, count=count, columns=columns, width=width, height=height, layout="compressed"
    )

    title_size = "medium" if width > _FULL_TITLE_WIDTH else "small"
    for number, (panel, (part, statistic)) in enumerate(zip(axes, contents, strict=True)):
        multiplier, unit = _display_unit(statistic, scale, is_change=is_change)
        values = values_by_name[names[contents[number]]] * multiplier
        if statistic == "prob_rise" and part in limits:
            # Where nothing changed, the chance of a rise is zero, and would read as a sure fall.
            values = np.where(np.equal(*(values_by_name[end] for end in limits[part])), 50, values)
        artist = basemap.draw(panel, values, **_colours(statistic, values, is_change=is_change))
        title = _STATISTIC_TITLES.get(statistic, statistic)
        if is_change and statistic in ("mean", "median"):
            title = "change"
            if part in limits:
                lower, upper = (values_by_name[name] for name in limits[part])
                basemap.stipple(panel, (lower <= 0) & (upper >= 0))
                unit += "\n(dots: sign uncertain)"
        basemap.draw_outline(panel, np.isfinite(values), boundary)
        if sites is not None:
            basemap.draw_sites(panel, sites)

        bar = panel.figure.colorbar(artist, ax=panel, shrink=0.9, aspect=8 + 12 * basemap.aspect)
        bar.set_label(unit, size="small")
        bar.ax.tick_params(labelsize="small")
        panel.set_title(f"{literal_text(part)}: {title}", size=title_size)
        ends_a_column = number >= count - columns
        starts_a_row = number % columns == 0
        basemap.format_axes(panel, label_x=ends_a_column, label_y=starts_a_row)
    return figure_of(axes[0])


def _places_and_values(
    prediction: Prediction, names: list[str]
) -> tuple[Basemap, dict[str, np.ndarray]]:
    """Return the basemap, and these columns or bands, flattened. A lazy raster is computed once."""
    for name in names:
        check_choice("column", name, list(prediction))
    if hasattr(prediction, "data_vars"):
        # A netCDF file holds its CRS in a variable, which the choice of bands would drop.
        raster = prediction.set_coords([name for name in prediction if prediction[name].ndim == 0])
        prediction = predicted_part(raster[list(dict.fromkeys(names))].compute())
    return Basemap(prediction), {name: np.ravel(prediction[name]) for name in names}


def _holds_amounts(prediction: Prediction, values_by_name: dict[str, np.ndarray]) -> bool:
    """A prediction says so itself, unless it has been through a file."""
    exceeds_one = any((np.abs(values) > 1.001).any() for values in values_by_name.values())
    return exceeds_one or prediction.attrs.get("scale") == "amount"


def _parts_on_scale(prediction: Prediction, scale: str) -> list[str]:
    """Return the parts that have a mean on this scale. Only the alr's columns have a prefix."""
    names = canvas.names_with_means(prediction)
    if scale == "alr":
        return [name.removeprefix("alr_") for name in names if name.startswith("alr_")]
    return [name for name in names if not name.startswith("alr_")]


def _panel_size(aspect: float, panel_count: int) -> tuple[float, float]:
    """Return a panel's width and height in inches, for a map of this height over width."""
    map_width = float(np.clip(_MAP_SIDE / np.sqrt(aspect), *_MAP_WIDTH_LIMITS))
    if panel_count > _MOST_FULL_SIZE_PANELS:
        map_width *= _SHRINKAGE
    return map_width + _COLOUR_BAR_WIDTH, map_width * aspect + _TITLE_HEIGHT


def _page_shaped_columns(part_count: int, statistic_count: int, width: float, height: float) -> int:
    """Choose the number of columns that makes the figure page-shaped, with few empty panels.

    A part's statistics stand side by side, so the number is a multiple of theirs.
    """
    panel_count = part_count * statistic_count
    columns = statistic_count * np.arange(1, part_count + 1)
    rows = np.ceil(panel_count / columns)
    shape_error = np.abs(np.log(columns * width / (rows * height) / _PAGE_SHAPE))
    empty_share = rows * columns / panel_count - 1
    cost = shape_error + _EMPTY_PANEL_PENALTY * empty_share
    return int(columns[cost.argmin()])


def _one_statistic_per_row(parts: Sequence[str], statistics: Sequence[str]) -> list[_PanelContent]:
    """Order the panels for the user's axes: each statistic in turn, for a row's worth of parts."""
    contents = []
    for start in range(0, len(parts), _MOST_PARTS_PER_ROW):
        row_parts = parts[start : start + _MOST_PARTS_PER_ROW]
        for statistic in statistics:
            contents += [_PanelContent(part, statistic) for part in row_parts]
    return contents


def _colours(statistic: str, values: np.ndarray, *, is_change: bool) -> ColourScale:
    if statistic == "sd":
        return {"cmap": "magma_r"}
    if statistic == "prob_rise":
        return {"cmap": _DIVERGING, "vmin": 0, "vmax": 100}
    if not is_change or statistic.startswith("prob_"):
        return {"cmap": "viridis"}
    reach = np.abs(np.nan_to_num(values)).max() or 1.0
    return {"cmap": _DIVERGING, "vmin": -reach, "vmax": reach}


def _display_unit(statistic: str, scale: str, *, is_change: bool) -> tuple[int, str]:
    """Return the multiplier that turns a statistic into the unit shown, and that unit's label."""
    if statistic.startswith("prob_") or statistic == "presence":
        return 100, "probability (%)"
    if scale == "amount":
        return 1, "amount"
    if scale != "simplex":
        return 1, "log-ratio"
    if statistic == "sd" or is_change:
        return 100, "percentage points"
    return 100, "share (%)"


@legible
def class_map(
    prediction: Prediction, *, boundary: Polygons | None = None, ax: PanelAxes | None = None
) -> Figure:
    """Map the likeliest class of `Fit.predict_classes`, and its probability. Returns the figure."""
    columns = [str(column) for column in prediction if str(column).startswith("prob_")]
    classes = [column.removeprefix("prob_") for column in columns]
    basemap, values_by_name = _places_and_values(prediction, columns)
    probabilities = np.array(list(values_by_name.values()))
    has_value = np.isfinite(probabilities[0])
    likeliest = np.nan_to_num(probabilities).argmax(axis=0)

    height = min(3.8 * basemap.aspect + 0.6, 6.5)
    class_panel, probability_panel = canvas.panels(
        ax, count=2, columns=2, width=5.2, height=height, layout="compressed"
    )
    _draw_classes(class_panel, basemap, classes, likeliest, has_value)
    percentages = 100 * probabilities.max(axis=0)
    artist = basemap.draw(probability_panel, percentages, cmap="viridis", vmin=0, vmax=100)
    bar = probability_panel.figure.colorbar(artist, ax=probability_panel, shrink=0.9)
    bar.set_label("probability (%)", size="small")

    titled_panels = [(class_panel, "The likeliest class"), (probability_panel, "Its probability")]
    for panel, title in titled_panels:
        basemap.draw_outline(panel, has_value, boundary)
        basemap.format_axes(panel, label_x=True, label_y=panel is class_panel)
        panel.set_title(title, size="medium")
    return figure_of(class_panel)


def _draw_classes(
    ax: Axes, basemap: Basemap, classes: list[str], likeliest: np.ndarray, has_value: np.ndarray
) -> None:
    """Colour each place by its class. Only the classes that occur get a colour and a key."""
    from matplotlib import colormaps
    from matplotlib.colors import ListedColormap
    from matplotlib.patches import Patch

    occurring, colour_indices = np.unique(likeliest[has_value], return_inverse=True)
    count = len(occurring)
    # Neighbours among these twenty colours share a hue, so the spare ones are taken seven apart.
    spare_colours = colormaps["tab20b"](np.arange(count) * 7 % 20)
    palette = [*canvas.COLOURS, *spare_colours][:count]

    values = np.full(len(has_value), np.nan)
    values[has_value] = colour_indices
    basemap.draw(ax, values, cmap=ListedColormap(palette), vmin=-0.5, vmax=count - 0.5)
    keys = [
        Patch(color=colour, label=literal_text(classes[index]))
        for colour, index in zip(palette, occurring, strict=True)
    ]
    ax.legend(
        handles=keys, loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small"
    )


@legible
def colour_map(
    prediction: Prediction, parts: Sequence[str] | None = None, *, ax: Axes | None = None
) -> Figure:
    """Map three parts' mean shares as one colour, with a ternary legend. Returns the figure.

    With more parts, it shows the subcomposition of `parts`, by default the three largest.
    """
    if canvas.holds_change(prediction):
        raise DataError("A change is no composition, and has no one colour. Use plot_maps.")
    all_parts = _parts_on_scale(prediction, "simplex")
    basemap, values_by_name = _places_and_values(prediction, [f"{part}_mean" for part in all_parts])
    means = pd.DataFrame(values_by_name).set_axis(all_parts, axis="columns")
    parts = triangle.three_parts(means, parts)
    shares = triangle.closed_shares(means[parts])
    limits = triangle.lower_limits(shares)

    # The map gives up a part of its place in the figure to the legend.
    ax = canvas.single_panel(ax, width=8.5, height=min(4.6 * basemap.aspect + 0.8, 6.5))
    grid = cast("SubplotSpec", ax.get_subplotspec()).subgridspec(1, 2, width_ratios=[3, 2])
    ax.set_subplotspec(grid[0])

    # The colours span the zoomed triangle, and not the whole simplex.
    zoomed_shares = (shares - limits) / (1 - limits.sum())
    basemap.draw(ax, _blend_colours(zoomed_shares))
    basemap.draw_outline(ax, np.isfinite(shares[:, 0]))
    basemap.format_axes(ax, label_x=True, label_y=True)
    title = "Mean shares"
    if len(all_parts) > 3:
        title += f" among {literal_text(', '.join(parts))}"
    ax.set_title(title, size="medium")

    figure = figure_of(ax)
    _draw_ternary_legend(triangle.add_triangle(figure, grid[1]), parts, limits)
    return figure


def _draw_ternary_legend(ax: TernaryAxes, parts: Sequence[str], limits: np.ndarray) -> None:
    """Fill the zoomed triangle with small tiles, each in the colour of its centre."""
    from matplotlib.collections import PolyCollection

    triangle.frame_triangle(ax, parts, limits)
    tiles = _triangular_tiles(_LEGEND_TILES)
    corner_shares = limits + tiles * (1 - limits.sum())
    corner_xy = ax.transProjection.transform(corner_shares.reshape(-1, 3)).reshape(-1, 3, 2)
    colours = _blend_colours(tiles.mean(axis=1))
    ax.add_collection(PolyCollection(list(corner_xy), color=colours), autolim=False)


def _triangular_tiles(per_side: int) -> np.ndarray:
    """Cut the simplex into equal triangles. Returns shares, as tiles × corners × parts."""
    # The first two parts span a square lattice, whose squares are each cut in two.
    squares = np.indices((per_side, per_side)).reshape(2, -1).T
    lower_halves = squares[:, None] + [[0, 0], [1, 0], [0, 1]]
    upper_halves = squares[:, None] + [[1, 1], [1, 0], [0, 1]]
    first_two = np.concatenate([lower_halves, upper_halves])
    third = per_side - first_two.sum(axis=-1, keepdims=True)
    tiles = np.concatenate([first_two, third], axis=-1)
    in_simplex = (tiles >= 0).all(axis=(1, 2))
    return tiles[in_simplex] / per_side


def _blend_colours(shares: np.ndarray) -> np.ndarray:
    """Return RGBA for each row of three shares. A row without a prediction is transparent."""
    # Squaring makes the colours near the centre, where most places lie, easier to tell apart.
    weights = shares**2 / (shares**2).sum(axis=1, keepdims=True)
    rgb = np.nan_to_num(weights @ _CORNER_COLOURS).clip(0, 1)
    opacity = np.isfinite(weights[:, 0])
    return np.column_stack([rgb, opacity])
