"""Cancelling, closing and deleting while a run is under way."""

import numpy as np
import pytest


@pytest.fixture
def running(user, viewer, stages, hold, qtbot):
    """Return a function that starts three stages, and waits until one of them is held."""

    def start(stage):
        hold.stage = stage
        viewer.add_image(stages[0].reference, name="reference")
        for number, pair in enumerate(stages, 1):
            viewer.add_image(pair.deformed, name=f"stage {number}")
        user.run(wait=False)

        def is_shown():
            layer = user.layer("map")
            return layer is not None and layer.data.shape[0] == stage + 1

        qtbot.waitUntil(lambda: is_shown() or not user.dock.controller.job.running, timeout=600_000)
        assert is_shown(), user.status

    return start


def test_the_field_sharpens_in_place_though_the_inputs_are_deleted(user, viewer, running, hold):
    running(0)
    layer = user.layer("map")
    assert layer.scale[1] > 1 and 0 < user.dock.progress.value() < user.dock.progress.maximum()
    for name in ("reference", "stage 1", "stage 3"):
        viewer.layers.remove(name)
    hold.release.set()
    user.wait()
    assert user.status == "Done."
    assert user.layer("map") is layer and layer.data.shape == (3, 56, 48, 52)
    assert tuple(layer.scale) == (1, 1, 1, 1)


def test_cancel_keeps_the_finished_stages(user, viewer, running):
    running(2)
    coarse = np.asarray(user.layer("map").data[2, :, 24, 26])
    assert abs(np.nanargmax(coarse) - 28) <= 8  # The unfinished stage lies in its place too.
    user.click(user.dock.cancel_button)
    assert user.status == "Cancelled. Finished stages are kept: 2."
    assert user.layer("map").data.shape == (2, 56, 48, 52)
    assert viewer.dims.point[0] == 2
    assert user.dock.run_button.isVisible() and user.dock.save_button.isEnabled()


def test_cancel_in_the_first_stage_keeps_its_preview(user, running):
    running(0)
    user.click(user.dock.cancel_button)
    (preview,) = user.dock.view.stages
    assert user.status == f"Cancelled. The preview at 1/{preview.step} is kept."
    assert 2 ** (preview.parameters.end_level // 3) == preview.step > 1


def test_an_error_in_a_later_stage_keeps_those_before_it(user, running, hold):
    running(1)
    hold.error = OSError("The scan's disk is gone.")
    hold.release.set()
    user.wait()
    assert user.status == "The scan's disk is gone. Finished stages are kept: 1."
    assert user.layer("map").data.shape == (1, 56, 48, 52)


def test_a_stage_that_does_not_match_is_named(user, viewer, stages):
    viewer.add_image(stages[0].reference, name="reference")
    viewer.add_image(stages[0].deformed, name="good")
    viewer.add_image(np.random.default_rng(0).permuted(stages[0].deformed), name="bad")
    user.run("Preview 1/2")
    # Whether the engine refuses or only warns, the user reads it with the stage's name.
    said = user.dock.result.report.warnings.text() or user.status
    assert said.startswith("bad: The scans ") and "match" in said


@pytest.mark.parametrize("closed", ["dock", "napari"])
def test_closing_stops_the_run(user, viewer, running, hold, qtbot, closed):
    running(1)
    view = user.dock.view
    if closed == "dock":
        user.dock.parentWidget().destroyOnClose()
    else:
        viewer.close()
    qtbot.waitUntil(hold.left.is_set, timeout=60_000)
    qtbot.wait(100)
    assert hold.calls == 2 and len(view.stages) == 1
