"""Models, the eight types, and fitting."""

from collections.abc import Iterable
from functools import partial
from os import PathLike
from typing import Any, Self

from spatialcoda.components import Matern, Replicated, Scaled, Shared, Sharing, Structure
from spatialcoda.errors import DataError, check_choice, recording, warn
from spatialcoda.fit import Fit, storage
from spatialcoda.fit.diagnostics import grave_problems
from spatialcoda.inference import mode
from spatialcoda.inference.conditional import Conditional, Path
from spatialcoda.inference.integration import METHODS
from spatialcoda.inference.mode import MAX_ITERATIONS, no_tick
from spatialcoda.inference.posterior import Posterior, choose_path, infer, integrate
from spatialcoda.likelihoods import Likelihood
from spatialcoda.parallel import executor_map, numerical_work, progress_bar
from spatialcoda.specification import Specification, rebuild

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

_MOST_REFINEMENTS = 2


class Model(Specification):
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
            Over the hyperparameters: a small design; none (empirical Bayes); or adaptive
            importance sampling, which takes some twenty times as long.
        progress : bool, optional
            Default: a bar after two seconds, in a terminal or notebook.
        max_iterations : int
            Of the search for the hyperparameters' mode.
        """
        check_choice("integration", integration, METHODS)
        with numerical_work(), progress_bar(progress, "Fitting") as tick:
            model, path, state = self._settled(tick, max_iterations)
            found = mode.polish(path, state, tick, max_iterations)
            return _reported(model, integrate(path, found, integration, tick))

    def _settled(self, tick: mode.Tick, steps: int) -> tuple[Self, Path, Conditional]:
        """Search for the mode, on finer structures for as long as they ask for them."""
        model = self
        for remaining in range(_MOST_REFINEMENTS, -1, -1):
            path = choose_path(model._latent)
            state = mode.search(path, tick, steps)
            if not remaining:
                break
            with recording() as notes:
                finer = [
                    effect.structure.refined(model._setting, state.theta[effect.structure_theta])
                    for effect in model._latent.effects
                ]
            if not any(finer):
                break
            model = model._on(
                [new or e.structure for new, e in zip(finer, model.effects, strict=True)], notes
            )
        return model, path, state

    def _refined(self, tick: mode.Tick) -> Self:
        """The model with its final structures. Only those that choose themselves need a search."""
        if not any(effect.structure.may_refine for effect in self.effects):
            return self
        return self._settled(tick, MAX_ITERATIONS)[0]

    def _on(self, structures: list[Structure], notes: list[str]) -> Self:
        """A copy whose effects live on other structures."""
        other = object.__new__(type(self))
        vars(other).update(vars(self), notes=[*self.notes, *notes])
        with recording(silent=True):
            other._attach(self.effects, structures)
        return other


def fit_types(
    formula: str,
    data: Any,
    *,
    field: Structure | None = None,
    family: str | Likelihood = "lndm",
    types: Iterable[str] = tuple(TYPES),
    executor: Any = None,
    coefficient_prior: Any = None,
    integration: str = "auto",
    progress: bool | None = None,
) -> dict[str, Fit]:
    """Fit several types on one mesh.

    Parameters
    ----------
    types : list of str
        Default: all eight.
    executor : optional
        Any `concurrent.futures` executor, or a Dask client, to fit the types side by side.

    The other parameters are those of `Model.of_type` and `Model.fit`.
    """
    names = list(dict.fromkeys([types] if isinstance(types, str) else types))
    check_choice("integration", integration, METHODS)
    for name in names:
        check_choice("type", name, TYPES)
    if not names:
        raise DataError("types is empty. Name at least one, such as 'VIII'.")
    build = partial(
        Model.of_type,
        formula=formula,
        data=data,
        family=family,
        coefficient_prior=coefficient_prior,
    )
    richest = max(names, key=list(TYPES).index)
    if len(names) == 1:
        return {
            richest: build(richest, field=field).fit(integration=integration, progress=progress)
        }
    with numerical_work(), progress_bar(progress, "Fitting") as tick:
        # The richest type settles the mesh, and gives the warnings, once for all.
        pilot = build(richest, field=field)._refined(tick)
        with recording(silent=True):
            field = pilot.effects[0].structure if pilot.effects else None
            models = {
                name: pilot if name == richest else build(name, field=field)
                for name in reversed(TYPES)
                if name in names
            }
        for model in models.values():
            model.notes = list(pilot.notes) if model.effects else model.notes
        work = partial(
            _posterior, integration=integration, tick=tick if executor is None else no_tick
        )
        posteriors = dict(zip(models, executor_map(executor, work, models.values()), strict=True))
    return {name: _reported(models[name], posteriors[name], f"Type {name}: ") for name in names}


def load(path: str | PathLike[str]) -> Fit:
    """Read a file written by `Fit.save`. No code from the file is run."""

    def build(arguments: dict[str, Any], notes: list[str], posterior: Posterior) -> Fit:
        fit = Fit(rebuild(Model, arguments, notes), posterior)
        latent, moments = fit.model._latent, posterior.moments
        stored = (len(moments.coefficients), len(moments.nodes), len(posterior.plug_in))
        if stored != (len(latent.selection), *latent.projector.shape[::-1]):
            raise ValueError("its posterior does not belong to its model")
        return fit

    return storage.read(path, build)


def _posterior(model: Model, integration: str, tick: mode.Tick) -> Posterior:
    return infer(model._latent, integration, tick)


def _reported(model: Model, posterior: Posterior, label: str = "") -> Fit:
    fit = Fit(model, posterior)
    for problem in grave_problems(fit._fitted):
        warn(label + problem)
    return fit
