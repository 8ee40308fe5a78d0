"""A file of loads in the dock: what is taken from it, and the choices that it leaves open."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from napari.components import ViewerModel
from qtpy.QtCore import QSignalBlocker, Qt
from qtpy.QtWidgets import QApplication, QComboBox, QTableWidget, QTableWidgetItem, QWidget

from napari_morphflow.gui.run.match_plot import MatchPlot
from napari_morphflow.gui.run.stage_table import StageTable
from napari_morphflow.gui.view.scan_layers import Scan
from napari_morphflow.gui.widgets import (
    Message,
    button,
    column,
    folded,
    labelled,
    narrow_combo,
    set_choices,
)
from napari_morphflow.io.holds import Span, find_holds
from napari_morphflow.io.load_log import LoadLog, Loads, load_at
from napari_morphflow.io.load_table import LoadColumn, read_tables, scan_times
from napari_morphflow.io.loads import Undecided
from napari_morphflow.io.tables.choice import choose_column, choose_table
from napari_morphflow.io.tables.table import Table

_SHOWN_ROWS = 200
_CHOOSE = ("Choose…", None)
_REMEDIES = {"table": "Choose one.", "column": "Choose one.", "decimal": "Choose the mark."}
_DRAG = "Drag each scan's band to its place, and press Use this match."


class LoadPanel(QWidget):
    """No load reaches the table of stages until nothing is in doubt."""

    def __init__(
        self, viewer: ViewerModel, stages: StageTable, reference: Callable[[], Scan | None]
    ) -> None:
        super().__init__()
        self._stages, self._reference = stages, reference
        self._name = ""
        self._tables: list[Table] = []
        self._log: LoadLog | None = None
        self._holds: Sequence[Span] = ()
        self._proposal: list[Span | None] | None = None  # a match that the user has yet to accept
        self._scans: list[Scan] = []  # the stages that are on the plot
        self.message = Message()
        self.table = narrow_combo("Which of the file's tables, sheets or specimens.")
        self.column = narrow_combo("The column that holds the loads.")
        self.decimal = narrow_combo("Whether 1.250 is about one, or over a thousand.")
        self.preview = QTableWidget()
        self.preview.setEditTriggers(QTableWidget.EditTrigger.NoEditTriggers)
        self.preview.setSelectionMode(QTableWidget.SelectionMode.NoSelection)
        self.preview.setFixedHeight(7 * (self.fontMetrics().height() + 6))
        self.plot = MatchPlot(viewer)
        self.accept = button("Use this match", "Take the load under each band.", self._accept)

        self._table_row = labelled(("Table", self.table))
        choices = labelled(("Column", self.column), ("Decimal mark", self.decimal))
        content = column(QWidget(), self._table_row, choices, self.preview)
        self.choices = folded("Table of loads", content)
        column(self, self.message, self.choices, self.plot, self.accept)
        self.forget()

        self.table.currentIndexChanged.connect(self._on_table)
        for combo in (self.column, self.decimal):
            combo.currentIndexChanged.connect(self._read)
        self.plot.moved.connect(self._on_moved)
        stages.changed.connect(self._on_stages)

    def forget(self) -> None:
        self._tables, self._log, self._proposal = [], None, None
        for part in (self.message, self.choices, self.plot, self.accept):
            part.hide()

    def open(self, file: Path) -> None:
        self.forget()
        QApplication.setOverrideCursor(Qt.CursorShape.WaitCursor)
        try:
            self._name, self._tables = file.name, read_tables(file)
            tables = [(f"{t.name}; {len(t.rows)} rows", n) for n, t in enumerate(self._tables, 1)]
            _offer(self.table, [_CHOOSE, *tables])
            _offer(self.decimal, [("As the file shows", None), ("Point", "."), ("Comma", ",")])
            self._table_row.setVisible(len(tables) > 1)
            self.choices.setVisible(bool(tables))
            self.choices.collapse(animate=False)
            self._on_table()
        except (ValueError, OSError) as error:
            self.message.warn(f"{file.name}: {error}")
        finally:
            QApplication.restoreOverrideCursor()

    def show_match(self, notes: Sequence[str] = ()) -> None:
        """Show the log that came with the stages, as from a test's folder or a saved run."""
        self.forget()
        if (log := self._stages.loads().log) is not None:
            scans = len(self._stages.used) + 1
            self._log, self._holds = log, find_holds(log.time, log.load, None, scans)
            said = f'The curve is the column "{log.load_column}" of {log.source}.'
            self.message.say(" ".join(notes) or said)
            self._draw()

    def _on_table(self) -> None:
        _offer(self.column, [_CHOOSE])
        self.preview.setRowCount(0)
        self._read()

    def _read(self) -> None:
        self._log = self._proposal = None
        try:
            self._match(self._load_column())
        except Undecided as error:
            self.message.warn(f"{error.problem} {_REMEDIES.get(error.keyword, _DRAG)}")
            if error.keyword in _REMEDIES:
                self.choices.expand(animate=False)
        except ValueError as error:
            self.message.warn(f"{self._name}: {error}")
        self._draw()

    def _load_column(self) -> LoadColumn:
        table = choose_table(self._tables, self.table.currentData())
        _show(self.table, self._tables.index(table) + 1)
        if not self.preview.rowCount():
            self._fill_preview(table)
            numeric = [(each.title, each.number) for each in table.columns if each.holds_numbers]
            _offer(self.column, [_CHOOSE, *numeric])
        chosen = choose_column(table, self.column.currentData())
        _show(self.column, chosen.number)
        return LoadColumn(table, chosen, self.decimal.currentData(), self._name)

    def _match(self, source: LoadColumn) -> None:
        scans = [self._reference(), *(row.scan for row in self._stages.used)]
        if len(scans) < 2:
            raise ValueError("No deformed scan is ticked.")
        matcher = source.matcher([scan.name for scan in scans[1:] if scan])
        volumes = [scan.volume() for scan in scans if scan and scan.is_volume]
        self._log, self._holds = source.log, matcher.holds or [*matcher.places[:_SHOWN_ROWS]]
        try:
            loads = source.loads(matcher, matcher.found(scan_times(matcher, volumes)))
        except Undecided:
            places = matcher.places
            picks = [i * (len(places) - 1) // (len(scans) - 1) for i in range(len(scans))]
            self._proposal = [places[pick] for pick in picks]
            raise
        self._log = loads.log
        self._stages.take_loads(loads)
        self.message.say(" ".join(loads.notes))

    def _fill_preview(self, table: Table) -> None:
        self.preview.setColumnCount(len(table.columns))
        self.preview.setRowCount(min(len(table.rows), _SHOWN_ROWS))
        self.preview.setHorizontalHeaderLabels([each.title for each in table.columns])
        for index, each in enumerate(table.columns):
            for row, cell in enumerate(each.cells[:_SHOWN_ROWS]):
                self.preview.setItem(row, index, QTableWidgetItem(cell))
        self.preview.resizeColumnsToContents()
        for row in range(self.preview.rowCount()):
            self.preview.setRowHeight(row, self.fontMetrics().height() + 6)

    def _rows(self) -> list[Span | None]:
        reference = self._log.reference_rows if self._log else None
        return self._proposal or [reference, *self._stages.loads().rows]

    def _draw(self) -> None:
        self._scans = [row.scan for row in self._stages.used]
        log, is_open = self._log, self._proposal is not None
        # A list with a row for each scan has nothing to show.
        self.plot.setVisible(bool(log and (is_open or len(log.load) > len(self._scans) + 1)))
        self.accept.setVisible(is_open)
        if log is not None:
            self.plot.draw(log, self._holds, self._rows())

    def _on_stages(self) -> None:
        if self._log is not None and self._scans != [row.scan for row in self._stages.used]:
            if self._proposal is not None:
                self._read()
            elif self._stages.loads().log is None:
                self.forget()
            else:
                self._draw()

    def _on_moved(self, number: int, span: Span) -> None:
        rows = self._rows()
        rows[number] = span
        if self._proposal is None:
            self._take(rows, number)

    def _accept(self) -> None:
        rows, self._proposal = self._rows(), None
        self._take(rows)
        self.accept.hide()

    def _take(self, rows: list[Span | None], moved: int | None = None) -> None:
        """Give the stages their rows, and their loads: all of them, or that which was moved."""
        if self._log is not None:
            self._log = log = replace(self._log, reference_rows=rows[0])
            loads = [
                load_at(log, rows[number]) if moved in (None, number) else stage.load
                for number, stage in enumerate(self._stages.used, 1)
            ]
            self._stages.take_loads(Loads(loads, log, rows[1:]))
            self.message.say(f'The column "{log.load_column}" of {log.source}, matched by hand.')


def _offer(combo: QComboBox, choices: Sequence[tuple[str, Any]]) -> None:
    set_choices(combo, choices)
    _show(combo, None)


def _show(combo: QComboBox, value: Any) -> None:
    with QSignalBlocker(combo):
        combo.setCurrentIndex(max(combo.findData(value), 0))
