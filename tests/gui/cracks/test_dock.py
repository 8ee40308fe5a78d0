import csv
import threading
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pytest
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QFileDialog

import napari_morphflow as mf
from napari_morphflow.core.monitor import check_cancelled
from napari_morphflow.gui.cracks.dock import CrackDock
from napari_morphflow.gui.cracks.layers import LABELS, MAP, OUTLINE, SURFACE
from napari_morphflow.gui.view.placement import Placement
from napari_morphflow.pipeline import rejections
from napari_morphflow.pipeline.cracks import track_cracks
from napari_morphflow.pipeline.result import Result
from napari_morphflow.synthetic import Crack, Scene

LEFT = Qt.MouseButton.LeftButton
SHAPE = (48, 32, 32)


def stage(lower, upper, label="", load=None, step=1):
    """Return a stage of 10 µm voxels, moved by 4 along z, with cracks at z = 13.5 and 33.5."""
    cracks = [Crack(opening=o, offset=d, roughness=0) for o, d in ((lower, -10), (upper, 10))]
    truth = Scene(SHAPE, cracks=cracks, shift=(4, 0, 0)).truth()
    kept = (..., *[slice(None, None, step)] * 3)
    return Result(
        displacement=truth.displacement[kept],
        mask=truth.mask[kept],
        step=step,
        shape=SHAPE,
        voxel_size=(10.0, 10.0, 10.0),
        label=label,
        load=load,
    )


@pytest.fixture(scope="module")
def series():
    return [stage(0, 0, "low", 5), stage(0, 0.5, "<b>mid</b>", 15), stage(1, 2, "=high", 40)]


@pytest.fixture
def dock(viewer):
    dock = CrackDock(viewer)
    viewer.window.add_dock_widget(dock, name="Cracks")
    return dock


def find(qtbot, dock):
    with qtbot.wait_signal(dock.job.succeeded, timeout=30_000):
        qtbot.mouseClick(dock.find_button, LEFT)


def cells(dock):
    table = dock.table
    return [
        [table.item(row, column).text() for column in range(table.columnCount())]
        for row in range(table.rowCount())
    ]


def click_row(qtbot, dock, row):
    middle = dock.table.visualItemRect(dock.table.item(row, 1)).center()
    qtbot.mouseClick(dock.table.viewport(), LEFT, pos=middle)


def choose(combo, value):
    combo.setCurrentIndex(combo.findData(value))


def planes(volume):
    """Return the z slices that hold anything, with the value in their middle."""
    column = np.nan_to_num(np.asarray(volume[:, 8, 8]))
    return {int(z): column[z] for z in np.flatnonzero(column)}


def test_the_slider_moves_finding_table_and_plot_together(qtbot, viewer, dock, show_run, series):
    assert not dock.find_button.isEnabled()
    view = show_run(series)
    find(qtbot, dock)
    view.stage = 0
    assert dock.finding.text().startswith("low: no crack wider than about")
    assert cells(dock) == []
    view.stage = 1
    assert dock.finding.text() == "<b>mid</b>: one crack, up to 5 µm wide"
    # One face of 5 µm opening, in the 43 or 44 slices of 10 µm that stay in view.
    assert dock.note.text() == "Crack area 2.3 mm²/mm³, volume 1.1%. First crack at <b>mid</b>."
    assert dock.finding.textFormat() == dock.note.textFormat() == Qt.TextFormat.PlainText
    view.stage = 2
    assert [row[:7] for row in cells(dock)] == [
        ["1", "0.102", "20", "–", "20", "0", ""],
        ["2", "0.102", "10", "–", "10", "0", ""],
    ]
    assert [row[8:] for row in cells(dock)] == [
        ["0", "0.00205", "0", "jump", "", "<b>mid</b>"],
        ["0", "0.00102", "0", "jump", "", "=high"],
    ]
    assert "<b>" not in dock.table.item(0, 13).toolTip()

    loads, openings = dock.plot.curves[1].getData()
    assert (list(loads), dock.plot.marker.value()) == ([5, 15, 40], 40)
    assert openings == pytest.approx([0, 5, 20], abs=0.01)
    choose(dock.against, "stage")
    choose(dock.quantity, "area")
    stages, areas = dock.plot.curves[2].getData()
    assert (list(stages), dock.plot.marker.value()) == ([1, 2, 3], 3)
    assert areas == pytest.approx([0, 0, 0.1024])
    choose(dock.quantity, "count")
    assert list(dock.plot.curves[0].getData()[1]) == [0, 1, 2]
    choose(dock.quantity, "histogram")
    areas = [curve.getData()[1].sum() for curve in dock.plot.histograms]
    assert areas == pytest.approx([0, 0.1024, 0.2048]) and not dock.plot.curves


def test_layers_lie_on_the_cracks_in_the_reference_and_in_the_raw_stage(
    qtbot, viewer, dock, show_run, series
):
    view = show_run(series)
    strain = view.layers.get("map")
    find(qtbot, dock)
    assert not strain.visible
    choose(dock.colour_by, "opening")
    labels, opening = view.layers.get(LABELS), view.layers.get(MAP)
    assert list(planes(labels.data[2])) == pytest.approx([13.5, 33.5], abs=0.6)
    assert list(planes(labels.data[2]).values()) == [2, 1]
    assert list(planes(opening.data[2]).values()) == pytest.approx([10, 20], abs=0.01)
    assert opening.contrast_limits == pytest.approx([0, 20], abs=0.01)
    assert labels.data_to_world((2, 10, 0, 0)) == pytest.approx((3, 0.1, 0, 0))
    assert labels.get_color(1) == pytest.approx(dock.plot.curves[1].opts["pen"].color().getRgbF())

    # The upper crack's middle moves by the shift and by half of the lower one's opening.
    view.raw = True
    assert view.layers.get(LABELS) is labels
    assert [z for z, number in planes(labels.data[2]).items() if number == 1] == [37, 38, 39]
    view.stage = 2
    click_row(qtbot, dock, 0)
    assert view.world_to_voxel(viewer.dims.point)[0] == pytest.approx(38)
    view.set_stages(series)
    assert strain.visible


@pytest.mark.parametrize("step", [1, 2])
def test_a_click_on_a_row_goes_to_the_crack(qtbot, viewer, dock, show_run, step):
    view = show_run([stage(1, 2, step=step)])
    find(qtbot, dock)
    assert ("preview" in dock.note.text()) == (step > 1)
    assert (dock.quantity.count(), len(dock.plot.histograms)) == (1, 1)
    labels = view.layers.get(LABELS)
    dock.table.sortByColumn(2, Qt.SortOrder.DescendingOrder)
    for row, height in ((0, 33.5), (1, 13.5)):
        click_row(qtbot, dock, row)
        assert view.world_to_voxel(viewer.dims.point) == pytest.approx((height, 16, 16), abs=2.1)
        number = int(cells(dock)[row][0])
        assert labels.get_value(viewer.dims.point, world=True) == labels.selected_label == number


def test_the_surface_is_shown_alone_and_the_slices_come_back(qtbot, viewer, dock, show_run, series):
    view = show_run(series)
    find(qtbot, dock)
    dock.in_3d.click()
    qtbot.wait_until(lambda: not dock.layers.job.running, timeout=30_000)
    surface = view.layers.get(SURFACE)
    assert viewer.dims.ndisplay == 3
    assert [layer for layer in viewer.layers if layer.visible] == [
        view.layers.get(OUTLINE),
        surface,
    ]
    vertices, faces, openings = surface.data
    for index, height, opening in ((1, 33.5, 5), (2, 33.5, 20), (2, 13.5, 10)):
        on_crack = (vertices[:, 0] == index) & (abs(vertices[:, 1] - height) < 0.1)
        assert on_crack.sum() == 33 * 33
        assert openings[on_crack] == pytest.approx(opening, abs=0.01)
    assert (np.ptp(vertices[faces][..., :2], axis=1) < 0.1).all()

    choose(dock.colour_by, "sliding")
    viewer.dims.ndisplay = 2
    qtbot.wait_until(lambda: not dock.layers.job.running, timeout=30_000)
    assert not dock.in_3d.isChecked() and view.layers.get(SURFACE) is None
    assert [layer for layer in viewer.layers if not layer.visible] == [view.layers.get("map")]


def test_the_surface_of_a_pair_is_upright_whatever_the_slices(user, viewer, dock, show_run):
    view = show_run([stage(1, 0)])
    find(user.qtbot, dock)
    viewer.dims.order = (1, 0, 2)
    dock.in_3d.click()
    user.qtbot.wait_until(lambda: not dock.layers.job.running, timeout=30_000)
    assert view.layers.get(SURFACE) is not None and viewer.dims.order == (0, 1, 2)
    dock.in_3d.click()
    assert viewer.dims.order == (1, 0, 2)


def test_the_search_goes_to_the_run_docks_scheduler(user, dock, show_run, monkeypatch):
    def noted(results, sensitivity, scheduler):
        asked.append(scheduler)
        return track_cracks(results)

    asked = []
    monkeypatch.setattr(rejections, "track_cracks", noted)
    show_run([stage(1, 0)])
    for address in ("tcp://node1:8786 ", ""):
        user.dock.setup.scheduler.setText(address)
        find(user.qtbot, dock)
    assert asked == ["tcp://node1:8786", None]


def test_the_sensitivity_searches_again(qtbot, dock, show_run):
    show_run([stage(0.05, 0)])
    find(qtbot, dock)
    assert cells(dock) == [] and not dock.table_button.isEnabled()
    with qtbot.wait_signal(dock.job.succeeded, timeout=30_000):
        dock.sensitivity.setValue(3)
    assert [row[2] for row in cells(dock)] == ["0.5"]


def test_a_rejection_holds_across_stages_searches_and_saves(user, dock, show_run, series, tmp_path):
    def openings():
        return [[round(row.mean_opening) for row in stage.rejected] for stage in view.cracks]

    view = show_run(series)
    user.click(dock.find_button)
    view.mark_saved(None)
    assert not dock.reject_button.isEnabled()
    click_row(user.qtbot, dock, 0)
    user.click(dock.reject_button)
    assert openings() == [[], [5], [20]] and view.is_unsaved
    assert dock.finding.text() == "=high: one crack, up to 10 µm wide (1 rejected)"
    assert [dock.table.item(row, 0).font().strikeOut() for row in (0, 1)] == [True, False]
    assert list(dock.plot.curves) == [2]
    assert list(planes(view.layers.get(LABELS).data[2]).values()) == [2]

    dock.sensitivity.setValue(2)
    user.wait()
    assert openings() == [[], [5], [20]] and dock.status.text() == "Still rejected: crack 1."
    user.dock.controller.save(tmp_path / "run.zarr")
    user.wait()
    assert [len(stage.rejected) for stage in mf.open_run(tmp_path / "run.zarr").cracks] == [0, 1, 1]

    click_row(user.qtbot, dock, 1)
    user.click(dock.reject_button)
    assert not any(view.cracks) and dock.table.isVisible()
    assert dock.note.text() == "All cracks are rejected."
    click_row(user.qtbot, dock, 0)
    assert dock.reject_button.text() == "Restore"
    user.click(dock.reject_button)
    assert openings() == [[], [], [10]]


def test_a_rejection_outlasts_a_new_voxel_size(user, show_run, series):
    scan = mf.Volume(np.zeros(SHAPE, np.uint8), name="scan")
    view = show_run([replace(each, reference=scan, deformed=scan) for each in series])
    view.cracks = [cracks.rejecting([2]) for cracks in track_cracks(view.stages)]
    user.dock.controller.resize("scan", view.placement, Placement.of_voxel_size((30.0,) * 3))
    user.wait()
    assert [row.mean_opening for row in view.cracks[2].rejected] == pytest.approx([30], abs=0.1)
    assert user.status == "Found the cracks again. Still rejected: crack 2."


def test_a_refined_preview_says_what_was_not_searched(qtbot, dock, show_run):
    show_run([replace(stage(1, 0), refined=(mf.Box((24, 0, 0), SHAPE),))])
    find(qtbot, dock)
    assert "of the specimen; the rest was not searched again" in dock.finding.text()


def test_exports(qtbot, dock, show_run, series, tmp_path, monkeypatch):
    def export(button, path):
        monkeypatch.setattr(QFileDialog, "getSaveFileName", lambda *_, **__: (str(path), ""))
        qtbot.mouseClick(button, LEFT)

    show_run(series)
    find(qtbot, dock)
    export(dock.table_button, tmp_path / "cracks.csv")
    with (tmp_path / "cracks.csv").open(encoding="utf-8-sig", newline="") as file:
        rows = [(row["stage"], row["crack"]) for row in csv.DictReader(file)]
    assert rows == [("low", ""), ("<b>mid</b>", "1"), ("'=high", "1"), ("'=high", "2")]
    export(dock.totals_button, tmp_path / "totals.csv")
    with (tmp_path / "totals.csv").open(encoding="utf-8-sig", newline="") as file:
        assert [row["number of cracks"] for row in csv.DictReader(file)] == ["0", "1", "2"]
    export(dock.plot_button, tmp_path / "growth.svg")
    assert ElementTree.parse(tmp_path / "growth.svg").getroot().tag.endswith("svg")
    export(dock.table_button, tmp_path / "missing" / "cracks.csv")
    assert "does not exist" in dock.status.text()


def test_saved_cracks_are_drawn_and_stay_right_after_the_dock_is_closed(viewer, show_run, series):
    view = show_run(series)
    view.cracks = track_cracks(series, sensitivity=1.5)
    view.state["cracks"] = {"colour_by": "sliding", "quantity": "area", "against": "stage"}
    dock = CrackDock(viewer)
    viewer.window.add_dock_widget(dock, name="Cracks")
    assert not dock.job.running and dock.sensitivity.value() == 1.5
    assert view.layers.get(MAP).name == "Crack sliding (µm)"
    assert list(dock.plot.curves[1].getData()[0]) == [1, 2, 3]

    viewer.window.remove_dock_widget(dock)
    dock.deleteLater()
    view.raw = True
    assert 38 in planes(view.layers.get(LABELS).data[2])
    view.set_stages(series[:2])
    assert view.layers.get(LABELS) is None and view.layers.get(MAP) is None


def test_a_search_is_dropped_when_the_stages_change(qtbot, dock, show_run, series, monkeypatch):
    proceed = threading.Event()

    def held_back(*args, **options):
        proceed.wait(30)
        check_cancelled()
        return track_cracks(*args, **options)

    monkeypatch.setattr(rejections, "track_cracks", held_back)
    view = show_run(series)
    qtbot.mouseClick(dock.find_button, LEFT)
    assert dock.cancel_button.isVisibleTo(dock) and not dock.find_button.isEnabled()
    view.set_stages([replace(result) for result in series])
    with qtbot.wait_signal(dock.job.ended, timeout=30_000):
        proceed.set()
    assert view.cracks is None and dock.find_button.isEnabled()
