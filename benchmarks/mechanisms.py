"""What each mechanism of the integration is worth, against the exact answers of the tests.

Usage: mechanisms.py [SEEDS [MECHANISM...]]. Each line switches one mechanism off, or changes one
setting, and fits the cases that depend on it with several seeds. "default" and "each-case"
change nothing.
"""

import sys
import time
import warnings
from contextlib import ExitStack
from functools import cache
from pathlib import Path
from unittest import mock

TESTS = Path(__file__).resolve().parents[1] / "tests"
sys.path += [str(TESTS), str(TESTS / "inference" / "exact")]

import numpy as np
import pandas as pd
from exact_cases import CASES, reference
from exact_errors import errors_of

import spatialcoda as sc
from spatialcoda.inference.run import Search, infer
from spatialcoda.runtime.progress import no_tick
from spatialcoda.runtime.threads import numerical_work

TABLE = ["collapsed", "small-v", "small-viii", "twenty-vi", "twenty-vii", "petrel"]
SOLVER = ["three-effects", "two-modes"]
MANY = ["factors"]


def unchanged(first, *_):
    return first


def uncalibrated(weights, *_):
    return weights / weights.sum(axis=1, keepdims=True)


# For each mechanism: the names in `spatialcoda` to replace, and the groups of cases.
MECHANISMS = {
    "default": ({}, [TABLE, SOLVER, MANY]),
    "each-case": ({}, [[name] for name in CASES]),
    "refitting": ({"inference.hyper.importance._refitted": unchanged}, [TABLE]),
    "splitting": ({"inference.settings.MOST_COMPONENTS": 1}, [TABLE]),
    "box-cox": ({"inference.hyper.boxcox._STRONGEST_POWER": 1e-4}, [TABLE]),
    "heavy-tails": ({"inference.settings.TAIL_FREEDOM": 1000.0}, [TABLE]),
    "inflation": ({"inference.settings.INFLATION": 0.0}, [TABLE]),
    "least-share": ({"inference.settings.LEAST_SHARE": 0.0}, [["twenty-i"]]),
    "tempering": ({"inference.settings.TEMPERED_FITS": 0}, [TABLE, SOLVER]),
    "pooling": ({"inference.settings.POOLED_ROUNDS": 1}, [TABLE, SOLVER]),
    "surrogate": ({"inference.settings.surrogate_tolerance": lambda *_: 0}, [SOLVER]),
    "balancing": ({"inference.settings.THINNED_CANDIDATES": 1}, [SOLVER, MANY]),
    "calibration": ({"numerics.weights.calibrated": uncalibrated}, [TABLE, MANY]),
    "metric": ({"inference.hyper.hamiltonian._matched_root": unchanged}, [MANY]),
    "hamiltonian": ({"inference.settings.MOST_FOR_IMPORTANCE": 100}, [MANY]),
    "cavities": ({"inference.settings.SOLUTIONS_PER_CAVITY": 10**9}, [["true-zeros"], MANY]),
    "correction": (
        {"inference.settings.SLIGHT_SKEW": np.inf},
        [["two-modes", "true-zeros", "censored"]],
    ),
}


@cache
def searched(name):
    model = CASES[name]()
    with numerical_work():
        return model, Search.of(model.latent, no_tick)


def trial(name, seed):
    (model, search), start = searched(name), time.process_time()
    fit = sc.Fit(model, infer(search, "auto", no_tick, seed=seed))
    seconds, errors = time.process_time() - start, errors_of(fit, reference(name))
    tails = errors.hyperparameter_tails
    return seconds, errors.lcpo, errors.means, np.sqrt(((tails - 0.025) ** 2).mean()), *_span(tails)


def _span(tails):
    return tails.min(), tails.max()


def summary(cases, seeds):
    seconds, lcpo, means, tails, least, most = np.transpose(
        [trial(name, seed) for name in cases for seed in range(seeds)]
    )
    return pd.Series(
        {
            "CPU s": seconds.mean(),
            "lcpo": np.sqrt((lcpo**2).mean()),
            "worst": np.abs(lcpo).max(),
            "means": np.sqrt((means**2).mean()),
            "tails": np.sqrt((tails**2).mean()),
            "least": least.min(),
            "most": most.max(),
        }
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", sc.SpatialCodaWarning)
    seeds = int(sys.argv[1]) if len(sys.argv) > 1 else 3
    for mechanism in sys.argv[2:] or MECHANISMS:
        replacements, groups = MECHANISMS[mechanism]
        with ExitStack() as patches:
            for name, value in replacements.items():
                patches.enter_context(mock.patch(f"spatialcoda.{name}", value))
            for cases in groups:
                cells = (f"{key} {value:.4f}" for key, value in summary(cases, seeds).items())
                print(f"{mechanism}, from {cases[0]}: {', '.join(cells)}", flush=True)
