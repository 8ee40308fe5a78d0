import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image

from napari_morphflow.io.read import read_volume

from . import writers as write

VOXELS = write.noise((12, 6, 7), "u1")
SIZE = (12.5, 12.5, 12.5)


def check(path, voxels=VOXELS, **options):
    volume = read_volume(path, **options)
    np.testing.assert_array_equal(volume.data, voxels)
    return volume


def save_with_palette(path, indices, palette):
    image = Image.fromarray(indices)
    image.putpalette(np.asarray(palette, "u1").tobytes())
    image.save(path)


@pytest.mark.parametrize("name", ["{}", "a2_{:04d}_16bit", "Scan 2021.05.{}", "s{0}_at_{0}5um"])
def test_slices_are_sorted_by_number_and_strays_left_out(name, tmp_path):
    write.slices(tmp_path, VOXELS, name=name, suffix=".png")
    for stray in ("preview.png", "dark_1.png", "dark_2.png"):
        Image.new("RGB", (3, 3)).save(tmp_path / stray)
    write.save(tmp_path / "Thumbs.db", "x")
    write.save(tmp_path / f"._{name.format(9)}.png", "x")
    assert check(tmp_path).notes == (
        "Left out, as not part of the numbered slices: dark_1.png and 2 more.",
    )


def test_a_missing_slice_is_named(tmp_path):
    write.slices(tmp_path, VOXELS, name="a8_{:03d}")
    (tmp_path / "a8_009.tif").unlink()
    with pytest.raises(ValueError, match=r"a8_009\.tif is missing"):
        read_volume(tmp_path)


@pytest.mark.parametrize("odd", [np.zeros((7, 6), "u1"), np.zeros((6, 7), "u2")])
@pytest.mark.parametrize("suffix", [".tif", ".png"])
@pytest.mark.parametrize("number", [8, 17])
def test_a_slice_of_another_size_or_type_is_named(odd, suffix, number, tmp_path):
    write.slices(tmp_path, VOXELS, suffix=suffix)
    write.slices(tmp_path, [odd], suffix=suffix, first=number)
    with pytest.raises(ValueError, match=f"slice{number}{suffix}: its size or type"):
        read_volume(tmp_path)


@pytest.mark.parametrize(("other", "first"), [("b_{}", 8), ("a2_{}", 8), ("a2_{}", 20)])
def test_two_series_in_one_folder_are_never_mixed(other, first, tmp_path):
    write.slices(tmp_path, VOXELS, name="a1_{}")
    write.slices(tmp_path, VOXELS[::-1], name=other, first=first)
    with pytest.raises(ValueError, match="2 series of slices"):
        read_volume(tmp_path)
    check(tmp_path, dataset="A1_")


def test_every_second_slice_is_read_with_a_note(tmp_path):
    assert "steps of 2" in check(write.slices(tmp_path, VOXELS, step=2)).notes[0]


def test_folders_without_slices_say_what_to_open(tmp_path):
    with pytest.raises(ValueError, match="no numbered slices"):
        read_volume(tmp_path)
    for stage in range(2):
        tifffile.imwrite(tmp_path / f"stage{stage}.tif", VOXELS)
    with pytest.raises(ValueError, match="a stack, not a slice"):
        read_volume(tmp_path)


@pytest.mark.parametrize("suffix", [".png", ".bmp"])
def test_a_grey_palette_is_applied_and_a_coloured_one_is_not(suffix, tmp_path):
    greys = np.random.default_rng(0).permutation(256)
    for palette, expected in [
        (np.stack([greys] * 3, 1), greys[VOXELS]),
        (np.stack([greys, 255 - greys, greys], 1), VOXELS),
    ]:
        for z, plane in enumerate(VOXELS):
            save_with_palette(tmp_path / f"{z}{suffix}", plane, palette)
        check(tmp_path, expected)


@pytest.mark.parametrize("suffix", [".png", ".bmp", ".tif"])
def test_grey_saved_as_rgb_is_read_but_colour_is_refused(suffix, tmp_path):
    check(write.slices(tmp_path, np.stack([VOXELS] * 3, -1), suffix=suffix))
    write.slices(tmp_path, write.noise((12, 6, 7, 3), "u1"), suffix=suffix)
    with pytest.raises(ValueError, match="RGB"):
        read_volume(tmp_path)


def test_tiff_slices_give_their_pixel_size(tmp_path):
    volume = check(
        write.slices(tmp_path, VOXELS, resolution=(800, 800), resolutionunit="centimeter")
    )
    assert volume.voxel_size == SIZE
    assert "no distance between slices" in volume.notes[0]


def test_a_skyscan_folder_reads_only_the_reconstruction(tmp_path):
    log = write.skyscan(tmp_path, VOXELS, SIZE, step=2, suffix=".bmp")
    write.slices(tmp_path, write.noise((30, 4, 4), "u1"), name="core{:08d}", suffix=".bmp")
    for stray in ("core_rec_spr", "core_rec_pp1", "core_rec_prev_00000100", "core_rec00000300"):
        Image.new("L", (3, 3)).save(tmp_path / f"{stray}.bmp")
    write.save(tmp_path / "core.log", log.read_text().replace("=12.5", "=99"))
    save_with_palette(tmp_path / "core_rec00000098.bmp", VOXELS[0], np.arange(768)[::-1] // 3)
    assert check(tmp_path).voxel_size == check(log).voxel_size == (25, 12.5, 12.5)


@pytest.mark.parametrize("number", [98, 103, 109])
def test_the_log_tells_of_a_missing_slice_even_at_an_end(number, tmp_path):
    write.skyscan(tmp_path, VOXELS, SIZE)
    (tmp_path / f"core_rec{number:08d}.png").unlink()
    with pytest.raises(ValueError, match=f"core_rec{number:08d}.png is missing"):
        read_volume(tmp_path)


def test_a_log_of_other_slices_gives_no_voxel_size(tmp_path):
    log = write.skyscan(tmp_path, VOXELS, SIZE)
    for path in tmp_path.glob("*.png"):
        path.rename(tmp_path / path.name.replace("_rec", ""))
    volume = check(tmp_path)
    assert volume.voxel_size is None
    assert "describes other slices" in volume.notes[0]
    with pytest.raises(FileNotFoundError, match="core_rec followed by a number"):
        read_volume(log)


@pytest.mark.parametrize("name", ["s_{:03d}", "s{:03d}", "s_{:+d}", "{}", "a-1_z{}um"])
def test_slices_numbered_through_zero(name, tmp_path):
    assert check(write.slices(tmp_path, VOXELS, name=name, first=-5)).notes == ()


def named_slices(folder, name, voxels=VOXELS):
    for z, plane in enumerate(voxels):
        tifffile.imwrite(folder / f"{name(z)}.tif", plane)
    return folder


@pytest.mark.parametrize(
    "name",
    [
        lambda z: f"cut_{8 + z / 2}mm",
        lambda z: f"cut-{8 + z / 4:g}mm",
        lambda z: f"2kN z={z / 4 - 1:g}".replace(".", ","),
        lambda z: f"v1.5_{0.95 + z * 0.0125:.3f}",
        lambda z: f"{z / 20:g}",
        lambda z: f"{z:03}_{9 + z / 2}mm",
        lambda z: f"scan1.{89 + z}",
    ],
)
def test_slices_named_by_a_decimal_position(name, tmp_path):
    assert check(named_slices(tmp_path, name)).notes == ()


def test_a_gap_in_the_positions_is_named(tmp_path):
    (named_slices(tmp_path, lambda z: f"cut_{8 + z / 2}mm") / "cut_10.0mm.tif").unlink()
    with pytest.raises(ValueError, match=r"between cut_9\.5mm\.tif and cut_10\.5mm"):
        read_volume(tmp_path)


@pytest.mark.parametrize("name", ["s{0}.{1:04}", "s{0}_{2}mm"])
def test_a_point_in_the_names_does_not_join_two_series(name, tmp_path):
    for stage in (1, 2):
        named_slices(tmp_path, lambda z, n=stage: name.format(n, z, z / 2), VOXELS // stage)
    with pytest.raises(ValueError, match="2 series"):
        read_volume(tmp_path)
    check(tmp_path, VOXELS // 2, dataset="s2")


def test_a_hyphen_before_the_number_is_no_minus(tmp_path):
    check(write.slices(tmp_path, VOXELS, name="s-{:03d}", first=0))


@pytest.mark.parametrize("samples", [2, 3, 4])
def test_16_bit_png_with_several_samples_keeps_every_bit(samples, tmp_path):
    voxels = write.noise((3, 6, 7))
    for z, plane in enumerate(voxels):
        write.save(tmp_path / f"{z}.png", imagecodecs.png_encode(np.stack([plane] * samples, -1)))
    check(tmp_path, voxels)


def test_12_bit_jpeg_2000_is_not_stretched(tmp_path):
    voxels = write.noise((3, 6, 7)) // 16
    check(write.slices(tmp_path, voxels, suffix=".jp2", bitspersample=12), voxels)


@pytest.mark.parametrize("suffix", [".png", ".bmp"])
def test_slices_past_pillows_limit_are_read(suffix, tmp_path, monkeypatch):
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 10)
    check(write.slices(tmp_path, VOXELS, suffix=suffix))


@pytest.mark.parametrize(
    "writer", [write.vgi, write.metaimage, write.esrf, write.tiff, write.nifti, write.npz]
)
def test_a_folder_with_one_scan_opens_that_scan(writer, tmp_path):
    writer(tmp_path, VOXELS, SIZE)
    write.save(tmp_path / "notes.txt", "text")
    volume = check(tmp_path)
    assert volume.voxel_size == pytest.approx(SIZE)
    check(volume.source, **volume.options)
    np.save(tmp_path / "other.npy", VOXELS)
    with pytest.raises(ValueError, match=r"Open a scan in it: other\.npy, scan\.[a-z.]+\.$"):
        read_volume(tmp_path)


def test_a_scanners_folder_gives_the_reconstruction_not_the_projections(tmp_path):
    write.slices(tmp_path, VOXELS[:, 1:])
    write.save(tmp_path / "scan.pca", "[General]")
    assert "may be projections" in check(tmp_path, VOXELS[:, 1:]).notes[0]
    write.pcr(tmp_path, VOXELS, SIZE)
    assert check(tmp_path).voxel_size == SIZE


def test_a_pcr_header_opens_the_slices_that_were_exported_in_place_of_its_volume(tmp_path):
    header = write.pcr(write.slices(tmp_path, VOXELS), VOXELS, SIZE)
    (tmp_path / "scan.vol").unlink()
    assert check(header).voxel_size == SIZE
    write.save(tmp_path / "loaded.pcr", header.read_text())
    with pytest.raises(FileNotFoundError, match=r"scan\.vol is missing"):
        read_volume(header)
