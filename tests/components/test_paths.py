"""Draws at times that have no node are one path. The oracle is each process's own covariance."""

import numpy as np
import pandas as pd
import pytest
from support import FORMULA, coarse_field, simulate

import spatialcoda as sc
from spatialcoda.components.structure import BindingContext
from spatialcoda.data.table import Table

SEEN = np.array([2000.0, 2001, 2003, 2009])
NEW = np.array([2011, 1997, 2005, 2002, 2012, 1999, 2007, 2015, 2005, 2003, 2004.0])


class Basis:
    """In place of random numbers, so that the draws' products sum to the exact covariance."""

    def standard_normal(self, shape):
        return np.eye(np.prod(shape) // COUNT, COUNT).reshape(shape)


COUNT = 2000


def covariance_of(structure, theta, rows=None, new=None):
    rows = Table.of(pd.DataFrame({"year": SEEN}) if rows is None else rows)
    bound = structure.bind(BindingContext(rows, rows, 1000))
    new = Table.of(pd.DataFrame({"year": NEW}) if new is None else new)
    innovation = bound.project(new, np.array(theta)).innovation
    draws = innovation.draw(COUNT, Basis())
    np.testing.assert_allclose(draws @ draws.T, innovation.covariances(len(draws))[0], atol=1e-10)
    return bound, draws @ draws.T


def given_the_seen(kernel):
    of_new, across, of_seen = kernel(NEW, NEW), kernel(NEW, SEEN), kernel(SEEN, SEEN)
    return of_new - across @ np.linalg.solve(of_seen, across.T)


def of_ar1(rho):
    return given_the_seen(lambda s, t: rho ** np.abs(s[:, None] - t))


@pytest.mark.parametrize("theta", [2.0, -1.5])
def test_an_autoregression(theta):
    bound, found = covariance_of(sc.AR1("year", step=1), [theta])
    np.testing.assert_allclose(found, of_ar1(bound.natural(np.array([theta]))[0]), atol=1e-10)


def test_a_first_order_walk():
    bound, found = covariance_of(sc.RW1("year"), [])
    # A Brownian motion that began this long ago has forgotten its start, to six digits.
    exact = given_the_seen(lambda s, t: np.minimum(s[:, None], t) + 1e7)
    np.testing.assert_allclose(found * 9 * bound.nodes()["scale"], exact, atol=1e-5)


def test_a_second_order_walk():
    bound, found = covariance_of(sc.RW2("year"), [])
    exact = 0
    for beyond in ((NEW - 2009).clip(0) / 9, (2000 - NEW).clip(0) / 9):
        near, far = np.minimum.outer(beyond, beyond), np.maximum.outer(beyond, beyond)
        exact = exact + near**2 * (3 * far - near) / 6
    np.testing.assert_allclose(found * bound.nodes()["scale"], exact, atol=1e-10)


def test_a_field_over_time():
    rows, new = simulate(4).assign(year=SEEN), simulate(len(NEW), seed=1).assign(year=NEW)
    structure = sc.SpaceTime(coarse_field(), sc.AR1("year", step=1))
    bound, found = covariance_of(structure, [1.0, 2.0], rows, new)
    projector = bound.space.mesh.projector(new).toarray()
    precision = bound.space.pattern.matrix(bound.space.precision(np.ones(1))).toarray()
    in_space = projector @ np.linalg.solve(precision, projector.T)
    np.testing.assert_allclose(
        found, in_space * of_ar1(bound.natural(np.array([1.0, 2]))[1]), atol=1e-10
    )


def test_a_fits_future_years_take_small_steps():
    data = simulate(120).assign(year=2000 + np.arange(120) % 20)
    fit = sc.Model(FORMULA, data, effects=[sc.Shared(sc.RW1("year"))]).fit(integration="mode")
    path = fit.sample(4000, {"u": np.zeros(10), "year": np.arange(2020, 2030)}, rng=0)[
        "effect_year"
    ]
    path = path.to_numpy()[..., 0]
    # Independent years would give a ratio of 19. That of two variances has an error of 3%.
    step = np.var(path[:, 9] - path[:, 8])
    assert np.var(path[:, 9] - path[:, 0]) / step == pytest.approx(9, rel=0.1)
