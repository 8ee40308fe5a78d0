import numpy as np
import pytest
import pywt
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage as ndi

from napari_morphflow.core.blocks import Box
from napari_morphflow.core.sampling import positions
from napari_morphflow.multiscale.filters import BINOMIAL_TAPS, resample, smooth, upsampled
from napari_morphflow.multiscale.pyramid import GAUSSIAN, Pyramid, shrink

shapes = st.tuples(*[st.integers(1, 20)] * 3)


def noise(shape):
    return np.random.default_rng(1).random(shape, np.float32)


@given(shapes, st.integers(1, 3))
def test_smoothing_equals_scipys(shape, stride):
    expected = image = noise(shape)
    for axis in range(3):
        expected = ndi.correlate1d(expected, BINOMIAL_TAPS, axis, mode="nearest")
    strided = expected[::stride, ::stride, ::stride]
    np.testing.assert_allclose(smooth(image, BINOMIAL_TAPS, stride), strided, atol=1e-6)


def test_smoothing_leaves_out_missing_values():
    image = np.full((12, 12, 12), 7, np.float32)
    image[3, 3, 3] = image[8:] = np.nan
    smoothed = smooth(image, BINOMIAL_TAPS)
    np.testing.assert_allclose(smoothed[:8], 7, rtol=1e-6)
    assert np.isnan(smoothed[8:]).all()


@given(shapes, st.floats(-3, 3), st.floats(0.1, 2.5))
def test_resampling_equals_scipys(shape, first, spacing):
    image = noise(shape)
    where = first + spacing * np.indices((5, 6, 17))
    expected = ndi.map_coordinates(image, where, order=1, mode="nearest")
    np.testing.assert_allclose(resample(image, first, spacing, (5, 6, 17)), expected, atol=1e-5)


@given(
    st.tuples(*[st.integers(0, 20)] * 3),
    st.tuples(*[st.integers(1, 9)] * 3),
    st.sampled_from([(1, 1), (2, 1), (4, 1), (8, 2), (2, 4)]),
)
def test_any_box_is_upsampled_linearly(start, shape, steps):
    step, onto = steps
    box = Box(start, tuple(np.add(start, shape).tolist()))
    image = noise((9, 12, 7))
    expected = ndi.map_coordinates(image, positions(box, onto) / step, order=1, mode="nearest")
    np.testing.assert_allclose(upsampled(image, step, box, onto), expected, atol=1e-6)


@pytest.mark.parametrize("wavelet", ["haar", "db2", "db4"])
def test_wavelet_levels_are_pywavelets_approximations(wavelet):
    image = noise((24, 24, 24))
    ours = Pyramid(low_pass=wavelet).halve(image)[3:8, 3:8, 3:8]
    # PyWavelets' samples begin elsewhere, by a whole number of voxels.
    errors = [
        np.abs(pywt.dwtn(image[a:, a:, a:], wavelet)["aaa"][cut, cut, cut] / 8**0.5 - ours).max()
        for a in range(2)
        for cut in (slice(b, b + 5) for b in range(2, 7))
    ]
    assert min(errors) < 1e-5


@pytest.mark.parametrize("pyramid", [Pyramid(("min", "max", "min"), 1), Pyramid(low_pass="db4")])
@pytest.mark.parametrize("step", [2, 4, 8])
def test_levels_built_in_blocks_equal_the_whole(pyramid, step):
    image = noise((37, 211, 270))
    wanted = [(pyramid, step), (GAUSSIAN, 8)]
    levels = shrink(lambda box: image[box.slices], image.shape, wanted)
    for level, (kind, step) in zip(levels, wanted, strict=True):
        expected = image
        for _ in range(step.bit_length() - 1):
            expected = kind.halve(expected)
        np.testing.assert_allclose(level, expected, atol=1e-6, equal_nan=False)
