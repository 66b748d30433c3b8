"""Groups in a formula, and IID effects of several columns."""

import numpy as np
import pandas as pd
import pytest
from support import coarse_field, expects, numbers, simulate

import spatialcoda as sc


def nested():
    return simulate(80).assign(plot=np.tile([1, 2, 3, 3, 2], 16))


def test_groups_are_the_effects_that_they_stand_for(tmp_path):
    data = nested().assign(joined=lambda rows: rows.group + rows["plot"].astype(str))
    effects = [sc.Replicated(sc.IID(name), over="parts") for name in ("group", "joined")]
    by_hand = sc.Model("a + b + c ~ u", data, effects=effects).fit(integration="mode")
    fit = sc.Model("a + b + c ~ (1|group/plot) + u", data).fit(integration="mode")
    assert list(fit.hyperparameters.index[-2:]) == ["group.sd", "group_plot.sd"]
    np.testing.assert_allclose(fit.criteria, by_hand.criteria, rtol=1e-6)

    new = pd.DataFrame({"u": 0.0, "group": list("ppz"), "plot": ["1", "9", "1"]})
    fit.save(tmp_path / "model")
    with pytest.warns(sc.SpatialCodaWarning, match="New levels"):
        expected = by_hand.predict(new.assign(joined=["p1", "p9", "z1"]))
        for one in (fit, sc.load(tmp_path / "model")):
            np.testing.assert_allclose(numbers(one.predict(new)), numbers(expected), atol=1e-5)


def test_several_columns_are_a_list_or_arguments():
    assert sc.IID("site", "plot").columns == sc.IID(["site", "plot"]).columns == ("site", "plot")
    with pytest.raises(sc.DataError, match="names of columns"):
        sc.IID(3)


@pytest.mark.slow
@expects("could change the order")
def test_all_eight_types_take_them():
    fits = sc.fit_types("a + b + c ~ u + (1 | group)", nested(), field=coarse_field())
    for name, fit in fits.items():
        expected = ["group"] if name in ("I", "II") else ["spatial", "group"]
        assert [effect.name for effect in fit.model.effects] == expected
    assert sc.compare(fits).index[0] == "VIII"


@pytest.mark.parametrize(
    ("terms", "options", "message"),
    [
        ("u + (u | group)", {}, "by='x'"),
        ("u + (1 | group) | u", {"family": sc.LNDM("c")}, "every set"),
        ("(1 | group)", {"effects": [sc.Shared(sc.IID("group"))]}, "Two effects"),
        ("u", {"family": sc.LNDM(zeros="absent", presence="(1 | group)")}, "takes no groups"),
        ("(1 | grop)", {}, "Did you mean 'group'"),
    ],
)
def test_refusals(terms, options, message):
    with pytest.raises(sc.DataError, match=message):
        sc.Model(f"a + b + c ~ {terms}", nested(), **options)
