"""Comparing fits, cross-validation and executors."""

from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandas as pd
import pytest
from support import FAMILIES, FORMULA, PARTS, coarse_field, expects, simulate, statistic
from threadpoolctl import threadpool_info

import spatialcoda as sc

DATA, FIELD = simulate(), coarse_field()


@expects("could change the order")
def test_compare_ranks_and_lines_up_rows():
    fits = sc.fit_types(FORMULA, DATA, field=FIELD, types=["I", "II", "VIII"])
    table = sc.compare(fits, by="waic")
    gaps = fits["I"].pointwise["waic"] - fits["VIII"].pointwise["waic"]
    assert list(table.index) == ["VIII", "II", "I"] and list(table) == [
        *fits["I"].criteria.index,
        "delta",
        "delta_se",
    ]
    np.testing.assert_allclose(
        table.loc["I", ["delta", "delta_se"]], [gaps.sum(), gaps.std() * 60**0.5]
    )
    other = next(part for part in PARTS if part != fits["II"].model.reference)
    shuffled = sc.Model("c + b + a ~ u", DATA[::-1], family=sc.LNDM(other)).fit()
    with pytest.warns(sc.SpatialCodaWarning, match="lcpo does not compare"):
        table = sc.compare([fits["II"], shuffled])
    assert table[["delta", "delta_se"]].max(axis=None) < 2e-3


@expects("Most rows sum", "Replaced", "Shrank")
def test_compare_refuses_other_data():
    counts = simulate(family="multinomial")
    counts.loc[0, "a"] = 0
    base = sc.Model(FORMULA, counts).fit()
    others = {
        "different rows": sc.Model(FORMULA, counts[1:]),
        "treat zeros differently": sc.Model(FORMULA, counts, family=sc.Dirichlet(zeros="shrink")),
        "counts": sc.Model(FORMULA, counts, family="multinomial"),
        "different parts": sc.Model("a + b ~ u", counts),
    }
    for message, model in others.items():
        with pytest.raises(sc.DataError, match=message):
            sc.compare([base, model.fit()])


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.slow
def test_single_rows_as_folds_give_the_leave_one_out_score(family):
    model = sc.Model(FORMULA, simulate(30, family=family), family=family)
    scores = sc.cross_validate(model, folds=np.arange(30))
    # The few points of theta are reweighted in one, and placed anew in the other.
    assert scores["log_score"].mean() == pytest.approx(model.fit().criteria["lcpo_joint"], abs=0.02)


def test_scores_against_a_refit_by_hand():
    options = {
        "family": sc.LNDM("c"),
        "coefficient_prior": sc.Normal(0, 10),
        "field": sc.Matern(FIELD.mesh, range=sc.PCRange(0.3)),
    }
    scores = sc.cross_validate(
        sc.Model.of_type("VIII", FORMULA, DATA, **options), folds="group", level=0.7
    )
    test = DATA[DATA.group == "q"]
    fit = sc.Model.of_type("VIII", FORMULA, DATA.drop(test.index), **options).fit()
    predicted = fit.predict(test, scale="alr", kind="observation", level=0.7)
    mean, lower, upper = (
        statistic(predicted, name, ["alr_a", "alr_b"]) for name in ("mean", "lower", "upper")
    )
    distance, seen = sc.aitchison_distance(sc.alr_inverse(mean), test[PARTS]), sc.alr(test[PARTS])
    expected = [len(test), np.sqrt((distance**2).mean()), ((lower < seen) & (seen < upper)).mean()]
    np.testing.assert_allclose(
        scores.loc["q", ["n", "aitchison_rmse", "coverage"]], expected, atol=1e-3
    )


def test_blocks_and_groups_stay_together():
    data = simulate(200)
    plain, spatial = (
        sc.cross_validate(
            sc.Model.of_type(name, FORMULA, data, field=FIELD), folds=4, block_size=0.2
        )
        for name in ("II", "VIII")
    )
    assert plain["n"].equals(spatial["n"]) and plain["n"].sum() == 200 and plain["n"].min() > 35
    assert spatial["log_score"].mean() < plain["log_score"].mean()
    model = sc.Model(FORMULA, data)
    assert sorted(sc.cross_validate(model, folds=4, groups="group")["n"]) == sorted(
        data.group.value_counts()
    )
    with pytest.raises(sc.DataError, match="smaller block_size"):
        sc.cross_validate(model, block_size=0.6)


def test_a_level_in_one_fold_alone_is_named_and_not_scored():
    data = DATA.assign(group=["rare", *DATA.group[1:]])
    with pytest.warns(sc.SpatialCodaWarning, match="leave out row 0: the training rows"):
        scores = sc.cross_validate(sc.Model("a + b + c ~ group", data), folds=np.arange(60) % 3)
    assert list(scores["n"]) == [19, 20, 20]


@pytest.mark.parametrize("kind", ["threads", "processes", "dask"])
@pytest.mark.slow
def test_executors_give_the_same_numbers(kind, request):
    def work(executor):
        fits = sc.fit_types(
            FORMULA, DATA, field=FIELD, types=["II", "V", "VIII"], executor=executor
        )
        return sc.compare(fits), sc.cross_validate(fits["V"], folds=3, executor=executor)

    threads = [pool["num_threads"] for pool in threadpool_info()]
    if kind == "dask":
        found = work(request.getfixturevalue("cluster").get_executor())
    else:
        with (
            ThreadPoolExecutor(2)
            if kind == "threads"
            else ProcessPoolExecutor(1, get_context("spawn")) as pool
        ):
            found = work(pool)
    for first, second in zip(found, work(None), strict=True):
        pd.testing.assert_frame_equal(first, second)
    assert threads == [pool["num_threads"] for pool in threadpool_info()][: len(threads)]
