"""The likelihoods, and the names by which users choose them.

`base` states the contract. The normal families share `gaussian`, and the others `concentration`.
`hurdle` wraps a family whose zeros mean that a part is absent.
"""

from dataclasses import replace
from typing import Literal

from spatialcoda.likelihoods.base import FamilyOptions, Likelihood, ZeroTreatment
from spatialcoda.likelihoods.counts import DirichletMultinomial, Multinomial
from spatialcoda.likelihoods.dirichlet import Dirichlet
from spatialcoda.likelihoods.lndm import LNDM
from spatialcoda.likelihoods.logistic_normal import LogisticNormal
from spatialcoda.likelihoods.logistic_t import LogisticT
from spatialcoda.runtime.errors import DataError, check_choice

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


def as_likelihood(family: str | Likelihood, zeros: ZeroTreatment | None = None) -> Likelihood:
    """Return the family that a name or an object stands for, with any treatment of `zeros`."""
    if not isinstance(family, Likelihood):
        check_choice("family", family, FAMILIES)
        family = FAMILIES[family]()
    if zeros is None:
        return family
    if not hasattr(family, "zeros"):
        raise DataError(f"{type(family).__name__} takes zeros as they are. Leave out zeros=.")
    if family.zeros not in (zeros, FamilyOptions().zeros):
        raise DataError(f"The family has zeros={family.zeros!r}, and not {zeros!r}. Give only one.")
    return replace(family, zeros=zeros)  # type: ignore[call-arg]
