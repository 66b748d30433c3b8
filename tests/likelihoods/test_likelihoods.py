from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, special, stats
from support import (
    FAMILIES,
    FORMULA,
    PARTS,
    coarse_field,
    expects,
    shared,
    simulate,
    statistic,
    with_parts,
)

import spatialcoda as sc
from spatialcoda.likelihoods import Likelihood
from spatialcoda.likelihoods.censoring import log_all_below


def local(family, data):
    """A bound likelihood, its rows, and some eta and psi."""
    latent, rng = sc.Model(FORMULA, data, family=family).latent, np.random.default_rng(0)
    likelihood = latent.likelihood
    eta = rng.normal(size=(len(data), len(likelihood.predictors)))
    return likelihood, latent.rows, eta, 0.5 * rng.normal(size=len(likelihood.priors()))


@expects("Some parts are missing")
def test_densities_against_scipy_with_a_missing_part():
    shares, counts = simulate(8), simulate(8, family="multinomial").astype({"a": float})
    shares.loc[0, "a"] = counts.loc[0, "a"] = np.nan
    densities = {
        sc.Dirichlet(reference="c"): lambda y, a: stats.dirichlet.logpdf(y, a) + np.log(y).sum(),
        sc.Multinomial("c"): lambda y, a: stats.multinomial.logpmf(y, y.sum(), a / a.sum()),
        sc.DirichletMultinomial(reference="c"): lambda y, a: stats.dirichlet_multinomial.logpmf(
            y, a, y.sum()
        ),
    }
    for family, density in densities.items():
        likelihood, rows, eta, psi = local(family, counts if family.counts else shares)
        alpha = sc.alr_inverse(eta) * np.exp(psi.sum())
        expected = [density(y[y == y], a[y == y]) for y, a in zip(rows.values, alpha, strict=True)]
        np.testing.assert_allclose(likelihood.log_density(rows, eta, psi), expected)


@expects("Some parts are missing")
def test_a_missing_reference_leaves_the_other_parts_ratio():
    data = simulate(8)
    data.loc[0, "c"] = np.nan
    likelihood, rows, eta, psi = local(sc.LNDM("c"), data)
    sd = np.sqrt(np.exp(2 * psi[:2]).sum())
    expected = stats.norm.logpdf(np.log(data.a[0] / data.b[0]), eta[0, 0] - eta[0, 1], sd)
    assert likelihood.log_density(rows, eta, psi)[0] == pytest.approx(expected)


@pytest.mark.parametrize("family", [*FAMILIES, sc.Dirichlet("alpha"), sc.Dirichlet(precision="u")])
def test_formulas_against_the_contracts_defaults(family):
    likelihood, rows, eta, psi = local(
        family, simulate(10, family=family if isinstance(family, str) else "lndm")
    )
    gradient, curvature = likelihood.derivatives(rows, eta, psi)
    for k, step in enumerate(1e-5 * np.eye(eta.shape[1])):
        rise = likelihood.log_density(rows, eta + step, psi) - likelihood.log_density(
            rows, eta - step, psi
        )
        bend = (
            likelihood.derivatives(rows, eta - step, psi)[0]
            - likelihood.derivatives(rows, eta + step, psi)[0]
        )
        np.testing.assert_allclose(gradient[:, k], rise / 2e-5, atol=1e-6)
        np.testing.assert_allclose(curvature[:, k], bend / 2e-5, atol=1e-6)
    arguments = rows, eta, psi, eta[:, :, None] * eta[:, None] + np.eye(eta.shape[1])
    np.testing.assert_allclose(
        likelihood.skew(*arguments), Likelihood.skew(likelihood, *arguments), atol=1e-5
    )
    default = Likelihood.pair_log_densities(likelihood, *arguments[:3])
    np.testing.assert_allclose(likelihood.pair_log_densities(*arguments[:3]), default, atol=1e-10)


@expects("Censored", "Most rows sum", "Some parts are missing")
def test_censored_density_against_the_integral_over_the_total():
    data = pd.DataFrame(
        [[0, 30, 70], [40, 60, 0], [0, 90, 0], [np.nan, 5, 0], [20, 30, 50], [9, 8, 7]],
        columns=PARTS,
    )
    limits = np.array([12.0, 1, 25])
    family = sc.LNDM("c", zeros="censor", detection_limits=limits)
    likelihood, rows, eta, psi = local(family, data.assign(u=range(6)))
    for y, mean, log_density in zip(
        data.to_numpy(),
        np.pad(eta, [(0, 0), (0, 1)]),
        likelihood.log_density(rows, eta, psi),
        strict=True,
    ):

        def given_total(total, y=y, mean=mean):
            parts = stats.norm(mean + total, np.exp(psi))
            return (
                parts.pdf(np.log(np.where(y > 0, y, 1)))[y > 0].prod()
                * parts.cdf(np.log(limits))[y == 0].prod()
            )

        assert log_density == pytest.approx(
            np.log(integrate.quad(given_total, -15, 20, points=[0, 3])[0]), abs=1e-5
        )


@pytest.mark.parametrize("sds", [(1, 1), (0.01, 3), (0.02, 0.03), (30, 10)])
@pytest.mark.parametrize("margins", [(0.5, -1), (-6, 2), (3, 4)])
def test_several_censored_parts_with_sharp_limits(margins, sds):
    def integrand(t):
        return stats.norm.pdf(t) * special.ndtr((np.array(margins) - t) / sds).prod()

    exact = integrate.quad(integrand, -12, 9, points=margins, epsabs=0, limit=200)[0]
    log_probability = log_all_below(np.array([margins], float), np.array([sds], float))
    assert log_probability[0] == pytest.approx(np.log(exact), abs=1e-5)


@pytest.mark.parametrize("part", ["a", "c"])
@expects("Censored", "Replaced")
def test_censoring_removes_the_bias_of_replacement(part):
    rng = np.random.default_rng(0)
    u, errors = rng.normal(size=2000), rng.normal(size=(2000, 3)) * np.sqrt([0.5, 0.3, 0.4])
    eta = np.array([-2, 0] if part == "a" else [2, 2]) + np.outer(u, [1, 0.6])
    data = with_parts(pd.DataFrame({"u": u}), eta + errors[:, :2] - errors[:, 2:])
    limit = data[part].quantile(0.3)
    data.loc[data[part] < limit, part] = 0
    variance, truth = ("sigma2[a]", 0.5) if part == "a" else ("gamma", 0.4)
    errors = {}
    for zeros in ("censor", "replace"):
        fit = sc.Model(
            FORMULA, data, family=sc.LNDM("c", zeros, detection_limits={part: limit})
        ).fit()
        table = pd.DataFrame([fit.coefficients.loc["a", "u"], fit.hyperparameters.loc[variance]])
        errors[zeros] = ((table["mean"] - [1, truth]) / table["sd"]).abs()
    assert errors["censor"].max() < 3 and errors["replace"].min() > 4


@pytest.mark.parametrize("count", [50, 100, 500])
@pytest.mark.parametrize("slopes", [False, True])
@pytest.mark.slow
def test_the_dirichlet_papers_simulations_against_importance_sampling(count, slopes):
    rng = np.random.default_rng(count)
    x = rng.random((count, 4))
    truth = np.array(
        [[-1.5, 2], [1, -3], [-3, -1], [1.5, 5]] if slopes else [[-2.4], [1.2], [-3.1], [1.3]]
    )
    columns = np.stack([np.ones_like(x), x], axis=-1)[..., : truth.shape[1]]
    y = np.maximum(sc.dirichlet_sample(np.exp((columns * truth).sum(axis=-1)), rng=rng), 1e-300)

    def log_posterior(flat):
        alpha = np.exp(
            np.einsum("ndq,...dq->...nd", columns, flat.reshape(*flat.shape[:-1], *truth.shape))
        )
        rows = special.gammaln(alpha.sum(axis=-1)) + (
            alpha * np.log(y) - special.gammaln(alpha)
        ).sum(axis=-1)
        return rows.sum(axis=-1) - (flat**2).sum(axis=-1) / 2e4

    peak = optimize.minimize(lambda b: -log_posterior(b), truth.ravel()).x
    h = 1e-3 * np.eye(truth.size)
    hessian = (
        sum(a * b * log_posterior(peak + a * h[:, None] + b * h) for a in (1, -1) for b in (1, -1))
        / 4e-6
    )
    proposal = stats.multivariate_t(peak, np.linalg.inv(-hessian), df=15, seed=0)
    draws = proposal.rvs(12_000)
    weights = special.softmax(
        np.concatenate([log_posterior(d) for d in np.split(draws, 12)]) - proposal.logpdf(draws)
    )
    mean = weights @ draws
    sd = np.sqrt(weights @ (draws - mean) ** 2)

    data = pd.DataFrame(np.hstack([y, x]), columns=list("abcdpqrs"))
    formula = "a + b + c + d ~ " + ("p | q | r | s" if slopes else "1")
    table = (
        sc.Model(formula, data, family=sc.Dirichlet("alpha"), coefficient_prior=sc.Normal(0, 100))
        .fit()
        .coefficients
    )
    # Four Monte Carlo standard errors, at an effective size of about 10,000.
    assert (np.abs(table["mean"] - mean) / sd).max() < 0.04
    np.testing.assert_allclose(table["sd"], sd, rtol=0.03)


@pytest.mark.parametrize("precision", [0.01, 1, 1e3, 1e6])
@pytest.mark.parametrize("effects", [[], [sc.Replicated(coarse_field())]], ids=["plain", "field"])
@pytest.mark.slow
def test_extreme_precisions(precision, effects):
    data = simulate(150)
    mean = sc.alr_inverse(np.outer(data.u, [0.5, -0.4]))
    data[PARTS] = np.maximum(sc.dirichlet_sample(precision * mean, rng=1), 1e-300)
    fit = sc.Model(FORMULA, data, family=sc.Dirichlet(reference="c"), effects=effects).fit()
    table = fit.coefficients.loc[[("a", "u"), ("precision", "Intercept")]]
    assert fit.converged and np.isfinite(fit.criteria).all()
    # Shares below 1e-300 cannot be stored, which lifts the smallest precision a little.
    assert (np.abs(table["mean"] - [0.5, np.log(precision)]) < 3 * table["sd"] + [0, 0.15]).all()


@pytest.mark.parametrize("family", ["lndm", "dirichlet", sc.Dirichlet("alpha")])
@pytest.mark.slow
@expects("lcpo_joint may be off")
def test_tiny_shares(family):
    data = simulate()
    data.loc[:2, "a"], data["b"] = 1e-12, data["b"] * 1e-6
    fit = sc.Model.of_type("VIII", FORMULA, data, field=coarse_field(), family=family).fit()
    assert (
        fit.converged and np.isfinite(fit.criteria).all() and (fit.predict()["b_lower"] > 0).all()
    )


@pytest.mark.parametrize("family", FAMILIES[2:])
@pytest.mark.slow
def test_slopes_are_recovered_and_residuals_are_normal(family):
    data = simulate(400, family=family, field_sd=0)
    fit = sc.Model(
        FORMULA, data, family=type(sc.likelihoods.as_likelihood(family))(reference="c")
    ).fit()
    table = fit.coefficients
    assert (
        np.abs(table["mean"] - [0.3, 0.5, -0.2, -0.4, np.log(20)][: len(table)]) < 3 * table["sd"]
    ).all()
    assert stats.kstest(fit.residuals()["a"], "norm").pvalue > 0.01


def test_alpha_and_precision_at_any_row():
    data = simulate(200, family="dirichlet", field_sd=0)
    fit = sc.Model(FORMULA, data, family=sc.Dirichlet(precision="u", reference="a")).fit()
    new = pd.DataFrame({"u": [-2.0, 1.0]})
    drawn = fit.sample(40_000, new, rng=0)
    slopes = (
        drawn["coefficients"].sel(coefficient=["precision:Intercept", "precision:u"]).to_numpy()
    )
    precision = np.exp(slopes @ [[1, 1], [-2, 1]])
    np.testing.assert_allclose(
        fit.predict(new, scale="precision")["precision_mean"], precision.mean(axis=0), rtol=0.01
    )
    alpha = statistic(fit.predict(new, scale="alpha"), "mean", [f"alpha_{part}" for part in PARTS])
    np.testing.assert_allclose(
        alpha, (precision[..., None] * drawn["shares"].to_numpy()).mean(axis=0), rtol=0.015
    )


@pytest.mark.slow
def test_mite_counts():
    mites = sc.read_sites(shared("data/mite.csv"))
    species = mites.iloc[:, 7:42].sum().sort_values(ascending=False).index
    assert len(species) == 35 and "None" in set(mites.Shrub)
    fit = sc.Model(
        f"{' + '.join(species)} ~ scale(WatrCont)", mites, family="dirichlet-multinomial"
    ).fit()
    assert fit.converged and np.isfinite(fit.criteria).all()
    mites["rest"] = mites[species[12:]].sum(axis=1)
    formula = f"{' + '.join(species[:12])} + rest ~ scale(WatrCont)"
    fits = sc.fit_types(formula, mites, family="multinomial", types=["II", "VIII"])
    assert fits["VIII"].converged and sc.compare(fits).index[0] == "VIII"
    totals = fits["VIII"].simulate(2, rng=0).sum("part")
    np.testing.assert_array_equal(totals[0], mites[species].sum(axis=1))


def test_counts_must_be_whole():
    with pytest.raises(sc.DataError, match="whole numbers.*'a'"):
        sc.Model(FORMULA, simulate(), family="multinomial")


@dataclass(frozen=True, eq=False)
class UnitNormal(Likelihood):
    """The least that the contract asks for."""

    def log_density(self, rows, eta, psi):
        return np.nansum(stats.norm.logpdf(self.coordinates(rows) - eta), axis=-1)

    def derivatives(self, rows, eta, psi):
        residuals = self.coordinates(rows) - eta
        return np.nan_to_num(residuals), np.eye(eta.shape[1]) * np.isfinite(residuals)[:, None]

    def observe(self, rows, eta, psi, normals):
        return np.pad(eta + normals[..., :-1], [(0, 0), (0, 0), (0, 1)])


def test_a_new_likelihood_needs_one_class(tmp_path):
    data = simulate()
    fit = sc.Model("a + b + c ~ 1", data, family=UnitNormal()).fit()
    coordinates = sc.alr(data[PARTS], PARTS.index(fit.model.reference))
    np.testing.assert_allclose(fit.coefficients["mean"], coordinates.sum(axis=0) / 60.001)
    sc.Model.of_type("VI", FORMULA, data, field=coarse_field(), family=UnitNormal()).fit().save(
        tmp_path / "f"
    )
    loaded = sc.load(tmp_path / "f")
    assert np.isfinite(loaded.criteria).all() and (
        loaded.predict(kind="observation", scale="alr").filter(like="_sd") > 1
    ).all(axis=None)


def test_a_part_that_never_occurs_in_a_level_is_reported():
    data = simulate(family="multinomial", field_sd=0)
    data["a"] *= data.group != "q"
    with pytest.warns(sc.SpatialCodaWarning, match="barely bound"):
        sc.Model("a + b + c ~ group", data, family="multinomial", coefficient_prior="vague").fit()
    fit = sc.Model("a + b + c ~ group", data, family="multinomial").fit()
    assert "barely bound" not in " ".join(fit.check())
    assert fit.predict(data[data.group == "q"])["a_mean"].max() < 0.03


@pytest.mark.parametrize("log_precision", [19.0, 35.0, 60.0, 200.0])
def test_a_huge_precision_gives_the_multinomial(log_precision):
    data = simulate(family="multinomial")
    overdispersed, rows, eta, _ = local("dirichlet-multinomial", data)
    multinomial = local("multinomial", data)[0]
    psi = np.array([log_precision])
    # The two differ by about the square of a row's total, over the precision.
    np.testing.assert_allclose(
        overdispersed.log_density(rows, eta, psi),
        multinomial.log_density(rows, eta, psi[:0]),
        atol=1e-3,
    )
    for ours, exact in zip(
        overdispersed.derivatives(rows, eta, psi),
        multinomial.derivatives(rows, eta, psi[:0]),
        strict=True,
    ):
        np.testing.assert_allclose(ours, exact, atol=1e-3)


@pytest.mark.parametrize("structure", [sc.IID("row"), sc.Matern()])
def test_log_alpha_is_refused_where_an_effect_can_follow_each_row(structure):
    data = simulate(family="dirichlet").assign(row=np.arange(60))
    options = {"family": sc.Dirichlet("alpha"), "effects": [sc.Replicated(structure)]}
    with pytest.raises(sc.DataError, match="follow nearly every row.*family='dirichlet'"):
        sc.Model(FORMULA, data, **options)
    assert sc.Model(FORMULA, pd.concat([data, data.assign(a=data.b, b=data.a)]), **options).effects


def test_the_prior_of_counts_depends_on_no_reference():
    data = simulate(family="multinomial", field_sd=0)
    data["a"] *= data.group != "p"
    found = [
        sc.Model(f"a + b + c ~ {terms}", data, family=sc.Multinomial(part))
        .fit()
        .predict()["a_mean"]
        for terms, part in [("group", "c"), ("C(group, Sum)", "b"), ("0 + group", "c")]
    ]
    # The vague part of the prior, and the points of a prediction, still depend on them a little.
    np.testing.assert_allclose(found[1:], [found[0]] * 2, rtol=0.05)


def test_log_alpha_is_refused_where_many_rows_have_a_level_to_themselves():
    rng, levels = np.random.default_rng(0), (np.arange(120) * 0.8).astype(int)
    amounts = rng.gamma(np.exp(2 + 0.7 * rng.normal(size=(120, 3))[levels]))
    data = pd.DataFrame(amounts, columns=PARTS).assign(level=levels)
    effects = [sc.Replicated(sc.IID("level"), over="parts")]
    fit = sc.Model("a + b + c ~ 1", data, family="dirichlet", effects=effects).fit()
    assert fit.hyperparameters.loc["level.sd", "median"] == pytest.approx(0.7, rel=0.2)
    with pytest.raises(sc.DataError, match="understates it.*family='dirichlet'"):
        sc.Model(
            "a + b + c ~ 1",
            data,
            family=sc.Dirichlet("alpha"),
            effects=[sc.Replicated(sc.IID("level"))],
        ).fit()
