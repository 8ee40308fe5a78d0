"""Tiles that fade into each other give back any grid that they were cut from."""

import tempfile
from pathlib import Path

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from napari_morphflow.core.blocks import Box
from napari_morphflow.flow.finishing.grid import Grid, node_shape
from napari_morphflow.pipeline.engine.blend import Mosaic

CELLS = st.tuples(*[st.integers(1, 18)] * 3)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(size=CELLS, corner=CELLS, reach=st.integers(1, 60), cell=st.sampled_from([4, 8]))
def test_any_part_reads_as_it_was_cut(size, corner, reach, cell):
    domain, rng = Box.whole(size).scaled(8), np.random.default_rng(0)
    shapes = [(*leading, *node_shape(domain, cell)) for leading in ((3,), (3, 3), (3, 3))]
    whole = Grid(domain, cell, *(rng.random(shape, np.float32) for shape in shapes))
    point = tuple((np.minimum(corner, size) * 8 - 1).tolist())
    box = Box(point, point).grown(reach)

    in_memory = Mosaic(domain, cell, 64)
    total = in_memory.empty()
    with tempfile.TemporaryDirectory() as folder:
        on_disk = Mosaic(domain, cell, 64, Path(folder))
        for tile in domain.split(64):
            on_disk.share_of(tile, whole)
            share = in_memory.share_of(tile, whole)
            in_memory.add(total, Box.whole(total.shape[-3:]), tile, share)
        read, held, cut = (g.crop(box) for g in (on_disk.grid(), in_memory.grid(total), whole))
        thinned = np.s_[:, 1::3, ::2, :: 1 + reach % 7]
        np.testing.assert_array_equal(on_disk.grid().field[thinned], total[0][thinned])
    for name in "field", "slope", "stress":
        np.testing.assert_array_equal(getattr(read, name), getattr(held, name))
        np.testing.assert_allclose(getattr(read, name), getattr(cut, name), atol=1e-6)
