"""Likelihoods, and the names by which users choose them."""

from spatialcoda.likelihoods.base import Likelihood
from spatialcoda.likelihoods.counts import DirichletMultinomial, Multinomial
from spatialcoda.likelihoods.dirichlet import Dirichlet
from spatialcoda.likelihoods.lndm import LNDM
from spatialcoda.likelihoods.logistic_normal import LogisticNormal
from spatialcoda.runtime.errors import check_choice

FAMILIES: dict[str, type[Likelihood]] = {
    "lndm": LNDM,
    "logistic-normal": LogisticNormal,
    "dirichlet": Dirichlet,
    "multinomial": Multinomial,
    "dirichlet-multinomial": DirichletMultinomial,
}


def as_likelihood(family: str | Likelihood) -> Likelihood:
    """The likelihood that a name stands for."""
    if isinstance(family, Likelihood):
        return family
    check_choice("family", family, FAMILIES)
    return FAMILIES[family]()
