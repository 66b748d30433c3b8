"""The model that users build, fit and load.

A row is drawn from family(η_i), with η = X B + Σ effects. Each effect is a sharing of a structure.
"""

from collections.abc import Sequence
from dataclasses import replace
from numbers import Real
from typing import Self

from spatialcoda.components import Matern, Sharing, Structure
from spatialcoda.components.priors import CoefficientPrior
from spatialcoda.inference.hyper.mode import MAX_ITERATIONS
from spatialcoda.inference.posterior import Posterior
from spatialcoda.inference.problem import LatentModel
from spatialcoda.inference.run import METHODS, Integration, infer
from spatialcoda.likelihoods import FamilyName, Likelihood
from spatialcoda.likelihoods.base import ZeroTreatment
from spatialcoda.model.adaptation import adapt_mesh
from spatialcoda.model.assembly import latent_model
from spatialcoda.model.binding import bound_family, on_structures
from spatialcoda.model.building import built_record
from spatialcoda.model.eight_types import TYPES, Coefficients, TypeName
from spatialcoda.model.identification import missing_maximum
from spatialcoda.report.description import model_summary
from spatialcoda.results.checks import failed_approximations, urgent_findings
from spatialcoda.results.fit import Fit
from spatialcoda.runtime.caching import cached_property
from spatialcoda.runtime.errors import DataError, check_choice, warn
from spatialcoda.runtime.hints import FilePath, TableLike
from spatialcoda.runtime.threads import numerical_work
from spatialcoda.runtime.timetable import timetable
from spatialcoda.storage import archive
from spatialcoda.storage.codec import Content
from spatialcoda.storage.content import restore_structures, restore_survey
from spatialcoda.storage.record import ModelRecord


class Model(ModelRecord):
    """A regression of compositions on covariates and latent effects.

    A model never changes. Printing it shows the resolved reference, priors and mesh.

    Parameters
    ----------
    formula : str
        ``"sand + silt + clay ~ depth"``. One column in [0, 1] on the left means two parts.
        Sets of terms split by ``|`` go to the predictors in the parts' order. ``s(a, b)`` is a
        smooth function, and ``(1 | site)`` or ``(1 | site/plot)`` an effect of groups.
    data : DataFrame or GeoDataFrame
    family : str or likelihood
        "lndm", "logistic-normal", "logistic-t", "dirichlet", "multinomial" or
        "dirichlet-multinomial"; or an object such as ``LNDM(reference="clay")``.
    effects : list
        Such as ``[Replicated(Matern()), Shared(IID("lab"))]``.
    coefficients : {"separate", "shared"}
        "shared" gives all coordinates one set, the intercept included.
    coefficient_prior : Normal or "vague", optional
        A Normal is on the raw scale. "vague", the default, has variance 1000 on centred,
        standardised columns. Counts and presence default to an sd of 2.5 for each level
        and standardised slope.
    weights : str, optional
        A column that says how much each row is worth, as a horizon's thickness does. The noise's
        covariance is divided by it, and a Dirichlet's precision multiplied.
    whole : number or str, optional
        What the parts are amounts of, such as 1e6 for ppm; or a column. A part `rest` fills the
        whole, and is the default reference. Predictions then offer ``scale="amount"``.
    zeros : {"replace", "shrink", "censor", "absent", "error"}, optional
        The family's treatment of zeros, as in ``LNDM(zeros="absent")``.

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
        data: TableLike,
        *,
        family: FamilyName | Likelihood = "lndm",
        effects: Sharing | Sequence[Sharing] = (),
        coefficients: Coefficients = "separate",
        coefficient_prior: CoefficientPrior = None,
        weights: str | None = None,
        whole: float | str | None = None,
        zeros: ZeroTreatment | None = None,
    ) -> None:
        record = built_record(
            formula, data, family, effects, coefficients, coefficient_prior, weights, whole, zeros
        )
        super().__init__(**vars(record))

    @classmethod
    def _of_record(cls, record: ModelRecord) -> Self:
        """Return the model of a saved record, which was checked when it was built."""
        model = cls.__new__(cls)
        ModelRecord.__init__(model, **vars(record))
        return model

    def __repr__(self) -> str:
        return str(model_summary(self))

    def _repr_html_(self) -> str:
        return model_summary(self).html

    def __getstate__(self) -> dict[str, object]:
        """As a saved file does, a pickle leaves out the unused columns and the latent model."""
        state = vars(self) | {"source": self.survey.table}
        state.pop("latent", None)
        return state

    @cached_property
    def latent(self) -> LatentModel:
        # The field hides this property, unless a pickle has left it out.
        return latent_model(self.survey, self.family, self.effects, self.coefficient_prior)

    @classmethod
    def of_type(
        cls,
        type: TypeName,
        formula: str,
        data: TableLike,
        *,
        field: Structure | None = None,
        family: FamilyName | Likelihood = "lndm",
        coefficient_prior: CoefficientPrior = None,
        weights: str | None = None,
        whole: float | str | None = None,
        zeros: ZeroTreatment | None = None,
    ) -> Self:
        """Build one of Types "I" to "VIII". `field` is any structure; the default is `Matern()`."""
        check_choice("type", type, TYPES)
        sharing, coefficients = TYPES[type]
        effects = []
        if sharing is not None:
            effects.append(sharing(Matern() if field is None else field))
        return cls(
            formula,
            data,
            family=family,
            effects=effects,
            coefficients=coefficients,
            coefficient_prior=coefficient_prior,
            weights=weights,
            whole=whole,
            zeros=zeros,
        )

    def fit(
        self,
        *,
        integration: Integration = "auto",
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
            Whether to show the stage and the time left. Default: after two seconds, in a terminal
            or notebook.
        max_iterations : int
            Of the search for the hyperparameters' mode.
        """
        check_choice("integration", integration, METHODS)
        _check_iterations(max_iterations)
        with numerical_work(), timetable(progress, "Fitting", integration) as tick:
            model, search = adapt_mesh(self, tick, max_iterations)
            # A posterior without a mode fails in any case, so no time goes into sampling it.
            method = "mode" if missing_maximum(self.survey, self.family) else integration
            posterior = infer(search, method, tick, steps=max_iterations)
            return fit_with_warnings(model, posterior)


def fit_with_warnings(model: Model, posterior: Posterior, label: str = "") -> Fit:
    """Make the fit, and warn of each grave problem. The `label` says which of several fits."""
    if reason := missing_maximum(model.survey, model.family):
        posterior = replace(posterior, failure=f"Its posterior has no mode: {reason}.")
    fit = Fit(model, posterior)
    doubts = [] if posterior.failure else failed_approximations(fit.fitted)
    # A fit at the mode is a quick look, whose intervals promise nothing, so it only warns.
    if doubts and posterior.method != "mode":
        raise DataError(f"{label}{doubts[0]}")
    for finding in doubts + urgent_findings(fit.fitted):
        warn(f"{label}{finding}")
    return fit


def _check_iterations(count: object) -> None:
    # A whole float, such as 1e3, is a count too.
    if not (isinstance(count, Real) and float(count) >= 0 and float(count).is_integer()):
        raise DataError(
            f"max_iterations={count!r} must be a whole number from 0, such as {MAX_ITERATIONS}."
        )


def load(path: FilePath) -> Fit:
    """Read a file written by `Fit.save`. No code from the file is run."""
    return Fit(*archive.read(path, _restored))


def _restored(saved: Content) -> Model:
    """Bind a saved model's components to its saved rows and nodes."""
    survey = restore_survey(saved)
    family = bound_family(saved["family"], survey, has_effects=bool(saved["effects"]))
    effects = on_structures(saved["effects"], restore_structures(saved, survey), family, survey)
    formula, prior = saved["formula"], saved["coefficient_prior"]
    latent = latent_model(survey, family, effects, prior)
    record = ModelRecord(
        formula, survey, family, effects, prior, saved["notes"], survey.table, latent
    )
    return Model._of_record(record)
