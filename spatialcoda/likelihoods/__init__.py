"""The likelihoods, and the names by which users choose them.

`base` states the contract. The normal families share `gaussian`, and the others `concentration`.
`hurdle` wraps a family whose zeros mean that a part is absent.
"""

from typing import Literal

from spatialcoda.likelihoods.base import Likelihood
from spatialcoda.likelihoods.counts import DirichletMultinomial, Multinomial
from spatialcoda.likelihoods.dirichlet import Dirichlet
from spatialcoda.likelihoods.lndm import LNDM
from spatialcoda.likelihoods.logistic_normal import LogisticNormal
from spatialcoda.likelihoods.logistic_t import LogisticT
from spatialcoda.runtime.errors import check_choice

FamilyName = Literal[
    "lndm", "logistic-normal", "logistic-t", "dirichlet", "multinomial", "dirichlet-multinomial"
]
FAMILIES: dict[str, type[Likelihood]] = {
    "lndm": LNDM,
    "logistic-normal": LogisticNormal,
    "logistic-t": LogisticT,
    "dirichlet": Dirichlet,
    "multinomial": Multinomial,
    "dirichlet-multinomial": DirichletMultinomial,
}


def as_likelihood(family: str | Likelihood) -> Likelihood:
    """Return the family that a name stands for, with its defaults. An object passes through."""
    if isinstance(family, Likelihood):
        return family
    check_choice("family", family, FAMILIES)
    return FAMILIES[family]()
