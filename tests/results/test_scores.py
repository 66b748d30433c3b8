"""Scores and rankings on awkward surveys: repeated places, lone levels, gaps, zeros and weights."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from awkward import alleles, bartlett, clustered, nigeria
from invariants import R2_TOLERANCE, fitted, headline_r2, opening_of, r2_of_refits
from subsets import Subset, election
from support import FORMULA, PARTS, coarse_field, expects, numbers, simulate, statistic, with_parts

import spatialcoda as sc
from spatialcoda.inference.run import infer
from spatialcoda.runtime.progress import no_tick

METALS = "cadmium + lead + zinc ~ "


@pytest.fixture(scope="module")
def profiles():
    """Two hundred profiles of four rows, with nothing to map."""
    rng, data = np.random.default_rng(0), simulate(800).assign(profile=np.arange(800) // 4)
    ratios = rng.normal(size=(200, 2))[data.profile] + 0.3 * rng.normal(size=(800, 2))
    return with_parts(data.set_geometry(data.geometry.values[4 * data.profile]), ratios)


@pytest.fixture(scope="module")
def by_profile(profiles):
    return sc.Model(FORMULA, profiles, effects=sc.Replicated(sc.IID("profile"))).fit()


def test_a_places_rows_are_left_out_together(by_profile, profiles):
    by_place, by_row = by_profile.scores(), by_profile.scores(groups=False)
    assert abs(by_place["r2"]["shares"]) < 0.02 and by_row["r2"]["shares"] > 0.8
    assert "800 rows in 200 groups" in repr(by_place) and "groups='profile'" in repr(by_row)
    assert by_profile.scores(groups="profile").equals(by_place)
    assert by_profile.scores(groups=profiles.profile[::-1]).equals(by_place)
    assert "These take single rows" in by_profile.summary()
    assert "no better than the mean" in opening_of(by_profile)
    assert headline_r2(opening_of(by_profile, groups=False)) > 0.8


def test_scores_are_those_of_the_left_out_predictions(by_profile, profiles):
    predicted, table = by_profile.predict_left_out(), by_profile.scores()
    observed = profiles[PARTS].to_numpy()
    errors = statistic(predicted, "mean") - observed
    inside = (statistic(predicted, "lower") < observed) & (observed < statistic(predicted, "upper"))
    # The two take different fixed points.
    np.testing.assert_allclose(table["rmse"][:3], (errors**2).mean(axis=0) ** 0.5, atol=5e-4)
    np.testing.assert_allclose(table["bias"][:3], errors.mean(axis=0), atol=0.002)
    np.testing.assert_allclose(table["coverage"][:3], inside.mean(axis=0), atol=0.005)
    assert "rows of a place" in predicted.attrs["left_out"]


def test_a_saved_fit_of_a_plain_table_knows_its_places(by_profile, profiles, tmp_path):
    plain = pd.DataFrame(profiles).join(profiles.get_coordinates()).drop(columns="geometry")
    sc.Model(FORMULA, plain, effects=sc.Replicated(sc.IID("profile"))).fit().save(tmp_path / "fit")
    loaded = sc.load(tmp_path / "fit")
    np.testing.assert_allclose(loaded.scores(), by_profile.scores())
    assert type(loaded.predict()) is pd.DataFrame
    with pytest.raises(sc.DataError, match="saved fit keeps only.*'year'"):
        loaded.scores(groups="year")


def test_without_places_a_level_that_stays_is_named_wherever_it_flatters(profiles):
    plain = pd.DataFrame(profiles[:120]).drop(columns="geometry")
    fit = sc.Model(FORMULA, plain, effects=sc.Replicated(sc.IID("profile"))).fit()
    for text in (fit.scores().remarks, sc.compare([fit]).remarks, opening_of(fit)):
        assert "use groups='profile'" in text


def test_the_areas_that_an_effect_names_are_places():
    data = pd.DataFrame(simulate()).drop(columns="geometry").assign(area=np.arange(60) // 3)
    effect = sc.Shared(sc.ICAR(np.eye(20, k=1), column="area"))
    fit = sc.Model(FORMULA, data, effects=effect).fit(integration="mode")
    assert fit.scores().equals(fit.scores(groups="area"))


def test_compare_ranks_by_groups_in_any_order_of_rows(by_profile, profiles):
    constant = sc.Model(FORMULA, profiles.sample(frac=1, random_state=0)).fit()
    table = sc.compare({"profile": by_profile, "constant": constant})
    # A new profile is as unknown to both. One that has sisters is far better known to the first.
    assert table["delta"].max() < 0.01 and table["lcpo_joint"].max() > table["lcpo_joint"].min() + 1
    assert table["delta"].max() == pytest.approx(np.ptp(table["lcpo_group"]))
    assert table.loc["profile", "lcpo_joint"] == pytest.approx(by_profile.criteria["lcpo_joint"])
    assert "lcpo_group" not in sc.compare([by_profile, constant], groups=False)

    gaps = by_profile.pointwise["lcpo_joint"] - constant.pointwise["lcpo_joint"]
    error = sc.compare([by_profile, constant], by="lcpo_joint")["delta_se"].max()
    assert error == pytest.approx(gaps.groupby(profiles.profile).mean().sem())


@expects("cannot predict a new place", "leave out rows")
def test_a_term_for_each_place_predicts_no_new_one(profiles):
    fits = [sc.Model(f"a + b + c ~ {one}", profiles[:60]).fit() for one in ("u", "C(profile)")]
    assert fits[1].scores().isna().all(axis=None)
    assert np.isnan(numbers(fits[1].predict_left_out())).all()
    table = sc.compare(fits)
    assert list(table.index) == [1, 0] and "cannot predict a new place" in table.remarks
    assert "could not be computed" in opening_of(fits[1])


@expects("Dropped")
def test_levels_of_one_row_are_named_and_left_out_of_every_fit(meuse):
    sites = meuse.sites.dropna(subset="landuse")
    fits = {terms: sc.Model(METALS + terms, sites).fit() for terms in ("dist", "dist + landuse")}
    lone = sites.index[~sites.landuse.duplicated(keep=False)]
    named = ", ".join(map(str, lone))
    with pytest.warns(sc.SpatialCodaWarning, match=f"leave out rows {named}: "):
        assert fits["dist + landuse"].scores()["r2"]["cadmium"] == pytest.approx(0.20, abs=0.01)
    with pytest.warns(sc.SpatialCodaWarning, match=f"without rows {named}: "):
        table = sc.compare(fits)
    assert table.index[0] == "dist + landuse"
    for name, fit in fits.items():
        assert table["lcpo_joint"][name] == pytest.approx(
            fit.pointwise["lcpo_joint"].drop(lone).mean()
        )


@expects("Some parts are missing")
@pytest.mark.parametrize("gaps", [5, 80])
def test_gaps_give_a_constant_no_skill(meuse, gaps):
    sites = meuse.sites.assign(zinc=meuse.sites.zinc.mask(meuse.sites.index < gaps))
    complete, gappy = (
        sc.Model("copper + " + METALS + "1", one).fit().scores() for one in (meuse.sites, sites)
    )
    assert gappy["r2"].between(-0.1, 0.02).all()
    assert gappy["rmse"]["lead"] < 1.1 * complete["rmse"]["lead"]


@expects("Censored", "Replaced", "Most rows sum")
@pytest.mark.parametrize("total_sd", [0, 1])
def test_censoring_scores_about_as_the_hidden_truth_and_above_replacement(total_sd):
    rng = np.random.default_rng(1)
    u, totals = rng.normal(size=600), np.exp(total_sd * rng.normal(size=(600, 1)))
    logs = np.outer(u, [0.7, 0, -0.3]) - [2, 0, 0] + rng.normal(size=(600, 3)) * [0.7, 0.4, 0.4]
    data = pd.DataFrame(totals * sc.closure(np.exp(logs)), columns=PARTS).assign(u=u)
    limit = data.a.quantile(0.68)
    hidden = data.assign(a=data.a.where(data.a > limit, 0), a_limit=limit)

    def r2(rows, formula=FORMULA, **options):
        return sc.Model(formula, rows, **options).fit(integration="mode").scores()["r2"]

    censored = r2(hidden, zeros="censor")
    assert censored["a"] > r2(hidden)["a"] + 0.02 and np.isnan(censored["all"])
    table = sc.Model(FORMULA, hidden, zeros="censor").fit(integration="mode").scores()
    # An interval that reaches below the limit holds every non-detect.
    assert 0.93 < table["coverage"]["a"] < 0.995
    # The record of a part that is mostly hidden holds less than the truth.
    assert censored["a"] == pytest.approx(r2(data)["a"], abs=0.08)
    assert r2(hidden, "a + b + c ~ 1", zeros="censor")["a"] < 0.08


def test_counts_are_scored_as_shares():
    table, parts, *_ = alleles()
    formula = f"{' + '.join(parts)} ~ longitude"
    fit = sc.Model(formula, table, family="multinomial").fit()
    r2 = fit.scores()["r2"]
    assert np.isnan(r2["all"]) and r2["shares"] == pytest.approx(r2_of_refits(fit, 76), abs=0.01)


def test_rows_count_by_their_weights(meuse):
    sites = meuse.sites.assign(worth=np.where(meuse.sites.index < 2, 0.001, 1))
    weighted = sc.Model(METALS + "dist", sites, weights="worth").fit()
    without = sc.Model(METALS + "dist", sites[2:]).fit()
    np.testing.assert_allclose(weighted.scores()["r2"], without.scores()["r2"], atol=0.01)
    assert "weight" not in str(weighted.check())


@pytest.mark.parametrize("groups", [[1] * 60, [1, 2], "nothing"])
def test_bad_groups_are_refused(groups):
    with pytest.raises(sc.DataError, match="one label|no column"):
        sc.Model(FORMULA, simulate()).fit().scores(groups=groups)


@expects("get NaN")
def test_the_report_states_the_skill_on_a_grid_far_from_the_sites():
    sites, grid = clustered(seed=3)
    fit = sc.Model.of_type("VIII", "a + b + c ~ 1", sites).fit()
    errors = statistic(fit.predict(grid, kind="expected"), "mean") - grid[PARTS]
    true = 1 - (errors**2).mean().sum() / grid[PARTS].var().sum()
    opening = opening_of(fit, grid[["geometry"]])
    stated = int(opening.partition("expect about ")[2].partition("%")[0]) / 100
    # One field leaves the true figure an sd of about 0.08.
    assert headline_r2(opening) > 0.85 and stated == pytest.approx(true, abs=0.15)


def test_a_field_that_stands_for_the_places_promises_no_better_map(profiles):
    field = sc.Matern(sc.build_mesh(profiles, max_edge=0.05))
    fit = sc.Model.of_type("VIII", FORMULA, profiles[:400], field=field).fit(integration="mode")
    beside = profiles[:400:4].set_geometry(profiles[:400:4].translate(0.005, 0))
    opening = opening_of(fit, beside)
    assert "On the grid" not in opening and "IID" in opening


def test_a_grid_like_the_sites_needs_no_figure_of_its_own():
    data = simulate(300)
    fit = sc.Model.of_type("VIII", FORMULA, data[:150], field=coarse_field()).fit()
    opening = opening_of({"only": fit}, data[150:])
    assert "On the grid" not in opening and "predicts best" not in opening
    # At the fitted places, the model would only state how well it has followed them.
    assert "On the grid" not in opening_of(fit, data[:150])


def test_the_report_gives_amounts_in_their_unit(meuse):
    fit = sc.Model(METALS + "dist", meuse.sites, whole=1e6).fit()
    error = 1e6 * fit.scores()["rmse"]["cadmium"]
    opening = opening_of(fit)
    assert f"typical error of {error:.1f} ppm" in opening and "rest" not in opening


@pytest.mark.slow
@expects("Most rows sum", "Replaced", "Reprojected")
@pytest.mark.parametrize(
    ("survey", "part", "true"), [(bartlett, "BE", 0.05), (nigeria, "sand", 0.34)]
)
def test_real_repeated_places(survey, part, true):
    """The figures are those of refits without whole places."""
    table, parts, terms, column, _ = survey()
    effects = [sc.Replicated(sc.IID(column))] + [sc.Replicated(sc.Matern())] * (survey is nigeria)
    table = table[table[parts[:3]].sum(axis=1) > 0]
    fit = sc.Model(f"{' + '.join(parts[:3])} ~ {' + '.join(terms)}", table, effects=effects).fit()
    assert fit.scores()["r2"][part] == pytest.approx(true, abs=0.02)
    assert "unit" not in [finding.about for finding in fit.findings]


@pytest.mark.slow
def test_waic_states_its_true_error_where_the_noise_can_vanish():
    table, parts, *_ = election()
    model = sc.Model.of_type("VIII", f"{' + '.join(parts)} ~ 1", table, field=sc.ICAR())
    fits = [sc.Fit(model, infer(model.latent, "auto", no_tick, seed=seed)) for seed in range(6)]
    for name, entry in [("waic", "error"), ("log_evidence", "evidence_error")]:
        values, errors = np.array([(fit.criteria[name], fit.integration[entry]) for fit in fits]).T
        assert (
            np.abs(values - values.mean()) < 3 * errors
        ).all() and errors.mean() < 30 * values.std()
    with pytest.warns(sc.SpatialCodaWarning, match="could change"):
        assert sc.compare(fits, by="waic").remarks.split(" cannot be told")[0].count(",") == 4


def test_no_order_is_claimed_that_the_evidences_error_could_change():
    fits = [sc.Model(formula, simulate()).fit() for formula in (FORMULA, "a + b + c ~ 1")]
    assert "told apart" not in sc.compare(fits, by="log_evidence").remarks
    posterior = fits[0].fitted.posterior
    rough = replace(posterior, integration=posterior.integration | {"evidence_error": 50.0})
    with pytest.warns(sc.SpatialCodaWarning, match="error in log_evidence could change"):
        table = sc.compare([sc.Fit(fits[0].model, rough), fits[1]], by="log_evidence")
    assert "cannot be told apart" in table.remarks


@pytest.mark.slow
def test_scores_hold_where_the_noise_is_huge():
    """Mercury shares one intercept with zinc. Refits without each row in turn give −6.99."""
    scores = fitted(Subset.drawn(408)).scores()
    assert scores.loc["shares", "r2"] == pytest.approx(-6.99, abs=R2_TOLERANCE)
