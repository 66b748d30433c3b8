"""What a fit says of its stage and its time."""

import re
import warnings
from types import SimpleNamespace

import pytest
from support import FORMULA, coarse_field, simulate

import spatialcoda as sc
from spatialcoda.inference import settings
from spatialcoda.runtime import progress, timetable


def clock(monkeypatch, step, first=0.0):
    """Let each step of the search take this time, and its second one `first` more."""
    times, original = [0.0], timetable._Timetable.step

    def timed_step(table):
        if table._is_timing:
            times.append(times[-1] + step + first * (len(times) == 2))
        original(table)

    monkeypatch.setattr(timetable._Timetable, "step", timed_step)
    monkeypatch.setattr(timetable, "time", SimpleNamespace(monotonic=lambda: times[-1]))


def test_the_bar_shows_each_stage_and_the_time_left(monkeypatch, capsys):
    clock(monkeypatch, 0.5)
    monkeypatch.setattr(progress, "_REFRESH_SECONDS", 0)
    data = simulate(30, family="multinomial")
    sc.Model.of_type("IV", FORMULA, data, field=coarse_field(), family="multinomial").fit(
        progress=True
    )
    stages = re.findall(r"Fitting: ([a-z ]+), about \d+ \w+ left", capsys.readouterr().err)
    assert list(dict.fromkeys(stages)) == [
        "searching for the mode",
        "measuring its curvature",
        "integrating",
        "leaving rows out",
    ]


@pytest.mark.parametrize(
    ("rows", "integration", "advice"),
    [
        (600, "mode", "use a mesh with a longer max_edge, or fewer"),
        (30, "auto", "use integration='mode', or fewer"),
    ],
)
def test_a_slow_pace_warns_without_a_bar_and_suits_its_advice(
    monkeypatch, rows, integration, advice
):
    clock(monkeypatch, 60)
    data = simulate(rows, family="dirichlet")
    model = sc.Model.of_type("VIII", FORMULA, data, family="dirichlet")
    with (
        warnings.catch_warnings(action="error"),
        pytest.raises(
            sc.SpatialCodaWarning, match=rf"about \d.* (min|h)\. To shorten it, {advice}"
        ),
    ):
        model.fit(integration=integration, progress=False)


def test_one_slow_step_raises_no_alarm(monkeypatch):
    """A first run compiles in the middle of its search."""
    clock(monkeypatch, 0.01, first=100)
    data = simulate(30, family="dirichlet")
    assert (
        sc.Model.of_type("VIII", FORMULA, data, family="dirichlet")
        .fit(integration="mode")
        .converged
    )


def test_a_surrogate_that_is_given_up_lengthens_the_estimate(monkeypatch):
    clock(monkeypatch, 3)
    model = sc.Model.of_type(
        "VIII", FORMULA, simulate(family="dirichlet"), field=coarse_field(), family="dirichlet"
    )
    assert model.fit().route.endswith("surrogate")
    monkeypatch.setattr(settings, "surrogate_tolerance", lambda *_: 0)
    monkeypatch.setattr(timetable, "available_threads", lambda: 1)
    with pytest.warns(sc.SpatialCodaWarning, match="At this pace"):
        model.fit()
