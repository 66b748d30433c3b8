"""What a fit says of its stage and its time."""

import re
import warnings

import numpy as np
import pytest
from support import FORMULA, coarse_field, simulate

import spatialcoda as sc
from spatialcoda.inference import timetable
from spatialcoda.inference.hyper.mode import Climber
from spatialcoda.runtime import progress


def test_the_bar_shows_each_stage_and_the_time_left(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_REFRESH_SECONDS", 0)
    data = simulate(30, family="multinomial")
    sc.Model.of_type("IV", FORMULA, data, field=coarse_field(), family="multinomial").fit(
        progress=True
    )
    stages = re.findall(r"Fitting: ([a-z ]+), about \d+ s left", capsys.readouterr().err)
    assert [name for name in dict.fromkeys(stages) if name != "planning"] == [
        "searching for the mode",
        "measuring its curvature",
        "integrating",
        "leaving rows out",
    ]


def test_a_long_fit_says_so_before_it_searches(monkeypatch):
    monkeypatch.setattr(Climber, "search", None)
    data = simulate(1500)
    parts = [f"p{number}" for number in range(24)]
    data[parts] = sc.dirichlet_sample(np.full((1500, 24), 5.0), rng=0)
    field = sc.Matern(sc.build_mesh(data, max_edge=0.1))
    effects = [sc.Correlated(field)]
    model = sc.Model(f"{' + '.join(parts)} ~ 1", data, family="dirichlet", effects=effects)
    with (
        warnings.catch_warnings(action="error"),
        pytest.raises(sc.SpatialCodaWarning, match=r"about \d.* (min|h)\. It would be about \d+ t"),
    ):
        model.fit()


@pytest.mark.parametrize(
    ("edge", "integration", "advice"),
    [(0.05, "mode", "max_edge is twice"), (0.3, "precise", "integration='mode'")],
)
def test_the_advice_suits_the_cost(monkeypatch, edge, integration, advice):
    monkeypatch.setattr(timetable, "_LONG_SECONDS", 0)
    data = simulate(600, family="dirichlet")
    field = sc.Matern(sc.build_mesh(data, max_edge=edge))
    with warnings.catch_warnings(action="error"), pytest.raises(Warning, match=advice):
        sc.fit_types(FORMULA, data, field=field, family="dirichlet", integration=integration)
