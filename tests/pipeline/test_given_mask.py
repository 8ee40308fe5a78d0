import nibabel
import nrrd
import numpy as np
import pytest

import napari_morphflow as mf
from napari_morphflow.pipeline.given_mask import fitted_mask, with_labels
from napari_morphflow.pipeline.scans import on_voxel_size

SHAPE, EDGE, ORIGIN = (12, 14, 16), 0.02, np.array([5.0, -3.0, 1.0])
INSIDE = np.zeros(SHAPE, np.uint8)
INSIDE[2:8, 4:12, 6:10] = 1
INSIDE[2:4, 4:6, 6:8] = 0


def write(path, voxels, axes=None, origin=ORIGIN, **fields):
    """`axes` has the step of the file's x, y and z in its columns, in voxels of the reference."""
    axes = EDGE * np.array(np.eye(3) if axes is None else axes, float)
    if path.suffix == ".nrrd":
        header = {"space": "LPS", "space directions": axes.T, "space origin": origin}
        nrrd.write(str(path), voxels.T, header | fields)
    elif path.suffix == ".nii":
        affine = np.vstack([np.column_stack([axes, origin]), [0, 0, 0, 1]])
        nibabel.save(nibabel.Nifti1Image(voxels.T, np.diag([-1, -1, 1, 1]) @ affine), path)
    else:
        lengths = np.linalg.norm(axes, axis=0)
        numbers = {"DimSize": voxels.shape[::-1], "ElementSpacing": lengths, "Offset": origin}
        numbers["TransformMatrix"] = (axes / lengths).T.ravel()
        text = "".join(f"{key} = {' '.join(map(str, v))}\n" for key, v in numbers.items())
        text += "NDims = 3\nElementType = MET_UCHAR\nElementDataFile = LOCAL\n"
        path.write_bytes(text.encode() + voxels.tobytes())
    return mf.read_volume(path)


@pytest.mark.parametrize("suffix", [".nrrd", ".mha", ".nii"])
@pytest.mark.parametrize(
    ("voxels", "axes", "first"),
    [
        (INSIDE, None, (0, 0, 0)),
        (INSIDE[2:8, 4:12, 6:10], None, (6, 4, 2)),
        (np.pad(INSIDE, 3), None, (-3, -3, -3)),
        (INSIDE[::-1, :, ::-1], np.diag([-1, 1, -1]), (15, 0, 11)),
        (INSIDE.transpose(1, 2, 0), [[0, 1, 0], [0, 0, 1], [1, 0, 0]], (0, 0, 0)),
        (INSIDE[::2, ::2, ::2], 2 * np.eye(3), (0.5, 0.5, 0.5)),
    ],
    ids=["whole", "cropped", "padded", "mirrored", "turned", "binned"],
)
def test_a_mask_is_placed_by_its_header(tmp_path, suffix, voxels, axes, first):
    reference = write(tmp_path / "scan.nrrd", INSIDE)
    mask = write(tmp_path / f"mask{suffix}", voxels, axes, ORIGIN + EDGE * np.array(first))
    placed = fitted_mask(mask, reference)
    np.testing.assert_array_equal(placed.data, INSIDE)
    assert placed.notes == ()


def test_a_mask_or_a_scan_that_states_no_place(tmp_path):
    reference, bare = write(tmp_path / "scan.nrrd", INSIDE), mf.Volume(INSIDE)
    plain = write(tmp_path / "plain.nrrd", INSIDE, origin=np.zeros(3))
    assert fitted_mask(plain, reference).data is plain.data
    offset = {"Segmentation_ReferenceImageExtentOffset": "6 4 2"}
    cropped = write(tmp_path / "a.seg.nrrd", INSIDE[2:8, 4:12, 6:10], **offset)
    np.testing.assert_array_equal(fitted_mask(cropped, bare).data, INSIDE)
    mirrored = write(tmp_path / "mirrored.nrrd", INSIDE, np.diag([1, 1, -1]))
    assert "mirrors" in fitted_mask(mirrored, bare).notes[0]
    with pytest.raises(ValueError, match="outside the reference"):
        fitted_mask(write(tmp_path / "far.nrrd", INSIDE, origin=ORIGIN + 1), reference)


def test_a_mask_without_a_zero_gets_a_warning():
    scans = mf.sample_series(48).scans[:2]
    labels = mf.Volume(np.pad(np.ones((40, 40, 40), np.uint8), 4) + 1)
    result = mf.estimate(*scans, mf.Parameters(end_level=6), labels)
    assert any("no zero, only 1, 2," in warning for warning in result.warnings)
    specimen = fitted_mask(with_labels(labels, [2]), scans[0])
    assert (specimen.notes, np.asarray(specimen.data).sum()) == ((), 40**3)


def test_the_least_difference_in_voxel_size_counts():
    def waves(edge):
        return np.broadcast_to(np.sin(np.arange(1200) * edge / 20), (2, 2, 1200))

    scan = on_voxel_size(mf.Volume(waves(20.018), (20, 20, 20.018)), (20, 20, 20))
    # The waves, of six voxels, are a voxel apart at the far end.
    assert np.abs(np.asarray(scan.data)[..., :1200] - waves(20))[..., 3:-3].max() < 0.005
    rounded = mf.Volume(waves(20), (float(np.float32(20.018)),) * 3)
    assert on_voxel_size(rounded, (20.018,) * 3) is rounded
