import numpy as np
import pytest
import tifffile

from napari_morphflow.gui.run.scan_picker import ScanPicker


@pytest.mark.parametrize("units", [("um", "cm"), ("cm", "um")])
def test_the_dock_mends_a_wrong_unit_as_the_refusal_says(viewer, qtbot, tmp_path, units):
    sizes = {"scan0": (118, units[0]), "scan1": (118, units[1]), "scan2": (59, "um")}
    for name, (edge, unit) in sizes.items():
        scale = {"resolution": (1 / edge,) * 2, "metadata": {"unit": unit, "spacing": edge}}
        tifffile.imwrite(tmp_path / f"{name}.tif", np.ones((8, 9, 10), "u1"), imagej=True, **scale)
        viewer.open(tmp_path / f"{name}.tif", plugin="napari-morphflow")
    picker = ScanPicker(viewer)
    qtbot.addWidget(picker)
    assert "No CT scanner has voxels of 1.18 m" in picker.notes.text()
    picker.apply_voxel_size()  # As Run does. Nobody has said yet which size is the true one.
    assert max(layer.scale[0] for layer in viewer.layers) == pytest.approx(1180)
    picker.voxel_size.setText("118")
    picker.voxel_size.editingFinished.emit()
    assert [tuple(layer.scale) for layer in viewer.layers] == [
        pytest.approx((edge,) * 3) for edge in (0.118, 0.118, 0.059)
    ]
    assert [stage.scan.name for stage in picker.stages.used] == ["scan1", "scan2"]
    assert "No CT scanner" not in picker.notes.text()
