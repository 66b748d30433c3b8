"""The paragraph for a paper says what each fit did, and nothing else."""

import html
from pathlib import Path

import numpy as np
from support import FORMULA, coarse_field, expects, simulate

import spatialcoda as sc
from spatialcoda.prediction.covariates import shares_along_each


@expects("Dropped", "Replaced")
def test_a_spatial_fit_with_zeros(tmp_path):
    data, field = simulate().assign(a=lambda rows: rows.a.where(rows.index > 1, 0)), coarse_field()
    data[["a", "b", "c"]] = sc.closure(data[["a", "b", "c"]])
    data.loc[5, "u"] = np.nan
    fit = sc.Model.of_type("IV", f"{FORMULA} + group", data, field=field).fit()
    text = fit.methods()
    for phrase in (
        "3 parts (a, b and c) in 59 samples at 59 places",
        "left out 1 more row",
        "replaced 2 zeros by 0.65 of the 5% quantile",
        f"log-ratios to {fit.model.reference}",
        f"{len(field.mesh.vertices)} vertices, the same in all predictors",
        "posterior was exact",
        f"importance sampling, with {fit.integration['points']:,.0f} points",
        f"spatialcoda {sc.__version__}",
        "Lindgren, Rue and Lindström",
    ):
        assert phrase in text
    assert "\n" not in text and "Laplace" not in text

    sc.write_report(fit, tmp_path / "report.html")
    *sections, last = html.unescape((tmp_path / "report.html").read_text("utf-8")).split("<h2>")
    assert text in last and any(one.startswith("Effects of the covariates") for one in sections)


def test_counts_at_the_mode_without_a_field():
    data = simulate(family="dirichlet-multinomial").drop(columns="geometry")
    text = sc.Model(FORMULA, data, family="dirichlet-multinomial").fit(integration="mode").methods()
    assert "counts of 3 parts" in text and "Laplace" in text and "posterior mode" in text
    assert not any(word in text for word in (" places", "Matérn", "zero", "sampling", "Sources"))


def test_a_step_between_dates_is_in_days():
    data = simulate()
    data["day"] = np.datetime64("2020-03-01") + 7 * (np.arange(len(data)) % 6)
    fit = sc.Model(FORMULA, data, effects=[sc.Shared(sc.AR1("day"))]).fit(integration="mode")
    assert "steps of 7 days" in fit.methods()


def test_an_old_file_claims_no_route():
    text = sc.load(Path(__file__).parents[1] / "storage/saved/format-2-replaced.fit").methods()
    assert "earlier release" in text and "5% quantile" not in text and sc.__version__ not in text


def test_the_reports_curves_are_the_marginal_effects():
    fit = sc.Model(f"{FORMULA} + group", simulate()).fit()
    fitted = fit.fitted

    def draw_shares(table):
        batches = fitted.draws(fitted.intake.rows(table), 1000, np.random.default_rng(0))
        return (fitted.shares(batch.eta) for batch in batches)

    curves = shares_along_each(fit.model.survey, draw_shares, ["u", "group"], 0.95)
    for curve in curves:
        np.testing.assert_allclose(curve, fit.marginal_effects(curve.index.name), atol=1e-9)
