import numpy as np
import pytest
import tifffile

from napari_morphflow.io.read import read_volume

from . import writers as write

VOXELS = write.noise((5, 6, 7))


def read(folder, voxels=VOXELS, **options):
    tifffile.imwrite(folder / "scan.tif", voxels, **options)
    return read_volume(folder / "scan.tif")


@pytest.mark.parametrize(
    ("unit", "micrometres"),
    [
        ("um", 1),
        ("\\u00B5m", 1),
        ("Microns", 1),
        ("micrometre", 1),
        ("nm", 1e-3),
        ("mm", 1e3),
        ("inch", 25400),
        ("pixel", None),
        ("pixels", None),
        ("furlong", None),
    ],
)
def test_imagej_units(unit, micrometres, tmp_path):
    metadata = {"axes": "ZYX", "unit": unit, "spacing": 3}
    volume = read(tmp_path, imagej=True, resolution=(2, 4), metadata=metadata)
    expected = micrometres and (3 * micrometres, micrometres / 4, micrometres / 2)
    assert volume.voxel_size == pytest.approx(expected)


@pytest.mark.parametrize("axes", ["TYX", "CYX"])
def test_a_stack_tagged_as_time_or_channels_is_a_volume_of_cubes(axes, tmp_path):
    volume = read(tmp_path, imagej=True, resolution=(50, 50), metadata={"axes": axes, "unit": "mm"})
    np.testing.assert_array_equal(volume.data, VOXELS)
    assert volume.voxel_size == (20, 20, 20)


@pytest.mark.parametrize(
    ("resolution", "unit"), [(1, "none"), (1, "inch"), (72, "inch"), (37.8, "centimeter")]
)
def test_a_print_resolution_is_no_voxel_size(resolution, unit, tmp_path):
    assert read(tmp_path, resolution=(resolution,) * 2, resolutionunit=unit).voxel_size is None


def test_ome_units_hold_for_each_axis(tmp_path):
    metadata = {"axes": "ZYX", "PhysicalSizeZ": 0.004, "PhysicalSizeZUnit": "mm"}
    metadata |= {"PhysicalSizeY": 3, "PhysicalSizeX": 2000, "PhysicalSizeXUnit": "nm"}
    assert read(tmp_path, ome=True, metadata=metadata).voxel_size == (4, 3, 2)


@pytest.mark.parametrize("metadata", [None, {}])
def test_pages_appended_one_by_one(metadata, tmp_path):
    for plane in VOXELS:
        tifffile.imwrite(tmp_path / "scan.tif", plane, append=True, metadata=metadata)
    np.testing.assert_array_equal(read_volume(tmp_path / "scan.tif").data, VOXELS)


@pytest.mark.parametrize("metadata", [None, {}])
@pytest.mark.parametrize("odd", [1, 4, 11])
def test_pages_of_mixed_size_are_refused(metadata, odd, tmp_path):
    with tifffile.TiffWriter(tmp_path / "scan.tif") as file:
        for z in range(12):
            file.write(VOXELS[0, :5] if z == odd else VOXELS[0], metadata=metadata)
    with pytest.raises(ValueError, match=f"page {odd + 1} is 5 × 7 uint16"):
        read_volume(tmp_path / "scan.tif")


def test_three_slices_that_tifffile_saved_as_colours(tmp_path):
    volume = read(tmp_path, VOXELS[:3], photometric="rgb", planarconfig="separate")
    np.testing.assert_array_equal(volume.data, VOXELS[:3])


@pytest.mark.parametrize(
    ("voxels", "options", "message"),
    [
        (VOXELS[0], {}, "one 2D image"),
        (write.noise((6, 7, 3), "u1"), {"photometric": "rgb"}, "one 2D image"),
        (write.noise((5, 6, 7, 3), "u1"), {"photometric": "rgb"}, "RGB"),
        (VOXELS.astype("c8"), {}, "not grey values"),
        (write.noise((2, 2, 2, 6, 7)), {}, "Export a single channel"),
    ],
)
def test_what_is_no_grey_volume_is_refused(voxels, options, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, voxels, **options)


@pytest.mark.parametrize("compression", [None, "zlib"])
def test_an_absurd_size_is_refused(compression, tmp_path):
    read(tmp_path, compression=compression)
    with tifffile.TiffFile(tmp_path / "scan.tif", mode="r+") as file:
        for tag in ("ImageWidth", "ImageLength"):
            file.pages.first.tags[tag].overwrite(10**6)
    with pytest.raises(ValueError, match="which no scan has"):
        read_volume(tmp_path / "scan.tif")


def test_an_ome_scan_in_two_files(tmp_path):
    parts = "".join(
        f'<TiffData FirstZ="{z}" PlaneCount="2"><UUID FileName="{z}.ome.tif">u{z}</UUID></TiffData>'
        for z in (0, 2)
    )
    for z in (0, 2):
        description = (
            f'<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" UUID="u{z}"><Image>'
            '<Pixels DimensionOrder="XYZCT" Type="uint16" SizeX="7" SizeY="6" SizeZ="4" SizeC="1" '
            f'SizeT="1">{parts}</Pixels></Image></OME>'
        )
        path = tmp_path / f"{z}.ome.tif"
        tifffile.imwrite(path, VOXELS[z : z + 2], description=description, metadata=None)
    np.testing.assert_array_equal(read_volume(tmp_path / "0.ome.tif").data, VOXELS[:4])
    path.unlink()
    with pytest.raises(ValueError, match="are missing"):
        read_volume(tmp_path / "0.ome.tif")


DEEP = write.noise((12, 6, 7))


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("starts", [(4, 8), (3, 6, 9), (4, 8, 11), (5, 9), (6,), range(1, 12)])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"compression": "zlib"},
        {"truncate": True, "photometric": "minisblack"},
        {"imagej": True},
    ],
    ids=str,
)
def test_appended_blocks_lose_no_slice(starts, options, tmp_path):
    for block in np.split(DEEP, starts):
        tifffile.imwrite(tmp_path / "scan.tif", block, append="force", **options)
    np.testing.assert_array_equal(read_volume(tmp_path / "scan.tif").data, DEEP)


@pytest.mark.parametrize("parts", [list(DEEP), [DEEP[:5], DEEP[5:]]])
def test_an_ome_tiff_that_was_written_in_parts(parts, tmp_path):
    with tifffile.TiffWriter(tmp_path / "scan.ome.tif") as file:
        for part in parts:
            file.write(part)
    np.testing.assert_array_equal(read_volume(tmp_path / "scan.ome.tif").data, DEEP)


def test_named_images_of_an_ome_tiff_are_not_joined(tmp_path):
    with tifffile.TiffWriter(tmp_path / "scan.ome.tif") as file:
        for name, part in {"dark": DEEP[:5], "scan": DEEP[5:]}.items():
            file.write(part, metadata={"Name": name})
    volume = read_volume(tmp_path / "scan.ome.tif")
    np.testing.assert_array_equal(volume.data, DEEP[5:])
    assert volume.notes == ("It holds 2 images. The largest was read.",)


@pytest.mark.parametrize(
    ("kind", "stated"), [("ome", 'SizeZ="5'), ("ome", 'PlaneCount="5'), ("imagej", "slices=5")]
)
def test_absurd_counts_are_refused_before_they_are_listed(kind, stated, tmp_path, monkeypatch):
    read(tmp_path, metadata={"axes": "ZYX"}, **{kind: True})
    description = tifffile.tiffcomment(tmp_path / "scan.tif")
    tifffile.tiffcomment(tmp_path / "scan.tif", description.replace(stated, stated + "0" * 8))
    monkeypatch.delattr(tifffile.TiffFile, "series")
    with pytest.raises(ValueError, match="which no scan has"):
        read_volume(tmp_path / "scan.tif")


def test_appended_imagej_stacks_without_pages_are_refused(tmp_path):
    for block in (DEEP[:7], DEEP[7:]):
        tifffile.imwrite(tmp_path / "scan.tif", block, imagej=True, truncate=True, append="force")
    with pytest.raises(ValueError, match="several ImageJ stacks"):
        read_volume(tmp_path / "scan.tif")
