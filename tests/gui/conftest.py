import gc
import threading
from types import SimpleNamespace

import numpy as np
import pytest
from napari import Viewer, settings
from napari.settings import NapariSettings
from qtpy.QtCore import QPoint, Qt
from qtpy.QtWidgets import QFileDialog, QMessageBox

from napari_morphflow.core.monitor import check_cancelled
from napari_morphflow.gui.docks import open_dock
from napari_morphflow.gui.run import compiling
from napari_morphflow.gui.view.placement import Placement
from napari_morphflow.gui.worker import Job
from napari_morphflow.synthetic import Crack, make_pair


@pytest.fixture(autouse=True)
def _no_compiling_beside_the_tests(monkeypatch):
    monkeypatch.setattr(compiling.compiler, "start", lambda: None)


@pytest.fixture
def viewer(qtbot, monkeypatch):
    """A real, shown viewer of 1280 × 800, which leaves the user's own settings alone."""
    monkeypatch.setattr(settings, "_SETTINGS", NapariSettings(config_path=None))
    # This thread reads the value under the cursor, and outlives a viewer that closes at once.
    monkeypatch.setattr("napari._qt.threads.status_checker.StatusChecker.start", lambda *_: None)
    # napari collects garbage whenever a layer goes. What is alive now need not be searched again.
    gc.collect()
    gc.freeze()
    viewer = Viewer(show_welcome_screen=False)
    window = viewer.window._qt_window
    viewer.window.resize(1280, 800)
    qtbot.wait_exposed(window)
    yield viewer
    if hasattr(viewer.window, "_qt_window"):
        viewer.close()


@pytest.fixture
def show_run(user):
    """Return a function that shows results as a script's are shown, and gives the view."""

    def show(stages):
        user.dock.controller.show(stages, axis=0)
        user.wait()
        return user.dock.view

    return show


class User:
    """Works the main dock with the mouse and keys, and waits for what that starts."""

    def __init__(self, qtbot, viewer):
        self.qtbot, self.viewer = qtbot, viewer
        self.dock = open_dock(viewer, "Run")

    @property
    def status(self):
        return self.dock.status.text()

    def layer(self, key):
        return self.dock.view.layers.get(key)

    def wait(self):
        window = self.viewer.window._qt_window
        self.qtbot.waitUntil(
            lambda: not any(job.running for job in window.findChildren(Job)), timeout=600_000
        )

    def click(self, button, wait=True):
        assert button.isVisible() and button.isEnabled()
        self.qtbot.wait_until(lambda: button.height() > 0)  # Its section may still be unfolding.
        if button.isCheckable():
            button.click()  # The middle of a wide check box lies beside its text.
        else:
            self.qtbot.mouseClick(button, Qt.MouseButton.LeftButton)
        if wait:
            self.wait()

    def pick(self, combo, text):
        assert combo.findText(text) >= 0
        combo.setCurrentText(text)
        combo.activated.emit(combo.currentIndex())
        self.wait()

    def type(self, edit, text):
        edit.clear()
        self.qtbot.keyClicks(edit, text)
        self.qtbot.keyClick(edit, Qt.Key.Key_Return)
        self.wait()

    def pixels(self, voxels):
        """Return the canvas, and where on it these voxels of the reference lie."""
        canvas, camera = self.viewer.window._qt_viewer.canvas.native, self.viewer.scene.camera
        shown = np.array(self.viewer.dims.displayed) - self.viewer.dims.ndim
        placement = Placement.of_layer(self.dock.setup.picker.reference_scan.layer)
        world = placement.to_world(voxels, self.viewer.layers.units)[:, shown]
        offsets = np.rint((world - camera.center[-2:]) * camera.zoom).astype(int).tolist()
        return canvas, [canvas.rect().center() + QPoint(x, y) for y, x in offsets]

    def drag(self, start, stop):
        canvas, (first, *rest) = self.pixels(np.linspace(start, stop, 3))
        self.qtbot.mousePress(canvas, Qt.MouseButton.LeftButton, pos=first)
        for pixel in rest:
            self.qtbot.wait(50)  # napari drops moves that come in quick succession.
            self.qtbot.mouseMove(canvas, pixel)
        self.qtbot.wait(50)
        self.qtbot.mouseRelease(canvas, Qt.MouseButton.LeftButton, pos=rest[-1])
        self.qtbot.wait(50)

    def run(self, resolution=None, wait=True):
        if resolution:
            self.pick(self.dock.setup.resolution, resolution)
        self.click(self.dock.run_button, wait)


@pytest.fixture
def user(qtbot, viewer, answers):
    return User(qtbot, viewer)


@pytest.fixture
def answers(monkeypatch):
    """Answers file dialogs with `.path` and questions with `.yes`; `.asked` lists questions.

    Unsaved work is given up, unless `.careful` is set.
    """
    answers = SimpleNamespace(path="", yes=False, asked=[], careful=False)

    def ask(box):
        if "not saved" in box.text() and not answers.careful:
            return box.StandardButton.Yes
        answers.asked.append(box.text())
        return box.StandardButton.Yes if answers.yes else box.StandardButton.No

    monkeypatch.setattr(QMessageBox, "exec", ask)
    monkeypatch.setattr(QFileDialog, "getExistingDirectory", lambda *_: str(answers.path))
    for name in ("getOpenFileName", "getSaveFileName"):
        monkeypatch.setattr(QFileDialog, name, lambda *_, **__: (str(answers.path), ""))
    return answers


@pytest.fixture
def hold(monkeypatch):
    """Makes the engine wait after the first field of stage `.stage`, until `.release` is set.

    Then it raises `.error`, if there is one.
    """
    from napari_morphflow.pipeline import measuring

    hold = SimpleNamespace(stage=0, release=threading.Event(), left=threading.Event(), calls=0)
    hold.error = None
    solve_stage = measuring.solve_stage

    def held(*arguments, on_result, **options):
        stage, hold.calls = hold.calls, hold.calls + 1

        def wait(result):
            on_result(result)
            try:
                while stage == hold.stage and not hold.release.wait(0.01):
                    check_cancelled()
                if hold.error:
                    raise hold.error
            finally:
                if stage == hold.stage:
                    hold.left.set()

        return solve_stage(*arguments, on_result=wait, **options)

    monkeypatch.setattr(measuring, "solve_stage", held)
    yield hold
    hold.release.set()


@pytest.fixture(scope="session")
def stages():
    """Three pairs with one reference, whose crack across z opens by 0.5, 1 and 1.5 voxels."""
    return [
        make_pair(
            (56, 48, 52),
            cracks=[Crack(opening=0.5 * stage, roughness=0)],
            shift=(0.0, 0.5 * stage, -0.4 * stage),
            stage=stage,
        )
        for stage in (1, 2, 3)
    ]
