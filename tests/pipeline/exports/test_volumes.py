"""Each export is read back by a library that had no part in writing it."""

import csv
import errno
import json
import re
import shutil
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from PIL import Image, ImageSequence
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkFiltersExtraction import vtkExtractTensorComponents
from vtkmodules.vtkIOGeometry import vtkSTLReader
from vtkmodules.vtkIOPLY import vtkPLYReader
from vtkmodules.vtkIOXML import vtkXMLImageDataReader, vtkXMLPolyDataReader

import napari_morphflow as mf
from napari_morphflow.core.lazy import lazy_array
from napari_morphflow.io.exports import raw, vtk
from napari_morphflow.pipeline.maps import MAPS, get_map
from napari_morphflow.synthetic import Crack, make_pair

SHAPE = (40, 44, 70)
SIZE = (30.0, 20.0, 12.5)
GRADIENT = np.arange(1, 10).reshape(3, 3) ** 2 / 1000  # in space, as (z, y, x)


@pytest.fixture(autouse=True)
def many_blocks(monkeypatch):
    monkeypatch.setattr(raw, "BLOCK_VOXELS", 40_000)


@pytest.fixture(scope="module")
def stages():
    results = []
    for opening in (1.0, 2.0):
        pair = make_pair(SHAPE, cracks=[Crack(opening=opening, roughness=0)], in_air=True)
        results.append(
            mf.Result(
                displacement=pair.displacement,
                step=1,
                mask=pair.mask,
                shape=SHAPE,
                voxel_size=SIZE,
                reference=mf.Volume(pair.reference),
                deformed=mf.Volume(pair.deformed),
                label=f"{opening:g} kN ü\nimages=1",
            )
        )
    return results


@pytest.fixture(scope="module")
def cracks(stages):
    return mf.track_cracks(stages)


@pytest.fixture
def uniform():
    """A preview with a uniform gradient, whose nine components all differ."""
    size = np.reshape(SIZE, (3, 1, 1, 1))
    places = np.indices(SHAPE)[:, ::2, ::2, ::2] * size
    displacement = (np.tensordot(GRADIENT, places, 1) / size).astype(np.float32)
    mask = np.ones(displacement.shape[1:], bool)
    mask[-1] = False
    return mf.Result(displacement=displacement, step=2, mask=mask, shape=SHAPE, voxel_size=SIZE)


def read_tiff(path):
    """Return the pages, ImageJ's description, and the spacing as (z, y, x)."""
    with Image.open(path) as image:
        tags = dict(image.tag_v2)
        pages = np.array([np.asarray(page) for page in ImageSequence.Iterator(image)])
    told = dict(line.split("=") for line in tags[270].splitlines() if line)
    assert "ImageJ" in told
    return pages, told, (float(told["spacing"]), 1 / float(tags[283]), 1 / float(tags[282]))


def read_vtk(reader, path):
    reader.SetFileName(str(path))
    reader.Update()
    assert reader.GetErrorCode() == 0
    return reader.GetOutput()


def point_values(data, name):
    return vtk_to_numpy(data.GetPointData().GetArray(name))


@pytest.mark.parametrize("name", ["von_mises", "zx", "displacement_z", "residual", "warped"])
def test_a_map_as_tiff(stages, tmp_path, name):
    mf.export_tiff(stages[0], tmp_path / "map.tif", name, gauge=60, remove_rigid=True)
    pages, told, spacing = read_tiff(tmp_path / "map.tif")
    expected = np.asarray(get_map(stages[0], name, gauge=60, remove_rigid=True))
    assert np.isfinite(expected).any()
    np.testing.assert_allclose(pages, expected, atol=1e-5 * np.nanmax(expected))
    assert spacing == pytest.approx(SIZE)
    assert (told["unit"], told["slices"], told.get("frames")) == ("um", "40", None)
    assert (float(told["min"]) < 0) == MAPS[name].signed


def test_a_preview_has_its_own_spacing(uniform, tmp_path):
    mf.export_tiff(uniform, tmp_path / "a.tif", "mask")
    mf.export_tiff(replace(uniform, voxel_size=None), tmp_path / "b.tiff")
    pages, _, spacing = read_tiff(tmp_path / "a.tif")
    np.testing.assert_array_equal(pages, uniform.mask)
    assert spacing == pytest.approx((60, 40, 25))
    _, told, spacing = read_tiff(tmp_path / "b.tiff")
    assert (told["unit"], spacing) == ("pixel", (2, 2, 2))


@pytest.mark.parametrize(("name", "dtype"), [("labels", "uint16"), ("opening", "float32")])
def test_stages_become_frames(cracks, tmp_path, name, dtype):
    mf.export_tiff(cracks, tmp_path / "cracks.tif", name)
    pages, told, _ = read_tiff(tmp_path / "cracks.tif")
    assert (told["frames"], told["slices"], told["images"], pages.dtype) == ("2", "40", "80", dtype)
    assert pages.max() >= 1
    np.testing.assert_array_equal(pages.reshape(2, *SHAPE), [getattr(c, name) for c in cracks])


def test_vtk_has_vectors_and_tensors_in_xyz_order(uniform, tmp_path):
    (path,) = mf.export_vtk(uniform, tmp_path / "field.vti")
    image = read_vtk(vtkXMLImageDataReader(), path)
    assert (image.GetDimensions(), image.GetSpacing()) == ((35, 22, 20), (25, 40, 60))
    gradient = GRADIENT[::-1, ::-1]
    places = np.array([image.GetPoint(i) for i in range(image.GetNumberOfPoints())])
    vectors = vtk_to_numpy(image.GetPointData().GetVectors())
    np.testing.assert_allclose(vectors, places @ gradient.T, atol=1e-4)

    inside = point_values(image, "mask") == 1
    np.testing.assert_array_equal(inside, places[:, 2] < places[:, 2].max())
    # VTK itself picks the components, so their order is the one that it means.
    picker = vtkExtractTensorComponents()
    picker.SetInputData(image)
    picker.ExtractScalarsOn()
    for i, j in np.ndindex(3, 3):
        picker.SetScalarComponents(i, j)
        picker.Update()
        strain = vtk_to_numpy(picker.GetOutput().GetPointData().GetScalars())
        expected = np.where(inside, (gradient[i, j] + gradient[j, i]) / 2, np.nan)
        np.testing.assert_allclose(strain, expected, atol=1e-5)


def test_vtk_series_with_cracks_from_a_saved_run(stages, cracks, tmp_path):
    mf.save(stages, tmp_path / "run.zarr")
    paths = mf.export_vtk(mf.load(tmp_path / "run.zarr"), tmp_path / "run.vti", cracks=cracks)
    assert [path.name for path in paths] == ["run_1.vti", "run_2.vti"]
    for path, stage, found in zip(paths, stages, cracks, strict=True):
        image = read_vtk(vtkXMLImageDataReader(), path)
        maps = {"von_mises": stage.strain(), "crack": found.labels, "opening": found.opening}
        for name, expected in maps.items():
            np.testing.assert_allclose(
                point_values(image, name).reshape(SHAPE), expected, atol=1e-6
            )


@pytest.mark.parametrize(
    ("suffix", "reader"),
    [(".vtp", vtkXMLPolyDataReader), (".ply", vtkPLYReader), (".stl", vtkSTLReader)],
)
def test_a_mesh_lies_on_the_crack_in_microns(cracks, tmp_path, suffix, reader):
    (path,) = mf.export_mesh(cracks[1], tmp_path / f"crack{suffix}")
    mesh = read_vtk(reader(), path)
    points = vtk_to_numpy(mesh.GetPoints().GetData())
    corners = points[vtk_to_numpy(mesh.GetPolys().GetConnectivityArray()).reshape(-1, 3)]
    areas = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]) / 2
    middle = (np.array(SHAPE) - 1) / 2 * SIZE
    np.testing.assert_allclose(points.mean(axis=0), middle[::-1], atol=20)
    assert np.ptp(points[:, 2]) < SIZE[0]
    assert np.abs(areas[:, 2]).sum() == pytest.approx(cracks[1].table[0].area, rel=0.15)
    if suffix == ".vtp":
        assert np.median(vtk_to_numpy(mesh.GetPointData().GetScalars())) == pytest.approx(60, 0.02)
        assert set(point_values(mesh, "crack")) == {1}
    if suffix == ".ply":  # VTK's reader skips the values at the vertices.
        header, _, body = path.read_bytes().partition(b"end_header\n")
        names = re.findall(r"property float (\w+)", header.decode())
        vertices = np.frombuffer(body, [(name, "<f4") for name in names], len(points))
        assert np.median(vertices["opening"]) == pytest.approx(60, 0.02)


def test_a_stage_without_cracks_gives_an_empty_mesh_in_a_series(stages, tmp_path):
    intact = replace(stages[0], displacement=np.zeros_like(stages[0].displacement))
    found = mf.track_cracks([intact, stages[0]])
    paths = mf.export_mesh(found, tmp_path / "crack.vtp")
    counts = [read_vtk(vtkXMLPolyDataReader(), path).GetNumberOfPolys() for path in paths]
    assert counts[0] == 0 < counts[1]
    with pytest.raises(ValueError, match="No crack was found"):
        mf.export_mesh(found[0], tmp_path / "none.vtp")


@pytest.mark.parametrize("of_cracks", [False, True])
def test_regions_as_a_mask_and_as_boxes(stages, cracks, tmp_path, of_cracks):
    boxes = (mf.Box((1, 2, 3), (30, 20, 10)), mf.Box((25, 15, 5), (40, 44, 70)))
    source = cracks[0] if of_cracks else replace(stages[0], refined=boxes)
    for name in ("regions.tif", "regions.csv", "regions.json"):
        mf.export_regions(source, tmp_path / name, margin=2 if of_cracks else None)
    mask, _, spacing = read_tiff(tmp_path / "regions.tif")
    record = json.loads((tmp_path / "regions.json").read_text())
    with open(tmp_path / "regions.csv", encoding="utf-8-sig", newline="") as file:
        rows = list(csv.DictReader(file))
    painted = np.zeros(SHAPE, np.uint8)
    for row, box in zip(rows, record["boxes"], strict=True):
        assert box == {end: [int(row[f"{a} {end}"]) for a in "zyx"] for end in ("start", "stop")}
        painted[tuple(map(slice, box["start"], box["stop"]))] = 1
    np.testing.assert_array_equal(mask, painted)
    assert spacing == pytest.approx(record["voxel_size_um"]) == SIZE
    if of_cracks:
        assert mask[cracks[0].labels > 0].all()
        assert np.flatnonzero(mask.any(axis=(1, 2))).size in (5, 6)
    else:
        assert mask.sum() == 29 * 18 * 7 + 15 * 29 * 65 - 5 * 5 * 5


def test_a_lazy_result_is_never_held_whole(tmp_path, monkeypatch):
    monkeypatch.setenv("MORPHFLOW_THREADS", "1")
    shape = (160, 160, 160)
    result = mf.Result(
        displacement=lazy_array(lambda box: np.ones((3, *box.shape), np.float32), (3, *shape)),
        step=1,
        mask=lazy_array(lambda box: np.ones(box.shape, bool), shape, bool),
        shape=shape,
    )
    tracemalloc.start()
    try:
        mf.export_tiff(result, tmp_path / "map.tif", "zz")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < (tmp_path / "map.tif").stat().st_size / 2


EXPORTS = {
    "out.tif": lambda stages, cracks, *a, **k: mf.export_tiff(stages, *a, **k),
    "out.vti": lambda stages, cracks, *a, **k: mf.export_vtk(stages[0], *a, **k),
    "out.ply": lambda stages, cracks, *a, **k: mf.export_mesh(cracks[0], *a, **k),
    "out.tiff": lambda stages, cracks, *a, **k: mf.export_regions(cracks[0], *a, **k),
    "out.html": lambda stages, cracks, *a, **k: mf.export_report(stages[0], *a, **k),
}


@pytest.mark.parametrize("name", EXPORTS)
def test_an_earlier_file_survives_a_refusal_and_a_cancel(stages, cracks, tmp_path, name):
    path = tmp_path / name
    path.write_text("earlier")
    with pytest.raises(FileExistsError, match="overwrite=True"):
        EXPORTS[name](stages, cracks, path)
    monitor = mf.Monitor(lambda fraction, _: fraction > 0.3 and monitor.cancel())
    with pytest.raises(mf.Cancelled):
        EXPORTS[name](stages, cracks, path, overwrite=True, monitor=monitor)
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_text() == "earlier"
    EXPORTS[name](stages, cracks, path, overwrite=True)
    assert path.stat().st_size > 1000


def test_a_disk_that_fills_leaves_no_part_of_a_series(stages, tmp_path, monkeypatch):
    calls = []

    def write_volume(*arguments):
        calls.append(raw.write_volume(*arguments))
        if len(calls) > 5:
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(vtk, "write_volume", write_volume)
    with pytest.raises(OSError, match=r"Could not write .*run_2\.vti: No space left"):
        mf.export_vtk(stages, tmp_path / "run.vti")
    assert not list(tmp_path.iterdir())


def test_too_little_room_is_reported_first(stages, tmp_path, monkeypatch):
    usage = shutil.disk_usage(tmp_path)._replace(free=1000)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    with pytest.raises(OSError, match="Make room"):
        mf.export_tiff(stages, tmp_path / "map.tif")


def test_bad_requests_name_their_cause(stages, cracks, uniform, tmp_path):
    for export, source, name, options, cause in [
        (mf.export_tiff, stages, "a.png", {}, r"\.tif"),
        (mf.export_tiff, stages, "a.tif", {"name": "stress"}, "no map 'stress'"),
        (mf.export_tiff, cracks, "a.tif", {"name": "zz"}, "no crack map"),
        (mf.export_tiff, [stages[0], uniform], "a.tif", {}, "differ in shape or resolution"),
        (mf.export_tiff, [], "a.tif", {}, "empty list"),
        (mf.export_tiff, np.zeros(SHAPE), "a.tif", {}, "Pass a Result"),
        (mf.export_vtk, stages, "a.vti", {"cracks": cracks[0]}, "do not belong"),
        (mf.export_mesh, stages[0], "a.ply", {}, "Pass a Cracks"),
        (mf.export_regions, stages[0], "a.csv", {}, "no regions"),
    ]:
        with pytest.raises(ValueError, match=cause):
            export(source, tmp_path / name, **options)
    with pytest.raises(FileNotFoundError, match="does not exist"):
        mf.export_vtk(stages, tmp_path / "missing" / "a.vti")
    assert not list(tmp_path.iterdir())
