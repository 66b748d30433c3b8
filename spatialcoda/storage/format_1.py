"""Migrate format 1 to format 2.

Format 1 held a model's arguments, and not what came of them. So this file keeps the rules by which
that release read them. The saved files in the tests hold it, and every function that it calls, to
those rules. docs/saved-files.md defines the keys of the content that it returns.
"""

from collections.abc import Callable, Iterable, Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.sparse import csgraph

from spatialcoda.components import IID, Matern, Sharing, SpaceTime
from spatialcoda.components.structure import BindingContext, Structure
from spatialcoda.data import composition
from spatialcoda.data.table import Table
from spatialcoda.formula.syntax import Formula, Side
from spatialcoda.formula.terms import Terms, columns_of
from spatialcoda.numerics.weights import effective_size
from spatialcoda.simplex import choose_reference, replace_zeros, shrink_zeros
from spatialcoda.storage.codec import ArrayReader, Builder, Content, decode, known_builders
from spatialcoda.storage.record import ModelRecord

# Format 1 tagged an object with its class name.
_TAG_OF_CLASS = {
    "LNDM": "lndm",
    "LogisticNormal": "logistic-normal",
    "Dirichlet": "dirichlet",
    "Multinomial": "multinomial",
    "DirichletMultinomial": "dirichlet-multinomial",
    "Matern": "matern",
    "IID": "iid",
    "ICAR": "icar",
    "CAR": "car",
    "BYM2": "bym2",
    "AR1": "ar1",
    "RW1": "rw1",
    "RW2": "rw2",
    "SpaceTime": "space-time",
    "Shared": "shared",
    "Scaled": "scaled",
    "Replicated": "replicated",
    "Correlated": "correlated",
    "Normal": "normal",
    "PCSd": "pc-sd",
    "PCRange": "pc-range",
    "Beta": "beta",
    "Mesh": "mesh",
    "CRS": "crs",
    "Table": "table",
}
# The engine's classes have changed since, so their parts are read into plain dicts.
_ENGINE_CLASSES = ("Posterior", "Moments", "Covariances", "Scores", "Pattern")
# The one other block of covariances is that of the linked nodes.
_COVARIANCE_KEYS = {"coefficients": "of_coefficients", "cross": "of_nodes_and_coefficients"}
# The integration counted as settled if its effective size was this fraction of its points.
_SETTLED_EFFICIENCY = 0.15


def migrated(
    tree: Content, arrays: ArrayReader, restore_model: Callable[[Content], ModelRecord]
) -> Content:
    """Decode a format-1 file's JSON, and return the format-2 content that means the same."""
    content = decode(tree, arrays, _builders())
    model = _model(content["arguments"], content["notes"])
    return {"model": model, "posterior": _posterior(content["posterior"], restore_model(model))}


def _builders() -> dict[str, Builder]:
    """Return the builder for each tag of format 1."""
    current = known_builders()

    def build_tuple(**items: object) -> list[object]:
        return list(items.values())

    def build_frame(columns: dict[str, ArrayLike], **index_parts: object) -> pd.DataFrame:
        return pd.DataFrame(columns, current["index"](**index_parts))

    builders = dict(current)
    for class_name, tag in _TAG_OF_CLASS.items():
        builders[class_name] = current[tag]
    for class_name in _ENGINE_CLASSES:
        builders[class_name] = dict
    builders["tuple"] = build_tuple
    builders["frame"] = build_frame
    return builders


def _model(arguments: Content, notes: list[str]) -> Content:
    """Read a model's arguments as that release did, and add what came of them."""
    table = arguments["data"]
    formula = Formula.parse(arguments["formula"])
    family = arguments["family"]
    effects = arguments["effects"]
    precision_side = family.options.precision.strip(" ~")

    parts, raw = _parts(formula, table)
    columns = _used_columns([*formula.sides, precision_side], effects, table)
    # One part alone says nothing of a composition.
    has_two_parts = (~np.isnan(raw)).sum(axis=1) >= 2
    kept = composition.drop_incomplete(table, columns, has_two_parts)
    rows = table.take(kept)
    raw = raw[kept]

    limits = composition.limits_of(rows, parts)
    treated = raw if family.counts else _treated(raw, limits, family.options.zeros)
    default_reference = parts[0] if len(formula.parts) == 1 else parts[choose_reference(raw)]
    context = BindingContext(rows, table, 0)

    options = {name: value for name, value in arguments.items() if name != "data"}
    return options | {
        "notes": notes,
        "table": table,
        "kept": kept,
        "parts": parts,
        "reference": family.options.reference or default_reference,
        "given": raw,
        "treated": treated,
        "limits": limits / np.nansum(raw, axis=1, keepdims=True),
        "columns": columns,
        "presence": [],
        "terms": [_terms(side, rows) for side in dict.fromkeys(formula.sides)],
        "precision_terms": _terms(precision_side, rows),
        "nodes": [_nodes(effect.structure, context) for effect in effects],
    }


def _treated(raw: np.ndarray, limits: np.ndarray, zeros: str) -> np.ndarray:
    """Return the shares that were fitted. A part's smallest share stood in for a missing limit."""
    totals = np.nansum(raw, axis=1, keepdims=True)
    if zeros == "shrink":
        return shrink_zeros(raw)
    if zeros != "replace":
        return raw / totals
    smallest = np.where(raw > 0, raw / totals, np.inf).min(axis=0)
    return replace_zeros(raw, np.where(np.isnan(limits), smallest * totals, limits))


def _parts(formula: Formula, table: Table) -> tuple[list[str], np.ndarray]:
    """Return the parts' names and values. A single share gets its complement as a first part."""
    names = list(formula.parts)
    values = np.column_stack([table.numbers(name) for name in names])
    if len(names) == 1:
        return [f"1 - {names[0]}", names[0]], np.hstack([1 - values, values])
    return names, values


def _used_columns(sides: Iterable[str], effects: Sequence[Sharing], table: Table) -> list[str]:
    """Return the columns that the terms and the effects read, each once."""
    in_terms = [name for side in sides for name in columns_of(side, table)]
    in_effects = [name for effect in effects for name in effect.columns]
    return list(dict.fromkeys(in_terms + in_effects))


def _was_factor(column: pd.Series) -> bool:
    """Text was a factor if it was mostly words, or a few whole numbers that repeat."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return True
    if column.dtype.kind in "biuf":
        return False
    distinct = pd.Series(column.dropna().unique())
    text = distinct.astype(str).str.strip()
    mostly_words = text.str.fullmatch(r"[<>]?\s*[-+]?[\d.,]*\d([eE][-+]?\d+)?\s*%?").mean() <= 0.5
    digits_as_text = text.str.fullmatch(r"\d+").all() and distinct.map(type).eq(str).all()
    return bool(mostly_words or (digits_as_text and len(distinct) <= min(20, len(column) / 2)))


def _terms(side: str, rows: Table) -> Content:
    """Return what one set of terms learned, but for what can be learned again from the rows."""
    mentions = Side(side, rows.frame.columns).columns.values()
    used = columns_of(side, rows)
    # C() made its column a factor everywhere, and not only inside that call.
    factors = [
        name
        for name, inside_c in mentions
        if name in used and (inside_c or _was_factor(rows.column(name)))
    ]
    levels = {name: _levels(rows.column(name)) for name in factors}

    # exp10(x) was the tenth power of x. The constants of all other calls are learned again.
    calls = Terms(side, rows, levels, factors).learned()["constants"]
    constants = {call: {"tenth_power": True} for call in calls if call.startswith("exp10(")}
    return {"side": side, "levels": levels, "factors": list(levels), "constants": constants}


def _levels(column: pd.Series) -> pd.Index:
    """Return a factor's sorted levels. Spellings that only look the same were different levels."""
    _, distinct = pd.factorize(column.dropna(), sort=True)
    levels = pd.Index(distinct)
    if isinstance(levels, pd.CategoricalIndex):
        levels = levels.remove_unused_categories().categories
    # The exception is a number and its text, such as 1.0 and "1", which were one level.
    spellings = pd.Index([str(level).removesuffix(".0") for level in levels])
    return levels[~spellings.duplicated()]


def _nodes(structure: Structure, context: BindingContext) -> Content:
    """Return what a structure made of the data in that release."""
    if isinstance(structure, SpaceTime):
        return {"space": _nodes(structure.space, context), "time": _nodes(structure.time, context)}
    if isinstance(structure, IID):
        return {"levels": _levels(context.rows.column(structure.columns[0]))}
    if isinstance(structure, Matern):
        return {}
    nodes = structure.bind(context).nodes()
    if "adjacency" in nodes and "basis" in nodes:
        return _without_levels_of_pieces(nodes)
    return nodes


def _without_levels_of_pieces(nodes: Content) -> Content:
    """Drop the basis's last columns, which give each connected piece of the areas a level.

    Format 1 had no such levels: each piece of several areas summed to zero.
    """
    _, piece_of_area = csgraph.connected_components(nodes["adjacency"])
    piece_sizes = np.bincount(piece_of_area)
    kept = slice(piece_sizes.sum() - (piece_sizes > 1).sum())
    return nodes | {"basis": nodes["basis"][:, kept], "precision": nodes["precision"][kept, kept]}


def _posterior(old: Content, record: ModelRecord) -> Content:
    """Return the posterior with its hyperparameters by name, and in natural units.

    Format 1 held θ on the optimiser's unbounded scales, in the order of the names.
    """
    hyper = record.latent.hyper

    def by_name(thetas: np.ndarray) -> dict[str, np.ndarray]:
        return dict(zip(hyper.priors, hyper.natural(thetas).T, strict=True))

    # The family's hyperparameters come first among the names.
    family_means = dict(zip(hyper.priors, record.family.natural(old["psi"]), strict=False))
    return old | {
        "mode": by_name(old["mode"]),
        "points": by_name(old["thetas"]),
        "cloud": by_name(old["cloud"]),
        "family_means": family_means,
        "family_values": {name: np.array([mean]) for name, mean in family_means.items()},
        "integration": _integration(old["weights"]),
        **_moments(old["moments"]),
    }


def _integration(weights: np.ndarray) -> dict[str, float]:
    """Describe an integration that had one mode and no correction, and measured no error."""
    is_settled = effective_size(weights) >= _SETTLED_EFFICIENCY * len(weights)
    return {
        "error": np.nan,
        "interpolation": np.nan,
        "correction": 0.0,
        "points": len(weights),
        "modes": 1,
        "settled": float(is_settled),
    }


def _moments(old: Content) -> Content:
    """Return the latent values' means and covariances under the keys of format 2."""
    links = old["links"]
    return {
        "means": {"of_coefficients": old["coefficients"], "of_nodes": old["nodes"]},
        # A link was one number: its row times the size, plus its column.
        "links": np.divmod(links["keys"], max(links["size"], 1)),
        "covariances": {
            _COVARIANCE_KEYS.get(name, "of_linked_nodes"): block
            for name, block in old["covariances"].items()
        },
    }
