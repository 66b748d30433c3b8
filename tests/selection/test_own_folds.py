"""Folds that users give, and the predictions of rows that a fit has not seen."""

import numpy as np
import pytest
from support import FORMULA, PARTS, expects, numbers, simulate, statistic

import spatialcoda as sc


class LeaveGroupsOut:
    """It has the methods of a scikit-learn splitter."""

    def get_n_splits(self):
        return 4

    def split(self, X, y=None, groups=None):
        assert len(X) == len(groups)
        return ((np.flatnonzero(groups != g), np.flatnonzero(groups == g)) for g in "pqrs")


@expects("Dropped")
def test_forward_in_time_is_a_refit_on_the_past():
    data = simulate(120).set_axis(np.arange(120) * 2)
    data.loc[4, "u"] = np.nan
    pairs = [(np.flatnonzero(data.year < t), np.flatnonzero(data.year == t)) for t in (2003, 2007)]
    model = sc.Model(FORMULA, data, family=sc.LNDM("c"))
    table = sc.cross_validate(model, folds=iter(pairs), predictions=True)
    tested = data[data.year >= 2003].dropna()
    assert table.index.equals(tested.index) and table["fold"].eq(tested.year == 2007).all()
    past = sc.Model(FORMULA, data[data.year < 2003], family=sc.LNDM("c")).fit()
    exact = past.predict(tested[tested.year == 2003], kind="observation")
    # The two integrations take different points.
    np.testing.assert_allclose(
        numbers(table[table.fold == 0][exact.columns]), numbers(exact), atol=0.005
    )
    np.testing.assert_allclose(statistic(table, "observed"), tested[PARTS])
    assert (
        sc.cross_validate(model, folds=pairs)["n"].tolist()
        == table.fold.value_counts(sort=False).sort_index().tolist()
    )


def test_a_splitter_gives_the_folds_of_its_groups():
    model = sc.Model(FORMULA, simulate())
    by_splitter = sc.cross_validate(model, folds=LeaveGroupsOut(), groups="group")
    np.testing.assert_allclose(by_splitter, sc.cross_validate(model, folds="group"))


@pytest.mark.parametrize(
    ("pair", "message"),
    [
        ((range(30), [29, 30]), "both for training"),
        ((range(30), [60]), "0 to 59"),
        (([0], [1]), "3 rows"),
    ],
)
def test_bad_pairs(pair, message):
    with pytest.raises(sc.DataError, match=message):
        sc.cross_validate(sc.Model(FORMULA, simulate()), folds=[pair])


def test_left_out_predictions_are_those_of_refits():
    data = simulate()
    left_out = sc.Model(FORMULA, data, family=sc.LNDM("c")).fit().predict_left_out(largest=True)
    refit = sc.Model(FORMULA, data.drop(index=7), family=sc.LNDM("c")).fit()
    exact = refit.predict(data.loc[[7]], kind="observation", largest=True)
    # The noise keeps its posterior from all rows, of which one is a sixtieth.
    np.testing.assert_allclose(numbers(left_out.loc[[7]]), numbers(exact), atol=0.01)


def test_a_table_without_a_groups_column_is_predicted_from_the_population():
    data = simulate()
    fit = sc.Model(FORMULA, data, effects=sc.Replicated(sc.IID("group"))).fit()
    with pytest.warns(sc.SpatialCodaWarning, match="New levels"):
        exact = fit.predict(data[:3].assign(group="new"))
    with pytest.warns(sc.SpatialCodaWarning, match="no column 'group'.* population"):
        assert fit.predict(data[:3].drop(columns=["group", *PARTS])).equals(exact)
    with pytest.warns(sc.SpatialCodaWarning, match="population"):
        raster = fit.predict_raster({"u": data.u[0]}, resolution=0.5)
    np.testing.assert_allclose(raster["a_mean"], exact["a_mean"][0], rtol=1e-5)
    also_a_term = sc.Model("a + b + c ~ year", data, effects=sc.Shared(sc.IID("year"))).fit()
    with pytest.raises(sc.DataError, match="no column 'year'"):
        also_a_term.predict({"u": [0]})


def test_masks_are_aligned_by_their_index():
    data = simulate()
    early = (data.year < 2003).iloc[::-1]
    table = sc.cross_validate(sc.Model(FORMULA, data), folds=[(early, ~early)], predictions=True)
    assert table.index.equals(data.index[data.year >= 2003])


@pytest.mark.parametrize("folds", [(range(40), range(40, 60)), [np.arange(2), np.arange(2, 60)]])
def test_a_pair_outside_a_list_is_refused(folds):
    with pytest.raises(sc.DataError, match=r"folds=\[\(training, test\)\]"):
        sc.cross_validate(sc.Model(FORMULA, simulate()), folds=folds)


@pytest.mark.parametrize("term", ["I(u > 1)", "group:I(u > 1)", "bs(u, knots=[1.05])"])
def test_rows_that_no_training_row_can_predict_are_not_scored(term):
    data = simulate(200)
    is_far = (data.u > 1) & ((data.group == "q") | ("group" not in term))
    is_tested = is_far | (data.index < 40)
    model = sc.Model(f"{FORMULA} + {term}".replace("u + bs", "bs"), data)
    with pytest.warns(sc.SpatialCodaWarning, match="leave out rows.*the training rows"):
        table = sc.cross_validate(model, folds=[(~is_tested, is_tested)], predictions=True)
    assert data.index[is_tested & ~is_far].isin(table.index).all()
    # A spline's basis is still near zero just past its knot. The usual error is 0.1 to 0.2.
    assert not data.index[is_far & (data.u > 1.5)].isin(table.index).any()
    assert (table["a_mean"] - table["a_observed"]).std() < 0.2


def test_an_index_holds_labels():
    data = simulate().set_axis(np.arange(60)[::-1])
    model, is_early = sc.Model(FORMULA, data), data.year < 2003
    with pytest.warns(sc.SpatialCodaWarning, match="pd.Index as labels") as caught:
        table = sc.cross_validate(model, folds=[(data.index[is_early], data.index[~is_early])])
    assert len(caught) == 1 and table.equals(
        sc.cross_validate(model, folds=[(is_early, ~is_early)])
    )


def test_folds_that_test_nothing_are_refused():
    with pytest.raises(sc.DataError, match="No fold has a row to score"):
        sc.cross_validate(sc.Model(FORMULA, simulate()), folds=[(range(60), [])])


def test_folds_by_part_are_scored_from_their_predictions():
    model = sc.Model(FORMULA, simulate())
    table = sc.cross_validate(model, folds="group", by_part=True)
    rows = sc.cross_validate(model, folds="group", predictions=True)
    observed = statistic(rows, "observed")
    squares = ((statistic(rows, "mean") - observed) ** 2).mean(axis=0)
    assert table.index.equals(model.fit().scores().index)
    # The two take their means at different fixed points.
    np.testing.assert_allclose(
        table["rmse"][:4], np.append(squares, squares.mean()) ** 0.5, atol=5e-4
    )
    assert table["r2"]["shares"] == pytest.approx(
        1 - squares.sum() / observed.var(0).sum(), abs=0.002
    )
