"""The table is checked against exact solutions, and its lattice is refined until they agree."""

from collections.abc import Sequence

import numpy as np

from spatialcoda.inference import settings
from spatialcoda.inference.interpolation.tabulated import Tabulated

# The second point of the check lies up to this far from the first, along every axis.
_LARGEST_OFFSET = 0.2


def refined(tabulated: Tabulated, theta: np.ndarray) -> tuple[Tabulated | None, float]:
    """Return the surface on the coarsest lattice that is accurate near theta, and its error.

    If no lattice is accurate, return None and zero: the exact solver must serve instead.
    """
    offsets = _LARGEST_OFFSET * np.cos(2.0 * np.arange(len(theta)))
    thetas = [theta, theta + offsets]
    for fineness in range(settings.FINEST_TABLE + 1):
        candidate = Tabulated(tabulated.exact, tabulated.gaps, tabulated.table, fineness)
        error = interpolation_error(candidate, thetas)
        if error < _tolerance(tabulated):
            return candidate, error
        if not np.isfinite(error):
            break
    return None, 0.0


def is_accurate(tabulated: Tabulated, theta: np.ndarray) -> bool:
    """Say whether the table, as it is, agrees with the solver at one point."""
    return interpolation_error(tabulated, [theta]) < _tolerance(tabulated)


def _tolerance(tabulated: Tabulated) -> float:
    return settings.table_tolerance(tabulated.exact.model.rows.values.size)


def interpolation_error(tabulated: Tabulated, thetas: Sequence[np.ndarray]) -> float:
    """Return the largest error of the log posterior at these points, against the exact solver."""
    try:
        exact_values = [tabulated.exact.solve(theta).value for theta in thetas]
    except np.linalg.LinAlgError:
        return np.inf
    values = tabulated.values(np.array(thetas)) - tabulated.gaps.evidence_offset
    return float(np.abs(values - exact_values).max())
