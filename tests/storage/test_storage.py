import contextlib
import json
import pickle
import re
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import pytz
import shapely
from cases import CASES, labels, results
from dateutil import tz
from hypothesis import given, settings
from hypothesis import strategies as st
from support import FAMILIES, FORMULA, PARTS, coarse_field, expects, numbers, simulate

import spatialcoda as sc

SAVED = Path(__file__).with_name("saved")


def districts(family):
    data = simulate(family=family)
    corners = np.floor(data.get_coordinates().to_numpy() * 4) / 4
    return data.set_geometry(shapely.box(*corners.T, *(corners + 0.25).T))


EFFECTS = {
    "matern": lambda: sc.Correlated(coarse_field()),
    "iid": lambda: sc.Scaled(sc.IID("group"), by="u"),
    "icar": lambda: sc.Shared(sc.ICAR()),
    "car": lambda: sc.Replicated(sc.CAR(np.eye(60, k=1))),
    "bym2": lambda: sc.Replicated(sc.BYM2(), over="parts"),
    "ar1": lambda: sc.Replicated(sc.AR1("year")),
    "rw1": lambda: sc.Correlated(sc.RW1("year")),
    "rw2": lambda: sc.Scaled(sc.RW2("u")),
    "space-time": lambda: sc.Shared(sc.SpaceTime(coarse_field(), sc.AR1("year"))),
    "area-time": lambda: sc.Replicated(sc.SpaceTime(sc.CAR(), sc.AR1("year"))),
}


@pytest.mark.parametrize(("name", "family"), list(zip(EFFECTS, FAMILIES * 2, strict=True)))
@pytest.mark.slow
def test_every_piece_survives(name, family, tmp_path):
    data = simulate(family=family) if name == "car" else districts(family)
    fit = sc.Model(FORMULA, data, family=family, effects=[EFFECTS[name]()]).fit()
    fit.save(tmp_path / "model")
    new = data[:9].assign(year=2005)
    assert fit.converged and np.isfinite(numbers(fit.predict(new))).all()
    for copy in (sc.load(tmp_path / "model"), pickle.loads(pickle.dumps(fit))):
        assert repr(copy) == repr(fit) and copy.check() == fit.check()
        pd.testing.assert_frame_equal(copy.predict(new), fit.predict(new))
        assert copy.sample(3, rng=0).equals(fit.sample(3, rng=0))


@pytest.mark.parametrize(
    "index",
    [
        pd.Index([f"site {k // 2}" for k in range(60)], name="id"),
        pd.date_range("2020", periods=60, tz="UTC"),
        pd.MultiIndex.from_product([list("xyz"), range(20)], names=["a", None]),
    ],
)
@expects("Censored", "Dropped", "get NaN")
def test_indexes_dropped_rows_and_limits_survive(index, tmp_path):
    data = simulate().astype({"year": "Int64"})
    data.loc[3, "year"], data.loc[5, "a"] = pd.NA, 0
    data = data.set_axis(index)
    fit = sc.Model(
        "a + b + c ~ year", data, family=sc.LNDM(zeros="censor", detection_limits={"a": 0.1})
    ).fit()
    fit.save(tmp_path / "model")
    loaded = sc.load(tmp_path / "model")
    pd.testing.assert_frame_equal(loaded.predict(), fit.predict(), check_freq=False)
    assert "Censored 1 zero" in loaded.summary() and sc.compare([fit, loaded])["delta"].max() == 0


@pytest.mark.slow
def test_transforms_in_a_new_process(tmp_path):
    data = simulate(120).assign(v=np.linspace(0, 1, 120), w=np.arange(120) % 17)
    data["group"] = pd.Categorical(data.group, list("srqp"))
    formula = "a + b + c ~ scale(u) + poly(v, 2) + bs(w, df=4) + group + C(year)"
    fit = sc.Model.of_type("IV", formula, data, field=coarse_field()).fit()
    fit.save(tmp_path / "model")
    data[:4].astype({"group": str}).to_file(tmp_path / "new.gpkg")
    script = "import spatialcoda as sc; new = sc.read_sites('new.gpkg');"
    script += "sc.load('model').predict(new).to_file('out.gpkg')"
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    np.testing.assert_allclose(
        numbers(sc.read_sites(tmp_path / "out.gpkg")), numbers(fit.predict()[:4]), rtol=1e-9
    )


def edited(source, target, change):
    with zipfile.ZipFile(source) as old, zipfile.ZipFile(target, "w") as new:
        for name in old.namelist():
            content = old.read(name)
            new.writestr(name, change(content.decode()) if name == "manifest.json" else content)
    return target


def test_damaged_newer_and_hostile_files(tmp_path):
    good, bad = tmp_path / "good", tmp_path / "bad"
    sc.Model(FORMULA, simulate()).fit().save(good)
    content = good.read_bytes()
    for broken in (
        b"",
        content[: len(content) // 2],
        content[:300] + b"\0" * 50 + content[350:],
        pickle.dumps([1]),
    ):
        bad.write_bytes(broken)
        with pytest.raises(sc.DataError, match="damaged"):
            sc.load(bad)
    with pytest.raises(sc.DataError, match="version 99.*Upgrade"):
        sc.load(
            edited(good, bad, lambda text: json.dumps(json.loads(text) | {"format_version": 99}))
        )
    marker = tmp_path / "ran"
    for term in (
        f"I(open('{marker}', 'w').close() or u)",
        f"np.save('{marker}', u)",
        "I(u.__class__)",
        f"{{u.to_csv('{marker}')}}",
    ):
        with pytest.raises(sc.DataError, match="not allowed"):
            sc.load(
                edited(
                    good,
                    bad,
                    lambda text, term=term: text.replace('"side": "u"', f'"side": "{term}"'),
                )
            )
    assert sorted(path.name for path in tmp_path.iterdir()) == ["bad", "good"]


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def full_disk(*_, **__):
        raise OSError("no space")

    fit = sc.Model(FORMULA, simulate()).fit()
    (tmp_path / "model").write_text("old")
    monkeypatch.setattr(np, "save", full_disk)
    with pytest.raises(OSError, match="no space"):
        fit.save(tmp_path / "model")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize("name", ["points", "areas"])
def test_format_1(name):
    """Never write these files again: they stand for what users have saved."""
    fit = sc.load(SAVED / f"format-1-{name}.fit")
    expected = pd.read_csv(SAVED / f"format-1-{name}.csv")
    np.testing.assert_allclose(numbers(fit.predict(scale="alr")), expected, rtol=1e-8, atol=1e-10)
    # Draws solve the stored model again, so they fail if its nodes have changed their meaning.
    drawn = sc.alr(fit.sample(2000, rng=0)["shares"], PARTS.index(fit.model.reference))
    errors = (drawn.mean(axis=0) - expected.filter(like="_mean").to_numpy()) / expected.filter(
        like="_sd"
    ).to_numpy()
    assert np.abs(errors).max() < 0.12


@pytest.mark.parametrize("path", sorted(SAVED.glob("*.json")), ids=lambda path: path.stem)
@expects("exceeds the whole area")
def test_saved_files_give_what_they_gave(path, tmp_path):
    expected, data = json.loads(path.read_text()), CASES[path.stem.split("-", 2)[2]]()[0]
    fit = sc.load(path.with_suffix(".fit"))
    fit.save(tmp_path / "again")
    for copy in (fit, sc.load(tmp_path / "again")):
        assert labels(copy) == expected["labels"]
        for name, values in results(copy, data).items():
            # Other BLAS kernels round in another way, and shares are drawn in single precision.
            np.testing.assert_allclose(
                values.ravel(), np.ravel(expected[name]), rtol=1e-5, atol=1e-6
            )
    # Draws solve the stored model again, so they fail if its nodes have changed their meaning.
    draws = {"simplex": fit.sample(400, rng=0)["shares"].to_numpy()}
    # With true zeros, shares average over absence, and log-ratios do not.
    if not path.stem.endswith(("absent", "corrected")):
        draws["alr"] = sc.alr(draws["simplex"], fit.model.parts.index(fit.model.reference))
    for scale, drawn in draws.items():
        means, sds = (fit.predict(scale=scale).filter(like=end) for end in ("_mean", "_sd"))
        assert np.abs((drawn.mean(axis=0) - means) / sds.values).max(axis=None) < 5 / 400**0.5


def test_the_correction_is_kept_with_the_fit(tmp_path):
    fit = sc.load(SAVED / "format-3-corrected.fit")
    fit.save(tmp_path / "again")
    kept, again = (one.fitted.posterior.correction for one in (fit, sc.load(tmp_path / "again")))
    assert kept.psi_slopes.shape == (1,) and np.abs(kept.curvature).max() > 0
    for first, second in zip(kept, again, strict=True):
        np.testing.assert_allclose(first, second, rtol=1e-12)


def test_older_files_have_no_errors_of_means_or_of_lcpo():
    assert sc.load(SAVED / "format-2-iid.fit").route.startswith("not recorded")
    errors = sc.load(SAVED / "format-2-iid.fit").integration
    assert errors[["lcpo_error", "mean_error"]].isna().all() and errors["error"] > 0


def test_a_file_names_no_class_and_no_unbounded_hyperparameter(tmp_path):
    fit = sc.Model.of_type("VI", FORMULA, simulate(), field=coarse_field()).fit(integration="mode")
    fit.save(tmp_path / "model")
    with zipfile.ZipFile(tmp_path / "model") as archive:
        text = archive.read("manifest.json").decode()
    assert not {"Scaled", "Matern", "Posterior", "Moments", "LNDM"} & set(text.split('"'))
    mode = json.loads(text)["content"]["parts"]["posterior"]["parts"]["mode"]["parts"]
    assert mode == pytest.approx(fit.hyperparameters["median"].to_dict())


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(st.floats(0, 1), st.sampled_from(["-1", "0", "1e99", "null", "[]", "{}", '"u"', "true"]))
def test_any_edit_gives_a_fit_or_a_data_error(tmp_path_factory, place, value):
    def change(text):
        values = list(re.finditer(r'(?<=: )("[^"]*"|[-\w.]+)', text))
        chosen = values[int(place * (len(values) - 1))]
        return text[: chosen.start()] + value + text[chosen.end() :]

    target = tmp_path_factory.getbasetemp() / "edited"
    with contextlib.suppress(sc.DataError):
        assert isinstance(sc.load(edited(SAVED / "format-1-series.fit", target, change)), sc.Fit)


@pytest.mark.parametrize(
    "zone",
    [
        "dateutil/Europe/Berlin",
        tz.tzoffset("x", -12600),
        tz.tzutc(),
        tz.tzlocal(),
        pytz.FixedOffset(90),
    ],
)
def test_times_in_any_librarys_zones_load(zone, tmp_path):
    data = simulate()
    data["time"] = pd.to_datetime(data.year.astype(str)).dt.tz_localize(zone)
    effects = [sc.Shared(sc.AR1("time")), sc.Shared(sc.IID("time"), name="visit")]
    fit = sc.Model(FORMULA, data, effects=effects).fit(integration="mode")
    fit.save(tmp_path / "fit")
    loaded = sc.load(tmp_path / "fit")
    np.testing.assert_allclose(numbers(loaded.predict()), numbers(fit.predict()))
