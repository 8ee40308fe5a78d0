"""Public files from other programs, against the values listed beside them."""

import csv
import re
import shutil

import numpy as np
import pytest
from PIL import Image

from napari_morphflow.io.read import read_volume

KINDS = (
    "imagej_tiff ome_tiff slices_tiff metaimage nrrd hdf5 ome_zarr pcr vgi skyscan_log zeiss_txrm"
)
# Where a file states no unit, its format's usual one applies. A bare scale of 1 is no size.
MICROMETRES = {"um": 1, "mm": 1000, "metaimage": 1000, "nrrd": 1000, "hdf5": 1e6}


@pytest.fixture
def rows(real_data):
    with open(real_data / "formats" / "expected.csv", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def with_blank_voxels(header, shape, dtype, folder):
    """Copy a header that comes without voxels, and put blank ones beside it."""
    if header.suffix == ".log":
        first = int(re.search(r"First Section=(\d+)", header.read_text("latin-1"))[1])
        Image.new("1", shape[:0:-1]).save(folder / "blank", "PNG")
        for number in range(first, first + shape[0]):
            shutil.copyfile(folder / "blank", folder / f"{header.stem}{number:04d}.png")
    else:
        with open(folder / f"{header.stem}.vol", "wb") as file:
            file.truncate(np.prod(shape) * np.dtype(dtype).itemsize)
    return shutil.copyfile(header, folder / header.name)


def test_every_kind_is_covered(rows):
    assert {row["path"].split("/")[0] for row in rows} == set(KINDS.split())


@pytest.mark.parametrize("kind", KINDS.split())
def test_real_files(kind, rows, real_data, tmp_path_factory):
    for row in (row for row in rows if row["path"].startswith(kind)):
        path = real_data / "formats" / row["path"]
        shape = tuple(map(int, row["shape_zyx"].split()))
        if not row["sum"]:
            path = with_blank_voxels(path, shape, row["dtype"], tmp_path_factory.mktemp(kind))
        volume = read_volume(path)
        assert volume.data.shape == shape
        assert volume.data.dtype == (row["dtype"] or "uint8")
        total = np.asarray(volume.data if row["sum"] else volume.data[-1]).sum(dtype=float)
        assert total == pytest.approx(float(row["sum"] or 0), rel=1e-12)
        is_size = row["voxel_size_zyx"] and (row["unit"] or row["voxel_size_zyx"] != "1 1 1")
        factor = is_size and MICROMETRES[row["unit"] or kind]
        size = [float(edge) * factor for edge in row["voxel_size_zyx"].split()] if factor else None
        assert volume.voxel_size == (size and pytest.approx(size, rel=1e-9))
        assert any("assumed" in note for note in volume.notes) == bool(size and not row["unit"])
