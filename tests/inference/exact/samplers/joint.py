"""Joint densities of θ and the latent values, for rows that are not normal.

Each model has one Matérn effect and an intercept for each predictor. With the field's spectrum,

    η_i = intercepts + slopes x_i + L Σ_j basis_ij sd_j z_j.

Two exact changes of variables ease the geometry. The intercepts give way to the mean of η over the
rows, which the data fix whatever the range. And z_j = w_j / √(1 + sd_j² ‖L‖² τ_j), where τ_j is a
guess of the data's information on term j: weak terms are non-centred, and strong ones centred.
"""

from abc import ABC, abstractmethod

import jax
import numpy as np
from jax import numpy as jnp
from jax.scipy import special, stats

from samplers import equations

jax.config.update("jax_enable_x64", True)


class JointDensity(ABC):
    """A subclass writes `loadings` and `log_likelihood`. A state is a dict of arrays.

    `own` in a state is the subclass's; `row_information` is what one row says of one field.
    """

    row_information: float
    own_size: int
    copies: int
    has_precision = True
    has_alr_predictors = True

    def __init__(self, model, predictors=slice(None), effect=0):
        self.sharing = model.effects[effect]
        self.structure = self.sharing.structure
        self.family = model.family
        self.values = model.latent.rows.values
        self.width = len(self.sharing.predictors)
        self.covariates = model.latent.covariates[:, 1:]
        _, self.coefficient_names, self.to_raw = equations.design(model, predictors)
        if self.has_precision:
            self.coefficient_names.append("precision:Intercept")
        self.names = [f"{self.sharing.name}.{name}" for name in self.sharing_names() + ["range"]]
        projector = equations.projectors(model)[effect]
        self.spectrum = equations.Spectrum.of(self.structure.mesh, projector)
        self.basis_mean = self.spectrum.basis[:, 1:].mean(axis=0)
        self.basis = self.spectrum.basis[:, 1:] - self.basis_mean
        self.information = self.row_information * (self.basis**2).sum(axis=0)

    def sharing_names(self):
        return ["sd"]

    @abstractmethod
    def loadings(self, own):
        """L, the reported hyperparameters of the sharing, and the log prior of `own`."""

    @abstractmethod
    def log_likelihood(self, eta, state):
        """For each row."""

    def start(self, rng):
        shapes = {
            "own": self.own_size,
            "range": (),
            "level": self.width,
            "slopes": (self.width, self.covariates.shape[1]),
            "field": (self.basis.shape[1], self.copies),
        }
        if self.has_precision:
            shapes["log_precision"] = ()
        return {name: jnp.asarray(0.3 * rng.normal(size=shape)) for name, shape in shapes.items()}

    def evaluate(self, state):
        """The log prior, each row's log likelihood, and what `report` needs."""
        loadings, natural, log_prior = self.loadings(state["own"])
        field_range = equations.range_at(state["range"], self.structure.range, special.log_ndtr)
        sds = self.spectrum.sds(field_range)
        signal = jnp.outer(sds[1:] ** 2 * self.information, (loadings**2).sum(axis=0))
        z = state["field"] / jnp.sqrt(1 + signal)
        log_prior -= (state["range"] ** 2 + (z**2).sum() + jnp.log1p(signal).sum()) / 2
        terms = sds[1:, None] * z
        eta = state["level"] + self.covariates @ state["slopes"].T + self.basis @ terms @ loadings.T

        # The intercepts plus the field's constant term are N(0, 1000 I + constant constantᵀ).
        total = state["level"] - loadings @ (self.basis_mean @ terms)
        variance = equations.COEFFICIENT_VARIANCE
        constant = sds[0] * self.spectrum.basis[0, 0] * loadings
        covariance = variance * np.eye(self.width) + constant @ constant.T
        log_prior += stats.multivariate_normal.logpdf(total, np.zeros(self.width), covariance)
        log_prior -= (state["slopes"] ** 2).sum() / (2 * variance)
        if self.has_precision:
            prior = self.family.precision_prior
            log_prior += stats.norm.logpdf(state["log_precision"], prior.mean, prior.sd)
        pieces = eta, jnp.append(natural, field_range), total, constant
        return log_prior, self.log_likelihood(eta, state), pieces

    def report(self, state, key):
        """The alr predictors, the hyperparameters, and the raw coefficients."""
        eta, natural, total, constant = self.evaluate(state)[2]
        variance = equations.COEFFICIENT_VARIANCE
        precision = jnp.eye(self.copies) + constant.T @ constant / variance
        noise = jnp.linalg.cholesky(precision) @ jax.random.normal(key, (self.copies,))
        intercepts = total - constant @ jnp.linalg.solve(
            precision, constant.T @ total / variance + noise
        )
        coefficients = self.to_raw @ jnp.column_stack([intercepts, state["slopes"]]).ravel()
        if self.has_precision:
            coefficients = jnp.append(coefficients, state["log_precision"])
        return eta if self.has_alr_predictors else eta[:, :0], natural, coefficients


def concentrations(eta, state):
    """α = φ μ, where μ is the inverse alr of η."""
    return jnp.exp(state["log_precision"]) * jax.nn.softmax(jnp.pad(eta, [(0, 0), (0, 1)]))


class ScaledDirichlet(JointDensity):
    """Three Dirichlet shares, with L = sd (1, scale)."""

    row_information = 2.0
    own_size = 2
    copies = 1

    def sharing_names(self):
        return ["sd", f"scale[{self.sharing.predictors[1]}]"]

    def loadings(self, own):
        sd = equations.sd_at(own[0], self.structure.sd, special.log_ndtr)
        scale = self.sharing.prior.mean + self.sharing.prior.sd * own[1]
        return sd * jnp.array([[1.0], [scale]]), jnp.array([sd, scale]), -(own @ own) / 2

    def log_likelihood(self, eta, state):
        """The density of the alr coordinates: Γ(φ) Π y^α / Γ(α)."""
        alpha = concentrations(eta, state)
        each = alpha * np.log(self.values) - special.gammaln(alpha)
        return special.gammaln(jnp.exp(state["log_precision"])) + each.sum(axis=1)


class Presence(JointDensity):
    """Parts are there independently with chance logistic(η), given that one is. L = sd I."""

    row_information = 0.1
    own_size = 1
    has_precision = False
    has_alr_predictors = False

    def __init__(self, model):
        self.copies = len(model.parts)
        super().__init__(model, predictors=slice(self.copies - 1, None), effect=1)
        self.present = self.values[:, model.family.optional] > 0

    def loadings(self, own):
        sd = equations.sd_at(own, self.structure.sd, special.log_ndtr)
        return sd * jnp.eye(self.width), sd, -(own @ own) / 2

    def log_likelihood(self, eta, state):
        log_none = -jax.nn.softplus(eta).sum(axis=1)
        log_pattern = (self.present * eta).sum(axis=1) + log_none
        return log_pattern - jnp.log(-jnp.expm1(log_none))


class FactorCounts(JointDensity):
    """Dirichlet-multinomial counts, with L = sd √K C Z of rank two.

    CCᵀ = I + 11ᵀ, and Z is uniform among K × 2 matrices of unit length. Only ZZᵀ matters, so on
    fixed orthogonal axes Z is rotated until Z₁₂ = 0, which leaves the Jacobian |Z₁₁|. Z is the
    direction of a free vector, whose length has an arbitrary density of its own.
    """

    row_information = 0.3
    copies = 2
    log_length_sd = 0.1

    def __init__(self, model):
        super().__init__(model)
        self.own_size = 2 * self.width
        root = np.linalg.cholesky(np.eye(self.width) + 1)
        logs = np.log(self.values + 0.5)
        whitened = np.linalg.solve(root, (logs[:, :-1] - logs[:, -1:]).T)
        self.axes = root @ np.linalg.eigh(np.cov(whitened))[1][:, ::-1]
        self.cells = np.nonzero(self.values)
        self.totals = self.values.sum(axis=1)
        log_factorials = special.gammaln(self.values + 1).sum(axis=1)
        self.log_arrangements = np.asarray(special.gammaln(self.totals + 1) - log_factorials)

    def loadings(self, own):
        sd = equations.sd_at(own[0], self.structure.sd, special.log_ndtr)
        free = jnp.insert(own[1:], 1, 0.0).reshape(self.width, 2)
        log_length = jnp.log((free**2).sum()) / 2
        log_prior = jnp.log(jnp.abs(free[0, 0])) - free.size * log_length
        log_prior -= (own[0] ** 2 + (log_length / self.log_length_sd) ** 2) / 2
        return sd * self.width**0.5 * self.axes @ free / jnp.exp(log_length), sd, log_prior

    def log_likelihood(self, eta, state):
        """n! Γ(φ) / Γ(φ + n) Π Γ(α + y) / (Γ(α) y!)."""
        alpha = concentrations(eta, state)[self.cells]
        each = special.gammaln(alpha + self.values[self.cells]) - special.gammaln(alpha)
        precision = jnp.exp(state["log_precision"])
        whole = special.gammaln(precision) - special.gammaln(precision + self.totals)
        return (self.log_arrangements + whole).at[self.cells[0]].add(each)
