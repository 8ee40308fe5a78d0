"""Arrays as programs leave them: with spare or named axes, in cells, rescaled."""

import h5py
import nibabel
import nrrd
import numpy as np
import pytest
import scipy.io
import tifffile
import zarr

from napari_morphflow.io.read import read_volume
from napari_morphflow.io.readers import checks

from . import writers as write

VOXELS = write.noise((5, 6, 7))
STAGES = write.noise((2, 5, 6, 7))
SIZE = (30, 20, 10)


def check(path, voxels=VOXELS, **options):
    volume = read_volume(path, **options)
    assert volume.data.shape == voxels.shape
    np.testing.assert_array_equal(volume.data, voxels)
    np.testing.assert_array_equal(volume.data[..., 1:, ::2, 1::3], voxels[..., 1:, ::2, 1::3])
    return volume


@pytest.mark.parametrize("spare", [np.s_[..., None], np.s_[None, ..., None], np.s_[None, None]])
def test_axes_of_length_one_are_dropped(spare, tmp_path):
    voxels = VOXELS[spare]
    tifffile.imwrite(tmp_path / "a.tif", voxels)
    tifffile.imwrite(tmp_path / "b.tif", voxels, compression="zlib")
    zarr.create_array(tmp_path / "c.zarr", data=voxels)
    for writer in (write.npy, write.hdf5, write.mat, write.npz):
        writer(tmp_path, voxels, SIZE)
    np.savez_compressed(tmp_path / "d.npz", voxels)
    for path in tmp_path.iterdir():
        check(path)


@pytest.mark.parametrize("axes", ["xyz", "yxz", "zxy", "txyz"])
def test_named_axes_are_put_in_order(axes, tmp_path):
    voxels = STAGES if "t" in axes else VOXELS
    stored = np.einsum(f"{'tzyx'[-len(axes) :]}->{axes}", voxels)
    tifffile.imwrite(tmp_path / "a.tif", stored, metadata={"axes": axes.upper()})
    tifffile.imwrite(tmp_path / "b.tif", stored, metadata={"axes": axes.upper()}, compression="lzw")
    zarr.create_array(tmp_path / "c.zarr", data=stored, dimension_names=list(axes))
    with h5py.File(tmp_path / "d.h5", "w") as file:
        for dimension, name in zip(file.create_dataset("a", data=stored).dims, axes, strict=True):
            dimension.label = name
    for path in tmp_path.iterdir():
        check(path, voxels)


@pytest.mark.parametrize("encoding", ["raw", "gzip"])
@pytest.mark.parametrize("place", [0, 3])
def test_a_sequence_of_3d_slicer(encoding, place, tmp_path):
    kinds = ["domain"] * 3
    kinds.insert(place, "list")
    directions = np.insert(np.diag([0.01, 0.02, 0.03]), place, np.nan, axis=0)
    header = {"kinds": kinds, "space dimension": 3, "space directions": directions}
    stored = np.moveaxis(STAGES.T, 3, place)
    nrrd.write(str(tmp_path / "a.seq.nrrd"), stored, header | {"encoding": encoding})
    assert check(tmp_path / "a.seq.nrrd", STAGES).voxel_size == SIZE


@pytest.mark.parametrize("name", ["scan.nii", "scan.nii.gz"])
@pytest.mark.parametrize("voxels", [VOXELS, STAGES])
def test_nifti_is_rescaled(name, voxels, tmp_path):
    path = write.nifti(tmp_path, voxels, SIZE, name, scaling=(0.5, -1000))
    assert check(path, voxels * 0.5 - 1000).name == "scan"


def test_nifti_states_its_unit(tmp_path):
    content = bytearray(write.nifti(tmp_path, VOXELS, np.multiply(SIZE, 1000)).read_bytes())
    content[123] = 3 + 8  # xyzt_units: µm and seconds
    volume = check(write.save(tmp_path / "scan.nii", content))
    assert (volume.voxel_size, volume.notes) == (SIZE, ())


@pytest.mark.parametrize("name", ["scan.nii", "scan.nii.gz", "scan.hdr"])
@pytest.mark.parametrize(
    ("pixdim", "sform", "size"),
    [
        ((1, 1, 1), True, SIZE),
        ((0, 0, 0), True, SIZE),
        ((0, 0, 0), False, None),
        ((0.01, 0.01, 0), False, (10, 10, 10)),
        ((0.04, 0.04, 0.05), True, (50, 40, 40)),
    ],
)
def test_nifti_sizes_that_pixdim_lacks(name, pixdim, sform, size, tmp_path):
    image = (nibabel.Nifti1Pair if name == "scan.hdr" else nibabel.Nifti1Image)(VOXELS.T, None)
    turned = [[0.006, -0.016, 0, 1], [0.008, 0.012, 0, 2], [0, 0, -0.03, 3], [0, 0, 0, 1]]
    image.header.set_sform(np.array(turned), code=int(sform))
    image.header["pixdim"][1:4] = pixdim
    image.header.set_xyzt_units("mm")
    image.to_filename(tmp_path / name)
    assert check(tmp_path / name).voxel_size == (size and pytest.approx(size))


@pytest.mark.parametrize(("unit", "factor"), [(b"um", 1), (b"mm.", 1000), (b"\1?", 1000)])
def test_analyze_states_its_unit(unit, factor, tmp_path):
    image = nibabel.AnalyzeImage(VOXELS.T.astype("f4"), np.diag([2, 3, 4, 1]))
    image.header["vox_units"] = unit
    image.to_filename(tmp_path / "scan.hdr")
    assert check(tmp_path / "scan.hdr").voxel_size == (4 * factor, 3 * factor, 2 * factor)


@pytest.mark.parametrize(
    ("named", "size"),
    [
        ({"x_spacing": 20, "y_spacing": 30, "z_spacing": 10}, SIZE),
        ({"spacing_xyz": [20, 30, 10]}, SIZE),
        ({"pixel_spacing": [30, 20]}, (30, 20, 20)),
        ({"voxel_size": SIZE}, SIZE),
    ],
)
def test_matlab_has_y_first_and_z_last(named, size, tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"ct": VOXELS, "unit": "um", **named})
    assert check(tmp_path / "a.mat").voxel_size == size


@pytest.mark.parametrize("writer", [write.mat, write.mat_73])
@pytest.mark.parametrize("voxels", [VOXELS, VOXELS.T])
def test_matlab_slices_may_follow_one_colour(writer, voxels, tmp_path):
    check(writer(tmp_path, voxels[:, :, None], SIZE), voxels)


@pytest.mark.parametrize("packed", [False, True])
def test_matlab_must_fit_in_memory_by_its_bytes(packed, tmp_path, monkeypatch):
    voxels = np.zeros((20, 20, 20))
    scipy.io.savemat(tmp_path / "a.mat", {"a": 1, "scan": {"ct": voxels}}, do_compression=packed)
    monkeypatch.setattr(checks, "_memory_limit", lambda: voxels.nbytes + 500)
    check(tmp_path / "a.mat", voxels)
    monkeypatch.setattr(checks, "_memory_limit", lambda: voxels.nbytes - 1)
    with pytest.raises(ValueError, match="more memory"):
        read_volume(tmp_path / "a.mat")


def test_matlab_volumes_in_cells_and_structs(tmp_path):
    cell = np.empty((1, 2), object)
    cell[0, 0], cell[0, 1] = STAGES
    scan = {"grey": VOXELS[1:], "voxel_size": 0.02, "unit": "mm"}
    scipy.io.savemat(tmp_path / "a.mat", {"vol": cell, "scan": scan})
    assert "vol{1} was read" in check(tmp_path / "a.mat", STAGES[0]).notes[0]
    assert check(tmp_path / "a.mat", STAGES[1], dataset="vol{2}").voxel_size is None
    assert check(tmp_path / "a.mat", VOXELS[1:], dataset="scan.grey").voxel_size == (20, 20, 20)


@pytest.mark.parametrize("writer", [write.mat, write.mat_73])
@pytest.mark.parametrize("place", [0, 3])
def test_matlab_stages_come_first_or_last(writer, place, tmp_path):
    check(writer(tmp_path, np.moveaxis(STAGES, 0, place), SIZE), STAGES)


def test_pickled_objects_in_an_npz_file_are_never_loaded(tmp_path):
    np.savez(tmp_path / "a.npz", big=STAGES.astype(object), ct=VOXELS, spacing=np.array([{}]))
    assert check(tmp_path / "a.npz").voxel_size is None


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (b"uniform", b"stacked", "uniform lattice"),
        (b"ushort", b"float[3]", "not grey values"),
        (b"Lattice 7 6 5", b"Lattice 7 6 4", "too long"),
        (b"define Lattice 7 6 5", b"define Nodes 210", "uniform lattice"),
    ],
)
def test_avizo_files_that_are_no_scan(old, new, message, tmp_path):
    path = write.avizo(tmp_path, VOXELS, SIZE)
    with pytest.raises(ValueError, match=message):
        read_volume(write.save(path, path.read_bytes().replace(old, new)))


def test_an_esrf_volume_opens_by_its_voxels(tmp_path):
    voxels = write.noise(dtype=">f4")
    write.esrf(tmp_path, voxels, (10, 10, 10))
    write.save(tmp_path / "scan.info", "Energy= 35\nPixelSize= 5\n")
    assert check(tmp_path / "scan.vol", voxels).voxel_size == (10, 10, 10)


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("C0001.ISQ;1", "Scanco.*DICOM"),
        ("a.aim", "Scanco"),
        ("a.mrc", "MRC.*TIFF"),
        ("a.vgl", r"VGSTUDIO.*\.vgi"),
        ("a_0001.edf", "EDF"),
        ("a.zip", "Unpack"),
    ],
)
def test_other_well_known_kinds_are_refused_by_name(name, kind, tmp_path):
    for path in (write.save(tmp_path / name, bytes(600)), tmp_path):
        with pytest.raises(ValueError, match=kind):
            read_volume(path)
