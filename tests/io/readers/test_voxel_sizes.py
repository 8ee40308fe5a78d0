"""Placeholders are no voxel size, stated sizes are found, and absurd ones get a note."""

import h5py
import pytest
import tifffile
import zarr

import napari_morphflow as mf
from napari_morphflow.cli import main
from napari_morphflow.pipeline.series_inputs import checked_scans

from . import writers as write

VOXELS = write.noise((5, 6, 7))
SIZE = (30, 20, 10)


@pytest.mark.parametrize(
    "writer", [write.metaimage, write.vgi, write.nhdr, write.nifti, write.dicom, write.tiff]
)
@pytest.mark.parametrize("size", [(1000,) * 3, (1000, 352.7778, 352.7778), (264.583,) * 3])
def test_one_millimetre_and_a_screens_pixel_are_placeholders(writer, size, tmp_path):
    assert mf.read_volume(writer(tmp_path, VOXELS, size)).voxel_size is None


def test_a_placeholder_with_a_unit_is_mentioned_and_one_micrometre_is_a_size(tmp_path):
    path = write.vgi(tmp_path, VOXELS, (1000,) * 3)
    assert "1 mm, as programs do that know none" in mf.read_volume(path).notes[0]
    assert mf.read_volume(path, voxel_size=1000).notes == ()
    assert mf.read_volume(write.vgi(tmp_path, VOXELS, (1, 1, 1))).voxel_size == (1, 1, 1)
    assert mf.read_volume(write.esrf(tmp_path, VOXELS, (1, 1, 1))).voxel_size is None


def test_element_size_counts_where_the_spacing_is_a_placeholder(tmp_path):
    path = write.metaimage(tmp_path, VOXELS, (1000,) * 3)
    write.save(path, "ElementSize = 0.01 0.02 0.03\n", path.read_text())
    assert mf.read_volume(path).voxel_size == SIZE


@pytest.mark.parametrize(
    ("described", "per_unit", "size"),
    [
        ("slices=5\nunit=um", 2, (1, 0.5, 0.5)),
        ("slices=5\nunit=mm", 50, (20, 20, 20)),
        ("slices=5\nunit=um", 0.05, (20, 20, 20)),
        ("frames=5\nunit=um", 2, (0.5, 0.5, 0.5)),
        ("slices=5\nunit=inch", 96, None),
        ("slices=5\nunit=inch", 300, None),
        ("slices=5\nunit=cm", 118.11, None),
        ("slices=5\nunit=inch\nspacing=0.001", 1000, (25.4, 25.4, 25.4)),
    ],
)
def test_what_imagej_itself_writes(described, per_unit, size, tmp_path):
    description = f"ImageJ=1.54f\nimages=5\n{described}\n"
    options = {"description": description, "metadata": None, "resolution": (per_unit,) * 2}
    tifffile.imwrite(tmp_path / "scan.tif", VOXELS, **options)
    assert mf.read_volume(tmp_path / "scan.tif").voxel_size == size


@pytest.mark.parametrize(
    ("attributes", "size"),
    [
        ({"voxel_size_x": 0.01, "voxel_size_y": 0.02, "voxel_size_z": 0.03}, SIZE),
        ({"VoxelSizeX_um": 10, "VoxelSizeY_um": 20, "VoxelSizeZ_um": 30}, SIZE),
        ({"x_pixel_size": 1e-5, "y_pixel_size": 2e-5}, (10, 20, 10)),
        ({"voxel_size": [0.03, 0.02, 0.01], "units": "1/cm"}, SIZE),
        ({"spacing": [3, 2, 1], "spacing_unit": "mm", "units": "HU"}, (3e3, 2e3, 1e3)),
        ({"resolution": [30, 20, 1e4], "units": ["um", "um", "nm"]}, SIZE),
        ({"voxel_size_x": 1.0, "voxel_size_y": 1.0, "voxel_size_z": 1.0}, None),
        ({"spacing": [3, 2, 1], "units": "pixels"}, None),
    ],
)
def test_named_sizes_count_alike_in_hdf5_zarr_and_tiff(attributes, size, tmp_path):
    with h5py.File(tmp_path / "scan.h5", "w") as file:
        file.create_dataset("data", data=VOXELS).attrs.update(attributes)
    zarr.create_array(tmp_path / "scan.zarr", data=VOXELS, attributes=attributes)
    tifffile.imwrite(tmp_path / "scan.tif", VOXELS, metadata=attributes)
    for path in tmp_path.iterdir():
        assert mf.read_volume(path).voxel_size == size, path.name


@pytest.mark.parametrize(
    ("spacing", "size"),
    [([0.01, 0.02, 0.03], SIZE), ([0.6, 0.7, 2], (2e3, 700, 600)), ([1] * 3, None)],
)
def test_itk_writes_x_first_in_millimetres(spacing, size, tmp_path):
    with h5py.File(tmp_path / "scan.h5", "w") as file:
        file.update({"ITKImage/0/VoxelData": VOXELS, "ITKImage/0/Spacing": spacing})
    assert mf.read_volume(tmp_path / "scan.h5").voxel_size == size


@pytest.mark.parametrize(
    ("centres", "ends"), [("cell", "0.07 0.12 0.15"), ("node", "0.06 0.1 0.12")]
)
def test_nrrd_with_an_extent_in_place_of_spacings(centres, ends, tmp_path):
    header = "NRRD0004\ntype: uint16\ndimension: 3\nsizes: 7 6 5\nendian: little\nencoding: raw\n"
    header += f"axis mins: 0 0 0\naxis maxs: {ends}\ncenters: {centres} {centres} {centres}\n\n"
    path = write.save(tmp_path / "scan.nrrd", header, VOXELS.tobytes())
    assert mf.read_volume(path).voxel_size == SIZE


def test_a_rek_header_with_other_bytes_there_has_no_size(tmp_path):
    volume = mf.read_volume(write.rek(tmp_path, VOXELS))
    assert (volume.voxel_size, volume.notes) == (None, ())


@pytest.mark.parametrize("writer", [write.pcr, write.vgi])
def test_slices_take_the_size_from_a_header_of_their_shape(writer, tmp_path):
    write.slices(tmp_path, VOXELS)
    for voxels, size in [(VOXELS[1:], None), (VOXELS, (10, 10, 10))]:
        writer(tmp_path, voxels, (10, 10, 10))
        (tmp_path / "scan.vol").unlink()
        assert mf.read_volume(tmp_path).voxel_size == size


@pytest.mark.parametrize(
    ("size", "text"),
    [
        ((1.179e6,) * 3, "1.179 m"),
        ((0.002,) * 3, "0.002 µm"),
        ((1000, 10, 10), "1000 × 10 × 10 µm"),
    ],
)
def test_a_size_that_no_scanner_has_gets_a_note(size, text, tmp_path):
    path = write.ome_tiff(tmp_path, VOXELS, size)
    (note,) = mf.read_volume(path).notes
    assert note.startswith(f"No CT scanner has voxels of {text}.")
    assert mf.read_volume(path, voxel_size=118).notes == ()


def test_scans_in_different_units_are_refused_with_the_remedy(tmp_path, capsys):
    voxels = write.noise((32, 32, 32))
    scans = [
        str(write.imagej(tmp_path, voxels, (edge,) * 3).rename(tmp_path / f"{name}.tif"))
        for name, edge in {"intact": 117.9, "cracked": 1.179e6}.items()
    ]
    assert main(["run", *scans, "-o", str(tmp_path / "run.zarr")]) == 2
    error = capsys.readouterr().err
    assert "the reference has 117.9 µm, and cracked has 1.179 m" in error
    assert "--voxel-size" in error
    _, cracked = checked_scans([mf.read_volume(scan, voxel_size=117.9) for scan in scans])
    assert (cracked.voxel_size, cracked.notes) == ((117.9,) * 3, ())
