"""Shares of two or three parts, against far more draws than the package ever takes."""

from unittest import mock

import numpy as np
import pytest
from scipy import special, stats

from spatialcoda.prediction import summaries

CORRELATIONS = np.array([[[1, rho], [rho, 1]] for rho in (-0.5, 0, 0.5, 0.85)])
MEANS = np.array([[0, 0], [2, -1], [-3, 0.5], [1, 4.0]])


@pytest.fixture
def without_draws():
    with mock.patch.object(summaries, "share_draws", side_effect=AssertionError):
        yield


@pytest.fixture(scope="module")
def normals():
    return special.ndtri(stats.qmc.Sobol(2, rng=0).random(2**18) + 2.0**-31)


def summary_of(coordinates):
    shares = special.softmax(np.pad(coordinates, [(0, 0), (0, 1)]), axis=1)
    quantiles = np.quantile(shares, [0.025, 0.5, 0.975], axis=0)
    return np.vstack([shares.mean(axis=0), shares.std(axis=0), quantiles]).T


@pytest.mark.parametrize("level", [0.5, 0.95, 0.999999])
@pytest.mark.parametrize("sd", [0.01, 0.7, 4])
def test_two_parts_are_logit_normal(without_draws, sd, level):
    logit = stats.norm(-1.3, sd)
    summary = summaries.summarise_mean_shares(np.array([[-1.3]]), np.array([[[sd**2]]]), level)[
        0, 0
    ]
    quantiles = special.expit(logit.ppf([(1 - level) / 2, 0.5, (1 + level) / 2]))
    # The quantiles are exact but for rounding, and the moments have the rule's error.
    np.testing.assert_allclose(summary[2:], quantiles, rtol=1e-8)
    mean = logit.expect(special.expit)
    variance = logit.expect(lambda value: (special.expit(value) - mean) ** 2)
    np.testing.assert_allclose(summary[:2], [mean, np.sqrt(variance)], atol=2e-4)


@pytest.mark.parametrize("sd", [0.7, 1.5, 4])
def test_three_wide_parts_need_no_draws(without_draws, normals, sd):
    covariances = sd**2 * CORRELATIONS
    summary = summaries.summarise_mean_shares(MEANS, covariances, 0.95)
    for row, root in enumerate(np.linalg.cholesky(covariances)):
        # This is a tenth of the promised error. The draws' own error is about half of it.
        expected = summary_of(MEANS[row] + normals @ root.T)
        np.testing.assert_allclose(summary[row], expected, atol=0.001)


@pytest.mark.parametrize("level", [0.01, 0.95, 1 - 1e-12])
def test_extreme_rows_stay_ordered_shares(level):
    rng = np.random.default_rng(0)
    roots = rng.normal(size=(300, 2, 2)) * 10 ** rng.uniform(-2, 1, (300, 1, 1))
    roots[:3] *= np.array([0, 1e-20, 1e20])[:, None, None]
    means = rng.normal(size=(300, 2)) * 10 ** rng.uniform(-1, 3, (300, 1))
    summary = summaries.summarise_mean_shares(means, roots @ roots.mT, level)
    assert ((summary >= 0) & (summary <= 1)).all()
    # Rows that are left to the draws have the rounding of single precision.
    assert (np.diff(summary[..., 2:]) > -1e-5).all()
