"""What a fit estimates: its tables, criteria, checks and scores."""

import numpy as np
import pandas as pd

from spatialcoda.inference.posterior import Posterior
from spatialcoda.prediction.fitted import FittedModel
from spatialcoda.report.description import route_in_words
from spatialcoda.results import checks, tables
from spatialcoda.results.groups import Grouping, Groups
from spatialcoda.results.importance import importance
from spatialcoda.results.ordination import correlations, loading_intervals, principal_axes
from spatialcoda.results.replicates import predictive_checks
from spatialcoda.results.residuals import ResidualKind, residuals
from spatialcoda.results.scoring import left_out_scores
from spatialcoda.results.variance import variance_shares
from spatialcoda.runtime.caching import cached_property
from spatialcoda.runtime.errors import DataError, check_choice, check_level, warn
from spatialcoda.runtime.findings import Finding
from spatialcoda.runtime.hints import Seed
from spatialcoda.storage.record import ModelRecord


class Estimates:
    """The methods of `Fit` that need no new rows."""

    def __init__(self, model: ModelRecord, posterior: Posterior) -> None:
        self.model = model
        self.fitted = FittedModel(model.survey, model.latent, posterior)

    @property
    def converged(self) -> bool:
        """Whether a clear mode of the hyperparameters was found."""
        return not self.fitted.posterior.failure

    @property
    def effective_size(self) -> float:
        """The effective number of points over which the hyperparameters were integrated."""
        return self.fitted.posterior.effective_size

    @property
    def route(self) -> str:
        """The solver, the table, the sampler and any surrogate that gave this fit, in words."""
        return route_in_words(self.fitted.latent, self.fitted.posterior)

    @property
    def integration(self) -> pd.Series:
        """How well the hyperparameters were integrated out.

        `error`, `lcpo_error` and `evidence_error` are the Monte Carlo standard errors of WAIC,
        `lcpo_joint` and the log evidence.
        `mean_error` is that of the rows' means, in posterior sds and in root mean square. Each
        is NaN if nothing measured it. `modes` counts the modes that hold 1% of the mass, and
        `points` the values of the hyperparameters. Those may be weighed by an approximation of the
        log posterior, whose error is `interpolation`. `correction` is the largest move of a
        predictor from Laplace's approximation, in its sds.
        """
        entries = pd.Series(self.fitted.posterior.integration, dtype=float)
        entries["evidence_error"] = entries.get("evidence_error", np.nan)
        return entries.drop(["settled", "correction_settled"], errors="ignore")

    @property
    def coefficients(self) -> pd.DataFrame:
        """The mean, sd, 95% interval, median and `prob_negative`, by predictor and plain term."""
        return tables.coefficients(self.fitted)

    @property
    def hyperparameters(self) -> pd.DataFrame:
        """Each one's mean, sd, 95% interval and median, in natural units."""
        return tables.hyperparameters(self.fitted)

    @property
    def pointwise(self) -> pd.DataFrame:
        """Each fitted row's term of the criteria: DIC and WAIC are sums, the LCPOs means."""
        return tables.pointwise(self.fitted)

    @property
    def criteria(self) -> pd.Series:
        """DIC, WAIC and LCPO (lower is better), and the log evidence (higher is better).

        One that cannot be computed is NaN, and `check` says why.
        """
        return tables.criteria(self.fitted)

    @cached_property
    def findings(self) -> list[Finding]:
        """The records behind `check`."""
        return checks.all_findings(self.fitted, Groups.of_places(self.fitted))

    def check(self) -> list[str]:
        """List the fit's problems and their remedies, gravest first. An empty list is good news."""
        return list(map(str, self.findings))

    def predictive_checks(self, *, level: float = 0.95) -> pd.DataFrame:
        """Hold the survey beside surveys that the fit simulates at the same rows.

        Each part has four rows: its `mean` share, the `sd`, the share of `zeros`, and the `largest`
        share. The columns are `observed`; and the mean, `lower` and `upper` of the `simulated`.
        """
        check_level(level)
        return predictive_checks(self.fitted, level)

    def residuals(self, kind: ResidualKind = "quantile", *, rng: Seed = 0) -> pd.DataFrame:
        """Compute the residuals of the fitted rows.

        Parameters
        ----------
        kind : {"quantile", "alr", "raw"}
            "quantile" places each alr coordinate in its leave-one-out distribution; these are
            standard normal if the model holds. "alr" and "raw" are observed minus fitted
            coordinates and shares.
        rng : int or Generator
            It breaks the ties that counts have.
        """
        return residuals(self.fitted, kind, np.random.default_rng(rng))

    def scores(self, *, level: float = 0.95, groups: Grouping = None) -> pd.DataFrame:
        """Score how well each place is predicted from all the others, with no refit.

        Each part's share gets `r2`, `rmse`, `bias` (predicted less observed) and the `coverage`
        of intervals at `level`. The row "shares" pools the parts, and compares any families and
        treatments of zeros. The last row, "all", is in Aitchison distance, and is NaN if zeros
        are fitted as they are. Printing the table also says what was left out.

        Parameters
        ----------
        groups : column name, labels or False, optional
            The rows to leave out together. Default: those of one place. False takes single rows.
        """
        check_level(level)
        return left_out_scores(self.fitted, Groups.of(self.model, self.fitted, groups), level)

    def variance_shares(
        self, *, by_term: bool = False, by_part: bool = False
    ) -> pd.Series | pd.DataFrame:
        """Divide the clr variance at the sites among the `terms`, each effect and the `noise`.

        `by_term` gives each term of the formula its own share. `by_part` gives a table, with a
        column for each part's clr.
        """
        if any(finding.about == "separation" for finding in checks.urgent_findings(self.fitted)):
            warn("The terms' share may be too large, as the data barely bound some coefficients.")
        return variance_shares(self.fitted, by_term=by_term, by_part=by_part)

    def importance(self) -> pd.DataFrame:
        """Rank the columns of the terms ``s(...)`` by how much the prediction depends on each.

        `importance` is the typical Aitchison distance that a column accounts for, by shuffling it.
        In a term on presence it is in logits. Like columns divide their importance between them.
        """
        return importance(self.fitted)

    def ratio_effects(self) -> pd.DataFrame:
        """Give the per cent change in each part's ratio to the reference, per unit of each term."""
        return tables.ratio_effects(self.fitted)

    def loadings(
        self, name: str = "spatial", *, intervals: bool = False, level: float = 0.95
    ) -> pd.DataFrame:
        """Give an effect's loadings, as parts by factors. They are centred, on principal axes.

        With `intervals`, each part and factor has a row: that loading as `mean`, with its `lower`
        and `upper` limits. The axes are held fixed.
        """
        check_level(level)
        number = self._effect_number(name)
        if intervals:
            return loading_intervals(self.fitted, number, level)
        return principal_axes(self.fitted, number).loadings

    def correlations(self, name: str = "spatial", *, level: float = 0.95) -> pd.DataFrame:
        """Give the `mean`, `lower` and `upper` of the parts' clr correlations within an effect.

        The effect must be `Correlated` or `Factors`. Each pair has a row.
        A clr sums to zero, so D unrelated parts have about −1 / (D − 1).
        """
        check_level(level)
        return correlations(self.fitted, self._effect_number(name), level)

    def _effect_number(self, name: str) -> int:
        names = [effect.name for effect in self.model.effects]
        if not names:
            raise DataError("This model has no effects. Give it effects=, or a type from III.")
        check_choice("effect", name, names)
        return names.index(name)
