"""The default fit against exact posteriors of small, awkward models.

The tolerances are the accuracy that the manual promises. The answers in `exact` come from dense
algebra and from samplers that share nothing with the engine.
"""

import numpy as np
import pytest
from exact_cases import CASES, reference
from exact_errors import errors_of
from support import expects

import spatialcoda as sc
from spatialcoda.inference import settings
from spatialcoda.inference.run import infer
from spatialcoda.runtime.progress import no_tick

QUICK = ["collapsed", "twenty-i", "twenty-vi", "grouper", "petrel", "censored"]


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
