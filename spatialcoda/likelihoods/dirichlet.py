"""The Dirichlet likelihood."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import special

from spatialcoda.components.priors import VAGUE, Normal
from spatialcoda.data.observations import Observations
from spatialcoda.likelihoods.concentration import Concentration
from spatialcoda.likelihoods.special import log_gamma_quantile, scaled_log_gamma
from spatialcoda.runtime.errors import DataError, check_choice


@dataclass(frozen=True, eq=False)
class Dirichlet(Concentration):
    """Shares from a Dirichlet distribution.

    Parameters
    ----------
    parametrization : {"mean", "alpha"}
        "mean" has the alr predictors of the LNDM, and a precision. "alpha" has one predictor,
        log α, for each part.
    precision : str
        The terms of the log precision, such as ``"depth"``.
    reference, zeros, detection_limits, presence
        As for `LNDM`, but zeros cannot be censored.
    precision_prior : Normal
        The prior on each coefficient of the log precision, for standardised columns.
    """

    parametrization: str = "mean"
    precision: str = "1"
    reference: str | None = None
    zeros: str = "replace"
    detection_limits: Any = field(default=None, kw_only=True)
    presence: str | None = field(default=None, kw_only=True)
    precision_prior: Normal = field(default=VAGUE, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._expect(precision=str, precision_prior=Normal)
        check_choice("parametrization", self.parametrization, ("mean", "alpha"))
        if self.per_part and self.precision.strip(" ~") != "1":
            raise DataError("A precision formula needs parametrization='mean'.")

    @property
    def per_part(self) -> bool:
        return self.parametrization == "alpha"

    def term(self, order: int, alpha: np.ndarray, values: np.ndarray, logs: Any) -> np.ndarray:
        # α log y, not (α − 1) log y: the density is that of the alr coordinates.
        return (alpha * logs if order < 2 else 0) - scaled_log_gamma(order, alpha)

    def guess(self, rows: Observations) -> np.ndarray:
        # The log of a tiny share says far less than its size suggests, so pull it in.
        shares = special.softmax(np.pad(super().guess(rows), [(0, 0), (0, 1)]), axis=1)
        mean = shares.mean(axis=0)
        spread = shares.var(axis=0).sum() / (mean @ (1 - mean))
        logs = np.log(shares + np.clip(spread, 1e-9, 1) * mean)
        if not self.per_part:
            return logs[:, :-1] - logs[:, -1:]
        return logs + self.best_level(rows, lambda level: (level + np.log(mean) + 0 * logs, None))

    def observe(
        self, rows: Observations, eta: np.ndarray, psi: np.ndarray, normals: np.ndarray
    ) -> np.ndarray:
        return log_gamma_quantile(self.log_alpha(rows, eta, psi), normals)
