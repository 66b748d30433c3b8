"""The model as a frozen record, and the adaptation of its mesh."""

import pickle
from dataclasses import FrozenInstanceError
from typing import get_args

import numpy as np
import pandas as pd
import pytest
from scipy import special
from support import FORMULA, coarse_field, expects, simulate

import spatialcoda as sc
from spatialcoda.likelihoods import FAMILIES, FamilyName
from spatialcoda.model import binding
from spatialcoda.model.eight_types import TYPES, TypeName


def test_a_model_cannot_be_changed():
    model = sc.Model(FORMULA, simulate())
    with pytest.raises(FrozenInstanceError):
        model.formula = "a + b ~ 1"


def test_a_pickle_leaves_out_the_unused_columns():
    data = simulate().assign(owner="confidential")
    model = sc.Model.of_type("VIII", FORMULA, data, field=coarse_field())
    pickled = pickle.dumps(model)
    assert b"confidential" not in pickled and repr(pickle.loads(pickled)) == repr(model)


class Subclass(sc.Model):
    pass


def test_a_subclass_survives_a_pickle_and_a_new_mesh(monkeypatch):
    monkeypatch.setattr(binding, "_MOST_NODES", 3500)
    model = Subclass.of_type("IV", "a ~ 1", short_waves().assign(owner="confidential"))
    refined = model.fit(integration="mode").model
    assert len(refined.mesh.vertices) > len(model.mesh.vertices)
    assert type(refined) is type(pickle.loads(pickle.dumps(refined))) is Subclass
    # Cross-validation may still name this column.
    assert "owner" in refined.source.frame


def test_a_model_is_no_table():
    with pytest.raises(sc.DataError, match="not Model"):
        sc.Model("a + b ~ 1", sc.Model(FORMULA, simulate()))


def test_the_choices_that_an_editor_offers_are_the_real_ones():
    assert get_args(FamilyName) == tuple(FAMILIES) and get_args(TypeName) == tuple(TYPES)


def short_waves(frequency=40):
    """A share whose pattern is too fine for the first mesh."""
    rng = np.random.default_rng(0)
    x, y, noise = rng.random((3, 500))
    return pd.DataFrame(
        {"x": x, "y": y, "a": special.expit(np.sin(frequency * x) * np.sin(frequency * y) + noise)}
    )


@pytest.mark.parametrize(
    ("budget", "last_words"), [(12_000, "Refinement ended because"), (3000, "The budget of")]
)
def test_one_note_says_what_ended_the_refinement(monkeypatch, budget, last_words):
    monkeypatch.setattr(binding, "_MOST_NODES", budget)
    model = sc.Model.of_type("IV", "a ~ 1", short_waves())
    fit = model.fit(integration="mode")
    endings = [note for note in fit.model.notes if "ended" in note]
    assert len(endings) == 1 and endings[0].startswith(last_words)
    assert not model.notes


def test_check_says_that_the_budget_left_the_mesh_too_coarse(monkeypatch, tmp_path):
    def complaints(fit):
        return [problem for problem in fit.check() if "the budget left it" in problem]

    fits = {}
    for budget in (12_000, 3000):
        monkeypatch.setattr(binding, "_MOST_NODES", budget)
        fits[budget] = sc.Model.of_type("IV", "a ~ 1", short_waves(18)).fit(integration="mode")
    fits[3000].save(tmp_path / "coarse.fit")
    assert not complaints(fits[12_000]) and len(complaints(fits[3000])) == 1
    assert sc.load(tmp_path / "coarse.fit").check() == fits[3000].check()


@pytest.mark.parametrize("rows_with_gaps", [1, 61, 240])
@expects("Some parts are missing")
def test_gaps_leave_the_meshes_budget_alone(rows_with_gaps):
    data = simulate(400)
    complete = sc.Model.of_type("VIII", FORMULA, data)
    data.loc[: rows_with_gaps - 1, "a"] = np.nan
    models = complete, sc.Model.of_type("VIII", FORMULA, data)
    assert len({binding.binding_context(m.survey, m.family, 1).budget for m in models}) == 1
