"""The second page of the main dock: looking at a run, and going on from it."""

from collections.abc import Callable

from qtpy.QtWidgets import QWidget

from napari_morphflow.gui.docks import open_dock
from napari_morphflow.gui.run.controller import Controller
from napari_morphflow.gui.run.map_controls import MapControls
from napari_morphflow.gui.run.refine_controls import RefineControls
from napari_morphflow.gui.run.report_fields import ReportFields
from napari_morphflow.gui.run.stage_report import StageReport
from napari_morphflow.gui.widgets import Message, button, column, folded, row


class ResultPanel(QWidget):
    def __init__(
        self,
        controller: Controller,
        dock: QWidget,
        locate_folder: Callable[[], None],
        use_picked: Callable[[], None],
    ) -> None:
        super().__init__()
        self._controller = controller
        view = controller.view
        self.missing = Message()
        self.locate_folder = button(
            "Find the scans…", "Choose the folder that now holds the scans.", locate_folder
        )
        self.use_picked = button(
            "Use open scans", "Use the reference and stages chosen on the Scans page.", use_picked
        )
        self.maps = MapControls(controller.maps)
        self.refine = RefineControls(view)
        self.report = StageReport(controller, dock)
        self.cracks = button(
            "Cracks…", "Find the cracks and measure them.", lambda: open_dock(view.viewer, "Cracks")
        )
        self.scanlines = button(
            "Scanlines…", "Plot maps along a line.", lambda: open_dock(view.viewer, "Scanlines")
        )
        self.curves = button(
            "Curves…", "Plot against the load.", lambda: open_dock(view.viewer, "Curves")
        )
        self.fields = ReportFields(view)
        self.fields_part = folded("Specimen and notes", self.fields)

        self._locating = row(self.locate_folder, self.use_picked)
        column(
            self,
            self.report.warnings,
            self.missing,
            self._locating,
            self.maps,
            row(self.cracks, self.scanlines, self.curves),
            self.refine,
            self.report,
            self.fields_part,
        )
        view.changed.connect(self._show_missing)
        self._show_missing()

    def _show_missing(self) -> None:
        missing = self._controller.missing_scans
        more = f" {len(missing) - 1} more are missing." if len(missing) > 1 else ""
        self.missing.warn(missing[0] + more if missing else "")
        self._locating.setVisible(bool(missing))
