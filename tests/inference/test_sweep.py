"""Small subsets of real surveys. `benchmarks/sweep.py` runs several hundred."""

import numpy as np
import pandas as pd
import pytest
from awkward import Awkward
from invariants import (
    differences_between,
    faults_of,
    fitted,
    is_flagged,
    misstatements,
    stated_and_true_r2,
)
from subsets import Subset, election, sites
from support import at_the_smallest_share, expects, shared

import spatialcoda as sc
from spatialcoda.inference.mixture.scores import score_fitted_rows
from spatialcoda.inference.routing import plan_for
from spatialcoda.inference.run import Search
from spatialcoda.runtime.progress import no_tick
from spatialcoda.runtime.threads import numerical_work

METALS = "cadmium + copper + lead + zinc"
# Seeds that fit in a second or two. In 63 and 87, the areas form several pieces.
QUICK = [76, 20, 78, 41, 4, 24, 63, 26, 27, 29, 87, 32, 33, 15, 92, 17, 75]
# In 164, the sampler visits precisions of 1e24. In 179 it visits a singular noise, and in
# 403 a row whose log density curves far upwards.
SLOW = [pytest.param(seed, marks=pytest.mark.slow) for seed in (164, 179, 403)]
# These have repeated plots, counts, lone levels, gaps, censoring, true zeros and many terms.
# In seed 8, a refit's usual starts miss its mode.
AWKWARD = [1, 14, 15, 20, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (8, 25, 30, 45))]


@pytest.mark.parametrize("seed", QUICK + SLOW)
def test_what_must_always_hold(seed):
    subset = Subset.drawn(seed)
    fit = fitted(subset)
    assert not is_flagged(fit) and not list(faults_of(fit)), subset
    if seed % 3 == 0:
        assert not list(differences_between(fit, fitted(subset.restated()))), subset


@pytest.mark.parametrize("seed", AWKWARD)
def test_what_is_said_of_an_awkward_survey_holds_in_refits(seed):
    survey = Awkward.drawn(seed)
    assert not list(misstatements(*stated_and_true_r2(fitted(survey), folds=25))), survey


@pytest.mark.slow
def test_an_outlier_that_sways_a_dirichlet_is_solved_without():
    """Dividing it out gives its log-ratios a mean of 1e9."""
    fit = fitted(Subset.drawn(45))
    assert not list(misstatements(*stated_and_true_r2(fit, folds=25)))
    assert 0.1 < fit.scores()["r2"]["all"] < 0.25


def test_a_field_that_takes_the_place_of_a_dirichlets_noise():
    """Without noise, a Dirichlet and a logistic normal both leave the same field alone."""
    subset = Subset.drawn(249)
    left_out = []
    for family, psi in [("dirichlet", [[10.0], [14.0], [40.0]]), ("lndm", [[-7.0] * 3])]:
        model = subset._replace(family=family).model().latent
        solver, of_effects = plan_for(model).solver, [-0.1, -0.3, -1.0]
        near = solver.solve(np.array([*np.clip(psi[0], -3, 8), *of_effects]))
        for values in psi:
            solution = solver.solve(np.array([*values, *of_effects]), near, rough=True)
            left_out.append(score_fitted_rows(solution).left_out.mean())
    # At a log precision of 10, the noise still moves the score by 0.002.
    np.testing.assert_allclose(left_out[:-1], left_out[-1], atol=0.005)


def rows_with_their_own_effect(log_ratios, precision):
    rng = np.random.default_rng(3)
    means = sc.alr_inverse(log_ratios + 0.5 * rng.normal(size=(30, 2)))
    data = pd.DataFrame(sc.dirichlet_sample(precision * means, rng=rng), columns=["a", "b", "c"])
    effects = [sc.Replicated(sc.IID("row"))]
    return sc.Model(
        "a + b + c ~ 1", data.assign(row=range(30)), family="dirichlet", effects=effects
    )


@pytest.mark.slow
def test_a_precision_without_an_upper_limit_is_reported_and_predicted_as_it_is():
    fit = rows_with_their_own_effect([0, 0], 1e5).fit()
    assert "no upper limit to the precision" in " ".join(fit.check())
    lower = np.log(fit.predict(scale="precision")["precision_lower"])
    # A few hundred points set the predicted limit, where the density is about 0.04.
    np.testing.assert_allclose(lower, fit.coefficients.loc["precision", "lower"].item(), atol=0.3)


def test_a_trace_part_that_the_floor_leaves_too_noisy():
    with pytest.warns(sc.SpatialCodaWarning, match="lndm' for trace parts"):
        rows_with_their_own_effect([-16, 0], 1e10).fit(integration="mode")


@pytest.mark.parametrize(
    ("rows", "seed"), [(30, 0), *(pytest.param(n, n, marks=pytest.mark.slow) for n in (20, 50))]
)
def test_all_types_on_a_few_rows_of_meuse(meuse, rows, seed):
    fits = sc.fit_types(f"{METALS} ~ 1", meuse.sites.sample(rows, random_state=seed))
    assert not [fault for fit in fits.values() for fault in faults_of(fit)]
    assert sc.compare(fits)["lcpo_joint"].between(-1, 5).all()
    assert all(fit.scores().loc["all", "r2"] > -100 for fit in fits.values())


@expects("Replaced", "Reprojected")
@pytest.mark.slow
def test_petrel_on_its_own_mesh():
    formula = "mud + sand + gravel ~ bathy + dist + slope"
    rows = sites("petrel.csv")
    family = at_the_smallest_share(rows[["mud", "sand", "gravel"]])
    fit = sc.fit_types(formula, rows, types=["III", "VIII"], family=family)["III"]
    # The exact score on a coarser mesh, where this field collapses as well.
    assert fit.criteria["lcpo_joint"] == pytest.approx(3.883, abs=0.01)


@expects("Replaced", "Reprojected", "remote row")
@pytest.mark.slow
def test_the_groupers_field_is_absent_or_takes_the_place_of_the_noise():
    stomachs = sc.read_sites(shared("data/grouper.csv"))
    formula = "crabs + fish + other + shrimps ~ log(mass)"
    family = at_the_smallest_share(stomachs[["crabs", "fish", "other", "shrimps"]])
    fit = sc.Model.of_type("VIII", formula, stomachs, family=family).fit()
    assert fit.integration["modes"] == 2 and not list(faults_of(fit))
    # Where the field is absent, the exact score is 8.13. Its standard error over the rows is 0.15.
    assert fit.criteria["lcpo_joint"] == pytest.approx(8.13, abs=0.3)


@pytest.mark.slow
def test_the_election_raises_no_alarm_though_its_waic_is_rough():
    table, parts, *_ = election()
    fit = sc.Model.of_type("VIII", f"{' + '.join(parts)} ~ 1", table, field=sc.BYM2()).fit()
    assert fit.integration["error"] > np.sqrt(len(table)) / 4 and not list(faults_of(fit))


def test_a_rough_field_is_found_where_it_beats_a_dirichlets_noise():
    """The first guess climbs to a long range and a precision of five, which is the lower mode."""
    sites = sc.datasets.fetch_arabidopsis(shared("data/arabidopsis/ath_accessions.csv"))
    formula = "gc1 + gc2 + gc3 + gc4 ~ scale(bio1) + scale(bio12)"
    model = sc.Model.of_type("VIII", formula, sites.sample(45, random_state=18), family="dirichlet")
    with numerical_work():
        best, smooth, *_ = Search.of(model.latent, no_tick).ends
    assert best.theta[0] > 5 > smooth.theta[0] and best.value > smooth.value + 2
