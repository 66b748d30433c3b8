"""A row's weight divides its noise's covariance, on every route."""

import copy
import pickle

import numpy as np
import pytest
from scipy import stats
from support import (
    FORMULA,
    PARTS,
    coarse_field,
    dense_field,
    dense_noise,
    expects,
    numbers,
    simulate,
)

import spatialcoda as sc
from spatialcoda.inference.latent.dense.solver import DenseLaplace
from spatialcoda.inference.latent.sparse.solver import SparseLaplace
from spatialcoda.inference.mixture.solutions import SolverMixer
from spatialcoda.inference.routing import plan_for
from spatialcoda.likelihoods import Likelihood
from spatialcoda.runtime.progress import no_tick


def weighted(count=40, **options):
    return simulate(count, **options).assign(w=10 ** np.random.default_rng(0).uniform(-1, 1, count))


def model_of(data, family=None):
    family = family or sc.LNDM("c")
    return sc.Model.of_type("VIII", FORMULA, data, field=coarse_field(), family=family, weights="w")


def test_against_dense_algebra():
    data = weighted()
    fit = model_of(data).fit(integration="mode")
    values, x = fit.hyperparameters["median"], fit.model.latent.covariates
    field = dense_field(fit.model.mesh, values["spatial.range"], data.get_coordinates().to_numpy())
    prior = np.kron(values["spatial.sd"] ** 2 * field + 1000 * x @ x.T, np.eye(2))
    precision = np.linalg.inv(prior + np.kron(np.diag(1 / data.w), dense_noise(values)))
    observed = sc.alr(data[PARTS])
    pulls = precision @ observed.ravel()
    means = fit.predict(scale="alr").filter(like="_mean")
    np.testing.assert_allclose(means, (prior @ pulls).reshape(-1, 2), atol=1e-7)

    blocks = np.linalg.inv(np.einsum("iaib->iab", precision.reshape(40, 2, 40, 2)))
    errors = np.einsum("iab,ib->ia", blocks, pulls.reshape(-1, 2))
    left_out = fit.predict_left_out(scale="alr")
    np.testing.assert_allclose(left_out.filter(like="_mean"), observed - errors, atol=1e-6)
    np.testing.assert_allclose(
        left_out.filter(like="_sd") ** 2, blocks.diagonal(0, 1, 2), rtol=1e-6
    )
    densities = [
        stats.multivariate_normal.logpdf(e, cov=b) for e, b in zip(errors, blocks, strict=True)
    ]
    np.testing.assert_allclose(-fit.pointwise["lcpo_joint"], densities, atol=1e-6)
    np.testing.assert_allclose(
        fit.residuals(), errors / np.sqrt(blocks.diagonal(0, 1, 2)), atol=1e-6
    )


@expects("Some parts are missing")
@pytest.mark.parametrize("count", [40, 450])
def test_the_table_and_all_solvers_agree_with_gaps(count):
    data = weighted(count)
    data.loc[[1, 5], "a"] = data.loc[7, "c"] = np.nan
    model = model_of(data).latent
    plan, theta = plan_for(model), np.array([-1.0, -1.2, -0.9, -0.4, 0.7])
    exact = plan.solver.solve(theta)
    for solver in (DenseLaplace(model), SparseLaplace(model)):
        assert solver.solve(theta).value == pytest.approx(exact.value, abs=1e-5)
        np.testing.assert_allclose(solver.solve(theta).gradient, exact.gradient, atol=1e-4)

    # The table interpolates, to about three digits.
    assert plan.tabulated.at(theta).value == pytest.approx(exact.value, abs=0.01)
    mixers = (plan.tabulated, SolverMixer(plan.solver))
    quick, slow = (mixer.mix(theta[None], np.ones((1, 1)), no_tick) for mixer in mixers)
    pairs = zip(
        [*quick.scores, *quick.replicates[:3]], [*slow.scores, *slow.replicates[:3]], strict=True
    )
    for of_table, of_solver in pairs:
        np.testing.assert_allclose(of_table, of_solver, atol=0.005, rtol=0.005)


@pytest.mark.parametrize(
    "family",
    [
        sc.LNDM("c", zeros="censor", detection_limits={"a": 0.15}),
        sc.LNDM("c", zeros="absent", presence="1"),
        sc.LogisticT("c", df=4),
        sc.Dirichlet(reference="c"),
        sc.DirichletMultinomial(reference="c"),
    ],
    ids=["censor", "absent", "t", "dirichlet", "counts"],
)
@expects("Censored", "Most rows sum")
def test_a_weight_is_a_row_with_less_noise(family):
    data = weighted(20, family="dirichlet-multinomial" if family.counts else "lndm")
    if family.options.zeros != "replace":
        data.loc[data.a < 0.15, "a"] = 0
    plain, model = (sc.Model(FORMULA, data, family=family, weights=name) for name in (None, "w"))
    is_precision = len(model.family.priors()) == 1
    psi = np.array([2.0]) if is_precision else np.array([-1, -0.8, -1.2])
    eta = np.full((20, len(model.family.predictors)), 0.2)
    exact = [
        plain.family.log_density(
            plain.latent.rows, eta, psi + np.log(w) * (1 if is_precision else -0.5)
        )[row]
        for row, w in enumerate(data.w)
    ]
    np.testing.assert_allclose(model.family.log_density(model.latent.rows, eta, psi), exact)
    covariance, step = (
        np.broadcast_to(0.1 * np.eye(eta.shape[1]), (20, *2 * eta.shape[1:])),
        eta / 9,
    )
    arguments = model.latent.rows, eta, psi, covariance, step * is_precision
    by_differences = Likelihood.parameter_gradient(model.family, *arguments)
    np.testing.assert_allclose(
        model.family.parameter_gradient(*arguments), by_differences, atol=1e-4
    )


def test_the_unit_of_the_weights_changes_only_the_noise():
    data = weighted()
    small, large = (
        model_of(data.assign(w=data.w * unit)).fit(integration="mode") for unit in (1, 4096)
    )
    ratios = large.hyperparameters["median"] / small.hyperparameters["median"]
    np.testing.assert_allclose(ratios, [4096, 4096, 4096, 1, 1], rtol=0.01)


def test_a_new_observation_has_the_typical_weight_unless_its_table_says_otherwise():
    data = weighted()
    fit, new = model_of(data).fit(), data[:3]
    of_mean = fit.predict(new, scale="alr")["alr_a_sd"] ** 2
    without, given = (
        fit.predict(rows, scale="alr", kind="observation")["alr_a_sd"] ** 2 - of_mean
        for rows in (new.drop(columns="w"), new)
    )
    np.testing.assert_allclose(without / given, new.w / np.exp(np.log(data.w).mean()))
    drawn = fit.simulate(100_000, new, rng=0).to_numpy()
    found = fit.predict(new, scale="both", kind="observation")
    # The sd of these draws errs by 0.4% in a skewed share, and the fixed points by up to 2%.
    of_ratios = np.log(drawn[..., :2] / drawn[..., 2:]).std(axis=0)
    np.testing.assert_allclose(found[["alr_a_sd", "alr_b_sd"]], of_ratios, rtol=0.05)
    # Shares take eta as normal. That does not show in the light rows, where the noise rules.
    of_shares = found[["a_sd", "b_sd", "c_sd"]].to_numpy()
    np.testing.assert_allclose(of_shares[1:], drawn.std(axis=0)[1:], rtol=0.05)


def test_bad_weights():
    data = weighted()
    with pytest.warns(sc.SpatialCodaWarning, match="Dropped row 3, whose weight 'w' is zero"):
        assert len(model_of(data.assign(w=data.w.mask(data.index == 3, 0))).survey.rows) == 39
    with pytest.raises(sc.DataError, match="negative in row 3"):
        model_of(data.assign(w=data.w.mask(data.index == 3, -1)))
    with pytest.raises(sc.DataError, match="dirichlet-multinomial"):
        model_of(weighted(family="multinomial"), "multinomial")


@pytest.mark.parametrize("family", ["lndm", "logistic-t", "dirichlet", "dirichlet-multinomial"])
def test_no_result_depends_on_the_weights_unit(family):
    data = simulate(family=family.replace("logistic-t", "lndm"))
    data["w"] = np.resize([0.2, 0.3, 0.5], len(data))
    grid = data[:3].assign(w=[np.nan, 0, np.nan])
    found = []
    for unit, rows in [(1, grid.drop(columns="w")), (14, grid), (1e-4, grid)]:
        model = sc.Model(FORMULA, data.assign(w=unit * data.w), family=family, weights="w")
        fit = model.fit(integration="mode")
        found.append(numbers(fit.predict(rows, kind="observation", above={"a": 0.5})))
    # Only the searches' ends differ, which can move a count's quantile by a little.
    np.testing.assert_allclose(found[1:], [found[0]] * 2, atol=0.004)


def test_weights_far_from_the_fitted_ones_are_reported_where_they_matter():
    data = weighted()
    fit, grid = sc.Model(FORMULA, data, weights="w").fit(), data[:20].assign(w=1e-5)
    fit.predict(grid)
    for call in (
        lambda: fit.predict(grid, kind="expected"),
        lambda: fit.predict_raster({"u": 0, "w": 1e-5}, resolution=0.5, kind="observation"),
        lambda: fit.simulate(1, grid),
    ):
        with pytest.warns(sc.SpatialCodaWarning, match="far beyond the fitted"):
            call()
    area, options = grid[:1].buffer(2), {"kind": "expected", "draws": 50}
    with pytest.warns(sc.SpatialCodaWarning, match="taken as typical"):
        as_both = fit.predict_areas(area, grid, weights="w", **options)
    plain = fit.predict_areas(area, grid.drop(columns="w"), **options)
    np.testing.assert_allclose(numbers(as_both), numbers(plain))


@pytest.mark.parametrize("family", [sc.LNDM(), sc.LogisticT()])
def test_a_copy_of_a_family_keeps_its_default_prior(family):
    data = weighted().eval("w = 400 * w")
    copies = family, copy.deepcopy(family), pickle.loads(pickle.dumps(family))
    priors = {sc.Model(FORMULA, data, family=one, weights="w").family.sd for one in copies}
    assert [prior.upper for prior in priors] == pytest.approx([np.exp(np.log(data.w).mean() / 2)])
