from dataclasses import replace

import numpy as np
import pytest

import napari_morphflow as mf
from napari_morphflow.gui.docks import open_dock


def stretched(strain, load):
    field = np.zeros((3, 16, 16, 16), np.float32)
    field[0] = strain * np.arange(16)[:, None, None]
    mask = np.ones((16, 16, 16), bool)
    return mf.Result(displacement=field, step=1, mask=mask, shape=mask.shape, load=load)


def test_a_kept_run_is_plotted_beside_the_next(user, viewer, show_run, qtbot):
    def plotted():
        qtbot.wait_until(lambda: not (dock.soon.isActive() or dock.job.running), timeout=60_000)
        return np.array([item.getData() for item in dock.items])

    first = [stretched(0.01, 1), stretched(0.02, 3)]
    show_run(first)
    dock = open_dock(viewer, "Curves")
    qtbot.wait_exposed(dock)
    user.click(dock.keep)
    show_run([stretched(0.03, 2), stretched(0.05, 4)])
    open_dock(viewer, "Curves")
    expected = [[(2, 4), (0.03, 0.05)], [(1, 3), (0.01, 0.02)]]
    assert plotted() == pytest.approx(np.array(expected), rel=1e-4)

    user.click(dock.clear)
    show_run([replace(stage, load=None) for stage in first])
    open_dock(viewer, "Curves")
    assert plotted() == pytest.approx(np.array([[(1, 2), (0.01, 0.02)]]), rel=1e-4)
    assert "Not every stage has a load" in dock.message.text()

    show_run([stretched(0.001, 1)])
    open_dock(viewer, "Curves")
    plotted()
    assert dock.plot.viewRange()[1] == pytest.approx([0, 0.002], abs=3e-4)
