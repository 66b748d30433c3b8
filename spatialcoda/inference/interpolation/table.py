"""The table holds the decoupled solver's sparse work, on a lattice in Q's theta and in λ.

A decoupled coordinate with signal-to-noise ratio λ has the covariance Ω_λ over the N rows:

    Ω_λ = I + λ A Q⁻¹ Aᵀ,                    P_λ = Q + λ AᵀA,
    log det Ω_λ = log det P_λ − log det Q,    Ω_λ⁻¹ = I − λ A P_λ⁻¹ Aᵀ.

Let Y = [X Z] hold the covariates and the rows' alr coordinates, and write Y = O R, where O has r
orthonormal columns. The coordinate then enters the evidence only through log det Ω_λ and OᵀΩ_λ⁻¹O.
Neither depends on the sharing, the family or the coordinate, so one table serves them all.

The lattice is even in x, where λ = λ₀ sinh²(x / 2). That is log λ for a strong field. No direction
feels a field below λ₀, so a few points reach to zero, beyond which they are mirrored.

A lattice point is computed when it is first needed. Its values depend on nothing but its position.
"""

from typing import ClassVar, Literal, NamedTuple

import numpy as np

from spatialcoda.inference import settings
from spatialcoda.inference.interpolation.window import StoredWindow, Window
from spatialcoda.inference.latent.decoupled import Decoupled
from spatialcoda.linalg import Cholesky
from spatialcoda.numerics.batches import cholesky
from spatialcoda.numerics.lattice import Stencils, stencils
from spatialcoda.runtime.compiling import compiled
from spatialcoda.runtime.errors import NoSolution
from spatialcoda.runtime.threads import batched_map

# The table reaches this far in the structure's theta, on either side of zero.
_LARGEST_THETA = 12.0
# These are the lattice's spacings in that theta and in x. With wider ones, WAIC would err by
# more than its integration does.
_SPACINGS = np.array([0.35, 0.7])
# The probed nodes hold about this many values of the fields.
_PROBED_VALUES = 192

# This holds the structure's one hyperparameter, or nothing if it has none.
StructureTheta = tuple[float, ...]
# This holds the structure's theta, and then λ.
LatticePoint = tuple[float, ...]


class Location(NamedTuple):
    """This says how to interpolate the table for some values of theta."""

    lattice_points: list[LatticePoint]
    # Each one's √λ, which is negative if the point is mirrored.
    lattice_roots: np.ndarray
    # There is one for each λ of each theta in turn.
    stencils: Stencils
    # The table reaches these thetas. For the others, the interpolated values mean nothing.
    in_reach: np.ndarray

    @property
    def ratios_per_theta(self) -> int:
        """The number of λ that each theta has."""
        return len(self.stencils.nodes) // len(self.in_reach)

    def stencils_of(self, thetas: slice) -> Stencils:
        """Return the stencils of a run of the thetas."""
        ratios = self.ratios_per_theta
        return self.stencils.take(slice(thetas.start * ratios, thetas.stop * ratios))


class EvidenceTable:
    """This table takes one sparse factor of P_λ for each lattice point.

    Attributes
    ----------
    solver
        The solver of the model that the table was made for. Other models may share the table.
    orthonormal : N × r
        O.
    reduced : r × the columns of Y
        R, which is OᵀY.
    probed_nodes
        An even spread of the nodes that the data touch.
    """

    name: ClassVar[Literal["factors", "spectra"]] = "factors"

    def __init__(self, solver: Decoupled) -> None:
        model = solver.model
        columns = model.scaled_columns()
        self.solver = solver
        self.orthonormal = _orthonormal_basis(columns)
        self.reduced = self.orthonormal.T @ columns
        # Each column of Y is spanned by the columns of O up to its own.
        self._triangle = np.tri(columns.shape[1], len(self.reduced), dtype=bool)
        self._projected = model.scaled_projector.T @ self.orthonormal
        touched = np.unique(model.projector.indices)
        stride = len(touched) * model.selection.shape[1] // _PROBED_VALUES + 1
        self.probed_nodes = touched[::stride]

        # Above the greatest λ, the inverse of Ω_λ is lost in rounding.
        projector_squares = max((model.scaled_projector.data**2).sum(), 1e-30)
        self._weak_root = 0.5 / projector_squares**0.5  # √λ₀
        self._greatest_signal_to_noise = 1e10 * len(columns) / projector_squares

        self._priors: dict[StructureTheta, tuple[np.ndarray, float]] = {}
        self._evidence: dict[LatticePoint, np.ndarray] = {}
        self._moments: dict[LatticePoint, tuple[np.ndarray, np.ndarray]] = {}

    def locate(
        self,
        structure_thetas: np.ndarray,
        signal_to_noise: np.ndarray,
        order: int,
        fineness: float = 0,
    ) -> Location:
        """Find the lattice points around some thetas (n × 0 or 1), each with several λ (n × k).

        Each λ reads `order` lattice points along each axis. The lattice's spacing is halved
        `fineness` times.
        """
        strengths = 2 * np.arcsinh(np.sqrt(signal_to_noise.clip(0)) / self._weak_root)
        in_reach = (np.abs(structure_thetas) < _LARGEST_THETA).all(axis=1)
        in_reach &= (signal_to_noise < self._greatest_signal_to_noise).all(axis=1)
        if in_reach.any():
            # A theta out of reach borrows the position of one within it, and so adds no work.
            substitutes = np.where(in_reach, np.arange(len(in_reach)), in_reach.argmax())
            structure_thetas = structure_thetas[substitutes]
            strengths = strengths[substitutes]
        else:
            structure_thetas = np.zeros_like(structure_thetas)
            strengths = np.zeros_like(strengths)

        repeated_thetas = np.repeat(structure_thetas, strengths.shape[1], axis=0)
        positions = np.column_stack([repeated_thetas, strengths.ravel()])
        spacings = _SPACINGS[-positions.shape[1] :] / 2**fineness
        # The lattice is moved by half a step in x, so that none of its points has λ = 0.
        shifts = np.eye(len(spacings))[-1] / 2
        indices, on_lattice = stencils(positions / spacings - shifts, order)
        points = (indices + shifts) * spacings
        roots = self._weak_root * np.sinh(points[:, -1] / 2)
        points[:, -1] = roots**2
        return Location(list(map(tuple, points.tolist())), roots, on_lattice, in_reach)

    def evidence(self, lattice_points: list[LatticePoint]) -> np.ndarray:
        """Return log det Ω_λ and OᵀΩ_λ⁻¹O, in a row from `_packed` for each lattice point."""
        missing = [point for point in dict.fromkeys(lattice_points) if point not in self._evidence]
        if missing:
            # Many lattice points share one Q, so it is cached before the threads ask for it.
            for point in missing:
                self._prior(point[:-1])
            self._evidence.update(zip(missing, self._compute_evidence(missing), strict=True))
        rows = np.array([self._evidence[point] for point in lattice_points])
        # The shape is spelled out for a model with no effect, which reads no lattice point.
        return rows.reshape(len(lattice_points), 1 + len(self.reduced) + self._triangle.sum())

    def unpacked(self, rows: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray]:
        """Return log det Ω_λ and RᵀUD, from rows of `evidence` (thetas × active × numbers).

        The second has `width` coordinates. Those that are not active have Ω_λ = I, and so get Rᵀ.
        """
        rank = len(self.reduced)
        columns = np.empty((len(rows), width, *self.reduced.T.shape))
        _unpack_triangles(rows, np.exp(rows[..., 1 : 1 + rank]), columns)
        columns[:, rows.shape[1] :] = self.reduced.T
        return rows[..., 0], columns

    def window(self, lattice_points: list[LatticePoint]) -> Window:
        """Return what a mixture reads at these lattice points."""
        nodes, rank = self._projected.shape
        means = np.empty((nodes, len(lattice_points), rank))
        covariances = np.empty((len(self.solver.link_indices), len(lattice_points)))

        def fill(index: int) -> None:
            means[:, index], covariances[:, index] = self._moments_at(lattice_points[index])

        batched_map(fill, range(len(lattice_points)))
        return StoredWindow(
            self.solver.model, self.orthonormal, self.probed_nodes, means, covariances
        )

    def _compute_evidence(self, lattice_points: list[LatticePoint]) -> np.ndarray:
        """Compute the rows of `evidence` for lattice points that are not yet cached."""
        results = batched_map(self._evidence_at, lattice_points)
        log_determinants, grams = zip(*results, strict=True)
        return self._packed(np.array(log_determinants), np.array(grams))

    def _prior(self, structure_theta: StructureTheta) -> tuple[np.ndarray, float]:
        """Return Q's values on the pattern of P_λ, and log det Q, which is NaN if Q fails."""
        if structure_theta not in self._priors:
            structure = self.solver.model.effects[0].structure
            theta = np.array(structure_theta)
            precision = np.zeros(len(self.solver.projector_gram))
            try:
                precision[self.solver.prior_indices] = structure.precision(theta)
                self._priors[structure_theta] = precision, float(structure.log_determinant(theta))
            except NoSolution:
                self._priors[structure_theta] = precision, np.nan
        return self._priors[structure_theta]

    def _factor(
        self, structure_theta: StructureTheta, signal_to_noise: float
    ) -> tuple[Cholesky, float]:
        """Return the Cholesky factor of P_λ, and log det Ω_λ."""
        prior_precision, prior_log_determinant = self._prior(structure_theta)
        precision = prior_precision + signal_to_noise * self.solver.projector_gram
        factor = Cholesky(self.solver.model.pattern, precision)
        return factor, factor.log_determinant - prior_log_determinant

    def _evidence_at(self, point: LatticePoint) -> tuple[float, np.ndarray]:
        """Return log det Ω_λ and OᵀΩ_λ⁻¹O. The first is NaN if P_λ has no factor."""
        identity = np.eye(self.orthonormal.shape[1])
        signal_to_noise = point[-1]
        try:
            factor, log_determinant = self._factor(point[:-1], signal_to_noise)
        except NoSolution:
            return np.nan, identity
        whitened = factor.whiten(self._projected)
        return log_determinant, identity - signal_to_noise * whitened.T @ whitened

    def _moments_at(self, point: LatticePoint) -> tuple[np.ndarray, np.ndarray]:
        """Return λ P_λ⁻¹AᵀO, and λ P_λ⁻¹ on the links. Small ones are kept for other fits."""
        if point in self._moments:
            return self._moments[point]
        signal_to_noise = point[-1]
        factor, _ = self._factor(point[:-1], signal_to_noise)
        inverse_on_links = factor.selected_inverse[self.solver.link_indices]
        moments = (
            signal_to_noise * factor.solve(self._projected),
            signal_to_noise * inverse_on_links,
        )
        if self._projected.size + len(inverse_on_links) < settings.CACHE_CELLS:
            self._moments[point] = moments
        return moments

    def _packed(self, log_determinants: np.ndarray, grams: np.ndarray) -> np.ndarray:
        """Put each log det Ω_λ and OᵀΩ_λ⁻¹O into one row of numbers, which can be interpolated.

        Write that matrix as U D² Uᵀ, with D diagonal, and U lower triangular with a diagonal of
        ones. A row holds log det Ω_λ, or NaN if the matrix is singular; then log D; and last the
        lower triangle of RᵀU. Any such row stands for a positive definite matrix.
        """
        roots, valid = cholesky(grams)
        diagonals = np.diagonal(roots, 0, 1, 2)
        columns = (self.reduced.T @ (roots / diagonals[:, None]))[:, self._triangle]
        log_determinants = np.where(valid, log_determinants, np.nan)
        return np.column_stack([log_determinants, np.log(diagonals), columns])


@compiled
def _unpack_triangles(rows: np.ndarray, scales: np.ndarray, columns: np.ndarray) -> None:
    """Write RᵀUD into the active coordinates of `columns`. `scales` holds D."""
    count, active, rank = scales.shape
    for theta in range(count):
        for k in range(active):
            scale, start = scales[theta, k], 1 + rank
            for i in range(columns.shape[2]):
                length = min(i + 1, rank)
                column, entries = columns[theta, k, i], rows[theta, k, start : start + length]
                for j in range(length):
                    column[j] = entries[j] * scale[j]
                for j in range(length, rank):
                    column[j] = 0.0
                start += length


def _orthonormal_basis(columns: np.ndarray) -> np.ndarray:
    """Return orthonormal columns that span these, of which some may be redundant."""
    residual_norms = np.abs(np.diagonal(np.linalg.qr(columns, mode="r")))
    if len(residual_norms) == len(columns):
        # With no more rows than columns, the basis spans all vectors.
        return np.linalg.qr(columns)[0]
    norms = np.linalg.norm(columns, axis=0)
    independent = np.flatnonzero(residual_norms > settings.RANK_TOLERANCE * norms)
    return np.linalg.qr(columns[:, independent])[0]
