import numpy as np
import pytest
from napari.components import ViewerModel

from napari_morphflow.gui.opening.reader import read_layers
from napari_morphflow.gui.run.scan_picker import ScanPicker


@pytest.fixture
def drop(qtbot, tmp_path):
    """Drops a folder of three scans and a table, and returns the dock's picker."""

    def drop(table):
        (tmp_path / "loads.txt").write_text(table)
        viewer = ViewerModel()
        qtbot.add_widget(picker := ScanPicker(viewer))
        for name in "abc":
            np.save(tmp_path / f"{name}.npy", np.ones((8, 8, 8)))
        for data, options, _ in read_layers(str(tmp_path)):
            viewer.add_image(data, **options)
        return picker

    return drop


def log(*levels):
    rows = (f"{10 * row},{force}" for row, force in enumerate(np.repeat(levels, 20)))
    return "\n".join(["Time (s),Force (kN)", *rows])


def drag(picker, scan, by):
    band = picker.loads.plot.bands[scan]
    band.setRegion(np.add(band.getRegion(), by))


def test_the_user_picks_what_the_table_leaves_open(drop):
    picker = drop("<b>Left (N)\tRight (N)\n1.250\t3.500\n2.500\t7.000\n")
    panel = picker.loads
    assert "Several columns" in panel.message.text() and panel.choices.isExpanded()
    assert panel.preview.item(1, 1).text() == "7.000"
    panel.column.setCurrentText("Right (N)")
    assert "3.5 or 3500" in panel.message.text() and picker.stages.loads() == ["", ""]
    panel.decimal.setCurrentText("Comma")
    assert picker.stages.loads() == ["3500 N", "7000 N"]
    assert '"Right (N)"' in panel.message.text()


def test_a_match_is_shown_and_corrected(drop):
    picker = drop(log(0, 2, 4))
    assert picker.stages.loads() == ["2 kN", "4 kN"] and not picker.loads.plot.isHidden()
    drag(picker, 2, -170)
    assert picker.stages.loads() == ["2 kN", "2 kN"]
    assert picker.stages.loads().rows == [(20, 40), (20, 40)]
    drag(picker, 1, (230, 100))
    assert picker.stages.loads().rows[0] == (43, 50)


def test_a_match_in_doubt_waits_for_the_user(drop):
    picker = drop(log(0, 2, 4, 3))
    assert "4 holds" in picker.loads.message.text()
    drag(picker, 1, 200)
    assert picker.stages.loads() == ["", ""]
    picker.loads.accept.click()
    assert picker.stages.loads() == ["4 kN", "3 kN"]
    assert picker.stages.loads().log.reference_rows == (0, 20)
