import pickle
import tempfile
from functools import partial
from pathlib import Path

import nibabel
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from napari_morphflow.io.read import read_volume

from . import writers as write

ALL = "u1 i1 u2 i2 u4 i4 u8 i8 f4 f8"
EACH_AXIS, SQUARES, CUBES, NONE = "each axis", "square pixels", "cubes", "none"
# name: (writer, the types that the format holds, what it says of the voxel size)
FORMATS = {
    "tiff": (write.tiff, ALL, EACH_AXIS),
    "bigtiff, lzw": (partial(write.tiff, bigtiff=True, compression="lzw"), ALL, EACH_AXIS),
    "tiff, tiled": (partial(write.tiff, tile=(16, 16), compression="zstd"), ALL, EACH_AXIS),
    "imagej": (write.imagej, "u1 u2 i2 f4", EACH_AXIS),
    "imagej, one page": (partial(write.imagej, truncate=True), "u1 u2 f4", EACH_AXIS),
    "imagej, deflate": (partial(write.imagej, compression="zlib"), "u1 u2 f4", EACH_AXIS),
    "ome-tiff": (write.ome_tiff, "u1 i1 u2 i2 u4 i4 f4 f8", EACH_AXIS),
    "ome-tiff, packbits": (partial(write.ome_tiff, compression="packbits"), "u1 u2", EACH_AXIS),
    "tiff slices": (write.slices, ALL, NONE),
    "tiff slices, lzw": (partial(write.slices, compression="lzw"), ALL, NONE),
    "png slices": (partial(write.slices, suffix=".png"), "u1 u2", NONE),
    "bmp slices": (partial(write.slices, suffix=".bmp"), "u1", NONE),
    "skyscan": (write.skyscan, "u1 u2", CUBES),
    "vgi": (write.vgi, ALL, EACH_AXIS),
    "pcr": (write.pcr, "u1 u2 f4", CUBES),
    "mhd": (write.metaimage, ALL, EACH_AXIS),
    "mha": (partial(write.metaimage, name="LOCAL"), ALL, EACH_AXIS),
    "mha, zlib": (partial(write.metaimage, name="LOCAL", compressed=True), ALL, EACH_AXIS),
    "nrrd": (write.nrrd_file, ALL, EACH_AXIS),
    "nrrd, gzip": (partial(write.nrrd_file, encoding="gzip"), ALL, EACH_AXIS),
    "nrrd, text": (partial(write.nrrd_file, encoding="ascii"), "u1 i2 u4 f8", EACH_AXIS),
    "nhdr": (write.nhdr, ALL, EACH_AXIS),
    "nhdr, bzip2": (partial(write.nhdr, encoding="bzip2"), ALL, EACH_AXIS),
    "hdf5": (write.hdf5, ALL, EACH_AXIS),
    "hdf5, gzip": (partial(write.hdf5, compression="gzip"), ALL, EACH_AXIS),
    "nexus": (write.nexus, ALL, EACH_AXIS),
    "ome-zarr 0.4": (partial(write.ome_zarr, version="0.4", chunks=(4, 8, 16)), ALL, EACH_AXIS),
    "ome-zarr 0.5": (partial(write.ome_zarr, chunks=(4, 8, 16)), ALL, EACH_AXIS),
    "txm": (write.txm, "u2 u1 i2 u4 f4", CUBES),
    "rek": (write.rek, "u1 u2 f4", SQUARES),
    "npy": (write.npy, ALL, NONE),
    "npy, fortran": (partial(write.npy, order="F"), ALL, NONE),
    "npz": (write.npz, ALL, EACH_AXIS),
    "npz, fortran": (partial(write.npz, order="F"), ALL, EACH_AXIS),
    "npz, packed": (partial(write.npz, writer=np.savez_compressed), ALL, EACH_AXIS),
    "nifti": (write.nifti, ALL, EACH_AXIS),
    "nifti 2": (partial(write.nifti, kind=nibabel.Nifti2Image), ALL, EACH_AXIS),
    "nifti, gzip": (partial(write.nifti, name="scan.nii.gz"), ALL, EACH_AXIS),
    "nifti pair": (partial(write.nifti, name="scan.hdr", kind=nibabel.Nifti1Pair), ALL, EACH_AXIS),
    "mat": (write.mat, ALL, EACH_AXIS),
    "mat, packed": (partial(write.mat, do_compression=True), ALL, EACH_AXIS),
    "mat 7.3": (write.mat_73, ALL, EACH_AXIS),
    "mat 7.3, cell": (partial(write.mat_73, in_cell=True), ALL, EACH_AXIS),
    "avizo": (write.avizo, "u1 i2 u2 i4 f4", EACH_AXIS),
    "avizo, zip": (partial(write.avizo, packing="HxZip"), "u1 i2 u2 i4 f4", EACH_AXIS),
    "avizo, runs": (partial(write.avizo, packing="HxByteRLE"), "u1", EACH_AXIS),
    "avizo, text": (partial(write.avizo, packing="ASCII"), "u1 i2 u2 i4 f4", EACH_AXIS),
    "esrf": (write.esrf, "f4 u1 u2", CUBES),
    "dicom": (write.dicom, "u2 i2 u1 i1", EACH_AXIS),
    "dicom, one file": (write.enhanced_dicom, "u2 i2 u1", EACH_AXIS),
    "jp2 slices": (partial(write.slices, suffix=".jp2"), "u2 i2 u1", NONE),
    "j2k slices": (partial(write.slices, suffix=".j2k"), "u2 i2 u1", NONE),
    "raw": (write.named_raw, "u1 i1 u2 i2 u4 i4 f4 f8", NONE),
}
READ_AT_ONCE = {
    "mha, zlib",
    "nrrd, gzip",
    "nrrd, text",
    "nhdr, bzip2",
    "npz, packed",
    "nifti, gzip",
}
READ_AT_ONCE |= {"mat", "mat, packed", "avizo, zip", "avizo, runs", "avizo, text"}


@pytest.mark.parametrize("name", FORMATS)
@settings(max_examples=12)
@given(
    shape=st.tuples(st.integers(2, 6), st.integers(2, 19), st.integers(2, 19)),
    order=st.sampled_from("<>"),
    size=st.tuples(*[st.sampled_from([0.65, 3.25, 12.5, 47.0, 117.9])] * 3),
    draws=st.data(),
)
def test_what_is_written_is_read(name, shape, order, size, draws):
    writer, types, stated = FORMATS[name]
    voxels = write.noise(shape, order + draws.draw(st.sampled_from(types.split())))
    box = tuple(draws.draw(st.slices(edge)) for edge in shape)
    with tempfile.TemporaryDirectory() as folder:
        volume = read_volume(writer(Path(folder), voxels, size))
        assert volume.data.dtype == voxels.dtype.newbyteorder("=")
        assert volume.data.shape == shape
        np.testing.assert_array_equal(volume.data[box], voxels[box])
        np.testing.assert_array_equal(volume.data, voxels)
        again = read_volume(volume.source, **volume.options)
        np.testing.assert_array_equal(again.data[-1], voxels[-1])
    z, _, x = size
    expected = {EACH_AXIS: size, SQUARES: (z, x, x), CUBES: (x, x, x), NONE: None}[stated]
    assert volume.voxel_size == (expected and pytest.approx(expected, rel=1e-6))


@pytest.mark.parametrize("name", sorted(FORMATS.keys() - READ_AT_ONCE))
def test_a_scan_pickles_as_a_reference_to_its_file(name, tmp_path):
    writer, types, _ = FORMATS[name]
    voxels = write.noise((3, 96, 112), types.split()[0]) if "zarr" not in name else write.noise()
    packed = pickle.dumps(read_volume(writer(tmp_path, voxels, (1, 2, 3))).data)
    assert len(packed) < 4000
    assert voxels[1].tobytes() not in packed
    np.testing.assert_array_equal(pickle.loads(packed)[1:, 2:50, 3:], voxels[1:, 2:50, 3:])


@pytest.mark.parametrize("name", sorted(name for name in FORMATS if "zarr" not in name))
@pytest.mark.parametrize("share", [0, 0.3, 0.6, 0.9])
def test_a_file_cut_short_is_refused_by_name(name, share, tmp_path):
    writer, types, _ = FORMATS[name]
    path = writer(tmp_path, write.noise((4, 48, 64), types.split()[0]), (1, 2, 3))
    largest = max(tmp_path.iterdir(), key=lambda file: (file.stat().st_size, file.name))
    content = largest.read_bytes()
    largest.write_bytes(content[: int(len(content) * share)])
    with pytest.raises(ValueError, match=largest.name):
        read_volume(path)


@pytest.mark.parametrize(
    "writer",
    [
        lambda folder, voxels: write.npy(folder, voxels),
        lambda folder, voxels: write.npy(folder, voxels, order="F"),
        lambda folder, voxels: write.hdf5(folder, voxels, (1, 2, 3)),
        lambda folder, voxels: write.metaimage(folder, voxels, (1, 1, 2, 3)),
        lambda folder, voxels: write.tiff(
            folder, voxels, (1, 2, 3), imagej=True, metadata={"axes": "TZYX"}
        ),
        lambda folder, voxels: write.tiff(
            folder, voxels.swapaxes(0, 1), (1, 2, 3), imagej=True, metadata={"axes": "ZCYX"}
        ),
        lambda folder, voxels: write.tiff(
            folder, voxels, (1, 2, 3), ome=True, metadata={"axes": "TZYX"}, compression="zlib"
        ),
    ],
)
def test_a_series_in_one_file_has_its_stages_first(writer, tmp_path):
    voxels = write.noise((2, 5, 6, 7))
    data = read_volume(writer(tmp_path, voxels)).data
    np.testing.assert_array_equal(data, voxels)
    np.testing.assert_array_equal(data[1][2:4], voxels[1, 2:4])
