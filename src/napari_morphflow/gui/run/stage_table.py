"""The table in which the user ticks, orders and labels the loading stages."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

from qtpy.QtCore import QSignalBlocker, Qt, Signal
from qtpy.QtWidgets import QHeaderView, QTableWidget, QTableWidgetItem

from napari_morphflow.gui.view.scan_layers import Scan, likely_stages
from napari_morphflow.gui.widgets import plain_tooltip, read_number
from napari_morphflow.pipeline.result import Result

_VISIBLE_ROWS = 6


@dataclass
class StageRow:
    scan: Scan
    used: bool = True
    decided: bool = True  # Until the user ticks or unticks it, `used` follows the reference.
    label: str = ""
    load: str = ""

    @classmethod
    def of(cls, scan: Scan, stage: Result) -> Self:
        label = "" if stage.label == scan.name else stage.label
        return cls(scan, label=label, load=_load_text(stage.load))

    def load_value(self) -> float | None:
        return read_number(self.load, f"The load of {self.scan.name}")


class StageTable(QTableWidget):
    changed = Signal()

    def __init__(self) -> None:
        super().__init__(0, 3)
        self.rows: list[StageRow] = []
        self.setHorizontalHeaderLabels(["Deformed scan", "Label", "Load"])
        self.setToolTip(
            plain_tooltip(
                "Tick the scans to compare with the reference, in the order of loading. "
                "Double-click to give a stage a label, or a load in any unit."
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
            top.setDefaultSectionSize(64)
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
                load = _load_text(scan.load)
                self.rows.insert(index, StageRow(scan, decided=False, load=load))
        likely = likely_stages(scans, reference) if reference else []
        for row in self.rows:
            row.used = row.used if row.decided else row.scan in likely
        self.redraw()

    def move_selected(self, places: int) -> None:
        old, new = self.currentRow(), self.currentRow() + places
        if old >= 0 and 0 <= new < len(self.rows):
            self.rows.insert(new, self.rows.pop(old))
            self.redraw()
            self.selectRow(new)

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
        lines = min(max(len(self.rows), 2), _VISIBLE_ROWS) + 1
        self.setFixedHeight(lines * (self.fontMetrics().height() + 10) + 8)
        self.changed.emit()

    def _on_edit(self, cell: QTableWidgetItem) -> None:
        row = self.rows[cell.row()]
        if cell.column() == 0:
            row.used, row.decided = cell.checkState() == Qt.CheckState.Checked, True
        elif cell.column() == 1:
            row.label = cell.text().strip()
        else:
            row.load = cell.text()
        self.changed.emit()


def _load_text(load: float | None) -> str:
    return "" if load is None else f"{load:.12g}"
