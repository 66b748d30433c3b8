"""The table's check against exact solutions, and its refinement."""

from collections.abc import Sequence

import numpy as np

from spatialcoda.inference import settings
from spatialcoda.inference.interpolation.tabulated import Tabulated

# The second point of the check lies up to this far from the first, along every axis.
_ASIDE = 0.2


def refined(table: Tabulated, theta: np.ndarray) -> tuple[Tabulated | None, float]:
    """The coarsest lattice that is right near theta, and its error; or None if none is."""
    thetas = [theta, theta + _ASIDE * np.cos(2.0 * np.arange(len(theta)))]
    tolerance = settings.table_tolerance(table.model.rows.values.size)
    for fineness in range(settings.FINEST_TABLE + 1):
        finer = Tabulated(table.exact, table.table, fineness)
        error = interpolation_error(finer, thetas)
        if error < tolerance:
            return finer, error
        if not np.isfinite(error):
            break
    return None, 0.0


def interpolation_error(table: Tabulated, thetas: Sequence[np.ndarray]) -> float:
    """The largest error of the log posterior at these points, against the exact solver."""
    try:
        exact = [table.exact.solve(theta).value for theta in thetas]
    except np.linalg.LinAlgError:
        return np.inf
    return float(np.abs(table.values(np.array(thetas)) - exact).max())
