"""What theta is drawn from: a mixture of warps, at first one for each mode."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from spatialcoda.inference.hyper.boxcox import Warp
from spatialcoda.numerics.points import symmetric_power
from spatialcoda.numerics.weights import effective_size, resampled

_LEAST_SHARE, _MOST_WARPS = 0.04, 10
_HEAVY = 12.0


@dataclass(frozen=True)
class Proposal:
    """With finite `freedom` the scores follow a t, so that no importance ratio is huge."""

    warps: tuple[Warp, ...]
    shares: np.ndarray
    freedom: float

    def draw(self, choices: np.ndarray, radii: np.ndarray, normals: np.ndarray) -> np.ndarray:
        """theta from two uniform numbers and a row of normal ones."""
        if np.isfinite(self.freedom):
            levels = np.linspace(-5.5, 5.5, 45)
            logs = np.log(self.freedom / special.chdtri(self.freedom, special.ndtr(levels))) / 2
            normals = normals * np.exp(np.interp(special.ndtri(radii), levels, logs))[:, None]
        which, thetas = np.searchsorted(np.cumsum(self.shares)[:-1], choices), 0 * normals
        for number, warp in enumerate(self.warps):
            thetas[which == number] = warp.transform(normals[which == number])
        return thetas

    def log_densities(self, thetas: np.ndarray) -> np.ndarray:
        """Of each warp, times its share: warps × points."""
        scores, jacobians = map(np.array, zip(*(w.scores(thetas) for w in self.warps), strict=True))
        size, squares, freedom = thetas.shape[1], (scores**2).sum(axis=-1), self.freedom
        if np.isfinite(freedom):
            power = (freedom + size) / 2
            kernel = special.gammaln(power) - special.gammaln(freedom / 2)
            kernel -= size / 2 * np.log(freedom * np.pi) + power * np.log1p(squares / freedom)
        else:
            kernel = -(squares + size * np.log(2 * np.pi)) / 2
        return kernel + jacobians + np.log(self.shares)[:, None]

    def log_density(self, thetas: np.ndarray) -> np.ndarray:
        return np.logaddexp.reduce(self.log_densities(thetas))

    def fitted(self, thetas: np.ndarray, weights: np.ndarray, *, split: bool) -> "Proposal":
        """By expectation–maximisation. With `split`, those with points enough become two."""
        size, enough = thetas.shape[1], effective_size(weights)
        picks, repeats = np.unique(
            resampled(weights, 512 * len(self.warps) + 64 * size), return_counts=True
        )
        thetas, weights, fitted = thetas[picks], repeats / repeats.sum(), self
        # A covariance takes about this many points.
        needed = size * max(size / 3, 2) + 4
        ample = np.flatnonzero(self.shares * enough > 5 * needed)
        ample = ample[np.argsort(-self.shares[ample])][
            : max(_MOST_WARPS - len(self.warps), 0) * split
        ]
        if split := len(ample) > 0:
            pieces = [_halves(w) if k in ample else [w] for k, w in enumerate(self.warps)]
            counts = np.array([len(one) for one in pieces])
            # A shape that takes several warps is never matched well, so their tails are heavier.
            warps = tuple(warp for one in pieces for warp in one)
            fitted = Proposal(warps, np.repeat(self.shares / counts, counts), 5.0)
        for _ in range(1 if len(fitted.warps) == 1 else 5 if split else 2):
            own = special.softmax(fitted.log_densities(thetas), axis=0) * weights + 1e-300
            warps = tuple(
                Warp.fitted(thetas, one / one.sum())
                if effective_size(one + 1e-100) > needed
                else warp
                for warp, one in zip(fitted.warps, own, strict=True)
            )
            fitted = replace(fitted, warps=warps, shares=floored(own.sum(axis=1)))
        return fitted

    def patched(self, thetas: np.ndarray, weights: np.ndarray) -> "Proposal":
        """With a small warp added round each of the few points whose ratio was far too high."""
        size, ratios = thetas.shape[1], weights * len(weights)
        warps: list[Warp] = []
        scale = np.sqrt(weights @ (thetas - weights @ thetas) ** 2)
        while ratios.max() > _HEAVY and len(warps) < 3 and size <= 16:
            offsets = thetas - (centre := thetas[ratios.argmax()])
            near = np.argsort(((offsets / scale) ** 2).sum(axis=1) + 1e9 * (ratios < 1))[: 6 * size]
            own = np.sqrt(ratios[near]) / np.sqrt(ratios[near]).sum()
            warps.append(
                Warp.normal(
                    centre, (offsets[near].T * own) @ offsets[near] + np.diag(scale**2) / 100
                )
            )
            ratios[near] = 1
        shares = np.append(self.shares, [0.03] * len(warps))
        return replace(self, warps=(*self.warps, *warps), shares=shares / shares.sum())

    def refitted(self, thetas: np.ndarray, gradients: np.ndarray) -> "Proposal":
        """Each warp, fitted to the true gradients at the points that it accounts for."""
        owner = self.log_densities(thetas).argmax(axis=0)
        owner[~np.isfinite(gradients).all(axis=1)] = -1
        own = [owner == number for number in range(len(self.warps))]
        warps = (w.refitted(thetas[k], gradients[k]) for w, k in zip(self.warps, own, strict=True))
        return replace(self, warps=tuple(warps))


def floored(shares: np.ndarray) -> np.ndarray:
    shares = np.maximum(shares / shares.sum(), _LEAST_SHARE)
    return shares / shares.sum()


def _halves(warp: Warp) -> list[Warp]:
    """Apart along the longest axis."""
    longest = np.linalg.eigh(warp.root)[1][:, -1] @ warp.root
    longest *= np.sign(longest[0] + 1e-9)
    root = symmetric_power(warp.root @ warp.root - 0.5 * np.outer(longest, longest), 0.5)
    return [replace(warp, mean=warp.mean + side * longest, root=root) for side in (-0.7, 0.7)]
