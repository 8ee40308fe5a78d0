"""A wrong layout with the right number of bytes gets a warning, and a right one does not."""

import itertools

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from napari_morphflow.io.read import read_volume

from . import writers as write

SHAPE = (40, 60, 96)


def grains(sigma=1.5):
    """A cylinder of grains in air, with noise."""
    texture = gaussian_filter(write.noise(SHAPE, "f4"), sigma)
    y, x = np.ogrid[-1 : 1 : SHAPE[1] * 1j, -1 : 1 : SHAPE[2] * 1j]
    solid = (x**2 + y**2 < 0.9) * (20000 + 3000 * texture / texture.std())
    return (5000 + solid + write.noise(SHAPE, "f4", seed=1) / 2).astype("u2")


def notes(folder, voxels, shape=SHAPE, dtype=None):
    path = write.save(folder / "scan.raw", voxels.tobytes())
    return read_volume(path, shape=shape, dtype=dtype or voxels.dtype).notes


@pytest.mark.parametrize(
    "shape", [*list(itertools.permutations(SHAPE))[1:], (40, 120, 48), (40, 30, 192), (80, 30, 96)]
)
def test_a_wrong_shape_is_told_the_right_one(shape, tmp_path):
    (note,) = notes(tmp_path, grains(), shape)
    assert note.startswith("The slices drift" if shape[2] == 96 else "The slices shear")
    assert note.endswith("The voxels fit 40, 60, 96 better.")


@pytest.mark.parametrize("sigma", [0, 1.5, 6, (20, 1, 1), (1, 20, 1), (1, 1, 20), (0, 2, 2)])
def test_grains_fibres_and_thick_slices_get_no_warning(sigma, tmp_path):
    assert notes(tmp_path, grains(sigma)) == ()


def test_masks_and_missing_values_get_no_warning(tmp_path):
    voxels = grains()
    assert notes(tmp_path, (voxels > 9000).astype("u1")) == ()
    assert notes(tmp_path, np.where(voxels > 9000, voxels, np.nan).astype("f4")) == ()


@pytest.mark.parametrize("code", ["u2", "f4"])
def test_a_wrong_byte_order(code, tmp_path):
    (note,) = notes(tmp_path, grains().astype(f">{code}"), dtype=f"<{code}")
    assert "other byte order" in note


def test_a_header_or_a_name_with_the_sizes_in_reverse(tmp_path):
    turned = grains().reshape(SHAPE[::-1])
    for writer in (write.metaimage, write.named_raw):
        assert "slices shear" in read_volume(writer(tmp_path, turned, (2, 2, 2))).notes[0]
