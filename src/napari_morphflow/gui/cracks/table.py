"""The table of one stage's cracks."""

import math

from qtpy.QtCore import QSignalBlocker, QSize, Qt, Signal
from qtpy.QtGui import QColor
from qtpy.QtWidgets import QAbstractItemView, QHeaderView, QTableWidget, QTableWidgetItem

from napari_morphflow.analysis.cracks.table import rounded_text
from napari_morphflow.gui.plot_style import crack_colour
from napari_morphflow.gui.widgets import plain_tooltip
from napari_morphflow.pipeline.cracks import CrackRow, Cracks
from napari_morphflow.pipeline.exports.crack_table import shown_unit

# The title, the field of a row, and what it means.
_COLUMNS = (
    ("No.", "number", "The crack's number, which it keeps across the stages."),
    ("Area", "area", "The area of one face."),
    ("Mean\nopen", "mean_opening", "The mean opening. It is negative where a crack closed."),
    ("±", "opening_uncertainty", "Its uncertainty. About 95% of true values lie within twice it."),
    ("Max\nopen", "largest_opening", "The largest opening, leaving out 1% of the crack."),
    ("Mean\nslide", "mean_sliding", "The mean sliding of one face along the other."),
    ("Joins", "joins", "The cracks that it touches."),
    ("Length", "length", "Its extent in the direction in which it is longest."),
    ("Front", "front", "The length of its edge in whole material."),
    ("Volume", "volume", "The area times the mean opening."),
    ("Tilt", "tilt", "The angle between the crack and the z slices."),
    ("Seen as", "witnesses", "A jump of the displacement, and a dark sheet in the scan."),
    ("Parents", "parents", "Earlier cracks that it has taken in, or has split off from."),
    ("First\nstage", "first_stage", "The stage at which the crack was first found."),
)
_WITHOUT_UNIT = ("number", "joins", "witnesses", "parents", "first_stage")
_WIDEST_COLUMN = 120


class CrackTable(QTableWidget):
    picked = Signal(object)  # The CrackRow that the user clicked, or reached with the keys

    def __init__(self) -> None:
        super().__init__(0, len(_COLUMNS))
        self.setEditTriggers(QAbstractItemView.EditTrigger.NoEditTriggers)
        self.setSelectionBehavior(QAbstractItemView.SelectionBehavior.SelectRows)
        self.setSelectionMode(QAbstractItemView.SelectionMode.SingleSelection)
        self.setHorizontalScrollMode(QAbstractItemView.ScrollMode.ScrollPerPixel)
        self.setIconSize(QSize(8, 8))
        self.setWordWrap(False)
        self.setMinimumHeight(110)
        self.setStyleSheet("QHeaderView::section { padding: 1px 0; }")
        if (rows := self.verticalHeader()) is not None:
            rows.hide()
            rows.setDefaultSectionSize(22)
        if (columns := self.horizontalHeader()) is not None:
            columns.setSectionResizeMode(QHeaderView.ResizeMode.ResizeToContents)
            columns.setStretchLastSection(True)
            columns.setMaximumSectionSize(_WIDEST_COLUMN)
            columns.setResizeContentsPrecision(30)
        self.sortByColumn(0, Qt.SortOrder.AscendingOrder)
        self.cellClicked.connect(lambda *_: self._pick())
        self.itemSelectionChanged.connect(self._pick)

    def sizeHint(self) -> QSize:
        return QSize(300, 190)

    def fill(self, cracks: Cracks | None, chosen: int | None) -> None:
        """List the cracks, the rejected ones struck out, and select number `chosen`."""
        kept, rejected = ((), ()) if cracks is None else (cracks.table, cracks.rejected)
        rows = (*kept, *rejected)
        struck = self.font()
        struck.setStrikeOut(True)
        with QSignalBlocker(self):
            self.setSortingEnabled(False)
            self.setRowCount(0)
            self.setRowCount(len(rows))
            for column, (title, name, meaning) in enumerate(_COLUMNS):
                factor, unit = shown_unit(name, "µm" if cracks is None else cracks.unit)
                unit = "°" if name == "tilt" else "" if name in _WITHOUT_UNIT else unit
                header = QTableWidgetItem(f"{title}\n{unit.replace('voxels', 'vox')}".strip())
                header.setToolTip(plain_tooltip(meaning))
                self.setHorizontalHeaderItem(column, header)
                for index, row in enumerate(rows):
                    cell = _Cell(row, name, factor)
                    if index >= len(kept):
                        cell.setFont(struck)
                        cell.setForeground(QColor("#888"))
                    self.setItem(index, column, cell)
            if chosen in (numbers := [row.number for row in rows]):
                self.selectRow(numbers.index(chosen))
            self.setSortingEnabled(True)
        # The arrow takes room in every column, and a dock is narrow.
        if (columns := self.horizontalHeader()) is not None:
            columns.setSortIndicatorShown(False)

    def _pick(self) -> None:
        if (cells := self.selectedItems()) and isinstance(cells[0], _Cell):
            self.picked.emit(cells[0].crack)


class _Cell(QTableWidgetItem):
    """Shows a rounded figure, and sorts by the exact one."""

    def __init__(self, crack: CrackRow, name: str, factor: float) -> None:
        super().__init__()
        self.crack, self._value = crack, getattr(crack, name)
        if isinstance(self._value, str | tuple):
            parts = [self._value] if isinstance(self._value, str) else self._value
            text = ", ".join(map(str, parts))
            self.setText(text)
            self.setToolTip(plain_tooltip(text) if text else "")
            return
        self.setTextAlignment(Qt.AlignmentFlag.AlignRight | Qt.AlignmentFlag.AlignVCenter)
        if self._value is None:
            self._value = -math.inf
            self.setText("–")
        elif name == "number":
            self.setText(str(self._value))
            self.setData(Qt.ItemDataRole.DecorationRole, QColor(crack_colour(self._value)))
        elif name == "tilt":
            self.setText(f"{self._value:.0f}")
            self.setToolTip(plain_tooltip(f"Azimuth {crack.azimuth:.0f}°, from x toward y"))
        elif name == "opening_uncertainty":
            self.setText(rounded_text(self._value, 2))
        elif name in ("area", "length", "front", "volume"):
            self.setText(rounded_text(self._value * factor, 3))
        else:
            self.setText(rounded_text(round(self._value, 2) + 0.0, 3))

    def __lt__(self, other: QTableWidgetItem) -> bool:
        return isinstance(other, _Cell) and self._value < other._value
