"""Writing the report of a fit, or of the best of several. `report.document` lays it out."""

from collections.abc import Hashable, Iterator, Mapping
from typing import cast

import numpy as np
import pandas as pd
import xarray as xr

from spatialcoda import plot
from spatialcoda.data.table import Table
from spatialcoda.formula.syntax import abridged
from spatialcoda.io.writing.formats import write_bytes
from spatialcoda.io.writing.targets import REPORT, check_target
from spatialcoda.plot.canvas import figure_of, holds_change, off_screen
from spatialcoda.prediction.covariates import shares_along_each
from spatialcoda.prediction.request import Kind
from spatialcoda.report.description import fit_blocks
from spatialcoda.report.document import Effects, Maps, Ranking, Report
from spatialcoda.report.opening import Choice, GridSkill, Skill
from spatialcoda.results.checks import all_findings
from spatialcoda.results.figures import Mappable, is_prediction
from spatialcoda.results.fit import Fit, main_tables
from spatialcoda.results.groups import Grouping, Groups
from spatialcoda.results.replicates import expected_skill, some_rows
from spatialcoda.results.scoring import left_out_scores
from spatialcoda.runtime.errors import recording
from spatialcoda.runtime.findings import Gravity
from spatialcoda.runtime.hints import FilePath, Polygons, TableLike
from spatialcoda.selection.comparison import Comparison, by_name, rank
from spatialcoda.selection.pairing import Name

_GIVEN = "These are the means of the prediction that was given, and then their sds."
_CHANGE = "These are the changes from a baseline that were given, and then their sds."
# A map of change reads the last three too.
_MAPPED = ("_mean", "_sd", "_lower", "_upper", "_prob_rise")
# The figure of the covariates' effects has at most these panels and levels, from these draws.
_MOST_PANELS, _MOST_LEVELS, _EFFECT_DRAWS = 12, 50, 400
# Fewer rows have too little variation for an R².
_FEWEST_GRID_ROWS = 20


def write_report(
    fits: Fit | Mapping[Name, Fit],
    path: FilePath,
    data: Mappable | None = None,
    *,
    boundary: Polygons | None = None,
    groups: Grouping = None,
) -> None:
    """Write one self-contained HTML page: the answer in short, maps, checks, scores and the model.

    Parameters
    ----------
    fits : Fit or dict
        Several are compared, and the best is shown in full. Of those that tie, that is the one
        that `Fit.check` has least against.
    data, boundary : optional
        As for `Fit.plot_maps`; a table gets its expected shares. The page then also states the
        skill to expect at its rows. Without `data` there are no maps.
    groups : optional
        As for `Fit.scores`.
    """
    check_target(path, REPORT)
    with off_screen():
        html = _report(fits, data, boundary, groups).html()
    write_bytes(html.encode(), path, REPORT)


def choice_among(fits: Mapping[Name, Fit], comparison: Comparison) -> Choice:
    """Choose, of the fits that tie with the best, the first that `check` has least against."""

    def count_by_gravity(name: Hashable) -> list[int]:
        gravities = [finding.gravity for finding in fits[cast(Name, name)].findings]
        return [gravities.count(gravity) for gravity in Gravity if gravity < Gravity.HINT]

    first, tied = comparison.table.index[0], comparison.tied
    return Choice(min(tied or [first], key=count_by_gravity), first, tied)


def _report(
    fits: Fit | Mapping[Name, Fit],
    data: Mappable | None,
    boundary: Polygons | None,
    grouping: Grouping,
) -> Report:
    named = by_name([fits] if isinstance(fits, Fit) else fits)
    with recording() as warnings:
        if len(named) == 1:
            (best,), ranking = named.values(), None
            groups = Groups.of(best.model, best.fitted, grouping)
        else:
            comparison = rank(named, None, grouping)
            choice = choice_among(named, comparison)
            best, groups = named[choice.chosen], comparison.groups[choice.chosen]
            chart = figure_of(plot.comparison(comparison.table))
            ranking = Ranking(comparison.table.summary(), chart, choice)
        maps, on_grid = None, None
        if data is not None and is_prediction(data, best.model.parts):
            maps = _maps(best, data, _CHANGE if holds_change(data) else _GIVEN, boundary)
        elif data is not None:
            maps = _maps(best, *_prediction(best, data), boundary)
            on_grid = _expected_on(best, data)
        variance_shares = best.variance_shares(by_term=True)
        importance = best.importance() if best.model.survey.design.smooths else None
        effects = _effects(best, importance)

    fitted, survey = best.fitted, best.model.survey
    scores = left_out_scores(fitted, groups, level=0.95)
    findings = best.findings if grouping is None else all_findings(fitted, groups)
    # A model that is in doubt may not promise more on the grid than it has shown at the sites.
    is_in_doubt = any(finding.gravity < Gravity.HINT for finding in findings)
    if on_grid and is_in_doubt and on_grid.r2 > scores["r2"].iloc[-2]:
        on_grid = None
    skill = Skill(
        scores=scores,
        parts=survey.given_parts,
        whole=survey.whole,
        group=groups.noun,
        remarks=groups.known_levels(fitted) if groups.are_single else [groups.in_words()],
        on_grid=on_grid,
    )
    return Report(
        title=abridged(best.model.formula),
        notes=list(dict.fromkeys([*best.model.notes, *warnings])),
        ranking=ranking,
        description=fit_blocks(best.model, fitted.posterior, main_tables(best)),
        coefficients=best.plot_coefficients(),
        findings=findings,
        residuals=best.plot_residuals(),
        skill=skill,
        variance_shares=variance_shares,
        importance=importance,
        effects=effects,
        methods=best.methods(),
        maps=maps,
    )


def _effects(fit: Fit, importance: pd.DataFrame | None) -> Effects | None:
    """Draw the shares along the covariates: the plain ones first, then those that matter most."""
    fitted, survey = fit.fitted, fit.model.survey
    of_effects = [
        name for effect in fit.model.effects for name in (effect.by, *effect.structure.covariates)
    ]
    ranked = [] if importance is None else importance.index[importance["importance"] > 0]
    names = dict.fromkeys([*survey.plain_columns, *of_effects, *ranked, *survey.smooth_columns])
    in_terms = set(survey.columns)
    columns = [
        name
        for name in names
        if name in in_terms and len(survey.factors.get(name, ())) <= _MOST_LEVELS
    ]
    if not columns:
        return None

    def draw_shares(table: Table) -> Iterator[np.ndarray]:
        batches = fitted.draws(fitted.intake.rows(table), _EFFECT_DRAWS, np.random.default_rng(0))
        return (fitted.shares(batch.eta) for batch in batches)

    curves = shares_along_each(survey, draw_shares, columns[:_MOST_PANELS], level=0.95)
    return Effects(plot.effect_panels(curves), len(curves), len(columns))


def _maps(fit: Fit, prediction: Mappable, caption: str, boundary: Polygons | None) -> Maps:
    if isinstance(prediction, xr.Dataset):
        # A lazy raster is computed once for both figures.
        names = [name for name in prediction if str(name).endswith(_MAPPED)]
        prediction = prediction[names].compute()
    means, sds = (
        fit.plot_maps(prediction, statistics=[one], boundary=boundary) for one in ("mean", "sd")
    )
    return Maps(caption, means, sds)


def _prediction(fit: Fit, grid: TableLike) -> tuple[pd.DataFrame, str]:
    """Predict the expected shares, or amounts, and say in a caption what that shows."""
    has_amounts = not isinstance(fit.model.survey.whole, str | None)
    unit = "amounts" if has_amounts else "shares"
    kind: Kind = "expected"
    shown = f"expected {unit}: the mean of new samples at each place"
    if fit.fitted.doubt_on_means:
        kind, shown = "mean", f"{unit} of a typical sample at each place"
    prediction = fit.predict(grid, scale="amount" if has_amounts else "simplex", kind=kind)
    return prediction, f"These are the {shown}. The maps below them show how uncertain those are."


def _expected_on(fit: Fit, grid: TableLike) -> GridSkill | None:
    """Return the skill to expect on a grid, unless it only holds the fitted places again."""
    fitted, sites = fit.fitted, fit.model.survey.rows
    # The maps have given the grid's warnings.
    with recording(silent=True):
        table = fitted.intake.admit(grid)
        table = table.take(some_rows(len(table)))
        rows = fitted.intake.rows(table)
        if table.xy is not None and sites.xy is not None:
            is_new = ~np.isin(table.coordinates(sites.crs) @ [1, 1j], sites.xy @ [1, 1j])
        else:
            is_new = np.ones(len(table), dtype=bool)
    return (
        expected_skill(fitted, rows) if (rows.valid & is_new).sum() >= _FEWEST_GRID_ROWS else None
    )
