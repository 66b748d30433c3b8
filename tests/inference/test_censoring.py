"""Censored cells as bounded gaps, against closed forms, dense algebra and the general solver."""

import numpy as np
import pytest
from scipy import stats
from support import FORMULA, PARTS, coarse_field, expects, simulate

import spatialcoda as sc
from spatialcoda.inference.hyper.start import starting_points
from spatialcoda.inference.latent.gaps import Filled
from spatialcoda.inference.latent.sparse.solver import SparseLaplace
from spatialcoda.inference.mixture.scores import score_fitted_rows
from spatialcoda.inference.mixture.solutions import SolverMixer
from spatialcoda.inference.routing import plan_for
from spatialcoda.numerics.truncation import truncated
from spatialcoda.runtime.progress import no_tick
from spatialcoda.runtime.threads import numerical_work

pytestmark = expects("Censored", "Some parts are missing")


def censored(limit, count=60, **options):
    """Any part can be censored, the reference too, and two rows have a gap as well."""
    data = simulate(count).assign(worth=np.resize([0.5, 1, 4], count))
    data[PARTS] = data[PARTS].where(data[PARTS] > limit, 0)
    data.loc[data[PARTS].gt(0).all(axis=1).idxmax(), "a"] = np.nan
    data.loc[data[PARTS].gt(0).all(axis=1).idxmax(), "c"] = np.nan
    family = sc.LNDM("c", zeros="censor", detection_limits=limit)
    return sc.Model.of_type("VIII", FORMULA, data, family=family, field=coarse_field(), **options)


@pytest.mark.parametrize("mean", [-60, -3, 0, 2])
def test_one_cut_is_exact(mean):
    covariance = np.array([[1, 0.6], [0.6, 4]])
    cut = truncated(np.array([[1.0, mean]]), covariance[None], np.array([1]))
    exact = stats.truncnorm(-mean / 2, np.inf, mean, 2)
    assert cut.log_chances[0] == pytest.approx(stats.norm.logsf(0, mean, 2))
    np.testing.assert_allclose(cut.means[0], [1 + 0.15 * (exact.mean() - mean), exact.mean()])
    # SciPy's variance loses digits far in the tail.
    assert cut.covariances[0, 1, 1] == pytest.approx(exact.var(), rel=1e-5)


def test_several_cuts_against_rejection_sampling():
    mean, covariance = np.array([0.5, -0.5, 0.2, 0]), 0.6 * np.eye(4) + 0.4
    draws = np.random.default_rng(0).multivariate_normal(mean, covariance, 1_000_000)
    kept = draws[(draws[:, 1:] > 0).all(axis=1)]
    cut = truncated(mean[None], covariance[None], np.arange(1, 4))
    # The draws err by 0.003. Expectation propagation understates a variance by about 0.01.
    assert cut.log_chances[0] == pytest.approx(np.log(len(kept) / len(draws)), abs=0.01)
    np.testing.assert_allclose(cut.means[0], kept.mean(axis=0), atol=0.01)
    np.testing.assert_allclose(cut.covariances[0], np.cov(kept.T), atol=0.02)


@pytest.mark.parametrize("weights", [None, "worth"])
def test_the_solver_and_its_table_agree_with_the_general_solver(weights):
    model = censored(0.15, weights=weights).latent
    plan, theta = plan_for(model), starting_points(model)[0]
    assert isinstance(plan.solver, Filled) and (model.rows.values == 0).sum(axis=1).max() == 2
    ours, general = plan.solver.solve(theta), SparseLaplace(model).solve(theta)
    # Laplace's approximation errs by a few hundredths here.
    assert ours.log_evidence == pytest.approx(general.log_evidence, abs=0.1)
    sds = np.sqrt(np.diagonal(general.row_covariance, 0, 1, 2))
    assert np.abs((ours.eta_mean - general.eta_mean) / sds).max() < 0.05
    for one, other in zip(score_fitted_rows(ours), score_fitted_rows(general), strict=True):
        assert np.nanmean(np.abs(one - other)) < 0.01

    steps = 1e-4 * np.eye(len(theta))
    rises = [plan.solver.solve(theta + h).value - plan.solver.solve(theta - h).value for h in steps]
    np.testing.assert_allclose(ours.gradient, np.array(rises) / 2e-4, atol=1e-3)

    # The table's own error is about 0.01 in a value, and less in a row's score.
    on_table = plan.tabulated.at(theta)
    assert on_table.value == pytest.approx(ours.value, abs=0.02)
    assert plan.tabulated.values(theta[None])[0] == pytest.approx(on_table.value, abs=1e-3)
    np.testing.assert_allclose(on_table.gradient, ours.gradient, atol=0.1)
    thetas, halves = np.array([theta, theta + 0.1]), np.full((1, 2), 0.5)
    with numerical_work():
        quick = plan.tabulated.mix(thetas, halves, no_tick)
        exact = SolverMixer(plan.solver).mix(thetas, halves, no_tick)
    for one, other in zip(quick.scores, exact.scores, strict=True):
        np.testing.assert_allclose(one, other, atol=0.02, rtol=0.02)
    np.testing.assert_allclose(quick.replicates.means, exact.replicates.means, atol=0.005)


def test_a_few_censored_cells_leave_the_mesh_as_it_is():
    sites = sc.datasets.load_meuse().sites
    formula, meshes = "cadmium + copper + lead + zinc + om + elev + x + y ~ 1", []
    sites = sites.assign(cadmium=sites.cadmium.where(sites.cadmium > 0.3, 0))
    for zeros in ("replace", "censor"):
        family = sc.LNDM(zeros=zeros, detection_limits={"cadmium": 0.3})
        with pytest.warns(sc.SpatialCodaWarning):
            model = sc.Model.of_type("VIII", formula, sites, family=family)
        meshes.append(model.effects[0].structure.mesh.vertices)
    np.testing.assert_array_equal(*meshes)
