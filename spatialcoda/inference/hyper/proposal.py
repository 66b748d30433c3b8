"""A proposal for theta is a mixture of Box–Cox densities, at first one for each mode.

    q(theta) = Σ_c share_c · f(z_c) · |det ∂z_c / ∂theta|,

where z_c holds theta's normal scores under component c, and f is a standard normal or t density.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from spatialcoda.inference import settings
from spatialcoda.inference.hyper.boxcox import BoxCoxNormal
from spatialcoda.inference.hyper.mode import Mode
from spatialcoda.numerics.weights import effective_size, log_sum, resampled

# The radius of a t is computed at these normal scores, and interpolated between them.
_RADIUS_SCORES = np.linspace(-5.5, 5.5, 45)
# A fit reads this many points for each hyperparameter, and four times that for each component.
_POINTS_PER_AXIS = 64
_EM_STEPS = 2
# A split is a logistic step of this slope, in scores that are cut off at the second number.
_SPLIT_SHARPNESS = 3.0
_FARTHEST_SCORE = 4.0
# A component's fit skips the points that have less than this fraction of its mean weight.
_LEAST_MEMBERSHIP = 0.02


@dataclass(frozen=True)
class Proposal:
    """A proposal mixes its components in these shares.

    With finite degrees of `freedom` the scores follow a t, so that no importance ratio is huge.
    """

    components: tuple[BoxCoxNormal, ...]
    shares: np.ndarray
    freedom: float = np.inf

    @classmethod
    def around(cls, modes: Sequence[Mode]) -> "Proposal":
        """Mix Laplace's approximations at the modes, each in proportion to its mass."""
        components = (BoxCoxNormal.normal(mode.point.theta, mode.covariance) for mode in modes)
        return cls(tuple(components), special.softmax([mode.log_mass for mode in modes]))

    @property
    def size(self) -> int:
        """Return the number of hyperparameters."""
        return len(self.components[0].centre)

    def defensive(self) -> "Proposal":
        """Widen the proposal and its tails, since it finds only the mass where it sends points."""
        # The factor falls with the size, so that about the same share of the points counts.
        factor = 1 + settings.INFLATION / np.sqrt(self.size)
        components = tuple(replace(normal, root=factor * normal.root) for normal in self.components)
        shares = np.maximum(self.shares, settings.LEAST_SHARE)
        # A shape that takes several components is never matched well, so their tails are heavier.
        freedom = settings.TAIL_FREEDOM + (self.size if len(shares) == 1 else 0)
        return Proposal(components, shares / shares.sum(), freedom)

    def draw(self, uniform: np.ndarray) -> np.ndarray:
        """Turn each row of `size` + 2 uniform numbers into a theta.

        The first `size` give the normal scores, the next a t's radius, and the last a component.
        """
        scores = special.ndtri(uniform[:, :-2])
        if np.isfinite(self.freedom):
            squares = special.chdtri(self.freedom, special.ndtr(_RADIUS_SCORES))
            log_radii = np.log(self.freedom / squares) / 2
            radii = np.exp(np.interp(special.ndtri(uniform[:, -2]), _RADIUS_SCORES, log_radii))
            scores = scores * radii[:, None]
        owners = np.searchsorted(np.cumsum(self.shares)[:-1], uniform[:, -1])
        thetas = np.empty_like(scores)
        for number, component in enumerate(self.components):
            thetas[owners == number] = component.transform(scores[owners == number])
        return thetas

    def log_densities(self, thetas: np.ndarray) -> np.ndarray:
        """Return the log of each component's density times its share: components × points."""
        pairs = [component.normal_scores(thetas) for component in self.components]
        squares = np.array([np.einsum("na,na->n", scores, scores) for scores, _ in pairs])
        log_jacobians = np.array([log_jacobian for _, log_jacobian in pairs])
        if np.isfinite(self.freedom):
            power = (self.freedom + self.size) / 2
            kernel = special.gammaln(power) - special.gammaln(self.freedom / 2)
            kernel -= self.size / 2 * np.log(self.freedom * np.pi)
            kernel -= power * np.log1p(squares / self.freedom)
        else:
            kernel = -(squares + self.size * np.log(2 * np.pi)) / 2
        return kernel + log_jacobians + np.log(self.shares)[:, None]

    def log_density(self, thetas: np.ndarray) -> np.ndarray:
        """Return log q at each theta."""
        return log_sum(self.log_densities(thetas))

    def fitted(self, thetas: np.ndarray, weights: np.ndarray) -> "Proposal":
        """Fit the mixture to a weighted sample, by a few steps of expectation–maximisation."""
        thetas, weights = self._resampled(thetas, weights)
        proposal = self
        steps = 1 if len(self.components) == 1 else _EM_STEPS
        for _ in range(steps):
            memberships = special.softmax(proposal.log_densities(thetas), axis=0) * weights
            components = [
                self._refitted(component, thetas, members)
                for component, members in zip(proposal.components, memberships, strict=True)
            ]
            shares = memberships.sum(axis=1) + 1e-12
            proposal = replace(proposal, components=tuple(components), shares=shares)
        return proposal

    def split(self, thetas: np.ndarray, weights: np.ndarray) -> "Proposal":
        """Put two components in place of the largest, if the points suffice to fit both.

        They divide it across its skewness E z|z|², which points from a funnel's neck to its mouth.
        """
        thetas, weights = self._resampled(thetas, weights)
        largest = int(self.shares.argmax())
        component = self.components[largest]
        members = special.softmax(self.log_densities(thetas), axis=0)[largest] * weights
        scores = component.normal_scores(thetas)[0].clip(-_FARTHEST_SCORE, _FARTHEST_SCORE)
        skewness = (members * (scores**2).sum(axis=1)) @ scores
        side = special.expit(_SPLIT_SHARPNESS * scores @ skewness / np.linalg.norm(skewness))
        halves = [members * side, members * (1 - side)]
        if not min(map(effective_size, halves)) > 2 * self.points_for_a_fit:
            return self
        components = list(self.components)
        components[largest : largest + 1] = [
            self._refitted(component, thetas, half) for half in halves
        ]
        shares = list(self.shares)
        shares[largest : largest + 1] = [half.sum() for half in halves]
        return replace(self, components=tuple(components), shares=np.array(shares))

    @property
    def points_for_a_fit(self) -> float:
        """Return the effective number of points that it takes to fit a component's covariance."""
        return self.size * max(self.size / 3, 2) + 4

    def _resampled(self, thetas: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Cut a sample down to the points that a fit reads, with new weights."""
        count = _POINTS_PER_AXIS * (4 * len(self.components) + self.size)
        picks, repeats = np.unique(resampled(weights, count), return_counts=True)
        return thetas[picks], repeats / count

    def _refitted(
        self, component: BoxCoxNormal, thetas: np.ndarray, weights: np.ndarray
    ) -> BoxCoxNormal:
        """Fit a component to its weighted points, or keep it if too few of them count."""
        # In a mixture most points are another component's, and would only cost time.
        members = weights > _LEAST_MEMBERSHIP * weights.mean()
        if not members.any() or effective_size(weights[members] + 1e-100) < self.points_for_a_fit:
            return component
        return BoxCoxNormal.fitted(thetas[members], weights[members] / weights[members].sum())
