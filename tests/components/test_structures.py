"""Each structure's covariance against dense algebra, and fits against simulated truth."""

import warnings

import geopandas
import libpysal
import numpy as np
import pandas as pd
import pytest
import shapely
from scipy import linalg
from scipy.spatial.distance import cdist
from support import (
    FORMULA,
    coarse_field,
    dense_field,
    expects,
    matern,
    simulate,
    statistic,
    with_parts,
)

import spatialcoda as sc
from spatialcoda.components.structure import BindingContext
from spatialcoda.data.table import Table

RNG = np.random.default_rng(0)


def squares(corners):
    corners = np.asarray(corners, dtype=float)
    return geopandas.GeoDataFrame(geometry=shapely.box(*corners.T, *(corners + 1).T))


def lattice(side):
    return np.indices((side, side)).reshape(2, -1).T


def queen(corners):
    return 1.0 * (cdist(corners, corners, "chebyshev") == 1)


# These squares form two connected pieces and an island.
CORNERS = np.vstack([lattice(4), lattice(2) + 10, [[20, 20]]])


def unit_scale(covariance):
    return covariance / np.exp(np.log(np.diag(covariance)).mean())


def icar(adjacency):
    return unit_scale(np.linalg.pinv(np.diag(adjacency.sum(axis=1)) - adjacency, 1e-10))


ICAR = linalg.block_diag(icar(queen(lattice(4))), icar(queen(lattice(2))), 1)
# The step between the two pieces has variance 1000, and sums to zero.
STEP = np.repeat([0.2, -0.8, 0], [16, 4, 1])
ICAR += 1000 * np.outer(STEP, STEP)


def covariance(structure, data, theta=(), new=None):
    """Check the determinant; return the rows' prior covariance and the natural hyperparameters."""
    table = Table.of(data)
    theta = np.array(theta, dtype=float)
    bound = structure.bind(BindingContext(table, table, 10_000))
    precision = bound.pattern.matrix(bound.precision(theta)).toarray()
    assert bound.log_determinant(theta) == pytest.approx(np.linalg.slogdet(precision)[1], abs=1e-5)
    projection = bound.project(table if new is None else Table.of(new), theta)
    weights = projection.weights.toarray()
    extra = (
        0
        if projection.innovation is None
        else np.diag(projection.innovation.covariances(1).ravel())
    )
    return weights @ np.linalg.solve(precision, weights.T) + extra, bound.natural(theta)


def assert_recovered(table, truth):
    errors = (table["mean"][list(truth)] - pd.Series(truth)).abs() / table["sd"][list(truth)]
    assert errors.max() < 3, table


def observed(frame, field, rng, noise=0.15):
    errors = noise * rng.normal(size=(len(frame), 3))
    return with_parts(frame, field + errors[:, :2] - errors[:, 2:])


def draw(matrix, rng):
    return rng.multivariate_normal(np.zeros(len(matrix)), matrix, 2, method="eigh").T


@expects("connected pieces", "have no neighbour")
def test_icar_and_bym2_with_components_and_an_island():
    with pytest.warns(sc.SpatialCodaWarning, match="1 areas have no neighbour"):
        np.testing.assert_allclose(covariance(sc.ICAR(), squares(CORNERS))[0], ICAR, atol=1e-10)
    actual, (phi,) = covariance(sc.BYM2(), squares(CORNERS), [0.8])
    np.testing.assert_allclose(actual, phi * ICAR + (1 - phi) * np.eye(21), atol=1e-10)


@expects("connected pieces", "have no neighbour")
def test_car():
    actual, (rho,) = covariance(sc.CAR(), squares(CORNERS), [1.5])
    adjacency = queen(CORNERS[:-1])
    connected = unit_scale(np.linalg.inv(np.diag(adjacency.sum(axis=1)) - rho * adjacency))
    np.testing.assert_allclose(actual, linalg.block_diag(connected, 1), atol=1e-8)


@expects("connected pieces", "have no neighbour")
def test_given_graphs_follow_their_ids():
    areas = squares(CORNERS).set_axis([f"area {k}" for k in range(21)])
    order = RNG.permutation(21)
    rows = pd.DataFrame({"id": areas.index[order]})
    graphs = [
        libpysal.weights.Queen.from_dataframe(areas, use_index=True, silence_warnings=True),
        libpysal.graph.Graph.build_contiguity(areas, rook=False),
    ]
    for graph in graphs:
        expected = ICAR[np.ix_(order, order)]
        np.testing.assert_allclose(
            covariance(sc.ICAR(graph, column="id"), rows)[0], expected, atol=1e-10
        )
        np.testing.assert_allclose(
            covariance(sc.ICAR(graph), areas.iloc[order])[0], expected, atol=1e-10
        )
    np.testing.assert_allclose(covariance(sc.ICAR(queen(CORNERS)), rows)[0], ICAR, atol=1e-10)
    with pytest.raises(sc.DataError, match="column="):
        covariance(sc.ICAR(queen(CORNERS)), rows.iloc[order])


@pytest.mark.parametrize("x", [1.7, -1.0])
def test_ar1_with_uneven_steps_and_new_times(x):
    times = np.array([0, 1, 2, 5, 6, 10])
    new = np.array([-2, 0, 1, 2, 3, 5, 6, 8, 10, 13])
    actual, (rho,) = covariance(sc.AR1("t"), {"t": times}, [x], {"t": new})
    np.testing.assert_allclose(actual, rho ** np.abs(new[:, None] - new), atol=1e-12)
    dates = pd.Timestamp("2020-02-27") + pd.to_timedelta(times, "D")
    np.testing.assert_allclose(
        covariance(sc.AR1("t"), {"t": dates}, [x])[0][0], rho**times, atol=1e-12
    )


def test_rw1_is_centred_brownian_motion():
    times = np.array([0, 1, 2, 5, 6, 10.0])
    every = np.append(times, [3.5, 14])
    centring = np.eye(8) - (np.arange(8) < 6) / 6
    expected = centring @ np.minimum.outer(every, every) @ centring.T
    expected /= np.exp(np.log(np.diag(expected)[:6]).mean())
    np.testing.assert_allclose(
        covariance(sc.RW1("t"), {"t": times}, new={"t": every})[0], expected, atol=1e-10
    )


def test_rw2_penalises_second_differences():
    bends = np.diff(np.eye(12), 2, axis=0)
    actual = covariance(sc.RW2("t"), {"t": 1990 + np.arange(12)})[0]
    np.testing.assert_allclose(actual.sum(axis=0), 0, atol=1e-8)
    off_line = np.linalg.pinv(bends) @ bends
    np.testing.assert_allclose(
        off_line @ actual @ off_line, unit_scale(np.linalg.pinv(bends.T @ bends)), atol=1e-7
    )


def test_space_time_is_a_product_also_at_new_times():
    data = simulate()
    field = coarse_field()
    new = data[:7].assign(year=[1999, 2000, 2001, 2002, 2003, 2005, 2010])
    actual, (distance, rho) = covariance(
        sc.SpaceTime(field, sc.AR1("year", step=1)), data, [0.3, 1], new
    )
    lags = np.abs(np.subtract.outer(new.year.to_numpy(), new.year.to_numpy()))
    np.testing.assert_allclose(
        actual, dense_field(field.mesh, distance, new) * rho**lags, atol=1e-9
    )


@pytest.mark.parametrize("structure", [sc.ICAR, sc.BYM2, sc.CAR])
@pytest.mark.slow
@expects("Dropped")
def test_areal_truth_is_recovered(structure):
    rng = np.random.default_rng(1)
    adjacency = queen(lattice(15))
    matrix, truth = {
        sc.ICAR: (icar(adjacency), {}),
        sc.BYM2: (0.6 * icar(adjacency) + 0.4 * np.eye(225), {"spatial.phi": 0.6}),
        sc.CAR: (
            unit_scale(np.linalg.inv(np.diag(adjacency.sum(axis=1)) - 0.9 * adjacency)),
            {"spatial.rho": 0.9},
        ),
    }[structure]
    truth = pd.Series({"spatial.sd": 0.6, "sigma2[a]": 0.15**2} | truth)
    rows = np.tile(np.arange(225), 2)
    errors = []
    for _ in range(6):
        data = observed(squares(lattice(15)).iloc[rows], 0.6 * draw(matrix, rng)[rows], rng)
        data.iloc[[0, 225], 1:] = np.nan
        fit = sc.Model.of_type(
            "VIII", "a + b + c ~ 1", data, field=structure(), family=sc.LNDM("c")
        ).fit()
        table = fit.hyperparameters.loc[truth.index]
        errors.append((table["mean"] - truth) / table["sd"])
    # Twelve or more standard normal errors have a larger root mean square once in 500 times.
    assert np.sqrt(np.mean(np.square(errors))) < 1.6
    # The first area has no data, and is predicted from its neighbours.
    sds = fit.predict(data.centroid[:225], scale="alr")["alr_a_sd"]
    assert sds.idxmax() == 0


@pytest.mark.parametrize("structure", [sc.AR1, sc.RW1, sc.RW2])
@pytest.mark.slow
def test_temporal_truth_is_recovered(structure):
    rng = np.random.default_rng(2)
    times = np.sort(rng.choice(400, 250, replace=False))
    centring = np.eye(250) - 1 / 250
    field, truth = {
        sc.AR1: (
            0.7 * draw(0.8 ** np.abs(times[:, None] - times), rng),
            {"t.sd": 0.7, "t.rho": 0.8},
        ),
        sc.RW1: (
            0.7 * draw(unit_scale(centring @ np.minimum.outer(times, times) @ centring), rng),
            {"t.sd": 0.7},
        ),
        sc.RW2: (np.column_stack([np.sin(times / 50), times / 200]), {"gamma": 0.15**2}),
    }[structure]
    data = observed(pd.DataFrame({"t": times}), field, rng)
    fit = sc.Model(
        "a + b + c ~ 1", data, family=sc.LNDM("c"), effects=[sc.Replicated(structure("t"))]
    ).fit()
    assert_recovered(fit.hyperparameters, truth)
    predicted = fit.predict(scale="alr")
    lower, upper = (statistic(predicted, end, ["alr_a", "alr_b"]) for end in ("lower", "upper"))
    assert ((lower < field) & (field < upper)).mean() > 0.88


def test_space_time_truth_is_recovered():
    rng = np.random.default_rng(3)
    field = coarse_field()
    data = simulate(300)
    lags = np.abs(np.subtract.outer(data.year.to_numpy(), data.year.to_numpy()))
    data = observed(data, 0.8 * draw(dense_field(field.mesh, 0.7, data) * 0.7**lags, rng), rng)
    structure = sc.SpaceTime(field, sc.AR1("year", step=1))
    fit = sc.Model.of_type("VIII", FORMULA, data, field=structure, family=sc.LNDM("c")).fit()
    assert_recovered(
        fit.hyperparameters, {"spatial.sd": 0.8, "spatial.range": 0.7, "spatial.rho": 0.7}
    )


def test_correlated_varying_coefficients_and_full_noise_are_recovered():
    rng = np.random.default_rng(4)
    field = coarse_field()
    data = simulate(500)
    loadings = np.array([[0.8, 0], [-0.3, 0.4]])
    slopes = draw(dense_field(field.mesh, 0.5, data), rng) @ loadings.T
    noise = rng.multivariate_normal([0, 0], [[0.09, -0.03], [-0.03, 0.04]], 500)
    data = with_parts(data, slopes * data[["u"]].to_numpy() + noise)
    fit = sc.Model(
        FORMULA, data, family=sc.LogisticNormal("c"), effects=[sc.Correlated(field, by="u")]
    ).fit()
    truth = {
        "sigma2[a]": 0.09,
        "correlation[a,b]": -0.5,
        "spatial_u.sd[b]": 0.5,
        "spatial_u.correlation[a,b]": -0.6,
    }
    assert_recovered(fit.hyperparameters, truth)
    assert (
        np.corrcoef(fit.effect("spatial_u", data.assign(u=1))["a_mean"], slopes[:, 0])[0, 1] > 0.95
    )


@pytest.mark.slow
def test_a_short_range_refines_the_default_mesh_once_for_all_types():
    rng = np.random.default_rng(5)
    data = simulate(400)
    xy = data.get_coordinates()
    data = observed(data, draw(matern(cdist(xy, xy), 0.15), rng), rng, 0.3)
    with warnings.catch_warnings():
        warnings.simplefilter("error", sc.SpatialCodaWarning)
        fits = sc.fit_types("a + b + c ~ 1", data, types=["IV", "VIII"], integration="mode")
    mesh = fits["VIII"].model.mesh
    assert fits["IV"].model.mesh is mesh and "Refinement ended" in fits["IV"].summary()
    finer = sc.Matern(sc.build_mesh(data, max_edge=(0.014, 0.15)))
    assert len(finer.mesh.vertices) > 2 * len(mesh.vertices)
    other = sc.Model.of_type("VIII", "a + b + c ~ 1", data, field=finer).fit(integration="mode")
    first, second = (fit.predict(simulate(200, seed=9)) for fit in (fits["VIII"], other))
    # A still finer mesh moves the predictions by under a tenth of their uncertainty.
    change = (statistic(first, "mean") - statistic(second, "mean")) / statistic(second, "sd")
    assert np.sqrt((change**2).mean()) < 0.1
