"""What check() finds. Each remedy is applied as it is written, and must end the finding."""

import re

import numpy as np
import pandas as pd
import pytest
from awkward import argentina, field_at
from invariants import opening_of
from support import FORMULA, PARTS, coarse_field, expects, simulate, statistic, with_parts

import spatialcoda as sc
from spatialcoda.inference import settings

METALS = "cadmium + lead + zinc ~ dist"
FIELD = coarse_field()
pytestmark = expects(
    "Replaced", "Censored", "Most rows sum", "leave out row", "barely bound", "Reprojected"
)


def finding_on(about, fit):
    return next(finding for finding in fit.findings if finding.about == about)


def assert_helps(about, before, after, *, same_rows=True):
    """The finding is gone, and left-out shares are no worse, but for 1% of chance."""
    finding_on(about, before)
    assert about not in [finding.about for finding in after.findings]
    if same_rows:
        assert after.scores()["rmse"]["shares"] < 1.01 * before.scores()["rmse"]["shares"]


def written(name, finding):
    """The value that a remedy gives to an argument."""
    return eval(re.search(rf"{name}=('[^']*'|\w+\([^)]*\)|[\d.]*\d)", finding.remedy)[1], vars(sc))


def viii(data, field=FIELD, **options):
    return sc.Model.of_type("VIII", FORMULA, data, field=field, **options).fit()


def test_predictive_checks_against_the_data_and_simulated_surveys():
    data = simulate(family="multinomial")
    data.loc[:5, "a"] = 0
    fit = sc.Model(FORMULA, data, family="multinomial").fit()
    table = fit.predictive_checks(level=0.8).unstack("statistic")
    observed, surveys = sc.closure(data[PARTS]), fit.simulate(2000, rng=0).to_numpy() / 40
    rules = {"mean": np.mean, "sd": np.std, "largest": np.max}
    rules["zeros"] = lambda shares, axis: np.mean(shares == 0, axis)
    for name, rule in rules.items():
        np.testing.assert_allclose(table["observed", name], rule(np.asarray(observed), axis=0))
        if name == "mean":
            # The rows whose first count was lost have smaller totals, so only this is compared.
            surveys = sc.closure(surveys)
        values = rule(surveys, axis=1)
        limits = np.quantile(values, [0.1, 0.9], axis=0).T
        # A quantile of 200 surveys has an error of an eighth of their sd, or of one step.
        gaps = np.abs(table[[("lower", name), ("upper", name)]] - limits)
        assert (
            gaps <= 0.5 * values.std(axis=0)[:, None] + 0.026 * (name in ("zeros", "largest"))
        ).all(axis=None)


@pytest.mark.slow
def test_too_many_terms_predict_far_worse_than_a_constant():
    rng = np.random.default_rng(0)
    noise = pd.DataFrame(rng.normal(size=(150, 100))).add_prefix("v")
    data = with_parts(noise, rng.normal(size=(150, 2)))
    before = sc.Model(f"a + b + c ~ {' + '.join(noise)}", data).fit()
    assert re.search("far worse than a constant.* too many terms", before.check()[0])
    assert re.search(
        f"worse than the mean.*Next: {re.escape(before.check()[0])}", opening_of(before)
    )
    count = int(re.search(r"\d+", before.findings[0].remedy)[0])
    assert_helps(
        "skill", before, sc.Model(f"a + b + c ~ {' + '.join(noise.columns[:count])}", data).fit()
    )


@pytest.mark.parametrize("seed", range(4))
def test_a_few_wild_predictions_are_worse_than_a_constant_too(seed):
    rng = np.random.default_rng(seed)
    noise = pd.DataFrame(rng.normal(size=(15, 11))).add_prefix("v")
    clay = 1 / (1 + np.exp(2 + 0.3 * rng.normal(size=15)))
    fit = sc.Model(f"clay ~ {' + '.join(noise)}", noise.assign(clay=clay)).fit()
    assert fit.scores()["r2"]["clay"] < -0.5 and "too many terms" in fit.check()[0]
    assert "1 - clay" not in opening_of(fit)


@pytest.mark.parametrize("rows", [6, 12, 20])
def test_a_constant_is_no_worse_than_a_constant(rows):
    fit = sc.Model("a + b + c ~ 1", simulate(rows)).fit()
    assert fit.scores()["r2"]["shares"] < -0.1 and "worse" not in opening_of(fit)


def test_a_dirichlet_misses_a_trace_parts_mean(meuse):
    before = sc.Model(METALS, meuse.sites, whole=1e6, family="dirichlet").fit()
    assert (
        "mean of 'cadmium': its samples average 17 ppm, and the data 3.2 ppm" in before.check()[0]
    )
    after = sc.Model(
        METALS, meuse.sites, whole=1e6, family=written("family", before.findings[0])
    ).fit()
    assert_helps("misfit", before, after, same_rows=False)
    assert after.scores()["r2"][:3].mean() > 0.4 > 0 > before.scores()["r2"][:3].mean()


def test_a_multinomial_misses_the_zeros_of_clumped_counts():
    rng, data = np.random.default_rng(0), simulate(150, field_sd=0)
    data[PARTS] = rng.multinomial(40, sc.closure(rng.gamma(2 * data[PARTS].to_numpy())))
    before = sc.Model(FORMULA, data, family="multinomial").fit()
    assert re.search("misses the zeros.*misses the spread", before.check()[0])
    assert_helps(
        "spread",
        before,
        sc.Model(FORMULA, data, family=written("family", before.findings[0])).fit(),
    )


def test_expected_shares_are_advised_only_if_the_data_agree():
    table, parts, terms, *_ = argentina()
    cells = table.sample(600, random_state=0)
    fit = sc.Model.of_type("VIII", f"{' + '.join(parts)} ~ {' + '.join(terms)}", cells).fit()
    assert "expected" not in str(fit.check())

    data = with_parts(simulate(300), np.random.default_rng(0).normal([2, 0], 1.5, (300, 2)))
    fit = sc.Model(FORMULA, data).fit()
    kind = written("kind", finding_on("means", fit))
    default, advised = (statistic(fit.predict(kind=one), "mean") for one in ("mean", kind))
    assert abs(np.mean(advised[:, 0] - data.a)) < 0.2 * abs(np.mean(default[:, 0] - data.a))


@pytest.mark.parametrize("type", ["II", pytest.param("VIII", marks=pytest.mark.slow)])
@pytest.mark.parametrize("count", [3, 20])
def test_rows_in_another_unit_are_named(meuse, count, type):
    sites = meuse.sites[:100]
    is_wrong = sites.index.isin(sites.sample(count, random_state=0).index)
    mixed = sites.assign(lead=sites.lead / np.where(is_wrong, 1e4, 1))
    before, after = (sc.Model.of_type(type, METALS, rows).fit() for rows in (mixed, sites))
    assert re.match(
        "'lead' is about (9|10)000 times too small.*per cent and ppm", before.check()[0]
    )
    assert np.array_equal(before.findings[0].rows, is_wrong)
    assert not re.search("tails|prior", str(before.check()))
    assert_helps("unit", before, after)


def test_tiny_values_in_closed_rows_may_stand_for_zero():
    data = simulate(100, field_sd=0)
    data.loc[[3, 50], "a"] = 1e-7
    data[PARTS] = sc.closure(data[PARTS])
    before = sc.Model(FORMULA, data).fit()
    assert "set them to 0" in before.check()[0] and "ppm" not in before.check()[0]
    data.loc[[3, 50], "a"] = 0
    assert_helps("unit", before, sc.Model(FORMULA, data).fit())


def test_a_far_row_is_named():
    data = simulate(100, field_sd=0)
    before = sc.Model(FORMULA, data.assign(a=data.a * np.where(data.index == 7, 0.04, 1))).fit()
    assert np.flatnonzero(finding_on("outliers", before).rows).tolist() == [7]
    assert_helps("outliers", before, sc.Model(FORMULA, data).fit())


def test_survey_weights_are_no_precisions():
    data = simulate(200, field_sd=0).assign(w=[900, 45] * 100)
    before, after = (sc.Model(FORMULA, data, weights=name).fit() for name in ("w", None))
    assert "does not fall with the weight" in before.check()[0] and "tails" not in str(
        before.check()
    )
    assert_helps("weights", before, after, same_rows=False)
    assert sc.compare([before, after]).index[0] == 1


def test_heavy_tails():
    rng, data = np.random.default_rng(0), simulate(200, field_sd=0)
    data = with_parts(data, np.outer(data.u, [0.5, -0.4]) + 0.3 * rng.standard_t(3, (200, 2)))
    before = sc.Model(FORMULA, data).fit()
    after = sc.Model(FORMULA, data, family=written("family", finding_on("tails", before))).fit()
    assert_helps("tails", before, after)
    assert sc.compare([before, after]).index[0] == 1


@pytest.mark.parametrize("truth", ["counts", "censored", "absent"])
def test_many_zeros(truth):
    rng, data = np.random.default_rng(0), simulate(120, field_sd=0)
    if truth == "counts":
        data[PARTS] = rng.multinomial(5, data[PARTS])
    elif truth == "censored":
        data = data.assign(a=data.a.where(data.a > 0.4, 0), a_limit=0.4)
    else:
        data["a"] *= rng.random(120) < 0.6
    before = sc.Model(FORMULA, data).fit()
    remedy = finding_on("zeros", before).remedy
    assert remedy.removesuffix(" Compare by scores().") in before.model.notes[-1]
    assert ("multinomial" in remedy) == (truth == "counts")
    advice, options = {
        "counts": ("family='multinomial'", {"family": "multinomial"}),
        "censored": ("family=LNDM(zeros='censor')", {"family": sc.LNDM(zeros="censor")}),
        "absent": ("use zeros='absent'", {"zeros": "absent"}),
    }[truth]
    assert advice in remedy
    assert_helps("zeros", before, sc.fit_types(FORMULA, data, types=["I", "II"], **options)["II"])


@pytest.mark.parametrize(
    ("family", "message"), [("multinomial", "as they are"), (sc.LNDM(zeros="censor"), "only one")]
)
def test_zeros_that_the_family_contradicts_are_refused(family, message):
    with pytest.raises(sc.DataError, match=message):
        sc.Model(FORMULA, simulate(family="multinomial"), family=family, zeros="absent")


def true_zeros(share_sd, presence_sd):
    rng, data = np.random.default_rng(0), simulate(300, field_sd=0).assign(g=np.arange(300) % 20)
    of_groups = rng.normal(size=(20, 3))[data.g]
    data = with_parts(data, sc.alr(data[PARTS]) + share_sd * of_groups[:, :2])
    return data.assign(a=data.a * (rng.logistic(size=300) < presence_sd * of_groups[:, 2]))


@pytest.mark.slow
def test_an_effect_that_only_presence_needs_is_not_to_be_dropped():
    effect = sc.Replicated(sc.IID("g"))
    fit = sc.Model(FORMULA, true_zeros(0, 2), effects=effect, zeros="absent").fit()
    assert fit.hyperparameters.loc["g.sd", "lower"] < 0.01 and "collapsed" not in str(fit.check())


@pytest.mark.slow
def test_an_effect_that_presence_does_not_need():
    options = {"data": true_zeros(0.7, 0), "effects": sc.Replicated(sc.IID("g"))}
    before = sc.Model(FORMULA, zeros="absent", **options).fit()
    family = sc.LNDM(zeros="absent", presence=written("presence", finding_on("collapse", before)))
    assert_helps("collapse", before, sc.Model(FORMULA, family=family, **options).fit())


def test_a_collapsed_field():
    data = simulate(200, field_sd=0)
    fine = sc.Matern(sc.build_mesh(data, max_edge=0.1))
    assert "Drop it" in finding_on("collapse", before := viii(data, fine)).remedy
    assert_helps("collapse", before, sc.Model(FORMULA, data).fit())


@pytest.mark.parametrize("field", [None, pytest.param("coarse", marks=pytest.mark.slow)])
def test_rows_of_a_place_that_are_alike(field):
    rng, data = np.random.default_rng(0), simulate(300).assign(plot=np.arange(300) // 3)
    data = data.set_geometry(data.geometry.values[3 * data["plot"]])
    data = with_parts(
        data, rng.normal(size=(100, 2))[data["plot"]] + 0.3 * rng.normal(size=(300, 2))
    )
    effects = [sc.Replicated(FIELD)] if field else []
    before = sc.Model(FORMULA, data, effects=effects).fit()
    after = sc.Model(FORMULA, data, effects=[*effects, sc.Replicated(sc.IID("plot"))]).fit()
    assert "Replicated(IID(column))" in before.check()[0] and "finer mesh" not in str(
        before.check()
    )
    assert_helps("places", before, after)


def test_one_intercept_for_unlike_parts(meuse):
    before, after = sc.fit_types(METALS, meuse.sites, types=["I", "II"]).values()
    assert_helps("intercept", before, after)


def test_levels_of_one_row():
    data = simulate()
    data.loc[:1, "group"] = ["x", "y"]
    before = sc.Model(f"{FORMULA} + group", data).fit()
    pooled = sc.Model(f"{FORMULA} + group", data.replace({"group": {"y": "x"}})).fit()
    as_effect = sc.Model(FORMULA, data, effects=sc.Replicated(sc.IID("group"))).fit()
    for after in (pooled, as_effect):
        assert_helps("unscored", before, after, same_rows=False)


@pytest.mark.parametrize(("about", "option"), [("mesh", "max_edge"), ("buffer", "offset")])
def test_a_mesh_that_does_not_suit_the_range(about, option):
    data = simulate(200)
    mesh = {"mesh": {"max_edge": 0.3}, "buffer": {"max_edge": 0.08, "offset": 0}}[about]
    before = viii(data, sc.Matern(sc.build_mesh(data, **mesh)))
    mesh[option] = written(option, finding_on(about, before))
    assert_helps(about, before, viii(data, sc.Matern(sc.build_mesh(data, **mesh))))


def test_a_field_that_is_a_trend():
    data = simulate(200, field_sd=0)
    data = data.join(data.get_coordinates())
    data = with_parts(data, sc.alr(data[PARTS]) + 2 * data[["x", "y"]].to_numpy())
    before = viii(data)
    after = sc.Model.of_type("VIII", f"{FORMULA} + x + y", data, field=FIELD).fit()
    assert_helps("trend", before, after)


@pytest.mark.parametrize("prior", ["sd", "coefficients"])
def test_a_prior_at_odds_with_the_data(prior):
    data = simulate(200)
    if prior == "sd":
        before = viii(data, sc.Matern(FIELD.mesh, sd=sc.PCSd(0.1, 0.01)))
    else:
        before = viii(data, coefficient_prior=sc.Normal(0, 0.05))
    assert_helps("prior" if prior == "sd" else prior, before, viii(data))


@pytest.mark.parametrize("remedy", ["prior", "pool"])
def test_a_part_that_never_occurs_in_a_level(remedy):
    data = simulate(family="multinomial", field_sd=0)
    data.loc[data.group == "q", "a"] = 0
    formula, options = f"{FORMULA} + group", {"family": "multinomial", "coefficient_prior": "vague"}
    before = sc.Model(formula, data, **options).fit()
    if remedy == "prior":
        options["coefficient_prior"] = written(
            "coefficient_prior", finding_on("separation", before)
        )
    else:
        data = data.replace({"group": {"q": "p"}})
    after = sc.Model(formula, data, **options).fit()
    assert_helps("separation", before, after, same_rows=remedy == "prior")
    assert after.integration["correction"] < before.integration["correction"]


@expects("disagree")
def test_two_rows_of_a_level_that_disagree():
    logs = 0.3 * np.random.default_rng(0).normal(size=(60, 3))
    logs[59, 0] += 5
    data = pd.DataFrame(np.exp(logs), columns=PARTS).assign(g=["p"] * 29 + ["r"] * 29 + ["q"] * 2)
    before, after = (
        sc.Model(f"a + b + c ~ {terms}", data, family="logistic-t", effects=effects).fit(
            integration="mode"
        )
        for terms, effects in [("g", []), ("1", [sc.Replicated(sc.IID("g"))])]
    )
    assert_helps("conflict", before, after)


@expects("beyond what can be computed")
@pytest.mark.parametrize(("about", "ratios"), [("floor", [-16, 0]), ("precision", [0, 0])])
@pytest.mark.slow
def test_a_dirichlet_without_noise(about, ratios):
    ratios = ratios + 0.5 * np.random.default_rng(3).normal(size=(30, 2))
    data = with_parts(pd.DataFrame({"row": range(30)}), ratios)
    options = {"formula": "a + b + c ~ 1", "data": data, "effects": sc.Replicated(sc.IID("row"))}
    before = sc.Model(family="dirichlet", **options).fit(
        integration="mode" if about == "floor" else "auto"
    )
    assert_helps(
        about,
        before,
        sc.Model(family=written("family", finding_on(about, before)), **options).fit(),
    )


@expects("did not converge")
def test_a_search_that_was_cut_short():
    model = sc.Model.of_type("VI", FORMULA, simulate(), field=FIELD)
    before = model.fit(max_iterations=0)
    assert "raise max_iterations" in before.check()[0]
    assert_helps("failure", before, model.fit(max_iterations=200), same_rows=False)


@expects("may be off by")
def test_a_rough_integration(monkeypatch):
    model = sc.Model.of_type("VIII", FORMULA, simulate(), field=FIELD)
    before = model.fit()
    monkeypatch.setattr(settings, "GRAVE_MEAN_ERROR", 0.9 * before.integration["mean_error"])
    after = model.fit(integration=written("integration", finding_on("integration", before)))
    assert_helps("integration", before, after)


def test_the_gravest_finding_comes_first():
    rng, data = np.random.default_rng(0), simulate(200).assign(w=[900, 45] * 100)
    ratios = field_at(data.get_coordinates(), rng, 0.5) + rng.normal(size=(200, 2))
    fit = viii(with_parts(data, ratios), weights="w")
    gravities = [finding.gravity for finding in fit.findings]
    assert gravities == sorted(gravities) and fit.findings[0].about == "weights"
    assert "mesh" in str(fit.check()) and f"Next: {fit.check()[0]}" in opening_of(fit).replace(
        "\n", " "
    )
