"""An sd for each part, and what is read from an effect: loadings, correlations and variance."""

import numpy as np
import pandas as pd
import pytest
from support import FORMULA, PARTS, expects, shared, simulate

import spatialcoda as sc
from spatialcoda.inference.routing import plan_for

SDS = np.array([1.0, 0.2, 0.5, 0.1])
NAMES = ["a", "b", "c", "d"]
CENTRING = np.eye(4) - 1 / 4


@pytest.fixture(scope="module")
def sources():
    """What adds to the logs of 200 groups of three rows. Each part has its own sd between them."""
    rng = np.random.default_rng(0)
    u, v = rng.normal(size=(2, 600))
    return {
        "u": np.outer(u, [0, 1, 0, 0]),
        "v": np.outer(v, [0, 0, 0.5, 0]),
        "group": np.repeat(SDS * rng.normal(size=(200, 4)), 3, axis=0),
        "noise": rng.normal(0, 0.3, (600, 4)),
    }


@pytest.fixture(scope="module")
def groups(sources):
    table = pd.DataFrame(sc.clr_inverse(sum(sources.values())), columns=NAMES)
    return table.assign(group=table.index // 3, u=sources["u"][:, 1], v=sources["v"][:, 2])


def fitted(groups, sharing, reference="b"):
    effect = sharing(sc.IID("group"))
    return sc.Model(
        "a + b + c + d ~ u + v", groups, family=sc.LNDM(reference), effects=effect
    ).fit()


@pytest.fixture(scope="module")
def fit(groups):
    return fitted(groups, sc.PerPart)


def test_per_part_has_its_covariance_and_no_special_part(groups, fit):
    loadings = fit.model.effects[0].loadings(np.log(SDS))
    np.testing.assert_allclose(loadings @ loadings.T, np.diag(SDS[:3] ** 2) + SDS[3] ** 2)
    assert plan_for(fit.model.latent).tabulated is not None
    sds = fit.hyperparameters.loc[[f"group.sd[{part}]" for part in NAMES]]
    assert (np.abs(sds["mean"] - SDS) < 3 * sds["sd"]).all()
    other = fitted(groups, sc.PerPart, reference="a")
    # Only the vague prior on the coefficients and the integration's points differ.
    np.testing.assert_allclose(other.predict()["a_mean"], fit.predict()["a_mean"], atol=0.001)


def test_correlations_and_loadings_cover_the_truth(groups):
    fit, covariance = fitted(groups, sc.Correlated), CENTRING @ np.diag(SDS**2) @ CENTRING
    sds = np.sqrt(np.diag(covariance))
    table = fit.correlations("group", level=0.99)
    exact = (covariance / np.outer(sds, sds))[np.triu_indices(4, 1)]
    assert (
        table.index[2] == ("a", "d")
        and table["lower"].lt(exact).all()
        and table["upper"].gt(exact).all()
    )
    # A correlation of 200 pairs has an sd of (1 − r²) / √200, and the noise adds to that.
    widths = (table["upper"] - table["lower"]) / (2 * 2.58 * (1 - exact**2) / 200**0.5)
    assert widths.between(0.8, 2.5).all()

    table = fit.loadings("group", intervals=True, level=0.99)
    np.testing.assert_allclose(table["mean"].unstack(), fit.loadings("group"))
    variances, axes = np.linalg.eigh(covariance)
    first, exact = table.xs("factor1", level="factor"), axes[:, -1] * np.sqrt(variances[-1])
    exact *= np.sign(exact[0])
    assert first["lower"].lt(exact).all() and first["upper"].gt(exact).all()
    assert (first["upper"] - first["lower"]).max() < 0.3


def test_variance_by_term_and_by_part(sources, fit):
    variances = {name: (logs @ CENTRING).var(axis=0) for name, logs in sources.items()}
    exact = pd.DataFrame(variances, NAMES).T
    # The noise leaves each share an error of about 0.015.
    table = fit.variance_shares(by_term=True, by_part=True)
    pd.testing.assert_frame_equal(table, exact / exact.sum(), atol=0.04, rtol=0)
    by_term, plain = fit.variance_shares(by_term=True), fit.variance_shares()
    np.testing.assert_allclose(by_term, exact.sum(axis=1) / exact.sum(axis=None), atol=0.04)
    assert by_term[["u", "v"]].sum() == pytest.approx(plain["terms"]) and plain.name == "share"


def test_a_terms_columns_count_together():
    fit = sc.Model("a + b + c ~ cr(u, df=3) + group", simulate()).fit()
    assert list(fit.variance_shares(by_term=True).index) == ["cr(u, df=3)", "group", "noise"]
    assert sc.Model("a + b + c ~ 1", simulate()).fit().variance_shares(by_term=True).tolist() == [1]


@expects("Replaced", "Most rows sum")
@pytest.mark.parametrize(("zeros", "advised"), [(4, False), (36, True)])
def test_many_zeros_get_advice_and_the_prior_no_blame(zeros, advised):
    data = simulate()
    data.loc[: zeros - 1, PARTS[0]] = 0
    fit = sc.Model(FORMULA, data, family=sc.LNDM(detection_limits={"a": 1e-7})).fit()
    for text in (fit.model.notes[0], " ".join(fit.check())):
        assert ("60% of 'a'" in text and "'censor'" in text and "'absent'" in text) == advised
    assert ("prior" in " ".join(fit.check())) != advised


def test_two_parts_have_one_sd():
    data = simulate()
    ours, replicated = (
        sc.Model("a + b ~ u", data, effects=sharing(sc.IID("group"))).fit()
        for sharing in (sc.PerPart, sc.Replicated)
    )
    assert ours.converged
    np.testing.assert_allclose(ours.hyperparameters, replicated.hyperparameters, rtol=1e-3)


def test_a_term_and_an_effect_of_one_column_have_a_share_each():
    fit = sc.Model("a + b + c ~ year", simulate(), effects=sc.Shared(sc.IID("year"))).fit()
    together = fit.variance_shares().rename({"terms": "year (term)"})
    assert fit.variance_shares(by_term=True).to_dict() == pytest.approx(together.to_dict())


def test_shares_of_variance_do_not_follow_the_coding():
    rng = np.random.default_rng(0)
    temp, rain, noise = rng.normal(size=(3, 300))
    logit = 0.4 * temp + 0.2 * temp**2 + rain + 0.3 * noise
    data = pd.DataFrame({"a": 1 / (1 + np.exp(-logit)), "rain": rain})
    celsius, kelvin = (
        sc.Model("a ~ temp + I(temp**2) + rain + temp:rain", data.assign(temp=3 * temp + zero))
        .fit()
        .variance_shares(by_term=True)
        for zero in (0, 273)
    )
    # Only the vague prior and the draws differ.
    np.testing.assert_allclose(celsius, kelvin, atol=0.005)
    # Chance correlations of the columns, of about 0.06, move a share by 0.03.
    assert kelvin["rain"] == pytest.approx(rain.var() / logit.var(), abs=0.05)


def test_a_curve_and_its_slope_do_not_cancel_in_the_shares(meuse):
    curve = sc.Replicated(sc.RW2("elev"))
    alone, with_slope = (
        sc.Model(f"cadmium + copper + lead + zinc ~ {terms}", meuse.sites, effects=curve)
        .fit()
        .variance_shares()["noise"]
        for terms in ("1", "elev")
    )
    # The two models differ only in a vague prior, and 200 draws leave an error of 0.005.
    assert with_slope == pytest.approx(alone, abs=0.02) and 0.6 < alone < 0.7


def test_an_effect_on_presence_has_no_share_of_the_log_ratios():
    data = simulate()
    data.loc[data.u > 0.5, "a"] = 0
    data[PARTS] = sc.closure(data[PARTS])
    model = sc.Model("a + b + c ~ 1", data, effects=sc.Shared(sc.IID("group")), zeros="absent")
    assert list(model.fit(integration="mode").variance_shares().index) == [
        "terms",
        "group",
        "noise",
    ]


@pytest.mark.parametrize("sharing", [sc.Shared, sc.Scaled, sc.Replicated, sc.PerPart])
def test_correlations_that_the_sharing_fixes_are_refused(sharing):
    fit = sc.Model(FORMULA, simulate(), effects=sharing(sc.IID("group"))).fit(integration="mode")
    with pytest.raises(sc.DataError, match="Correlated, or with Factors"):
        fit.correlations("group")


def test_the_noises_share_is_that_of_the_residuals_whatever_the_family():
    lake = pd.read_csv(shared("data/dirichletreg/ArcticLake.csv"))
    logs, terms = sc.clr(lake.iloc[:, :3]), np.column_stack([np.ones(39), lake.depth])
    least = np.linalg.lstsq(terms, logs)[1].sum() / (39 * np.var(logs, axis=0).sum())
    share = sc.Model("sand + silt + clay ~ depth", lake, family="dirichlet").fit().variance_shares()
    # A Dirichlet fits the large shares first, and so leaves more of the logs than least squares.
    assert least < share["noise"] < least + 0.15


@expects("Censored", "Most rows sum", "barely bound")
def test_a_lone_censored_row_does_not_rule_the_shares():
    data = simulate(100).assign(level=["lone", *np.resize(["p", "q"], 99)], a_limit=0.1)
    data.loc[(data.a < 0.1) | (data.index == 0), "a"] = 0
    fit = sc.Model("a + b + c ~ level", data, zeros="censor").fit(integration="mode")
    assert fit.variance_shares()["terms"] < 0.1
