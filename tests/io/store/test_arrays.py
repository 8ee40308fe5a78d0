import pickle

import numpy as np
import pytest
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import basic_indices

from napari_morphflow.io.store.arrays import StoredArray, bytes_on_disk
from napari_morphflow.io.store.parts import read_arrays, write_arrays

SHAPE = (3, 70, 5, 131)
VALUES = np.random.default_rng(0).normal(size=SHAPE).astype(np.float32)


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    path = tmp_path_factory.mktemp("array")
    StoredArray.create(path, SHAPE, np.float32)[...] = VALUES
    return StoredArray(path)


@given(basic_indices(SHAPE, allow_newaxis=True))
@settings(max_examples=150)
def test_it_is_indexed_as_numpy_is(stored, key):
    np.testing.assert_array_equal(stored[key], VALUES[key], strict=True)


forward = st.builds(slice, st.integers(0, 70), st.integers(0, 140), st.sampled_from([1, 2, 67]))


@given(st.lists(st.tuples(*[forward | st.integers(-3, 2)] * 4), min_size=1, max_size=3))
@settings(max_examples=40)
def test_zarr_reads_what_was_written_in_any_pieces(tmp_path_factory, keys):
    array = StoredArray.create(tmp_path_factory.mktemp("pieces"), SHAPE, np.float32)
    expected = np.zeros(SHAPE, np.float32)
    for key in keys:
        array[key] = expected[key] = VALUES[key]
    np.testing.assert_array_equal(zarr.open_array(array.path, mode="r")[...], expected)
    np.testing.assert_array_equal(array, expected)


def test_it_behaves_as_an_array_in_a_script(stored):
    chosen = VALUES[0] > 1
    np.testing.assert_array_equal(stored[:, chosen], VALUES[:, chosen])
    np.testing.assert_array_equal(2 * stored - stored, VALUES)
    np.testing.assert_array_equal(np.max(stored, axis=0), VALUES.max(axis=0))
    assert stored.mean() == pytest.approx(VALUES.mean(), abs=1e-6)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(stored))[1], VALUES[1])
    with pytest.raises(IndexError):
        stored[3]


def test_a_mask_is_bool_here_and_whole_numbers_to_others(tmp_path):
    mask = StoredArray.create(tmp_path, SHAPE[1:], bool)
    mask[...] = VALUES[0] > 0
    np.testing.assert_array_equal(mask[...], VALUES[0] > 0, strict=True)
    np.testing.assert_array_equal(
        zarr.open_array(tmp_path)[...], (VALUES[0] > 0).astype(np.uint8), strict=True
    )


def test_reopening_keeps_the_chunks(tmp_path):
    StoredArray.create(tmp_path, SHAPE, np.float32)[:, :64] = VALUES[:, :64]
    again = StoredArray.create(tmp_path, SHAPE, np.float32)
    np.testing.assert_array_equal(again[:, :64], VALUES[:, :64])
    assert not again[:, 64:].any()
    with pytest.raises(ValueError, match="holds an array of"):
        StoredArray.create(tmp_path, (3, 8, 8, 8), np.float32)


def test_a_finished_array_is_read_only(stored):
    with pytest.raises(ValueError, match="read-only"):
        stored[0] = 1


@pytest.mark.parametrize(
    "damage", [lambda file: file.unlink(), lambda file: file.write_bytes(b"0")]
)
def test_a_lost_chunk_is_an_error_and_not_zeros(tmp_path, damage):
    StoredArray.create(tmp_path, SHAPE, np.float32)[...] = VALUES
    damage(tmp_path / "c/0/1/0/2")
    with pytest.raises(ValueError, match="missing or cut short"):
        StoredArray(tmp_path)[...]


def test_the_size_on_disk_is_known_beforehand(stored):
    files = [file for file in (stored.path / "c").rglob("*") if file.is_file()]
    assert sum(file.stat().st_size for file in files) == bytes_on_disk(SHAPE, np.float32)


def test_no_changed_byte_of_a_small_array_goes_unnoticed(tmp_path):
    write_arrays(tmp_path, {"opening": VALUES[0, 0, 0, :6]})
    content = (file := tmp_path / "opening/c/0").read_bytes()
    for place, byte in enumerate(content):
        file.write_bytes(content[:place] + bytes([byte ^ 1]) + content[place + 1 :])
        with pytest.raises(ValueError, match=r"opening: .*content has changed"):
            read_arrays(tmp_path)
