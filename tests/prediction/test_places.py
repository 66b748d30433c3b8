"""A polygon and a longitude have one reading, wherever they are used."""

import geopandas
import numpy as np
import pandas as pd
import pytest
import rioxarray  # noqa: F401
import shapely
from matplotlib import pyplot
from support import FORMULA, expects, simulate, with_parts

import spatialcoda as sc
from meshes import coordinates, polygons
from meshes.errors import recording

pytestmark = expects("Reprojected")
WEST, EAST = shapely.box(174, -20, 180, -14), shapely.box(-180, -20, -172, -14)
PACIFIC = {
    "split": shapely.MultiPolygon([WEST, EAST]),
    "from 0 to 360": shapely.box(174, -20, 188, -14),
    "below -180": shapely.box(-186, -20, -172, -14),
    "jumping": shapely.Polygon([(174, -20), (-172, -20), (-172, -14), (174, -14)]),
}


def frame(shapes, crs=None):
    return geopandas.GeoDataFrame(geometry=list(shapes), crs=crs)


def points(x, y, crs=None):
    return frame(shapely.points(*(axis.ravel() for axis in np.broadcast_arrays(x, y))), crs)


def rising_eastwards(sites, east):
    noise = np.random.default_rng(0).normal(0, 0.15, (len(sites), 2))
    sites = with_parts(sites, np.column_stack([3 * east - 1.5, 0 * east]) + noise)
    return sc.Model.of_type("VIII", "a + b + c ~ 1", sites).fit(integration="mode")


@pytest.fixture(scope="module")
def plane():
    x, y = np.random.default_rng(1).uniform(0, 100, (2, 120))
    return rising_eastwards(points(x, y), x / 100)


@pytest.fixture(scope="module")
def pacific():
    east, north = np.random.default_rng(2).random((2, 120))
    with recording(silent=True):
        return rising_eastwards(points((352 + 18 * east) % 360 - 180, 10 * north - 22, 4326), east)


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    pyplot.close("all")


@pytest.mark.parametrize(
    "shape",
    [
        shapely.MultiPolygon([shapely.box(0, 0, 12, 12), shapely.box(93, 93, 100, 100)]),
        shapely.Polygon([(0, 0), (100, 99), (100, 100)]),
        shapely.Point(50, 50).buffer(45).difference(shapely.Point(51, 50).buffer(43)),
    ],
)
def test_an_area_gets_its_own_mean_whatever_else_is_asked(plane, shape):
    triangles = shapely.get_parts(shapely.constrained_delaunay_triangles(shape))
    corners = shapely.get_coordinates(triangles).reshape(-1, 4, 2)[:, :3]
    rng, areas = np.random.default_rng(0), shapely.area(triangles)
    chosen = rng.choice(len(areas), 20_000, p=areas / areas.sum())
    uniform = np.einsum("nc,ncx->xn", rng.dirichlet(np.ones(3), len(chosen)), corners[chosen])
    exact = plane.predict(points(*uniform))["a_mean"].mean()

    others = shapely.buffer(shapely.points(rng.uniform(5, 95, (300, 2))), 1, quad_segs=1)
    alone, among = (plane.predict_areas(frame(s), draws=400) for s in ([shape], [shape, *others]))
    # The 20,000 uniform points have an error of 0.0015, and the 400 draws one of 0.001.
    assert alone["a_mean"][0] == pytest.approx(exact, abs=0.005)
    assert among["a_mean"][0] == pytest.approx(alone["a_mean"][0], abs=1e-12)


def test_ground_that_a_collection_holds_twice_counts_once(plane):
    boxes = [shapely.box(0, 0, 20, 20), shapely.box(0, 0, 20, 15), shapely.box(80, 0, 100, 20)]
    areas = frame([shapely.GeometryCollection(boxes), shapely.MultiPolygon(boxes[::2])])
    collection, union = plane.predict_areas(areas, draws=50)["a_mean"]
    assert collection == pytest.approx(union)


@pytest.mark.parametrize("shape", PACIFIC.values(), ids=PACIFIC)
def test_a_polygon_across_the_date_line_has_both_sides(pacific, shape):
    x, y = np.arange(174.125, 188, 0.25), np.arange(-19.875, -14, 0.25)[:, None]
    grid = points((x + 180) % 360 - 180, y, 4326)
    exact = np.average(pacific.predict(grid)["a_mean"], weights=np.cos(np.radians(grid.geometry.y)))
    area = frame([shape], 4326)
    for cells in (None, grid, points(x, y, 4326), grid.to_crs(3832)):
        # The draws' error is below 0.001. One side alone would be off by 0.1.
        mean = pacific.predict_areas(area, cells, draws=200)["a_mean"][0]
        assert mean == pytest.approx(exact, abs=0.003)
    on_grid, of_area = (pacific.predict(rows, scale="alr")["alr_a_mean"] for rows in (grid, area))
    assert of_area[0] == pytest.approx(on_grid.mean(), abs=0.01)

    layer = pd.Series(0.0, pd.MultiIndex.from_product([y[:, 0], x], names=["y", "x"])).to_xarray()
    raster = pacific.predict_raster({"any": layer.rio.write_crs(4326)}, boundary=area)
    assert raster["a_mean"].notnull().all()


@pytest.mark.parametrize("start", [172, -188])
def test_a_map_across_the_date_line_is_in_one_piece(pacific, start):
    x, y = np.arange(start, start + 18.5), np.arange(-22.0, -11)[:, None]
    for longitudes in (x, (x + 180) % 360 - 180):
        figure = pacific.plot_maps(points(longitudes, y, 4326), ["a"], statistics=["mean"])
        west, east = figure.axes[0].get_xlim()
        sites = figure.axes[0].lines[0].get_xdata()
        assert east - west < 22 and west < sites.min() < sites.max() < east


@expects("cannot be predicted")
@pytest.mark.parametrize("x", [np.arange(-179.5, 180), np.arange(-180.0, 181), np.arange(0.5, 360)])
def test_a_map_of_a_global_raster_spans_what_was_predicted(pacific, x):
    cells = pd.MultiIndex.from_product([np.arange(-60.0, 60), x], names=["y", "x"])
    raster = pacific.predict_raster({"any": pd.Series(0.0, cells).to_xarray().rio.write_crs(4326)})
    # Its CRS becomes a variable, as it does when a netCDF file is opened.
    panel = pacific.plot_maps(raster.reset_coords(), ["a"], statistics=["mean"]).axes[0]
    (west, east), sites = panel.get_xlim(), panel.lines[0].get_xdata()
    assert west < sites.min() < sites.max() < east
    # Each cell is a degree wide, and the map has a margin of one cell.
    predicted = np.unique(x[raster["a_mean"].notnull().any("y")] % 360)
    assert east - west == len(predicted) + 2 < 180

    image = panel.collections[0]
    corners = image.get_coordinates().data
    drawn_x, drawn_y = ((corners[1:, 1:] + corners[:-1, :-1]) / 2).reshape(-1, 2).T
    has_value = ~np.ma.getmaskarray(image.get_array()).ravel()
    exact = pacific.predict(points(drawn_x[has_value], drawn_y[has_value], 4326))["a_mean"]
    # A raster is in single precision.
    np.testing.assert_allclose(image.get_array().compressed(), 100 * exact, rtol=1e-5)


def test_a_map_spans_what_was_predicted_and_takes_other_sites(plane):
    grid = points(np.arange(40.0, 50), np.arange(40.0, 50)[:, None])
    table = pd.DataFrame({"x": [41.0, 90], "y": [42.0, 90]})
    panel = plane.plot_maps(grid, ["a"], sites=table).axes[0]
    assert np.ptp(panel.get_xlim()) < 12 and panel.lines[0].get_xdata().tolist() == [41, 90]


@pytest.mark.parametrize("crs", [4326, 3857])
def test_land_at_the_antipode_does_not_turn_a_barrier_inside_out(pacific, crs):
    island, far = shapely.box(178, -19, 179, -15), shapely.box(-30, -10, 40, 45)
    sites, mesh = pacific.model.survey.rows, pacific.model.mesh
    near = sites.coordinates(mesh.crs)
    land, alone = (
        polygons.region(frame(shapes, 4326).to_crs(crs), None, mesh.crs, near)
        for shapes in ([island, far], [island])
    )
    assert land.symmetric_difference(alone).area < 1e-9 * alone.area


def test_a_polygon_round_the_pole_keeps_its_inside():
    cap = np.array([shapely.Point(0, 0).buffer(1e6)])
    source, target = coordinates.as_crs(3413), coordinates.as_crs(4326)
    (shape,) = polygons.in_crs(cap, source, target, np.array([[10.0, 85]]))
    assert shapely.intersects_xy(shape, [-160, 0, 170, 0], [85, 89, 85, 70]).tolist() == [
        1,
        1,
        1,
        0,
    ]


def test_areas_are_neighbours_across_the_date_line():
    west = np.array([176, 178, -180, -178])
    areas = frame(shapely.box(west, 0, west + 2, 2), 4326)
    areas = with_parts(areas, np.random.default_rng(0).normal(size=(4, 2)))
    model = sc.Model("a + b + c ~ 1", areas, effects=[sc.Shared(sc.ICAR())])
    assert model.effects[0].structure.nodes()["adjacency"].sum() == 6
    fit = model.fit(integration="mode")
    assert fit.predict(points(183.0, 1.0, 4326))["a_mean"][0] == fit.predict()["a_mean"][3]


def test_a_crs_in_grads_does_not_distort():
    paris = np.array([[600_000.0, 2_200_000]])
    assert coordinates.stretch(paris, coordinates.as_crs(27572)) == pytest.approx(1, abs=0.001)


@pytest.mark.parametrize("start", [-180, 0])
def test_a_wide_box_is_itself_among_places_all_round_the_globe(start):
    degrees, near = (
        coordinates.as_crs(4326),
        np.column_stack([start + np.arange(360.0), np.zeros(360)]),
    )

    def area_of(west, east):
        (shape,) = polygons.in_crs(np.array([shapely.box(west, 0, east, 1)]), degrees, None, near)
        return shape.area

    assert area_of(-100, 100) == 200 and area_of(-180, 180) == 360
    with pytest.warns(sc.SpatialCodaWarning, match="long way round"):
        assert area_of(-170, 170) == 340


def test_tiles_count_by_their_ground_in_any_crs():
    east, north = np.random.default_rng(3).random((2, 100))
    fit = rising_eastwards(points(2 + 26 * east, 36 + 38 * north, 4326), north)
    box = frame([shapely.box(2, 36, 28, 74).segmentize(1)], 4326)
    means = [
        fit.predict_areas(box.to_crs(crs), draws=50)["a_mean"][0] for crs in (3035, 4326, 3857)
    ]
    # All have the same draws, so only their tiles differ. By map area, Mercator's is off by 0.1.
    assert np.ptp(means) < 0.002


@pytest.mark.parametrize("crs", [28992, 4326])
@expects("partly outside the mesh", "Reprojected")
def test_a_polygon_far_larger_than_the_mesh_gets_the_meshs_mean(crs):
    sites = sc.datasets.load_meuse().sites
    field = sc.Matern(sc.build_mesh(sites, max_edge=400))
    fit = sc.Model.of_type("VIII", "cadmium + lead + zinc ~ 1", sites, field=field)
    fit = fit.fit(integration="mode")
    discs = geopandas.GeoSeries(2 * [shapely.Point(180_000, 331_500)], crs=28992)
    x, y = np.mgrid[174_000:186_000:100, 325_000:338_000:100].reshape(2, -1)
    with pytest.warns(sc.SpatialCodaWarning, match="outside"):
        exact = fit.predict({"x": x, "y": y})["lead_mean"].mean()
    means = fit.predict_areas(discs.buffer([10e3, 300e3]).to_crs(crs), draws=500)["lead_mean"]
    # The draws leave an error of about 0.0005.
    np.testing.assert_allclose(means, exact, atol=0.002)

    endless = shapely.Polygon([(180_000, 331_000), (np.inf, 331_000), (180_000, 332_000)])
    with pytest.raises(ValueError, match="infinite"), np.errstate(invalid="ignore"):
        fit.predict_areas(geopandas.GeoSeries([endless], crs=28992))


def test_a_grid_that_repeats_its_places_is_remarked_on():
    data = simulate()
    fit = sc.Model(FORMULA, data).fit()
    twice = pd.concat([data, data.assign(u=0)])
    with pytest.warns(sc.SpatialCodaWarning, match="120 rows repeat 60 places"):
        fit.predict_areas(data[:1].buffer(2), twice, draws=20)
    with pytest.warns(sc.SpatialCodaWarning, match="drawn over each other"):
        fit.plot_maps(fit.predict(twice))
