"""The main dock's menu of exports."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from napari.components import ViewerModel
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QMenu, QProgressBar, QPushButton, QVBoxLayout, QWidget

import napari_morphflow as mf
from napari_morphflow.gui.dialogs import ask_for_file
from napari_morphflow.gui.view.layers import unwrapped
from napari_morphflow.gui.view.map_data import choice_of, has_scans, shown_stages
from napari_morphflow.gui.view.pictures import export_view
from napari_morphflow.gui.view.run_view import RunView, run_view_of
from napari_morphflow.gui.widgets import Message, button, plain_tooltip, row
from napari_morphflow.gui.worker import Job
from napari_morphflow.pipeline.exports.volumes import (
    CRACK_MAPS,
    export_mesh,
    export_regions,
    export_tiff,
    export_vtk,
)
from napari_morphflow.pipeline.maps import DEFAULT_MAP, MAPS
from napari_morphflow.pipeline.saved.drawn import report_options

_TIFF = {".tif": "ImageJ TIFF"}
_FIGURES = {".png": "Picture", ".svg": "Vector picture", ".pdf": "Document"}
_MESHES = {".vtp": "VTK surface", ".ply": "PLY mesh", ".stl": "STL mesh"}
_REGIONS = {".tif": "Mask", ".csv": "Table of boxes", ".json": "List of boxes"}
_PROGRESS_STEPS = 1000


class ExportButton(QWidget):
    """A button with a menu, over the progress and the outcome of the export in hand."""

    def __init__(self, viewer: ViewerModel) -> None:
        super().__init__()
        self._viewer = unwrapped(viewer)
        self.menu = QMenu(self)
        self.button = QPushButton("Export…")
        self.button.setToolTip(plain_tooltip("Write files for Fiji, ParaView or a colleague."))
        self.button.setMenu(self.menu)
        self.job = Job(self)
        self.progress = QProgressBar()
        self.progress.setRange(0, _PROGRESS_STEPS)
        self.cancel_button = button("Cancel", "Stop, and leave no file behind.", self.job.cancel)
        self.message = Message()
        self._working = row(self.progress, self.cancel_button)
        layout = QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        for widget in (self.button, self._working, self.message):
            layout.addWidget(widget)

        self.menu.aboutToShow.connect(self._fill_menu)
        self.job.started.connect(self._show_state)
        self.job.ended.connect(self._show_state)
        self.job.progressed.connect(self._show_progress)
        self.job.succeeded.connect(self.message.say)
        self.job.failed.connect(self.message.warn)
        self.job.cancelled.connect(lambda: self.message.say("The export was cancelled."))
        self._show_state()

    def _fill_menu(self) -> None:
        for submenu in self.menu.findChildren(
            QMenu, options=Qt.FindChildOption.FindDirectChildrenOnly
        ):
            submenu.deleteLater()
        self.menu.clear()
        view = run_view_of(self._viewer)
        if view is None or not view.stages:
            _add(self.menu, "Press Run first, or open a saved run", None)
            return
        choice, stages, cracks = choice_of(view), list(view.stages), view.cracks
        options: dict[str, Any] = {"gauge": choice.gauge, "remove_rigid": choice.remove_rigid}
        lines, typed = list(view.scanlines), report_options(view.state)
        report = partial(_report, stages, cracks=cracks, scanlines=lines, **typed)
        self._offer(self.menu, "Report…", "report", {".html": "Web page"}, report)
        picture = partial(self._export_view, view, {".png": "Picture"})
        animation = partial(self._export_view, view, {".gif": "Animation"})
        _add(self.menu, "Picture of the view…", picture)
        _add(self.menu, "Animation over the stages…", animation if len(stages) > 1 else None)
        so_far = slice(view.stage + 1)
        figure = partial(
            _figure, stages[so_far], name=choice.name, cracks=cracks and cracks[so_far]
        )
        self._offer(self.menu, "Figure of three slices…", choice.name, _FIGURES, figure)
        self.menu.addSeparator()
        self._add_maps(view)

        fields = shown_stages(view, replace(choice, name=DEFAULT_MAP))
        # Cracks lie on the finest grid.
        along = cracks if cracks and cracks[0].step == fields[0].step else None
        vtk = partial(export_vtk, fields, cracks=along, **options)
        image_data = {".vti": "VTK image data"}
        self._offer(self.menu, "Fields for ParaView…", "fields", image_data, vtk, len(stages))

        found = cracks if cracks and any(map(len, cracks)) else None
        mesh = found and partial(export_mesh, found, deformed=view.raw)
        self._offer(self.menu, "Crack surfaces…", "cracks", _MESHES, mesh, len(stages))
        stage = stages[view.stage]
        around = found and partial(export_regions, found[view.stage])
        self._offer(self.menu, "Regions around the cracks…", "crack-regions", _REGIONS, around)
        refined = None if stage.refined is None else partial(export_regions, stage)
        self._offer(self.menu, "Refined regions…", "refined-regions", _REGIONS, refined)

    def _export_view(self, view: RunView, formats: Mapping[str, str]) -> None:
        """This is no job, since only the main thread can draw the canvas."""
        if (path := ask_for_file(self, "Export the view", "view", formats)) is not None:
            try:
                export_view(view, path)
            except (ValueError, OSError) as error:
                self.message.warn(str(error))
            else:
                self.message.say(_outcome([path]))

    def _add_maps(self, view: RunView) -> None:
        choice = choice_of(view)

        def tiff(name: str) -> Callable[..., Any] | None:
            if MAPS[name].needs_scans and not has_scans(view.stages):
                return None
            stages = shown_stages(view, replace(choice, name=name))
            return partial(
                export_tiff, stages, name=name, gauge=choice.gauge, remove_rigid=choice.remove_rigid
            )

        self._offer(self.menu, "The map on view as TIFF…", choice.name, _TIFF, tiff(choice.name))
        others = QMenu("Another map as TIFF", self.menu)
        self.menu.addMenu(others)
        for name, kind in MAPS.items():
            self._offer(others, f"{kind.title}…", name, _TIFF, tiff(name))
        mask = partial(export_tiff, list(view.stages), name="mask")
        self._offer(others, "Mask…", "mask", _TIFF, mask)
        for name, title in CRACK_MAPS.items():
            export = view.cracks and partial(export_tiff, view.cracks, name=name)
            self._offer(others, f"{title}…", f"crack-{name}", _TIFF, export)

    def _offer(
        self,
        menu: QMenu,
        title: str,
        stem: str,
        formats: Mapping[str, str],
        export: Any,
        count: int = 1,
    ) -> None:
        """Add an entry that calls `export(path)`, or that is greyed out if there is no export."""

        def start() -> None:
            path = ask_for_file(self, f"Export: {title.rstrip('…')}", stem, formats, count)
            if path is not None:
                self.message.say("")
                self.progress.setValue(0)
                self.job.start(lambda _: _outcome(export(path, overwrite=True) or [path]))

        _add(menu, title, start if export else None)

    def _show_state(self) -> None:
        self.button.setEnabled(not self.job.running)
        self._working.setVisible(self.job.running)

    def _show_progress(self, fraction: float) -> None:
        self.progress.setValue(round(fraction * _PROGRESS_STEPS))


def _add(menu: QMenu, title: str, start: Callable[[], None] | None) -> None:
    action = menu.addAction(title)
    assert action is not None
    action.setEnabled(start is not None)
    if start is not None:
        action.triggered.connect(lambda: start())


def _report(*arguments: Any, **options: Any) -> None:
    # Looked up only now: it loads Matplotlib, which would hold up the menu.
    mf.export_report(*arguments, **options)


def _figure(*arguments: Any, **options: Any) -> None:
    mf.export_figure(*arguments, **options)


def _outcome(paths: list[Path]) -> str:
    return f"Wrote {paths[0]}" + (f" to {paths[-1].name}." if len(paths) > 1 else ".")
