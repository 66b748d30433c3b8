"""A budget turns the cost of one theta into the numbers of points that a fit may sample and mix."""

from typing import NamedTuple

import numpy as np

from spatialcoda.inference import settings
from spatialcoda.inference.hyper.sample import GROUPS
from spatialcoda.inference.problem import LatentModel


class Sampling(NamedTuple):
    """A sample grows from a `first` round, passes `least` points, and ends when past the `most`."""

    first: int
    least: int
    most: int

    @classmethod
    def at_cost(cls, operations: float) -> "Sampling":
        """Return the budget of importance sampling, if one value takes these operations.

        Its points fall as the root of that cost, so that time and error share the rise.
        """
        least, most = settings.SAMPLE_POINTS
        points = int(np.clip(most * (settings.CHEAP_VALUE / operations) ** 0.5, least, most))
        return cls(
            _power_of_two(points / 16, 4 * GROUPS, settings.FIRST_ROUND), points // 6, points
        )

    def for_chains(self) -> "Sampling":
        """Adapt it to Hamiltonian Monte Carlo, whose first round of five is the warm-up."""
        points = int(np.clip(self.most, *settings.HAMILTONIAN_POINTS))
        return Sampling(points // 5, 0, points)


class Mixing(NamedTuple):
    """A mixture grows from the `first` number of points to the `most`.

    It is thinned from a sample with `points_per_mixed` times as many.
    """

    first: int
    most: int
    points_per_mixed: int = 2

    @classmethod
    def by_solutions(cls, operations: float, size: int) -> "Mixing":
        """Return the budget for `size` hyperparameters, if a solution takes these operations."""
        most = Sampling.at_cost(operations).most // settings.GROWTH
        first = np.clip(most / settings.GROWTH, _least_mixed(size), settings.FIRST_MIXED / 2)
        return cls(GROUPS * round(first / GROUPS), most)

    @classmethod
    def on_a_table(cls, model: LatentModel) -> "Mixing":
        """Return the budget of a table of this model, whose rows are complete."""
        affordable = settings.TABLE_MIXTURE / table_operations(model)[1]
        # A huge survey has a plain posterior, whose mixture needs fewer points still.
        least = _least_mixed(model.hyper.size) if affordable > 1 else 2 * GROUPS
        most = _power_of_two(affordable, least, settings.MOST_MIXED)
        if most == settings.MOST_MIXED:
            # Thinning spoils the evenness of quasi-random points: 5,000 of those score a small
            # survey better than 8,000 that are picked from 23,000. So the first sample is mixed.
            return cls(settings.KEPT_POINTS, most, 1)
        first = settings.FIRST_SCORED / len(model.rows)
        return cls(min(_power_of_two(first, 4 * GROUPS, settings.FIRST_MIXED), most), most, GROUPS)

    def at_most(self, first: int, most: int) -> "Mixing":
        return self._replace(first=min(self.first, first), most=min(self.most, most))

    def for_new_rows(self, fitted_rows: int) -> "Mixing":
        """Adapt it to held-out rows. Their scores are plain means, and need fewer points."""
        most = _power_of_two(settings.HELD_OUT_SCORES / fitted_rows, settings.GROWTH * 2 * GROUPS)
        return self.at_most(most // settings.GROWTH, most)


def table_operations(model: LatentModel) -> tuple[float, float]:
    """Estimate what it costs to weigh one theta on a table, and to mix it."""
    rows, parts = model.rows.values.shape
    terms, width, coefficients = model.selection.shape
    design_entries = width * terms * (terms + width)
    # Each coordinate, and each censored cell's site, passes over a quarter of S⁻¹ on average.
    passes = (width + len(model.positive_coefficients)) / 4
    weighing = settings.TABLE_PART_OPERATIONS * parts**2.5
    weighing += settings.ENTRY_OPERATIONS * (design_entries + passes * coefficients**2)
    weighing += (design_entries * terms + coefficients**3) / settings.DENSE_SPEED

    couplings = (width * terms) ** 2
    mixing = settings.TABLE_SCORE_OPERATIONS * (rows * parts**2 + 2 * couplings)
    return weighing, mixing + 2 * couplings * rows / settings.DENSE_SPEED


def _least_mixed(size: int) -> int:
    """Calibration needs two points for each mean: theta's, the log posterior's and the noise's."""
    return GROUPS * min((size + 5) // 4, 4)


def _power_of_two(count: float, least: int, most: float = np.inf) -> int:
    """Round up to a power of two, which quasi-random points need, within limits."""
    return int(np.clip(1 << int(np.ceil(np.log2(max(count, 1)))), least, most))
