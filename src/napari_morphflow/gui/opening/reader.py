"""Drag and drop: scans and saved runs as layers."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from napari import current_viewer
from napari.utils.notifications import show_info

from napari_morphflow.core.monitor import Cancelled
from napari_morphflow.gui.docks import open_dock
from napari_morphflow.gui.opening.dropped_run import read_run
from napari_morphflow.gui.opening.raw_form import ask_for_raw
from napari_morphflow.gui.view.scan_layers import LayerData, scan_layer
from napari_morphflow.io.load_log import Loads
from napari_morphflow.io.load_search import UNUSED_TABLE
from napari_morphflow.io.read import SUFFIXES, read_volume
from napari_morphflow.io.readers.foreign import foreign_kind
from napari_morphflow.io.readers.raw import UnknownLayout
from napari_morphflow.io.scan_series import ScanSeries, open_series
from napari_morphflow.io.store.folder import is_run
from napari_morphflow.io.volume import Volume

NO_LAYERS: list[LayerData] = [(None,)]  # napari's sign for: read, but nothing to add


class DroppedLoads(NamedTuple):
    stages: int
    notes: list[str]
    unused: Path | None  # a table that leaves a choice


def get_reader(path: str | Sequence[str]) -> Callable[..., list[LayerData]] | None:
    return read_layers if all(map(_is_known, _paths(path))) else None


def _is_known(path: Path) -> bool:
    """Kinds that are refused by name count too, so that the user is told how to convert them."""
    is_read = path.is_dir() or path.name.lower().endswith((*SUFFIXES, ".vol.info"))
    return is_read or foreign_kind(path) is not None


def read_layers(path: str | Sequence[str]) -> list[LayerData]:
    """Return a layer per scan. A saved run goes to the main dock instead."""
    layers = []
    for item in _paths(path):
        if is_run(item):
            read_run(item)
        elif item.is_dir() and len((test := _read_test(item)).scans) != 1:
            layers += _test_layers(test, item)
        elif volume := test.scans[0] if item.is_dir() else _read_or_ask(item):
            layers.append(scan_layer(volume))
            if volume.notes:
                # The invisible space keeps napari from reading a name as markup.
                show_info(" ".join((f"{volume.name}:", *volume.notes)).replace("<", "<\u200b"))
            if volume.voxel_size and (viewer := current_viewer()):
                viewer.canvas.overlays.scale_bar.visible = True
    return layers or NO_LAYERS


def _read_test(folder: Path) -> ScanSeries:
    """Read a folder's scans. For bare raw files the user confirms the layout once, or cancels."""
    layout: dict[str, Any] = {}

    def read(path: Path) -> Volume:
        if path.is_dir():
            return read_volume(path)
        if layout:
            with suppress(UnknownLayout):
                if "shape" not in (described := read_volume(path)).options:
                    return described
            return read_volume(path, **layout)
        if (volume := _read_or_ask(path)) is None:
            raise Cancelled
        layout.update(volume.options if "shape" in volume.options else {})
        return volume

    try:
        return open_series(folder, read)
    except Cancelled:
        return ScanSeries(scans=[], labels=[], loads=[], notes=[])


def _test_layers(test: ScanSeries, folder: Path) -> list[LayerData]:
    """Show only the reference, and tell the Run dock that it is one."""
    layers = [scan_layer(scan) for scan in test.scans]
    for (_, options, _), load in zip(layers, [None, *test.loads], strict=False):
        options["metadata"] |= {"series": str(folder), "load": load}
        options["visible"] = False
    loads = test.loads if isinstance(test.loads, Loads) else Loads()
    for (_, options, _), rows in zip(layers[1:], loads.rows, strict=False):
        options["metadata"]["logged"] = loads.log, rows
    unused = test.load_files[0] if len(test.load_files) == 1 and not any(test.loads) else None
    # The dock's panel of loads says these.
    notes = [n for n in test.notes if n not in loads.notes and not (unused and UNUSED_TABLE in n)]
    for _, options, _ in layers[:1]:
        options["metadata"] |= {"is_new_reference": True, "series_notes": tuple(notes)}
        options["metadata"]["dropped_loads"] = DroppedLoads(len(test.labels), loads.notes, unused)
        options["visible"] = True
    if layers and (viewer := current_viewer()):
        open_dock(viewer, "Run")
    return layers


def _paths(path: str | Sequence[str]) -> list[Path]:
    return [Path(item) for item in ([path] if isinstance(path, str | Path) else path)]


def _read_or_ask(path: Path) -> Volume | None:
    """Read a scan. For a bare raw file the user confirms the layout, or cancels."""
    viewer = current_viewer()
    try:
        volume = read_volume(path)
        if viewer is None or "shape" not in volume.options:
            return volume
    except UnknownLayout:
        if viewer is None:
            raise
    return ask_for_raw(path, viewer)
