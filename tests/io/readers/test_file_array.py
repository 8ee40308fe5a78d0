import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import dask.array as da
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import basic_indices

from napari_morphflow.core.blocks import Box
from napari_morphflow.io.read import read_volume
from napari_morphflow.io.readers.pictures import PicturePlane
from napari_morphflow.io.readers.slice_cache import SliceCache

from . import writers as write

VOXELS = write.noise((5, 6, 7), ">u2")


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    return read_volume(write.npy(tmp_path_factory.mktemp("lazy"), VOXELS)).data


@settings(max_examples=200)
@given(basic_indices(VOXELS.shape, allow_newaxis=True))
def test_slicing_is_numpys(data, key):
    assert np.shape(data[key]) == np.shape(VOXELS[key])
    np.testing.assert_array_equal(data[key], VOXELS[key])


@pytest.mark.parametrize(
    "key",
    [
        [3, 1, -1],
        np.s_[1, :, [6, 2]],
        np.s_[[1, 2], [3, 4], [0, 6]],
        np.ix_([0, 4], [1], [2, 5]),
        VOXELS > 30000,
        np.s_[..., VOXELS[0] > 30000],
    ],
)
def test_lists_and_masks_index_as_in_numpy(data, key):
    np.testing.assert_array_equal(data[key], VOXELS[key])


def test_it_serves_as_an_array(data):
    assert data.sum() == np.sum(data) == da.from_array(data, 3).sum().compute() == VOXELS.sum()
    np.testing.assert_array_equal(data / 2 - data.astype(float), VOXELS / -2)
    with pytest.raises(IndexError):
        data[5]
    with pytest.raises(ValueError, match="read-only"):
        data += 1


def test_a_large_file_costs_only_the_memory_of_what_is_sliced(tmp_path):
    path = tmp_path / "scan_512x512x512_uint16.raw"
    with open(path, "wb") as file:
        file.seek(2 * 512**3 - 2)
        file.write(b"\7\0")
    tracemalloc.start()
    corner = read_volume(path).data[-64:, -64:, -64:]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert corner.sum() == corner[-1, -1, -1] == 7
    assert peak < 2 * corner.nbytes


def test_a_file_that_shrinks_after_opening_is_not_misread(tmp_path):
    data = read_volume(path := write.npy(tmp_path, VOXELS)).data
    path.write_bytes(path.read_bytes()[:-2])
    with pytest.raises(ValueError, match="ends before its last voxel"):
        data[4]


def test_blocks_read_from_threads_decode_each_slice_once(tmp_path, monkeypatch):
    voxels = write.noise((6, 40, 50))
    data = read_volume(write.slices(tmp_path, voxels, suffix=".png")).data
    decoded, decode = [], PicturePlane.decode
    monkeypatch.setattr(PicturePlane, "decode", lambda plane: decoded.append(1) or decode(plane))
    data[:, :1, :1]
    boxes = Box.whole(voxels.shape).split((4, 16, 16))
    with ThreadPoolExecutor(4) as pool:
        for box, block in zip(boxes, pool.map(lambda box: data[box.slices], boxes), strict=True):
            np.testing.assert_array_equal(block, voxels[box.slices])
    assert len(decoded) == 6


@given(st.lists(st.integers(1, 12), min_size=1, max_size=30))
def test_the_slice_cache_forgets_but_never_mixes_up(heights):
    cache, planes = SliceCache(capacity=100), {}
    for key, height in enumerate(heights):
        planes[key] = np.full((height, 10), key, "u1")
        cache.put(key, planes[key])
        kept = {
            old: cache.get(old, 10, plane.dtype, slice(0, len(plane), 1))
            for old, plane in planes.items()
        }
        assert (kept[key] is not None) == (height <= 10)
        assert all(rows is None or (rows == old).all() for old, rows in kept.items())
    cache.close()
