import pickle

import imagecodecs
import numpy as np
import pydicom
import pytest
from pydicom import uid

from napari_morphflow.io.read import read_volume

from . import writers as write

VOXELS = write.noise((5, 6, 7)) // 16
SIZE = (30, 20, 10)
NOWHERE = {"ImagePositionPatient": None, "ImageOrientationPatient": None}


def check(path, voxels=VOXELS, **options):
    volume = read_volume(path, **options)
    np.testing.assert_array_equal(volume.data, voxels)
    return volume


def test_slices_are_sorted_along_their_normal(tmp_path):
    def sagittal(z):
        return {"ImagePositionPatient": [-0.03 * z, 5, 5]}

    write.dicom(tmp_path, VOXELS, SIZE, each=sagittal, ImageOrientationPatient=[0, 1, 0, 0, 0, -1])
    assert check(tmp_path).voxel_size == SIZE


def test_each_slice_is_rescaled_by_its_own_line(tmp_path):
    def line(z):
        return {"RescaleSlope": 1 + z / 2, "RescaleIntercept": -1000 * z}

    z = np.arange(5).reshape(5, 1, 1)
    expected = VOXELS * (1 + z / 2) - 1000 * z
    data = check(write.dicom(tmp_path, VOXELS, SIZE, each=line), expected).data
    assert data.dtype == np.float32
    np.testing.assert_array_equal(data[1::2, 2:, :3], expected[1::2, 2:, :3])


@pytest.mark.parametrize("signed", [False, True])
@pytest.mark.parametrize(
    ("syntax", "encode"),
    [
        (uid.ImplicitVRLittleEndian, None),
        (uid.DeflatedExplicitVRLittleEndian, None),
        (uid.RLELossless, None),
        (uid.JPEGLSLossless, lambda pixels: imagecodecs.jpegls_encode(pixels.view("u2") % 4096)),
        (
            uid.JPEGLosslessSV1,
            lambda pixels: imagecodecs.jpeg8_encode(
                pixels.view("u2") % 4096, lossless=True, bitspersample=12
            ),
        ),
        (
            uid.JPEG2000Lossless,
            lambda pixels: imagecodecs.jpeg2k_encode(
                pixels, 0, codecformat="j2k", bitspersample=12
            ),
        ),
    ],
)
def test_twelve_bits_in_each_encoding(syntax, encode, signed, tmp_path, monkeypatch):
    voxels = VOXELS.astype("i2") - 2048 if signed else VOXELS
    check(write.dicom(tmp_path, voxels, SIZE, bits=12, syntax=syntax, encode=encode), voxels)
    data = read_volume(write.dicom_file(tmp_path / "all.dcm", voxels, 12, syntax, encode)).data
    monkeypatch.delattr(pydicom.filereader, "read_dataset")  # No frame parses the header again,
    monkeypatch.delattr(pydicom.encaps, "parse_fragments")  # or searches the others.
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(data)), voxels)


def test_without_positions_the_numbers_decide_and_then_the_names(tmp_path):
    write.dicom(tmp_path, VOXELS, SIZE, each=lambda z: {"InstanceNumber": z + 1}, **NOWHERE)
    volume = check(tmp_path)
    assert (volume.voxel_size, "instance numbers" in volume.notes[0]) == ((7000, 20, 10), True)
    for path in list(tmp_path.iterdir()):
        path.unlink()
    for z, plane in enumerate(VOXELS):
        write.dicom_file(tmp_path / f"IM.{z + 8}", plane, SeriesInstanceUID=f"1.2.{z}")
    assert "file names" in check(tmp_path).notes[0]
    (tmp_path / "IM.10").unlink()
    with pytest.raises(ValueError, match="10 is missing"):
        read_volume(tmp_path)


def test_two_series_are_never_mixed(tmp_path):
    write.dicom(tmp_path, VOXELS, SIZE, "a{}.dcm", SeriesNumber=1, SeriesDescription="Unloaded")
    write.dicom(tmp_path, VOXELS // 2, SIZE, "b{}.dcm", SeriesNumber=2, SeriesInstanceUID="1.2.4")
    with pytest.raises(ValueError, match="2 DICOM series: 1 Unloaded, 2"):
        read_volume(tmp_path)
    check(tmp_path, dataset="unloaded")
    for name in ("2", "b"):
        check(tmp_path, VOXELS // 2, dataset=name)
    write.dicom(tmp_path, VOXELS // 2, SIZE, "b{}.dcm")
    with pytest.raises(ValueError, match="two slices lie at the same position"):
        read_volume(tmp_path)


def test_a_scout_view_and_other_files_are_left_out(tmp_path):
    write.dicom(tmp_path, VOXELS, SIZE)
    write.dicom_file(tmp_path / "scout", VOXELS[0, :3], ImageOrientationPatient=[1, 0, 0, 0, 0, 1])
    write.save(tmp_path / "README.txt", "text")
    assert check(tmp_path).notes == ("Left out, as not part of the DICOM series: 1 image(s).",)


def test_a_missing_slice_and_a_single_one_are_refused(tmp_path):
    write.dicom(tmp_path, VOXELS, SIZE)
    with pytest.raises(ValueError, match="open the folder"):
        read_volume(tmp_path / "IM1")
    (tmp_path / "IM3").unlink()
    with pytest.raises(ValueError, match=r"missing.*IM4 and IM2, lie 0.06 mm apart"):
        read_volume(tmp_path)


def test_rounded_positions_pass_and_a_tilt_gets_a_note(tmp_path):
    def place(z):
        return {"ImagePositionPatient": [0, z / 100, round(z * 0.0125, 3)]}

    volume = check(write.dicom(tmp_path, VOXELS, SIZE, each=place))
    assert (volume.voxel_size, "tilted" in volume.notes[0]) == ((12.5, 20, 10), True)


def test_a_classic_file_with_many_frames(tmp_path):
    tags = {"PixelSpacing": [0.02, 0.01], "SpacingBetweenSlices": 0.03, "SliceThickness": 0.06}
    path = write.dicom_file(tmp_path / "scan.dcm", VOXELS, 12, uid.RLELossless, **tags)
    assert check(path).voxel_size == check(tmp_path).voxel_size == SIZE


@pytest.mark.skipif(not hasattr(imagecodecs, "htj2k_encode"), reason="nothing writes it")
@pytest.mark.parametrize("dtype", ["u2", "i2"])
def test_high_throughput_jpeg_2000(dtype, tmp_path):
    voxels = (VOXELS - 2048).astype(dtype)
    coded = {"syntax": uid.HTJ2KLossless, "encode": imagecodecs.htj2k_encode}
    check(write.dicom(tmp_path, voxels, SIZE, **coded), voxels)


def test_an_unknown_compression_is_not_called_damage(tmp_path):
    path = write.dicom_file(tmp_path / "a.dcm", VOXELS, None, uid.MPEG2MPML, np.ndarray.tobytes)
    with pytest.raises(ValueError, match=r"compression, MPEG2.*is not read"):
        read_volume(path)


@pytest.mark.parametrize(
    ("micrometres", "stated", "step"),
    [
        ([0, 2, 5, 8, 10], 7, 2.5),
        ([0, 2, 5, 7, 9], 0.00234, 2.34),
        ([0, 1, 3, 4, 6], 0.0014, 1.4),
        ([0, 2, 5, 10, 12], 0.0025, None),
        ([0, 1, 2, 4, 5], 0.001, None),
        ([0, 1000, 2000, 4000, 5000], 1, None),
    ],
)
def test_rounding_to_a_micrometre_is_told_from_a_missing_slice(micrometres, stated, step, tmp_path):
    def place(z):
        return {"ImagePositionPatient": [0.12345, 0, round(3 + micrometres[z] / 1000, 3)]}

    write.dicom(tmp_path, VOXELS, SIZE, each=place, SliceThickness=stated)
    if step is None:
        with pytest.raises(ValueError, match="a slice is missing"):
            read_volume(tmp_path)
    else:
        assert check(tmp_path).voxel_size == pytest.approx((step, 20, 10))


@pytest.mark.parametrize(("numbers", "sign"), [([1] * 5, 1), ([1, 2, 3, 4, 5], -1)])
def test_locations_stand_in_for_positions(numbers, sign, tmp_path):
    for z, plane in enumerate(VOXELS):
        tags = {"SliceLocation": round(sign * 0.03 * z, 2), "InstanceNumber": numbers[z]}
        write.dicom_file(tmp_path / f"{'daebc'[z]}.dcm", plane, PixelSpacing=[0.02, 0.01], **tags)
    assert check(tmp_path).voxel_size == SIZE
    (tmp_path / "e.dcm").unlink()
    with pytest.raises(ValueError, match="a slice is missing"):
        read_volume(tmp_path)
