"""A fitted Dirichlet regression."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, special

from spatialcoda.data.table import Table
from spatialcoda.formula.survey import Survey
from spatialcoda.likelihoods import Dirichlet
from spatialcoda.numerics.points import normal_points
from spatialcoda.prediction import covariates, summaries
from spatialcoda.prediction.extrapolation import Ranges
from spatialcoda.prediction.fitted import report_invalid
from spatialcoda.report.summary import Summary
from spatialcoda.runtime.errors import DataError, check_choice, check_level, warn
from spatialcoda.simplex import alr_inverse


@dataclass(frozen=True, eq=False, repr=False)
class RegressionResults:
    """The result of `dirichlet_regression`.

    Attributes
    ----------
    formula : str
    llf : float
        The log likelihood.
    notes : list of str
        What was dropped, closed or shrunk.
    """

    formula: str
    survey: Survey
    _likelihood: Dirichlet
    weights: np.ndarray
    _estimate: np.ndarray
    _covariance: np.ndarray
    llf: float
    _failure: str
    notes: list[str]
    _refit: Callable[..., "RegressionResults"]

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().html

    @property
    def converged(self) -> bool:
        """Whether a maximum was found."""
        return not self._failure

    @property
    def nobs(self) -> float:
        """The number of rows, or the sum of their weights."""
        return float(self.weights.sum())

    @property
    def params(self) -> pd.Series:
        """The estimates, by predictor and term."""
        labels = [*self.survey.design.labels, *self._likelihood.coefficient_labels()]
        index = pd.MultiIndex.from_tuples(labels, names=["predictor", "term"])
        return pd.Series(self._to_raw() @ self._estimate, index)

    @property
    def bse(self) -> pd.Series:
        """Their standard errors."""
        return pd.Series(np.sqrt(np.diagonal(self.cov_params())), self.params.index)

    @property
    def tvalues(self) -> pd.Series:
        """Their z statistics."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Their two-sided p values."""
        return 2 * special.ndtr(-self.tvalues.abs())

    @property
    def aic(self) -> float:
        """Akaike's information criterion."""
        return 2 * len(self._estimate) - 2 * self.llf

    @property
    def bic(self) -> float:
        """The Bayesian information criterion."""
        return float(np.log(self.nobs) * len(self._estimate) - 2 * self.llf)

    def cov_params(self) -> pd.DataFrame:
        """The inverse of the observed information."""
        to_raw, index = self._to_raw(), self.params.index
        return pd.DataFrame(to_raw @ self._covariance @ to_raw.T, index, index)

    def conf_int(self, alpha: float = 0.05, *, exp: bool = False) -> pd.DataFrame:
        """Wald intervals, `lower` and `upper`, at significance `alpha`; with `exp`, as factors."""
        check_level(alpha)
        reach = special.ndtri(1 - alpha / 2) * self.bse
        ends = pd.DataFrame({"lower": self.params - reach, "upper": self.params + reach})
        return np.exp(ends) if exp else ends

    def summary(self) -> Summary:
        """Estimates with z and p values, as text; in a notebook, as HTML."""
        likelihood = self._likelihood
        lines = [
            f"Dirichlet regression: {self.formula}",
            f"Parametrization: {likelihood.parametrization}"
            + ("" if likelihood.per_part else f", with reference {self.survey.reference}"),
            f"Rows: {self.nobs:g}   Log likelihood: {self.llf:.2f}   "
            f"AIC: {self.aic:.2f}   BIC: {self.bic:.2f}",
            *(f"Note: {note}" for note in self.notes),
            *([] if self.converged else [f"The regression did not converge: {self._failure}."]),
        ]
        table = {"estimate": self.params, "se": self.bse, "z": self.tvalues, "p": self.pvalues}
        return Summary.of(["\n".join(lines), ("Coefficients", pd.DataFrame(table))])

    def update(self, formula: str = ". ~ .", **options: Any) -> "RegressionResults":
        """Refit with changes. A dot stands for what was there: ``". ~ . + I(depth**2)"``."""
        return self._refit(formula, **options)

    def predict(self, data: Any = None, *, which: str = "mean") -> Any:
        """Each row's "mean" shares, "alpha" or "precision"; by default, for the model's data."""
        check_choice("prediction", which, ("mean", "alpha", "precision"))
        table = self._admit(data)
        alpha = self._alpha(table)
        total = alpha.sum(axis=1, skipna=False).rename("precision")
        return {"mean": alpha.div(total, axis=0), "alpha": alpha, "precision": total}[which]

    def predict_interval(self, data: Any = None, *, level: float = 0.95) -> pd.DataFrame:
        """The mean shares with confidence intervals, in the columns of `Fit.predict`."""
        check_level(level)
        table, survey = self._admit(data), self.survey
        slopes = self._likelihood.to_alr @ np.tensordot(
            survey.design.matrix(table), survey.selection, 1
        )
        valid, size = np.isfinite(slopes).all(axis=(1, 2)) & self.converged, slopes.shape[-1]
        mean = slopes[valid] @ self._estimate[:size]
        covariance = slopes[valid] @ self._covariance[:size, :size] @ slopes[valid].mT
        summary = np.full((len(table), len(survey.parts), len(summaries.STATISTICS)), np.nan)
        summary[valid] = summaries.summarise_shares(mean, covariance, level)
        summary[valid, :, 0] = alr_inverse(mean)
        return table.framed(
            summaries.as_columns(survey.parts, summary[:, np.argsort(survey.order)])
        )

    def marginal_effects(
        self,
        column: str,
        values: Sequence[Any] | None = None,
        *,
        kind: str = "shares",
        level: float = 0.95,
    ) -> pd.DataFrame:
        """As `Fit.marginal_effects`, from the estimates' normal distribution."""
        survey, size = self.survey, self.survey.selection.shape[-1]
        root = summaries.lower_root(self._covariance[None, :size, :size])[0]
        draws = self._estimate[:size] + normal_points(1024, size) @ root.T

        def draw_shares(table: Table) -> Iterator[np.ndarray]:
            columns = survey.design.matrix(table)
            for batch in np.split(draws, 16):
                eta = columns @ (survey.selection @ batch.T).transpose(2, 0, 1)
                yield alr_inverse(eta @ self._likelihood.to_alr.T, survey.order[-1])

        return covariates.marginal_effects(
            survey, draw_shares, column, values, kind, level, self.weights
        )

    def residuals(self, kind: str = "pearson") -> Any:
        """Of kind "raw", "pearson", or "composite": each row's sum of squared Pearson residuals."""
        check_choice("kind of residual", kind, ("raw", "pearson", "composite"))
        survey = self.survey
        shares = survey.observations.values[:, np.argsort(survey.order)]
        alpha = self._alpha(survey.rows).where(~np.isnan(shares))
        total = alpha.sum(axis=1).to_numpy()[:, None]
        mean = alpha / total
        if kind == "raw":
            return shares - mean
        pearson = (shares - mean) / np.sqrt(mean * (1 - mean) / (1 + total))
        return pearson if kind == "pearson" else (pearson**2).sum(axis=1).rename("composite")

    def _to_raw(self) -> np.ndarray:
        own = [self.survey.precision.to_raw] * self._likelihood.has_precision
        return linalg.block_diag(self.survey.design.to_raw, *own)

    def _admit(self, data: Any) -> Table:
        table = self.survey.table if data is None else Table.of(data)
        if data is not None:
            self.survey.check_columns(table, self.survey.columns)
            self.survey.check_levels(table)
            Ranges(self.survey).review(table)
        columns = np.hstack([self.survey.design.matrix(table), self.survey.precision.matrix(table)])
        report_invalid(table, np.isfinite(columns).all(axis=1))
        return table

    def _alpha(self, table: Table) -> pd.DataFrame:
        survey = self.survey
        coefficients, psi = np.split(self._estimate, [survey.selection.shape[-1]])
        eta = survey.design.matrix(table) @ (survey.selection @ coefficients)
        alpha = np.exp(self._likelihood.log_alpha(survey.blank_rows(table), eta, psi))
        return pd.DataFrame(alpha[:, np.argsort(survey.order)], table.index, survey.parts)


class LikelihoodRatio(NamedTuple):
    """The result of `likelihood_ratio_test`."""

    statistic: float
    df: int
    pvalue: float


def likelihood_ratio_test(smaller: RegressionResults, larger: RegressionResults) -> LikelihoodRatio:
    """Test a regression against a larger one that contains it, on the same rows."""
    first, second = (
        np.column_stack([np.nan_to_num(f.survey.values[:, np.argsort(f.survey.parts)]), f.weights])
        for f in (smaller, larger)
    )
    if first.shape != second.shape or not np.allclose(
        np.sort(first, 0), np.sort(second, 0), atol=0
    ):
        raise DataError(
            "The two regressions have different rows, parts, weights or zero treatments."
        )
    df, statistic = len(larger.params) - len(smaller.params), 2 * (larger.llf - smaller.llf)
    if df <= 0 or statistic < -1e-6:
        raise DataError(
            "The first regression must be nested in the second, with fewer coefficients."
        )
    if not (smaller.converged and larger.converged):
        warn("A regression did not converge, so the test is not to be trusted.")
    statistic = max(statistic, 0.0)
    return LikelihoodRatio(statistic, df, float(special.chdtrc(df, statistic)))
