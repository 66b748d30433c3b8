"""Write the exact answers: `python make_references.py [NAME...]`, with `tests` on the path.

The cases "two-modes", "factors" and "true-zeros" need `pip install jax numpyro`.
"""

import json
import logging
import sys
import time
from functools import partial

import numpy as np
from exact_cases import ANSWERS, CASES
from samplers import importance
from samplers.censored import CensoredRows
from samplers.normal import NormalRows
from samplers.summary import answer, summarised

logger = logging.getLogger("samplers")


def by_importance(rows, round_size, size, seed):
    draws = importance.sample(rows, round_size, size, np.random.default_rng(seed))
    method = (
        f"dense algebra given theta, and {size:,} points of theta from a tempered adaptive "
        "importance sampler that covers every leave-one-out posterior"
    )
    return summarised(draws, rows.names, rows.coefficient_names), method


def by_nuts(density_name, model, size, seed):
    from samplers import joint, nuts

    density = getattr(joint, density_name)(model)
    draws = nuts.sample(density, size, seed)
    method = (
        f"{size:,} draws of NUTS on the joint density, widened to cover every leave-one-out "
        "posterior and weighted back"
    )
    return summarised(draws, density.names, density.coefficient_names), method


def normal(model, seed, round_size=1500, size=25_000):
    return by_importance(NormalRows(model, model.latent.rows.values), round_size, size, seed)


def censored(model, seed):
    summary, method = by_importance(CensoredRows(model), 1000, 25_000, seed)
    return summary, f"the GHK simulator for the censored cells, {method}"


def true_zeros(model, seed):
    shares, shares_method = normal(model, seed, round_size=1000, size=25_000)
    presence, presence_method = by_nuts("Presence", model, 30_000, seed)
    method = f"for the shares, {shares_method}; for presence, {presence_method}"
    return shares.with_independent(presence), method


RECIPES = dict.fromkeys(CASES, normal) | {
    "collapsed": partial(normal, round_size=2500, size=50_000),
    "small-iii": partial(normal, round_size=3000, size=60_000),
    "small-v": partial(normal, round_size=3000, size=60_000),
    "twenty-i": partial(normal, round_size=2500, size=50_000),
    "twenty-vi": partial(normal, round_size=4000, size=60_000),
    "three-effects": partial(normal, round_size=1200, size=25_000),
    "two-modes": lambda model, seed: by_nuts("ScaledDirichlet", model, 160_000, seed),
    "grouper": partial(normal, round_size=1200, size=25_000),
    "petrel": partial(normal, round_size=800, size=16_000),
    "factors": lambda model, seed: by_nuts("FactorCounts", model, 24_000, seed),
    "true-zeros": true_zeros,
    "censored": censored,
}


def exact_answer(name, seed=0):
    summary, method = RECIPES[name](CASES[name](), seed)
    return answer(summary, f"{method[0].upper()}{method[1:]}.")


def write(name):
    start = time.perf_counter()
    entries = exact_answer(name).items()
    lines = [f'"{key}": {json.dumps(value, allow_nan=False)}' for key, value in entries]
    (ANSWERS / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")
    logger.info("Wrote %s in %.0f s", name, time.perf_counter() - start)


if __name__ == "__main__":
    logging.basicConfig(format="%(message)s")
    logger.setLevel(logging.INFO)
    for name in sys.argv[1:] or CASES:
        write(name)
