"""Expected shares: the error of their fixed points, and the coverage of their intervals."""

import warnings
from unittest import mock

import numpy as np
import pandas as pd
from scipy import special

import spatialcoda as sc
from spatialcoda.prediction import expected_draws
from spatialcoda.prediction.expectation import expected_shares, noise_points


def simulated(rng, count, sds):
    """Rows with a slope in the first part, and the exact expected shares at three values of u."""
    names, u = [f"p{k}" for k in range(len(sds))], rng.normal(size=count)
    centres, slopes = np.linspace(1, -1, len(sds)), np.eye(len(sds))[0]
    logs = centres + np.outer(u, slopes) + sds * rng.normal(size=(count, len(sds)))
    rows = pd.DataFrame(special.softmax(logs, axis=1), columns=names).assign(u=u)
    noise = sds * np.random.default_rng(0).normal(size=(200_000, len(sds)))
    exact = [special.softmax(centres + at * slopes + noise, axis=1).mean(axis=0) for at in PLACES]
    return sc.Model(f"{' + '.join(names)} ~ u", rows, family=sc.LNDM(names[-1])), np.array(exact)


PLACES = [-1.0, 0, 1]

if __name__ == "__main__":
    warnings.simplefilter("ignore", sc.SpatialCodaWarning)
    rng = np.random.default_rng(1)
    for parts, sd in [(3, 1), (3, 3), (7, 1), (7, 3), (15, 1), (15, 3)]:
        model, exact = simulated(rng, 50, np.full(parts, sd))
        eta = np.linspace(2, 0, parts)[:-1] + np.outer(PLACES, np.eye(parts - 1)[0])
        rows, psi = model.latent.rows.take(slice(3)), np.full(parts, np.log(sd))
        points = noise_points(model.latent, psi)
        error = np.abs(expected_shares(model.family, rows, eta[None], points) - exact).max()
        print(f"{parts} parts with an sd of {sd}: the largest error is {error:.4f}")

    for parts, sd in [(3, 1), (3, 2), (3, 2.5), (3, 3), (7, 2.5)]:
        # The first part is a trace, whose expected share has a closed form but for the whole.
        sds = np.append(sd, np.full(parts - 1, 0.5))
        model, _ = simulated(rng, 50, sds)
        eta, rows = np.append(-25.0, np.zeros(parts - 2)), model.latent.rows.take(slice(1))
        wholes = np.exp(0.5 * rng.normal(size=(1_000_000, parts - 1))).sum(axis=1)
        exact = np.exp(-25 + sd**2 / 2) * np.mean(1 / wholes)
        points = noise_points(model.latent, np.log(sds))
        found = expected_shares(model.family, rows, eta[None, None], points)[0, 0, 0]
        print(f"A trace among {parts} parts, with an sd of {sd}: {found / exact - 1:+.1%}")

    for parts, sd in [(3, 0.3), (3, 1), (3, 3), (7, 1), (7, 3)]:
        fit = simulated(rng, 50, np.full(parts, sd))[0].fit()
        few = fit.predict(kind="expected")
        with mock.patch.multiple(expected_draws, _FEW_ANCHORS=1000, _MANY_ANCHORS=1000):
            errors = (few - fit.predict(kind="expected")).abs()
        means, limits = (errors.filter(regex=name).max(axis=None) for name in ("mean", "er$"))
        print(f"Anchors, {parts} parts with an sd of {sd}: means {means:.4f}, limits {limits:.4f}")

    hits = []
    for _ in range(200):
        model, exact = simulated(rng, 200, np.array([1.5, 1, 0.7]))
        table = model.fit().predict({"u": PLACES}, kind="expected")
        lower, upper = (table.filter(like=end).to_numpy() for end in ("_lower", "_upper"))
        hits.append(np.mean((lower < exact) & (exact < upper)))
    print(f"Coverage: {np.mean(hits):.1%} ± {np.std(hits) / len(hits) ** 0.5:.1%}")
