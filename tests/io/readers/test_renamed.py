"""Scans that were renamed, copied or put into one folder must each read their own voxels."""

import gzip
import shutil

import numpy as np
import pytest
import tifffile

from napari_morphflow.io.read import read_volume

from . import writers as write

REFERENCE, LOADED = (write.noise((3, 6, 7), seed=seed) for seed in (0, 1))
SIZE = (12.5, 12.5, 12.5)
PAIRS = [write.vgi, write.pcr, write.metaimage, write.nhdr]


def renamed(writer, folder, stem, voxels=LOADED, **options):
    """Write scan.*, rename all its files, and return (header, data file)."""
    header = writer(folder, voxels, SIZE, **options)
    (data,) = set(folder.glob("scan.*")) - {header}
    return [path.rename(path.with_stem(stem)) for path in (header, data)]


@pytest.mark.parametrize("writer", PAIRS)
@pytest.mark.parametrize("folder", ["", "S:\\CT\\step1\\"])
def test_a_renamed_pair_beside_the_original_reads_its_own_voxels(writer, folder, tmp_path):
    name = folder + ("scan.vol" if writer in (write.vgi, write.pcr) else "scan.raw")
    header, data = renamed(writer, tmp_path, "loaded", name=name)
    original = writer(tmp_path, REFERENCE, SIZE, name=name)
    for path in (header, data):
        volume = read_volume(path)
        np.testing.assert_array_equal(volume.data, LOADED)
        assert f"belongs to {original.name}. {data.name} was read instead" in volume.notes[0]
    for path in (original, data.with_stem("scan")):
        volume = read_volume(path)
        np.testing.assert_array_equal(volume.data, REFERENCE)
        assert not any("names" in note for note in volume.notes)


def test_stages_that_were_numbered_anew(tmp_path):
    first, _ = renamed(write.metaimage, tmp_path, "s0", REFERENCE, name="s1.raw")
    second, _ = renamed(write.metaimage, tmp_path, "s1", name="s2.raw")
    np.testing.assert_array_equal(read_volume(first).data, REFERENCE)
    np.testing.assert_array_equal(read_volume(second).data, LOADED)


def test_a_renamed_pair_with_a_double_ending(tmp_path):
    for stem, voxels in {"loaded": LOADED, "first": REFERENCE}.items():
        _, data = renamed(write.nhdr, tmp_path, stem, voxels, name="first.raw.gz", encoding="gzip")
        data.rename(f"{data}.gz")
    for name in ("loaded.nhdr", "loaded.raw.gz"):
        np.testing.assert_array_equal(read_volume(tmp_path / name).data, LOADED)


def test_a_doubtful_data_file_gets_a_note(tmp_path):
    original = write.pcr(tmp_path, REFERENCE, SIZE)
    copy = shutil.copy(original, tmp_path / "loaded.pcr")
    assert "scan.pcr describes too" in read_volume(copy).notes[0]
    original.unlink()
    write.save(tmp_path / "loaded.vol", LOADED.tobytes())
    volume = read_volume(copy)
    np.testing.assert_array_equal(volume.data, REFERENCE)
    assert "If loaded.vol is meant" in volume.notes[0]


@pytest.mark.parametrize("name", ["scan.dat", "scan.vol"])
@pytest.mark.parametrize("style", ["packed", "slices"])
def test_a_file_never_borrows_a_header(name, style, tmp_path):
    if style == "packed":
        write.metaimage(tmp_path, REFERENCE, SIZE, compressed=True)
    else:
        write.metaimage(tmp_path, REFERENCE, SIZE, name="z%d.raw 0 2 1")
        for z, plane in enumerate(REFERENCE):
            write.save(tmp_path / f"z{z}.raw", plane.tobytes())
    with pytest.raises(ValueError, match=r"scan\.mhd describes \w+\.raw, not this file"):
        read_volume(write.save(tmp_path / name, LOADED.tobytes()))
    np.testing.assert_array_equal(read_volume(write.nifti(tmp_path, LOADED, SIZE)).data, LOADED)


def test_the_header_that_names_a_file_wins_over_one_that_only_has_its_stem(tmp_path):
    write.vgi(tmp_path, REFERENCE, SIZE)
    write.metaimage(tmp_path, LOADED, SIZE).rename(tmp_path / "other.mhd")
    np.testing.assert_array_equal(read_volume(tmp_path / "scan.raw").data, LOADED)


def test_a_renamed_skyscan_log_reads_its_own_slices(tmp_path):
    write.skyscan(tmp_path, LOADED, SIZE)
    for path in list(tmp_path.iterdir()):
        path.rename(path.with_name(path.name.replace("core", "loaded")))
    np.testing.assert_array_equal(
        read_volume(write.skyscan(tmp_path, REFERENCE, SIZE)).data, REFERENCE
    )
    volume = read_volume(tmp_path / "loaded_rec.log")
    np.testing.assert_array_equal(volume.data, LOADED)
    assert "names slices core_rec" in volume.notes[0]


def test_a_renamed_ome_tiff_reads_its_own_pages(tmp_path):
    description = (
        '<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06"><Image>'
        '<Pixels DimensionOrder="XYZCT" Type="uint16" SizeX="7" SizeY="6" SizeZ="3" SizeC="1" '
        'SizeT="1"><TiffData PlaneCount="3"><UUID FileName="scan.ome.tif">u</UUID></TiffData>'
        "</Pixels></Image></OME>"
    )
    options = {"description": description, "metadata": None, "photometric": "minisblack"}
    for stem, voxels in {"scan": REFERENCE, "loaded": LOADED}.items():
        tifffile.imwrite(tmp_path / f"{stem}.ome.tif", voxels, **options)
        np.testing.assert_array_equal(read_volume(tmp_path / f"{stem}.ome.tif").data, voxels)


def test_a_packed_file_that_no_header_names_is_to_be_unpacked(tmp_path):
    write.metaimage(tmp_path, REFERENCE, SIZE)
    with pytest.raises(ValueError, match="Unpack it"):
        read_volume(write.save(tmp_path / "scan.raw.gz", gzip.compress(LOADED.tobytes())))
