"""Against exact posteriors and published tables.

The tolerances are the accuracy that the manual promises. The exact answers have a Monte Carlo
error of about 0.2 in DIC, WAIC and evidence, and of 0.004 in a share.
"""

import geopandas
import numpy as np
import pandas as pd
import pytest
from support import ARABIDOPSIS, TYPES, expects, shared, statistic

import spatialcoda as sc

CLUSTERS = ["gc1", "gc2", "gc3", "gc4"]


def exact(name, model, index):
    table = pd.read_csv(shared(f"reference/lndm_{name}.csv"))
    return table[table.model == model].drop(columns="model").set_index(index)


def assert_summaries(table, truth, means, sds=None):
    table = table.loc[truth.index]
    assert ((table["mean"] - truth["mean"]) / truth["sd"]).abs().max() < means
    assert sds is None or (table["sd"] / truth["sd"] - 1).abs().max() < sds


def assert_exact(fit, name):
    criteria = pd.read_csv(shared("reference/lndm_criteria.csv"), index_col=0).loc[name]
    errors = (fit.criteria - criteria).abs()
    assert errors[["dic", "waic", "log_evidence"]].max() < 0.4 and fit.integration["error"] < 0.3
    assert errors[["lcpo", "lcpo_joint"]].max() < 0.001
    assert_summaries(
        fit.coefficients, exact("coefficients", name, ["predictor", "term"]), 0.03, 0.03
    )
    assert_summaries(fit.hyperparameters, exact("hyperparameters", name, "name"), 0.05)
    sites, predicted = exact("sites", name, "acronym"), fit.predict()
    for kind in ("mean", "sd"):
        assert (
            np.abs(statistic(predicted, kind, CLUSTERS) - statistic(sites, kind, CLUSTERS)).max()
            < 0.007
        )


@pytest.mark.parametrize("name", TYPES)
def test_default_integration(arabidopsis_fits, name):
    assert arabidopsis_fits[name].model.reference == "gc4" and arabidopsis_fits[name].converged
    assert_exact(arabidopsis_fits[name], name)


@pytest.mark.parametrize("name", ["I", "V", "VIII"])
@pytest.mark.slow
def test_precise_integration(arabidopsis_fits, name):
    fit = arabidopsis_fits[name].model.fit(integration="precise")
    assert fit.effective_size > 500
    assert_exact(fit, name)


def test_table_2_with_the_papers_prior_on_the_scales(arabidopsis, arabidopsis_fits):
    sites, field = arabidopsis
    fits = dict(arabidopsis_fits)
    for name, coefficients in [("V", "shared"), ("VI", "separate")]:
        effects = [sc.Scaled(field, prior=sc.Normal(1, 0.1**0.5))]
        model = sc.Model(ARABIDOPSIS, sites, effects=effects, coefficients=coefficients)
        fits[f"{name}-paper-prior"] = model.fit()
    paper = pd.read_csv(shared("reference/lndm_criteria.csv"), index_col=0).dropna(
        subset="paper_dic"
    )
    ours = sc.compare(fits).loc[paper.index]
    assert len(paper) == 8
    # The paper sees one mode of Type V. A second, with 2% of the mass, adds 3 to both criteria.
    assert fits["V-paper-prior"].integration["modes"] == 2
    ours.loc["V-paper-prior", ["dic", "waic"]] -= 3
    assert (
        np.abs(
            ours[["dic", "waic"]].to_numpy() - paper[["paper_dic", "paper_waic"]].to_numpy()
        ).max()
        < 4
    )


@pytest.mark.slow
@expects("Reprojected", "outside the boundary")
def test_our_own_mesh_ranks_the_types_alike(arabidopsis):
    sites, field = arabidopsis
    iberia = geopandas.read_file(shared("data/arabidopsis/iberia.geojson"))
    mesh = sc.build_mesh(
        sites, boundary=iberia, max_edge=(40e3, 100e3), cutoff=30e3, offset=(10e3, 300e3)
    )
    fits = sc.fit_types(ARABIDOPSIS, sites, field=sc.Matern(mesh, range=field.range))
    assert list(sc.compare(fits, by="waic").index) == TYPES[::-1]


def test_ratio_effects_read_as_in_the_paper(arabidopsis_fits):
    effects = arabidopsis_fits["VIII"].ratio_effects().xs("scale(bio1)", level="term")
    # The paper rounds to whole per cents.
    np.testing.assert_allclose(effects["percent"], [-20, -32, -50], atol=1)
    assert effects.loc["gc1/gc4", "prob_negative"] == pytest.approx(0.972, abs=0.005)


@pytest.mark.slow
def test_dirichlet_type_viii_against_mcmc(arabidopsis, arabidopsis_fits):
    fit = sc.Model.of_type(
        "VIII", ARABIDOPSIS, arabidopsis[0], field=arabidopsis[1], family="dirichlet"
    ).fit()
    truth = pd.read_csv(shared("reference/dirichlet_viii.csv"))
    assert_summaries(fit.coefficients, truth.dropna().set_index(["predictor", "term"]), 0.15, 0.1)
    assert_summaries(
        fit.hyperparameters, truth[truth.predictor.isna()].set_index("term"), 0.15, 0.1
    )
    sites = pd.read_csv(shared("reference/dirichlet_viii_sites.csv"))
    assert (
        np.abs(
            statistic(fit.predict(), "mean", CLUSTERS) - statistic(sites, "mean", CLUSTERS)
        ).max()
        < 0.015
    )
    # The chains' own error is about 0.7.
    assert fit.criteria["waic"] == pytest.approx(3351.7, abs=2.5)
    assert list(sc.compare({"dirichlet": fit, "lndm": arabidopsis_fits["VIII"]}).index) == [
        "lndm",
        "dirichlet",
    ]


@expects("Most rows sum", "Shrank")
def test_glacial_tills():
    tills = pd.read_csv(shared("data/dirichletreg/GlacialTills.csv"))
    formula = "Red.Sandstone + Gray.Sandstone + Crystalline + Miscellaneous ~ I(Pcount / 100)"
    family = sc.Dirichlet("alpha", zeros="shrink")
    fit = sc.Model(formula, tills, family=family, coefficient_prior=sc.Normal(0, 100)).fit()
    truth = pd.read_csv(shared("reference/glacial_tills.csv")).set_index(fit.coefficients.index)
    assert list(truth.predictor) == list(fit.coefficients.index.get_level_values(0))
    assert_summaries(fit.coefficients, truth, 0.02, 0.02)
    np.testing.assert_allclose(
        fit.criteria[["dic", "waic", "log_evidence"]], [1207.7, 1206.2, -654.33], atol=0.5
    )
    assert fit.criteria["lcpo_joint"] == pytest.approx(6.556, abs=0.003)
