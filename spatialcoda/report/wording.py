"""Components in words. One from outside the package goes by its class name."""

from typing import Any

from spatialcoda.runtime.errors import rounded

_WORDS = {
    "LNDM": "logistic normal with a Dirichlet's covariance (LNDM)",
    "LogisticNormal": "logistic normal",
    "Dirichlet": "Dirichlet, by its {0.parametrization}",
    "Multinomial": "multinomial",
    "DirichletMultinomial": "Dirichlet-multinomial",
    "Matern": "Matérn field",
    "IID": "independent levels of {0.column}",
    "ICAR": "intrinsic autoregression on areas (ICAR)",
    "CAR": "autoregression on areas (CAR)",
    "BYM2": "smooth and independent areas (BYM2)",
    "AR1": "autoregression in {0.column}, with steps of {0.step:g} (AR1)",
    "RW1": "random walk in {0.column} (RW1)",
    "RW2": "smooth curve of {0.column} (RW2)",
    "Shared": "the same in all predictors",
    "Scaled": "with a scale for each predictor",
    "Replicated": "independent over the {0.over}",
    "Correlated": "correlated between the predictors",
    "Factors": "as {0.rank} factors",
}


def family_in_words(family: Any) -> str:
    text, precision = _words(family), family.option("precision").strip(" ~")
    text += f", with precision ~ {precision}" * (precision != "1")
    if family.option("zeros") == "absent":
        text += f"; zeros are absences, ~ {family.option('presence') or 'the same terms'}"
    return text


def effect_in_words(effect: Any) -> str:
    return f"{_structure(effect.structure)}, {_words(effect)}" + f", times {effect.by}" * bool(
        effect.by
    )


def priors_in_words(priors: dict[str, Any]) -> str:
    """Hyperparameters that differ only by their part are named once."""
    stems = {name.partition("[")[0]: one for name, one in priors.items() if one.reported}
    return "; ".join(prior_in_words(name, prior) for name, prior in stems.items())


def prior_in_words(name: str, prior: Any) -> str:
    kind = type(prior).__name__
    if kind == "Variance":
        return prior_in_words(f"sqrt({name})", prior.sd)
    if kind == "PCSd":
        return f"P({name} > {rounded(prior.upper)}) = {prior.probability:g}"
    if kind == "PCRange":
        return f"P({name} < {rounded(prior.lower)}) = {prior.probability:g}"
    if kind == "Normal":
        return f"{name} normal with mean {rounded(prior.mean)} and sd {rounded(prior.sd)}"
    if kind == "Beta" and (prior.a, prior.b) != (1, 1):
        return f"{name} beta with shapes {prior.a:g} and {prior.b:g}"
    median = f"{name} with P(below 2) = {prior.cdf(2.0):.2f}"
    return f"{name} uniform" if kind == "Beta" or prior.period or not prior.marginal else median


def _structure(structure: Any) -> str:
    if hasattr(structure, "space"):
        return f"{_structure(structure.space)}, changing as a {_structure(structure.time)}".replace(
            "a a", "an a"
        )
    text = "anisotropic " * getattr(structure, "anisotropic", False) + _words(structure)
    text += " that avoids a barrier" * (getattr(structure, "barrier", None) is not None)
    return text + "".join(f" on {len(mesh.vertices)} vertices" for mesh in structure.meshes())


def _words(component: Any) -> str:
    name = type(component).__name__
    return _WORDS.get(name, name).format(component)
