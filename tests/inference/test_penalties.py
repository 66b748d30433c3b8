"""Penalised columns in every solver, against dense algebra, each other and differences."""

import numpy as np
import pytest
from support import PARTS, coarse_field, condition, dense_field, dense_noise, expects, simulate

import spatialcoda as sc
from spatialcoda.inference.hyper.start import starting_points
from spatialcoda.inference.latent.decoupled import Decoupled
from spatialcoda.inference.latent.dense.solver import DenseLaplace
from spatialcoda.inference.latent.sparse.solver import SparseLaplace
from spatialcoda.inference.mixture.solutions import SolverMixer
from spatialcoda.inference.routing import plan_for, solver_for
from spatialcoda.runtime.progress import no_tick

FIELD = coarse_field()
FORMULA = "a + b + c ~ year + s(u, group)"


def somewhere(latent):
    theta = starting_points(latent)[0]
    return theta + 0.3 * np.random.default_rng(1).normal(size=len(theta))


@pytest.mark.parametrize("solver", [Decoupled, SparseLaplace, DenseLaplace])
@pytest.mark.parametrize("kind", ["VII", "VIII"])
def test_against_dense_algebra(kind, solver):
    data = simulate(50)
    model = sc.Model.of_type(kind, FORMULA, data, field=FIELD, family=sc.LNDM("c"))
    latent, theta = model.latent, somewhere(model.latent)
    values = dict(zip(latent.hyper.priors, latent.hyper.natural(theta), strict=True))
    noise = dense_noise(values)
    of_plain, of_smooth = np.eye(2), noise
    if kind == "VII":
        of_plain, of_smooth = np.ones((2, 2)), np.ones((2, 2)) / np.linalg.inv(noise).sum()
    # One number and four levels span four linear columns.
    plain, linear, curved = np.split(latent.covariates, [2, 6], axis=1)
    kernel = values["s(u, group).sd_linear"] ** 2 * linear @ linear.T
    kernel += values["s(u, group).sd_curved"] ** 2 * curved @ curved.T
    field = dense_field(FIELD.mesh, values["spatial.range"], data.get_coordinates().to_numpy())
    prior = np.kron(1000 * plain @ plain.T, of_plain) + np.kron(kernel, of_smooth)
    prior += np.kron(values["spatial.sd"] ** 2 * field, np.eye(2))
    mean, variance, evidence = condition(prior, noise, sc.alr(data[PARTS]))

    solution = solver(latent).solve(theta)
    found_mean, covariance = solution.row_moments(slice(0, 50))
    # The vague prior costs the dense algebra half of its digits.
    assert solution.log_evidence == pytest.approx(evidence, abs=1e-6)
    np.testing.assert_allclose(found_mean, mean, atol=1e-6)
    np.testing.assert_allclose(covariance.diagonal(0, 1, 2), variance, atol=1e-6)


def with_zeros(family="lndm"):
    data = simulate(40, family=family)
    data.loc[data.a < 0.2, "a"] = 0
    return data.assign(**dict(zip(PARTS, sc.closure(data[PARTS]).T, strict=True)))


def with_gaps():
    data = simulate(40).assign(worth=np.tile([5.0, 20], 20))
    return data.assign(b=data.b.mask(data.index % 9 == 0))


CENSORED = sc.LNDM(zeros="censor", detection_limits={"a": 0.2})
MODELS = {
    "shared": lambda: sc.Model.of_type("V", FORMULA, simulate(40), field=FIELD),
    "no-field": lambda: sc.Model(FORMULA, simulate(40), family="logistic-normal"),
    "sides": lambda: sc.Model("a + b + c ~ s(u) + s(year) | s(u)", simulate(), family=sc.LNDM("c")),
    "gaps": lambda: sc.Model.of_type("VIII", FORMULA, with_gaps(), field=FIELD, weights="worth"),
    "censored": lambda: sc.Model.of_type("IV", FORMULA, with_zeros(), field=FIELD, family=CENSORED),
}
OFF_THE_TABLE = {
    "two-effects": lambda: sc.Model(
        FORMULA, simulate(40), effects=[sc.Replicated(FIELD), sc.Replicated(sc.IID("year"))]
    ),
    "t": lambda: sc.Model.of_type("IV", FORMULA, simulate(40), field=FIELD, family="logistic-t"),
    "absent": lambda: sc.Model(FORMULA, with_zeros(), zeros="absent"),
    "alpha": lambda: sc.Model(FORMULA, simulate(40), family=sc.Dirichlet("alpha")),
    "counts": lambda: sc.Model.of_type(
        "VIII", FORMULA, simulate(40, family="multinomial"), field=FIELD, family="multinomial"
    ),
}


@expects("Censored", "Some parts are missing")
@pytest.mark.parametrize("name", MODELS | OFF_THE_TABLE)
def test_gradients_are_exact(name):
    latent = (MODELS | OFF_THE_TABLE)[name]().latent
    theta = somewhere(latent)
    for solver in (solver_for(latent), solver_for(latent, "sparse")):
        solution = solver.solve(theta)
        differences = [
            solver.solve(theta + step, solution).value - solver.solve(theta - step, solution).value
            for step in 1e-3 * np.eye(len(theta))
        ]
        # The differences' error: third derivatives of hundreds × 1e-6 / 6, and the mode's.
        np.testing.assert_allclose(solution.gradient, np.divide(differences, 2e-3), atol=2e-3)


@expects("Censored", "Some parts are missing")
@pytest.mark.parametrize("name", MODELS)
def test_normal_rows_stay_on_the_table(name):
    plan = plan_for(MODELS[name]().latent)
    theta = somewhere(plan.model)
    exact, point = plan.solver.solve(theta), plan.tabulated.at(theta)
    # These are the table's errors of interpolation, well within the 0.05 that a fit allows it.
    assert point.value == pytest.approx(exact.value, abs=0.01)
    np.testing.assert_allclose(point.gradient, exact.gradient, atol=0.03)
    quick, slow = (
        mixer.mix(theta[None], np.ones((1, 1)), no_tick)
        for mixer in (plan.tabulated, SolverMixer(plan.solver))
    )
    np.testing.assert_allclose(quick.scores.left_out, slow.scores.left_out, atol=0.02)
    np.testing.assert_allclose(quick.moments().coefficients, slow.moments().coefficients, atol=1e-3)


def test_the_degrees_of_freedom_are_the_trace_of_the_smoother():
    fit = sc.Model("a + b + c ~ s(u)", simulate()).fit(integration="mode")
    sds = fit.hyperparameters["median"].filter(like="s(u)").to_numpy()
    smooth = fit.model.latent.covariates[:, 1:]
    scaled = smooth * np.repeat(sds, [1, smooth.shape[1] - 1])
    squares = np.linalg.svd(scaled, compute_uv=False) ** 2
    trace = (squares / (1 + squares)).sum()
    assert fit.fitted.posterior.degrees_of_freedom.sum() == pytest.approx(trace)
    assert f"{trace:.1f} effective degrees of freedom" in str(fit.summary())
