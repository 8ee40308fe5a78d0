import numpy as np
import pytest
import tifffile

import napari_morphflow as mf
from napari_morphflow.io.stage_order import loading_order


def scan(value):
    return np.full((9, 10, 11), value, np.uint16)


def values(test):
    return [int(volume.data[0, 0, 0]) for volume in test.scans]


@pytest.mark.parametrize(
    ("names", "loads"),
    [
        ("0kN 5kN 10kN 15kN", "0 kN|5 kN|10 kN|15 kN"),
        ("c7_0kN c7_0.5kN c7_1KN", "0 kN|0.5 kN|1 kN"),
        ("Core_0_kn core_0,25_kN CORE_0p5_kN core_1_kN", "0 kN|0.25 kN|0.5 kN|1 kN"),
        ("a_0N a_-500N a_-1kN a_-2000N", "0 N|-500 N|-1000 N|-2000 N"),
        ("core0kN core-5kN core-10kN", "0 kN|-5 kN|-10 kN"),
        ("core-0kN core-5kN core-10kN", "0 kN|5 kN|10 kN"),
        ("s_01_0kN s_02_5kN s_03_0kN", "0 kN|5 kN|0 kN"),
        ("20um_50kN_0MPa 20um_50kN_2MPa 20um_50kN_10MPa", "0 MPa|2 MPa|10 MPa"),
        ("c7_unloaded c7_5kN c7_10kN c7_failed", "|5 kN|10 kN|"),
        ("0kN_1500proj 5kN_1200proj 10kN_1000proj", "0 kN|5 kN|10 kN"),
        ("Reference stage2 Stage10", "||"),
        ("load_0 load_0.5 load_1", "||"),
        ("before after", "|"),
    ],
)
def test_the_order_of_loading(names, loads):
    names = names.split()[::-1]
    order = loading_order(names)
    assert order.indices == list(range(len(names)))[::-1]
    assert "|".join(load or "" for load in order.loads[::-1]) == loads
    assert order.doubt == ""


@pytest.mark.parametrize(
    ("names", "doubt"),
    [
        ("0kN 5kN_a 5kN_b", "same load"),
        ("0kN -2kN 5kN", "both signs"),
        ("core core_5kN core_10kN", "core has no load"),
        ("s1.1 s1.10 s1.2", "same load or number"),
        ("s1.12 s1.2 s1.9", "decimals"),
        ("c_0kN c_0_5kN c_1kN", "underscore"),
        ("x y", "or none"),
    ],
)
def test_an_open_order_is_said_to_be(names, doubt):
    order = loading_order(names.split())
    assert doubt in order.doubt
    assert order.indices == list(range(len(order.indices)))


def test_a_folder_of_headers_beside_their_voxels(tmp_path):
    folder = tmp_path / "test [7]"
    folder.mkdir()
    for value, name in enumerate(("c_0kN", "c_0.5kN", "c_1kN", "c_10kN")):
        scan(value).tofile(folder / f"{name}.raw")
        (folder / f"{name}.mhd").write_text(
            f"NDims=3\nDimSize = 11 10 9\nElementType = MET_USHORT\nElementDataFile = {name}.raw\n"
        )
    np.save(folder / "mask.npy", scan(1))
    (folder / "notes.txt").write_text("humid")
    tifffile.imwrite(folder / "photo.tif", scan(0)[0])
    for path in (folder, folder / "C_*", folder / "*.mhd"):
        test = mf.read_series(path)
        assert values(test) == [0, 1, 2, 3]
        assert test.labels == ["c_0.5kN", "c_1kN", "c_10kN"]
        assert test.loads == ["0.5 kN", "1 kN", "10 kN"]
    mask, photo = mf.read_series(folder).notes
    assert "mask.npy" in mask and "photo.tif" in photo

    (folder / "c_0kN.raw").write_bytes(b"short")
    with pytest.raises(ValueError, match="c_0kN"):
        mf.read_series(folder)


def test_a_subfolder_for_each_stage(tmp_path):
    for value, name in enumerate(("5 kN", "10 kN/recon", "15 kN")):
        (tmp_path / name).mkdir(parents=True)
        for index, plane in enumerate(scan(value) if value < 2 else ()):
            tifffile.imwrite(tmp_path / name / f"slice{index}.tif", plane)
    with pytest.raises(ValueError, match="15 kN"):
        mf.read_series(tmp_path)
    tifffile.imwrite(tmp_path / "15 kN" / "volume.tif", scan(2))
    test = mf.read_series(tmp_path)
    assert (values(test), test.labels) == ([0, 1, 2], ["10 kN", "15 kN"])
    assert test.notes == ["The reference is under load, 5 kN. Strain is measured from there."]
    assert values(mf.read_series(tmp_path / "5 kN")) == [0]

    (tmp_path / "5 kN" / "slice4.tif").unlink()
    for path in (tmp_path, tmp_path / "5 kN"):
        with pytest.raises(ValueError, match=r"slice4\.tif is missing"):
            mf.read_series(path)


def test_a_damaged_stage_is_never_skipped(tmp_path):
    for name in ("5kN", "10kN"):
        np.save(tmp_path / f"{name}.npy", scan(1))
    (tmp_path / "unloaded.npy").write_bytes(b"cut short")
    with pytest.raises(ValueError, match="unloaded"):
        mf.read_series(tmp_path)
