"""Published figures are compared to the digits printed, or to the papers' optimiser's accuracy."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from support import FORMULA, PARTS, expects, shared, simulate, statistic

import spatialcoda as sc

STARTS = ["moments", "ronning", "dishon", "wicker"]


def paper(name):
    return pd.read_csv(shared(f"data/dirichletreg/{name}.csv"))


def assert_printed(values, printed):
    """Equal to within half a unit of each last digit."""
    texts = printed.split()
    units = np.array([10.0 ** -len(text.partition(".")[2]) for text in texts])
    assert (np.abs(np.ravel(values) - np.array(texts, dtype=float)) <= 0.501 * units).all(), values


@expects("sum to one")
def test_arctic_lake():
    linear = sc.dirichlet_regression("sand + silt + clay ~ depth", paper("ArcticLake"))
    # The paper prints eight decimals here, but its optimiser stopped 3e-7 from the maximum.
    assert_printed(linear.params, ".11662 .023351 -.310596 .055567 -1.15196 .064302")
    square = linear.update(". ~ . + I(depth**2)")
    assert_printed(
        square.params,
        "1.4361967 -.0072383 .0001324 -.0259705 .0717450 -.0002679 -1.7931487 .1107906 -.0004872",
    )
    assert_printed(
        square.bse,
        ".8026814 .0329433 .0002761 .7598827 .0343089 .0003088 .7362293 .0357705 .0003308",
    )
    assert_printed(
        [-2 * linear.llf, -2 * square.llf, square.aic, square.bic], "-202.74 -217.99 -200 -185"
    )
    assert_printed(sc.likelihood_ratio_test(linear, square), "15.254 3 .001612")
    assert_printed(square.residuals()["sand"].quantile([0, 0.5, 1]), "-1.7647 -.1786 3.0460")


@expects("Dropped", "sum to one")
def test_blood_samples():
    blood, parts = paper("BloodSamples"), ["Albumin", "Pre.Albumin", "Globulin.A", "Globulin.B"]
    fit = sc.dirichlet_regression(
        f"{' + '.join(parts)} ~ Disease", blood, parametrization="mean", reference="Globulin.A"
    )
    assert_printed(fit.params, "1.11639 -.07002 .5490 -.1276 .4863 .1819 4.2227")
    assert_printed(fit.bse, ".09935 .13604 .1082 .1493 .1094 .1472 .1475")
    assert_printed([fit.llf, fit.aic, fit.bic, fit.nobs], "151.9 -289.9 -280 30")
    larger = fit.update(precision="Disease")
    assert_printed(
        [-2 * fit.llf, -2 * larger.llf, *sc.likelihood_ratio_test(fit, larger)],
        "-303.86 -304.61 .7587 1 .3837",
    )
    alpha = larger.predict(pd.DataFrame({"Disease": ["A", "B"]}), which="alpha").to_numpy()
    densities = sc.dirichlet_logpdf(sc.closure(blood[parts][30:])[:, None], alpha)
    assert_printed(100 * special.softmax(densities, axis=1)[:, 0], "59.4 43.2 38.4 43.8 36.6 70.2")


def test_reading_skills():
    fit = sc.dirichlet_regression(
        "accuracy ~ dyslexia * iq",
        paper("ReadingSkills"),
        parametrization="mean",
        precision="dyslexia + iq",
    )
    assert_printed(fit.params, "1.8649 -1.4833 1.0676 -1.1625 1.5579 3.4931 1.2291")
    assert_printed(fit.bse, ".2991 .3029 .3359 .3452 .3336 .5880 .4596")
    assert_printed([fit.llf, fit.aic, fit.bic], "65.9 -117.8 -105.3")
    assert_printed(
        sc.likelihood_ratio_test(fit, fit.update(precision=". + dyslexia:iq")), "1.6645 1 .197"
    )
    assert_printed(fit.residuals()["accuracy"].quantile([0, 0.5, 1]), "-3.4334 .5112 1.5661")
    assert_printed(
        fit.conf_int(exp=True),
        "3.592 11.601 .125 .411 1.506 5.618 .159 .615 2.47 9.13 10.39 104.12 1.39 8.41",
    )


@expects("extrapolates")
def test_weights_subsets_and_subcompositions():
    data = simulate(family="dirichlet").assign(w=np.arange(60) % 3)
    weighted = sc.dirichlet_regression("a + b + c ~ u | 1 | u + group", data, weights="w")
    repeated = sc.dirichlet_regression(weighted.formula, data.loc[data.index.repeat(data.w)])
    np.testing.assert_allclose(weighted.cov_params(), repeated.cov_params(), atol=1e-8)
    assert weighted.bic == pytest.approx(repeated.bic)
    np.testing.assert_allclose(weighted.predict(data[["u", "group"]]), repeated.predict(data))
    pooled = sc.dirichlet_regression(FORMULA, data, subcomposition=["b"], subset=data.u > 0)
    by_hand = sc.dirichlet_regression("rest + b ~ u", data.assign(rest=data.a + data.c)[data.u > 0])
    pd.testing.assert_series_equal(pooled.params, by_hand.params)
    density = stats.beta.logpdf(
        data.b, *pooled.predict(data, which="alpha")[["b", "rest"]].T.to_numpy()
    )
    assert pooled.llf == pytest.approx(density[data.u > 0].sum())
    with pytest.raises(sc.DataError, match="different rows"):
        sc.likelihood_ratio_test(pooled, weighted)


@expects("Shrank", "says little")
def test_closing_shrinking_and_failure():
    data = simulate(family="dirichlet")
    with pytest.warns(sc.SpatialCodaWarning, match="60 rows do not sum to one"):
        forced = sc.dirichlet_regression(FORMULA, data.assign(**(100 * data[PARTS])), threshold=1)
    assert forced.llf == pytest.approx(
        sc.dirichlet_regression(FORMULA, data.assign(**((data[PARTS] * 59 + 1 / 3) / 60))).llf
    )
    for parametrization in ("alpha", "mean"):
        with pytest.warns(sc.SpatialCodaWarning, match="did not converge"):
            fit = sc.dirichlet_regression(
                FORMULA, data.assign(a=0.2, b=0.3, c=0.5), parametrization=parametrization
            )
        assert not fit.converged and "did not converge" in fit.summary()


def test_intervals_and_marginal_effects():
    data = simulate(300, family="dirichlet", field_sd=0)
    fit = sc.dirichlet_regression(FORMULA, data, parametrization="mean", reference="b")
    draws = np.random.default_rng(0).multivariate_normal(fit.params, fit.cov_params(), 50_000)
    shares = sc.alr_inverse(draws[:, [0, 2]] + 2 * draws[:, [1, 3]], 1)
    interval = fit.predict_interval({"u": [2.0]})
    np.testing.assert_allclose(
        statistic(interval, "upper")[0], np.quantile(shares, 0.975, axis=0), atol=1e-3
    )
    np.testing.assert_allclose(statistic(interval, "mean"), fit.predict({"u": [2.0]}))
    slope = (fit.predict(data.assign(u=data.u + 1e-5)) - fit.predict()).mean() / 1e-5
    np.testing.assert_allclose(
        statistic(fit.marginal_effects("u", kind="average"), "mean")[0], slope, atol=2e-4
    )
    np.testing.assert_allclose(fit.residuals("composite"), (fit.residuals() ** 2).sum(axis=1))


def test_density_and_sampling_by_row():
    alpha = np.array([[0.5, 2, 3], [40, 1, 9]])
    draws = sc.dirichlet_sample(alpha, 5000, rng=0)
    assert stats.kstest(draws[:, 1, 2], stats.beta(9, 41).cdf).pvalue > 0.01
    expected = [stats.dirichlet.logpdf(y, a) for y, a in zip(draws[0], alpha, strict=True)]
    np.testing.assert_allclose(sc.dirichlet_logpdf(draws[0], alpha), expected)


@pytest.fixture(scope="module")
def apples():
    table = pd.read_csv(shared("data/apples.csv"), index_col=["class", "sample"])
    return table.loc[:, (table > 0).all()]


@pytest.mark.parametrize(
    "method",
    [
        "auto",
        "newton",
        "newton-log",
        "levenberg-marquardt",
        "levenberg-marquardt-log",
        "fixed-point",
        "l-bfgs-b",
    ],
)
def test_every_method_finds_the_regressions_maximum(method):
    y = pd.DataFrame(np.random.default_rng(0).dirichlet([2, 5, 3], 200), columns=PARTS)
    fit, regression = (
        sc.fit_dirichlet(y, method=method),
        sc.dirichlet_regression("a + b + c ~ 1", y),
    )
    assert fit.converged and fit.llf == pytest.approx(regression.llf)
    np.testing.assert_allclose(fit.alpha, np.exp(regression.params), rtol=1e-5)
    np.testing.assert_allclose(fit.bse, fit.alpha * regression.bse, rtol=1e-4)


@expects("sum to one")
def test_auto_on_the_apples_and_the_simulation_grid(apples):
    rng = np.random.default_rng(0)
    grid = [
        rng.dirichlet(rng.uniform(total / 1000 - 2, total / 1000 + 2, 1000), 20)
        for total in range(10_000, 50_001, 2000)
    ]
    for y in [apples, *grid]:
        fits = [sc.fit_dirichlet(y, start=start) for start in STARTS]
        assert (
            all(fit.converged and fit.iterations <= 24 for fit in fits)
            and fits[-1].iterations <= 10
        )
        np.testing.assert_allclose(
            [fit.alpha for fit in fits[:-1]], [fits[-1].alpha] * 3, rtol=1e-7
        )


def test_auto_from_any_start_on_any_data():
    rng = np.random.default_rng(1)
    for _ in range(150):
        alpha = 10 ** rng.uniform(-1.5, 7) * 10 ** rng.uniform(-0.5, 1, rng.choice([2, 3, 50]))
        y = np.maximum(sc.dirichlet_sample(alpha, rng.choice([3, 40]), rng=rng), 1e-300)
        for start in [*STARTS, np.full(len(alpha), 10 ** rng.uniform(-12, 12))]:
            fit = sc.fit_dirichlet(y, start=start)
            assert fit.converged and fit.iterations <= 36 and (fit.alpha > 0).all()


@expects("sum to one")
def test_table_1_failures_say_so(apples):
    assert sc.fit_dirichlet(apples, method="newton-log").iterations == pytest.approx(7, abs=1)
    assert sc.fit_dirichlet(apples, method="fixed-point").iterations == pytest.approx(434, rel=0.1)
    with pytest.warns(sc.SpatialCodaWarning, match="did not converge"):
        failed = sc.fit_dirichlet(apples, method="newton")
    assert not failed.converged and failed.conf_int().isna().all(axis=None)


@expects("sum to one")
def test_control_against_spiked_apples(apples):
    control, spiked = (sc.fit_dirichlet(group).conf_int() for _, group in apples.groupby("class"))
    apart = (control.lower > spiked.upper) | (spiked.lower > control.upper)
    assert len(apart) == 1608
    # Spiking adds a few compounds, so few features differ, and the clearest ones all rise.
    assert 0 < apart.sum() < 80
    assert (spiked.lower / control.upper).max() > 2 * (control.lower / spiked.upper).max()


@expects("sum to one")
def test_an_unidentified_precision():
    for y in ([[0.2, 0.3, 0.5]], [[0.2, 0.3, 0.5]] * 5, [[2, 3, 5], [20, 30, 50]]):
        with pytest.raises(sc.DataError, match="not identified"):
            sc.fit_dirichlet(y)
    varying = 0.75 * np.random.default_rng(0).dirichlet([3, 4], 30)
    for start in STARTS:
        assert sc.fit_dirichlet(
            np.column_stack([np.full(30, 0.25), varying]), start=start
        ).converged


@pytest.mark.parametrize("parametrization", ["alpha", "mean"])
@pytest.mark.parametrize("count", [12, 20, 60, 100])
@expects("says little", "sum to one")
def test_a_missing_maximum_is_named_and_a_distant_one_is_found(count, parametrization):
    alike = pd.DataFrame([[0.2, 0.3, 0.5]] * count, columns=PARTS)
    with pytest.warns(sc.SpatialCodaWarning, match="not identified"):
        fit = sc.dirichlet_regression("a + b + c ~ 1", alike, parametrization=parametrization)
    assert not fit.converged
    noisy = alike + 1e-6 * np.random.default_rng(count).normal(size=alike.shape)
    fit = sc.dirichlet_regression("a + b + c ~ 1", noisy, parametrization=parametrization)
    assert fit.converged and np.isfinite(fit.bse).all()
    # At a precision of 1e11, both fits' gradients have three digits.
    alpha = fit.predict(which="alpha").iloc[0]
    np.testing.assert_allclose(alpha, sc.fit_dirichlet(noisy).alpha, rtol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("parametrization", ["alpha", "mean"])
@expects("sum to one")
def test_a_distant_maximum_is_found_whatever_the_rounding(parametrization):
    for seed in range(60):
        noisy = [0.2, 0.3, 0.5] + 1e-6 * np.random.default_rng(seed).normal(size=(20, 3))
        rows = pd.DataFrame(noisy, columns=PARTS)
        fit = sc.dirichlet_regression("a + b + c ~ 1", rows, parametrization=parametrization)
        assert fit.converged


def test_rows_that_the_terms_fit_exactly_fail_in_every_optimiser():
    data = simulate(family="dirichlet", field_sd=0)
    data.loc[7, "group"] = "alone"
    family, formula = sc.Dirichlet(precision="group"), "a + b + c ~ group"
    exact = data.assign(**dict(zip(PARTS, sc.alr_inverse(np.outer(data.u, [1, 2])).T, strict=True)))
    for work, rows in [
        (lambda: sc.dirichlet_regression(formula, data), "row 7 "),
        (sc.Model(formula, data, family=family).fit, "row 7 "),
        (sc.Model(FORMULA, exact, family="dirichlet").fit, "rows 0, 1"),
        (sc.Model(FORMULA, exact).fit, "rows 0, 1"),
    ]:
        with pytest.warns(sc.SpatialCodaWarning, match=f"not identified.*{rows}"):
            assert not work().converged
    assert sc.Model(formula, data, family="dirichlet").fit().converged
