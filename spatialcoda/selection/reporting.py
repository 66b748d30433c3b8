"""Writing the report of a fit, or of the best of several. `report.document` lays it out."""

from collections.abc import Mapping
from typing import cast

import pandas as pd
import xarray as xr

from spatialcoda import plot
from spatialcoda.data.columns import matching_labels
from spatialcoda.io.writing.formats import write_bytes
from spatialcoda.io.writing.targets import REPORT, check_target
from spatialcoda.plot.canvas import figure_of, off_screen
from spatialcoda.prediction.request import Kind
from spatialcoda.report.description import fit_blocks
from spatialcoda.report.document import Maps, Ranking, Report
from spatialcoda.report.opening import Choice
from spatialcoda.results.figures import Mappable, is_prediction
from spatialcoda.results.fit import Fit, main_tables
from spatialcoda.runtime.errors import recording
from spatialcoda.runtime.hints import FilePath, Polygons, TableLike
from spatialcoda.selection.comparison import Comparison, compare
from spatialcoda.selection.pairing import Name


def write_report(
    fits: Fit | Mapping[Name, Fit],
    path: FilePath,
    data: Mappable | None = None,
    *,
    boundary: Polygons | None = None,
) -> None:
    """Write one self-contained HTML page: the answer in short, maps, checks, scores and the model.

    Parameters
    ----------
    fits : Fit or dict
        Several are compared, and the best is shown in full. Of those that tie, that is the one
        that `Fit.check` has least against.
    data, boundary : optional
        As for `Fit.plot_maps`; a table gets its expected shares. Without `data` there are no
        maps.
    """
    check_target(path, REPORT)
    with off_screen():
        html = _report(fits, data, boundary).html()
    write_bytes(html.encode(), path, REPORT)


def choice_among(fits: Mapping[Name, Fit], table: Comparison) -> Choice:
    """Choose, of the fits that tie with the best, the first that `check` has least against."""
    first = table.index[0]
    tied = list(table.index[table["delta"] <= 2 * table["delta_se"]]) or [first]
    chosen = min(tied, key=lambda name: (not fits[name].converged, len(fits[name].check())))
    return Choice(chosen, first, tied)


def _report(
    fits: Fit | Mapping[Name, Fit], data: Mappable | None, boundary: Polygons | None
) -> Report:
    with recording() as warnings:
        if isinstance(fits, Fit):
            best, ranking = fits, None
        else:
            table = compare(fits)
            choice = choice_among(fits, table)
            best = fits[cast(Name, choice.chosen)]
            ranking = Ranking(table.summary(), figure_of(plot.comparison(table)), choice)
        maps = None if data is None else _maps(best, data, boundary)

    return Report(
        title=best.model.formula,
        notes=list(dict.fromkeys([*best.model.notes, *warnings])),
        ranking=ranking,
        description=fit_blocks(best.model, best.fitted.posterior, main_tables(best)),
        coefficients=best.plot_coefficients(),
        problems=best.check(),
        residuals=best.plot_residuals(),
        scores=best.scores(),
        variance_shares=best.variance_shares(by_term=True),
        maps=maps,
    )


def _maps(fit: Fit, data: Mappable, boundary: Polygons | None) -> Maps:
    """Map the expected shares, or amounts; or else the prediction that the user has made."""
    caption = "These are the means of the prediction that was given, and then their sds."
    if not is_prediction(data, fit.model.parts):
        data, caption = _prediction(fit, data)
    elif isinstance(data, xr.Dataset):
        # A lazy raster is computed once for both figures.
        data = data[[name for name in data if str(name).endswith(("_mean", "_sd"))]].compute()
    means, sds = (
        fit.plot_maps(data, statistics=[one], boundary=boundary) for one in ("mean", "sd")
    )
    return Maps(caption, means, sds)


def _prediction(fit: Fit, grid: TableLike) -> tuple[pd.DataFrame, str]:
    """Predict for samples like the fitted ones, and say in a caption what that shows."""
    survey = fit.model.survey
    has_amounts = not isinstance(survey.whole, str | None)
    unit = "amounts" if has_amounts else "shares"
    kind: Kind = "expected"
    shown = f"expected {unit}: the mean of new samples at each place"
    if fit.fitted.doubt_on_means:
        kind, shown = "mean", f"{unit} of a typical sample at each place"
    if survey.weights is not None and not matching_labels(list(grid), survey.weights):
        frame = grid if isinstance(grid, pd.DataFrame) else pd.DataFrame(grid)
        grid = frame.assign(**{survey.weights: survey.typical_weight})
    prediction = fit.predict(grid, scale="amount" if has_amounts else "simplex", kind=kind)
    return prediction, f"These are the {shown}. The maps below them show how uncertain those are."
