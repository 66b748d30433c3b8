"""An sd for each part, and what is read from an effect: loadings, correlations and variance."""

import numpy as np
import pandas as pd
import pytest
from support import FORMULA, PARTS, expects, simulate

import spatialcoda as sc
from spatialcoda.inference.plan import plan_for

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
