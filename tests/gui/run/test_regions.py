"""Choosing where to measure, with the mouse."""

import numpy as np
import pytest
from qtpy.QtCore import Qt

from napari_morphflow.synthetic import make_pair

LEFT = Qt.MouseButton.LeftButton


@pytest.fixture(scope="module")
def core():
    return make_pair(48, in_air=True, shift=(0.5, 0, 0))


@pytest.fixture
def regions(user, viewer, core):
    for name, scan in (("before", core.reference), ("after", core.deformed)):
        viewer.add_image(scan, name=name, scale=(0.02,) * 3, units=("mm",) * 3)
    assert not user.dock.setup.region_part.isExpanded()
    user.click(user.dock.setup.region_part.toggleButton())
    return user.dock.setup.regions


def test_a_cylinder_less_a_polygon(user, regions, qtbot):
    user.click(regions.draw["Cylinder"])
    user.drag((23, 8, 8), (23, 40, 40))
    user.click(regions.draw["Polygon"])
    canvas, corners = user.pixels([(23, 22, 22), (23, 22, 46), (23, 46, 46), (23, 46, 22)])
    for corner in corners:
        qtbot.mouseMove(canvas, corner)
        qtbot.wait(50)
        qtbot.mouseClick(canvas, LEFT, pos=corner)
    qtbot.mouseDClick(canvas, LEFT, pos=corners[-1])
    qtbot.wait_until(lambda: regions.table.rowCount() == 2)
    user.pick(regions.table.cellWidget(1, 3), "Exclude")
    regions.table.item(0, 1).setText("60")
    assert "lower one first" in regions.message.text()
    regions.table.item(0, 1).setText("8")
    assert "Limited by the regions" in user.dock.setup.memory.text()
    user.run("Preview 1/4")

    mask = user.dock.view.stages[0].given_mask
    assert mask.name == "The specimen, inside Cylinder 1 (z 8 to 47), without Polygon 1 (z 0 to 47)"
    z, y, x = np.indices(mask.data.shape)
    depth = np.minimum(16 - np.hypot(y - 24, x - 24), np.maximum(22 - y, 22 - x))
    sure = np.abs(depth) > 1
    np.testing.assert_array_equal(np.asarray(mask.data)[sure], ((depth > 0) & (z >= 8))[sure])


def test_the_specimen_is_shown_and_becomes_the_mask_once_corrected(user, viewer, regions, core):
    user.click(regions.show_specimen)
    layer = viewer.layers["Found specimen"]
    assert np.mean(layer.data == core.mask) > 0.9
    assert user.dock.setup.request().mask is None
    layer.mode, layer.brush_size = "erase", 6
    user.drag((23, 24, 20), (23, 24, 28))
    mask = user.dock.setup.request().mask.data
    assert not mask[23, 24, 20:29].any() and mask[22, 24, 20:29].all()
