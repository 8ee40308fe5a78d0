import cloudpickle
import dask.array as da
import numpy as np
import pytest
from hypothesis import given
from hypothesis.extra.numpy import basic_indices

from napari_morphflow.core.blocks import Box, read_box
from napari_morphflow.core.lazy import lazy_array, read, remembering, stack

VALUES = np.random.default_rng(0).random((2, 3, 5, 70, 6), np.float32)


def lazily(values, asked=None):
    def compute(box):
        if asked is not None:
            asked.append(box)
        return values[(..., *box.slices)]

    return lazy_array(compute, values.shape, values.dtype)


@given(basic_indices(VALUES.shape, allow_newaxis=True))
def test_any_index_gives_what_numpy_gives(index):
    stages = stack([lazily(VALUES[0]), VALUES[1]])
    np.testing.assert_array_equal(np.asarray(stages[index]), VALUES[index], strict=True)


@pytest.mark.parametrize("axis", range(3))
def test_a_plane_of_one_stage_computes_that_plane_alone(axis):
    asked, other = [], []
    volume = np.zeros((100, 100, 100), np.float32)
    stages = stack([lazily(volume, other), lazily(volume, asked)])
    assert isinstance(stages, da.Array)
    plane = (*[slice(None)] * axis, 7)
    np.asarray(stages[(1, *plane)])
    np.asarray(stages[1][plane])
    assert [np.prod(box.shape) for box in asked] == [100 * 100] * 2
    assert other == []


def test_a_remembering_array_computes_a_slice_once():
    asked = []
    array = remembering(lazily(VALUES[0, 0], asked))
    np.asarray(array[:, :, :][2:3])[:] = 0  # The caller's copy is its own.
    np.testing.assert_array_equal(array[2], VALUES[0, 0, 2])
    assert len(asked) == 1


def test_a_large_read_is_computed_in_pieces():
    asked = []
    volume = np.arange(100**3, dtype=np.int32).reshape(100, 100, 100)
    box = Box((-2, 0, 3), (100, 101, 100))
    np.testing.assert_array_equal(read(lazily(volume, asked), box), read_box(volume, box))
    assert max(max(piece.shape) for piece in asked) == 64


def test_it_behaves_as_any_dask_array():
    array = lazily(VALUES[0, 0])
    assert float((array * 2).max()) == 2 * VALUES[0, 0].max()
    np.testing.assert_array_equal(array[[3, 1]], VALUES[0, 0, [3, 1]])
    np.testing.assert_array_equal(cloudpickle.loads(cloudpickle.dumps(array))[2], VALUES[0, 0, 2])
    array[1] = 5
    assert (np.asarray(array[1]) == 5).all()
    assert (read(array, Box((1, 0, 0), (2, 3, 3))) == 5).all()


def test_stacking_unequal_shapes_is_refused():
    with pytest.raises(ValueError, match="one shape"):
        stack([np.zeros((2, 2, 2)), np.zeros((2, 2, 3))])
