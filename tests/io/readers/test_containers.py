"""HDF5, Zarr and Zeiss files."""

import shutil

import h5py
import numpy as np
import pytest
import zarr

from napari_morphflow.io.read import read_volume

from . import writers as write

VOXELS = write.noise((5, 6, 7))
SIZE = (12.5, 12.5, 12.5)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "scan.h5"


def test_hdf5_takes_a_usual_name_among_the_large_and_lets_the_user_pick(path):
    with h5py.File(path, "w") as file:
        file.update({"dark/volume": VOXELS[:1], "labels": VOXELS // 2, "raw": VOXELS})
        file["loop"] = h5py.SoftLink("/")
    volume = read_volume(path)
    np.testing.assert_array_equal(volume.data, VOXELS)
    assert "raw was read" in volume.notes[0]
    np.testing.assert_array_equal(read_volume(path, dataset="/labels").data, VOXELS // 2)
    with pytest.raises(ValueError, match="Name one of dark/volume, labels, raw"):
        read_volume(path, dataset="other")


def test_a_link_to_the_same_voxels_is_no_second_volume(path):
    with h5py.File(path, "w") as file:
        file["instrument/data"] = VOXELS
        file["plot/data"] = file["instrument/data"]
    assert read_volume(path).notes == ()


@pytest.mark.parametrize(
    ("attributes", "size"),
    [
        ({"voxel_size": 0.02, "units": "mm"}, (20, 20, 20)),
        ({"VoxelSize_nm": [3000, 2000, 1000]}, (3, 2, 1)),
        ({"voxel_size_xyz": "1,5 2,5 3,5", "unit": np.bytes_("micron")}, (3.5, 2.5, 1.5)),
        ({"pixel_size": 6.5e-6}, (6.5, 6.5, 6.5)),
        ({"spacing": [1, 1, 1]}, None),
        ({"resolution": "high"}, None),
    ],
)
def test_hdf5_voxel_sizes(attributes, size, path):
    with h5py.File(path, "w") as file:
        file["entry/data"] = VOXELS
        file["entry"].attrs.update(attributes)
    assert read_volume(path).voxel_size == size


@pytest.mark.parametrize("virtual", [False, True])
def test_hdf5_voxels_in_another_file_must_be_there(virtual, path):
    with h5py.File(path.with_name("part.h5"), "w") as part, h5py.File(path, "w") as file:
        part["data"] = VOXELS
        if virtual:
            layout = h5py.VirtualLayout(VOXELS.shape, VOXELS.dtype)
            layout[:] = h5py.VirtualSource("part.h5", "data", VOXELS.shape)
            file.create_virtual_dataset("data", layout)
        else:
            file["data"] = h5py.ExternalLink("part.h5", "data")
    np.testing.assert_array_equal(read_volume(path).data, VOXELS)
    path.with_name("part.h5").unlink()
    with pytest.raises(FileNotFoundError, match=r"part\.h5, which is missing"):
        read_volume(path)


def test_hdf5_projections_get_a_note(path):
    with h5py.File(path, "w") as file:
        file.update({"exchange/data": VOXELS, "exchange/theta": np.arange(5)})
    assert "projections" in read_volume(path).notes[0]


def test_absurd_and_flat_arrays_are_refused(path):
    with h5py.File(path, "w") as file:
        file["picture"] = VOXELS[0]
    with pytest.raises(ValueError, match="no 3D array"):
        read_volume(path)
    with h5py.File(path, "w") as file:
        file.create_dataset("data", (10**6,) * 3, "u2", chunks=(8, 8, 8))
    zarr.create_array(path.with_suffix(".zarr"), shape=(10**6,) * 3, dtype="u2", chunks=(8, 8, 8))
    for absurd in (path, path.with_suffix(".zarr")):
        with pytest.raises(ValueError, match="which no scan has"):
            read_volume(absurd)


def test_chunks_that_are_slices(tmp_path):
    voxels = write.noise((3, 300, 310))
    for path in (
        write.hdf5(tmp_path, voxels, SIZE, chunks=(1, 300, 310), compression="lzf"),
        write.ome_zarr(tmp_path, voxels, SIZE, chunks=(1, 300, 310)),
    ):
        data = read_volume(path).data
        for box in (np.s_[:, 5:9, 7:], np.s_[1:, 200::3, :9]):
            np.testing.assert_array_equal(data[box], voxels[box])


def test_ome_zarr_axes_in_another_order_and_a_coarser_level(tmp_path):
    group = zarr.open_group(tmp_path / "scan.zarr")
    group.create_array("0", data=VOXELS.transpose(2, 0, 1))
    group.create_array("1", data=VOXELS.transpose(2, 0, 1)[::2, ::2, ::2])

    def scaled(*scale):
        return {"coordinateTransformations": [{"type": "scale", "scale": scale}]}

    levels = [{"path": "0", **scaled(1, 3, 2)}, {"path": "1", **scaled(2, 6, 4)}]
    axes = [{"name": name, "unit": "millimeter"} for name in "xzy"]
    group.attrs["multiscales"] = [{"axes": axes, "datasets": levels, **scaled(0.01, 0.01, 0.01)}]
    fine = read_volume(tmp_path / "scan.zarr" / "zarr.json")
    coarse = read_volume(tmp_path / "scan.zarr", dataset="1")
    np.testing.assert_array_equal(fine.data, VOXELS)
    np.testing.assert_array_equal(coarse.data, VOXELS[::2, ::2, ::2])
    assert (fine.voxel_size, coarse.voxel_size) == ((30, 20, 10), (60, 40, 20))


def test_a_plain_zarr_array(tmp_path):
    zarr.create_array(tmp_path / "plain", data=VOXELS)
    volume = read_volume(tmp_path / "plain")
    np.testing.assert_array_equal(volume.data, VOXELS)
    assert volume.voxel_size is None


@pytest.mark.parametrize("scattered", [False, True])
def test_txm_with_more_than_a_hundred_slices(scattered, tmp_path):
    voxels = write.noise((103, 50, 90))
    data = read_volume(write.txm(tmp_path, voxels, SIZE, scattered=scattered)).data
    np.testing.assert_array_equal(data[:, 7:, :80], voxels[:, 7:, :80])


def test_txrm_is_read_with_a_warning_and_no_voxel_size(tmp_path):
    volume = read_volume(write.txm(tmp_path, VOXELS, SIZE, name="scan.txrm"))
    assert volume.voxel_size is None
    assert "not a reconstruction" in volume.notes[0]


@pytest.mark.parametrize(
    ("shape", "message"),
    [
        ((6, 6, 7), "slice 6 of 6 is missing"),
        ((5, 6, 8), "does not fit"),
        ((2**31,) * 3, "no scan"),
    ],
)
def test_txm_must_hold_what_it_states(shape, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        read_volume(write.txm(tmp_path, VOXELS, SIZE, stated_shape=shape))


def virtual(path, names, rows=slice(None)):
    """Write VOXELS as a virtual dataset, with a slice in each of the named parts."""
    layout = h5py.VirtualLayout(VOXELS.shape, VOXELS.dtype)
    for z, name in enumerate(names):
        (path.parent / name).parent.mkdir(exist_ok=True)
        with h5py.File(path.parent / name, "w") as part:
            part["data"] = VOXELS[z]
        layout[z, rows] = h5py.VirtualSource(str(name), "data", VOXELS.shape[1:])[rows]
    with h5py.File(path, "w") as file:
        file.create_virtual_dataset("data", layout)
    return path.parent / names[-1]


def rewrite(part, **datasets):
    with h5py.File(part, "w") as file:
        file.update(datasets)


@pytest.mark.parametrize(
    ("harm", "message"),
    [
        (lambda part: part.rename(part.parent.parent / part.name), "which is missing"),
        (lambda part: part.write_bytes(part.read_bytes()[:999]), "damaged"),
        (lambda part: rewrite(part, other=VOXELS[0]), "missing there"),
        (lambda part: rewrite(part, data=VOXELS[0, :2]), "too small"),
    ],
)
@pytest.mark.parametrize("rows", [slice(None), slice(1, None)])
def test_a_part_that_hdf5_would_fill_with_zeros_is_refused(harm, message, rows, path):
    part = virtual(path, [f"parts/{z}.h5" for z in range(5)], rows)
    volume = read_volume(path)
    np.testing.assert_array_equal(volume.data[:, rows], VOXELS[:, rows])
    assert volume.notes == ("Its parts cover only 83% of it. The rest is blank.",) * bool(
        rows.start
    )
    harm(part)
    with pytest.raises((ValueError, FileNotFoundError), match=message):
        read_volume(path)


def test_parts_with_absolute_paths_move_with_their_file(tmp_path):
    (old := tmp_path / "old").mkdir()
    virtual(old / "scan.h5", [old / f"{z}.h5" for z in range(5)])
    new = shutil.copytree(old, tmp_path / "new")
    assert "not from the 0.h5 beside it" in read_volume(new / "scan.h5").notes[0]
    shutil.rmtree(old)
    data = read_volume(new / "scan.h5").data
    np.testing.assert_array_equal(data, VOXELS)
    (new / "2.h5").unlink()
    with pytest.raises(FileNotFoundError, match=r"2\.h5, which is missing"):
        data[2]
