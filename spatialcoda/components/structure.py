"""The contract of a structure."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import sparse

from spatialcoda.components.component import Component
from spatialcoda.components.priors import DEFAULT_SD, PCSd
from spatialcoda.data.table import Table
from spatialcoda.linalg import Cholesky, Pattern
from spatialcoda.linalg.pattern import row_kron


@dataclass(frozen=True)
class BindingContext:
    """What a structure is bound to: the rows to fit, all rows, and the nodes it can afford."""

    rows: Table
    all_rows: Table
    budget: int


class Remeshing(NamedTuple):
    """A new structure, or None to keep the old one; and whether only the budget kept it."""

    structure: "Structure | None" = None
    over_budget: bool = False


@dataclass(frozen=True)
class Innovation:
    """What the nodes leave open in new rows, such as a new level or a time not observed.

    Row i gets ``basis[i] @ z[group[i]]``, with independent z of the given precision.
    """

    basis: sparse.csr_array
    group: np.ndarray
    pattern: Pattern
    precision: np.ndarray

    @classmethod
    def independent(cls, variance: np.ndarray, labels: Any) -> "Innovation | None":
        """One normal number for each distinct label; None if no row needs one."""
        if not (variance > 0).any():
            return None
        basis = sparse.csr_array(np.sqrt(np.where(variance > 0, variance, 0))[:, None])
        group = pd.factorize(pd.Series(labels).where(variance > 0))[0]
        return cls(basis, np.maximum(group, 0), Pattern.of(sparse.eye_array(1)), np.ones(1))

    def variance(self) -> np.ndarray:
        pattern = self.pattern | Pattern.linked_by(self.basis)
        values = pattern.values(self.pattern.matrix(self.precision))
        return pattern.pairs(self.basis) @ Cholesky(pattern, values).selected_inverse

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Joint draws: rows × count."""
        groups = self.group.max() + 1
        draws = Cholesky(self.pattern, self.precision).draw(groups * count, rng)
        return row_kron(self.basis, indicator(self.group, groups)) @ draws.reshape(-1, count)


@dataclass(frozen=True)
class Projection:
    """From nodes to rows. A row is not `valid` outside a mesh or with a missing value."""

    weights: sparse.csr_array
    valid: np.ndarray
    innovation: Innovation | None = None

    def times(self, factors: np.ndarray) -> "Projection":
        """With each row multiplied."""
        scaling = sparse.diags_array(np.nan_to_num(factors), format="csr")
        innovation = self.innovation
        if innovation is not None:
            innovation = replace(innovation, basis=scaling @ innovation.basis)
        return Projection(scaling @ self.weights, self.valid & np.isfinite(factors), innovation)


@dataclass(frozen=True, eq=False)
class Structure(Component, ABC):
    """A Gaussian field of unit variance on some nodes. It knows nothing of compositions.

    A subclass is a frozen dataclass of options. It writes `bind`, which sets `pattern`, and
    `precision`, `log_determinant` and `project`; and `priors`, if it has hyperparameters.
    The precision must be positive definite: put a constraint into the basis of the nodes.
    """

    spatial: ClassVar[bool] = False
    sd: PCSd = field(default=DEFAULT_SD, kw_only=True)
    pattern: Pattern = field(init=False, repr=False)

    def __post_init__(self) -> None:
        if self.sd is None:
            vars(self)["sd"] = DEFAULT_SD
        self._expect(sd=PCSd)

    @abstractmethod
    def bind(self, context: BindingContext) -> Self:
        """A copy with its nodes, `pattern` and every default fixed."""

    def nodes(self) -> dict[str, Any]:
        """What `bind` made of the data, for the saved file. Resolved options are saved anyway."""
        return {}

    def restore(self, context: BindingContext, nodes: dict[str, Any]) -> Self:
        """A copy on these `nodes`. Unlike `bind` it chooses nothing, and refuses nothing."""
        return self.bind(context)

    @abstractmethod
    def precision(self, theta: np.ndarray) -> np.ndarray:
        """The precision's values on `pattern`."""

    @abstractmethod
    def log_determinant(self, theta: np.ndarray) -> Any:
        """The precision's log determinant."""

    @abstractmethod
    def project(self, table: Table, theta: np.ndarray) -> Projection:
        """The map to any rows. For the rows that were bound, it may not depend on `theta`."""

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns that it reads."""
        column = getattr(self, "column", None)
        return () if column is None else (column,)

    @property
    def covariates(self) -> tuple[str, ...]:
        """Those of the columns along which it carries a trend on, beyond the data."""
        return ()

    @property
    def needs_coordinates(self) -> bool:
        """Whether it reads the rows' places, which a plain table then gives in columns."""
        return False

    @property
    def links(self) -> Pattern:
        """The pairs of nodes that one row is likely to combine; their covariances are kept."""
        return self.pattern

    def start(self) -> np.ndarray:
        """Where the search for `theta` begins."""
        return np.zeros(len(self.priors()))

    def review(self, table: Table) -> None:
        """Judge new rows as a whole: report a reprojection, or refuse a likely mistake."""

    @property
    def may_refine(self) -> bool:
        """Whether `refined` or `widened` can ever give anything."""
        return False

    def refined(self, context: BindingContext, theta: np.ndarray) -> Remeshing:
        """A finer version, if the fitted `theta` calls for one and the budget allows it."""
        return Remeshing()

    def widened(self, context: BindingContext, theta: np.ndarray) -> Remeshing:
        """A version that reaches farther beyond the rows, if the fitted `theta` calls for one."""
        return Remeshing()

    def problems(self, rows: Table, theta: np.ndarray) -> list[str]:
        """Doubts about the fitted `theta`, each with its remedy."""
        return []

    def obstacles(self, rows: Table) -> list[str]:
        """Settings that could hide a true effect, each with its remedy."""
        if self.sd.cdf(0.1) < 0.9:
            return []
        return ["Its prior allows hardly any sd. Widen it, as with sd=PCSd(1, 0.01)."]

    def meshes(self) -> list[Any]:
        """The meshes that it lives on."""
        return []


@dataclass(frozen=True, eq=False)
class FixedStructure(Structure, ABC):
    """A structure whose precision has no hyperparameter."""

    _values: np.ndarray = field(init=False, repr=False)
    _log_determinant: float = field(init=False, repr=False)

    def precision(self, theta: np.ndarray) -> np.ndarray:
        return self._values

    def log_determinant(self, theta: np.ndarray) -> Any:
        return self._log_determinant

    def _with_precision(self, matrix: sparse.sparray, reach: sparse.sparray, **more: Any) -> Self:
        """`reach` has a row for each set of nodes that a row of data can combine."""
        pattern = Pattern.of(matrix, abs(reach.T) @ abs(reach))
        values = pattern.values(matrix)
        log_determinant = Cholesky(pattern, values).log_determinant
        return self._with(pattern=pattern, _values=values, _log_determinant=log_determinant, **more)


def indicator(nodes: np.ndarray, size: int) -> sparse.csr_array:
    """A one at each row's node; an empty row where the node is -1."""
    rows = np.flatnonzero(nodes >= 0)
    return sparse.csr_array((np.ones(len(rows)), (rows, nodes[rows])), shape=(len(nodes), size))
