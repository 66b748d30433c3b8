"""What a fit says of its route, and how it keeps to it."""

import numpy as np
import pytest
from support import FORMULA, PARTS, coarse_field, simulate

import spatialcoda as sc
from spatialcoda.inference import settings
from spatialcoda.inference.resolving import solver_and_mode

FIELD = coarse_field()


@pytest.mark.parametrize(
    ("kind", "family", "integration", "words"),
    [
        ("II", "lndm", "auto", "decoupled solver, exact; no table; importance sampling"),
        ("VIII", "lndm", "auto", "decoupled solver, exact; table of spectra; importance sampling"),
        ("VIII", "lndm", "mode", "decoupled solver, exact; at the mode, with no sampler"),
        (
            "VIII",
            "logistic-t",
            "mode",
            "dense solver, by expectation propagation; at the mode, with no sampler",
        ),
    ],
)
def test_the_route_is_printed_and_saved(kind, family, integration, words, tmp_path):
    model = sc.Model.of_type(kind, FORMULA, simulate(40), field=FIELD, family=family)
    fit = model.fit(integration=integration)
    fit.save(tmp_path / "one.fit")
    assert fit.route == words == sc.load(tmp_path / "one.fit").route and words in fit.summary()


def test_a_loaded_fit_keeps_its_solver_when_the_costs_change(monkeypatch, tmp_path):
    data = simulate(40, family="dirichlet")
    fit = sc.Model.of_type("VIII", FORMULA, data, field=FIELD, family="dirichlet").fit(
        integration="mode"
    )
    fit.save(tmp_path / "one.fit")
    monkeypatch.setattr(settings, "MOST_DENSE_UNKNOWNS", 0)
    assert fit.model.fit(integration="mode").route.startswith("sparse")
    loaded = sc.load(tmp_path / "one.fit")
    assert solver_and_mode(loaded.model.latent, loaded.fitted.posterior)[0].name == "dense"
    assert loaded.sample(5, rng=0)["shares"].equals(fit.sample(5, rng=0)["shares"])


def test_a_field_that_the_data_do_not_show_keeps_its_mesh_and_its_posterior(monkeypatch):
    data = simulate(500)
    data[PARTS] = data[PARTS].sample(frac=1, random_state=0).to_numpy()
    model = sc.Model.of_type("VIII", "a + b + c ~ 1", data)
    fit = model.fit()
    assert len(fit.model.mesh.vertices) == len(model.mesh.vertices)
    monkeypatch.setattr(settings, "TABLE_HALVINGS", (1, 1))
    # A rare, wide field rules these sds, so a default integration can be 10% off as a reference.
    finer = model.fit(integration="precise")
    # Each integration errs by about 0.3 in WAIC, and by 0.015 sd in a row's mean.
    np.testing.assert_allclose(fit.criteria, finer.criteria, atol=1)
    ours, exact = (one.predict(scale="alr") for one in (fit, finer))
    sds = exact.filter(like="_sd").to_numpy()
    errors = (ours.filter(like="_mean") - exact.filter(like="_mean")).to_numpy() / sds
    assert np.sqrt((errors**2).mean()) < 0.05
    np.testing.assert_allclose(ours.filter(like="_sd"), sds, rtol=0.1)
