"""The main dock."""

from pathlib import Path

from napari import Viewer
from qtpy.QtCore import QEvent, QSize
from qtpy.QtGui import QShowEvent
from qtpy.QtWidgets import QDockWidget, QProgressBar, QTabWidget, QVBoxLayout

from napari_morphflow.core.blocks import Box
from napari_morphflow.gui import dialogs
from napari_morphflow.gui.docks import Dock, open_dock
from napari_morphflow.gui.run import compiling
from napari_morphflow.gui.run.close_guard import CloseGuard
from napari_morphflow.gui.run.controller import Controller
from napari_morphflow.gui.run.export_menu import ExportButton
from napari_morphflow.gui.run.pyramid_controls import PyramidControls
from napari_morphflow.gui.run.result_panel import ResultPanel
from napari_morphflow.gui.run.setup_panel import SetupPanel
from napari_morphflow.gui.view.run_view import RunView, run_view_of
from napari_morphflow.gui.view.scan_layers import make_way
from napari_morphflow.gui.widgets import Message, button, folded, row, scrolling
from napari_morphflow.pipeline.saved.drawn import to_records
from napari_morphflow.pipeline.series_inputs import checked_loads

_SCANS, _RESULT = 0, 1
_PROGRESS_STEPS = 1000


class RunDock(Dock):
    """Two pages, for the scans and for the result, above the controls of the job in hand."""

    def __init__(self, napari_viewer: Viewer) -> None:
        super().__init__(napari_viewer)
        viewer = self._viewer
        self.view = run_view_of(viewer) or RunView(viewer)
        self.controller = controller = Controller(self.view, self)
        self.setup = SetupPanel(viewer, self)
        self.pyramid = PyramidControls(viewer, self.setup, self)
        self.result = ResultPanel(controller, self, self._locate_folder, self._use_picked_scans)
        self.pages = QTabWidget()
        self.pages.addTab(scrolling(self.setup, folded("Pyramid levels", self.pyramid)), "Scans")
        self.pages.addTab(scrolling(self.result), "Result")

        self.run_button = button("Run", "Measure how the ticked scans deformed.", self._run)
        self.cancel_button = button("Cancel", "Stop. Finished stages are kept.", self._cancel)
        self.open_button = button("Open…", "Open a saved run.", self._open)
        self.save_button = button("Save…", "Save the run, its cracks and scanlines.", self._save)
        self.export = ExportButton(viewer)
        self.progress = QProgressBar()
        self.progress.setRange(0, _PROGRESS_STEPS)
        self.status = Message()
        self._is_same_test = True

        self._working = row(self.progress, self.cancel_button)
        layout = QVBoxLayout(self)
        layout.setContentsMargins(4, 4, 4, 4)
        layout.addWidget(self.pages, stretch=1)
        for widget in (self.status, self._working, self.run_button):
            layout.addWidget(widget)
        layout.addWidget(row(self.open_button, self.save_button))
        layout.addWidget(self.export)

        for signal in (controller.warned, self.setup.complained, self.result.maps.complained):
            signal.connect(self.status.warn)
        for signal in (controller.job.started, controller.job.ended, self.view.changed):
            signal.connect(self._enable)
        controller.said.connect(self.status.say)
        controller.job.started.connect(self._on_start)
        controller.job.progressed.connect(self._on_progress)
        controller.began.connect(self._on_began)
        controller.opened.connect(self._on_opened)
        self.setup.picker.resized.connect(controller.resize)
        self.result.refine.requested.connect(self._refine)
        self.setup.picker.stages.renamed.connect(self._pass_on_names)
        controller.measured.connect(self._pass_on_names)
        self.setup.regions.changed.connect(self._pass_on_regions)
        self.setup.scheduler.setText(self.view.scheduler or "")
        self.setup.scheduler.textChanged.connect(self._pass_on_scheduler)
        if self.view.stages:  # The dock was closed, and is opened again.
            self.setup.restore(self.view)
        self._enable()
        self.pages.setCurrentIndex(_RESULT if self.view.stages else _SCANS)
        compiling.compiler.start()

    def sizeHint(self) -> QSize:
        return QSize(340, 640)

    def showEvent(self, event: QShowEvent | None) -> None:
        super().showEvent(event)
        holder = self.parentWidget()
        window = holder and holder.parentWidget()
        if isinstance(holder, QDockWidget) and window and holder.findChild(CloseGuard) is None:
            CloseGuard(self.controller.job, holder, window)

    def changeEvent(self, event: QEvent | None) -> None:
        super().changeEvent(event)
        if event is not None and event.type() == QEvent.Type.ParentChange:
            # A closed dock lingers until Python collects it, which may be in the middle of a
            # drawing. So it draws no more, unless a cancelled job has yet to tidy the view.
            is_done = self.parent() is None and not self.controller.job.running
            self.controller.maps.job.blockSignals(is_done)

    def open(self, path: Path) -> None:
        if self.controller.job.running:
            self.status.warn(f"{path} was not opened. Wait for the job in hand, or cancel it.")
        elif self._may_replace_run():
            self.controller.open(path)

    def _run(self) -> None:
        try:
            request = self.setup.request()
            checked_loads(request.loads)
        except ValueError as error:
            self.status.warn(str(error))
            return
        if self._may_replace_run():
            self._is_same_test = self._shows_reference() or not self.view.stages
            self.controller.run(request)

    def _shows_reference(self) -> bool:
        """Say whether the run on view is one of the reference on the Scans page."""
        scan, stages = self.setup.picker.reference_scan, self.view.stages
        return bool(scan and stages and stages[0].reference and scan.shows(stages[0].reference))

    def _may_replace_run(self) -> bool:
        question = "The run on view is not saved, or has changed since it was. Replace it?"
        return not self.view.is_unsaved or dialogs.confirm(self, question)

    def _pass_on_names(self) -> None:
        """What is typed during a run is passed on when it ends."""
        if not self.controller.job.running:
            try:
                self.controller.rename(self.setup.names_of(self.view.stages))
            except ValueError as error:
                self.status.warn(str(error))

    def _pass_on_regions(self) -> None:
        if self._shows_reference():
            self.view.state["regions"] = to_records(self.setup.regions.drawn)
            self.view.marks_changed.emit()

    def _pass_on_scheduler(self) -> None:
        self.view.scheduler = self.setup.scheduler.text().strip() or None

    def _refine(self, boxes: list[Box] | None) -> None:
        self.controller.refine(boxes, self.setup.machine())

    def _cancel(self) -> None:
        self.controller.job.cancel()
        self.cancel_button.setEnabled(False)
        self.status.say("Cancelling…")

    def _open(self) -> None:
        if path := dialogs.choose_folder(self, "Open a saved run"):
            self.open(path)

    def _save(self) -> None:
        path = dialogs.choose_run_name(self, "Save the run", self.view.path)
        if path and (not path.exists() or dialogs.confirm(self, f"{path} exists. Replace it?")):
            self.controller.save(path)

    def _locate_folder(self) -> None:
        if folder := dialogs.choose_folder(self, "The folder that holds the scans"):
            self.controller.locate_scans(folder)

    def _use_picked_scans(self) -> None:
        try:
            scans = self.setup.request().scans
            size = self.setup.picker.typed_size or self.view.stages[0].voxel_size
            self.controller.locate_scans(scans, size or scans[0].voxel_size)
        except ValueError as error:
            self.status.warn(str(error))

    def _on_start(self) -> None:
        self.progress.setValue(0)
        self.cancel_button.setEnabled(True)
        self.status.say("Working…")

    def _on_progress(self, fraction: float, message: str) -> None:
        self.progress.setValue(round(fraction * _PROGRESS_STEPS))
        if message and self.cancel_button.isEnabled() and message != self.status.text():
            self.status.say(message)

    def _on_began(self) -> None:
        if not self._is_same_test:  # Another specimen must not get this one's name.
            self.view.state.pop("report", None)
            self.result.fields.refresh()
        self.view.state["regions"] = to_records(self.setup.regions.drawn)
        self._show_result()

    def _show_result(self) -> None:
        make_way(self._viewer)
        self.setup.regions.show_outlines(False)
        self.pages.setTabEnabled(_RESULT, True)
        self.pages.setCurrentIndex(_RESULT)

    def _on_opened(self) -> None:
        self.setup.picker.typed_size = None
        self.setup.restore(self.view)
        self._show_result()
        view = self.view
        used = {
            "Cracks": view.cracks,
            "Scanlines": view.scanlines,
            "Curves": view.state.get("curves"),
        }
        for name, wanted in used.items():
            if wanted:
                open_dock(self._viewer, name)
        if (dock := self.parentWidget()) is not None:
            dock.raise_()

    def _enable(self) -> None:
        busy = self.controller.job.running
        self._working.setVisible(busy)
        self.run_button.setVisible(not busy)
        for widget in (
            self.setup.picker.voxel_size,
            self.open_button,
            self.result.refine,
            self.result.locate_folder,
            self.result.use_picked,
        ):
            widget.setEnabled(not busy)
        self.save_button.setEnabled(not busy and bool(self.view.stages))
        self.pages.setTabEnabled(_RESULT, bool(self.view.stages or self.view.partial) or busy)
