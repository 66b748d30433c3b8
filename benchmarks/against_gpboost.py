"""Fit and predict, here and in GPBoost: against_gpboost.py [SITES...].

GPBoost fits one Gaussian process to each alr coordinate, by maximum likelihood with Vecchia's
approximation, and we fit Type VIII by default on our own mesh. Both then give means and variances
at as many new sites. Needs the `benchmarks` extra.
"""

import sys
import warnings

import gpboost
import numpy as np
import problems
import shapely

import spatialcoda as sc

PARTS = ["p1", "p2", "p3", "p4"]


def ours(formula, sites, new_sites):
    fit = sc.Model.of_type("VIII", formula, sites, family=sc.LNDM("p4")).fit()
    return fit.predict(new_sites, scale="alr").filter(like="_mean").to_numpy()


def theirs(sites, new_sites):
    def inputs(table):
        design = np.column_stack([np.ones(len(table)), table.u, table.v])
        return shapely.get_coordinates(table.geometry), design

    (places, design), (new_places, new_design) = inputs(sites), inputs(new_sites)
    means = []
    for coordinate in sc.alr(sites[PARTS]).T:
        # Its quick smoothnesses are 0.5, 1.5 and 2.5. The true one is 1.
        model = gpboost.GPModel(
            gp_coords=places, cov_function="matern", cov_fct_shape=1.5, gp_approx="vecchia"
        )
        model.fit(y=coordinate, X=design)
        predicted = model.predict(
            gp_coords_pred=new_places, X_pred=new_design, predict_var=True, predict_response=False
        )
        means.append(predicted["mu"])
    return np.column_stack(means)


def compare(count, mesh):
    formula, table, *_ = problems.simulate(2 * count, mesh)
    sites, new_sites = table[:count], table[count:]
    observed = sc.alr(new_sites[PARTS])
    seconds, means = problems.timed(lambda: ours(formula, sites, new_sites))
    their_seconds, their_means = problems.timed(lambda: theirs(sites, new_sites))
    error, their_error = (np.sqrt(((one - observed) ** 2).mean()) for one in (means, their_means))
    print(
        f"{count} sites: {seconds:.1f} s against {their_seconds:.1f} s, "
        f"{their_seconds / seconds:.1f} times faster; error {error / their_error:.3f} of its",
        flush=True,
    )


if __name__ == "__main__":
    print(problems.describe_machine())
    warnings.simplefilter("ignore")
    problems.warm_up()
    true_mesh = problems.square_mesh(9900)
    for count in map(int, sys.argv[1:] or [300, 2000, 20_000]):
        compare(count, true_mesh)
