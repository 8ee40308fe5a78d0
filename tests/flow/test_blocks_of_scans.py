"""The kernels that read a block of a scan and interpolate the nodes around it."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage as ndi

from napari_morphflow.core.blocks import Box
from napari_morphflow.flow.node_rows import node_rows, padded, reached
from napari_morphflow.flow.scan_window import COMMON_TYPES, ScanWindow
from napari_morphflow.flow.warp import warp_block

corners = st.tuples(*[st.integers(-14, 24)] * 3)
boxes = st.builds(
    lambda start, shape: Box(start, tuple(np.add(start, shape).tolist())),
    corners,
    st.tuples(*[st.integers(1, 20)] * 3),
)


@given(boxes, corners, st.sampled_from([*sorted(COMMON_TYPES, key=str), ">u2", "f8"]))
def test_a_block_is_read_with_the_edge_repeated(box, start, kind):
    data = np.random.default_rng(0).integers(0, 250, (7, 9, 12)).astype(kind)
    index = np.ogrid[box.slices]
    index = (np.clip(i - a, 0, n - 1) for i, a, n in zip(index, start, data.shape, strict=True))
    block = ScanWindow(data, (50, 50, 50), start).read(box)
    assert block.dtype == np.float32
    np.testing.assert_array_equal(block, data[*index])


@pytest.mark.parametrize("missing", [np.nan, np.inf, -np.inf])
def test_a_lone_missing_voxel_is_filled_in(missing):
    data = np.full((6, 6, 19), 3, np.float32)
    data[2, 3, 17] = missing
    np.testing.assert_allclose(ScanWindow.of(data).read(Box.whole(data.shape)), 3, rtol=1e-6)


@given(boxes, st.sampled_from([1, 2, 4, 8, 16]), st.tuples(*[st.integers(-2, 2)] * 3))
def test_the_warp_samples_the_spline_where_the_nodes_say(box, step, first):
    random = np.random.default_rng(1)
    image, nodes = random.random((30, 31, 32), "f4"), random.normal(0, 2, (3, 5, 6, 7)).astype("f4")
    voxels = np.mgrid[box.slices]
    at = voxels / step - np.reshape(first, (3, 1, 1, 1))
    moved = voxels + [ndi.map_coordinates(u, at, order=1, mode="nearest") / 2 for u in nodes]
    expected = ndi.map_coordinates(image, moved, order=3, prefilter=False)
    room = np.minimum(moved - 1, np.reshape(image.shape, (3, 1, 1, 1)) - 2 - moved).min(axis=0)

    motion, whole = node_rows(nodes, first, step, box, scale=0.5), Box.whole(image.shape)
    source = reached(motion, box, whole.grown(1))
    if 0 in source.shape:
        assert (room < 0).all()
        return
    block = ScanWindow.of(image).read(source)
    warped = warp_block(block, source.start, whole.grown(-1), motion, box)
    assert warped.shape == padded(box).shape
    warped, beyond = np.split(warped, [box.shape[2]], axis=2)
    np.testing.assert_allclose(warped[room > 1e-3], expected[room > 1e-3], atol=2e-5)
    assert np.isnan(warped[room < -1e-3]).all()
    assert np.isnan(beyond).all()
