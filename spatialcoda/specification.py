"""A model's description, resolved against its data."""

from collections.abc import Sequence
from dataclasses import fields, replace
from typing import Any

import numpy as np
from scipy import sparse

from meshes.coordinates import describe_crs
from spatialcoda.components import Normal, Sharing, Structure
from spatialcoda.components.priors import VAGUE
from spatialcoda.components.structure import Setting
from spatialcoda.data.composition import check_ratios
from spatialcoda.data.sample import Reading, Sample
from spatialcoda.data.table import Table
from spatialcoda.errors import DataError, listing, recording, warn
from spatialcoda.inference.latent import LatentModel
from spatialcoda.likelihoods import Likelihood, as_likelihood

# Nodes that a structure may choose for itself, when three coordinates are solved apart.
_NODE_BUDGET = 10_000
_LARGEST_ARRAY = 500_000_000


class Specification:
    """What `Model` knows before it is fitted."""

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        family: str | Likelihood = "lndm",
        effects: Sequence[Sharing] = (),
        coefficients: str = "separate",
        coefficient_prior: Normal | None = None,
    ) -> None:
        likelihood, effects = as_likelihood(family), _checked_effects(effects)
        if not isinstance(coefficient_prior, Normal | None):
            raise DataError("coefficient_prior must be a Normal(mean, sd).")
        self.formula, self._coefficients = formula, coefficients
        self.coefficient_prior = coefficient_prior
        options = ("reference", "zeros", "precision", "detection_limits")
        reading = Reading(likelihood.counts, likelihood.per_part, *map(likelihood.option, options))
        with recording() as self.notes:
            self._source = table = Table.of(data)
            if any(effect.structure.needs_coordinates for effect in effects):
                table = table.located()
            columns = [name for effect in effects for name in effect.columns]
            self._sample = sample = Sample(formula, table, reading, coefficients, columns)
            self.family = likelihood.bind(sample.ordered_parts, sample.precision)
            if not likelihood.counts:
                normal = self.family.is_gaussian(sample.observations)
                check_ratios(sample.ordered_parts, sample.observations.values, each_pair=normal)
            self._setting = Setting(sample.rows, sample.table, self._budget(len(effects)))
            self._attach(effects, [effect.structure.bind(self._setting) for effect in effects])

    @property
    def parts(self) -> list[str]:
        """The parts, in the formula's order."""
        return list(self._sample.parts)

    @property
    def reference(self) -> str:
        """The denominator of the alr coordinates."""
        return self._sample.reference

    @property
    def mesh(self) -> Any:
        """The mesh of the first effect that has one, or None."""
        return next((mesh for e in self.effects for mesh in e.structure.meshes()), None)

    def __repr__(self) -> str:
        prior = self.coefficient_prior or "variance 1000 on standardised columns"
        lines = {
            "Formula": self.formula,
            "Family": _describe(self.family),
            "Rows": f"{len(self._sample.rows)} of {len(self._sample.table)}",
            "Reference": self.reference,
            "Coefficients": f"{self._coefficients}, with prior {prior}",
        }
        lines |= {f"Effect {effect.name}": _describe(effect) for effect in self.effects}
        if self.mesh is not None and self.mesh.crs is not None:
            lines["Lengths"] = (
                f"{self.mesh.crs.axis_info[0].unit_name}s, in {describe_crs(self.mesh.crs)}"
            )
        width = max(map(len, lines)) + 2
        text = [f"{label + ':':<{width}}{value}" for label, value in lines.items()]
        return "\n".join(text + [f"Note: {note}" for note in self.notes])

    def __reduce__(self) -> tuple[Any, ...]:
        return rebuild, (type(self), self._arguments(), self.notes)

    def _arguments(self) -> dict[str, Any]:
        """Arguments that give this very model again, with every default resolved."""
        resolved: dict[str, Any] = {"reference": self.reference, "detection_limits": None}
        own = {field.name for field in fields(self.family)}
        return {
            "formula": self.formula,
            "data": self._sample.table,
            "family": replace(self.family, **{k: v for k, v in resolved.items() if k in own}),
            "effects": self.effects,
            "coefficients": self._coefficients,
            "coefficient_prior": self.coefficient_prior,
        }

    def _budget(self, effects: int) -> int:
        width, rows = len(self.family.predictors), self._sample.observations
        apart = effects == 1 and self.family.is_gaussian(rows) and rows.present.all()
        cost = (width / 3) ** (2 / 3) if apart else (width * max(effects, 1)) ** 1.5 / 2
        return int(_NODE_BUDGET / max(cost, 1))

    def _attach(self, effects: Sequence[Sharing], structures: Sequence[Structure]) -> None:
        """Build the latent model, on bound structures."""
        sample, predictors = self._sample, self.family.predictors
        self.effects = tuple(
            e.bind(s, predictors) for e, s in zip(effects, structures, strict=True)
        )
        weights = [sparse.csr_array((len(sample.rows), 0))]
        for effect in self.effects:
            weights.append(effect.project(sample.rows, effect.structure.start()).weights)
            unit = effect.loadings(np.ones(len(effect.priors())))
            if self.family.per_part and np.allclose(self.family.to_alr @ unit, 0):
                warn(
                    f"With parametrization='alpha', the shared effect {effect.name!r} moves only "
                    "the precision, and no share. Use parametrization='mean'."
                )
        projector = sparse.hstack(weights, format="csr")
        size = max(projector.shape) * sample.selection.shape[0] * len(predictors) ** 2
        if size > _LARGEST_ARRAY:
            raise DataError(
                f"Rows or nodes × terms × parts² is {size:.2g}; the limit is {_LARGEST_ARRAY:.0e}. "
                "Pool parts, drop terms or use a coarser mesh."
            )
        to_raw, prior = sample.design.to_raw, self.coefficient_prior or VAGUE
        scaling = np.eye(len(to_raw)) if self.coefficient_prior is None else to_raw
        self._latent = LatentModel(
            self.family,
            sample.observations,
            sample.design.matrix(sample.rows),
            sample.selection,
            np.linalg.solve(scaling, np.full(len(scaling), float(prior.mean))),
            scaling.T @ scaling / prior.sd**2,
            self.effects,
            projector,
        )


def rebuild(kind: type[Specification], arguments: dict[str, Any], notes: list[str]) -> Any:
    """A model again, without repeating its warnings."""
    with recording(silent=True):
        model = kind(**arguments)
    model.notes = list(notes)
    return model


def _checked_effects(effects: Any) -> list[Sharing]:
    effects = list(effects) if isinstance(effects, list | tuple) else [effects]
    for effect in effects:
        if not isinstance(effect, Sharing):
            raise DataError(
                f"An effect is a structure inside a sharing, such as Replicated(Matern()), "
                f"and not {type(effect).__name__} alone."
            )
    names = [effect.name for effect in effects]
    if repeated := sorted({name for name in names if names.count(name) > 1}):
        raise DataError(f"Two effects are called {listing(repeated)}. Give one another name=.")
    return effects


def _describe(component: Any) -> str:
    """A component as it would be typed, without the options that are empty or long."""
    shown = [f.name for f in fields(component) if f.init and f.repr]
    values = {name: getattr(component, name) for name in shown}
    options = [
        f"{name}={_describe(value) if hasattr(value, 'priors') else _short(value)}"
        for name, value in values.items()
        if value is not None and name not in ("name", "detection_limits", "reference")
    ]
    return f"{type(component).__name__}({', '.join(options)})"


def _short(value: Any) -> str:
    if hasattr(value, "cdf"):
        return f"{type(value).__name__}({', '.join(f'{x:.4g}' for x in vars(value).values())})"
    return repr(value)
