"""The term s(...): what it takes, what it predicts, and what is said of it."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import special, stats
from scipy.spatial.distance import cdist, pdist
from support import PARTS, coarse_field, expects, numbers, shared, simulate, statistic, with_parts

import spatialcoda as sc
from spatialcoda.cli import main
from spatialcoda.formula.syntax import abridged, split_side


def layered(count, columns, seed=0):
    """Layers that share five sources, of which two shape the parts."""
    rng = np.random.default_rng(seed)
    sources = rng.normal(size=(count, 5))
    values = sources @ rng.normal(size=(5, columns)) + 0.2 * rng.normal(size=(count, columns))
    eta = np.column_stack([sources[:, 0], np.cos(sources[:, 1])])
    frame = pd.DataFrame(values).add_prefix("v")
    return with_parts(frame, eta + 0.3 * rng.normal(size=eta.shape)), f"s({', '.join(frame)})"


def at_the_mode(terms, data, **options):
    return sc.Model(f"a + b + c ~ {terms}", data, **options).fit(integration="mode")


def kernel_of(terms, data):
    """The prior covariance of the term's two blocks between the rows."""
    columns = sc.Model(f"a + b + c ~ {terms}", data).survey.covariates[:, 1:]
    return columns @ columns.T


@pytest.mark.parametrize(
    ("side", "plain", "smooths"),
    [
        ("u+s( v,w )+C(g)", "u + C(g)", ("s(v, w)",)),
        ("s(log(v + 1), `a) + b`) + s(w) + s(w)", "1", ("s(log(v + 1), `a) + b`)", "s(w)")),
        ("C(g) + s(v) - 1", "C(g) + 1 - 1", ("s(v)",)),
        ("bs(u, df=4) + cos(v)", "bs(u, df=4) + cos(v)", ()),
    ],
)
def test_smooth_terms_are_taken_out_of_a_side(side, plain, smooths):
    assert split_side(side) == (plain, smooths, ())
    assert abridged("y ~ s(a, log(b), c, d, e) + s(f, g)") == "y ~ s(a, log(b), c, ...) + s(f, g)"


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("s(u, k=5)", "no options"),
        ("s(u, by=group)", "one more column"),
        ("s()", "takes only columns"),
        ("s(u + year)", "Put commas"),
        ("s(u, year", "do not pair up"),
        ("0 + s(u)", "needs the intercept"),
        (f"s({', '.join(['u'] * 2000)}):year", "stand alone"),
        ("s(u):group", "stand alone"),
        ("s(u):s(year)", "stand alone"),
        ("s(uu)", "Did you mean 'u'"),
        ("s(one)", "constant"),
        ("s(open('x'))", "not allowed"),
        (f"s({', '.join(f'v{k}' for k in range(5001))})", "limit is 5,000"),
    ],
    ids=range(13),
)
def test_refusals_name_their_cause(terms, message):
    with pytest.raises(sc.DataError, match=message) as caught:
        sc.Model(f"a + b + c ~ {terms}", simulate().assign(one=1))
    assert len(str(caught.value)) < 400


def test_it_is_refused_where_there_is_no_prior():
    with pytest.raises(sc.DataError, match="maximum likelihood"):
        sc.dirichlet_regression("a + b + c ~ s(u)", simulate())
    with pytest.raises(sc.DataError, match="not in precision"):
        sc.Model("a + b + c ~ u", simulate(), family=sc.Dirichlet(precision="s(u)"))


def test_few_rows_get_the_whole_of_both_kernels():
    data, _ = layered(30, 4)
    data["v0"], data["v1"] = np.exp(data.v0), -np.sqrt(data.v1 - data.v1.min())

    def standardised(column):
        u = stats.zscore(column)
        power = max(np.linspace(0.01, 1.99, 9), key=lambda power: stats.yeojohnson_llf(power, u))
        return stats.zscore(stats.yeojohnson(u, power))

    z = data.filter(like="v").apply(standardised)
    r = np.sqrt(3) * cdist(z, z) / np.median(pdist(z))
    centring = np.eye(30) - 1 / 30
    kernels = z.to_numpy() @ z.to_numpy().T, centring @ ((1 + r) * np.exp(-r)) @ centring
    expected = sum(kernel / kernel.diagonal().mean() for kernel in kernels)
    np.testing.assert_allclose(kernel_of("s(v0, v1, v2, v3)", data), expected, atol=1e-8)


def test_units_constants_and_the_order_of_rows_change_nothing():
    data, terms = layered(600, 8)
    changed = data.assign(v0=1e9 * data.v0 + 1e11, v1=1e-12 * data.v1, flat=0.1)[::-1]
    found = kernel_of(terms.replace(")", ", flat)"), changed)[::-1, ::-1]
    # The kernel's least eigenvalues magnify rounding.
    np.testing.assert_allclose(found, kernel_of(terms, data), atol=1e-6)


def test_one_column_gives_a_smooth_curve_that_levels_off():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.random(300)})
    data["p"] = special.expit(np.sin(14 * data.x) + 0.2 * rng.normal(size=300))
    fit = sc.Model("p ~ s(x)", data).fit()
    grid = np.linspace(0.01, 0.99, 99)
    curve, truth = fit.predict({"x": grid}, scale="alr"), np.sin(14 * grid)
    # About 20 degrees of freedom leave an error of 0.2 √(20 / 300) = 0.05.
    assert np.sqrt(np.mean((curve.alr_p_mean - truth) ** 2)) < 0.07
    assert np.mean((curve.alr_p_lower < truth) & (truth < curve.alr_p_upper)) > 0.85
    with pytest.warns(sc.SpatialCodaWarning, match="levels off") as caught:
        beyond = fit.predict({"x": [data.x.max(), 1.2, 50]}, extrapolation=True)
    assert len(caught) == 1 and list(beyond.pop("extrapolated")) == [False, False, True]
    np.testing.assert_allclose(beyond, beyond.iloc[[0, 0, 0]], rtol=1e-6)
    np.testing.assert_allclose(
        fit.marginal_effects("x", [0.11, 0.34]).p_mean, special.expit([1, -1]), atol=0.04
    )


def test_more_columns_than_rows_predict_new_rows():
    data, terms = layered(280, 2000)
    training, test = data[:80], data[80:]
    fit = at_the_mode(terms, training, family=sc.LNDM("c"))
    predicted = fit.predict(test, scale="alr", kind="observation")
    observed = sc.alr(test[PARTS])
    mean, lower, upper = (
        predicted.filter(like=end).to_numpy() for end in ("_mean", "_lower", "_upper")
    )
    # The noise alone gives 0.3, and a constant 0.85.
    assert np.sqrt(np.mean((mean - observed) ** 2)) < 0.42
    assert 0.9 < np.mean((lower < observed) & (observed < upper)) < 0.99
    summary = str(fit.summary())
    assert len(summary) < 2500 and "degrees of freedom" in summary and "2000 columns" in summary
    assert list(fit.coefficients.index.get_level_values("term")) == ["Intercept"] * 2


def coverage(fit, rows):
    predicted = fit.predict(rows, kind="observation")
    lower, upper = (statistic(predicted, end) for end in ("lower", "upper"))
    return np.mean((lower < rows[PARTS]) & (rows[PARTS] < upper))


@expects("levels off")
@pytest.mark.parametrize("family", ["lndm", "dirichlet"])
def test_intervals_hold_at_new_rows_where_the_bases_span_all_fitted_ones(family):
    covered = []
    for seed in range(3):
        data, terms = layered(330, 170, seed)
        fit = sc.Model(f"a + b + c ~ {terms}", data[:30], family=family).fit()
        assert fit.scores().loc["shares", "r2"] < 0.9 and isinstance(fit.check(), list)
        covered.append(coverage(fit, data[30:]))
    # The noise's sd, from 30 rows, errs by 13%. That moves one survey's coverage by 0.03.
    assert 0.9 < np.mean(covered) < 0.99
    drawn = fit.sample(4000, data[30:35], rng=0)["shares"].std("draw")
    # The draws come from fewer points of θ, and have heavier tails than one normal.
    np.testing.assert_allclose(drawn, statistic(fit.predict(data[30:35]), "sd"), rtol=0.12)


@expects("new levels")
@pytest.mark.parametrize("terms", ["s(u, level)", "s(u) + s(level)"])
def test_a_new_level_has_the_spread_of_the_fitted_ones(terms):
    rng = np.random.default_rng(0)
    numbers = np.append(np.arange(300) % 30, np.arange(30, 330))
    data = pd.DataFrame({"u": rng.normal(size=600), "level": [f"l{k}" for k in numbers]})
    eta = (rng.normal(size=(330, 3))[numbers] + 0.3 * rng.normal(size=(600, 3))) @ [
        [1, 0],
        [0, 1],
        [-1, -1],
    ]
    data = with_parts(data, eta + data[["u"]].to_numpy())
    fit = sc.Model(f"a + b + c ~ {terms}", data[:300]).fit()
    # The levels' sd, from 30 of them, errs by 9%.
    assert fit.converged and 0.9 < coverage(fit, data[300:]) < 0.99


def test_a_term_on_presence_has_its_own_importance():
    data = simulate(150).assign(wet=lambda rows: rows.geometry.x)
    data["a"] *= data.wet < 0.6
    data[PARTS] = sc.closure(data[PARTS])
    fit = at_the_mode("u", data, family=sc.LNDM(zeros="absent", presence="s(u, wet)"))
    importance = fit.importance()
    assert importance.index[0] == "wet" and importance["importance"].iloc[0] > 1


def test_a_map_has_no_holes_from_rare_or_new_levels():
    data = simulate().assign(code=[1] * 30 + [2] * 29 + [3], flat=7.0, void=np.nan)
    fit = at_the_mode("s(u, C(code), flat, void)", data)
    assert "constant or empty: 'flat', 'void'" in str(fit.summary())
    assert fit.predict_left_out().notna().all(axis=None)
    cells = {"y": [1.5, 0.5], "x": [0.5, 1.5]}
    layers = {"u": [[0.0, 1], [0, 1]], "code": [[1, 3], [4, 9]], "flat": [[np.nan, 7], [7, 8]]}
    stack = xr.Dataset({name: (("y", "x"), values) for name, values in layers.items()}, cells)
    with pytest.warns(sc.SpatialCodaWarning, match="'code' has new levels in 2 of 4 cells"):
        raster = fit.predict_raster(stack, extrapolation=True)
    with pytest.warns(sc.SpatialCodaWarning, match="in 2 of 4 rows"):
        rows = fit.predict(stack.to_dataframe())
    np.testing.assert_allclose(raster.a_mean.to_numpy().ravel(), rows.a_mean, rtol=1e-5)
    assert rows.notna().all(axis=None) and raster.extrapolated.sum() == 2
    assert len(fit.marginal_effects("code")) == 3


def test_messages_stay_short_with_many_columns():
    data, terms = layered(60, 300)
    layers = list(data.filter(like="v"))
    data.loc[0, layers], data.loc[1, layers] = np.nan, -9999
    with pytest.warns(sc.SpatialCodaWarning) as caught:
        sc.Model(f"a + b + c ~ {terms}", data.rename(columns=lambda name: name.replace("v", "V")))
        at_the_mode(terms, data[2:]).predict(data[1:])
    assert len(caught) == 4 and max(len(str(warning.message)) for warning in caught) < 200


@pytest.mark.parametrize("family", ["lndm", "logistic-t", "dirichlet"])
def test_the_reference_does_not_matter(family):
    data = simulate(40)
    kind = {"lndm": sc.LNDM, "logistic-t": sc.LogisticT, "dirichlet": sc.Dirichlet}[family]
    first, second = (
        at_the_mode("s(u, group)", data, family=kind(reference=part)).predict().filter(like="_mean")
        for part in "ac"
    )
    # Only the vague prior on the intercepts, and the search's tolerance, tell them apart.
    np.testing.assert_allclose(first, second, atol=1e-3)


def test_the_unit_of_the_weights_does_not_matter():
    data = simulate(40).assign(worth=np.tile([1.0, 3], 20))
    first, second = (
        at_the_mode("s(u)", data.assign(worth=unit * data.worth), weights="worth").predict()
        for unit in (1, 500)
    )
    np.testing.assert_allclose(numbers(first), numbers(second), atol=1e-3)


def test_importance_and_shares_of_variance_find_what_matters(tmp_path):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(500, 5)), columns=["line", "bend", "idle", "w", "plain"])
    eta = np.column_stack([data.line + data.plain, 0.4 * data.bend**2])
    data = with_parts(data, eta + 0.3 * rng.normal(size=eta.shape))
    fit = at_the_mode("plain + s(idle, bend, w, line)", data)
    importance = fit.importance()["importance"]
    # A unit of one log-ratio is √(2/3) in Aitchison distance, and a square has the sd √2.
    expected = np.sqrt(2 / 3) * np.array([1, 0.4 * np.sqrt(2), 0, 0])
    assert list(importance.index[:2]) == ["line", "bend"]
    np.testing.assert_allclose(importance, expected, atol=0.1)

    shares = fit.variance_shares(by_term=True)
    # Each sample variance errs by 6% or more.
    np.testing.assert_allclose(shares, np.array([1, 1.32, 0.18]) / 2.5, atol=0.05)
    assert fit.variance_shares()["terms"] == pytest.approx(shares.iloc[:2].sum())
    sc.write_report(fit, tmp_path / "report.html")
    section = (tmp_path / "report.html").read_text("utf-8").split("Columns that matter most")[-1]
    assert section.index(">line<") < section.index(">bend<") < section.index(">idle<")


@pytest.mark.parametrize(("count", "columns"), [(30, 40), (700, 600)])
def test_too_many_plain_terms_are_offered_it(count, columns):
    data, _ = layered(count, columns)
    with pytest.raises(sc.DataError, match=r"s\(a, b") as caught:
        sc.Model(f"a + b + c ~ {' + '.join(data.filter(like='v'))}", data)
    assert len(str(caught.value)) < 350


@pytest.mark.parametrize(("count", "is_offered"), [(70, True), (600, False)])
def test_overfitted_terms_are_offered_it_and_it_helps(count, is_offered):
    data, terms = layered(count, 30)
    plain = at_the_mode(" + ".join(data.filter(like="v")), data)
    assert any("s(a, b" in finding for finding in plain.check()) == is_offered
    if is_offered:
        errors = [fit.scores().loc["all", "rmse"] for fit in (plain, at_the_mode(terms, data))]
        assert errors[1] < 0.9 * errors[0]


@expects("Censored")
@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"family": "dirichlet"},
        {"family": sc.Dirichlet("alpha"), "effects": []},
        {"family": "multinomial"},
        {"family": "logistic-t"},
        {"zeros": "absent"},
        {"family": sc.LNDM(zeros="censor", detection_limits={"a": 0.15})},
    ],
    ids=["dirichlet", "alpha", "multinomial", "t", "absent", "censor"],
)
def test_every_family_fits_validates_and_survives_saving(options, tmp_path):
    data = simulate(family="multinomial" if options.get("family") == "multinomial" else "lndm")
    if "zeros" in options or isinstance(options["family"], sc.LNDM):
        data.loc[data.a < 0.15, "a"] = 0
        data[PARTS] = sc.closure(data[PARTS])
    options = {"effects": [sc.Shared(coarse_field())]} | options
    fit = sc.Model("a + b + c ~ year + s(u, group)", data, **options).fit()
    assert fit.converged and fit.importance().index[0] == "u"
    folds = sc.cross_validate(fit, folds=np.arange(60) % 15, by_part=True, integration="mode")
    # A fold lacks three more rows of 60, and has a mode of its own.
    at_mode = fit.model.fit(integration="mode").scores()
    assert abs(folds.loc["shares", "r2"] - at_mode.loc["shares", "r2"]) < 0.06
    fit.save(tmp_path / "model")
    for copy in (sc.load(tmp_path / "model"), pickle.loads(pickle.dumps(fit))):
        assert repr(copy) == repr(fit) and copy.check() == fit.check()
        pd.testing.assert_frame_equal(copy.predict(data[:5]), fit.predict(data[:5]))


@pytest.mark.slow
def test_the_command_line_compares_all_types(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    data = simulate()
    data.join(data.get_coordinates()).drop(columns="geometry").to_csv("sites.csv", index=False)
    formula = "a + b + c ~ s(u, group)"
    assert main(["compare", "sites.csv", "--formula", formula, "--save", "model"]) == 0
    assert "effective degrees of freedom" in capsys.readouterr().out
    assert main(["predict", "model", "sites.csv", "--out", "map.csv"]) == 0
    expected = sc.load("model").predict(data)
    np.testing.assert_allclose(pd.read_csv("map.csv").a_mean, expected.a_mean, rtol=1e-5)


@pytest.mark.slow
def test_a_spectrum_beats_the_published_learners():
    """The best of them, tuned in the same folds, has the error in `published.csv`."""
    samples = pd.read_csv(shared("data/limesoda/CV.98.csv.gz"))
    best = pd.read_csv(shared("data/limesoda/published.csv"), index_col=0).loc["CV.98"].min()
    model = sc.Model(f"clay ~ s({', '.join(samples.filter(like='wl_'))})", samples)
    scores = sc.cross_validate(model, folds="fold", by_part=True).loc["clay"]
    assert 100 * scores["rmse"] < best and scores["coverage"] > 0.88
