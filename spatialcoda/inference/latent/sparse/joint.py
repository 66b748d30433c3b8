"""The joint log density of the rows and the latent values at one θ, and its Hessian.

The unknowns x = (β, u) are the coefficients, and then the entries of every effect's unit fields U.
The predictors are linear in them: η = X B + A U Lᵀ = J x. Less the prior's normalising constant,

    f(x) = Σ_i ℓ_i(η_i) − ½ (β − β₀)ᵀ Π (β − β₀) − ½ uᵀ (Q ⊗ I) u,
    ∇f   = Jᵀg − (Π (β − β₀), (Q ⊗ I) u),
    H    = JᵀWJ + diag(Π, Q ⊗ I),

where g and W hold the rows' gradients and negative Hessians, and β₀ and Π are the coefficients'
prior mean and precision. The block H_uu is sparse, but the columns of β are dense. So only H_uu is
factored, and β is solved for by the Schur complement:

    S⁻¹ = H_ββ − H_βu H_uu⁻¹ H_uβ,    log det H = log det S⁻¹ + log det H_uu.
"""

import numpy as np
from scipy import sparse

from spatialcoda.inference.conditional import inverse_and_log_determinant
from spatialcoda.inference.latent.newton import JointPoint
from spatialcoda.inference.latent.sparse.hessian import FieldHessian
from spatialcoda.inference.latent.sparse.layout import Layout
from spatialcoda.likelihoods.base import RowTermsAt


class SparseJoint:
    """The function f at one theta.

    Attributes
    ----------
    coefficient_count
        The length of β, which is where u begins in x.
    loadings : M × P × R
        Each node's L, padded with zeros as in the `Layout`.
    coefficient_precision, prior_log_determinant
        Π, and log det diag(Π, Q ⊗ I).
    hessian, prior_values
        The pattern of H_uu, and the prior's part of its values.
    """

    def __init__(
        self, layout: Layout, hessian: FieldHessian, theta: np.ndarray, terms_at: RowTermsAt
    ) -> None:
        model = layout.model
        self.model = model
        self.layout = layout
        self.theta = theta
        self.psi = theta[model.psi]
        self._terms_at = terms_at

        _, width, self.coefficient_count = model.selection.shape
        self.size = self.coefficient_count + layout.size
        node_count, most_copies = layout.used.shape
        self.loadings = np.zeros((node_count, width, most_copies))
        self.coefficient_precision, self.prior_log_determinant = model.precision_at(theta)
        # Each effect has the positions of its unknowns in u, and its Q.
        self._field_priors: list[tuple[np.ndarray, sparse.csr_array]] = []
        precisions = []
        for effect in model.effects:
            loadings = effect.sharing.embedded_loadings(theta[effect.sharing_theta])
            copies = loadings.shape[1]
            self.loadings[effect.nodes, :, :copies] = loadings

            structure = effect.structure
            structure_theta = theta[effect.structure_theta]
            precision = structure.precision(structure_theta)
            precisions.append(precision)
            unknowns = layout.unknowns_of(effect.nodes)
            self._field_priors.append((unknowns, structure.pattern.matrix(precision)))
            self.prior_log_determinant += copies * structure.log_determinant(structure_theta)
        self.hessian = hessian
        self.prior_values = hessian.prior_values(precisions)

    def nodes(self, x: np.ndarray) -> np.ndarray:
        """Return F = U Lᵀ, the effects at their nodes."""
        unit_fields = self.layout.padded(x[self.coefficient_count :])
        return np.einsum("mpr,mr->mp", self.loadings, unit_fields)

    def predictors(self, x: np.ndarray) -> np.ndarray:
        """Return η = J x."""
        model = self.model
        fixed_effects = model.covariates @ (model.selection @ x[: self.coefficient_count])
        return fixed_effects + model.projector @ self.nodes(x)

    def pull_back(self, by_eta: np.ndarray) -> np.ndarray:
        """Multiply by Jᵀ, which turns a gradient by η into one by x."""
        by_coefficients = np.tensordot(self.model.covariates.T @ by_eta, self.model.selection)
        by_fields = np.einsum("mpr,mp->mr", self.loadings, self.layout.nodes_from_rows @ by_eta)
        return np.concatenate([by_coefficients, by_fields[self.layout.used]])

    def at(self, x: np.ndarray, _previous: JointPoint | None = None) -> JointPoint:
        """Evaluate f and its gradient. The optimiser passes its last point, which is not needed."""
        model = self.model
        count = self.coefficient_count
        eta = self.predictors(x)
        rows = self._terms_at(eta)

        deviation = np.concatenate([x[:count] - model.prior_mean, x[count:]])
        # The penalty is the negative log prior, so its gradient is the precision times that.
        penalty_gradient = np.empty_like(x)
        penalty_gradient[:count] = self.coefficient_precision @ deviation[:count]
        for unknowns, precision in self._field_priors:
            penalty_gradient[count + unknowns] = precision @ x[count + unknowns]

        value = float(rows.value - deviation @ penalty_gradient / 2)
        gradient = self.pull_back(rows.score) - penalty_gradient
        return JointPoint(value, gradient, eta, rows.score, rows.curvature)

    def factored(self, curvature: np.ndarray) -> "SparseSystem":
        """Factor H for this W."""
        return SparseSystem(self, curvature)


class SparseSystem:
    """The factored H for one W of the rows. Raises `NoSolution` unless it is positive definite.

    Attributes
    ----------
    link_curvature : row links × P × P
        AᵀWA, the rows' negative Hessian in F.
    cross_curvature : M × P × coefficients
        AᵀWX, their negative mixed derivative in F and β.
    factor
        The Cholesky factor of H_uu.
    solved_cross : unknowns × coefficients
        H_uu⁻¹ H_uβ. The mean of u given β falls by this much for a unit rise in each coefficient.
    coefficient_covariance
        S, the block of H⁻¹ that belongs to β.
    log_determinant
        log det H.
    """

    def __init__(self, joint: SparseJoint, curvature: np.ndarray) -> None:
        model = joint.model
        layout = joint.layout
        _, width, self._coefficient_count = model.selection.shape
        flat_selection = model.selection.reshape(-1, self._coefficient_count)
        matrix_entries = len(flat_selection)

        link_curvature = layout.links_from_rows @ curvature.reshape(-1, width**2)
        self.link_curvature = link_curvature.reshape(-1, width, width)
        self.factor = joint.hessian.factor(joint.prior_values, joint.loadings, self.link_curvature)

        # Row i holds W_i times each of its covariates: P × p × P, flattened.
        weighted_covariates = curvature[:, :, None, :] * model.covariates[:, None, :, None]
        weighted_covariates = weighted_covariates.reshape(len(curvature), -1)
        self.cross_curvature = (layout.nodes_from_rows @ weighted_covariates).reshape(
            -1, width, matrix_entries
        ) @ flat_selection
        cross_block = (joint.loadings.mT @ self.cross_curvature)[layout.used]  # H_uβ
        self.solved_cross = self.factor.solve(cross_block)

        weighted_gram = (model.covariates.T @ weighted_covariates).reshape(matrix_entries, -1)
        information = flat_selection.T @ weighted_gram @ flat_selection
        schur = information + joint.coefficient_precision - cross_block.T @ self.solved_cross
        self.coefficient_covariance, schur_log_determinant = inverse_and_log_determinant(schur)
        self.log_determinant = schur_log_determinant + self.factor.log_determinant

    def solve(self, right: np.ndarray) -> np.ndarray:
        """Return H⁻¹ times a vector, by block elimination."""
        right_beta = right[: self._coefficient_count]
        right_u = right[self._coefficient_count :]
        beta = self.coefficient_covariance @ (right_beta - self.solved_cross.T @ right_u)
        u = self.factor.solve(right_u) - self.solved_cross @ beta
        return np.concatenate([beta, u])
