import numpy as np
import pytest

import spatialcoda as sc

RNG = np.random.default_rng(0)
FIRST, SECOND = RNG.dirichlet(np.ones(5), (2, 20))


def test_transforms_invert():
    for reference in (0, 2, -1):
        np.testing.assert_allclose(sc.alr_inverse(sc.alr(FIRST, reference), reference), FIRST)
    np.testing.assert_allclose(sc.clr_inverse(sc.clr(FIRST)), FIRST)
    np.testing.assert_allclose(sc.ilr_inverse(sc.ilr(FIRST)), FIRST)
    np.testing.assert_allclose(sc.alr([1, 2, 4], 1), np.log([0.5, 2]))


def test_ilr_is_a_linear_isometry():
    combined = sc.perturbation(FIRST, sc.powering(SECOND, -2.5))
    np.testing.assert_allclose(sc.ilr(combined), sc.ilr(FIRST) - 2.5 * sc.ilr(SECOND))
    distance = np.linalg.norm(sc.ilr(FIRST) - sc.ilr(SECOND), axis=1)
    np.testing.assert_allclose(sc.aitchison_distance(FIRST, 100 * SECOND), distance)


def test_the_lndm_has_the_dirichlets_alr_moments():
    coordinates = sc.alr(RNG.dirichlet([2, 5, 3], 400_000))
    mean, covariance = sc.dirichlet_to_lndm([2, 5, 3])
    # Four Monte Carlo standard errors.
    np.testing.assert_allclose(coordinates.mean(axis=0), mean, atol=0.007)
    np.testing.assert_allclose(np.cov(coordinates.T), covariance, atol=0.012)


def test_zero_treatments():
    parts = np.array([[0, 40, 60], [10, 30, 60], [20, 20, 60.0]])
    replaced = sc.simplex.replace_zeros(parts)
    np.testing.assert_allclose(replaced[0], [0.65 * 0.105, 0.4 * 0.93175, 0.6 * 0.93175])
    np.testing.assert_array_equal(replaced[1:], parts[1:] / 100)
    np.testing.assert_allclose(sc.simplex.shrink_zeros(parts), (parts / 100 * 2 + 1 / 3) / 3)
    np.testing.assert_array_equal(sc.simplex.shrink_zeros(parts[1:]), parts[1:] / 100)
    assert sc.simplex.choose_reference(parts) == 2
    assert sc.simplex.choose_reference(np.vstack([parts, [30, 10, np.nan]])) == 1
    with pytest.raises(sc.DataError, match="positive"):
        sc.alr(parts)
