"""Ranking fits: which rows are paired, and criteria that cannot be computed."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from support import FORMULA, simulate

import spatialcoda as sc


def binary_fit(formula, data):
    return sc.Model(formula, data, family="multinomial").fit()


@pytest.fixture(scope="module")
def binary():
    rng = np.random.default_rng(0)
    u, v = rng.normal(size=(2, 300))
    yes = rng.random(300) < 1 / (1 + np.exp(-2 * u - v))
    return pd.DataFrame({"yes": 1 * yes, "no": 1 - yes, "u": u, "v": v})


def test_tied_rows_are_paired_by_the_index_or_by_position(binary):
    full, plain = (binary_fit(f"yes + no ~ {terms}", binary) for terms in ("u + v", "u"))
    expected = (full.pointwise["waic"] - plain.pointwise["waic"]).std() * 300**0.5
    for rows in (binary.sample(frac=1, random_state=0), binary.set_axis(binary.index + 1000)):
        table = sc.compare([full, binary_fit("yes + no ~ u", rows)], by="waic")
        # Only rounding differs between the two fits of one model.
        assert table["delta_se"].max() == pytest.approx(expected, rel=1e-4)


def test_tied_rows_that_cannot_be_paired_are_refused(binary):
    shuffled = binary.sample(frac=1, random_state=0, ignore_index=True)
    with pytest.raises(sc.DataError, match="different orders.*same label"):
        sc.compare([binary_fit("yes + no ~ u", rows) for rows in (binary, shuffled)])


def test_a_criterion_that_is_not_a_number_is_never_ranked():
    good, poor = (sc.Model(formula, simulate()).fit() for formula in (FORMULA, "a + b + c ~ 1"))
    posterior = good.fitted.posterior
    left_out = np.where(np.arange(60) == 7, np.nan, posterior.scores.left_out)
    scores = posterior.scores._replace(left_out=left_out)
    broken = sc.Fit(good.model, replace(posterior, scores=scores))
    assert broken.criteria[["lcpo", "lcpo_joint"]].isna().all()
    with pytest.warns(sc.SpatialCodaWarning, match="'broken' cannot be ranked"):
        table = sc.compare({"broken": broken, "poor": poor})
    assert list(table.index) == ["poor", "broken"]
    assert table.loc["broken", ["delta", "delta_se"]].isna().all()
    assert "broken cannot be ranked" in repr(table)
    assert sc.plot.comparison(table).figure
