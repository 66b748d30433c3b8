"""Barriers, anisotropy, the sphere, and the mesh that a field chooses."""

import pickle

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
from numpy.polynomial import legendre
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation
from support import FORMULA, coarse_field, expects, matern, numbers, simulate, with_parts

import spatialcoda as sc
from meshes.coordinates import RADIUS, on_sphere
from spatialcoda.inference.hyper.start import starting_points
from spatialcoda.inference.latent.decoupled import Decoupled
from spatialcoda.inference.latent.sparse.solver import SparseLaplace

WALL = shapely.box(0.25, 0.47, 3, 0.53)


def at(xy, crs=None):
    return geopandas.GeoDataFrame(geometry=shapely.points(xy), crs=crs)


def observed(xy, field, rng, crs=None):
    return with_parts(at(xy, crs), field + 0.1 * rng.normal(size=(len(xy), 2)))


def horseshoe(count, seed):
    rng = np.random.default_rng(seed)
    xy = rng.random((count, 2)) * [1.5, 0.5] + [0, 0.25]
    xy = xy[~shapely.intersects_xy(WALL, *xy.T)]
    truth = 2 * np.tanh((xy[:, 1] - 0.5) * 30) * np.maximum(xy[:, 0] - 0.2, 0)
    truth = np.where(xy[:, 0] > 0.25, 2 * np.sign(xy[:, 1] - 0.5) * (xy[:, 0] - 0.2), truth)
    return observed(xy, np.outer(truth, [1, -1]), rng), truth


def globe(count, turn=None):
    rng = np.random.default_rng(0)
    points = rng.normal(size=(count, 3)) + [0.7, 0, 0]
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    x, y, z = (points if turn is None else Rotation.from_euler("yz", turn, True).apply(points)).T
    return observed(
        np.degrees([np.arctan2(y, x), np.arcsin(z)]).T, np.sin(3 * points[:, :2]), rng, 4326
    )


def covariance(structure, theta, points):
    weights = structure.mesh.projector(points).toarray()
    precision = structure.pattern.matrix(structure.precision(theta)).toarray()
    assert structure.log_determinant(theta) == pytest.approx(np.linalg.slogdet(precision)[1])
    return weights @ np.linalg.solve(precision, weights.T)


@pytest.mark.slow
def test_a_barrier_halves_the_error_on_a_horseshoe():
    data, _ = horseshoe(100, 0)
    new, truth = horseshoe(600, 1)
    errors = []
    for field in (sc.Matern(), sc.Matern(barrier=WALL)):
        fit = sc.Model.of_type(
            "VIII", "a + b + c ~ 1", data, field=field, family=sc.LNDM("c")
        ).fit()
        errors.append(np.sqrt(((fit.predict(new, scale="alr")["alr_a_mean"] - truth) ** 2).mean()))
    assert errors[1] < errors[0] / 2
    cells = fit.model.mesh.to_geodataframe()
    share = cells.intersection(WALL).area / cells.area
    assert (share * (1 - share)).max() < 1e-6


@expects("inside the barrier")
def test_empty_and_misplaced_barriers():
    def fitted(barrier):
        field = sc.Matern(barrier=barrier)
        return sc.Model.of_type("IV", FORMULA, simulate(), field=field).fit(integration="mode")

    for empty in ([], shapely.Polygon(), geopandas.GeoSeries([])):
        assert fitted(empty).criteria.equals(fitted(None).criteria)
    inside = shapely.contains(WALL, simulate().geometry).sum()
    with pytest.warns(sc.SpatialCodaWarning, match=f"{inside} sites lie inside the barrier"):
        fitted(WALL)
    with pytest.warns(sc.SpatialCodaWarning, match="may leak"):
        sc.Model.of_type(
            "IV", FORMULA, simulate(), field=sc.Matern(coarse_field().mesh, barrier=WALL)
        )


def test_a_ratio_of_three_comes_back_and_turns_with_the_sites():
    rng = np.random.default_rng(0)
    xy = rng.random((400, 2))
    mesh = sc.build_mesh(boundary=shapely.box(0, 0, 1, 1), max_edge=0.06)
    # The long axis lies 10° west of north.
    turn = Rotation.from_euler("z", 10, True).as_matrix()[:2, :2]
    stretched = xy @ turn * [3**0.5, 3**-0.5]
    root = np.linalg.cholesky(matern(cdist(stretched, stretched), 0.5) + 1e-9 * np.eye(400))
    data = observed(xy, root @ rng.normal(size=(400, 2)), rng)
    fits = []
    for rotation in (np.eye(2), turn):
        field = sc.Matern(sc.Mesh(mesh.vertices @ rotation, mesh.triangles), anisotropic=True)
        model = sc.Model.of_type(
            "VIII", "a + b + c ~ 1", data.set_geometry(at(xy @ rotation).geometry), field=field
        )
        fits.append(model.fit(integration="mode"))
    first, second = (fit.hyperparameters for fit in fits)
    assert 2 < first.loc["spatial.ratio", "lower"] < 3 < first.loc["spatial.ratio", "upper"]
    assert first.loc["spatial.angle", "mean"] == pytest.approx(170, abs=8)
    # The search stops within 0.003 sd of the mode.
    assert (second - first).loc["spatial.angle", "mean"] % 180 == pytest.approx(10, abs=0.05)
    assert second.loc["spatial.angle", "sd"] < 4
    np.testing.assert_allclose(first["mean"][:-1], second["mean"][:-1], rtol=5e-3)
    np.testing.assert_allclose(*(numbers(fit.predict()) for fit in fits), atol=1e-3)


def test_the_sphere_converges_to_the_legendre_series():
    data = globe(50)
    degrees = np.arange(3000)
    kappa = np.sqrt(8)
    series = (2 * degrees + 1) / (kappa**2 + degrees * (degrees + 1)) ** 2
    points = on_sphere(data.get_coordinates().to_numpy())
    exact = legendre.legval(points @ points.T, series / series.sum())
    errors = []
    for edge in (1.8e6, 0.9e6):
        field = sc.Matern(sc.build_mesh(data, max_edge=edge), range=sc.PCRange(RADIUS))
        assert field.mesh.longest_edges().max() < 1.1 * edge
        bound = sc.Model.of_type("IV", "a + b + c ~ 1", data, field=field).effects[0].structure
        errors.append(np.sqrt(((covariance(bound, np.zeros(1), data) - exact) ** 2).mean()))
    assert errors[1] < min(errors[0] / 2, 0.005)


@pytest.mark.slow
def test_turning_the_globe_changes_nothing():
    fits = [
        sc.Model.of_type("VIII", "a + b + c ~ 1", globe(150, turn)).fit()
        for turn in (None, [0, 180], [90, 0])
    ]
    for fit in fits[1:]:
        # The mesh turns with the sites, which leaves the integration's error.
        np.testing.assert_allclose(numbers(fit.predict()), numbers(fits[0].predict()), atol=3e-3)
    raster = fits[1].predict_raster(resolution=5)["a_mean"]
    assert raster.shape == (36, 72) == fits[1].predict_raster(resolution=555e3)["a_mean"].shape
    steps = np.abs(raster.to_numpy() - np.roll(raster, 1, axis=1)).max(axis=0)
    assert raster.rio.crs == 4326 and steps[0] < 1.2 * steps[1:].max()
    assert len(sc.cross_validate(sc.Model("a + b + c ~ 1", globe(150)))) == 5
    with pytest.raises(sc.MeshError, match="sphere=True"):
        sc.build_mesh(globe(50), sphere=False)
    with pytest.raises(sc.DataError, match="flat mesh"):
        sc.Model.of_type("IV", "a + b + c ~ 1", globe(50), field=sc.Matern(anisotropic=True))


@expects("Reprojected")
def test_a_small_region_on_the_sphere_is_like_the_plane(meuse):
    def fitted_range(sphere):
        field = sc.Matern(sc.build_mesh(meuse.sites, max_edge=150, sphere=sphere))
        model = sc.Model.of_type("VIII", "cadmium + lead + zinc ~ dist", meuse.sites, field=field)
        return model.fit(integration="mode").hyperparameters.loc["spatial.range", "mean"]

    # The two meshes differ, and the posterior sd is 25%.
    assert fitted_range(sphere=True) == pytest.approx(fitted_range(sphere=False), rel=0.1)


@pytest.mark.parametrize("name", ["barrier", "anisotropic", "both", "sphere"])
@expects("inside the barrier")
def test_each_field_on_both_paths_and_in_a_saved_file(name, tmp_path):
    data = simulate()
    mesh = sc.build_mesh(data, max_edge=0.3, barrier=WALL)
    field = sc.Matern(
        mesh, barrier=None if name == "anisotropic" else WALL, anisotropic=name != "barrier"
    )
    if name == "sphere":
        data = globe(60).assign(u=data.u)
        field = sc.Matern(sc.build_mesh(data, max_edge=4e6))
    model = sc.Model.of_type("VIII", FORMULA, data, field=field)
    theta = starting_points(model.latent)[0] + 0.1
    path = Decoupled(model.latent)
    fast = path.solve(theta)
    general = SparseLaplace(model.latent).solve(theta)
    slopes = [
        (path.solve(theta + h).value - path.solve(theta - h).value) / 2e-4
        for h in 1e-4 * np.eye(len(theta))
    ]
    np.testing.assert_allclose([fast.gradient, general.gradient], [slopes, slopes], atol=1e-4)
    covariance(model.effects[0].structure, theta[4:], data)
    fit = model.fit(integration="mode")
    fit.save(tmp_path / "fit")
    for copy in (sc.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit))):
        pd.testing.assert_frame_equal(copy.predict(data), fit.predict(data))
        np.testing.assert_allclose(copy.sample(2, rng=0)["shares"], fit.sample(2, rng=0)["shares"])
    assert fit.plot_mesh().lines and fit.plot_hyperparameters()


@pytest.mark.slow
def test_refinement_passes_ten_thousand_vertices_and_says_what_ended_it():
    rng = np.random.default_rng(0)
    xy = rng.random((8000, 2))
    waves = rng.standard_t(2, size=(2, 400)) * 70
    field = np.cos(xy @ waves + rng.uniform(0, 7, 400)) @ rng.normal(size=(400, 2)) / 14
    model = sc.Model.of_type("VIII", "a + b + c ~ 1", observed(xy, field, rng))
    model = model.fit(integration="mode").model
    assert len(model.mesh.vertices) > 10_000 and "ended" in model.notes[-1]
