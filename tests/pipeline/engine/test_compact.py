"""Compact tiles give back every bit, and are small where the field is interpolated."""

import numpy as np
import pytest

from napari_morphflow.core.blocks import Box
from napari_morphflow.multiscale.filters import resample
from napari_morphflow.pipeline.engine.compact import CompactField, CompactMask

SHAPE, EDGE = (65, 70, 131), 64


def interpolated(cell):
    nodes = np.random.default_rng(cell).normal(size=(3, *(size // cell + 2 for size in SHAPE)))
    return resample(nodes, 0, 1 / cell, SHAPE)


def written(kind, folder, values):
    array = kind(folder, SHAPE, EDGE)
    for tile in Box.whole(SHAPE).split(EDGE):
        array[..., *tile.slices] = values[..., *tile.slices]
    return array


@pytest.mark.parametrize("cell", [1, 2, 4])
def test_any_part_reads_as_it_was_written(cell, tmp_path):
    rng, field = np.random.default_rng(0), interpolated(cell)
    for value in np.nan, np.inf, -0.0, 7.5:
        field.flat[rng.integers(field.size, size=200)] = value
    mask = rng.random(SHAPE) < 0.5
    stored = written(CompactField, tmp_path / "u", field), written(CompactMask, tmp_path, mask)
    np.testing.assert_array_equal(np.asarray(stored[0]).view("i4"), field.view("i4"))
    for _ in range(20):
        ends = np.sort(rng.integers(0, np.add(SHAPE, 1), (2, 3)), axis=0)
        index = tuple(map(slice, *ends, rng.choice([1, 1, 2, 3, 8], 3)))
        np.testing.assert_array_equal(stored[0][1:, *index], field[1:, *index])
        np.testing.assert_array_equal(stored[1][index], mask[index])


@pytest.mark.parametrize("cell", [2, 4])
def test_an_interpolated_field_takes_a_quarter_or_less(cell, tmp_path):
    field = interpolated(cell)
    written(CompactField, tmp_path, field)
    assert sum(file.stat().st_size for file in tmp_path.rglob("*.npy")) < field.nbytes / 4


@pytest.mark.parametrize("length", [None, 0, 1000])
def test_a_lost_tile_is_named(length, tmp_path):
    stored = written(CompactField, tmp_path, interpolated(2))
    (file,) = tmp_path.rglob("0-0-1.npy")
    content = file.read_bytes()
    file.unlink()
    if length is not None:
        file.write_bytes(content[:length])
    with pytest.raises(ValueError, match=r"0-0-1\.npy.*missing or cut short"):
        np.asarray(stored)
