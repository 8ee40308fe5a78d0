import json
import pickle
from unittest.mock import Mock

import numpy as np
import pytest
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import basic_indices

from napari_morphflow.core.blocks import Box
from napari_morphflow.io.store import shards
from napari_morphflow.io.store.shards import ShardedArray

SHAPE = (3, 70, 21, 131)
VALUES = np.random.default_rng(0).normal(size=SHAPE).astype(np.float32)


def written(path, values):
    array = ShardedArray.create(path, values.shape, values.dtype)
    for box in Box.whole(values.shape[-3:]).split(64):
        array.write_shard(box.start, values[..., *box.slices])
    return array


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    return written(tmp_path_factory.mktemp("array"), VALUES)


@given(basic_indices(SHAPE, allow_newaxis=True))
@settings(max_examples=150)
def test_it_is_indexed_as_numpy_is(stored, key):
    np.testing.assert_array_equal(stored[key], VALUES[key], strict=True)


@pytest.mark.parametrize("values", [VALUES, VALUES[0] > 0], ids=["field", "mask"])
def test_zarr_and_other_processes_read_the_same(tmp_path, values, monkeypatch):
    monkeypatch.setattr(shards, "_MANY_PIECES", 2)
    array = written(tmp_path, values)
    np.testing.assert_array_equal(zarr.open_array(tmp_path, mode="r")[...], values)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(array)), values, strict=True)


@pytest.mark.parametrize("values", [VALUES, VALUES[0] > 0], ids=["field", "mask"])
@pytest.mark.parametrize("axis", [0, 1, 2])
def test_neighbouring_slices_are_decoded_once_and_blocks_are_not_kept(
    tmp_path, values, axis, monkeypatch
):
    array = written(tmp_path, values)
    shards._slabs.clear()
    array[..., 10:60, :, 10:100]
    assert shards._slabs.nbytes == 0
    decode = Mock(wraps=shards._decoded)
    monkeypatch.setattr(shards, "_decoded", decode)
    kept, misses = [], []
    depth = zarr.open_array(tmp_path, mode="r").chunks[axis - 3]
    for index in range(min(depth, values.shape[axis - 3])):
        key = (..., index, *[slice(None)] * (2 - axis))
        np.testing.assert_array_equal(array[key], values[key])
        kept.append(shards._slabs.nbytes)
        misses.append(decode.call_count)
    assert kept[0] == kept[-1] > 0
    assert misses[0] == misses[-1] > 0


def test_a_field_in_cubic_chunks_is_read_too(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(shards, "_FIELD_CHUNKS", ((16, 16, 16),))
        written(tmp_path, VALUES)
    assert zarr.open_array(tmp_path, mode="r").chunks == (3, 16, 16, 16)
    for key in np.s_[...], np.s_[:, 23], np.s_[..., 77]:
        np.testing.assert_array_equal(ShardedArray(tmp_path)[key], VALUES[key])


@pytest.mark.parametrize("key", [np.s_[...], np.s_[:, 65]])
@pytest.mark.parametrize("kept", [None, slice(0), slice(-1), slice(9000), slice(9000, None)])
def test_a_lost_shard_is_an_error_even_after_it_was_read(tmp_path, key, kept):
    array, file = written(tmp_path, VALUES[..., :20]), tmp_path / "c/0/1/0/0"
    array[key]
    file.write_bytes(file.read_bytes()[kept]) if kept else file.unlink()
    with pytest.raises(ValueError, match="missing or cut short"):
        array[key]


def test_an_array_that_another_program_has_recoded_is_refused(tmp_path):
    ShardedArray.create(tmp_path, SHAPE, np.float32)
    metadata = json.loads((tmp_path / "zarr.json").read_text())
    metadata["codecs"][0]["configuration"]["chunk_shape"] = [3, 32, 32, 32]
    (tmp_path / "zarr.json").write_text(json.dumps(metadata))
    with pytest.raises(ValueError, match="rewritten by another program"):
        ShardedArray(tmp_path)


@given(st.floats(0, 1, exclude_max=True), st.integers(0, 7))
def test_any_changed_bit_is_noticed(tmp_path_factory, share, bit):
    array = written(tmp_path_factory.mktemp("flipped"), VALUES[:, :20, :20, :20])
    array.check((0, 0, 0))
    content = bytearray((file := array.path / "c/0/0/0/0").read_bytes())
    content[int(share * len(content))] ^= 1 << bit
    file.write_bytes(content)
    for use in (lambda: array[...], lambda: array.check((0, 0, 0))):
        with pytest.raises(ValueError, match="content has changed"):
            use()
