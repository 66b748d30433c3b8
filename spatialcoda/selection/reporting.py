"""Writing the report of a fit, or of the best of several. `report.document` lays it out."""

from collections.abc import Mapping

from spatialcoda import plot
from spatialcoda.io.writing.formats import write_bytes
from spatialcoda.io.writing.targets import REPORT, check_target
from spatialcoda.plot.canvas import figure_of, off_screen
from spatialcoda.report.description import fit_blocks
from spatialcoda.report.document import Ranking, Report
from spatialcoda.results.figures import Mappable
from spatialcoda.results.fit import Fit, main_tables
from spatialcoda.runtime.errors import recording
from spatialcoda.runtime.hints import FilePath, Polygons
from spatialcoda.selection.comparison import compare
from spatialcoda.selection.pairing import Name


def write_report(
    fits: Fit | Mapping[Name, Fit],
    path: FilePath,
    data: Mappable | None = None,
    *,
    boundary: Polygons | None = None,
) -> None:
    """Write one self-contained HTML page: notes, comparison, coefficients, checks, scores and maps.

    Parameters
    ----------
    fits : Fit or dict
        Several are compared, and the best is shown in full.
    data, boundary : optional
        As for `Fit.plot_maps`. Without `data` there are no maps.
    """
    check_target(path, REPORT)
    with off_screen():
        html = _report(fits, data, boundary).html()
    write_bytes(html.encode(), path, REPORT)


def _report(
    fits: Fit | Mapping[Name, Fit], data: Mappable | None, boundary: Polygons | None
) -> Report:
    with recording() as warnings:
        if isinstance(fits, Fit):
            best, ranking = fits, None
        else:
            table = compare(fits)
            best = fits[table.index[0]]
            chart = figure_of(plot.comparison(table))
            ranking = Ranking(table.summary(), chart, table.index[0])
        maps = None if data is None else best.plot_maps(data, boundary=boundary)

    return Report(
        title=best.model.formula,
        notes=[*best.model.notes, *warnings],
        ranking=ranking,
        description=fit_blocks(best.model, best.fitted.posterior, main_tables(best)),
        coefficients=best.plot_coefficients(),
        problems=best.check(),
        residuals=best.plot_residuals(),
        scores=best.scores(),
        variance_shares=best.variance_shares(),
        maps=maps,
    )
