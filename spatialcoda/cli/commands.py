"""What each command does."""

import textwrap
from argparse import Namespace
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import geopandas
import pandas as pd

from meshes import build_mesh
from spatialcoda import datasets, plot
from spatialcoda.components import Factors, Matern
from spatialcoda.data.places import coordinate_columns
from spatialcoda.io.reader import place, read_sites, read_table
from spatialcoda.io.writer import TABLE_FORMATS, check_target, replacing, write_table
from spatialcoda.likelihoods import as_likelihood
from spatialcoda.linalg.compiled import is_cached
from spatialcoda.model.model import TYPES, Model, load
from spatialcoda.results.fit import Fit
from spatialcoda.runtime.errors import DataError, check_choice, warn
from spatialcoda.selection import comparison
from spatialcoda.selection.reporting import write_report
from spatialcoda.selection.types import fit_types

_RASTERS = (".tif", ".tiff")


def demo(options: Namespace) -> None:
    import matplotlib

    matplotlib.use("agg")
    folder = Path(options.out)
    folder.mkdir(parents=True, exist_ok=True)
    meuse = datasets.load_meuse()
    print(
        f"Fitting Types I-VIII to four metals at {len(meuse.sites)} sites along the Meuse.\n",
        flush=True,
    )
    if not is_cached():
        print(
            "Compiling the sparse solver first. That takes some seconds, and only once.\n",
            flush=True,
        )
    fits = fit_types("cadmium + copper + lead + zinc ~ dist", meuse.sites)
    table = comparison.compare(fits)
    best = _print_ranking(fits, table)
    prediction, around = best.predict(meuse.grid), {"boundary": meuse.boundary}
    figures = {
        "shares.png": best.plot_maps(prediction, statistics=["mean"], **around),
        "uncertainty.png": best.plot_maps(prediction, statistics=["sd"], **around),
        "comparison.png": plot.comparison(table).figure,
    }
    for name, figure in figures.items():
        with replacing(folder / name) as target:
            figure.savefig(target, dpi=130)
    write_table(table.reset_index(names="type"), folder / "comparison.csv")
    write_report(fits, folder / "report.html", prediction, **around)
    print(f"\nWrote report.html, {', '.join(figures)} and comparison.csv to {folder}")


def fit(options: Namespace) -> None:
    fitted = _fit(options, [options.type])[options.type.upper()]
    _print_fit(fitted)
    if options.save:
        fitted.save(options.save)


def compare(options: Namespace) -> None:
    check_choice("criterion", options.by, comparison.CRITERIA)
    if options.out:
        check_choice("file type", check_target(options.out).suffix.lower(), TABLE_FORMATS[:2])
    fits = _fit(options, _types(options))
    table = comparison.compare(fits, by=options.by)
    best = _print_ranking(fits, table)
    if options.out:
        write_table(table.reset_index(names="type"), options.out)
    if options.save:
        best.save(options.save)


def report(options: Namespace) -> None:
    _check_output(options.out, [*options.file, *filter(None, [options.grid])])
    if not options.formula:
        names = [Path(path).stem for path in options.file]
        names = names if len(set(names)) == len(names) else options.file
        fits = dict(zip(names, map(load, options.file), strict=True))
    elif len(options.file) > 1:
        raise DataError("With --formula, give one file of sites.")
    else:
        options.file = options.file[0]
        fits = _fit(options, _types(options))
    data = options.grid and _read(options.grid, options)
    boundary = options.boundary and read_sites(options.boundary)
    write_report(
        fits if len(fits) > 1 else next(iter(fits.values())), options.out, data, boundary=boundary
    )
    print(f"Wrote {options.out}")


def predict(options: Namespace) -> None:
    rasters = all(Path(name).suffix.lower() in _RASTERS for name in options.grid)
    suffix = _check_output(options.out, [options.model, *options.grid]).suffix.lower()
    check_choice("file type for this grid", suffix, _RASTERS if rasters else TABLE_FORMATS)
    fitted = load(options.model)
    request = {"scale": options.scale, "kind": options.kind, "level": options.level}
    if rasters:
        layers = [
            _raster_source(name, fitted, alone=len(options.grid) == 1) for name in options.grid
        ]
        result = fitted.predict_raster(layers, **request)
        with replacing(options.out) as target:
            result.rio.to_raster(target, windowed=True, compress="deflate", bigtiff="if_safer")
    elif len(options.grid) > 1:
        raise DataError("Give one table, or only GeoTIFFs.")
    else:
        grid = _read(options.grid[0], options)
        table = fitted.predict(grid, **request)
        kept = pd.DataFrame(grid).drop(columns=table.columns, errors="ignore")
        write_table(table.assign(**kept)[[*kept, *table]], options.out)
    print(f"Wrote {options.out}")


def _types(options: Namespace) -> list[str]:
    return [name for given in options.types or TYPES for name in given.split(",")]


def _raster_source(text: str, fitted: Fit, *, alone: bool) -> Any:
    """COLUMN=FILE, or a file; a lone band of any name is the model's only covariate."""
    from spatialcoda.io.rasters import named_sources

    if "=" in text and not Path(text).exists():
        name, _, path = text.partition("=")
        return {name: Path(path)}
    layers, needed = named_sources(text), fitted.model.survey.columns
    one_band = len({id(layer) for layer in layers.values()}) == 1
    if alone and one_band and len(needed) == 1 and needed[0] not in layers:
        warn(f"Took {text} as the covariate {needed[0]!r}.")
        return {needed[0]: Path(text)}
    return text


def _check_output(path: str, inputs: list[str]) -> Path:
    target = check_target(path)
    if any(target.resolve() == Path(name).resolve() for name in inputs):
        raise DataError(f"{path} is also an input. Choose another name for the output.")
    return target


def _read(path: str, options: Namespace) -> pd.DataFrame:
    """A file's rows, with geometry if it has any; a model without a field needs none."""
    reading = {
        name: getattr(options, name)
        for name in ("layer", "encoding", "delimiter", "decimal", "missing", "header", "skip")
    }
    frame = read_table(path, **reading)
    named = options.x or options.y or options.crs or isinstance(frame, geopandas.GeoDataFrame)
    if named or coordinate_columns(frame.columns, degrees_first=True) or "geometry" in frame:
        return place(frame, options.x, options.y, options.crs)
    return frame


def _fit(options: Namespace, types: list[str]) -> dict[str, Fit]:
    for output in filter(None, [getattr(options, name, None) for name in ("save", "out")]):
        _check_output(output, [options.file])
    family = as_likelihood(options.family)
    for name in ("reference", "zeros", "presence"):
        if (value := getattr(options, name)) is not None:
            if name not in {field.name for field in fields(family)}:
                raise DataError(f"--{name} does not apply to the family {options.family!r}.")
            family = replace(family, **{name: value})
    sites, mesh = _read(options.file, options), None
    boundary, barrier = (path and read_sites(path) for path in (options.boundary, options.barrier))
    if options.boundary or options.sphere or options.max_edge is not None:
        settings = {"max_edge": options.max_edge, "barrier": barrier, "sphere": options.sphere}
        mesh = build_mesh(place(sites, None, None, None), boundary=boundary, **settings)
    field = Matern(mesh, barrier=barrier, anisotropic=options.anisotropic)
    types = [name.upper() for name in types]
    if getattr(options, "rank", None) is not None:
        effects = [Factors(field, options.rank)]
        model = Model(options.formula, sites, family=family, effects=effects)
        return {types[0]: model.fit(integration=options.integration)}
    return fit_types(
        options.formula,
        sites,
        field=field,
        family=family,
        types=types,
        integration=options.integration,
    )


def _print_fit(fitted: Fit) -> None:
    print(fitted.summary())
    for problem in fitted.check():
        print("\n" + textwrap.fill(f"Check: {problem}", 100))


def _print_ranking(fits: dict[str, Fit], table: pd.DataFrame) -> Fit:
    print(table)
    print(f"\nBest model: Type {table.index[0]}\n")
    _print_fit(fits[table.index[0]])
    return fits[table.index[0]]
