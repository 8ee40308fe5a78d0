"""Ordinary clicks that must lose nothing."""

import csv

import numpy as np
import pytest
from qtpy.QtCore import QCoreApplication, QEvent
from qtpy.QtWidgets import QFileDialog

import napari_morphflow as mf
from napari_morphflow.gui.docks import open_dock

QUICK = "Preview 1/4"


@pytest.fixture
def scans(viewer, stages):
    arrays = [stages[0].reference, stages[1].deformed, stages[2].deformed]
    return [viewer.add_image(scan, name=f"scan{number}") for number, scan in enumerate(arrays)]


def save(user, answers, path):
    answers.path = path
    user.click(user.dock.save_button)
    assert user.status.startswith("Saved"), user.status


def reopen(user, path):
    user.viewer.layers.clear()
    user.dock.open(path)
    user.wait()


def test_a_new_name_never_replaces_the_opened_run(user, scans, answers, tmp_path, monkeypatch):
    user.run(QUICK)
    save(user, answers, tmp_path / "old.zarr")
    before = (tmp_path / "old.zarr" / "zarr.json").read_bytes()
    offered = []

    def type_inside_the_old_run(_, __, start, *___, **____):
        offered.append(start)
        return str(tmp_path / "old.zarr" / "new"), ""

    monkeypatch.setattr(QFileDialog, "getSaveFileName", type_inside_the_old_run)
    answers.yes = True
    user.click(user.dock.save_button)
    assert offered == [str(tmp_path / "old")]
    assert len(mf.load(tmp_path / "new.zarr")) == 2
    assert (tmp_path / "old.zarr" / "zarr.json").read_bytes() == before


def test_a_reopened_run_has_its_mask_and_the_files_of_napari_s_reader(
    user, viewer, stages, answers, tmp_path
):
    for name, scan in (("a", stages[0].reference), ("b", stages[0].deformed)):
        path = tmp_path / f"{name}.npy"
        np.save(path, scan)
        viewer.open(path, plugin="napari")
    mask = np.zeros(stages[0].reference.shape, np.uint8)
    mask[:22, 4:, :-4] = 1
    viewer.add_labels(mask, name="top")
    user.dock.setup.picker.mask_layer.setCurrentText("top")
    user.run(QUICK)
    save(user, answers, tmp_path / "run.zarr")
    reopen(user, tmp_path / "run.zarr")
    assert not user.dock.controller.missing_scans
    request = user.dock.setup.request()
    np.testing.assert_array_equal(request.mask.data, mask)
    assert request.mask.name == "The layer top"


def test_names_typed_after_a_run_reach_the_plot_and_the_exports(
    user, viewer, scans, answers, tmp_path
):
    user.run(QUICK)
    cracks = open_dock(viewer, "Cracks")
    user.click(cracks.find_button)
    table = user.dock.setup.picker.stages
    for row, column, text in ((0, 1, "first"), (0, 2, "500 N"), (1, 2, "2 kN")):
        table.item(row, column).setText(text)
    user.wait()
    assert list(cracks.plot.curves[1].getData()[0]) == [0.5, 2]
    assert cracks.plot.getAxis("bottom").labelText == "Load (kN)"
    answers.path = tmp_path / "cracks.csv"
    user.click(cracks.table_button)
    with answers.path.open(encoding="utf-8-sig") as file:
        rows = [
            (r["stage"], r["load"] + r["load unit"], r["first stage"]) for r in csv.DictReader(file)
        ]
    assert rows == [("first", "0.5kN", "first"), ("scan2", "2kN", "first")]


def test_a_second_run_leaves_lines_and_kept_maps_on_view(user, viewer, scans):
    user.run(QUICK)
    user.click(user.dock.result.maps.keep)
    lines, said = open_dock(viewer, "Scanlines"), []
    viewer.layers.events.inserted.connect(lambda: said.append(lines.message.text()))
    user.click(lines.draw_button)
    assert said[0].startswith("Loading napari's drawing tools")
    assert "Loading" not in lines.message.text()
    open_dock(viewer, "Run")
    user.run()
    assert [layer.name for layer in viewer.layers][3:] == [
        "Scan (warped back)",
        "Von Mises strain (preview 1/4) kept",
        "Von Mises strain (preview 1/4)",
        "Scanlines",
        "Scanline marks",
    ]


@pytest.mark.parametrize("typed", ["before the run", "for the open scans"])
def test_open_scans_keep_the_typed_voxel_size(user, viewer, scans, answers, tmp_path, typed):
    picker = user.dock.setup.picker
    if typed == "before the run":
        user.type(picker.voxel_size, "20")
    user.run(QUICK)
    save(user, answers, tmp_path / "run.zarr")
    reopen(user, tmp_path / "run.zarr")
    for layer in scans:
        viewer.add_image(layer.data, name=layer.name)
    if typed == "for the open scans":
        user.type(picker.voxel_size, "20")
    user.click(user.dock.result.use_picked)
    assert user.status == "Found the scans." and picker.voxel_size.text() == "20"
    assert user.dock.view.stages[0].voxel_size == (20, 20, 20)
    assert user.layer("scan").scale[1:] == pytest.approx(viewer.layers["scan0"].scale)


def test_a_saved_run_of_the_sample_reopens_on_its_scans(user, tmp_path):
    sample = mf.sample_series(48)
    mf.save(mf.estimate(*sample.scans[:3:2], mf.Parameters(end_level=6)), tmp_path / "run.zarr")
    reopen(user, tmp_path / "run.zarr")
    assert user.layer("scan").name == "Scan (warped back)"
    np.testing.assert_array_equal(user.dock.view.stages[0].deformed.data, sample.scans[2].data)


def test_unsaved_work_is_given_up_only_if_wanted(user, viewer, scans, answers, tmp_path):
    answers.careful, window = True, user.dock.window()
    user.dock.setup.picker.stages.item(0, 2).setText("5 kN")
    assert not window.close() and "loads" in answers.asked.pop()
    viewer.window.remove_dock_widget(user.dock)
    user.dock = open_dock(viewer, "Run")
    user.qtbot.wait_exposed(user.dock)
    user.run(QUICK)
    stages = user.dock.view.stages
    assert [stage.load for stage in stages] == [5, None] and not answers.asked

    user.run()
    user.dock.open(tmp_path)
    viewer.window.remove_dock_widget(user.dock)
    assert not window.close() and window.isVisible()
    assert [("not saved" in question) for question in answers.asked] == [True] * 3
    user.dock = open_dock(viewer, "Run")
    user.wait()
    assert user.dock.view.stages == stages and user.dock.setup.resolution.currentText() == QUICK
    save(user, answers, tmp_path / "run.zarr")
    user.run()
    assert user.dock.view.stages != stages and len(answers.asked) == 3


def test_napari_may_close_as_the_first_field_is_drawn(user, viewer, scans, qtbot):
    closed, dock = [], user.dock
    add = dock.view.layers.show

    def add_and_close(*arguments, **options):
        layer = add(*arguments, **options)
        viewer.close()
        dock.deleteLater()
        QCoreApplication.sendPostedEvents(dock, QEvent.Type.DeferredDelete)
        closed.append(layer)
        return layer

    dock.view.layers.show = add_and_close
    with qtbot.capture_exceptions() as errors:
        user.run(QUICK, wait=False)
        qtbot.wait_until(lambda: bool(closed), timeout=600_000)
        qtbot.wait(100)
    assert len(closed) == 1 and not errors


def test_docks_from_the_menu_become_tabs(user, viewer, qtbot):
    for name in ("Cracks", "Scanlines"):
        _, dock = viewer.window.add_plugin_dock_widget("napari-morphflow", name)
        qtbot.wait(50)
    assert len(dock.window().tabifiedDockWidgets(dock.parentWidget())) == 2
    assert dock.plot.height() > 300 and dock.window().height() == 800
