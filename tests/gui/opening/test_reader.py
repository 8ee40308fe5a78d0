from fnmatch import fnmatch

import numpy as np
import pytest
import tifffile
from npe2 import PluginManifest
from qtpy.QtCore import QMimeData, QPointF, Qt, QTimer, QUrl
from qtpy.QtGui import QDropEvent
from qtpy.QtWidgets import QApplication

from napari_morphflow.gui.opening.raw_form import RawForm
from napari_morphflow.gui.opening.reader import get_reader
from napari_morphflow.gui.view.contrast import contrast_limits
from napari_morphflow.io.read import SUFFIXES, read_volume

VOXELS = np.random.default_rng(0).integers(0, 60000, (8, 20, 30), "u2")


@pytest.fixture(autouse=True)
def no_reader_dialog(monkeypatch):
    """napari answers a failed read with a dialog, on which a test would wait for ever."""
    target = "napari._qt.qt_viewer.handle_gui_reading"
    monkeypatch.setattr(target, lambda *details, **_: pytest.fail(repr(details)))


def drop(viewer, path):
    files = QMimeData()
    files.setUrls([QUrl.fromLocalFile(str(path))])
    no_keys = (Qt.MouseButton.LeftButton, Qt.KeyboardModifier.NoModifier)
    event = QDropEvent(QPointF(400, 300), Qt.DropAction.CopyAction, files, *no_keys)
    viewer.window._qt_viewer.dropEvent(event)


def when_the_form_shows(act):
    def run():
        form = QApplication.activeModalWidget()
        if not isinstance(form, RawForm):
            return
        timer.stop()
        try:
            act(form)
        finally:
            if form.isVisible():
                form.reject()

    timer = QTimer(interval=10, timeout=run)
    timer.start()
    return timer


def test_the_manifest_offers_every_format():
    (reader,) = PluginManifest.from_distribution("napari-morphflow").contributions.readers
    for suffix in {*SUFFIXES, ".nii.gz"} - {".gz"}:
        assert any(fnmatch(f"scan{suffix}", pattern) for pattern in reader.filename_patterns)
        assert get_reader(f"SCAN{suffix.upper()}") is not None
    assert get_reader("notes.txt") is None


def test_a_dropped_scan_lies_in_millimetres_under_a_scale_bar(viewer, tmp_path):
    VOXELS.tofile(tmp_path / "core.vol")
    (tmp_path / "core.pcr").write_text(
        "[VolumeData]\nVolume_SizeX=30\nVolume_SizeY=20\nVolume_SizeZ=8\n"
        "VoxelSizeRec=0,25\nFormat=5"
    )
    drop(viewer, tmp_path / "core.vol")
    (layer,) = viewer.layers
    assert (layer.name, tuple(layer.scale)) == ("core", (0.25, 0.25, 0.25))
    assert {str(unit) for unit in layer.units} == {"millimeter"}
    assert viewer.canvas.overlays.scale_bar.visible
    viewer.dims.set_point(0, 1.25)
    np.testing.assert_array_equal(layer._slice.image.raw, VOXELS[5])

    metadata = {"axes": "TZYX", "unit": "um", "spacing": 40}
    series = np.stack([VOXELS, VOXELS[::-1]])
    path = tmp_path / "series.tif"
    tifffile.imwrite(path, series, imagej=True, resolution=(0.05, 0.05), metadata=metadata)
    (layer,) = viewer.open(path, plugin="napari-morphflow")
    assert tuple(layer.scale) == (1, 0.04, 0.02, 0.02)
    viewer.dims.set_point((0, 1), (1, 0.08))
    np.testing.assert_array_equal(layer._slice.image.raw, series[1, 2])


def test_a_dropped_raw_file_opens_through_the_form(viewer, qtbot, tmp_path):
    path = tmp_path / "core_30x20x8_uint16.vol"
    VOXELS.astype(">u2").tofile(path)
    cancelling = when_the_form_shows(lambda form: qtbot.keyClick(form, Qt.Key.Key_Escape))
    drop(viewer, path)
    assert not cancelling.isActive()
    assert not viewer.layers

    def fill_in(form):
        form.byte_order.setCurrentText("Big-endian")
        qtbot.keyClicks(form.voxel_size, "12,5")
        qtbot.mouseClick(form.open_button, Qt.MouseButton.LeftButton)

    filling = when_the_form_shows(fill_in)
    drop(viewer, path)
    assert not filling.isActive()
    (layer,) = viewer.layers
    np.testing.assert_array_equal(layer.data, VOXELS)
    assert tuple(layer.scale) == (0.0125,) * 3


def test_the_form_previews_a_slice_and_opens_only_what_fits(qtbot, tmp_path):
    voxels = np.zeros((9, 20, 30), "f4")
    voxels[4, :, 15:] = 1
    (tmp_path / "core.vol").write_bytes(bytes(64) + voxels.tobytes())
    form = RawForm(tmp_path / "core.vol")
    qtbot.addWidget(form)
    form.voxel_type.setCurrentText("float32")
    for box, value in {form.columns: 30, form.rows: 20, form.slices: 50, form.header: 64}.items():
        box.setValue(value)
    picture = form.preview.pixmap().toImage()
    assert (picture.width(), picture.height()) == (300, 200)
    assert [picture.pixelColor(x, 100).red() for x in (145, 155)] == [0, 255]
    assert form.status.text().startswith("The file is too short")
    assert not form.open_button.isEnabled()

    qtbot.mouseClick(form.fill, Qt.MouseButton.LeftButton)
    assert form.open_button.isEnabled()
    np.testing.assert_array_equal(form.volume.data, voxels)
    form.voxel_size.setText("-3")
    assert not form.open_button.isEnabled()


@pytest.mark.parametrize(
    ("data", "limits"),
    [
        (np.full((4, 4, 4), np.nan), (0, 1)),
        (np.zeros((4, 4, 4), bool), (0, 1)),
        (np.pad(np.full((1, 1, 1), 9), 50), (0, 9)),
        (np.broadcast_to([2, np.inf, 5], (4, 4, 3)), (2, 5)),
    ],
)
def test_contrast_limits_are_never_empty(data, limits):
    assert contrast_limits(data) == limits


def test_a_test_of_bare_raw_files_asks_for_their_layout_once(viewer, tmp_path, monkeypatch):
    asked = []

    def answer(path, _):
        asked.append(path.name)
        return read_volume(path, shape=(9, 10, 11), dtype="uint16", voxel_size=20)

    monkeypatch.setattr("napari_morphflow.gui.opening.reader.ask_for_raw", answer)
    for load in (0, 5, 10):
        np.full((9, 10, 11), load, np.uint16).tofile(tmp_path / f"{load}kN.raw")
    layers = viewer.open(tmp_path, plugin="napari-morphflow")
    assert [int(layer.data[0, 0, 0]) for layer in layers] == [0, 5, 10] and len(asked) == 1
    assert [layer.scale[0] for layer in layers] == [0.02] * 3
