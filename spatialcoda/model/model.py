"""The model that users build, fit and load."""

from collections.abc import Sequence
from numbers import Real
from os import PathLike
from typing import Any, Self

from spatialcoda.components import Matern, Normal, Replicated, Scaled, Shared, Sharing, Structure
from spatialcoda.data.composition import check_ratios
from spatialcoda.data.table import Table
from spatialcoda.formula.survey import Reading, Survey
from spatialcoda.inference.hyper.mode import MAX_ITERATIONS
from spatialcoda.inference.run import METHODS, Search, infer
from spatialcoda.likelihoods import Likelihood, as_likelihood
from spatialcoda.model.assembly import (
    binding_context,
    check_effect,
    checked_effects,
    latent_model,
    shared_places,
)
from spatialcoda.model.binding import bound_effects, bound_family, with_presence
from spatialcoda.model.identification import missing_maximum
from spatialcoda.report import description
from spatialcoda.report.summary import Summary
from spatialcoda.results.fit import Fit, reported
from spatialcoda.runtime.errors import DataError, check_choice, recording, warn
from spatialcoda.runtime.progress import Tick, progress_bar
from spatialcoda.runtime.threads import numerical_work
from spatialcoda.storage import archive
from spatialcoda.storage.record import ModelRecord

TYPES: dict[str, tuple[type[Sharing] | None, str]] = {
    "I": (None, "shared"),
    "II": (None, "separate"),
    "III": (Shared, "shared"),
    "IV": (Shared, "separate"),
    "V": (Scaled, "shared"),
    "VI": (Scaled, "separate"),
    "VII": (Replicated, "shared"),
    "VIII": (Replicated, "separate"),
}

# A finer mesh that moves the log posterior by less than this has changed nothing.
_NO_CHANGE = 2.0


class Model:
    """A regression of compositions on covariates and latent effects.

    Printing it shows the resolved reference, priors and mesh.

    Parameters
    ----------
    formula : str
        ``"sand + silt + clay ~ depth"``. One column in [0, 1] on the left means two parts.
        Sets of terms split by ``|`` go to the predictors in the parts' order.
    data : DataFrame or GeoDataFrame
    family : str or likelihood
        "lndm", "logistic-normal", "dirichlet", "multinomial" or "dirichlet-multinomial"; or
        an object such as ``LNDM(reference="clay")``.
    effects : list
        Such as ``[Replicated(Matern()), Shared(IID("lab"))]``.
    coefficients : {"separate", "shared"}
        "shared" gives all coordinates one set, the intercept included.
    coefficient_prior : Normal, optional
        On the raw scale. Default: variance 1000 on centred, standardised columns.

    Attributes
    ----------
    notes : list of str
        What was dropped, replaced, reprojected or refined.

    Examples
    --------
    >>> import spatialcoda as sc
    >>> sites = sc.datasets.load_meuse().sites
    >>> fit = sc.Model("cadmium + copper + lead + zinc ~ dist", sites).fit()
    >>> fit.coefficients.shape
    (6, 6)
    """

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
        likelihood, effects = as_likelihood(family), checked_effects(effects)
        if not isinstance(coefficient_prior, Normal | None):
            raise DataError("coefficient_prior must be a Normal(mean, sd).")
        self.formula, self.coefficient_prior = formula, coefficient_prior
        options = ("reference", "zeros", "precision", "detection_limits", "presence")
        reading = Reading(likelihood.counts, likelihood.per_part, *map(likelihood.option, options))
        with recording() as self.notes:
            self.source = table = Table.of(data)
            if any(effect.structure.needs_coordinates for effect in effects):
                table = table.located()
            columns = [name for effect in effects for name in effect.columns]
            self.survey = survey = Survey.read(formula, table, reading, coefficients, columns)
            self.family = family = bound_family(likelihood, survey)
            if not likelihood.counts:
                normal = family.is_gaussian(survey.observations)
                check_ratios(survey.ordered_parts, survey.observations.values, each_pair=normal)
            context = binding_context(survey, family, len(every := with_presence(effects, family)))
            structures = [effect.structure.bind(context) for effect in effects]
            self.effects = bound_effects(every, (structures * 2)[: len(every)], family, survey)
            for effect in self.effects:
                check_effect(effect, self.family)
            if sisters := shared_places(survey, self.effects):
                warn(sisters)
            self.latent = latent_model(survey, self.family, self.effects, coefficient_prior)

    @property
    def parts(self) -> list[str]:
        """The parts, in the formula's order."""
        return list(self.survey.parts)

    @property
    def reference(self) -> str:
        """The denominator of the alr coordinates."""
        return self.survey.reference

    @property
    def mesh(self) -> Any:
        """The mesh of the first effect that has one, or None."""
        return next((mesh for e in self.effects for mesh in e.structure.meshes()), None)

    def __repr__(self) -> str:
        return str(self._summary())

    def _repr_html_(self) -> str:
        return self._summary().html

    def _summary(self) -> Summary:
        return Summary.of([description.of_model(self), description.notes_of(self)])

    def __reduce__(self) -> tuple[Any, ...]:
        return assembled, (ModelRecord.of(self), type(self))

    @classmethod
    def of_type(
        cls,
        type: str,
        formula: str,
        data: Any,
        *,
        field: Structure | None = None,
        family: str | Likelihood = "lndm",
        coefficient_prior: Any = None,
    ) -> Self:
        """One of Types "I" to "VIII". `field` is any structure; the default is `Matern()`."""
        check_choice("type", type, TYPES)
        sharing, coefficients = TYPES[type]
        effects = [] if sharing is None else [sharing(Matern() if field is None else field)]
        options = {"coefficients": coefficients, "coefficient_prior": coefficient_prior}
        return cls(formula, data, family=family, effects=effects, **options)

    def fit(
        self,
        *,
        integration: str = "auto",
        progress: bool | None = None,
        max_iterations: int = MAX_ITERATIONS,
    ) -> Fit:
        """Compute the posterior. The same input gives the same numbers.

        Parameters
        ----------
        integration : {"auto", "mode", "precise"}
            Over the hyperparameters: sampling, until the errors in `Fit.integration` are small;
            none (empirical Bayes); or the first with about four times the points.
        progress : bool, optional
            Default: a bar after two seconds, in a terminal or notebook.
        max_iterations : int
            Of the search for the hyperparameters' mode.
        """
        check_choice("integration", integration, METHODS)
        _check_iterations(max_iterations)
        with numerical_work(), progress_bar(progress, "Fitting") as tick:
            model, found = settled(self, tick, max_iterations)
            # A posterior without a mode fails in any case, so no time goes into sampling it.
            method = "mode" if missing_maximum(model.survey, model.family) else integration
            return reported(model, infer(found, method, tick, steps=max_iterations))


def _check_iterations(count: object) -> None:
    # A whole float, such as 1e3, is a count too.
    if not (isinstance(count, Real) and float(count) >= 0 and float(count).is_integer()):
        raise DataError(
            f"max_iterations={count!r} must be a whole number from 0, such as {MAX_ITERATIONS}."
        )


def load(path: str | PathLike[str]) -> Fit:
    """Read a file written by `Fit.save`. No code from the file is run."""
    return archive.read(path, lambda record, posterior: Fit(assembled(record), posterior))


def assembled(record: ModelRecord, kind: type[Model] = Model) -> Model:
    """A model from pieces that are already checked and bound."""
    model = object.__new__(kind)
    latent = latent_model(record.survey, record.family, record.effects, record.coefficient_prior)
    vars(model).update(record._asdict(), source=record.survey.table, latent=latent)
    return model


def settled(model: Model, tick: Tick, steps: int = MAX_ITERATIONS) -> tuple[Model, Search]:
    """The model on its final structures, and the search on them."""
    found, refinements = Search.of(model.latent, tick, steps), 0
    while True:
        before, (model, changed) = found.ends[0].value, mended(model, "refined", [found])
        if not changed:
            ending = "the range spans five edges or more"
            break
        found, refinements = Search.of(model.latent, tick, steps), refinements + 1
        if abs(found.ends[0].value - before) < _NO_CHANGE:
            ending = "the last step hardly changed the fit"
            break
    if refinements and not model.notes[-1].startswith("The budget"):
        model.notes.append(f"Refinement ended because {ending}.")
    model, changed = mended(model, "widened", [found])
    return model, Search.of(model.latent, tick, steps) if changed else found


def mended(model: Model, remedy: str, searches: Sequence[Search]) -> tuple[Model, bool]:
    """With each structure as that method of it makes it, and whether any changed.

    The searches are on these structures. That with the largest first hyperparameter counts.
    """
    context, effects = binding_context(model.survey, model.family, len(model.effects)), []
    with recording() as notes:
        for number, effect in enumerate(model.effects):
            thetas = [
                s.ends[0].theta[s.plan.model.effects[number].structure_theta] for s in searches
            ]
            new = getattr(effect.structure, remedy)(context, max(thetas, key=tuple)).structure
            effects.append(effect if new is None else effect._with(structure=new))
    changed, copy = effects != list(model.effects), object.__new__(type(model))
    vars(copy).update(vars(model), notes=list(dict.fromkeys([*model.notes, *notes])))
    if changed:
        copy.effects = tuple(effects)
        copy.latent = latent_model(model.survey, model.family, effects, model.coefficient_prior)
    return copy if notes else model, changed
