"""Saving a run from the dock, and opening it again."""

import numpy as np
import pytest

from napari_morphflow import Result, Scanline, Volume, estimate, load, save
from napari_morphflow.gui.docks import open_dock
from napari_morphflow.gui.view import levels
from napari_morphflow.pipeline import cracks, measuring


@pytest.fixture
def scans(viewer, stages, tmp_path):
    """A folder with a reference and two stages, which are open in the viewer."""
    folder = tmp_path / "scans"
    folder.mkdir()
    for number, scan in enumerate([stages[0].reference, stages[0].deformed, stages[1].deformed]):
        np.save(folder / f"scan{number}.npy", scan)
        viewer.open(folder / f"scan{number}.npy", plugin="napari-morphflow")
    return folder


def start_afresh(viewer, monkeypatch):
    """Close the docks and layers, and make any further computing fail."""
    viewer.window.remove_dock_widget("all")
    viewer.layers.clear()
    monkeypatch.delattr(measuring, "solve_stage")
    monkeypatch.delattr(cracks, "find_points")


def test_a_dropped_run_is_as_it_was_saved(user, viewer, scans, answers, tmp_path, monkeypatch):
    dock = user.dock
    user.type(dock.setup.picker.voxel_size, "20")
    dock.setup.picker.stages.item(0, 1).setText("first")
    dock.setup.form.editors["smoothness"].value = "1,5"
    user.run("Preview 1/2")
    user.pick(dock.result.maps.map, "Displacement z")
    user.pick(dock.result.maps.slices, "along x")
    user.click(dock.result.maps.raw)
    user.click(dock.result.cracks)
    user.click(open_dock(viewer, "Cracks").find_button)
    open_dock(viewer, "Run")
    dock.view.scanlines = [line := Scanline((10, 20, 30), (45, 20, 30), name="across")]
    dock.view.stage = 0
    dock.view.go_to((28, 24, 30))
    answers.path = tmp_path / "run"
    user.click(dock.save_button)
    assert user.status.startswith("Saved") and not answers.asked
    before, point = user.layer("map"), viewer.dims.point
    finding = dock.view.cracks[0].summary

    start_afresh(viewer, monkeypatch)
    viewer.open(tmp_path / "run.zarr", plugin="napari-morphflow")
    user.dock = dock = open_dock(viewer, "Run")
    user.wait()
    after = user.layer("map")
    assert after is not before and after.name == before.name
    # Saving rounds the field, so a sample on the rim may be carried to the next voxel.
    is_same = np.isclose(*(np.asarray(x.data) for x in (after, before)), 0, 1e-4, equal_nan=True)
    assert is_same.mean() > 0.999
    assert after.scale == pytest.approx((1, 0.04, 0.04, 0.04))
    assert viewer.dims.point == pytest.approx(point) and viewer.dims.displayed == (1, 2)
    assert user.layer("scan").name == "Scan (raw)" and dock.result.maps.raw.isChecked()
    assert dock.result.maps.map.currentText() == "Displacement z"
    assert open_dock(viewer, "Cracks").finding.text() == finding
    user.qtbot.waitUntil(lambda: open_dock(viewer, "Scanlines").lines.lines == [line])
    request = dock.setup.request()
    assert request.labels == ["first", "scan2"]
    assert (request.parameters.smoothness, request.parameters.end_level) == (1.5, 3)


def test_scans_that_moved_can_be_pointed_to(user, viewer, stages, answers, tmp_path):
    # They are read into memory, since Windows cannot move the folder of an open file.
    (tmp_path / "new").mkdir()
    volumes = []
    for name, scan in (("a", stages[0].reference), ("b", stages[0].deformed)):
        np.save(tmp_path / "new" / f"{name}.npy", scan)
        volumes.append(Volume(scan, name=name, source=str(tmp_path / "old" / f"{name}.npy")))
    answers.path = tmp_path / "run.zarr"
    save(estimate(*volumes), answers.path)

    result = user.dock.result
    user.click(user.dock.open_button)
    assert "a.npy" in result.missing.text()
    assert user.layer("scan").name == "Specimen" and np.isfinite(user.layer("map").data[28, 24, 26])
    assert result.maps.map.findText("Residual") == -1

    answers.path = tmp_path / "new"
    user.click(result.locate_folder)
    assert not result.missing.isVisible()
    assert user.layer("scan").name == "Scan (warped back)"
    assert viewer.layers.index(user.layer("scan")) < viewer.layers.index(user.layer("map"))
    user.pick(result.maps.map, "Residual")
    assert np.isfinite(user.layer("map").data[10, 24, 26])

    user.click(user.dock.open_button)  # A folder that is no run
    assert "new" in user.status and user.layer("map").name.startswith("Residual")


def test_nothing_is_overwritten_unasked(user, scans, answers, tmp_path):
    answers.path = path = tmp_path / "run.zarr"
    user.dock.setup.output.setText(str(path))
    user.run("Preview 1/4")
    assert load(path)[0].step == 4

    user.run("Preview 1/2")
    assert "another run" in answers.asked.pop() and load(path)[0].step == 4
    answers.yes = True
    user.run()
    assert load(path)[0].step == 2

    user.dock.setup.output.clear()
    user.run("Preview 1/4")
    answers.yes = False
    user.click(user.dock.save_button)
    assert load(path)[0].step == 2
    answers.yes = True
    user.click(user.dock.save_button)
    assert load(path)[0].step == 4


def test_a_run_on_disk_shows_lazily_and_multiscale(user, viewer, tmp_path, monkeypatch):
    monkeypatch.setattr(levels, "MOST_SAMPLES", 24 * 24 * 5)
    shape = (24, 24, 300)
    field = np.zeros((3, *shape), np.float32)
    field[2] = 0.01 * np.arange(shape[2])
    result = Result(displacement=field, step=1, mask=np.ones(shape, bool), shape=shape)
    save(result, tmp_path / "run.zarr")
    user.dock.controller.show([result], axis=0)
    user.wait()
    assert not user.layer("map").multiscale
    user.dock.open(tmp_path / "run.zarr")
    user.wait()
    user.pick(user.dock.result.maps.map, "Strain xx")
    layer = user.layer("map")
    assert layer.multiscale and [level.shape[2] for level in layer.data][:3] == [300, 150, 75]
    assert layer.colorbar.visible and len(viewer.layers) == 2
    for level in layer.data:
        assert not isinstance(level, np.ndarray)
        assert float(level[1, 1, 10]) == pytest.approx(0.01, rel=1e-3)


def test_an_unfinished_run_opens_only_if_wanted(user, scans, answers, hold, qtbot, tmp_path):
    hold.stage, answers.path = 1, tmp_path / "run.zarr"
    user.dock.setup.output.setText(str(answers.path))
    user.run("Preview 1/2", wait=False)
    qtbot.waitUntil(lambda: bool(user.dock.view.stages), timeout=600_000)
    user.click(user.dock.cancel_button)

    user.click(user.dock.open_button)
    assert "not finished" in answers.asked.pop() and "not finished" in user.status
    answers.yes = True
    user.click(user.dock.open_button)
    assert user.status.startswith("Opened a part") and len(user.dock.view.stages) == 1


def test_what_is_whole_of_a_damaged_run_opens_if_wanted(user, answers, tmp_path):
    field = np.zeros((3, 16, 16, 16), np.float32)
    stage = Result(displacement=field, mask=field[0] == 0, step=1, shape=(16, 16, 16))
    answers.path, answers.yes = tmp_path / "run.zarr", True
    save([stage, stage], answers.path)
    next(answers.path.glob("stage1-*/0/zarr.json")).unlink()
    user.click(user.dock.open_button)
    assert answers.asked.pop().endswith("Open what is whole?")
    assert "Stage 1 has lost its field" in user.status and len(user.dock.view.stages) == 1
