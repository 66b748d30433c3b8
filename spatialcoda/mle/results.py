"""A fitted Dirichlet regression, in the manner of statsmodels, and the test between two of them.

The estimate is kept for standardised columns, with the precision's coefficients last, and the
parts are kept with the reference last. Users see their own columns, and their own order of parts.
Intervals take the estimate as normal, with the inverse of the information as its covariance.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple, TypedDict, Unpack

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import linalg, special

from spatialcoda.data.table import Table
from spatialcoda.formula.survey import Survey
from spatialcoda.likelihoods import Dirichlet
from spatialcoda.numerics.points import normal_points
from spatialcoda.prediction import covariates, summaries
from spatialcoda.prediction.extrapolation import Ranges
from spatialcoda.prediction.rows import report_invalid
from spatialcoda.report.summary import Summary
from spatialcoda.runtime.errors import DataError, check_choice, check_level, warn
from spatialcoda.runtime.hints import TableLike
from spatialcoda.simplex import alr_inverse

# Marginal effects use this many draws of the coefficients, in batches that bound the memory.
_DRAW_COUNT = 1024
_BATCH_COUNT = 16
# Rounding can take the likelihood ratio statistic of nested models this far below zero.
_STATISTIC_ROUNDING = 1e-6


class RegressionArguments(TypedDict, total=False):
    """The arguments of `dirichlet_regression` after the formula. `update` can change any."""

    data: TableLike
    parametrization: Literal["alpha", "mean"]
    precision: str
    reference: str | None
    weights: str | ArrayLike | None
    zeros: Literal["shrink", "replace", "error"]
    threshold: float
    subset: ArrayLike | None
    subcomposition: Sequence[str] | None


@dataclass(frozen=True, eq=False, repr=False)
class RegressionResults:
    """The result of `dirichlet_regression`.

    Attributes
    ----------
    formula : str
        The formula as it was given.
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
        """The standard errors of the estimates."""
        return pd.Series(np.sqrt(np.diagonal(self.cov_params())), self.params.index)

    @property
    def tvalues(self) -> pd.Series:
        """The z statistics of the estimates."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """The two-sided p values of the estimates."""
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
        """Return the covariance of the estimates: the inverse of the observed information."""
        to_raw = self._to_raw()
        index = self.params.index
        return pd.DataFrame(to_raw @ self._covariance @ to_raw.T, index, index)

    def conf_int(self, alpha: float = 0.05, *, exp: bool = False) -> pd.DataFrame:
        """Return Wald intervals for the estimates, as the columns `lower` and `upper`.

        Parameters
        ----------
        alpha : float
            The significance level.
        exp : bool
            Exponentiate the ends, so that they are factors.
        """
        check_level(alpha)
        half_width = special.ndtri(1 - alpha / 2) * self.bse
        ends = pd.DataFrame({"lower": self.params - half_width, "upper": self.params + half_width})
        return np.exp(ends) if exp else ends

    def summary(self) -> Summary:
        """Return the estimates with z and p values, as text; in a notebook, as HTML."""
        parametrization = f"Parametrization: {self._likelihood.parametrization}"
        if not self._likelihood.per_part:
            parametrization += f", with reference {self.survey.reference}"
        criteria = (
            f"Rows: {self.nobs:g}   Log likelihood: {self.llf:.2f}   "
            f"AIC: {self.aic:.2f}   BIC: {self.bic:.2f}"
        )
        lines = [f"Dirichlet regression: {self.formula}", parametrization, criteria]
        lines.extend(f"Note: {note}" for note in self.notes)
        if not self.converged:
            lines.append(f"The regression did not converge: {self._failure}.")
        table = {"estimate": self.params, "se": self.bse, "z": self.tvalues, "p": self.pvalues}
        return Summary.of(["\n".join(lines), ("Coefficients", pd.DataFrame(table))])

    def update(
        self, formula: str = ". ~ .", **options: Unpack[RegressionArguments]
    ) -> "RegressionResults":
        """Refit with changes.

        Parameters
        ----------
        formula : str
            A dot stands for what was there: ``". ~ . + I(depth**2)"``.
        **options
            Any other arguments of `dirichlet_regression`. A dot works in `precision` too.
        """
        return self._refit(formula, **options)

    def predict(
        self,
        data: TableLike | None = None,
        *,
        which: Literal["mean", "alpha", "precision"] = "mean",
    ) -> pd.DataFrame | pd.Series:
        """Predict each row from the estimates.

        Parameters
        ----------
        data : table, optional
            Default: the model's data.
        which : {"mean", "alpha", "precision"}
            The mean shares and α have a column for each part. The precision is a Series.
        """
        check_choice("prediction", which, ("mean", "alpha", "precision"))
        alpha = self._alpha(self._checked_table(data))
        if which == "alpha":
            return alpha
        precision = alpha.sum(axis=1, skipna=False).rename("precision")
        return precision if which == "precision" else alpha.div(precision, axis=0)

    def predict_interval(
        self, data: TableLike | None = None, *, level: float = 0.95
    ) -> pd.DataFrame:
        """Return the mean shares with confidence intervals, in the columns of `Fit.predict`."""
        check_level(level)
        survey = self.survey
        table = self._checked_table(data)
        # Each row's alr coordinates are linear in the coefficients, with these slopes.
        eta_slopes = np.tensordot(survey.design.matrix(table), survey.selection, 1)
        slopes = self._likelihood.to_alr @ eta_slopes
        valid = np.isfinite(slopes).all(axis=(1, 2)) & self.converged
        eta_at = self._eta_coefficients_at
        mean = slopes[valid] @ self._estimate[eta_at]
        covariance = slopes[valid] @ self._covariance[eta_at, eta_at] @ slopes[valid].mT

        summary = np.full((len(table), len(survey.parts), len(summaries.STATISTICS)), np.nan)
        summary[valid] = summaries.summarise_shares(mean, covariance, level)
        # The first statistic is the mean. The shares at the estimate replace it, as in `predict`.
        summary[valid, :, 0] = alr_inverse(mean)
        return table.to_frame(summaries.as_columns(survey.parts, self._in_formula_order(summary)))

    def marginal_effects(
        self,
        column: str,
        values: Iterable[object] | None = None,
        *,
        kind: covariates.EffectKind = "shares",
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Return the table of `Fit.marginal_effects`, from the estimates' normal distribution."""
        survey = self.survey
        eta_at = self._eta_coefficients_at
        root = summaries.lower_root(self._covariance[None, eta_at, eta_at])[0]
        draws = self._estimate[eta_at] + normal_points(_DRAW_COUNT, len(root)) @ root.T

        def draw_shares(table: Table) -> Iterator[np.ndarray]:
            columns = survey.design.matrix(table)
            for batch in np.split(draws, _BATCH_COUNT):
                eta = columns @ (survey.selection @ batch.T).transpose(2, 0, 1)
                yield alr_inverse(eta @ self._likelihood.to_alr.T, survey.order[-1])

        return covariates.marginal_effects(
            survey, draw_shares, column, values, kind, level, self.weights
        )

    def residuals(
        self, kind: Literal["raw", "pearson", "composite"] = "pearson"
    ) -> pd.DataFrame | pd.Series:
        """Return the residuals of the fitted rows.

        Parameters
        ----------
        kind : {"raw", "pearson", "composite"}
            "raw" is y − μ, and "pearson" divides that by the sd √(μ (1 − μ) / (1 + φ)).
            "composite" is each row's sum of squared Pearson residuals, as a Series.
        """
        check_choice("kind of residual", kind, ("raw", "pearson", "composite"))
        shares = self._in_formula_order(self.survey.observations.values)
        # A row with gaps is compared with the Dirichlet of the parts that it has.
        alpha = self._alpha(self.survey.rows).where(~np.isnan(shares))
        precision = alpha.sum(axis=1).to_numpy()[:, None]
        mean = alpha / precision
        if kind == "raw":
            return shares - mean
        pearson = (shares - mean) / np.sqrt(mean * (1 - mean) / (1 + precision))
        return pearson if kind == "pearson" else (pearson**2).sum(axis=1).rename("composite")

    @property
    def _eta_coefficients_at(self) -> slice:
        """The positions of the coefficients of η. Those of the log precision follow."""
        return slice(self.survey.selection.shape[-1])

    def _in_formula_order(self, by_part: np.ndarray) -> np.ndarray:
        """Move the reference from the end of the second axis back to its place in the formula."""
        return by_part[:, np.argsort(self.survey.order)]

    def _to_raw(self) -> np.ndarray:
        """Return the matrix that takes the estimate to coefficients of the user's columns."""
        blocks = [self.survey.design.to_raw]
        if self._likelihood.has_precision:
            blocks.append(self.survey.precision.to_raw)
        return linalg.block_diag(*blocks)

    def _checked_table(self, data: TableLike | None) -> Table:
        """Return the rows to predict, and report any that extrapolate or cannot be predicted."""
        survey = self.survey
        if data is None:
            table = survey.table
        else:
            table = Table.of(data)
            survey.check_columns(table, survey.columns)
            survey.check_levels(table)
            Ranges(survey).check_new_rows(table)
        columns = np.hstack([survey.design.matrix(table), survey.precision.matrix(table)])
        report_invalid(table, np.isfinite(columns).all(axis=1))
        return table

    def _alpha(self, table: Table) -> pd.DataFrame:
        """Return each row's α at the estimate."""
        survey = self.survey
        coefficients, psi = np.split(self._estimate, [self._eta_coefficients_at.stop])
        eta = survey.design.matrix(table) @ (survey.selection @ coefficients)
        alpha = np.exp(self._likelihood.log_alpha(survey.blank_rows(table), eta, psi))
        return pd.DataFrame(self._in_formula_order(alpha), table.index, survey.parts)


class LikelihoodRatio(NamedTuple):
    """The result of `likelihood_ratio_test`."""

    statistic: float
    df: int
    pvalue: float


def likelihood_ratio_test(smaller: RegressionResults, larger: RegressionResults) -> LikelihoodRatio:
    """Test a regression against a larger one that contains it, on the same rows.

    Twice the gain in log likelihood is compared with χ², which has one degree of freedom for
    each added coefficient.
    """
    smaller_data = _sorted_data(smaller)
    larger_data = _sorted_data(larger)
    same_shape = smaller_data.shape == larger_data.shape
    if not (same_shape and np.allclose(smaller_data, larger_data, atol=0)):
        raise DataError(
            "The two regressions have different rows, parts, weights or zero treatments."
        )
    df = len(larger.params) - len(smaller.params)
    statistic = 2 * (larger.llf - smaller.llf)
    if df <= 0 or statistic < -_STATISTIC_ROUNDING:
        raise DataError(
            "The first regression must be nested in the second, with fewer coefficients."
        )
    if not (smaller.converged and larger.converged):
        warn("A regression did not converge, so the test is not to be trusted.")
    statistic = max(statistic, 0.0)
    return LikelihoodRatio(statistic, df, float(special.chdtrc(df, statistic)))


def _sorted_data(results: RegressionResults) -> np.ndarray:
    """Return the shares and weights in a form that the order of rows and parts cannot change."""
    survey = results.survey
    shares = np.nan_to_num(survey.values[:, np.argsort(survey.parts)])
    return np.sort(np.column_stack([shares, results.weights]), axis=0)
