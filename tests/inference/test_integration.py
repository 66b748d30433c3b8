"""The table, and the integration's knowledge of its own error."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import FORMULA, coarse_field, shared, simulate

import spatialcoda as sc
from spatialcoda.inference.interpolation.spectra import Spectra
from spatialcoda.inference.interpolation.table import Table
from spatialcoda.inference.interpolation.tabulated import Tabulated
from spatialcoda.inference.latent.decoupled import Decoupled
from spatialcoda.inference.mixture.solutions import mix_solutions
from spatialcoda.inference.posterior import Search, infer
from spatialcoda.runtime.progress import no_tick

FIELD = coarse_field()


@pytest.mark.parametrize(
    "sharing", [sc.Scaled(FIELD), sc.Correlated(FIELD), sc.Replicated(sc.IID("group"))]
)
@pytest.mark.parametrize("kind", [Table, Spectra])
def test_the_table_against_exact_solutions(kind, sharing):
    latent = sc.Model(
        "a + b + c ~ u | 1", simulate(), family=sc.LogisticNormal("c"), effects=[sharing]
    ).latent
    path, (mode, *_) = Search.of(latent, no_tick)
    # On so coarse a mesh, a fit halves the spacing too.
    path = Tabulated(path.exact, kind(path.exact), 1)
    thetas = mode.theta + 0.2 * np.random.default_rng(0).normal(size=(12, len(mode.theta)))
    weights = np.full((1, 12), 1 / 12)
    own, exact = (
        path.mix(thetas, weights, no_tick),
        mix_solutions(path.exact, thetas, weights, no_tick, None),
    )
    # The miss at which a table is refined; and the error of cubics on its lattice.
    assert path.miss(thetas) < 0.05 and own.waics == pytest.approx(exact.waics, abs=0.1)
    for first, second in zip(
        [*own.scores, *own.moments().raw()], [*exact.scores, *exact.moments().raw()], strict=True
    ):
        np.testing.assert_allclose(first, second, atol=0.01 * np.abs(second).max())


@pytest.mark.parametrize("rows", [40, pytest.param(200, marks=pytest.mark.slow)])
def test_sharing_the_table_changes_no_number(rows):
    together = sc.fit_types(FORMULA, simulate(rows), field=FIELD, types=["III", "VI", "VIII"])
    assert Spectra.suits(Decoupled(together["VIII"].model.latent)) == (rows == 40)
    for name, fit in together.items():
        alone = sc.Model.of_type(name, FORMULA, simulate(rows), field=FIELD).fit()
        assert alone.criteria.equals(fit.criteria) and alone.predict().equals(fit.predict())


@pytest.mark.parametrize("family", ["lndm", pytest.param("dirichlet", marks=pytest.mark.slow)])
def test_the_stated_error_is_that_over_seeds(family):
    found = Search.of(
        sc.Model.of_type(
            "VIII", FORMULA, simulate(family=family), field=FIELD, family=family
        ).latent,
        no_tick,
    )
    runs = [infer(found, "auto", no_tick, seed=seed) for seed in range(10)]
    waics = [2 * (run.scores.variance - run.scores.predictive).sum() for run in runs]
    stated = np.sqrt(np.mean([run.integration["error"] ** 2 for run in runs]))
    # The 99.9% range of an sd from ten runs is 0.33 to 1.8 times the truth.
    assert 0.33 < np.std(waics, ddof=1) / stated < 1.8


def test_a_budget_that_ends_first_is_reported(monkeypatch):
    monkeypatch.setattr("spatialcoda.inference.hyper.integration.tolerance", lambda _: 1e-6)
    with pytest.warns(sc.SpatialCodaWarning, match="ended its budget"):
        fit = sc.Model(FORMULA, simulate(), family="dirichlet").fit()
    assert "ended its budget" in fit.check()[0]
    posterior = replace(
        fit.predictor.posterior, integration=fit.predictor.posterior.integration | {"settled": 1}
    )
    assert not sc.Fit(fit.model, posterior).check()


def test_a_new_observation_against_quadrature():
    logits = np.array([-0.3, 0.1, 0.25, 0.4, -0.1, 0.05])
    fit = sc.Model("a ~ 1", pd.DataFrame({"a": 1 / (1 + np.exp(-logits))})).fit()
    sds = np.geomspace(0.02, 5, 2000)
    weights = sds**-4 * np.exp(-3 * logits.var() / sds**2 + np.log(0.01) * sds)
    found = fit.predict({"row": [0]}, scale="both", kind="observation", level=0.99).iloc[0]
    for upper in (found["alr_a_upper"], np.log(found["a_upper"] / (1 - found["a_upper"]))):
        beyond = np.average(
            stats.norm.sf(upper, logits.mean(), sds * (7 / 6) ** 0.5), weights=weights
        )
        # A normal with the same variance leaves 0.009 beyond.
        assert beyond == pytest.approx(0.005, abs=0.0015)


@pytest.mark.slow
def test_the_sampler_is_not_drawn_to_where_the_table_is_rounding():
    areas = sc.read_sites(shared("data/dublin.geojson"))
    formula = "Age18_24 + Age25_44 + Age45_64 + AgeOther ~ scale(Unempl) + scale(SC1)"
    latent = sc.Model.of_type("V", formula, areas, field=sc.BYM2()).latent
    # Two variances vanish together here, and this seed reaches far into that corner.
    posterior = infer(latent, "auto", no_tick, seed=5)
    waic = 2 * (posterior.scores.variance - posterior.scores.predictive).sum()
    # A dense Metropolis run gives 244, with a standard error of 7.
    assert posterior.integration["error"] < 5 and waic == pytest.approx(244, abs=21)
