import json

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from napari_morphflow.io.read import read_volume
from napari_morphflow.io.readers.raw import guess_layout

from . import writers as write

VOXELS = write.noise((5, 6, 7), ">i2")


@pytest.mark.parametrize(
    ("name", "length", "shape", "dtype", "header"),
    [
        ("core_70x60x50_uint16.raw", 420_000, (50, 60, 70), "<u2", 0),
        ("Core 70 x 60 x 50 16bit.RAW", 420_000, (50, 60, 70), "<u2", 0),
        ("core_16bit_unsigned_70x60x50.raw", 420_000, (50, 60, 70), "<u2", 0),
        ("core_16-bit-signed_70x60x50.raw", 420_000, (50, 60, 70), "<i2", 0),
        ("core_int16_be_70×60×50.raw", 420_000, (50, 60, 70), ">i2", 0),
        ("core_u16be_70x60x50.raw", 420_000, (50, 60, 70), ">u2", 0),
        ("2024-05-17_stage2_70_60_50.vol", 840_000, (50, 60, 70), "<f4", 0),
        ("tube_70x60x50.raw", 210_512, (50, 60, 70), "u1", 512),
        ("cube.raw", 2 * 100**3, (100, 100, 100), "<u2", 0),
        ("core_8bit.raw", 101**2 * 140, (140, 101, 101), "u1", 0),
    ],
)
def test_the_layout_is_guessed_from_name_and_length(name, length, shape, dtype, header, tmp_path):
    guess = guess_layout(write.save(tmp_path / name, bytes(length)))
    assert guess[:3] == (shape, np.dtype(dtype), header)


@pytest.mark.parametrize("dtype", ["u1", "<u2", "<f4"])
@pytest.mark.parametrize("shape", [(50, 96, 96), (144, 60, 60)])
def test_without_a_telling_name_the_voxels_decide(shape, dtype, tmp_path):
    grains = gaussian_filter(write.noise(shape, "f4"), 1.5)
    voxels = np.interp(grains, (grains.min(), grains.max()), (0, 250 if dtype == "u1" else 6e4))
    guess = guess_layout(write.save(tmp_path / "core.vol", voxels.astype(dtype).tobytes()))
    assert guess == (shape, np.dtype(dtype), 0, False)


@pytest.mark.parametrize("name", ["scan.raw", "scan_7x6x5.raw", "scan_7x6x4_int16.vol"])
def test_a_mere_guess_is_not_read(name, tmp_path):
    with pytest.raises(ValueError, match="no header says how its 420 bytes"):
        read_volume(write.save(tmp_path / name, VOXELS.tobytes()))


def test_any_file_is_read_with_a_given_layout_and_again_from_its_options(tmp_path):
    path = write.save(tmp_path / "scan.dat", "head", VOXELS.tobytes(), "foot")
    volume = read_volume(path, shape=(5, 6, 7), dtype=VOXELS.dtype, header_bytes=4, voxel_size=3)
    assert volume.notes == ("The last 4 bytes of the file were not read.",)
    again = read_volume(volume.source, **json.loads(json.dumps(volume.options)))
    np.testing.assert_array_equal(again.data, VOXELS)
    assert again.voxel_size == (3, 3, 3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shape": (5, 6, 7), "dtype": "u1", "header_bytes": 0}, "too long"),
        ({"shape": (5, 6, 7), "dtype": "f4"}, "too short"),
        ({"shape": (5, 6, 7)}, "both `shape` and `dtype`"),
        ({"shape": (30, 7), "dtype": "u2"}, "three whole numbers"),
        ({"shape": (5, 6, 7), "dtype": "sixteen"}, "a type such as"),
        ({"shape": (5, 6, 7), "dtype": "c8"}, "not grey values"),
        ({"voxel_size": (1, 2)}, "one positive number"),
        ({"voxel_size": 0}, "one positive number"),
        ({"dataset": "raw"}, "only one volume"),
    ],
)
def test_wrong_options_are_refused(options, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        read_volume(write.save(tmp_path / "scan.raw", VOXELS.tobytes()), **options)


def test_missing_and_unknown_files(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"scan\.tif does not exist"):
        read_volume(tmp_path / "scan.tif")
    with pytest.raises(ValueError, match="no known kind of scan"):
        read_volume(write.save(tmp_path / "notes.docx", "text"))


def test_pickled_objects_in_an_npy_file_are_never_loaded(tmp_path):
    with pytest.raises(ValueError, match="not grey values"):
        read_volume(write.npy(tmp_path, VOXELS.astype(object)))
