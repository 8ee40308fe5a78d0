"""The filters against SciPy's, on rows shorter and longer than a vector."""

import numpy as np
import pytest
from scipy import ndimage as ndi

from napari_morphflow.multiscale.filters import resample, smooth
from napari_morphflow.multiscale.morphology import dilated

SHAPES = [(1, 1, 1), (3, 2, 3), (5, 9, 7), (6, 5, 27)]


def image_of(shape):
    return np.random.default_rng(0).standard_normal(shape, np.float32)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(("length", "stride", "centre"), [(3, 1, 1), (11, 1, 5), (4, 2, 1)])
def test_smooth(shape, length, stride, centre):
    expected, taps = image_of(shape), image_of(length)
    for axis in range(3):
        expected = ndi.correlate1d(
            expected, taps, axis, mode="nearest", origin=centre - length // 2
        )
    found = smooth(image_of(shape), taps, stride, centre)
    np.testing.assert_allclose(found, expected[::stride, ::stride, ::stride], atol=1e-4)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("spacing", [0.3, 1, 2.5])
def test_resample(shape, spacing):
    image, first = image_of(shape), np.array([-0.7, 0, 0.4])
    where = np.indices((7, 8, 19)) * spacing + first.reshape(3, 1, 1, 1)
    expected = ndi.map_coordinates(image, where, order=1, mode="nearest")
    found = resample(np.stack([image, -image]), first, spacing, expected.shape)
    np.testing.assert_allclose(found, [expected, -expected], atol=1e-5)


@pytest.mark.parametrize("shape", SHAPES)
def test_dilated(shape):
    mask = image_of(shape) > 2
    np.testing.assert_array_equal(dilated(mask, 2), ndi.maximum_filter(mask, 5))
