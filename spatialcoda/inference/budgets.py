"""A budget turns the cost of one theta into the numbers of points that a fit may sample and mix."""

import numpy as np

from spatialcoda.inference import settings
from spatialcoda.inference.problem import LatentModel
from spatialcoda.inference.settings import Allowance, Budget

# On a table, interpolating an entry of a design costs as much as so many terms in its product; and
# assembling an entry of S⁻¹ as much as so many coefficients in its factor, for each coordinate.
_INTERPOLATION = 100
_ASSEMBLY = 10
# A censored cell's site costs so many of those operations, for each entry of S.
_BOUNDING = 20
# A mixed point's moments take so many units of work for each entry of its couplings.
_PER_POINT = 2


def for_a_table(model: LatentModel) -> Budget:
    """Return the budget of a fit whose table is both its surface and its mixer."""
    size = model.hyper.size
    weighing, mixing = table_work(model)
    most_points = int(_affordable(weighing, settings.TABLE_POINTS))
    most_mixed = _power_of_two(_affordable(mixing, settings.TABLE_MIXED))
    first_mixed = np.clip(
        settings.TABLE_FIRST_SCORED / len(model.rows), *settings.TABLE_FIRST_MIXED
    )
    is_ample = most_points >= settings.TABLE_POINTS.enough
    budget = Budget(
        matched_points=max(4 * size, 32) if is_ample else 2 * size + 4,
        tolerated_mismatch=settings.MISMATCH_POINTS / most_points,
        first_round=min(settings.TABLE_FIRST_ROUND, _power_of_two(most_points / 8)),
        most_points=most_points,
        aims=settings.AIMS_FOR_FEW,
        first_mixed=min(_power_of_two(first_mixed), most_mixed),
        most_mixed=most_mixed,
        least_points=settings.TABLE_LEAST_POINTS,
        points_per_mixed=8,
        tight_waic_aim=True,
    )
    if most_mixed < settings.TABLE_MIXED.most:
        return budget
    # Thinning spoils the evenness of quasi-random points: 5,000 of those score a small survey
    # better than 8,000 that are picked from 23,000. So where it is affordable, as many are mixed
    # as a sample starts with.
    return budget._replace(first_mixed=budget.least_points, points_per_mixed=1)


def table_work(model: LatentModel) -> tuple[float, float]:
    """Estimate the work of weighing one theta on a table, and of mixing it.

    Each has a share that grows with the parts, and a share of dense algebra on the terms.
    """
    rows, parts = model.rows.values.shape
    terms, width, coefficients = model.selection.shape
    regressions = width * terms * (terms + width) * (terms + _INTERPOLATION)
    factor = coefficients**2 * (coefficients + _ASSEMBLY * width)
    bounds = _BOUNDING * len(model.positive_coefficients) * coefficients**2
    weighing = parts**2.5 + (regressions + factor + bounds) / settings.TABLE_DENSE_SPEED
    couplings = (width * terms) ** 2
    mixing = rows * parts**2 + couplings * (_PER_POINT + rows / settings.TABLE_COUPLING_SPEED)
    return weighing, mixing


def _affordable(work: float, allowance: Allowance) -> float:
    """Return how many points of this much work an allowance buys."""
    least = np.clip(allowance.most_work / work, allowance.least, allowance.enough)
    return float(np.clip(allowance.work / work, least, allowance.most))


def for_a_solver(operations: float, size: int, rows: int) -> Budget:
    """Return the budget for `size` hyperparameters, if a solution takes so many operations."""
    affordable = settings.SOLVER_OPERATIONS / operations
    least, most = settings.SOLVER_MIXED
    # The sample and the mixture both need more points as the hyperparameters grow in number.
    size_factor = max(size / settings.PLAIN_SIZE, 1) if size <= settings.MOST_FOR_IMPORTANCE else 1
    most_mixed = _power_of_two(size_factor * affordable / 4, 4 * least, most)
    first_mixed = max(most_mixed / settings.GROWTH, 2 * size + 2)
    return Budget(
        matched_points=2 * max(size, 3, int(min(affordable / 25, settings.MOST_MATCHED_PAIRS))),
        tolerated_mismatch=float(
            np.clip(settings.MISMATCH_POINTS / affordable, *settings.MISMATCH)
        ),
        first_round=_power_of_two(8 * size, 32, 128),
        least_points=0,
        most_points=int(np.clip(size_factor * affordable, *settings.SOLVER_POINTS)),
        aims=settings.AIMS_FOR_FEW,
        first_mixed=_power_of_two(first_mixed, least, most_mixed),
        most_mixed=most_mixed,
        points_per_mixed=2,
        surrogate_tolerance=settings.surrogate_tolerance(rows),
    )


def mixing_as(solver_budget: Budget, table_budget: Budget) -> Budget:
    """Return the budget of a fit that samples on its table, but mixes with its solver."""
    return table_budget._replace(
        first_mixed=solver_budget.first_mixed,
        most_mixed=solver_budget.most_mixed,
        points_per_mixed=solver_budget.points_per_mixed,
        tight_waic_aim=solver_budget.tight_waic_aim,
    )


def for_new_rows(budget: Budget, fitted_rows: int) -> Budget:
    """Adapt a budget to held-out rows. Their scores are plain means, and need fewer points."""
    most = _power_of_two(settings.HELD_OUT_SCORES / fitted_rows, settings.LEAST_HELD_OUT_MIXED)
    first = most // settings.GROWTH
    return budget._replace(
        first_mixed=min(budget.first_mixed, first), most_mixed=min(budget.most_mixed, most)
    )


def for_chains(budget: Budget) -> Budget:
    """Adapt a budget to Hamiltonian Monte Carlo, whose points are gradients."""
    most_points = int(np.clip(budget.most_points, *settings.HAMILTONIAN_POINTS))
    return budget._replace(
        first_round=most_points // settings.HAMILTONIAN_ROUNDS,
        most_points=most_points,
        first_mixed=min(budget.first_mixed, settings.HAMILTONIAN_MIXED),
        most_mixed=min(budget.most_mixed, settings.HAMILTONIAN_MIXED),
        points_per_mixed=2,
        aims=settings.AIMS_FOR_MANY,
    )


def _power_of_two(count: float, least: int = 1, most: float = np.inf) -> int:
    """Round up to a power of two, which quasi-random points need, within limits."""
    return int(np.clip(1 << int(np.ceil(np.log2(max(count, 1)))), least, most))
