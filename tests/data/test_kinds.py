"""A column means what it was declared to be."""

import numpy as np
import pandas as pd
import pytest
from support import numbers, simulate

import spatialcoda as sc

DAYS = pd.Series(pd.Timestamp("2016-04-01") + pd.to_timedelta(np.arange(60) % 12 * 7, "D"))
SPELLINGS = {
    "objects": DAYS.dt.date,
    **{
        spelling: DAYS.dt.strftime(spelling)
        for spelling in (
            "%Y-%m-%d",
            "%d.%m.%Y",
            "%d/%m/%Y",
            "%m/%d/%Y %H:%M",
            "%Y/%m/%d",
            "%d-%b-%Y",
            "%B %d, %Y",
            "%d/%m/%y",
            "%d-%b-%y",
            "%m/%d/%Y %I:%M %p",
        )
    },
}


def with_effect(structure, data):
    return sc.Model("a + b + c ~ u", data, effects=[sc.Shared(structure)]).fit(integration="mode")


@pytest.mark.parametrize("count", [3, 20, 21, 30])
def test_codes_as_text_are_a_factor(count):
    data = simulate().assign(zone=(np.arange(60) % count + 1).astype(str))
    assert sc.Model("a ~ zone", data.assign(a=data.a / 2)).fit().coefficients.shape[0] == count


def test_measurements_as_text_are_named():
    data = simulate()
    with pytest.raises(sc.DataError, match="hardly repeats.*pd.to_numeric"):
        sc.Model("a + b + c ~ u", data.assign(u=data.u.astype(str)))
    with pytest.warns(sc.SpatialCodaWarning, match="each of its 3 values is a level"):
        sc.Model("a + b + c ~ u", data.assign(u=["4.5", "5.0", "5.5"] * 20))
    with pytest.warns(sc.SpatialCodaWarning, match="such as '#DIV/0!'"):
        sc.Model("a + b + c ~ u", data.assign(u=["4", "5", "#DIV/0!"] * 20))
    as_objects = sc.Model("a + b + c ~ u", data.assign(u=[1, 2.5, 3, "4"] * 15))
    assert as_objects.survey.levels == {}


@pytest.mark.parametrize("dates", SPELLINGS.values(), ids=SPELLINGS)
def test_a_date_is_a_date_however_it_is_written(dates):
    data = simulate()
    with pytest.raises(sc.DataError, match="'day' holds dates"):
        sc.Model("a + b + c ~ day", data.assign(day=dates))
    fit, exact = (with_effect(sc.AR1("day"), data.assign(day=one)) for one in (dates, DAYS))
    # Alone, the first two rows could begin with their day or their month.
    for new in (dates, DAYS):
        found = fit.predict(data.assign(day=new)[:2])
        np.testing.assert_allclose(numbers(found), numbers(exact.predict()[:2]))


def test_the_remedies_for_a_date_work():
    data = simulate().assign(day=SPELLINGS["%Y-%m-%d"])
    fit = sc.Model("a + b + c ~ C(day)", data).fit()
    np.testing.assert_allclose(numbers(fit.predict(data.assign(day=DAYS))), numbers(fit.predict()))
    assert with_effect(sc.RW2("day"), data).converged


def test_dates_that_read_both_ways_are_refused():
    with pytest.raises(sc.DataError, match="its day or its month"):
        with_effect(sc.AR1("day"), simulate().assign(day=["03/04/2020", "05/04/2020"] * 30))


@pytest.mark.parametrize("structure", [sc.RW1, sc.RW2, sc.AR1])
def test_an_ordered_factor_keeps_its_order(structure, tmp_path):
    order, steps = ["low", "medium", "unused", "high", "extreme"], np.resize([0, 1, 3, 4], 60)
    data = simulate().assign(k=pd.Categorical.from_codes(steps, order, ordered=True))
    with_effect(structure("k"), data).save(tmp_path / "fit")
    found = sc.load(tmp_path / "fit").predict(data.astype({"k": str}))
    exact = with_effect(structure("k"), data.assign(k=steps)).predict()
    np.testing.assert_allclose(numbers(found), numbers(exact))
    with pytest.raises(sc.DataError, match="no order"):
        with_effect(structure("k"), data.astype({"k": str}))


def test_months_are_dates_along_an_axis_and_ordered_seasons_are_not():
    months = simulate().assign(time=["2020-01", "2020-02", "2020-04"] * 20)
    fit = with_effect(sc.RW1("time"), months)
    found = [
        numbers(fit.predict({"u": [0], "time": [one]}))
        for one in ("2021-01", 2021, pd.Timestamp("2021"))
    ]
    np.testing.assert_allclose(found[1:], [found[0]] * 2)
    seasons = pd.Categorical(["2010-11", "2011-12", "2012-13"] * 20, ordered=True)
    (effect,) = with_effect(sc.RW1("time"), months.assign(time=seasons)).model.effects
    assert list(effect.structure.places) == [0, 1, 2]


def test_an_empty_cell_of_an_interaction_is_named():
    data = simulate().assign(use=["crop", "grass"] * 30, soil=["loam", "peat", "loam", "loam"] * 15)
    with pytest.raises(sc.DataError, match="No row has 'use=crop and soil=peat'.*Join"):
        sc.Model("a + b + c ~ use * soil", data)
