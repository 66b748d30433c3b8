"""True zeros, low rank, and the variational correction."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from support import FORMULA, PARTS, coarse_field, expects, numbers, shared, simulate, statistic

import spatialcoda as sc
from spatialcoda.inference.hyper.start import starting_points
from spatialcoda.inference.latent.decoupled import Decoupled
from spatialcoda.inference.latent.gaps import Filled
from spatialcoda.inference.latent.sparse.solver import SparseLaplace
from spatialcoda.inference.routing import solver_for

ABSENT = [
    kind(zeros="absent", reference="c") for kind in (sc.LNDM, sc.LogisticNormal, sc.Dirichlet)
]


def with_absences(count=60, seed=0, optional=2, field_sd=0.0):
    """Slopes of 0.5 and -0.4 in the log-ratios, and logits of 0.5 + u."""
    data, rng = simulate(count, seed, field_sd=field_sd), np.random.default_rng(seed + 1000)
    there = rng.random((200, count, 3)) < np.where(
        np.arange(3) < optional, special.expit(0.5 + data.u.to_numpy()[:, None]), 1
    )
    data[PARTS] *= there[there.any(axis=2).argmax(axis=0), range(count)]
    return data


@pytest.mark.parametrize("optional", [2, 3])
@pytest.mark.parametrize("family", ABSENT)
@expects("Most rows sum")
def test_gradients_of_the_hurdle(family, optional):
    data = with_absences(optional=optional)
    path = SparseLaplace(
        sc.Model.of_type("VIII", FORMULA, data, family=family, field=coarse_field()).latent
    )
    state = path.solve(theta := starting_points(path.model)[0])
    steps = 1e-3 * np.eye(len(theta))
    slopes = [
        (path.solve(theta + h, state).value - path.solve(theta - h, state).value) / 2e-3
        for h in steps
    ]
    # The differences' own error.
    np.testing.assert_allclose(state.gradient, slopes, atol=2e-3)


def test_patterns_of_presence_against_enumeration():
    model = sc.Model(FORMULA, with_absences(optional=3), family=ABSENT[0])
    family, one_row = model.family, model.latent.rows.take([0])
    eta, patterns = (
        np.array([[0.4, -3, 1, -1, 0.3]]),
        np.array(list(itertools.product([0, 1], repeat=3)))[1:],
    )
    chances = stats.bernoulli.pmf(patterns, special.expit(eta[0, 2:])).prod(axis=1)
    chances /= chances.sum()
    means = chances @ sc.closure(patterns * sc.alr_inverse(eta[0, :2]))
    # The quadrature, in single precision.
    np.testing.assert_allclose(family.mean_shares(eta)[0], means, atol=1e-3)
    np.testing.assert_allclose(family.chances_present(eta)[0], chances @ patterns)
    normals = np.random.default_rng(0).normal(size=(100_000, 1, 6))
    there = np.isfinite(family.observe(one_row, eta, np.zeros(3), normals))[:, 0]
    # Four standard errors.
    np.testing.assert_allclose(
        np.bincount(there @ [4, 2, 1], minlength=8) / 1e5, [0, *chances], atol=0.006
    )


def test_a_pairs_presence_against_enumeration():
    model = sc.Model(FORMULA, with_absences(optional=3), family=ABSENT[0])
    rows, logits = model.latent.rows, np.array([-1.0, -2.0, 0.3])
    eta = np.tile([0.4, -0.3, *logits], (len(rows), 1))
    patterns = np.array(list(itertools.product([False, True], repeat=3)))[1:]
    chances = stats.bernoulli.pmf(patterns, special.expit(logits)).prod(axis=1)
    densities = model.family.pair_log_densities(rows, eta, np.zeros(3))
    for part in (0, 1):
        pairs = rows.positive[:, [part, 2]]
        expected = (pairs[:, None] == patterns[:, [part, 2]]).all(axis=2) @ chances / chances.sum()
        # Where both are present, the density of their ratio enters too.
        no_ratio = ~pairs.all(axis=1)
        assert (~pairs).all(axis=1).any()
        np.testing.assert_allclose(np.exp(densities[no_ratio, part]), expected[no_ratio])


@expects("Most rows sum", "Some parts are missing")
def test_the_two_halves_add():
    data = with_absences(200, optional=1)
    both = sc.Model(FORMULA, data, family=ABSENT[0]).fit()
    shares = sc.Model(FORMULA, data.assign(a=data.a.where(data.a > 0)), family=sc.LNDM("c")).fit()
    counts = pd.DataFrame({"yes": 1 * (data.a > 0), "no": 1 * (data.a == 0), "u": data.u})
    presence = sc.Model("yes + no ~ u", counts, family=sc.Multinomial("no")).fit()
    np.testing.assert_allclose(both.coefficients[4:], presence.coefficients, atol=0.01)
    names = ["dic", "waic", "log_evidence"]
    # The integrations' errors.
    np.testing.assert_allclose(
        both.criteria[names], (shares.criteria + presence.criteria)[names], atol=0.7
    )


@pytest.mark.parametrize(
    "family", [*ABSENT[::2], sc.Dirichlet("alpha", zeros="absent", presence="1")]
)
@expects("Most rows sum", "Replaced")
def test_absences_in_every_result(family, tmp_path):
    data = with_absences(field_sd=0.7)
    model = sc.Model.of_type("VIII", FORMULA, data, family=family, field=coarse_field())
    fit = model.fit(integration="auto" if family.presence else "mode")
    predicted, drawn = fit.predict(data[:5], scale="both"), fit.simulate(4000, data[:5], rng=0)
    assert fit.converged and len(fit.model.effects) == 1 + (family.presence is None)
    np.testing.assert_allclose(statistic(predicted, "mean").sum(axis=1), 1)
    # Four standard errors of a share from 4,000 draws.
    np.testing.assert_allclose(
        statistic(predicted, "presence"), (drawn > 0).mean("draw"), atol=0.032
    )
    noisy = fit.predict(data[:5], kind="observation", largest=True)
    np.testing.assert_allclose(statistic(noisy, "mean"), drawn.mean("draw"), atol=0.032)
    assert np.isfinite(fit.pointwise).all(axis=None) and fit.residuals().notna().any(axis=None)
    assert "presence" not in str(fit.ratio_effects()) and "presence[a]" in fit.summary()
    fit.save(tmp_path / "fit")
    assert sc.load(tmp_path / "fit").predict(data[:5], scale="both").equals(predicted)
    assert fit.predict_raster({"u": 0}, resolution=0.3)["a_presence"].count()
    with pytest.raises(sc.DataError, match="treat zeros differently"):
        sc.compare([fit, sc.Model(FORMULA, data).fit()])


def test_bad_absences_and_ranks_are_named():
    with pytest.raises(sc.DataError, match="'a' is zero or missing everywhere"):
        sc.Model(FORMULA, simulate().assign(a=0), family=ABSENT[0])
    with pytest.raises(sc.DataError, match="zeros='absent'"):
        sc.LNDM(presence="u")
    with pytest.raises(sc.DataError, match="rank 3.*only 2"):
        sc.Model(FORMULA, simulate(), effects=[sc.Factors(coarse_field(), 3)])


def community(parts=6, count=150):
    rng, data = np.random.default_rng(0), simulate(count)
    x, y = data.get_coordinates().to_numpy().T
    loadings = rng.normal(size=(parts, 2)) * [0.8, 0.4]
    fields = np.column_stack([np.sin(5 * x), np.cos(6 * y)]) @ (loadings - loadings.mean(axis=0)).T
    names = [f"p{k}" for k in range(parts)]
    data[names] = np.exp(fields + 0.2 * rng.normal(size=fields.shape))
    return data, f"{' + '.join(names)} ~ 1", fields - fields.mean(axis=0)


def test_factors_come_back_whatever_the_reference(tmp_path):
    data, formula, truth = community()
    effects = [sc.Factors(coarse_field(), 2)]
    first, second = (
        sc.Model(formula, data, family=sc.LNDM(r), effects=effects).fit() for r in ("p0", "p4")
    )
    loadings, factors = first.loadings(), first.factors()
    np.testing.assert_allclose(loadings.sum(), 0, atol=1e-9)
    assert abs(loadings.T.dot(loadings).iloc[0, 1]) < 1e-9
    fields = statistic(factors, "mean", loadings.columns) @ loadings.to_numpy().T
    assert ((fields - fields.mean(axis=0) - truth) ** 2).sum() < 0.03 * (truth**2).sum()
    # Two integrations, and the vague prior on the intercepts.
    np.testing.assert_allclose(loadings, second.loadings(), atol=0.03)
    np.testing.assert_allclose(
        first.criteria["log_evidence"], second.criteria["log_evidence"], atol=0.2
    )
    assert list(first.hyperparameters.index[-3:]) == ["gamma", "spatial.sd", "spatial.range"]
    first.save(tmp_path / "fit")
    loaded = sc.load(tmp_path / "fit")
    np.testing.assert_allclose(numbers(loaded.factors()), numbers(factors))
    assert loaded.sample(3, rng=0).equals(first.sample(3, rng=0)) and first.plot_loadings().texts


def test_the_prior_of_factors_is_proper_and_favours_no_direction():
    effect = sc.Model(FORMULA, simulate(), effects=[sc.Factors(coarse_field(), 2)]).effects[0]
    free = stats.multivariate_t(np.zeros(2), df=1, seed=0)
    theta = np.pad(free.rvs(200_000), [(0, 0), (1, 0)])
    weights = np.exp(
        effect.log_prior(theta) - effect.structure.sd.log_density(0) - free.logpdf(theta[:, 1:])
    )
    loadings = effect.loadings(theta)
    # The chart holds each of the four signs of two columns. Four standard errors.
    assert weights.mean() == pytest.approx(4, abs=0.04)
    np.testing.assert_allclose(
        np.average(loadings @ loadings.mT, 0, weights), np.eye(2) + 1, atol=0.02
    )
    again = effect.loadings(effect.unbounded(effect.natural(theta[:50])))
    np.testing.assert_allclose(again @ again.mT, (loadings @ loadings.mT)[:50], atol=1e-6)


@pytest.mark.parametrize("path", [Decoupled, Filled])
@expects("Some parts are missing")
def test_effects_of_one_shape_and_rows_with_gaps_decouple(path):
    effects = [sc.Replicated(one) for one in (coarse_field(), sc.IID("group"), sc.AR1("year"))]
    data = simulate().assign(d=np.linspace(0.1, 0.3, 60))
    if path is Filled:
        data.loc[[3, 7], "a"] = data.loc[[5, 7], "c"] = np.nan
    latent = sc.Model("a + b + c + d ~ u", data, family=sc.LNDM("c"), effects=effects).latent
    assert isinstance(solver_for(latent), path)
    fast, general = (one(latent).solve(starting_points(latent)[0]) for one in (path, SparseLaplace))
    assert fast.value == pytest.approx(general.value, abs=1e-8)
    np.testing.assert_allclose(fast.gradient, general.gradient, atol=1e-8)
    for first, second in zip(fast.moments().raw(), general.moments().raw(), strict=True):
        np.testing.assert_allclose(first, second, atol=1e-9)


@pytest.mark.parametrize("sd", [3, 1000**0.5])
@expects("barely bound", "says little")
def test_a_part_that_was_never_counted_against_quadrature(sd):
    data = pd.DataFrame({"a": [0] * 5 + [4] * 5, "b": 10, "g": [0] * 5 + [1] * 5})
    fit = sc.Model(
        "a + b ~ 0 + C(g)", data, family=sc.Multinomial("b"), coefficient_prior=sc.Normal(0, sd)
    ).fit()
    grid = np.linspace(-200, 10, 20_000)
    weights = special.softmax(-50 * np.logaddexp(0, grid) - grid**2 / 2 / sd**2)
    spread = np.sqrt(weights @ grid**2 - (weights @ grid) ** 2)
    # No normal has both the share and the moments of a one-sided posterior; we keep the share.
    error = abs(fit.coefficients["mean"].iloc[0] - weights @ grid) / spread
    assert error < 0.2 if sd == 3 else "correction" in " ".join(fit.check())
    assert fit.predict()["a_mean"][0] == pytest.approx(weights @ special.expit(grid), abs=0.003)


@expects("Most rows sum")
def test_glacial_tills_with_their_zeros():
    tills = pd.read_csv(shared("data/dirichletreg/GlacialTills.csv"))
    parts = list(tills.columns[-5:-1])
    fit = sc.Model(
        f"{' + '.join(parts)} ~ I(Pcount / 100)", tills, family=sc.Dirichlet(zeros="absent")
    ).fit()
    # A logit with an intercept gives the observed share back, but for its uncertainty.
    np.testing.assert_allclose(
        statistic(fit.predict(), "presence", parts).mean(axis=0),
        (tills[parts] > 0).mean(),
        atol=0.01,
    )
