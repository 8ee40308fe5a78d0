"""Text headers as people save them, and as they get them wrong."""

import bz2
import gzip
import re
import unicodedata
from pathlib import Path

import numpy as np
import pytest

from napari_morphflow.io.read import read_volume

from . import writers as write

VOXELS = write.noise((3, 6, 7))
SIZE = (12.5, 12.5, 12.5)
NAMING_A_FILE = [write.vgi, write.pcr, write.metaimage, write.nhdr]
HEADERS = [*NAMING_A_FILE, write.skyscan, write.esrf]
SAVED_AS = {
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "doubled cr": lambda text: text.replace("\n", "\r\r\n").encode(),
    "blank lines": lambda text: text.replace("\n", "\n\n").encode(),
    "no last line end": lambda text: text.rstrip().encode(),
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 unmarked": lambda text: text.encode("utf-16-be"),
    "code page": lambda text: (text + "# Prüfkörper, 20 °C\n").encode("cp1252"),
    "upper case": lambda text: text.upper().encode(),
    "lower case": lambda text: text.lower().encode(),
    "decimal comma": lambda text: re.sub(r"(?<=\d)\.(?=\d)", ",", text).encode(),
    "indented": lambda text: re.sub(r"(?m)^(.+)$", r"\t\1  ", text).encode(),
    "no-break spaces": lambda text: text.replace(" ", "\xa0").encode(),
}


def check(path, voxels=VOXELS, size=SIZE):
    volume = read_volume(path)
    np.testing.assert_array_equal(volume.data, voxels)
    assert volume.voxel_size == (size and pytest.approx(size, rel=1e-9))
    return volume


def edit(path, old, new):
    content = path.read_bytes()
    assert old.encode() in content
    path.write_bytes(content.replace(old.encode(), new.encode()))
    return path


@pytest.mark.parametrize("writer", HEADERS)
@pytest.mark.parametrize("style", SAVED_AS)
def test_a_header_reads_the_same_however_it_is_saved(writer, style, tmp_path):
    path = writer(tmp_path, VOXELS, SIZE)
    path.write_bytes(SAVED_AS[style](path.read_text("utf-8")))
    check(path)


@pytest.mark.parametrize("line_end", [b"\n", b"\r\n", b"\r"])
@pytest.mark.parametrize("suffix", [".mha", ".nrrd"])
def test_voxels_that_look_like_line_ends_stay_voxels(suffix, line_end, tmp_path):
    voxels = np.resize(np.frombuffer(b"\n\r\n\n\r", "u1"), (3, 6, 7))
    if suffix == ".mha":
        path = write.metaimage(tmp_path, voxels, SIZE, name="LOCAL")
    else:
        path = write.nrrd_file(tmp_path, voxels, SIZE)
    header = path.read_bytes()[: -voxels.nbytes].replace(b"\n", line_end)
    check(write.save(path, b"\xef\xbb\xbf", header, voxels.tobytes()), voxels)


@pytest.mark.parametrize("writer", NAMING_A_FILE)
@pytest.mark.parametrize(
    "folder", ["D:\\CT data\\", "\\\\scanner\\share\\", "/mnt/old/", "..\\gone\\", ".\\"]
)
def test_a_data_file_that_moved_with_its_header_is_found(writer, folder, tmp_path):
    suffix = ".vol" if writer in (write.vgi, write.pcr) else ".raw"
    path = writer(tmp_path, VOXELS, SIZE, name=f"{folder}Prüfung 1{suffix.upper()}")
    on_disk = tmp_path / unicodedata.normalize("NFD", f"prüfung 1{suffix}")
    (tmp_path / f"scan{suffix}").rename(on_disk)
    check(path)
    check(on_disk)


@pytest.mark.parametrize("writer", NAMING_A_FILE)
def test_a_pair_that_was_renamed_is_found(writer, tmp_path):
    suffix = ".vol" if writer in (write.vgi, write.pcr) else ".raw"
    path = writer(tmp_path, VOXELS, SIZE, name=f"C:\\old{suffix}")
    check(path)
    assert check(tmp_path / f"scan{suffix}").name == "scan"


def test_a_copied_folder_reads_its_own_voxels_not_the_originals(tmp_path):
    (copy := tmp_path / "copy").mkdir()
    write.vgi(tmp_path, write.noise((3, 6, 7), seed=1), SIZE)
    check(write.vgi(copy, VOXELS, SIZE, name=tmp_path / "scan.vol"))


def test_a_header_of_the_same_stem_that_describes_another_file_is_not_used(tmp_path):
    write.vgi(tmp_path, VOXELS, SIZE)
    with pytest.raises(ValueError, match=r"describes scan\.vol, not this file"):
        read_volume(write.save(tmp_path / "scan.raw", VOXELS.tobytes()))


@pytest.mark.parametrize("writer", NAMING_A_FILE)
def test_missing_and_overlong_data_files_are_named(writer, tmp_path):
    path = writer(tmp_path, VOXELS, SIZE)
    (data,) = set(tmp_path.iterdir()) - {path}
    write.save(data, b"\0\0", data.read_bytes())
    with pytest.raises(ValueError, match=f"{data.name}: the file is too long"):
        read_volume(path)
    data.unlink()
    with pytest.raises(FileNotFoundError, match=f"{data.name} is missing"):
        read_volume(path)


@pytest.mark.parametrize(
    ("writer", "old", "new", "message"),
    [
        (write.vgi, "Size = 7 6 3", "Size = 9999999 9999999 9999999", "which no scan has"),
        (write.vgi, "Size = 7 6 3", "Size = -7 -6 3", "which no scan has"),
        (write.vgi, "Size = 7 6 3", "Size = 7 6", "Size is '7 6', but must be 3 numbers"),
        (write.vgi, "BitsPerElement = 16", "BitsPerElement = 12", "BitsPerElement is '12'"),
        (write.vgi, "SkipHeader = 6", "SkipHeader = -6", "header cannot have -6 bytes"),
        (write.vgi, "[file1]", "", r"lacks the section \[file1\]"),
        (write.pcr, "SizeZ=3", "SizeZ=3.000", "digits alone"),
        (write.pcr, "SizeZ=3", "SizeZ=1e30", "which no scan has"),
        (write.pcr, "SizeZ=3", "SizeZ=nan", "whole numbers"),
        (write.pcr, "Format=5", "Format=7", "one of 1, 5, 10"),
        (write.pcr, "Volume_SizeY", "Height", r"lacks 'Volume_SizeY' under \[VolumeData\]"),
        (write.metaimage, "7 6 3", "100000 100000 100000", "which no scan has"),
        (write.metaimage, "NDims = 3", "ElementNumberOfChannels = 3", "grey values"),
        (write.metaimage, "0.0125 0.0125", "0.0125 wide", "ElementSpacing is"),
        (write.nhdr, "7 6 3", "7 6 99999999999", "which no scan has"),
        (write.nhdr, "uint16", "block", "type is 'block'"),
        (write.nhdr, "endian: little", "", "lacks 'endian'"),
        (write.nhdr, "(12.5,0,0)", "(12,5,3,0)", "decimal points"),
        (write.nhdr, "encoding", "kinds: RGB-color domain domain\nencoding", "RGB"),
        (write.skyscan, "Count=3", "Count=4", r"core_rec00000101\.png is missing"),
        (write.skyscan, "Count=3", "Count=1e30", r"core_rec00000101\.png is missing"),
        (write.skyscan, "Width (pixels)=7", "Width (pixels)=9", "6 × 9, but they are 6 × 7"),
    ],
)
def test_a_wrong_header_is_refused_with_its_cause(writer, old, new, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        read_volume(edit(writer(tmp_path, VOXELS, SIZE), old, new))


@pytest.mark.parametrize(
    ("sizes", "message"),
    [("7 6 2", "more voxels than"), ("7 6 4", "too short"), ("2000 2000 500", "far more than")],
)
def test_compressed_voxels_must_match_their_header(sizes, message, tmp_path):
    path = write.metaimage(tmp_path, VOXELS, SIZE, name="LOCAL", compressed=True)
    with pytest.raises(ValueError, match=message):
        read_volume(edit(path, "7 6 3", sizes))


def test_gzip_in_several_streams(tmp_path):
    path = write.nhdr(tmp_path, VOXELS, SIZE, encoding="gzip")
    write.save(tmp_path / "scan.raw", *(gzip.compress(plane.tobytes()) for plane in VOXELS))
    check(path)


@pytest.mark.parametrize("writer", [write.metaimage, write.nhdr])
@pytest.mark.parametrize("name", ["z%02d.raw 3 1 -1", "LIST\nz03.raw\nz02.raw\nz01.raw"])
def test_a_file_per_slice(writer, name, tmp_path):
    path = writer(tmp_path, VOXELS, SIZE, name=name)
    for z, plane in enumerate(VOXELS):
        write.save(tmp_path / f"z{3 - z:02d}.raw", plane.tobytes())
    check(path)
    (tmp_path / "z02.raw").unlink()
    with pytest.raises(FileNotFoundError, match=r"z02\.raw is missing"):
        read_volume(path)


@pytest.mark.parametrize(
    ("writer", "old", "new"),
    [
        (write.metaimage, "NDims", "HeaderSize = 9\nNDims"),
        (write.metaimage, "NDims", "HeaderSize = -1\nNDims"),
        (write.nhdr, "type:", "byte skip: -1\ntype:"),
        (write.nhdr, "type:", "line skip: 1\nbyteskip: 3\ntype:"),
    ],
)
def test_bytes_before_the_voxels_are_skipped(writer, old, new, tmp_path):
    path = edit(writer(tmp_path, VOXELS, SIZE), old, new)
    write.save(tmp_path / "scan.raw", "title\nabc", VOXELS.tobytes())
    check(path)


def test_vgi_with_several_files(tmp_path):
    header = "{volume1}\n[representation]\nsize = 7 6 3\n"
    for number, part in ((10, VOXELS[2:]), (9, VOXELS[:2])):
        write.save(tmp_path / f"{number}.raw", part.tobytes())
        header += f"[file{number}]\nSize = 7 6 {len(part)}\nName = {number}.raw\n"
        header += "Datatype = unsigned integer\nBitsPerElement = 16\n"
    check(write.save(tmp_path / "scan.vgi", header), size=None)


def test_an_assumed_unit_is_said_until_the_user_gives_a_size(tmp_path):
    path = write.metaimage(tmp_path, VOXELS, SIZE)
    assert "mm is assumed" in check(path).notes[0]
    volume = read_volume(path, voxel_size=7)
    assert (volume.voxel_size, volume.notes) == ((7, 7, 7), ())


def test_turned_nrrd_axes_give_their_lengths(tmp_path):
    path = write.nhdr(tmp_path, VOXELS, SIZE)
    check(edit(path, "(12.5,0,0) (0,12.5,0)", "(3, 4, 0) (-8, 6, 0)"), size=(12.5, 10, 5))


@pytest.mark.parametrize("skip", [352, -1])
@pytest.mark.parametrize(("encoding", "pack"), [("gzip", gzip.compress), ("bzip2", bz2.compress)])
def test_nrrd_skips_bytes_after_unpacking(skip, encoding, pack, tmp_path, monkeypatch):
    monkeypatch.setattr("napari_morphflow.io.readers.compressed._PIECE_BYTES", 50)
    path = write.nhdr(tmp_path, VOXELS, SIZE, encoding=encoding)
    write.save(tmp_path / "scan.raw", pack(bytes(352) + VOXELS.tobytes()))
    check(edit(path, "type:", f"byte skip: {skip}\ntype:"))


def test_files_in_another_letter_case_take_one_look_at_the_folder(tmp_path, monkeypatch):
    voxels = write.noise((40, 2, 2))
    path = write.metaimage(tmp_path, voxels, SIZE, name="Z%d.RAW 0 39 1")
    for z, plane in enumerate(voxels):
        write.save(tmp_path / f"z{z}.raw", plane.tobytes())
    looks, iterdir = [], Path.iterdir
    monkeypatch.setattr(Path, "iterdir", lambda folder: looks.append(folder) or iterdir(folder))
    check(path, voxels)
    assert len(looks) <= 1
