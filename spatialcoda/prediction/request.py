"""A request says what a prediction is to hold. It checks itself, and names the result's columns."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, Literal, TypeAlias, get_args

import numpy as np

from spatialcoda.data.columns import matching_labels
from spatialcoda.likelihoods import Likelihood
from spatialcoda.prediction.fitted import FittedModel
from spatialcoda.prediction.scenarios import Scenarios
from spatialcoda.prediction.summaries import STATISTICS, as_columns, summarise_draws
from spatialcoda.runtime.errors import DataError, check_choice, check_level
from spatialcoda.simplex.classes import Classifier

Scale = Literal["simplex", "alr", "both", "amount", "alpha", "precision"]
Kind = Literal["mean", "expected", "observation"]
# For each categorical layer, the level that each of its codes stands for. A code may be of any
# type, since a Mapping's key type admits no subtypes.
Categories = Mapping[str, Mapping[Any, object]]
Columns: TypeAlias = dict[str, np.ndarray]


@dataclass(frozen=True)
class Request:
    """Says what to compute for each row. The fields are the options of `Fit.predict`."""

    scale: Scale = "simplex"
    kind: Kind = "mean"
    level: float = 0.95
    above: Mapping[str, float] = field(default_factory=dict)
    largest: bool = False
    # With a classifier, the result holds nothing but the classes.
    classes: Classifier | None = None
    scenarios: Scenarios = field(default_factory=Scenarios)

    @property
    def wants_shares(self) -> bool:
        return self.scale in ("simplex", "both", "amount")

    @property
    def wants_alr(self) -> bool:
        return self.scale in ("alr", "both")

    def columns(self, fitted: FittedModel) -> list[str]:
        """Return the names of the result's columns, or refuse a request that makes no sense."""
        self._check_options(fitted.likelihood)
        if self.scale == "amount" and fitted.survey.whole is None:
            raise DataError(
                "scale='amount' needs a model with whole=, such as Model(..., whole=1e6) for ppm."
            )
        if self.classes is not None:
            return ["class", *(f"prob_{name}" for name in self.classes.names)]
        parts = fitted.survey.parts
        self._check_thresholds(parts)

        labels = self._summarised_labels(fitted)
        names = [f"{label}_{statistic}" for label in labels for statistic in STATISTICS]
        if self.scenarios.baseline:
            names += [f"{label}_prob_rise" for label in labels]
        if self.wants_shares and has_absences(fitted.likelihood):
            names += [f"{part}_presence" for part in parts]
        names += [f"{part}_prob_above" for part in self.above]
        if self.largest:
            names += [f"{part}_prob_largest" for part in parts]
        return names

    def summary_of(self, labels: Sequence[str], draws: np.ndarray) -> Columns:
        """Summarise draws that are rows × labels × points. This sorts them."""
        columns = as_columns(labels, summarise_draws(draws, self.level))
        if self.scenarios.baseline:
            rises = np.count_nonzero(draws > 0, axis=-1) / draws.shape[-1]
            columns |= {f"{label}_prob_rise": rises[:, k] for k, label in enumerate(labels)}
        return columns

    def chances_among(self, parts: Sequence[str], draws: np.ndarray) -> Columns:
        """Return the chances that a part exceeds its threshold, and that it is the largest."""
        columns = {
            f"{part}_prob_above": (draws[:, parts.index(part)] > threshold).mean(axis=-1)
            for part, threshold in self.above.items()
        }
        if self.largest:
            is_largest = draws == draws.max(axis=1, keepdims=True)
            # Counts can tie; the tied parts then share the draw.
            wins = is_largest / is_largest.sum(axis=1, keepdims=True, dtype=np.float32)
            chances = wins.mean(axis=-1, dtype=float)
            columns |= {f"{part}_prob_largest": chances[:, k] for k, part in enumerate(parts)}
        return columns

    def check_offered(self, fitted: FittedModel, columns: Collection[str]) -> None:
        """Refuse amounts for rows that lack their wholes, and warn of means that do not exist."""
        whole = fitted.survey.whole
        is_absent = isinstance(whole, str) and not matching_labels(columns, whole)
        if self.scale == "amount" and is_absent:
            raise DataError(f"scale='amount' needs the column {whole!r}, which whole= names.")
        if self.classes is None and self.wants_shares and self.reads_noise(fitted.likelihood):
            fitted.warn_of_absent_means()

    def reads_noise(self, likelihood: Likelihood) -> bool:
        """Say whether the result depends on the rows' noise, and so on their weights."""
        return self.kind_for(likelihood) != "mean" or self.scale in likelihood.quantities()

    def kind_for(self, likelihood: Likelihood) -> Kind:
        """Return the kind to compute, which is "mean" if this family expects just that."""
        is_mean = self.kind == "expected" and likelihood.given_presence.mean_is_expected
        return "mean" if is_mean else self.kind

    def _check_options(self, likelihood: Likelihood) -> None:
        family_scales = likelihood.quantities()
        check_choice("scale", self.scale, ["simplex", "alr", "both", "amount", *family_scales])
        # A family's scale, such as a Dirichlet's α, is a parameter and cannot be observed.
        kinds = ["mean", "expected"] if self.scale in family_scales else get_args(Kind)
        check_choice("kind", self.kind, kinds)
        check_level(self.level)
        if self.scenarios and (self.kind == "observation" or self.scale in family_scales):
            raise DataError(
                "baseline= and over= give shares, amounts or log-ratios, with kind='mean' or "
                "'expected'. For single samples or a family's own scale, predict each apart."
            )
        if self.scenarios.baseline and self.largest:
            raise DataError("A change has no largest part. Leave out largest= or baseline=.")

    def _check_thresholds(self, parts: Sequence[str]) -> None:
        if not isinstance(self.above, Mapping):
            raise DataError("above must be a dict from part to share, such as {'clay': 0.3}.")
        for part, threshold in self.above.items():
            check_choice("part", part, parts)
            if not isinstance(threshold, Real):
                raise DataError(f"The threshold for {part!r} must be a number, not {threshold!r}.")
            # A change may be a fall.
            if self.scenarios.baseline and (self.scale == "amount" or abs(threshold) < 1):
                continue
            if self.scale == "amount" and not threshold > 0:
                raise DataError(f"The threshold for {part!r} must be a positive amount.")
            if self.scale != "amount" and not 0 < threshold < 1:
                raise DataError(
                    f"The threshold for {part!r} must be a share between 0 and 1. For one in the "
                    "data's unit, use scale='amount', with whole= in the model."
                )

    def _summarised_labels(self, fitted: FittedModel) -> list[str]:
        """Return the names of the quantities that get a mean, an sd and quantiles."""
        family_scales = fitted.likelihood.quantities()
        if self.scale in family_scales:
            family_labels, _ = family_scales[self.scale]
            if len(family_labels) != len(fitted.survey.parts):
                return list(family_labels)
            # There is one for each part. The family has the reference last, unlike the formula.
            return [family_labels[position] for position in np.argsort(fitted.survey.order)]

        labels = []
        if self.wants_shares:
            labels += fitted.survey.parts
        if self.wants_alr:
            labels += alr_labels(fitted.likelihood)
        return labels


def alr_labels(likelihood: Likelihood) -> list[str]:
    """Name the alr coordinates, of which every part but the reference has one."""
    return [f"alr_{part}" for part in likelihood.parts[:-1]]


def has_absences(likelihood: Likelihood) -> bool:
    """Return whether the likelihood lets a part be truly absent."""
    return likelihood.given_presence is not likelihood
