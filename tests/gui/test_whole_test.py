"""From a dropped folder to a lab report, with napari closed and opened again on the way."""

import csv

import numpy as np
import pytest
from lxml import html
from napari import Viewer
from PIL import Image

import napari_morphflow as mf
from napari_morphflow.gui.docks import open_dock


def export(user, answers, title, path):
    answers.path, menu = path, user.dock.export.menu
    menu.aboutToShow.emit()
    next(action for action in menu.actions() if action.text() == title).trigger()
    user.wait()
    assert user.dock.export.message.text() == f"Wrote {path}."


def curves_of(user, dock):
    user.qtbot.wait_until(lambda: not dock.soon.isActive())
    user.wait()
    return [item.getData() for item in dock.items]


def test_from_a_folder_to_a_report(user, viewer, stages, answers, qtbot, tmp_path):
    folder = tmp_path / "core [7]"
    folder.mkdir()
    scans = [stages[0].reference, stages[1].deformed, stages[2].deformed]
    for name, scan in zip(("0kN", "2,5kN", "10kN"), scans, strict=True):
        np.save(folder / f"core_{name}.npy", scan)
    answers.careful, dock = True, user.dock
    viewer.open(folder, plugin="napari-morphflow")
    assert dock.setup.picker.reference.currentText() == "core_0kN"
    user.type(dock.setup.picker.voxel_size, "20")

    user.click(dock.setup.region_part.toggleButton())
    user.click(dock.setup.regions.draw["Box"])
    user.drag((27, 4, 4), (27, 44, 40))
    user.run()
    assert not np.asarray(dock.view.stages[0].mask)[:, :, 43:].any()
    user.pick(dock.result.maps.slices, "along y")
    user.click(dock.result.fields_part.toggleButton())
    user.type(dock.result.fields.specimen, "Core <7>")

    user.click(dock.result.cracks)
    user.click(open_dock(viewer, "Cracks").find_button)
    finding = open_dock(viewer, "Cracks").finding.text()
    assert finding.startswith("core_10kN: one crack")
    lines = open_dock(viewer, "Scanlines")
    qtbot.wait(50)
    user.click(lines.draw_button)
    user.drag((8, 24, 20), (48, 24, 20))
    curves = open_dock(viewer, "Curves")
    user.pick(curves.subject, "Gauges: opening")
    ((loads, openings),) = curves_of(user, curves)
    assert loads.tolist() == [2.5, 10] and openings == pytest.approx([20, 30], rel=0.05)
    assert openings[1] == mf.read_gauge(dock.view.stages[1], dock.view.scanlines[0]).opening
    user.pick(curves.against, "Stress")
    user.type(curves.area, "500")
    drawn, regions = dock.view.scanlines, dock.setup.regions.drawn

    assert not dock.window().close() and answers.asked.pop()
    open_dock(viewer, "Run")
    answers.path = tmp_path / "core7.zarr"
    user.click(dock.save_button)
    assert not dock.view.is_unsaved
    viewer.close()

    viewer = Viewer(show_welcome_screen=False)
    try:
        viewer.window.resize(1280, 800)
        viewer.open(tmp_path / "core7.zarr", plugin="napari-morphflow")
        user = type(user)(qtbot, viewer)
        dock = user.dock
        user.wait()
        request = dock.setup.request()
        assert request.loads == ["2.5 kN", "10 kN"] and request.mask is None
        assert request.scans[0].voxel_size == (20, 20, 20)
        assert dock.setup.regions.drawn == regions and len(regions) == 1
        assert dock.result.fields.specimen.text() == "Core <7>"
        assert open_dock(viewer, "Cracks").finding.text() == finding
        qtbot.wait_until(lambda: open_dock(viewer, "Scanlines").lines.lines == drawn)
        curves = open_dock(viewer, "Curves")
        ((again, stresses),) = curves_of(user, curves)
        # Saving rounds by less than 1e-5 voxel.
        assert again == pytest.approx(openings, abs=20e-5) and stresses.tolist() == [5, 20]
        assert not dock.view.is_unsaved

        user.click(curves.add)
        answers.path = tmp_path / "curves.csv"
        user.click(curves.export_button)
        with answers.path.open(encoding="utf-8-sig") as file:
            header, *_ = csv.reader(file)
        assert header[3:] == ["Line 1: Opening (µm)", "core7: Line 1: Opening (µm)"]

        export(user, answers, "Animation over the stages…", tmp_path / "view.gif")
        with Image.open(tmp_path / "view.gif") as animation:
            assert animation.n_frames == 2
        export(user, answers, "Report…", tmp_path / "report.html")
        text = html.fromstring((tmp_path / "report.html").read_bytes()).text_content()
        for words in ("cracked by core_2,5kN.", "Core <7>", "inside Box 1", "500 mm²"):
            assert words in text
        assert not answers.asked
    finally:
        viewer.close()
