"""A row that is a polygon or a line sees a field's mean over its shape."""

import geopandas
import numpy as np
import pytest
import shapely
from support import FORMULA, numbers, over_shapes, simulate

import spatialcoda as sc

SHAPES = {
    "square": shapely.box(0.1, 0.2, 0.7, 0.9),
    "ring": shapely.Point(0.5, 0.5).buffer(0.45) - shapely.Point(0.5, 0.5).buffer(0.3),
    "bent line": shapely.LineString([(0.1, 0.1), (0.5, 0.1), (0.5, 0.9), (0.9, 0.9)]),
    "two lines": shapely.MultiLineString([[(0, 0), (0.2, 0)], [(0.1, 0.9), (0.9, 0.9)]]),
    "cores": shapely.MultiPoint([(0.1, 0.1), (0.9, 0.2), (0.4, 0.9)]),
}


@pytest.fixture(scope="module")
def fit():
    field = sc.Matern(sc.build_mesh(boundary=shapely.box(0, 0, 1, 1), max_edge=0.1, offset=0.2))
    return sc.Model.of_type("VIII", FORMULA, simulate(), field=field).fit(integration="mode")


def rows_of(shapes):
    return geopandas.GeoDataFrame({"u": np.zeros(len(shapes))}, geometry=list(shapes))


def spread_over(shape):
    if shape.area:
        points = shapely.points(np.random.default_rng(0).random((4000, 2)))
        return points[shape.contains(points)]
    if shape.length:
        return shape.interpolate((np.arange(300) + 0.5) / 300, normalized=True)
    return shapely.get_parts(shape)


@pytest.mark.parametrize("shape", SHAPES.values(), ids=SHAPES)
def test_a_prediction_is_that_of_the_mean_over_many_points(fit, shape):
    shares = fit.sample(2000, rows_of(spread_over(shape)), rng=0)["shares"].to_numpy()
    means = sc.alr(shares, fit.model.parts.index(fit.model.reference)).mean(axis=1)
    found = fit.predict(rows_of([shape]), scale="alr")
    # The points and the draws leave an error of 0.01 in the mean, and of 2% in the sd.
    np.testing.assert_allclose(found.filter(like="_mean").iloc[0], means.mean(axis=0), atol=0.03)
    np.testing.assert_allclose(found.filter(like="_sd").iloc[0], means.std(axis=0), rtol=0.08)


def test_small_shapes_stay_points_beside_large_and_missing_ones(fit):
    centre = shapely.Point(0.3, 0.4)
    with pytest.warns(sc.SpatialCodaWarning, match="1 of 4 rows get NaN"):
        found = numbers(fit.predict(rows_of([centre, SHAPES["square"], centre.buffer(0.02), None])))
    np.testing.assert_allclose(found[2], found[0])
    np.testing.assert_allclose(found[1], numbers(fit.predict(rows_of([SHAPES["square"]])))[0])


def test_a_shape_that_leaves_the_mesh_is_named(fit):
    with pytest.warns(sc.SpatialCodaWarning, match="row 1 are partly outside"):
        found = fit.predict(rows_of([SHAPES["square"], shapely.box(0.5, 0.5, 1.6, 1)]))
    assert found["a_mean"].notna().all()


@pytest.mark.parametrize(
    "lines",
    [
        [shapely.LineString([(x, 0), (x, 1000)]) for x in range(12)],
        shapely.boundary(shapely.buffer(shapely.Point(0, 0), np.arange(1, 13))),
    ],
    ids=["transects", "rings"],
)
def test_the_default_mesh_suits_shapes_that_reach_far_beyond_their_centroids(lines):
    mesh = sc.Model.of_type("IV", FORMULA, simulate(12).set_geometry(lines)).mesh
    assert (mesh.locate(shapely.get_coordinates(lines))[0] >= 0).all()
    assert len(mesh.vertices) < 2000


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["squares", "lines"])
def test_intervals_cover_the_field_at_points(kind):
    coverages = []
    for seed in range(12):
        rows, points, truth = over_shapes(kind, seed)
        fit = sc.Model.of_type("IV", "share ~ 1", rows).fit()
        found = fit.predict(points, scale="alr")
        coverages.append(
            np.mean(found["alr_share_lower"].lt(truth) & found["alr_share_upper"].gt(truth))
        )
    # Centroids give 54–76%. This mean has an error of 1%.
    assert 0.92 < np.mean(coverages) < 0.97
