"""Covariates as the command line spells them: FILE, FOLDER, COLUMN=FILE and COLUMN=VALUE.

The raster libraries are slow to import, so they load only where an argument needs them.
"""

from argparse import Namespace
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import TypedDict

from pandas.api.types import infer_dtype

from spatialcoda.data.columns import kind_of
from spatialcoda.io.writing.targets import RASTER
from spatialcoda.prediction.request import Kind, Scale
from spatialcoda.results.fit import Fit
from spatialcoda.runtime.errors import DataError, check_choice, warn


class Options(TypedDict):
    """The options that `predict` and `predict_raster` share."""

    scale: Scale
    kind: Kind
    level: float
    above: dict[str, float]
    baseline: dict[str, object] | None
    over: dict[str, list[float | str]] | None


def request_of(options: Namespace, fit: Fit, columns: Collection[str] = ()) -> Options:
    """Read what the command `predict` is to compute, on a table with these columns or on layers."""
    above = {}
    for part, text in _pairs(options.above, "--above clay=0.3").items():
        try:
            above[part] = float(text)
        except ValueError as error:
            raise DataError(
                f"The threshold for {part!r} must be a number, not {text!r}."
            ) from error
    baseline: dict[str, object] = {
        name: Path(text) if _is_raster_file(text) else value_of(text, name, fit, columns)
        for name, text in _pairs(options.baseline, "--baseline year=1991").items()
    }
    over = {
        name: [value_of(text.strip(), name, fit) for text in texts.split(",")]
        for name, texts in _pairs(options.over, "--over depth=5,15,25").items()
    }
    return {
        "scale": options.scale,
        "kind": options.kind,
        "level": options.level,
        "above": above,
        "baseline": baseline or None,
        "over": over or None,
    }


def value_of(text: str, name: str, fit: Fit, columns: Collection[str] = ()) -> float | str:
    """Read a constant as the fit's column holds it: as a truth value, a number or text.

    The name of one of these `columns` stays text.
    """
    survey = fit.model.survey
    check_choice("covariate", name, survey.usable_columns)
    column = survey.rows.column(name)
    if infer_dtype(column) == "boolean" and text.casefold() in ("true", "false"):
        return text.casefold() == "true"
    if kind_of(column) != "numbers" or text in columns:
        return text
    try:
        return float(text)
    except ValueError as error:
        raise DataError(f"{name!r} needs a number, and not {text!r}.") from error


def split_constants(arguments: Sequence[str]) -> tuple[list[str], dict[str, str]]:
    """Return the arguments that name files, and then the text of each constant."""
    files, constants = [], {}
    for argument in arguments:
        name, equals, value = argument.partition("=")
        if equals and not (Path(argument).exists() or _is_raster_file(value)):
            constants[name] = value
        else:
            files.append(argument)
    return files, constants


def names_layers(argument: str) -> bool:
    return _is_raster_file(argument) or _is_folder(argument)


def layer_of(argument: str) -> str | dict[str, Path]:
    """Turn COLUMN=FILE, FILE or FOLDER into what `extract` and `predict_raster` take."""
    if "=" in argument and not Path(argument).exists():
        column, _, path = argument.partition("=")
        return {column: Path(path)}
    return argument


def for_prediction(
    arguments: Sequence[str], fit: Fit, given: Collection[str]
) -> list[str | dict[str, Path]]:
    """Return the layers. If one covariate is not `given`, a lone band is taken for it."""
    from spatialcoda.io.rasters import named_sources

    layers = [layer_of(argument) for argument in arguments]
    needed = fit.fitted.intake.needed_columns() or fit.model.survey.columns
    needed = [name for name in needed if name not in given]
    if len(layers) == 1 and len(needed) == 1 and layers[0] == arguments[0]:
        sources = {} if _is_folder(arguments[0]) else named_sources(arguments[0])
        # One band may go by several names.
        if len(set(map(id, sources.values()))) == 1 and needed[0] not in sources:
            warn(f"Took {arguments[0]} as the covariate {needed[0]!r}.")
            return [{needed[0]: Path(arguments[0])}]
    return layers


def files_of_folders(arguments: Sequence[str]) -> list[str]:
    """Return the rasters that a command reads from these arguments' folders."""
    folders = list(filter(_is_folder, arguments))
    if not folders:
        return []
    from spatialcoda.io.rasters import files_in

    return [str(path) for folder in folders for path in files_in(folder)]


def _pairs(arguments: Sequence[str], example: str) -> dict[str, str]:
    pairs = [argument.partition("=") for argument in arguments]
    if not all(name and value for name, _, value in pairs):
        raise DataError(f"Write a name, an equals sign and a value, as in {example}.")
    return {name: value for name, _, value in pairs}


def _is_raster_file(argument: str) -> bool:
    return Path(argument).suffix.lower() in RASTER.suffixes


def _is_folder(argument: str) -> bool:
    return bool(argument) and Path(argument).expanduser().is_dir()
