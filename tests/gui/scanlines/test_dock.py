"""The scanline dock in a real viewer, driven by real mouse events."""

import csv
import threading

import dask.array as da
import numpy as np
import pytest
import zarr
from napari.layers import Shapes
from qtpy.QtCore import QEvent, QPointF, Qt
from qtpy.QtGui import QMouseEvent
from qtpy.QtWidgets import QApplication, QFileDialog

import napari_morphflow as mf
from napari_morphflow.analysis.diagnosis import Diagnosis
from napari_morphflow.gui.docks import open_dock
from napari_morphflow.gui.scanlines.dock import ScanlineDock

ERROR = np.linspace(0.01, 0.3, 27, dtype=np.float32).reshape(3, 3, 3)
SHAPE = (40, 48, 56)
RAMP = np.tensordot([100.0, 10.0, 1.0], np.indices(SHAPE), 1).astype(np.float32)
SIZE = (30.0, 20.0, 10.0)
PLACE = {"scale": (0.03, 0.02, 0.01), "translate": (1, -2, 3), "units": "mm"}
LEFT, NONE = Qt.MouseButton.LeftButton, Qt.MouseButton.NoButton


class User:
    def __init__(self, viewer, qtbot):
        self.viewer, self.qtbot = viewer, qtbot
        self.dock = open_dock(viewer, "Scanlines")
        self.canvas = viewer.window._qt_viewer.canvas
        self.settle()
        viewer.reset_view()

    @property
    def profiles(self):
        self.settle()
        return [curve.profile for curve in self.dock.plot.curves]

    def settle(self):
        self.qtbot.wait(10)
        self.qtbot.wait_until(lambda: not self.dock.sampling.busy, timeout=60_000)

    def pixel_of(self, voxel):
        world = self.dock.lines.placement.to_world(voxel, self.viewer.layers.units)
        dims, camera = self.viewer.dims, self.viewer.scene.camera
        shown = world[np.array(dims.displayed) - dims.ndim]
        down, right = (shown - camera.center[-2:]) * camera.zoom
        widget = self.canvas.native
        return QPointF(widget.width() / 2 + right, widget.height() / 2 + down)

    def plot_pixel(self, fraction):
        box = self.dock.plot.plotItem.vb
        length = self.dock.plot.markers[0].bounds()[1]
        x = box.mapViewToScene(QPointF(fraction * length, 0)).x()
        return QPointF(x, box.sceneBoundingRect().bottom() - 20)

    def send(self, widget, kind, place, button=NONE, held=NONE):
        far = QPointF(widget.mapToGlobal(place.toPoint()))
        event = QMouseEvent(kind, place, far, button, held, Qt.KeyboardModifier.NoModifier)
        QApplication.sendEvent(widget, event)
        self.qtbot.wait(25)  # Both libraries drop moves that come in quick succession.

    def drag_pixels(self, widget, start, stop, midway=None):
        self.send(widget, QEvent.Type.MouseMove, start)
        self.send(widget, QEvent.Type.MouseButtonPress, start, LEFT, LEFT)
        for share in (0.5, 1):
            self.send(widget, QEvent.Type.MouseMove, start + (stop - start) * share, held=LEFT)
        seen = midway and midway()
        self.send(widget, QEvent.Type.MouseButtonRelease, stop, LEFT)
        self.settle()
        return seen

    def drag(self, start, stop):
        """Drag on the image, and return the profiles from just before the button is released."""
        ends = self.pixel_of(start), self.pixel_of(stop)
        return self.drag_pixels(self.canvas.native, *ends, lambda: self.profiles)

    def draw(self, start, stop):
        self.qtbot.mouseClick(self.dock.draw_button, LEFT)
        return self.drag(start, stop)

    def pick(self, combo, text):
        combo.setCurrentIndex(combo.findText(text, Qt.MatchFlag.MatchStartsWith))
        assert combo.currentText().startswith(text)
        combo.activated.emit(combo.currentIndex())
        self.settle()

    def plot(self, text):
        self.pick(self.dock.plot_controls.subject, text)

    def overlay(self, text):
        self.pick(self.dock.plot_controls.overlay, text)

    def slide(self, axis, index):
        self.viewer.dims.set_current_step(axis, index)
        self.settle()


def check(profile, start, stop):
    """The profile runs between these voxels, and holds the ramp's values."""
    np.testing.assert_allclose(profile.points[[0, -1]], [start, stop], atol=0.3)
    np.testing.assert_allclose(profile.values, profile.points @ [100, 10, 1], atol=0.02)


def stage(opening, label, step=1, shift=0.0):
    """A crack across y that opens, and slides by half as much along x."""
    displacement = np.zeros((3, *SHAPE), np.float32)
    displacement[1:, :, 24:] = np.reshape([opening, opening / 2], (2, 1, 1, 1))
    displacement[1] += shift
    displacement = displacement[:, ::step, ::step, ::step]
    return mf.Result(
        diagnosis=Diagnosis(
            error=ERROR,
            least_jump=ERROR,
            misfit=30 * ERROR,
            step=32,
            origin=(0, 0, 0),
            least_opening=0.1,
        ),
        displacement=displacement,
        step=step,
        mask=np.ones(displacement.shape[1:], bool),
        shape=SHAPE,
        voxel_size=SIZE,
        reference=mf.Volume(RAMP, SIZE),
        deformed=mf.Volume(RAMP + 1, SIZE),
        label=label,
    )


def test_drawing_and_dragging_on_a_plain_scan(viewer, qtbot):
    viewer.add_image(RAMP, **PLACE)
    user = User(viewer, qtbot)
    assert "Press Draw" in user.dock.message.text()
    user.slide(0, 12)

    (live,) = user.draw((12, 8, 10), (12, 38, 40))
    np.testing.assert_allclose(live.points[-1], (12, 38, 40), atol=1)
    check(user.profiles[0], (12, 8, 10), (12, 38, 40))
    assert live.distance[-1] == pytest.approx(np.hypot(600, 300), rel=0.02)
    assert user.dock.plot.getAxis("bottom").labelText == "Distance (µm)"

    (live,) = user.drag((12, 38, 40), (12, 30, 50))
    check(live, (12, 8, 10), (12, 30, 50))
    (live,) = user.drag((12, 19, 30), (12, 29, 25))
    check(live, (12, 18, 5), (12, 40, 45))

    user.slide(0, 30)
    check(user.profiles[0], (30, 18, 5), (30, 40, 45))
    user.dock.line_controls.follow.setChecked(False)
    user.slide(0, 5)
    check(user.profiles[0], (30, 18, 5), (30, 40, 45))


def test_lines_in_each_slice_direction_and_through_the_volume(viewer, qtbot):
    viewer.add_image(RAMP, **PLACE)
    user = User(viewer, qtbot)
    viewer.dims.current_step = (10, 20, 30)
    ends = [((10, 5, 5), (10, 5, 40)), ((5, 20, 45), (30, 20, 5)), ((35, 5, 30), (4, 12, 30))]
    for order, (start, stop) in zip([(0, 1, 2), (1, 0, 2), (2, 0, 1)], ends, strict=True):
        viewer.dims.order = order
        user.settle()
        viewer.reset_view()
        user.draw(start, stop)
    assert [line.plane for line in user.dock.lines.lines] == [0, 1, 2]
    for profile, (start, stop) in zip(user.profiles, ends, strict=True):
        check(profile, start, stop)

    qtbot.mouseClick(user.dock.through_button, LEFT)
    z, y, _ = user.dock.lines.current.start
    user.drag((z, y, 30), (z + 6, y + 9, 30))
    user.overlay("Nothing")
    (through,) = user.profiles
    check(through, (z + 6, y + 9, 0), (z + 6, y + 9, 55))

    for box, value in zip(user.dock.line_controls.ends[1], (2, 3, 50), strict=True):
        box.setValue(value)
    user.dock.line_controls.width_box.setValue(3)
    check(user.profiles[0], (z + 6, y + 9, 0), (2, 3, 50))
    viewer.dims.ndisplay = 3
    np.testing.assert_allclose(user.dock.layer.shapes.data[3][1], (2, 3, 50))


def test_scaled_coarse_and_4d_layers_agree(viewer, qtbot):
    coarse = {"scale": (60, 40, 20), "translate": (1030, -1960, 3010), "units": "um"}
    viewer.add_image(RAMP[1::2, 2::2, 1::2], name="<b>coarse</b>", **coarse)
    series = zarr.array(np.stack([RAMP + 7, RAMP]), chunks=(1, 16, 16, 16))
    scale, translate = (1, *PLACE["scale"]), (0, *PLACE["translate"])
    viewer.add_image(series, scale=scale, translate=translate, units=("pixel", "mm", "mm", "mm"))
    viewer.add_image([da.from_array(RAMP), da.from_array(RAMP[::2, ::2, ::2])], **PLACE)
    user = User(viewer, qtbot)
    user.slide(0, 1)
    user.dock.lines.add(mf.Scanline((4, 6, 8), (30, 40, 50)))
    assert len(user.profiles) == 3
    for profile in user.profiles:
        check(profile, (4, 6, 8), (30, 40, 50))
    assert user.dock.plot.legend.items[0][1].item.toPlainText() == "<b>coarse</b>"

    user.slide(0, 0)
    np.testing.assert_allclose(user.profiles[1].values - user.profiles[0].values, 7, atol=0.02)
    user.plot("Layer: series")
    user.overlay("All stages")
    assert [profile.name for profile in user.profiles] == ["[0]", "[1]"]
    viewer.layers.remove("series")
    assert len(user.profiles) == 2


def test_pyramid_levels_and_kinds_side_by_side(viewer, qtbot):
    scan = np.random.default_rng(0).random(SHAPE, np.float32)
    viewer.add_image(scan)
    user = User(viewer, qtbot)
    line = mf.Scanline((20, 20, 2), (20, 20, 50))
    user.dock.lines.add(line)
    user.overlay("Pyramid levels")
    user.dock.plot_controls.level.setValue(5)
    assert [profile.name for profile in user.profiles] == ["Scan", "Level 3", "Level 5"]
    for profile, level in zip(user.profiles, (0, 3, 5), strict=True):
        np.testing.assert_allclose(
            profile.values, mf.sample_scanline(scan, line, level=level).values
        )
    user.dock.plot_controls.level.setValue(6)
    user.overlay("Pyramid kinds")
    means = {profile.name: profile.values.mean() for profile in user.profiles}
    assert list(means) == ["Scan", "Min", "Max", "Gaussian", "Haar", "Daubechies"]
    assert means["Min"] + 0.3 < means["Gaussian"] < means["Max"] - 0.3


def test_the_gauge_the_stages_and_the_hover(viewer, qtbot, show_run):
    view = show_run([stage(0.5, "<i>1 kN", step=2), stage(2, "2 kN", step=2)])
    user = User(viewer, qtbot)
    dock, view.stage = user.dock, 1
    user.slide(1, 16)
    user.draw((16, 4, 28), (16, 44, 30))
    dock.lines.edit(start=(16, 4, 28), stop=(16, 44, 28))
    assert np.ptp(user.profiles[0].values) == pytest.approx(40)
    assert dock.gauge.text().startswith("Opening 40.0 µm, sliding 10.0 µm")

    heights = dock.plot.viewRange()[1]
    view.stage = 0
    assert np.ptp(user.profiles[0].values) == pytest.approx(10)
    assert dock.plot.viewRange()[1] == heights
    assert dock.gauge.text().startswith("Opening 10.0 µm, sliding 2.5 µm")

    user.drag_pixels(dock.plot.viewport(), user.plot_pixel(0.75), user.plot_pixel(0.1))
    assert view.scanlines[0].gauge == pytest.approx((0.1, 0.25), abs=0.01)
    assert dock.gauge.text().startswith("Jump along the line 0.00 µm, across it 0.00 µm")

    user.send(dock.plot.viewport(), QEvent.Type.MouseMove, user.plot_pixel(0.6))
    np.testing.assert_allclose(dock.layer.marks.data[-1], (16, 28, 28), atol=0.3)

    user.overlay("All stages")
    assert {p.name: round(np.ptp(p.values)) for p in user.profiles} == {"<i>1 kN": 10, "2 kN": 40}
    user.plot("Strain yy")
    assert [p.values.max() for p in user.profiles] == pytest.approx([0.125, 0.5])
    view.state["maps"] = {"increment": True}
    view.changed.emit()
    assert [p.values.max() for p in user.profiles] == pytest.approx([0.125, 0.375], 0.01)


def test_every_choice_can_be_plotted_and_exported(viewer, qtbot, show_run, tmp_path, monkeypatch):
    show_run([stage(1, "")])
    user = User(viewer, qtbot)
    user.dock.lines.add(mf.Scanline((20, 4, 28), (20, 40, 28)))
    combo = user.dock.plot_controls.subject
    for index in range(combo.count()):
        combo.setCurrentIndex(index)
        assert user.profiles, combo.currentText()
        assert {np.isfinite(profile.values).all() for profile in user.profiles} == {True}

    user.plot("Displacement z, y and x")
    for suffix, kind in ((".csv", "Table"), (".png", "Picture"), (".svg", "Vector picture")):
        answer = (str(tmp_path / "plot"), f"{kind} (*{suffix})")
        monkeypatch.setattr(QFileDialog, "getSaveFileName", lambda *_, a=answer, **__: a)
        qtbot.mouseClick(user.dock.export_button, LEFT)
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")
    assert b"<svg" in (tmp_path / "plot.svg").read_bytes()
    with open(tmp_path / "plot.csv", encoding="utf-8-sig", newline="") as file:
        last = list(csv.DictReader(file))[-1]
    assert (last["distance (µm)"], last["Displacement y (µm)"]) == ("720", "20")


def test_on_a_raw_stage_the_plot_shows_what_lies_under_the_line(viewer, qtbot, show_run):
    view = show_run([stage(1, "", shift=-15)])
    user = User(viewer, qtbot)
    user.dock.lines.add(mf.Scanline((20, 3, 28), (20, 16, 28)))
    assert np.ptp(user.profiles[0].values) == 0
    view.raw = True
    assert np.ptp(user.profiles[0].values) == pytest.approx(20, rel=0.05)


def test_lines_are_saved_with_the_run_and_come_back(viewer, qtbot, tmp_path):
    lines = [mf.Scanline((9, 4, 28), (9, 44, 28), width=3, gauge=(0.4, 0.7), name="<b>Notch")]
    state = {"scanlines": {"subject": "zz"}}
    mf.save(stage(1, ""), tmp_path / "run.zarr", scanlines=lines, state=state)
    viewer.add_image(RAMP, scale=(3, 2, 1), units="um", name="Another scan")
    user = User(viewer, qtbot)
    run_dock = open_dock(viewer, "Run")
    run_dock.open(tmp_path / "run.zarr")
    qtbot.wait_until(lambda: run_dock.view.layers.get("map") is not None, timeout=60_000)
    open_dock(viewer, "Scanlines")
    user.settle()
    viewer.reset_view()
    assert user.dock.lines.lines == lines
    assert [profile.quantity for profile in user.profiles] == ["Strain zz"]
    assert user.dock.gauge.text().startswith("Opening 20.0 µm")
    user.draw((0, 10, 5), (0, 40, 10))
    assert run_dock.view.scanlines == user.dock.lines.lines
    np.testing.assert_allclose(run_dock.view.scanlines[1].stop[1:], (40, 10), atol=0.3)
    assert [line.name for line in run_dock.view.scanlines] == ["<b>Notch", "Line 1"]


def test_deleting_lines_and_closing_the_dock(viewer, qtbot, show_run):
    viewer.add_image(RAMP, **PLACE)
    user = User(viewer, qtbot)
    for y in (5, 15, 25):
        user.dock.lines.add(mf.Scanline((19, y, 5), (19, y, 50)))
    user.draw((19, 40, 40), (19, 40, 40))  # A click draws nothing.
    shapes = user.dock.layer.shapes
    shapes.selected_data = {1}
    shapes.remove_selected()
    assert [profile.name for profile in user.profiles] == ["Line 1", "Line 3"]
    kept = user.dock.lines.lines

    viewer.window.remove_dock_widget(user.dock)
    viewer.dims.set_current_step(0, 3)
    view = show_run([stage(1, "")])
    dock = ScanlineDock(viewer)
    viewer.window.add_dock_widget(dock)
    assert view.scanlines == dock.lines.lines == kept
    assert [layer for layer in viewer.layers if isinstance(layer, Shapes)] == [shapes]
    qtbot.mouseClick(dock.delete_button, LEFT)
    assert len(shapes.data) == len(view.scanlines) == 1
    viewer.layers.clear()
    qtbot.wait_until(lambda: "Open a 3D scan" in dock.message.text())


def test_a_slow_scan_does_not_freeze_the_viewer(viewer, qtbot):
    disk = threading.Event()
    disk.set()

    def read(block, block_id):
        if block_id[0] == 0:
            disk.wait(30)
        return block

    slow = da.from_array(RAMP, (10, -1, -1)).map_blocks(read, meta=RAMP)
    viewer.add_image(slow, contrast_limits=(0, 5000))
    user = User(viewer, qtbot)
    disk.clear()
    try:
        user.dock.lines.add(mf.Scanline((0, 5, 5), (39, 5, 5)))
        user.dock.lines.edit(start=(0, 9, 9))
        qtbot.wait_until(lambda: user.dock.message.text() == "Reading…")
    finally:
        disk.set()
    check(user.profiles[0], (0, 9, 9), (39, 5, 5))
