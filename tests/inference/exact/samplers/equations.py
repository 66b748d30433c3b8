"""The priors, structures and sharings of docs/model.md. A model gives only its data.

A hyperparameter is written as its prior's quantile at Φ(u), so that u is standard normal a priori.
A variance that piles up at zero then has a normal tail, and so has a range without end.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

import spatialcoda as sc

COEFFICIENT_VARIANCE = 1000.0


def sd_rate(prior):
    """sd is exponential, with P(sd > upper) = probability."""
    return -np.log(prior.probability) / prior.upper


def sd_at(u, prior, log_cdf=special.log_ndtr):
    return -log_cdf(-u) / sd_rate(prior)


def range_at(u, prior, log_cdf=special.log_ndtr):
    """1 / range is exponential, with P(range < lower) = probability."""
    return prior.lower * np.log(prior.probability) / log_cdf(u)


@dataclass(frozen=True)
class Spectrum:
    """A Matérn field at the rows, as Σ_j basis_j sd_j z_j with standard normal z.

    With G v = λ C v and vᵀC v = 1, Q = S C⁻¹ S / 4πκ² has the inverse Σ v vᵀ 4πκ² / (κ² + λ)².
    The first v is constant, with λ = 0, and its variance grows without bound with the range.
    """

    eigenvalues: np.ndarray
    basis: np.ndarray

    @classmethod
    def of(cls, mesh, projector):
        eigenvalues, vectors = linalg.eigh(mesh.stiffness().toarray(), mesh.mass().toarray())
        eigenvalues[0] = 0
        return cls(eigenvalues, projector @ vectors)

    def sds(self, field_range):
        kappa = 8**0.5 / field_range
        return (4 * np.pi) ** 0.5 * kappa / (kappa**2 + self.eigenvalues)


def projectors(model):
    """Each effect's dense A."""
    ends = np.cumsum([effect.structure.pattern.size for effect in model.effects], dtype=int)
    return np.split(model.latent.projector.toarray(), ends, axis=1)[:-1]


def design(model, predictors):
    """For a slice of the predictors: X as P × N × coefficients, their names, and the raw scale."""
    selection = model.latent.plain.selection[:, predictors]
    used = selection.any(axis=(0, 1))
    columns = np.einsum("nt,tpc->pnc", model.latent.plain.covariates, selection[..., used])
    names = [":".join(label) for label in model.survey.design.labels[used]]
    return columns, names, model.survey.design.to_raw[np.ix_(used, used)]


def smooth_kernels(model):
    """For each block of each smooth term, the name of its sd and the products of its columns."""
    design, kernels = model.survey.design, {}
    for text, smooth in design.smooths.items():
        columns = model.latent.covariates[:, design.smooth_slices[text]]
        blocks = np.split(columns, [smooth.bases.linear.shape[1]], axis=1)
        for name, block in zip(("linear", "curved"), blocks, strict=True):
            kernels[f"{design.smooth_labels[text]}.sd_{name}"] = block @ block.T
    return kernels


def half_cauchy_at(u):
    return 1 / np.tan(np.pi / 2 * special.ndtr(-u))


class Effect:
    """One effect, with covariance LLᵀ ⊗ A Q⁻¹ Aᵀ. Its u is the sd, any scales, and any range."""

    def __init__(self, sharing, projector):
        self.sharing = sharing
        self.structure = sharing.structure
        self.width = len(sharing.predictors)
        names = ["sd"]
        if isinstance(sharing, sc.Scaled):
            names += [f"scale[{part}]" for part in sharing.predictors[1:]]
        if isinstance(self.structure, sc.Matern):
            names.append("range")
            self.spectrum = Spectrum.of(self.structure.mesh, projector)
        else:
            precision = self.structure.pattern.matrix(self.structure.precision(np.empty(0)))
            self.spectrum = None
            self.fixed_kernel = projector @ np.linalg.solve(precision.toarray(), projector.T)
        self.names = [f"{sharing.name}.{name}" for name in names]

    def natural(self, u):
        values = [sd_at(u[0], self.structure.sd)]
        if isinstance(self.sharing, sc.Scaled):
            values.extend(self.sharing.prior.mean + self.sharing.prior.sd * u[1 : self.width])
        if self.spectrum is not None:
            values.append(range_at(u[-1], self.structure.range))
        return values

    def loadings(self, values):
        sd = values[0]
        if isinstance(self.sharing, sc.Shared):
            return np.full((self.width, 1), sd)
        if isinstance(self.sharing, sc.Scaled):
            return sd * np.array([1, *values[1 : self.width]])[:, None]
        if self.sharing.over == "parts":
            return sd * np.column_stack([np.eye(self.width), -np.ones(self.width)])
        return sd * np.eye(self.width)

    def kernel(self, values):
        """A Q⁻¹ Aᵀ without a field's constant term, and the sd of that term."""
        if self.spectrum is None:
            return self.fixed_kernel, 0.0
        root = self.spectrum.basis * self.spectrum.sds(values[-1])
        return root[:, 1:] @ root[:, 1:].T, root[0, 0]
