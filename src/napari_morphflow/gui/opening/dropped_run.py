"""A saved run that is dropped on napari."""

from pathlib import Path

from napari import current_viewer

from napari_morphflow.gui.docks import open_dock


def read_run(path: str | Path) -> None:
    """Have the main dock open the run, since a run is more than its layers."""
    viewer = current_viewer()
    if viewer is None:
        raise ValueError(f"{path} is a saved run. Open it in a napari window, or with load().")
    open_dock(viewer, "Run").open(Path(path))
