"""How often 95% intervals hold the truth, over simulated data sets: calibration.py [SETS]."""

import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import problems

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


sets = int(sys.argv[1]) if len(sys.argv) > 1 else 200
for family in ("lndm", "dirichlet"):
    with ThreadPoolExecutor(2) as pool:
        results = np.array(list(pool.map(partial(covered, family), range(sets))))
    means, errors = results.mean(axis=0), results.std(axis=0) / np.sqrt(sets)
    print(
        f"{family}: coefficients {means[0]:.1%} ± {errors[0]:.1%}, shares at new sites "
        f"{means[1]:.1%} ± {errors[1]:.1%}; {means[2]:.0%} of {sets} fits converged"
    )
    if not all(0.93 <= mean <= 0.97 for mean in means[:2]):
        raise SystemExit("The coverage is outside 93-97%.")
