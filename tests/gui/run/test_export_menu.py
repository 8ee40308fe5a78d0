import json
import threading
from dataclasses import replace

import numpy as np
import pytest
import tifffile
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QFileDialog, QMessageBox

import napari_morphflow as mf
from napari_morphflow.core.lazy import lazy_array
from napari_morphflow.synthetic import Crack, make_pair


@pytest.fixture(scope="module")
def stages():
    pairs = [make_pair(40, cracks=[Crack(opening=opening)]) for opening in (1, 3)]
    return [
        mf.Result(displacement=pair.displacement, step=1, mask=pair.mask, shape=pair.mask.shape)
        for pair in pairs
    ]


@pytest.fixture
def exports(user):
    return user.dock.export


@pytest.fixture
def choose(exports, qtbot, tmp_path, monkeypatch):
    """Return a function that picks an entry of the menu, and types a name into the dialog."""

    def pick(title, name, wait=True):
        answer = (str(tmp_path / name), "")
        monkeypatch.setattr(QFileDialog, "getSaveFileName", lambda *_, **__: answer)
        entries(exports)[title].trigger()
        qtbot.wait_until(lambda: not (wait and exports.job.running), timeout=60_000)

    return pick


def entries(exports):
    exports.menu.aboutToShow.emit()
    return {action.text(): action for action in exports.menu.actions()}


def test_the_menu_offers_what_the_run_has(exports, show_run, stages, choose, tmp_path):
    assert not any(action.isEnabled() for action in entries(exports).values())
    view = show_run(stages)
    lacking = {title for title, action in entries(exports).items() if not action.isEnabled()}
    assert lacking == {"Crack surfaces…", "Regions around the cracks…", "Refined regions…"}

    view.state["maps"] = {"name": "zz", "gauge": 4}
    choose("The map on view as TIFF…", "strain")
    assert exports.message.text() == f"Wrote {tmp_path / 'strain.tif'}."
    expected = [stage.strain("zz", gauge=4) for stage in stages]
    np.testing.assert_allclose(tifffile.imread(tmp_path / "strain.tif"), expected, atol=1e-6)

    view.set_stages(
        [replace(s, refined=(mf.Box((0, 0, i), (9, 9, 9)),)) for i, s in enumerate(stages)]
    )
    view.cracks, view.stage = mf.track_cracks(stages), 1
    view.scanlines = [mf.Scanline((2, 20, 20), (38, 20, 20), name="Notch")]
    choose("Fields for ParaView…", "fields")
    choose("Crack surfaces…", "cracks.stl")
    choose("Regions around the cracks…", "around")
    choose("Refined regions…", "refined.json")
    choose("Report…", "report")
    assert {path.name for path in tmp_path.iterdir()} == {
        *("strain.tif", "fields_1.vti", "fields_2.vti", "cracks_1.stl", "cracks_2.stl"),
        *("around.tif", "refined.json", "report.html"),
    }
    assert json.loads((tmp_path / "refined.json").read_text())["boxes"][0]["start"] == [0, 0, 1]
    assert b'Name="opening"' in (tmp_path / "fields_2.vti").read_bytes()
    assert "Notch" in (tmp_path / "report.html").read_text("utf-8")


def test_no_file_of_a_series_is_replaced_unasked(show_run, stages, choose, tmp_path, monkeypatch):
    show_run(stages)
    (tmp_path / "fields_2.vti").write_text("earlier")
    monkeypatch.setattr(QMessageBox, "exec", lambda _: QMessageBox.StandardButton.No)
    choose("Fields for ParaView…", "fields")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]
    monkeypatch.setattr(QMessageBox, "exec", lambda _: QMessageBox.StandardButton.Yes)
    choose("Fields for ParaView…", "fields")
    assert (tmp_path / "fields_2.vti").read_bytes().startswith(b"<?xml")


def test_a_cancel_and_an_error_are_reported(exports, show_run, stages, choose, qtbot, tmp_path):
    disk = threading.Event()
    disk.set()

    def slow(box):
        disk.wait(30)
        return np.zeros((3, *box.shape), np.float32)

    show_run([replace(stages[0], displacement=lazy_array(slow, (3, 40, 40, 40)))])
    disk.clear()
    choose("Fields for ParaView…", "fields", wait=False)
    qtbot.mouseClick(exports.cancel_button, Qt.MouseButton.LeftButton)
    disk.set()
    qtbot.wait_until(lambda: "cancelled" in exports.message.text(), timeout=60_000)
    assert not list(tmp_path.iterdir())
    choose("Fields for ParaView…", "missing/fields")
    assert "does not exist" in exports.message.text()
