"""The report: all that a reader needs to judge a fit, on one page."""

from collections.abc import Mapping
from os import PathLike
from typing import Any

from spatialcoda import plot
from spatialcoda.io.writer import check_target, replacing
from spatialcoda.report import description
from spatialcoda.report.page import image, page
from spatialcoda.report.summary import Summary
from spatialcoda.results.fit import Fit
from spatialcoda.runtime.errors import recording
from spatialcoda.selection.comparison import compare

_SCORES = (
    "Each row is predicted from all the others. Coverage is that of 95% intervals; the last row "
    "is in Aitchison distance."
)


def write_report(
    fits: Fit | Mapping[Any, Fit],
    path: str | PathLike[str],
    data: Any = None,
    *,
    boundary: Any = None,
) -> None:
    """Write one self-contained HTML page: notes, comparison, coefficients, checks, scores and maps.

    Parameters
    ----------
    fits : Fit or dict
        Several are compared, and the best is shown in full.
    data, boundary : optional
        As for `Fit.plot_maps`. Without `data` there are no maps.
    """
    check_target(path)
    best, label, sections = fits, "Model", {}
    with recording() as remarks:
        if not isinstance(best, Fit):
            table = compare(fits)  # type: ignore[arg-type]
            best, label = best[table.index[0]], f"Best model: {table.index[0]}"
            chart = image(plot.comparison(table).figure, "Each model's distance from the best")
            sections["Comparison"] = table.summary().html + chart
        maps = "" if data is None else image(best.plot_maps(data, boundary=boundary), "Maps")
    notes = Summary.of(
        ["\n".join([*best.model.notes, *remarks]) or "Nothing was dropped or replaced."]
    )
    shares = best.variance_shares().to_frame().rename_axis(None)
    sections = {"Notes": notes.html, **sections} | {
        label: Summary.of(description.of_fit(best)).html
        + image(best.plot_coefficients(), "Coefficients"),
        "Checks": Summary.of(["\n".join(best.check()) or "No problem was found."]).html
        + image(best.plot_residuals(), "Residuals"),
        "Scores": Summary.of([_SCORES, ("", best.scores()), ("Shares of variance", shares)]).html,
        "Maps": maps,
    }
    with replacing(path) as target:
        target.write_text(page(best.model.formula, sections), encoding="utf-8")
