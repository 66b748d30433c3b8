"""Each figure draws the numbers that it is given."""

from unittest import mock

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
from matplotlib import pyplot
from support import FAMILIES, FORMULA, coarse_field, simulate

import spatialcoda as sc


@pytest.fixture(autouse=True)
def closed_figures():
    settings = dict(pyplot.rcParams)
    yield
    pyplot.close("all")
    assert dict(pyplot.rcParams) == settings


def test_maps_of_cells_dots_polygons_and_rasters(meuse, meuse_fit):
    tiles = meuse.grid[:30].set_geometry(shapely.buffer(meuse.grid.geometry[:30], 20))
    raster = meuse_fit.predict_raster({"dist": 0.2, "soil": 1}, resolution=200)
    for prediction in [*map(meuse_fit.predict, (meuse.grid, meuse.sites, tiles)), raster]:
        panels = {ax.get_title(): ax for ax in meuse_fit.plot_maps(prediction).axes}
        drawn = panels["lead: uncertainty (sd)"].collections[0].get_array()
        assert drawn.mean() == pytest.approx(100 * float(prediction["lead_sd"].mean()), rel=1e-5)
        figure = meuse_fit.plot_colour_map(prediction, ["cadmium", "copper", "lead"])
        figure.canvas.draw()
        assert figure.axes[1].get_tlabel() == "cadmium"


def test_polygons_have_their_colours_and_holes_after_one_drawing():
    # The hole runs the same way as its shell.
    holed = shapely.Polygon(shapely.box(0, 0, 3, 3).exterior, [shapely.box(1, 1, 2, 2).exterior])
    islands = shapely.MultiPolygon([shapely.box(4, 0, 5, 1), shapely.box(4, 2, 5, 3)])
    shapes = [shapely.Point(3.5, 0.5), holed, shapely.box(4, 1.2, 5, 1.8), islands]
    prediction = geopandas.GeoDataFrame({"a_mean": [0.9, 0.1, np.nan, 0.5]}, geometry=shapes)
    with mock.patch("matplotlib.figure.Figure.draw") as draw:
        figure = sc.plot.maps(prediction, statistics=["mean"])
    draw.assert_not_called()

    figure.canvas.draw()
    image = np.asarray(figure.canvas.buffer_rgba())[::-1]
    places = [(0.5, 0.5), (4.5, 0.5), (4.5, 2.5), (3.5, 0.5), (1.5, 1.5), (4.5, 1.5)]
    columns, rows = figure.axes[0].transData.transform(places).astype(int).T
    colours = pyplot.colormaps["viridis"]([0, 0.5, 0.5, 1], bytes=True)
    # Rounding to bytes can differ by one.
    np.testing.assert_allclose(image[rows, columns], [*colours, *[[255] * 4] * 2], atol=1)


def test_charts_on_the_users_axes(meuse_fit):
    axes = pyplot.subplots(1, 4)[1]
    assert meuse_fit.plot_coefficients(ax=axes[0]) is axes[0].figure
    np.testing.assert_allclose(axes[0].lines[1].get_xdata(), meuse_fit.coefficients["mean"])
    assert meuse_fit.plot_mesh(ax=axes[1]).collections[0].get_offsets().shape == (155, 2)
    assert meuse_fit.plot_shares("soil", ax=axes[2]) is axes[2] and len(axes[2].lines) == 4
    table = sc.compare(
        [meuse_fit, sc.Model(meuse_fit.model.formula, sc.datasets.load_meuse().sites).fit()],
        by="waic",
    )
    assert sc.plot.comparison(table, ax=axes[3]).get_xlabel().startswith("waic")
    with pytest.raises(sc.DataError, match="8 panels"):
        meuse_fit.plot_maps(ax=axes)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.slow
def test_every_family_draws(family):
    fit = sc.Model.of_type(
        "VI", FORMULA, simulate(family=family), field=coarse_field(), family=family
    ).fit(integration="mode")
    densities, residuals, ternary = (
        fit.plot_hyperparameters(),
        fit.plot_residuals(),
        fit.plot_ternary("u"),
    )
    assert [ax.get_xlabel() for ax in densities.axes] == list(fit.hyperparameters.index)
    np.testing.assert_allclose(
        residuals.axes[1].collections[0].get_offsets()[:, 1], fit.residuals().iloc[:, 0]
    )
    assert len(ternary.collections[0].get_offsets()) == 60
    for figure in (
        densities,
        residuals,
        ternary.figure,
        fit.plot_shares("u").figure,
        fit.plot_maps(scale="alr"),
    ):
        figure.canvas.draw()


@pytest.mark.filterwarnings("error:Glyph")
def test_names_get_a_font_that_has_them_or_one_warning():
    def drawn(name):
        index = pd.MultiIndex.from_product([[name, "b"], [name]], names=["predictor", "term"])
        figure = sc.plot.coefficients(pd.DataFrame({"mean": 1, "lower": 0, "upper": 2}, index))
        figure.canvas.draw()
        return figure.axes[0].get_yticklabels()[0].get_text()

    # Matplotlib's STIX fonts have this kana, and its default font does not. No font has the other.
    assert drawn("の") == "の"
    with pytest.warns(sc.SpatialCodaWarning, match="No installed font") as caught:
        assert drawn("\U0003134a") == "<3134A>"
    assert len(caught) == 1


def test_shares_have_intervals_and_the_data(meuse_fit, meuse):
    ax, curve = meuse_fit.plot_shares("dist"), meuse_fit.marginal_effects("dist")
    np.testing.assert_allclose(ax.lines[0].get_ydata(), 100 * curve.cadmium_mean)
    band, dots = ax.collections[:2]
    heights = band.get_paths()[0].vertices[:, 1]
    assert heights.max() == pytest.approx(100 * curve.cadmium_upper.max())
    shares = sc.closure(meuse.sites[meuse_fit.model.parts].to_numpy())
    np.testing.assert_allclose(np.sort(dots.get_offsets()[:, 1]), np.sort(100 * shares[:, 0]))
    assert len(sc.plot.stacked_shares(meuse_fit.marginal_effects("soil")).patches) == 12


def test_a_map_of_change_diverges_and_marks_uncertain_signs(meuse_fit, meuse):
    change = meuse_fit.predict(meuse.sites, baseline={"soil": np.full(155, 2)})
    change["lead_lower"] = np.where(change.index < 40, -1, change.lead_upper.abs() / 2)
    change["lead_upper"] = change.lead_upper.abs()
    panel = meuse_fit.plot_maps(change, ["lead"], statistics=["mean"]).axes[0]
    reach = 100 * change.lead_mean.abs().max()
    assert panel.collections[0].get_clim() == pytest.approx((-reach, reach))
    assert len(panel.lines[0].get_xdata()) == (change.lead_lower <= 0).sum()
    assert panel.get_title() == "lead: change"
