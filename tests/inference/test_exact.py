"""The default fit against exact posteriors of small, awkward models.

The tolerances are the accuracy that the manual promises. The answers in `exact` come from dense
algebra and from samplers that share nothing with the engine.
"""

import numpy as np
import pandas as pd
import pytest
from exact_cases import CASES, reference
from exact_errors import errors_of
from scipy import special
from support import expects

import spatialcoda as sc
from spatialcoda.inference import settings
from spatialcoda.inference.latent.decoupled import Decoupled
from spatialcoda.inference.run import Search, infer
from spatialcoda.runtime.progress import no_tick

QUICK = ["collapsed", "twenty-i", "twenty-vi", "grouper", "petrel", "censored", "smooth"]


@pytest.mark.parametrize(
    "name",
    [name if name in QUICK else pytest.param(name, marks=pytest.mark.slow) for name in CASES],
)
@expects("Censored", "Replaced", "Reprojected", "remote row")
def test_the_default_fit_is_as_close_as_promised(name):
    assert_as_promised(CASES[name]().fit(), name)


@pytest.mark.slow
@expects("Censored")
def test_censoring_is_as_close_with_the_general_solver(monkeypatch):
    monkeypatch.setattr(settings, "MOST_GAPS", 0)
    assert_as_promised(CASES["censored"]().fit(), "censored")


@pytest.mark.parametrize("seed", [2, 4, 5])
def test_a_funnel_is_covered_whatever_the_seed(seed):
    """Half of this posterior has no field, and there the field's scales follow their prior."""
    model = CASES["twenty-vi"]()
    assert_as_promised(sc.Fit(model, infer(model.latent, "auto", no_tick, seed=seed)), "twenty-vi")


@pytest.mark.parametrize("has_surrogate", [True, False])
@expects("Replaced", "Reprojected", "remote row")
def test_a_costly_solver_needs_the_surrogate(monkeypatch, has_surrogate):
    """It affords 190 solutions, which are too few for a sample of six hyperparameters."""
    monkeypatch.setattr(settings, "MOST_TABULATED_CELLS", 0)
    monkeypatch.setattr(Decoupled, "operations", 3e9)
    if not has_surrogate:
        monkeypatch.setattr(settings, "surrogate_tolerance", lambda *_: 0)
    model = CASES["grouper"]()
    search = Search.of(model.latent, no_tick)
    fits = [sc.Fit(model, infer(search, "auto", no_tick, seed=seed)) for seed in range(4)]
    assert all(fit.route.endswith("on a surrogate") == has_surrogate for fit in fits)
    masses = np.array([errors_of(fit, reference("grouper")).hyperparameter_tails for fit in fits])
    assert (masses.min() > 0.01 and masses.max() < 0.04) == has_surrogate


@pytest.mark.parametrize("is_corrected", [True, False])
@expects("barely bound")
def test_a_part_that_never_occurs_needs_the_variational_correction(monkeypatch, is_corrected):
    """Each level has its own two coefficients, so a grid gives their exact posterior."""
    if not is_corrected:
        monkeypatch.setattr(settings, "SLIGHT_SKEW", np.inf)
    totals = np.array([[0, 30, 20], [0, 0, 10], [10, 0, 40], [20, 20, 10]])
    data = pd.DataFrame(np.repeat(totals // 5, 5, axis=0), columns=["a", "b", "c"])
    data["level"] = np.repeat(list("pqrs"), 5)
    family, prior = sc.Multinomial("c"), sc.Normal(0, 30)
    fit = sc.Model("a + b + c ~ 0 + level", data, family=family, coefficient_prior=prior).fit()

    axis = np.linspace(-130, 20, 1001)
    logits = np.stack([*np.meshgrid(axis, axis), np.zeros((1001, 1001))], axis=-1).reshape(-1, 3)
    log_shares = special.log_softmax(logits, axis=1)
    weights = special.softmax(totals @ log_shares.T - (logits**2).sum(axis=1) / 1800, axis=1)
    found = fit.predict(data[::5]).filter(like="_mean")
    # A share's posterior sd is about 0.06 here, so this is a tenth of one.
    assert (np.abs(found - weights @ np.exp(log_shares)).max(axis=None) < 0.006) == is_corrected


def assert_as_promised(fit, name):
    answer = reference(name)
    errors, many = errors_of(fit, answer), fit.model.latent.hyper.size > 16
    assert errors.means < (0.15 if many else 0.05)
    least, most = (0.005, 0.06) if many else (0.01, 0.04)
    for masses in (errors.hyperparameter_tails, errors.coefficient_tails):
        assert least < masses.min() and masses.max() < most
    # A 95% interval whose sd is off by this much still leaves 1.5% to 3.6% in each tail. Type I
    # owes a third of its variance to a mode that is far away, and beyond every interval.
    assert name == "twenty-i" or np.abs(np.log(errors.sd_ratios)).mean() < 0.09
    assert abs(errors.lcpo) < (0.05 if many else max(0.01, 3 * answer["lcpo_error"]))
