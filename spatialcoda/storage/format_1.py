"""The migration from format 1, which held a model's arguments and not what came of them.

So this file keeps the rules by which that release read them. The saved files in the tests hold
it, and every helper that it calls, to those rules.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csgraph

from spatialcoda.components import IID, Matern, SpaceTime
from spatialcoda.components.structure import BindingContext, Structure
from spatialcoda.data import composition
from spatialcoda.data.table import Table
from spatialcoda.formula.syntax import Formula, Side
from spatialcoda.formula.terms import Terms, columns_of, is_factor
from spatialcoda.inference.theta import Hyperparameters
from spatialcoda.numerics.weights import effective_size
from spatialcoda.simplex import choose_reference
from spatialcoda.storage.codec import decode, known_builders
from spatialcoda.storage.record import restore_model

# Class names, which are format 2's tags but for case and hyphens.
_CLASSES = """LNDM LogisticNormal Dirichlet Multinomial DirichletMultinomial Matern IID ICAR CAR
BYM2 AR1 RW1 RW2 SpaceTime Shared Scaled Replicated Correlated Normal PCSd PCRange Beta Mesh CRS
Table"""


def migrated(tree: Any, arrays: Callable[[int], np.ndarray]) -> dict[str, Any]:
    """The content of a format-2 file that means the same."""
    builders = known_builders()
    plain = {tag.replace("-", ""): builder for tag, builder in builders.items()}
    old = {name: plain[name.lower()] for name in _CLASSES.split()}
    old |= dict.fromkeys(["Posterior", "Moments", "Covariances", "Scores", "Pattern"], dict)
    old["tuple"] = lambda **items: list(items.values())
    old["frame"] = lambda columns, **index: pd.DataFrame(columns, builders["index"](**index))
    content = decode(tree, arrays, builders | old)
    model = _model(notes=content["notes"], **content["arguments"])
    return {"model": model, "posterior": _posterior(content["posterior"], model)}


def _model(data: Table, **arguments: Any) -> dict[str, Any]:
    formula, family = Formula.parse(arguments["formula"]), arguments["family"]
    precision, effects = family.option("precision").strip(" ~"), arguments["effects"]
    parts, given = list(formula.parts), np.column_stack([*map(data.numbers, formula.parts)])
    if len(parts) == 1:
        parts, given = [f"1 - {parts[0]}", parts[0]], np.hstack([1 - given, given])
    columns = [name for side in (*formula.sides, precision) for name in columns_of(side, data)]
    columns = list(dict.fromkeys(columns + [name for one in effects for name in one.columns]))
    kept = composition.drop_incomplete(data, columns, (~np.isnan(given)).sum(axis=1) >= 2)
    rows, given = data.take(kept), given[kept]
    treated, limits = given, composition.limits_of(rows, parts)
    if not family.counts:
        treated = composition.treat_zeros(rows, parts, given, limits, family.option("zeros"))
    chosen = parts[0 if len(formula.parts) == 1 else choose_reference(given)]
    return arguments | {
        "table": data,
        "kept": kept,
        "parts": parts,
        "reference": family.option("reference") or chosen,
        "given": given,
        "treated": treated,
        "limits": limits / np.nansum(given, axis=1, keepdims=True),
        "columns": columns,
        "presence": [],
        "terms": [_terms(side, rows) for side in dict.fromkeys(formula.sides)],
        "precision_terms": _terms(precision, rows),
        "nodes": [_nodes(effect.structure, BindingContext(rows, data, 0)) for effect in effects],
    }


def _terms(side: str, rows: Table) -> dict[str, Any]:
    """C() made its column a factor everywhere. The constants are learned again from the rows."""
    uses, used = Side(side, rows.frame.columns).columns.values(), columns_of(side, rows)
    factors = [n for n, declared in uses if n in used and (declared or is_factor(rows.column(n)))]
    levels = {name: _levels(rows.column(name)) for name in factors}
    constants = Terms(side, rows, levels, factors).learned()["constants"]
    powers = {call: {"tenth_power": True} for call in constants if call.startswith("exp10(")}
    return {"side": side, "levels": levels, "factors": list(levels), "constants": powers}


def _levels(column: pd.Series) -> pd.Index:
    """Spellings that look the same were different levels."""
    levels = pd.Index(pd.factorize(column.dropna(), sort=True)[1])
    if isinstance(levels, pd.CategoricalIndex):
        levels = levels.remove_unused_categories().categories
    return levels[~pd.Index([str(level).removesuffix(".0") for level in levels]).duplicated()]


def _nodes(structure: Structure, context: BindingContext) -> dict[str, Any]:
    if isinstance(structure, SpaceTime):
        return {"space": _nodes(structure.space, context), "time": _nodes(structure.time, context)}
    if isinstance(structure, IID):
        return {"levels": _levels(context.rows.column(structure.column))}
    nodes = {} if isinstance(structure, Matern) else structure.bind(context).nodes()
    if "adjacency" in nodes and "basis" in nodes:
        # The connected pieces had no levels, which are the last columns.
        sizes = np.bincount(csgraph.connected_components(nodes["adjacency"])[1])
        own = slice(sizes.sum() - (sizes > 1).sum())
        nodes |= {"basis": nodes["basis"][:, own], "precision": nodes["precision"][own, own]}
    return nodes


def _posterior(old: dict[str, Any], model: dict[str, Any]) -> dict[str, Any]:
    """Theta stood on the optimiser's scale, in the order of the names."""
    record, moments = restore_model(model), old["moments"]
    hyper, links = Hyperparameters(record.family, record.effects), moments["links"]
    means = dict(zip(hyper.priors, record.family.natural(old["psi"]), strict=False))
    renamed = {"coefficients": "of_coefficients", "cross": "of_nodes_and_coefficients"}
    return old | {
        **{
            key: dict(zip(hyper.priors, hyper.natural(old[name]).T, strict=True))
            for key, name in [("mode", "mode"), ("points", "thetas"), ("cloud", "cloud")]
        },
        "family_means": means,
        "family_values": {name: np.array([value]) for name, value in means.items()},
        "integration": {
            **dict.fromkeys(["error", "interpolation"], np.nan),
            "correction": 0.0,
            "points": len(old["weights"]),
            "modes": 1,
            "settled": float(effective_size(old["weights"]) >= 0.15 * len(old["weights"])),
        },
        "means": {"of_coefficients": moments["coefficients"], "of_nodes": moments["nodes"]},
        "links": np.divmod(links["keys"], max(links["size"], 1)),
        "covariances": {
            renamed.get(name, "of_linked_nodes"): one
            for name, one in moments["covariances"].items()
        },
    }
