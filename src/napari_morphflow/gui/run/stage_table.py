"""The table in which the user ticks, orders and labels the loading stages."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

from qtpy.QtCore import QSignalBlocker, Qt, Signal
from qtpy.QtGui import QKeyEvent, QKeySequence
from qtpy.QtWidgets import QApplication, QHeaderView, QTableWidget, QTableWidgetItem

from napari_morphflow.gui.view.scan_layers import Scan, likely_stages
from napari_morphflow.gui.widgets import plain_tooltip
from napari_morphflow.io.holds import Span
from napari_morphflow.io.load_log import LoadLog, Loads
from napari_morphflow.io.load_table import pasted_loads
from napari_morphflow.io.loads import load_text
from napari_morphflow.io.stage_order import loading_order
from napari_morphflow.pipeline.result import Result

_VISIBLE_ROWS = 6
_NARROW = 64  # pixels


@dataclass
class StageRow:
    scan: Scan
    used: bool = True
    decided: bool = True  # Until the user ticks or unticks it, `used` follows the reference.
    named_load: str = ""  # The load in the scan's name

    @property
    def label(self) -> str:
        return self.scan.given.get("label", "")

    @property
    def load(self) -> str:
        return self.scan.given.get("load", self.scan.load or self.named_load)

    @property
    def logged(self) -> tuple[LoadLog | None, Span | None]:
        """The machine's log, and the scan's rows in it."""
        return self.scan.given.get("logged") or self.scan.layer.metadata.get("logged", (None, None))

    @classmethod
    def of(cls, scan: Scan, stage: Result) -> Self:
        label = "" if stage.label == scan.name else stage.label
        scan.given.update(label=label, load=load_text(stage.load, stage.load_unit))
        scan.given["logged"] = stage.load_log, stage.log_rows
        return cls(scan)


class StageTable(QTableWidget):
    changed = Signal()
    renamed = Signal()  # The user has given a label or a load.
    complained = Signal(str)

    def __init__(self) -> None:
        super().__init__(0, 3)
        self.rows: list[StageRow] = []
        self.is_ordered = False  # by the user, and no longer by the names
        self.setHorizontalHeaderLabels(["Deformed scan", "Label", "Load"])
        self.setToolTip(
            plain_tooltip(
                "Tick the scans to compare with the reference, in the order of loading. "
                "Double-click to give a stage a label, or a load such as 10 kN. A column of loads "
                "from a spreadsheet can be pasted."
            )
        )
        self.setSelectionBehavior(QTableWidget.SelectionBehavior.SelectRows)
        self.setSelectionMode(QTableWidget.SelectionMode.SingleSelection)
        self.setTextElideMode(Qt.TextElideMode.ElideMiddle)
        self.setWordWrap(False)
        side, top = self.verticalHeader(), self.horizontalHeader()
        if side is not None and top is not None:
            side.hide()
            top.setFixedHeight(self.fontMetrics().height() + 10)
            side.setDefaultSectionSize(self.fontMetrics().height() + 10)
            top.setDefaultSectionSize(_NARROW)
            top.setSectionResizeMode(0, QHeaderView.ResizeMode.Stretch)
        self.itemChanged.connect(self._on_edit)

    @property
    def used(self) -> list[StageRow]:
        return [row for row in self.rows if row.used]

    def offer(self, scans: Sequence[Scan], reference: Scan | None) -> None:
        """List these scans. Those listed already keep their order and what was typed."""
        self.rows = [row for row in self.rows if row.scan in scans]
        for index, scan in enumerate(scans):
            if all(row.scan != scan for row in self.rows):
                self.rows.insert(index, StageRow(scan, decided=False))
        if not self.is_ordered:
            self.rows.sort(key=lambda row: scans.index(row.scan))
        names = [scan.name for scan in (reference, *scans) if scan]
        loads = dict(zip(names, loading_order(names).loads, strict=True))
        likely = likely_stages(scans, reference) if reference else []
        for row in self.rows:
            row.used = row.used if row.decided else row.scan in likely
            row.named_load = loads[row.scan.name] or ""
        self.redraw()

    def move_selected(self, places: int) -> None:
        old, new = self.currentRow(), self.currentRow() + places
        if old >= 0 and 0 <= new < len(self.rows):
            self.rows.insert(new, self.rows.pop(old))
            self.is_ordered = True
            self.redraw()
            self.selectRow(new)

    def set_loads(self, rows: Sequence[StageRow], loads: Sequence[str | None]) -> None:
        for row, load in zip(rows, loads, strict=False):
            row.scan.give(load=load or "")
        self.redraw()
        self.renamed.emit()

    def loads(self) -> Loads:
        """Return the loads of the ticked stages, with their log."""
        logged = [row.logged for row in self.used]
        log = next((log for log, _ in logged if log), None)
        rows = [span if own is log else None for own, span in logged]
        return Loads([row.load for row in self.used], log, rows)

    def take_loads(self, loads: Loads) -> None:
        for row, span in zip(self.used, loads.rows, strict=True):
            row.scan.give(logged=(loads.log, span))
        self.set_loads(self.used, loads)

    def keyPressEvent(self, event: QKeyEvent | None) -> None:
        clipboard = QApplication.clipboard()
        if not (event and clipboard and event.matches(QKeySequence.StandardKey.Paste)):
            super().keyPressEvent(event)
            return
        try:
            self._paste(clipboard.text())
        except ValueError as error:
            self.complained.emit(f"Nothing was pasted. {error}")

    def _paste(self, text: str) -> None:
        """Fill in the ticked stages from the selected one down."""
        rows = [row for row in self.rows[max(self.currentRow(), 0) :] if row.used]
        loads = pasted_loads(text)
        if rows == self.used and len(loads) == len(rows) + 1:
            del loads[0]  # The reference's
        if len(loads) > len(rows):
            raise ValueError(f"There are {len(loads)} loads for {len(rows)} ticked stage(s).")
        self.set_loads(rows, loads)

    def redraw(self) -> None:
        with QSignalBlocker(self):
            self.setRowCount(len(self.rows))
            for index, row in enumerate(self.rows):
                name = QTableWidgetItem(row.scan.name)
                name.setFlags(name.flags() & ~Qt.ItemFlag.ItemIsEditable)
                name.setCheckState(Qt.CheckState.Checked if row.used else Qt.CheckState.Unchecked)
                cells = (name, QTableWidgetItem(row.label), QTableWidgetItem(row.load))
                for column, cell in enumerate(cells):
                    self.setItem(index, column, cell)
        widest = max((self.fontMetrics().horizontalAdvance(r.load) for r in self.rows), default=0)
        self.setColumnWidth(2, min(max(widest + 16, _NARROW), 2 * _NARROW))
        lines = min(max(len(self.rows), 2), _VISIBLE_ROWS) + 1
        self.setFixedHeight(lines * (self.fontMetrics().height() + 10) + 8)
        self.changed.emit()

    def _on_edit(self, cell: QTableWidgetItem) -> None:
        row = self.rows[cell.row()]
        if cell.column() == 0:
            row.used, row.decided = cell.checkState() == Qt.CheckState.Checked, True
        else:
            row.scan.give(**{"label" if cell.column() == 1 else "load": cell.text().strip()})
            self.renamed.emit()
        self.changed.emit()
