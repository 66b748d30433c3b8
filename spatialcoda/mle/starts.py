"""Starting values for the α of one Dirichlet, given N × D shares y.

With m the mean of each part over the rows, the method of moments gives each part an estimate of
the precision, φ_d = (m_d − mean y_d²) / var y_d. The starts are

    moments:  α_d = m_d φ_d,
    dishon:   α = m × the geometric mean of φ_d over all parts but the last,
    ronning:  α_d = the smallest of all the shares,
    wicker:   α = m (D − 1) γ / Σ m_d (log m_d − mean log y_d), where γ is Euler's constant.
"""

from collections.abc import Callable

import numpy as np


def moments(shares: np.ndarray) -> np.ndarray:
    """Match each part's mean and variance separately."""
    mean = shares.mean(axis=0)
    return mean * (mean - (shares**2).mean(axis=0)) / shares.var(axis=0)


def ronning(shares: np.ndarray) -> np.ndarray:
    """Give every part the smallest share."""
    return np.full(shares.shape[1], shares.min())


def dishon(shares: np.ndarray) -> np.ndarray:
    """Pool the parts' moment estimates of the precision, leaving out any that are invalid."""
    mean = shares.mean(axis=0)
    log_precisions = np.log(moments(shares) / mean)[:-1]
    return mean * np.exp(np.ma.masked_invalid(log_precisions).mean())


def wicker(shares: np.ndarray) -> np.ndarray:
    """Estimate the precision from the gap between the logs of the means and the mean logs."""
    mean = shares.mean(axis=0)
    gap = mean @ (np.log(mean) - np.log(shares).mean(axis=0))
    return mean * (len(mean) - 1) * np.euler_gamma / gap


STARTS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "wicker": wicker,
    "moments": moments,
    "ronning": ronning,
    "dishon": dishon,
}
