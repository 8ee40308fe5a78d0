"""Large results: nothing that the user can press computes the whole volume."""

import math
from dataclasses import replace

import numpy as np
import pytest
from qtpy.QtCore import Qt
from qtpy.QtTest import QTest

import napari_morphflow as mf
from napari_morphflow.gui.cracks.layers import LABELS
from napari_morphflow.gui.docks import open_dock
from napari_morphflow.gui.view import drafts, levels
from napari_morphflow.pipeline import maps
from napari_morphflow.pipeline import result as result_module
from napari_morphflow.synthetic import Crack, make_pair

SHAPE = (40, 24, 132)


def test_large_layers_have_levels_or_stay_out_of_3d(user, viewer, show_run, tmp_path, monkeypatch):
    monkeypatch.setattr(levels, "MOST_SAMPLES", 10 * 6 * 33)
    pair = make_pair(SHAPE, cracks=[Crack(opening=2, roughness=0)], shift=(0, 1, 0))
    scans = {"reference": mf.Volume(pair.reference), "deformed": mf.Volume(pair.deformed)}
    result = mf.Result(displacement=pair.displacement, mask=pair.mask, step=1, shape=SHAPE, **scans)
    mf.save(result, tmp_path / "run.zarr")
    loaded = mf.load(tmp_path / "run.zarr", scans=list(scans.values()))
    view = show_run([loaded, replace(loaded, label="again")])
    view.cracks = mf.track_cracks([result, result])
    open_dock(viewer, "Cracks")
    user.dock.controller.maps.choose(arrows=True)
    user.wait()
    for key in ("scan", "map", LABELS):
        assert [level.shape[-1] for level in user.layer(key).data] == [132, 66, 33]
    reference, warped, _ = np.asarray(user.layer("scan").data[2])
    np.testing.assert_array_equal(reference, pair.reference[::4, ::4, ::4])
    np.testing.assert_allclose(warped, result.warped()[::4, ::4, ::4], atol=1)
    assert np.asarray(user.layer(LABELS).data[2])[0, :, 1:-1].any(axis=0).all()  # no holes
    viewer.dims.ndisplay = 3
    user.wait()
    assert user.layer("scan").visible and user.layer("map").visible

    show_run([result])  # In memory, its map has no levels.
    assert user.layer("scan").visible and not user.layer("map").visible
    viewer.dims.ndisplay = 2
    assert user.layer("map").visible


@pytest.fixture
def large(tmp_path, monkeypatch):
    """A result that counts as large, in memory and saved."""
    monkeypatch.setattr(levels, "MOST_SAMPLES", 10 * 6 * 33)
    field = np.zeros((3, *SHAPE), np.float32)
    result = mf.Result(displacement=field, mask=np.ones(SHAPE, bool), step=1, shape=SHAPE)
    mf.save(result, tmp_path / "run.zarr")
    return result, mf.load(tmp_path / "run.zarr")


@pytest.mark.parametrize("has_levels", [False, True])
def test_the_3d_button_computes_no_volume_while_the_window_waits(
    user, viewer, show_run, large, has_levels, monkeypatch
):
    volumes, started = [], []

    def noted(field, box, real=result_module.strain, **options):
        volumes.extend([box] * (min(box.shape) > 1))
        return real(field, box, **options)

    monkeypatch.setattr(result_module, "strain", noted)
    show_run([large[has_levels]])
    volumes.clear()
    monkeypatch.setattr(user.dock.controller.maps.job, "start", started.append)
    viewer.dims.ndisplay = 3
    assert not volumes and not user.layer("map").visible
    if has_levels:
        plans = started[-1](None)
        volumes.clear()
        user.dock.controller.maps.job.succeeded.emit(plans)
        assert not volumes and user.layer("map").visible
    viewer.dims.ndisplay = 2
    assert not volumes and user.layer("map").visible


def test_slow_slices_in_a_row_are_coarse_until_the_user_rests(
    user, viewer, show_run, large, qtbot, monkeypatch
):
    def step(by_user):
        if by_user:
            QTest.keyClick(viewer.window._qt_window.windowHandle(), Qt.Key.Key_Shift)
        viewer.dims.set_current_step(0, viewer.dims.current_step[0] + 1)
        return user.layer("map").locked_data_level

    show_run([large[1]])
    monkeypatch.setattr(drafts, "SLOW_SECONDS", math.inf)
    qtbot.wait(300)
    assert [step(True), step(True)] == [None, None]
    monkeypatch.setattr(drafts, "SLOW_SECONDS", -1)
    assert [step(True), step(False), step(True)] == [None, None, 2]
    qtbot.wait_until(lambda: user.layer("map").locked_data_level is None)

    user.layer("map").locked_data_level = 1  # The user's own choice stays.
    assert [step(True), step(True)] == [1, 1]


def test_the_colour_limits_of_a_large_field_come_from_patches(monkeypatch):
    shape = (8, 640, 700)
    field = np.zeros((3, *shape), np.float32)
    field[2, :, :, 350:] = 1 + 0.004 * np.arange(350)
    result = mf.Result(displacement=field, mask=np.ones(shape, bool), step=1, shape=shape)
    monkeypatch.setattr(maps, "_MOST_PATCHES", 10**6)
    whole = maps.map_limits(result, "displacement_x")
    monkeypatch.undo()
    patches = [box for box in maps._patches_of_planes(shape) if box.shape[0] == 1]
    assert sum(np.prod(box.shape) for box in patches) < 0.35 * 3 * 640 * 700
    np.testing.assert_allclose(maps.map_limits(result, "displacement_x"), whole, rtol=0.03)
