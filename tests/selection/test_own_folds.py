"""Folds that users give, and the predictions of rows that a fit has not seen."""

import numpy as np
import pytest
from support import FORMULA, PARTS, expects, numbers, simulate

import spatialcoda as sc


class LeaveGroupsOut:
    """It has the methods of a scikit-learn splitter."""

    def get_n_splits(self):
        return 4

    def split(self, X, y=None, groups=None):
        assert len(X) == len(groups)
        return ((np.flatnonzero(groups != g), np.flatnonzero(groups == g)) for g in range(4))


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
    np.testing.assert_allclose(numbers(table[table.fold == 0])[:, :-1], numbers(exact), atol=0.005)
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
