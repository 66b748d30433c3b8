"""How often 95% intervals hold the truth in simulations: calibration.py [SETS [FAMILY]]."""

import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import problems
from scipy import special

import spatialcoda as sc

FITTED, NEW = 300, 50
MESH = problems.square_mesh(600)


def covered(family, seed):
    formula, sites, coefficients, shares = problems.simulate(FITTED + NEW, MESH, 3, family, seed)
    fit = problems.type_viii(formula, sites[:FITTED], MESH, family).fit()
    table, predicted = fit.coefficients[:6], fit.predict(sites[FITTED:])
    lower, upper = (predicted.filter(like=end).to_numpy() for end in ("lower", "upper"))
    return (
        ((table.lower < coefficients.ravel()) & (coefficients.ravel() < table.upper)).mean(),
        ((lower < shares[FITTED:]) & (shares[FITTED:] < upper)).mean(),
        fit.converged,
    )


def covered_with_absences(seed):
    """Two of three parts are there with logits of 0.5 + u and 1 − v."""
    formula, sites, coefficients, shares = problems.simulate(FITTED + NEW, MESH, 3, seed=seed)
    chances = special.expit(np.column_stack([0.5 + sites.u, 1 - sites.v]))
    sites[["p1", "p2"]] *= np.random.default_rng(seed + 10**6).random(chances.shape) < chances
    family, field = (
        sc.LNDM("p3", "absent", presence="u + v"),
        sc.Matern(MESH, range=problems.RANGE_PRIOR),
    )
    fit = sc.Model.of_type("VIII", formula, sites[:FITTED], field=field, family=family).fit()
    truth, table = np.append(coefficients, [0.5, 1, 0, 1, 0, -1]), fit.coefficients
    patterns = np.array([[0, 0, 1], [0, 1, 1], [1, 0, 1], [1, 1, 1]])[:, None]
    weights = np.where(patterns[..., :2], chances, 1 - chances).prod(axis=-1, keepdims=True)
    means, predicted = (
        (weights * sc.closure(patterns * shares)).sum(axis=0)[FITTED:],
        fit.predict(sites[FITTED:]),
    )
    lower, upper = (predicted.filter(like=end).to_numpy() for end in ("lower", "upper"))
    return (
        ((table.lower < truth) & (truth < table.upper)).mean(),
        ((lower < means) & (means < upper)).mean(),
        fit.converged,
    )


sets = int(sys.argv[1]) if len(sys.argv) > 1 else 200
for family in sys.argv[2:] or ("lndm", "dirichlet", "absent"):
    work = covered_with_absences if family == "absent" else partial(covered, family)
    with ThreadPoolExecutor(2) as pool:
        results = np.array(list(pool.map(work, range(sets))))
    means, errors = results.mean(axis=0), results.std(axis=0) / np.sqrt(sets)
    print(
        f"{family}: coefficients {means[0]:.1%} ± {errors[0]:.1%}, shares at new sites "
        f"{means[1]:.1%} ± {errors[1]:.1%}; {means[2]:.0%} of {sets} fits converged"
    )
    if not all(0.93 <= mean <= 0.97 for mean in means[:2]):
        raise SystemExit("The coverage is outside 93-97%.")
