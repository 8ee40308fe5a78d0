import pytest
from napari import Viewer, settings
from napari.settings import NapariSettings

from napari_morphflow.gui.placement import Placement
from napari_morphflow.gui.run_view import RunView, run_view_of


@pytest.fixture
def viewer(qtbot, monkeypatch):
    """A real, shown viewer of 1280 × 800, which leaves the user's own settings alone."""
    monkeypatch.setattr(settings, "_SETTINGS", NapariSettings(config_path=None))
    # This thread reads the value under the cursor, and outlives a viewer that closes at once.
    monkeypatch.setattr("napari._qt.threads.status_checker.StatusChecker.start", lambda *_: None)
    viewer = Viewer(show_welcome_screen=False)
    window = viewer.window._qt_window
    viewer.window.resize(1280, 800)
    qtbot.wait_exposed(window)
    yield viewer
    if hasattr(viewer.window, "_qt_window"):
        viewer.close()


@pytest.fixture
def show_run(viewer):
    """Return a function that puts results into the viewer, with no dock, and gives the view."""

    def show(stages, placement=None):
        view = run_view_of(viewer) or RunView(viewer)
        placement = placement or Placement.of_voxel_size(stages[0].voxel_size)
        view.begin(placement, has_stage_axis=len(stages) > 1)
        view.set_stages(stages)
        view.show_volumes("scan", "image", [stage.mask for stage in stages], name="Specimen")
        return view

    return show
