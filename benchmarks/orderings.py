"""What the absence of METIS costs: its order against minimum degree, and a whole fit with each."""

import sys
import warnings

import problems

from spatialcoda.linalg import Cholesky


def measured(vertices, with_metis):
    """The seconds of the order and of one factor, that factor's entries, and a fit's seconds."""
    warnings.simplefilter("ignore")
    if not with_metis:
        sys.modules["pymetis"] = None
    problems.warm_up()
    mesh = problems.square_mesh(vertices)
    formula, sites, *_ = problems.simulate(2000, problems.square_mesh(1900))
    field = problems.type_viii(formula, sites, mesh).effects[0].structure
    ordering, _ = problems.timed(lambda: field.pattern.order)
    values = field.precision(field.start())
    factor, _ = problems.timed(lambda: Cholesky(field.pattern, values), repeats=5)
    fit, _ = problems.timed(problems.type_viii(formula, sites, mesh).fit)
    return ordering, factor, field.pattern.analysis.offsets[-1], fit


if __name__ == "__main__":
    print(problems.describe_machine())
    for vertices in map(int, sys.argv[1:] or [1900, 10_000, 50_000]):
        metis, fallback = (problems.in_new_process(measured, vertices, on)[0] for on in (1, 0))
        names = ["ordering", "one factor", "its entries", "whole fit"]
        ratios = (f"{name} {b / a:.2f}" for name, a, b in zip(names, metis, fallback, strict=True))
        print(f"{vertices} vertices, without METIS over with it: {', '.join(ratios)}", flush=True)
