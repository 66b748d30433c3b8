"""Components in words. One from outside the package goes by its class name."""

from collections.abc import Mapping

from spatialcoda.components import Matern, Sharing, SpaceTime, Structure
from spatialcoda.components.component import Component
from spatialcoda.components.priors import (
    Beta,
    DegreesOfFreedom,
    HalfCauchy,
    Normal,
    PCRange,
    PCSd,
    Prior,
    Variance,
)
from spatialcoda.formula.syntax import abridged
from spatialcoda.likelihoods import Likelihood, LogisticT
from spatialcoda.runtime.errors import rounded

# The words for each class, in which {0} stands for the component itself.
_WORDS = {
    "LNDM": "logistic normal with a Dirichlet's covariance (LNDM)",
    "LogisticNormal": "logistic normal",
    "LogisticT": "logistic t, with the LNDM's pattern of scales",
    "Dirichlet": "Dirichlet, by its {0.parametrization}",
    "Multinomial": "multinomial",
    "DirichletMultinomial": "Dirichlet-multinomial",
    "Matern": "Matérn field",
    "IID": "independent levels of {columns}",
    "ICAR": "intrinsic autoregression on areas (ICAR)",
    "CAR": "autoregression on areas (CAR)",
    "BYM2": "smooth and independent areas (BYM2)",
    "AR1": "autoregression in {0.column}, with steps of {0.step:g}{unit} (AR1)",
    "RW1": "random walk in {0.column} (RW1)",
    "RW2": "smooth curve of {0.column} (RW2)",
    "Shared": "the same in all predictors",
    "Scaled": "with a scale for each predictor",
    "Replicated": "independent over the {over}",
    "PerPart": "independent over the parts, each with its own sd",
    "Correlated": "correlated between the predictors",
    "Factors": "as {0.rank} factors",
}
# These hyperparameters have their priors on another scale than their names say.
_SCALES = {"precision": "log precision"}


def family_in_words(family: Likelihood) -> str:
    text = _words(family)
    if isinstance(family, LogisticT) and family.df:
        text += f", and df = {family.df:g}"
    precision = family.options.precision.strip(" ~")
    if precision != "1":
        text += f", with precision ~ {precision}"
    if family.options.zeros == "absent":
        presence = family.options.presence
        terms = f"~ {abridged(presence)}" if presence else "the same terms"
        text += f", and a hurdle for true zeros, with {terms}"
    return text


def effect_in_words(effect: Sharing) -> str:
    text = f"{_structure_in_words(effect.structure)}, {_words(effect)}"
    return f"{text}, times {effect.by}" if effect.by else text


def priors_in_words(priors: Mapping[str, Prior]) -> list[str]:
    """Word each prior. Hyperparameters that differ only by their part are named once."""
    by_stem = {name.partition("[")[0]: prior for name, prior in priors.items() if prior.reported}
    words = (prior_in_words(_SCALES.get(name, name), prior) for name, prior in by_stem.items())
    return list(dict.fromkeys(words))


def prior_in_words(name: str, prior: Prior) -> str:
    match prior:
        case Variance():
            return prior_in_words(f"sqrt({name})", prior.sd)
        case PCSd():
            return f"P({name} > {rounded(prior.upper)}) = {prior.probability:g}"
        case HalfCauchy():
            return "each sd of a smooth term half-Cauchy with scale 1"
        case DegreesOfFreedom():
            return f"{name} - 2 exponential with mean {prior.mean_excess:g}"
        case PCRange():
            return f"P({name} < {rounded(prior.lower)}) = {prior.probability:g}"
        # Their subclasses are normal or beta in another unit than the one that users read.
        case Normal() if type(prior) is Normal:
            return f"{name} normal with mean {rounded(prior.mean)} and sd {rounded(prior.sd)}"
        case Beta() if type(prior) is Beta and (prior.a, prior.b) != (1, 1):
            return f"{name} beta with shapes {prior.a:g} and {prior.b:g}"
    if type(prior) is Beta or prior.period or not prior.marginal:
        return f"{name} uniform"
    return f"{name} with P(below 2) = {prior.cdf(2.0):.2f}"


def unit_of_shares(whole: float | str | None) -> tuple[float, str]:
    """Return the factor that takes shares to the unit that users think in, and its name."""
    if isinstance(whole, str | None) or whole == 100:
        return 100, "percentage points"
    return whole, "ppm" if whole == 1e6 else f"parts of {whole:,.10g}"


def share_in_words(share: float, whole: float | str | None) -> str:
    factor, unit = unit_of_shares(whole)
    return rounded(factor * share, 2) + ("%" if factor == 100 else f" {unit}")


def _structure_in_words(structure: Structure) -> str:
    if isinstance(structure, SpaceTime):
        space, time = _structure_in_words(structure.space), _structure_in_words(structure.time)
        article = "an" if time.startswith("a") else "a"
        return f"{space}, changing as {article} {time}"
    text = _words(structure)
    if isinstance(structure, Matern):
        if structure.anisotropic:
            text = f"anisotropic {text}"
        if structure.barrier is not None:
            text += " that avoids a barrier"
    return text + "".join(f" on {len(mesh.vertices)} vertices" for mesh in structure.meshes())


def _words(component: Component) -> str:
    name = type(component).__name__
    columns = " and ".join(getattr(component, "columns", ()))
    over = "parts" if getattr(component, "over", "") == "parts" else "log-ratios"
    unit = " days" if getattr(component, "counts_days", False) else ""
    return _WORDS.get(name, name).format(component, columns=columns, over=over, unit=unit)
