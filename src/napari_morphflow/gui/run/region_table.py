"""The table in which the user names the drawn regions, and gives their slices and their use."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from qtpy.QtCore import QSignalBlocker, Signal
from qtpy.QtWidgets import QHeaderView, QTableWidget, QTableWidgetItem

from napari_morphflow.gui.view.drawn_regions import USES
from napari_morphflow.gui.widgets import narrow_combo, plain_tooltip, set_choices
from napari_morphflow.pipeline.saved.drawn import DrawnRegion

_USE = 3
_WIDTHS = {1: 44, 2: 44, _USE: 96}


class RegionTable(QTableWidget):
    edited = Signal(list)  # All regions, after the edit
    complained = Signal(str)

    def __init__(self) -> None:
        super().__init__(0, 4)
        self._drawn: list[DrawnRegion] = []
        self.setHorizontalHeaderLabels(["Region", "From", "To", "Use"])
        self.setToolTip(plain_tooltip("Double-click to type a name, or the first or last slice."))
        self.setSelectionBehavior(QTableWidget.SelectionBehavior.SelectRows)
        self.setSelectionMode(QTableWidget.SelectionMode.SingleSelection)
        self._line = self.fontMetrics().height() + 10
        side, top = self.verticalHeader(), self.horizontalHeader()
        if side is not None and top is not None:
            side.hide()
            side.setDefaultSectionSize(self._line)
            top.setFixedHeight(self._line)
            top.setSectionResizeMode(0, QHeaderView.ResizeMode.Stretch)
        for column, width in _WIDTHS.items():
            self.setColumnWidth(column, width)
        self.itemChanged.connect(self._on_cell)

    def fill(self, drawn: Sequence[DrawnRegion]) -> None:
        self._drawn = list(drawn)
        with QSignalBlocker(self):
            self.setRowCount(len(drawn))
            for index, (region, use) in enumerate(drawn):
                first, stop = region.slices
                for column, text in enumerate((region.name, first, stop - 1)):
                    cell = self.item(index, column) or QTableWidgetItem()
                    cell.setText(str(text))
                    if cell.tableWidget() is None:
                        self.setItem(index, column, cell)
                combo = narrow_combo("Measure only here, leave it out, or just plot its strain.")
                set_choices(combo, [(title, key) for key, (title, _) in USES.items()])
                combo.setCurrentIndex(list(USES).index(use))
                combo.activated.connect(partial(self._on_use, index))
                self.setCellWidget(index, _USE, combo)
        self.setFixedHeight((min(len(drawn), 4) + 1) * self._line + 8)
        self.setVisible(bool(drawn))

    def _on_use(self, index: int, choice: int) -> None:
        self._drawn[index] = self._drawn[index]._replace(use=list(USES)[choice])
        self.edited.emit(list(self._drawn))

    def _on_cell(self, cell: QTableWidgetItem) -> None:
        region, use = self._drawn[cell.row()]
        name, first, last = (
            item.text().strip() if (item := self.item(cell.row(), column)) else ""
            for column in range(3)
        )
        try:
            region = replace(region, name=name or region.name, slices=(int(first), int(last) + 1))
        except ValueError:
            self.fill(self._drawn)
            self.complained.emit(f"The slices are {first!r} to {last!r}. Type the lower one first.")
            return
        self._drawn[cell.row()] = DrawnRegion(region, use)
        self.edited.emit(list(self._drawn))
