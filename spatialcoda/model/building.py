"""From a user's table and options to a model's record. All input is checked here, once."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from meshes.coordinates import describe_placeless
from spatialcoda.components import IID, Normal, Replicated, Sharing
from spatialcoda.components.priors import CoefficientPrior
from spatialcoda.data.composition import check_ratios
from spatialcoda.data.table import Table
from spatialcoda.data.wholes import Whole, check_whole
from spatialcoda.formula.survey import Survey, SurveyOptions
from spatialcoda.formula.syntax import Formula
from spatialcoda.likelihoods import Likelihood, as_likelihood
from spatialcoda.likelihoods.base import ZeroTreatment
from spatialcoda.model.assembly import latent_model
from spatialcoda.model.binding import bound_effects, bound_family
from spatialcoda.model.eight_types import Coefficients
from spatialcoda.model.screening import (
    checked_effects,
    refuse_alpha_without_noise,
    refuse_levels_as_multiplier,
    warn_if_no_share_moves,
)
from spatialcoda.runtime.errors import DataError, recording
from spatialcoda.runtime.hints import TableLike
from spatialcoda.storage.record import ModelRecord


def built_record(
    formula: str,
    data: TableLike,
    family: str | Likelihood,
    effects: Sharing | Sequence[Sharing],
    coefficients: Coefficients,
    coefficient_prior: CoefficientPrior,
    weights: str | None,
    whole: Whole | None,
    zeros: ZeroTreatment | None,
) -> ModelRecord:
    """Read the rows, bind the components to them, and keep every warning as a note."""
    family = as_likelihood(family, zeros)
    groups = [Replicated(IID(one), over="parts") for one in Formula.parse(formula).groups]
    effects = checked_effects([*checked_effects(effects), *groups])
    if not isinstance(coefficient_prior, Normal | None) and str(coefficient_prior) != "vague":
        raise DataError("coefficient_prior must be a Normal(mean, sd), or 'vague'.")
    if not isinstance(weights, str | None):
        raise DataError("weights must be the name of a column. Add one to the data.")
    check_whole(whole)

    with recording() as notes:
        source = Table.of(data)
        reading = _survey_options(family, weights, whole)
        survey = _read_survey(formula, source, reading, effects, coefficients)
        family = bound_family(family, survey, has_effects=bool(effects))
        if not family.counts:
            rows = survey.observations
            check_ratios(survey.ordered_parts, rows.values, each_pair=family.is_gaussian(rows))

        for effect in effects:
            refuse_levels_as_multiplier(effect, survey)
        bound = bound_effects(effects, family, survey)
        for effect in bound:
            warn_if_no_share_moves(effect, family)
        latent = latent_model(survey, family, bound, coefficient_prior)
        refuse_alpha_without_noise(latent)
    return ModelRecord(formula, survey, family, bound, coefficient_prior, notes, source, latent)


def _survey_options(family: Likelihood, weights: str | None, whole: Whole | None) -> SurveyOptions:
    return SurveyOptions(
        counts=family.counts,
        per_part=family.per_part,
        reference=family.options.reference,
        zeros=family.options.zeros,
        precision=family.options.precision,
        detection_limits=family.options.detection_limits,
        presence=family.options.presence,
        weights=weights,
        whole=whole,
        has_precision=family.mean_is_expected and not family.counts,
    )


def _read_survey(
    formula: str,
    table: Table,
    reading: SurveyOptions,
    effects: Sequence[Sharing],
    coefficients: Coefficients,
) -> Survey:
    needs_coordinates = any(effect.structure.needs_coordinates for effect in effects)
    if needs_coordinates:
        table = table.located()
    effect_columns = [name for effect in effects for name in effect.columns]
    survey = Survey.read(formula, table, reading, coefficients, effect_columns)
    if needs_coordinates:
        _require_coordinates(table.take(survey.kept))
    return _with_places(survey, table)


def _with_places(survey: Survey, table: Table) -> Survey:
    """Keep any coordinates that the columns give, since scores leave out whole places."""
    if table.xy is None:
        others = replace(table, frame=table.frame.drop(columns=survey.parts, errors="ignore"))
        with suppress(DataError), recording(silent=True):
            located = others.located()
            return replace(survey, table=replace(survey.table, xy=located.xy, crs=located.crs))
    return survey


def _require_coordinates(rows: Table) -> None:
    xy = rows.coordinates(None)
    if not np.isfinite(xy).all():
        raise DataError(
            f"The coordinates are missing in {describe_placeless(rows.frame, xy)}. Fill or drop "
            "those rows."
        )
