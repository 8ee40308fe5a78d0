import numpy as np
import pytest
from scipy import ndimage

from napari_morphflow.core import sampling
from napari_morphflow.core.blocks import Box
from napari_morphflow.core.sampling import B_SPLINE, cubic_at, linear_at, nearest_at, positions

VOLUME = np.random.default_rng(0).random((9, 12, 7), np.float32)
POINTS = np.random.default_rng(1).uniform(-3, 14, (3, 20, 30)).astype(np.float32)


def by_scipy(points, order):
    points = np.clip(points.T, 0, np.array(VOLUME.shape) - 1).T
    return ndimage.map_coordinates(VOLUME, points, order=order, mode="nearest", prefilter=False)


@pytest.mark.parametrize("largest_read", [256**3, 200])
def test_interpolation_agrees_with_scipy(monkeypatch, largest_read):
    monkeypatch.setattr(sampling, "_LARGEST_READ", largest_read)
    np.testing.assert_array_equal(nearest_at(VOLUME, POINTS), by_scipy(POINTS, 0))
    both = linear_at(np.stack([VOLUME, -VOLUME]), POINTS)
    np.testing.assert_allclose(both, [by_scipy(POINTS, 1), -by_scipy(POINTS, 1)], atol=1e-5)
    np.testing.assert_allclose(cubic_at(VOLUME, POINTS, B_SPLINE), by_scipy(POINTS, 3), atol=1e-5)


def test_the_default_cubic_is_exact_for_a_quadratic():
    def quadratic(p):
        return p[0] ** 2 - 2 * p[1] * p[2] + p[2]

    points = np.random.default_rng(2).uniform(1, 8, (3, 50))
    volume = quadratic(positions(Box.whole((10, 10, 10))))
    np.testing.assert_allclose(cubic_at(volume, points), quadratic(points), atol=1e-4)


def test_points_that_are_not_finite_read_the_edge():
    points = np.array([[np.nan, np.inf], [-np.inf, 2], [1, np.nan]])
    np.testing.assert_allclose(cubic_at(VOLUME, points), [VOLUME[0, 0, 1], VOLUME[-1, 2, 0]])
