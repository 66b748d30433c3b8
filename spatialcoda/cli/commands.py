"""What each command does. A command takes the parsed options, and prints or writes its result.

Each first has `_guard` check its outputs, so that a mistake in one costs neither time nor data.
"""

import textwrap
from argparse import Namespace
from collections.abc import Callable, Sequence
from dataclasses import fields, replace
from pathlib import Path
from typing import cast

import geopandas
import pandas as pd

import spatialcoda
from meshes import build_mesh
from spatialcoda import datasets, plot
from spatialcoda.cli import covariates
from spatialcoda.components import Factors, Matern
from spatialcoda.data.places import coordinate_columns
from spatialcoda.data.table import Table
from spatialcoda.io.reader import place, read_sites, read_table
from spatialcoda.io.writing.formats import check_table, write_bytes, write_raster, write_table
from spatialcoda.io.writing.targets import (
    FIGURE,
    RASTER,
    REPORT,
    SAVED_FIT,
    SPREADSHEET,
    TABLE,
    Kind,
    Output,
    check_outputs,
)
from spatialcoda.likelihoods import Likelihood, as_likelihood
from spatialcoda.linalg.compiled import is_cached
from spatialcoda.model.eight_types import TYPES, TypeName
from spatialcoda.model.model import Model
from spatialcoda.plot.canvas import figure_of, off_screen, png_of
from spatialcoda.report.opening import choice_in_words
from spatialcoda.results.fit import Fit
from spatialcoda.runtime.errors import DataError, check_choice, listing, warn
from spatialcoda.selection import comparison
from spatialcoda.selection.reporting import choice_among, write_report
from spatialcoda.selection.types import fit_types

_DEMO_FIGURES = ("shares.png", "uncertainty.png", "comparison.png")
_INPUT_OPTIONS = ("file", "model", "grid", "boundary", "barrier", "layers", "baseline")
_FIGURE_DPI = 130
_LINE_WIDTH = 100


def demo(options: Namespace) -> None:
    """Fit all types to the Meuse data, and write maps, a table and a report."""
    folder = Path(options.out).expanduser()
    folder.mkdir(parents=True, exist_ok=True)
    outputs = {"report.html": REPORT, "comparison.csv": TABLE} | dict.fromkeys(
        _DEMO_FIGURES, FIGURE
    )
    check_outputs([Output(folder / name, kind) for name, kind in outputs.items()])
    meuse = datasets.load_meuse()
    print(
        f"Fitting Types I-VIII to four metals at {len(meuse.sites)} sites along the Meuse.\n",
        flush=True,
    )
    if not is_cached():
        print(
            "Compiling the solver first. That takes some seconds, and only once.\n",
            flush=True,
        )
    fits = fit_types("cadmium + copper + lead + zinc ~ dist", meuse.sites)
    ranked = comparison.rank(fits, by=None, grouping=None)
    ranking, choice = ranked.table, choice_among(fits, ranked)
    best = fits[cast(TypeName, choice.chosen)]
    _print_ranking(ranking, f"{choice_in_words(choice)}\n\nBest model: Type {choice.chosen}", best)

    prediction = best.predict(meuse.grid, kind="expected")
    with off_screen():
        figures = [
            best.plot_maps(prediction, statistics=["mean"], boundary=meuse.boundary),
            best.plot_maps(prediction, statistics=["sd"], boundary=meuse.boundary),
            figure_of(plot.comparison(ranking)),
        ]
    for name, figure in zip(_DEMO_FIGURES, figures, strict=True):
        write_bytes(png_of(figure, _FIGURE_DPI), folder / name, FIGURE)
    write_table(ranking.reset_index(names="type"), folder / "comparison.csv")
    write_report(fits, folder / "report.html", meuse.grid, boundary=meuse.boundary)
    print(f"\nWrote {', '.join(outputs)} to {folder}")


def fit(options: Namespace) -> None:
    """Fit one type, or a model with --rank spatial factors, and print its summary."""
    _guard(options, save=SAVED_FIT)
    if options.rank is None:
        type_name = options.type.upper()
        fit = _fit_types(options.file, [type_name], options)[type_name]
    else:
        fit = _fit_factors(options.file, options)
    _print_fit(fit)
    if options.save:
        fit.save(options.save)


def compare(options: Namespace) -> None:
    """Fit several types, and print their ranking and the summary of the best."""
    check_choice("criterion", options.by or "lcpo_joint", comparison.CRITERIA)
    _guard(options, out=SPREADSHEET, save=SAVED_FIT)

    fits = _fit_types(options.file, _requested_types(options), options)
    ranking = comparison.compare(fits, by=options.by, groups=options.groups)
    best = fits[ranking.index[0]]
    _print_ranking(ranking, f"Best model: Type {ranking.index[0]}", best)
    if options.out:
        write_table(ranking.reset_index(names="type"), options.out)
    if options.save:
        best.save(options.save)


def report(options: Namespace) -> None:
    """Write an HTML page on saved fits or, with --formula, on new fits to a file of sites."""
    _guard(options, out=REPORT)
    grid = None if options.grid is None else _read_rows(options.grid, options)
    boundary = _read_polygons(options.boundary)
    if not options.formula:
        fits = _load_fits(options.file)
    elif len(options.file) == 1:
        fits = _fit_types(options.file[0], _requested_types(options), options)
    else:
        raise DataError("With --formula, give one file of sites.")
    write_report(fits, options.out, grid, boundary=boundary, groups=options.groups)
    print(f"Wrote {options.out}")


def predict(options: Namespace) -> None:
    """Predict from a saved fit, on one table or on GeoTIFFs."""
    files, constants = covariates.split_constants(options.grid)
    on_rasters = all(map(covariates.names_layers, files))
    _guard(options, out=RASTER if on_rasters else TABLE)
    fit = spatialcoda.load(options.model)
    values = {name: covariates.value_of(text, name, fit) for name, text in constants.items()}
    if not files or not (on_rasters or len(files) == 1):
        raise DataError("Give one table, or only GeoTIFFs. Constants go beside them.")
    if on_rasters:
        request = covariates.request_of(options, fit)
        layers = covariates.for_prediction(files, fit, given=[*values, *(request["over"] or ())])
        write_raster(fit.predict_raster([*layers, values], **request), options.out)
    else:
        _predict_on_table(fit, _read_rows(files[0], options), values, options)
    print(f"Wrote {options.out}")


COMMANDS: dict[str, Callable[[Namespace], None]] = {
    "demo": demo,
    "fit": fit,
    "compare": compare,
    "report": report,
    "predict": predict,
}


def _guard(options: Namespace, **kinds: Kind) -> None:
    """Check the options that name these kinds of output, against all files that a command reads."""
    values = vars(options)
    outputs = [
        Output(values[name], kind) for name, kind in kinds.items() if values[name] is not None
    ]
    arguments: list[str] = []
    for name in _INPUT_OPTIONS:
        value = values.get(name)
        arguments += [value] if isinstance(value, str) else value or []
    folders = [
        *(values.get("layers") or ()),
        *(options.grid if options.command == "predict" else ()),
    ]
    # An argument may be COLUMN=FILE, or a file with such a name.
    arguments += [argument.partition("=")[2] for argument in arguments]
    check_outputs(outputs, [*arguments, *covariates.files_of_folders(folders)])


def _read_polygons(path: str | None) -> geopandas.GeoDataFrame | None:
    return None if path is None else read_sites(path)


def _read_rows(path: str, options: Namespace) -> pd.DataFrame:
    """Read a file's rows, with their geometry if it has any. A model without a field needs none."""
    frame = read_table(
        path,
        layer=options.layer,
        encoding=options.encoding,
        delimiter=options.delimiter,
        decimal=options.decimal,
        missing=options.missing,
        header=options.header,
        skip=options.skip,
    )
    if options.x or options.y or options.crs or _has_locations(frame):
        return place(frame, options.x, options.y, options.crs)
    return frame


def _read_sites(path: str, options: Namespace) -> pd.DataFrame:
    """Read the sites, with their values of any --layers."""
    sites = _read_rows(path, options)
    if not options.layers:
        return sites
    return spatialcoda.extract([covariates.layer_of(one) for one in options.layers], sites)


def _has_locations(frame: pd.DataFrame) -> bool:
    return (
        isinstance(frame, geopandas.GeoDataFrame)
        or coordinate_columns(frame.columns, degrees_first=True) is not None
        or "geometry" in frame
    )


def _load_fits(paths: Sequence[str]) -> dict[str, Fit]:
    """Load saved fits. They go by their files' stems or, if two of those are equal, their paths."""
    stems = [Path(path).stem for path in paths]
    names = stems if len(set(stems)) == len(stems) else paths
    return {name: spatialcoda.load(path) for name, path in zip(names, paths, strict=True)}


def _requested_types(options: Namespace) -> list[str]:
    """Return the types of --types, which spaces or commas separate, or else all of them."""
    arguments = options.types or TYPES
    return [name.upper() for argument in arguments for name in argument.split(",")]


def _fit_types(path: str, types: list[str], options: Namespace) -> dict[str, Fit]:
    family = _build_family(options)
    sites = _read_sites(path, options)
    fits = fit_types(
        options.formula,
        sites,
        field=_build_field(sites, options),
        family=family,
        types=types,
        weights=options.weights,
        whole=_whole(options.whole, sites),
        integration=options.integration,
    )
    return {str(name): fit for name, fit in fits.items()}


def _fit_factors(path: str, options: Namespace) -> Fit:
    family = _build_family(options)
    sites = _read_sites(path, options)
    factors = Factors(_build_field(sites, options), options.rank)
    model = Model(
        options.formula,
        sites,
        family=family,
        effects=[factors],
        weights=options.weights,
        whole=_whole(options.whole, sites),
    )
    return model.fit(integration=options.integration)


def _whole(text: str | None, sites: pd.DataFrame) -> float | str | None:
    """Read --whole as a number, unless it is none or a column has that name."""
    try:
        return text if text is None or text in sites else float(text)
    except ValueError:
        return text


def _build_family(options: Namespace) -> Likelihood:
    """Return the family with the settings that were given, or refuse one that it lacks."""
    family = as_likelihood(options.family)
    accepted = {field.name for field in fields(family)}
    settings = {
        "reference": options.reference,
        "zeros": options.zeros,
        "presence": options.presence,
    }
    for name, value in settings.items():
        if value is None:
            continue
        if name not in accepted:
            raise DataError(f"--{name} does not apply to the family {options.family!r}.")
        family = replace(family, **{name: value})
    return family


def _build_field(sites: pd.DataFrame, options: Namespace) -> Matern:
    """Return the Matérn field. It chooses its own mesh, unless an option describes one."""
    boundary = _read_polygons(options.boundary)
    barrier = _read_polygons(options.barrier)
    mesh = None
    if options.boundary or options.sphere or options.max_edge is not None:
        mesh = build_mesh(
            place(sites, x=None, y=None, crs=None),
            boundary=boundary,
            max_edge=options.max_edge,
            barrier=barrier,
            sphere=options.sphere,
        )
    return Matern(mesh, barrier=barrier, anisotropic=options.anisotropic)


def _predict_on_table(
    fit: Fit, grid: pd.DataFrame, constants: dict[str, float | str], options: Namespace
) -> None:
    """Write the grid's own columns, and then the prediction's, which win if a name is in both."""
    check_table(grid, options.out)
    if overridden := [name for name in constants if name in grid]:
        warn(f"The constants replaced the grid's own {listing(overridden)}.")
    for name, value in constants.items():
        grid[name] = value
    prediction = fit.predict(grid, **covariates.request_of(options, fit, grid.columns))
    table = Table.of(grid)
    results = Table.of(prediction).frame
    replaced = table.frame.columns.intersection(results.columns)
    if len(replaced):
        warn(f"The prediction's {listing(replaced)} replaced the grid's own.")
    combined = pd.concat([table.frame.drop(columns=replaced), results], axis=1)
    write_table(table.to_frame(combined), options.out)


def _print_fit(fit: Fit) -> None:
    print(fit.summary())
    for problem in fit.check():
        print("\n" + textwrap.fill(f"Check: {problem}", _LINE_WIDTH))


def _print_ranking(ranking: pd.DataFrame, verdict: str, best: Fit) -> None:
    print(ranking)
    print(f"\n{verdict}\n")
    _print_fit(best)
