"""The contract of a structure, which is a Gaussian field on M nodes and a map to the rows:

    u ~ N(0, Q(θ)⁻¹),    the field at the rows = A u + innovation.

Q is a sparse precision and A a sparse projector. The innovation is the part of the field at new
rows that the nodes do not determine.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple, Self, TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import spsolve_triangular

from meshes import Mesh
from spatialcoda.components.component import Component, Scalar, resolved
from spatialcoda.components.priors import DEFAULT_SD, PCSd
from spatialcoda.data.table import Table
from spatialcoda.linalg import Cholesky, Pattern
from spatialcoda.linalg.pattern import row_kron
from spatialcoda.runtime.findings import Finding

# What a saved file holds of a structure's nodes. Each structure has its own keys and types.
SavedNodes: TypeAlias = dict[str, Any]

# A prior could hide an effect if it puts at least this much mass below so small an sd.
_SMALL_SD = 0.1
_NEARLY_ALL_MASS = 0.9


@dataclass(frozen=True)
class BindingContext:
    """What a structure is bound to.

    Attributes
    ----------
    rows : Table
        The rows to fit.
    all_rows : Table
        Those, and the rows that were dropped. An area without data still belongs to its graph.
    budget : int
        The number of nodes that a structure can afford, if it chooses them itself.
    """

    rows: Table
    all_rows: Table
    budget: int


class Remeshing(NamedTuple):
    """A structure's answer when it is asked for a better mesh."""

    # The new structure, already bound; or None to keep the old one.
    structure: "Structure | None" = None
    # Whether the old one is kept only because the budget allows no better.
    over_budget: bool = False


@dataclass(frozen=True)
class Innovation:
    """What the nodes leave open in new rows, such as a new level or a time not observed.

    Row i gets ``basis[i] @ z[group[i]]``. Each group has a normal vector z, whose precision has
    the values `precision` on `pattern`. The groups are independent, unless they form a path.
    The lower triangle `steps` then takes the groups' z to independent vectors of that precision,
    and `correlation` gives that of two groups.
    """

    basis: sparse.csr_array
    group: np.ndarray
    pattern: Pattern
    precision: np.ndarray
    steps: sparse.csr_array | None = None
    correlation: Callable[[np.ndarray, np.ndarray], np.ndarray] = np.equal

    @classmethod
    def independent(cls, variance: np.ndarray, labels: np.ndarray) -> "Innovation | None":
        """Give the rows of each distinct label one normal number, with the rows' `variance`.

        Returns None if no row has any variance.
        """
        uncertain = variance > 0
        if not uncertain.any():
            return None
        sds = np.sqrt(np.where(uncertain, variance, 0))
        codes, _ = pd.factorize(pd.Series(labels).where(uncertain))
        # The other rows have code -1. Their basis is zero, so any group serves them.
        return cls(
            basis=sparse.csr_array(sds[:, None]),
            group=np.maximum(codes, 0),
            pattern=Pattern.of(sparse.eye_array(1)),
            precision=np.ones(1),
        )

    def covariances(self, size: int) -> np.ndarray:
        """Return the covariance within each run of `size` rows, as runs × size × size."""
        # The selected inverse must cover every pair of entries of z that a run combines.
        pattern = self.pattern | Pattern.linked_within(self.basis, size)
        precision = pattern.values(self.pattern.matrix(self.precision))
        runs = np.arange(len(self.group)).reshape(-1, size)
        products = (
            pattern.pairs_within(self.basis, runs) @ Cholesky(pattern, precision).selected_inverse
        )
        groups = self.group[runs]
        return products.reshape(-1, size, size) * self.correlation(
            groups[..., None], groups[:, None]
        )

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Return joint draws of all rows' innovations, as an array of rows × count."""
        group_count = self.group.max() + 1 if self.steps is None else self.steps.shape[0]
        z = Cholesky(self.pattern, self.precision).draw(group_count * count, rng)
        if self.steps is not None:
            by_group = z.reshape(-1, group_count, count).swapaxes(0, 1)
            path = spsolve_triangular(self.steps, by_group.reshape(group_count, -1))
            z = path.reshape(by_group.shape).swapaxes(0, 1)
        to_rows = row_kron(self.basis, indicator(self.group, group_count))
        return to_rows @ z.reshape(-1, count)


@dataclass(frozen=True)
class Projection:
    """The map from a structure's nodes to some rows.

    Attributes
    ----------
    weights : rows × nodes
        The projector A.
    valid : array of bool
        It is False for a row that lies outside a mesh or has a missing value.
    innovation : Innovation, optional
        What the rows have beyond A u.
    """

    weights: sparse.csr_array
    valid: np.ndarray
    innovation: Innovation | None = None

    def take(self, rows: np.ndarray) -> "Projection":
        """Return the map to these rows. One that is taken twice has the same innovation."""
        innovation = self.innovation
        if innovation is not None:
            innovation = replace(
                innovation, basis=innovation.basis[rows], group=innovation.group[rows]
            )
        return Projection(self.weights[rows], self.valid[rows], innovation)

    def times(self, factors: np.ndarray) -> "Projection":
        """Multiply each row by its factor. A row whose factor is missing becomes invalid."""
        scaling = sparse.diags_array(np.nan_to_num(factors), format="csr")
        innovation = self.innovation
        if innovation is not None:
            innovation = replace(innovation, basis=scaling @ innovation.basis)
        return Projection(scaling @ self.weights, self.valid & np.isfinite(factors), innovation)


@dataclass(frozen=True, eq=False)
class Structure(Component, ABC):
    """A Gaussian field of unit variance on some nodes. It knows nothing of compositions.

    A subclass follows the rules of `Component`, and writes four methods:

    - `bind` chooses the nodes. It returns a copy with `pattern` set, which holds every entry of
      the precision Q that is not zero for some `theta`.
    - `precision` returns Q's values on `pattern`, and `log_determinant` returns log det Q. Each
      takes one `theta`, which may be complex.
    - `project` returns the projector A for any rows. It takes one real `theta`.

    Q must be positive definite, because the engine knows no constraints. Put a constraint into
    the basis of the nodes, as `intrinsic.zero_sum_basis` does. Scale Q so that the field's
    typical variance is one: the sharing supplies the sd, and its prior relies on that scale.
    If Q has no hyperparameter, subclass `FixedStructure`.

    The other members have defaults. Override them as follows.

    - With hyperparameters, write `priors`, and `start` if zero is a poor guess.
    - If `bind` makes choices or checks the data, write `nodes` and `restore`. A saved file then
      keeps its meaning when those rules change.
    - To declare what the rows must hold, write `columns`, `optional_columns`, `covariates` and
      `needs_coordinates`. An option called `column` is declared already.
    - If a row combines far fewer pairs of nodes than `pattern` holds, write `links`.
    - To advise the user, write `check_new_rows`, `problems` and `obstacles`.
    - On a mesh, write `meshes`. To adapt it to a fit, write `may_refine`, `refined` and `widened`.

    Attributes
    ----------
    spatial : bool
        A class sets it if it describes space. Its effect is then called "spatial", and it can be
        the first argument of `SpaceTime`.
    sd : PCSd
        The prior on the effect's sd. The sharing reads it; it is no part of this `theta`.
    pattern : Pattern
        The positions of Q's entries. Its `size` is the number of nodes.
    """

    spatial: ClassVar[bool] = False
    sd: PCSd | None = field(default=None, kw_only=True)
    pattern: Pattern = field(init=False, repr=False)

    def __post_init__(self) -> None:
        if self.sd is None:
            object.__setattr__(self, "sd", DEFAULT_SD)
        self._expect(sd=PCSd)

    @abstractmethod
    def bind(self, context: BindingContext) -> Self:
        """Return a copy with its nodes, `pattern` and every default fixed.

        Raises `DataError` if the rows do not suit the structure.
        """

    def nodes(self) -> SavedNodes:
        """Return what `bind` made of the data, to be saved. Resolved options are saved anyway."""
        return {}

    def restore(self, context: BindingContext, nodes: SavedNodes) -> Self:
        """Return a copy on these `nodes`. Unlike `bind` it chooses nothing, and refuses nothing."""
        return self.bind(context)

    @abstractmethod
    def precision(self, theta: np.ndarray) -> np.ndarray:
        """Return the values of Q on `pattern`."""

    @abstractmethod
    def log_determinant(self, theta: np.ndarray) -> Scalar:
        """Return log det Q, with its constant, which the evidence needs."""

    @abstractmethod
    def project(self, table: Table, theta: np.ndarray) -> Projection:
        """Return the map from the nodes to any rows. Mark a row invalid if it has no place.

        For the rows that were bound the map may not depend on `theta`, as a fit computes it once.
        """

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns that it reads. By default that is its option `column`, if it has one."""
        if hasattr(self, "column") and self.column is not None:
            return (self.column,)
        return ()

    @property
    def optional_columns(self) -> tuple[str, ...]:
        """Those of the columns that new rows may lack."""
        return ()

    @property
    def place_columns(self) -> tuple[str, ...]:
        """Those of the columns that name a row's place."""
        return self.columns if self.spatial else ()

    @property
    def covariates(self) -> tuple[str, ...]:
        """Those of the columns along which it continues a trend beyond the data."""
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
        """Return the `theta` at which the search begins."""
        return np.zeros(len(self.priors()))

    def rough_start(self) -> np.ndarray:
        """Return a `theta` at which the rows are nearly independent, as noise would leave them."""
        return self.start()

    def check_new_rows(self, table: Table) -> None:
        """Judge new rows as a whole: report a reprojection, or refuse a likely mistake."""

    @property
    def may_refine(self) -> bool:
        """Whether `refined` or `widened` can ever return a new structure."""
        return False

    def refined(self, context: BindingContext, theta: np.ndarray) -> Remeshing:
        """Offer a finer version, if the fitted `theta` calls for one and the budget allows it."""
        return Remeshing()

    def widened(self, context: BindingContext, theta: np.ndarray) -> Remeshing:
        """Offer a version that reaches farther beyond the rows, if the fitted `theta` needs one."""
        return Remeshing()

    def problems(self, rows: Table, theta: np.ndarray) -> list[Finding]:
        """List doubts about the fitted `theta`, for `Fit.check`."""
        return []

    def obstacles(self, rows: Table) -> list[str]:
        """List the settings that could hide a true effect, each with its remedy.

        `Fit.check` asks for them when the effect's sd has collapsed to zero.
        """
        if resolved(self.sd).cdf(_SMALL_SD) < _NEARLY_ALL_MASS:
            return []
        return ["Its prior allows hardly any sd. Widen it, as with sd=PCSd(1, 0.01)."]

    def meshes(self) -> list[Mesh]:
        """Return the meshes that it lives on."""
        return []


@dataclass(frozen=True, eq=False)
class FixedStructure(Structure, ABC):
    """A structure whose precision has no hyperparameter.

    A subclass writes `project`, and a `bind` that returns the copy made by `_with_precision`.
    """

    _precision: np.ndarray = field(init=False, repr=False)
    _log_determinant: float = field(init=False, repr=False)

    def precision(self, theta: np.ndarray) -> np.ndarray:
        return self._precision

    def log_determinant(self, theta: np.ndarray) -> Scalar:
        return self._log_determinant

    def _with_precision(self, matrix: sparse.sparray, supports: sparse.sparray) -> Self:
        """Return a copy whose Q is this matrix.

        `supports` has a row for each set of nodes that a row of data can combine. Their pairs
        join the pattern, so that their covariances are kept.
        """
        pattern = Pattern.of(matrix, abs(supports.T) @ abs(supports))
        precision = pattern.values(matrix)
        log_determinant = Cholesky(pattern, precision).log_determinant
        return self._with(pattern=pattern, _precision=precision, _log_determinant=log_determinant)


def indicator(nodes: np.ndarray, size: int) -> sparse.csr_array:
    """Return a projector with a one at each row's node, and an empty row where the node is -1."""
    rows = np.flatnonzero(nodes >= 0)
    return sparse.csr_array((np.ones(len(rows)), (rows, nodes[rows])), shape=(len(nodes), size))
