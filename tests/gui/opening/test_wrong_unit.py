import numpy as np
import pytest
import tifffile

from napari_morphflow.gui.run.scan_picker import ScanPicker


def test_the_dock_mends_a_wrong_unit_as_the_refusal_says(viewer, qtbot, tmp_path):
    for name, unit in {"a_intact": "um", "b_cracked": "cm"}.items():
        scale = {"resolution": (1 / 118,) * 2, "metadata": {"unit": unit, "spacing": 118}}
        tifffile.imwrite(tmp_path / f"{name}.tif", np.ones((8, 9, 10), "u1"), imagej=True, **scale)
        viewer.open(tmp_path / f"{name}.tif", plugin="napari-morphflow")
    picker = ScanPicker(viewer)
    qtbot.addWidget(picker)
    assert "No CT scanner has voxels of 1.18 m" in picker.notes.text()
    picker.reference.setCurrentText("b_cracked")
    picker.voxel_size.setText("118")
    picker.voxel_size.editingFinished.emit()
    picker.reference.setCurrentText("a_intact")
    assert [tuple(layer.scale) for layer in viewer.layers] == [pytest.approx((0.118,) * 3)] * 2
    assert [stage.scan.name for stage in picker.stages.used] == ["b_cracked"]
