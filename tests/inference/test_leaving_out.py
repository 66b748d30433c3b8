"""Leaving out groups of rows, against dense algebra and refits."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from support import FORMULA, PARTS, coarse_field, dense_field, dense_noise, expects, simulate

import spatialcoda as sc
from spatialcoda.inference import leaving_out, settings

FIELD = coarse_field()
GROUPINGS = {
    "places": np.arange(60) // 3,
    "scattered": np.arange(60) % 7,
    "mixed": np.arange(60) % 45,
}


def plots(family="lndm", count=60):
    """Each place has three rows, which share an effect."""
    data = simulate(count, family=family).assign(plot=np.arange(count) // 3)
    return data.set_geometry(data.geometry.values[3 * data["plot"]])


@expects("Some parts are missing")
@pytest.mark.parametrize("most_cells", [300, 0], ids=["divided", "solved"])
@pytest.mark.parametrize("grouping", GROUPINGS)
@pytest.mark.parametrize("sharing", [sc.Replicated, sc.Shared])
def test_normal_rows_against_dense_algebra(sharing, grouping, most_cells, monkeypatch):
    monkeypatch.setattr(settings, "MOST_DIVIDED_CELLS", most_cells)
    data, groups = plots().assign(w=np.resize([1, 2, 0.5, 4], 60)), GROUPINGS[grouping]
    data.loc[[4, 20], "a"] = np.nan
    effects = [sc.Replicated(FIELD), sharing(sc.IID("plot"))]
    options = {"family": sc.LNDM("c"), "coefficient_prior": sc.Normal(0, 5), "weights": "w"}
    fit = sc.Model(FORMULA, data, effects=effects, **options).fit(integration="mode")
    left_out, theta = fit.fitted.left_out(groups), fit.hyperparameters["mean"]

    of_rows = 25 * (1 + np.outer(data.u, data.u))
    of_rows += theta["spatial.sd"] ** 2 * dense_field(FIELD.mesh, theta["spatial.range"], data)
    same_plot = theta["plot.sd"] ** 2 * np.equal.outer(*[data["plot"].to_numpy()] * 2)
    between = np.eye(2) if sharing is sc.Replicated else np.ones((2, 2))
    prior = np.kron(of_rows, np.eye(2)) + np.kron(same_plot, between)
    total = prior + np.kron(np.diag(1 / data.w), dense_noise(theta))
    seen = np.log(data[["a", "b"]].div(data.c, axis=0)).to_numpy().ravel()
    for row in range(60):
        rest, own = np.repeat(groups != groups[row], 2) & ~np.isnan(seen), [2 * row, 2 * row + 1]
        gain = np.linalg.solve(total[rest][:, rest], prior[rest][:, own]).T
        mean, explained = gain @ seen[rest], gain @ prior[rest][:, own]
        np.testing.assert_allclose(left_out.mean[row], mean, atol=1e-7)
        np.testing.assert_allclose(
            left_out.covariance[row], prior[own][:, own] - explained, atol=1e-7
        )
        has = ~np.isnan(seen[own])
        normal = stats.multivariate_normal(mean[has], (total[own][:, own] - explained)[has][:, has])
        assert left_out.log_density[row] == pytest.approx(normal.logpdf(seen[own][has]), abs=1e-6)


def with_zeros(data):
    return data.assign(a=data.a.where(data.a > 0.25, 0), a_limit=0.25)


FAMILIES = {
    "lndm": lambda: (plots(count=150), {}),
    "t": lambda: (plots(count=150), {"family": "logistic-t"}),
    "dirichlet": lambda: (plots("dirichlet", 150), {"family": "dirichlet"}),
    "counts": lambda: (plots("multinomial", 150), {"family": "multinomial"}),
    "censor": lambda: (with_zeros(plots(count=150)), {"zeros": "censor"}),
    "absent": lambda: (with_zeros(plots(count=150)), {"zeros": "absent"}),
}


@expects("Censored", "Most rows sum")
@pytest.mark.parametrize("name", FAMILIES)
def test_dividing_out_agrees_with_solving_without(name, monkeypatch):
    data, options = FAMILIES[name]()
    model = sc.Model(FORMULA, data, effects=sc.Replicated(sc.IID("plot")), **options)
    arguments = (
        model.latent,
        model.fit(integration="mode").fitted.posterior,
        data["plot"].to_numpy(),
    )
    with monkeypatch.context() as patch:
        patch.delattr(leaving_out, "_solved_without")
        patch.setattr(settings, "LEAST_SWAY", np.inf)
        divided = leaving_out.leave_out(*arguments)
    monkeypatch.setattr(settings, "MOST_DIVIDED_CELLS", 0)
    solved = leaving_out.leave_out(*arguments)
    # Dividing keeps the other rows' quadratics, which a fiftieth of the rows moves a little.
    sds = np.sqrt(np.diagonal(solved.covariance, 0, 1, 2))
    assert np.sqrt(np.mean(((divided.mean - solved.mean) / sds) ** 2)) < 0.05
    assert divided.log_density.mean() == pytest.approx(solved.log_density.mean(), abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["lndm", "counts"])
def test_lcpo_group_against_a_refit_for_each_place(name):
    data, options = FAMILIES[name]()
    fit = sc.Model(FORMULA, data, effects=sc.Replicated(sc.IID("plot")), **options).fit()
    refits = sc.cross_validate(fit, folds="plot")["log_score"].mean()
    # The few points of theta follow most of its move, which for a hyperparameter is worth 1/N.
    assert sc.compare([fit])["lcpo_group"].item() == pytest.approx(refits, abs=0.015)


def test_groups_that_leave_no_digits_are_solved_without():
    """An effect for each row can take the place of all the noise."""
    data = simulate(40).assign(row=range(40))
    model = sc.Model(FORMULA, data, family=sc.LNDM("c"), effects=sc.Replicated(sc.IID("row")))
    posterior = model.fit(integration="mode").fitted.posterior
    theta = np.array([1e-12, 1e-12, 1e-12, 0.7])
    posterior = replace(posterior, mode=theta, points=theta[None])
    left_out = leaving_out.leave_out(model.latent, posterior, np.arange(40) // 2)
    terms = np.column_stack([np.ones(40), data.u])
    slopes = np.linalg.lstsq(terms[2:], sc.alr(data[PARTS])[2:])[0]
    np.testing.assert_allclose(left_out.mean[:2], terms[:2] @ slopes, atol=1e-3)
