"""How far a fit lies from an exact answer."""

from typing import NamedTuple

import numpy as np


class Errors(NamedTuple):
    """`means` is in exact sds, as a root mean square. The tails are true masses beyond limits."""

    lcpo: float
    means: float
    sd_ratios: np.ndarray
    hyperparameter_tails: np.ndarray
    coefficient_tails: np.ndarray


def errors_of(fit, answer):
    rows = fit.predict(scale="alr")
    means, sds = (rows.filter(regex=f"^alr_.*_{name}$").to_numpy() for name in ("mean", "sd"))
    coefficients = fit.coefficients.set_axis(fit.coefficients.index.map(":".join))
    return Errors(
        fit.criteria["lcpo_joint"] - answer["lcpo_joint"],
        np.sqrt((((means - answer["row_means"]) / answer["row_sds"]) ** 2).mean()),
        sds / answer["row_sds"],
        _tail_masses(fit.hyperparameters, answer["hyperparameters"], answer["levels"]),
        _tail_masses(coefficients, answer["coefficients"], answer["levels"]),
    )


def _tail_masses(table, quantiles, levels):
    below = [np.interp(row.lower, quantiles[name], levels) for name, row in table.iterrows()]
    above = [1 - np.interp(row.upper, quantiles[name], levels) for name, row in table.iterrows()]
    return np.array(below + above)
