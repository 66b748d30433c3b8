"""A finding is one thing that a check has against a fit."""

from enum import IntEnum
from typing import Literal, NamedTuple

import numpy as np

Subject = Literal[
    # The computation.
    "failure", "integration", "correction", "criteria", "floor", "precision", "unsolved",
    # The data.
    "unit", "outliers", "conflict", "unscored", "separation",
    # The model.
    "skill", "terms", "intercept", "misfit", "zeros", "spread", "means", "tails", "weights",
    "places", "prior", "coefficients", "collapse", "mesh", "buffer", "trend",
]  # fmt: skip


class Gravity(IntEnum):
    """How much a finding matters. The gravest sorts first."""

    FAILED = 0  # no number can be trusted
    WRONG = 1  # the data or the model are wrong as a whole
    MISFIT = 2  # some estimates are off by an amount that matters
    DOUBT = 3  # some intervals or criteria are rough, or another model may do better
    HINT = 4  # the fit is sound, but a reader should know this


class Finding(NamedTuple):
    """What is wrong and what to do, as sentences. `rows` marks the fitted rows that it is about."""

    about: Subject
    gravity: Gravity
    problem: str
    remedy: str = ""
    rows: np.ndarray | None = None

    def __str__(self) -> str:
        return f"{self.problem} {self.remedy}".rstrip()
