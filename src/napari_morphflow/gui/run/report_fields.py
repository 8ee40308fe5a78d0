"""What the user says about the test, for the head of the report."""

from qtpy.QtCore import QSignalBlocker
from qtpy.QtWidgets import QPlainTextEdit, QWidget

from napari_morphflow.gui.view.run_view import RunView
from napari_morphflow.gui.widgets import column, labelled, line_edit


class ReportFields(QWidget):
    def __init__(self, view: RunView) -> None:
        super().__init__()
        self._view = view
        self.specimen = line_edit("", "The specimen's name or number.")
        self.operator = line_edit("", "Who ran the test.")
        self.notes = QPlainTextEdit()
        self.notes.setPlaceholderText("Export… > Report… states these.")
        self.notes.setFixedHeight(4 * self.fontMetrics().height())
        rows = ("Specimen", self.specimen), ("Operator", self.operator), ("Notes", self.notes)
        column(self, labelled(*rows))
        self.refresh()
        for editor in (self.specimen, self.operator, self.notes):
            editor.textChanged.connect(self._keep)
        view.restored.connect(self.refresh)

    def refresh(self) -> None:
        typed = self._view.state.get("report", {})
        with QSignalBlocker(self.specimen), QSignalBlocker(self.operator):
            self.specimen.setText(typed.get("specimen", ""))
            self.operator.setText(typed.get("operator", ""))
        with QSignalBlocker(self.notes):
            self.notes.setPlainText(typed.get("notes", ""))

    def _keep(self) -> None:
        self._view.set_report_field("specimen", self.specimen.text())
        self._view.set_report_field("operator", self.operator.text())
        self._view.set_report_field("notes", self.notes.toPlainText())
