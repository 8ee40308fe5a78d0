import dask.array as da
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from napari_morphflow.analysis.field import Field
from napari_morphflow.analysis.field_points import strain_at
from napari_morphflow.analysis.probing import CachedArray, array_probe
from napari_morphflow.analysis.strain import STRAINS, strain
from napari_morphflow.core.block_cache import BlockCache
from napari_morphflow.core.blocks import Box, read_box


class Counted:
    """A chunked array that counts how often it is read."""

    def __init__(self, values, chunks):
        self.values, self.chunks, self.reads = values, chunks, 0
        self.shape, self.dtype = values.shape, values.dtype

    def __getitem__(self, key):
        self.reads += 1
        return self.values[key]


@given(
    st.integers(0, 999), st.tuples(*[st.integers(1, 12)] * 3), st.sampled_from(["u1", ">i2", "f4"])
)
def test_interpolation_agrees_with_scipy_for_any_store(seed, shape, dtype):
    random = np.random.default_rng(seed)
    volume = random.uniform(0, 255, shape).astype(dtype)
    points = random.uniform(-0.5, np.array(shape) - 0.5, (50, 3)).round(3)
    expected = ndimage.map_coordinates(volume.astype(float), points.T, order=1, mode="nearest")
    for array in (
        volume,
        np.asfortranarray(volume),
        Counted(volume, (3, 4, 5)),
        da.from_array(volume, 7),
    ):
        np.testing.assert_allclose(array_probe(array, BlockCache())(points), expected, atol=1e-4)


def test_a_coarse_grid_reaches_to_the_edge_of_the_scan_and_no_further():
    coarse = np.broadcast_to(np.array([0.0, 4, 8]), (3, 3, 3))
    x = np.array([-0.6, -0.4, 1, 6, 10.4, 10.6])
    points = np.column_stack([np.ones(6), np.ones(6), x])
    values = array_probe(coarse, BlockCache(), (11, 11, 11), step=4)(points)
    np.testing.assert_array_equal(values, [np.nan, 0, 1, 6, 8, np.nan])
    assert np.isnan(array_probe(coarse, BlockCache())(points + 50)).all()


def test_missing_samples_neither_spread_nor_bias():
    volume = np.full((2, 1, 3), np.nan)
    volume[0, 0, :2] = 7
    points = np.array([(0, 0, 1), (0, 0, 1.4), (0, 0, 1.6), (0.3, 0, 0), (0.7, 0, 0)])
    np.testing.assert_allclose(array_probe(volume, BlockCache())(points), [7, 7, np.nan, 7, np.nan])


def test_only_the_chunks_on_a_line_are_read_and_only_once():
    array = Counted(np.zeros((40, 40, 40)), (10, 10, 10))
    probe = array_probe(array, BlockCache())
    for y in (3, 4.5, 6):
        probe(np.linspace((5, y, 0), (5, y, 39), 40))
    assert array.reads == 4


def test_the_cache_keeps_to_its_limit_and_boxes_stay_right():
    volume = np.random.default_rng(0).random((3, 20, 21, 22))
    cache = BlockCache(limit=40_000)
    array = CachedArray(Counted(volume, (3, 8, 8, 8)), cache)
    for box in (Box((1, 2, 3), (19, 17, 22)), Box((-2, 18, 5), (3, 25, 6))):
        np.testing.assert_array_equal(read_box(array, box), read_box(volume, box))
        assert 0 < cache.nbytes <= 40_000


@pytest.mark.parametrize("name", STRAINS)
@pytest.mark.parametrize("remove_rigid", [False, True])
def test_strain_at_points_equals_the_map(name, remove_rigid):
    random = np.random.default_rng(1)
    grid = (7, 8, 9)
    displacement = random.normal(0, 0.1, (3, *grid)).astype(np.float32)
    field = Field(displacement, random.random(grid) < 0.8, 2, (14, 16, 18), (3.0, 2.0, 1.0))
    indices = random.integers(0, grid, (600, 3)).T
    expected = strain(field, Box.whole(grid), name, remove_rigid=remove_rigid)[tuple(indices)]
    assert np.isfinite(expected).mean() > 0.4
    np.testing.assert_allclose(strain_at(field, name, remove_rigid, indices), expected, atol=1e-6)
