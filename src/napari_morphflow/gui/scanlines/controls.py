"""The forms of the scanline dock: what to plot, and where the current line lies."""

from collections.abc import Mapping, Sequence
from typing import Any

from qtpy.QtCore import QSignalBlocker, Signal
from qtpy.QtWidgets import QDoubleSpinBox, QLabel, QSpinBox, QWidget

from napari_morphflow.analysis.scanline import MAX_COORDINATE, MAX_WIDTH
from napari_morphflow.gui.scanlines.curves import OVERLAYS, PYRAMIDS, PlotChoice
from napari_morphflow.gui.scanlines.line_set import ScanlineSet
from napari_morphflow.gui.widgets import (
    check_box,
    form_layout,
    line_edit,
    narrow_combo,
    plain_tooltip,
    row,
    set_choices,
)


class PlotControls(QWidget):
    changed = Signal()

    def __init__(self) -> None:
        super().__init__()
        self._wanted: Any = None  # The user's own choice; until then the best one is taken.
        self.subject = narrow_combo(
            "Maps follow the resolution, gauge length and other options of the Run dock."
        )
        self.subject.setMaxVisibleItems(30)
        self.overlay = narrow_combo("What to compare in one plot. Pyramids are for scans.")
        set_choices(self.overlay, [(title, key) for key, title in OVERLAYS.items()])
        self.level = _spin_box(1, 18, "3 is 1/2 resolution, 6 is 1/4 and 9 is 1/8.")
        self.level.setValue(PlotChoice.level)
        self.pyramid = narrow_combo("How the scan is coarsened.")
        set_choices(self.pyramid, [(kind.capitalize(), kind) for kind in PYRAMIDS])
        self._level_label, self._level_row = QLabel("Level"), row(self.level, self.pyramid)
        form = form_layout(self)
        form.addRow("Plot", self.subject)
        form.addRow("Overlay", self.overlay)
        form.addRow(self._level_label, self._level_row)
        self.subject.currentIndexChanged.connect(self._on_subject)
        self.overlay.currentIndexChanged.connect(self._on_overlay)
        self.pyramid.currentIndexChanged.connect(self._announce)
        self.level.valueChanged.connect(self._announce)
        self._show_level()

    @property
    def choice(self) -> PlotChoice:
        return PlotChoice(
            self.subject.currentData(),
            self.overlay.currentData(),
            self.level.value(),
            self.pyramid.currentData(),
        )

    def offer(self, subjects: Sequence[tuple[str, Any]]) -> None:
        combo, values = self.subject, [value for _, value in subjects]
        if not isinstance(self._wanted, str) and self._wanted not in values:
            self._wanted = None  # Its layer is gone.
        if list(subjects) != [(combo.itemText(i), combo.itemData(i)) for i in range(combo.count())]:
            set_choices(combo, subjects)
        with QSignalBlocker(combo):
            combo.setCurrentIndex(values.index(self._wanted) if self._wanted in values else 0)
        self._show_level()

    def state(self) -> dict[str, Any]:
        subject = self._wanted if isinstance(self._wanted, str) else None
        return vars(self.choice) | {"subject": subject}

    def restore(self, state: Mapping[str, Any]) -> None:
        with QSignalBlocker(self):
            for combo, key in ((self.overlay, "overlay"), (self.pyramid, "pyramid")):
                combo.setCurrentIndex(max(combo.findData(state.get(key)), 0))
            self.level.setValue(state.get("level", PlotChoice.level))
        self._wanted = state.get("subject")

    def _on_subject(self) -> None:
        self._wanted = self.subject.currentData()
        if self._wants_pyramid() and not self.choice.is_scan:
            self.overlay.setCurrentIndex(0)
        self._announce()

    def _on_overlay(self) -> None:
        if self._wants_pyramid() and not self.choice.is_scan:
            scans = (self.subject.findData(key) for key in ("deformed", "visible"))
            self.subject.setCurrentIndex(next(index for index in scans if index >= 0))
        self._announce()

    def _wants_pyramid(self) -> bool:
        return self.overlay.currentData() in ("levels", "kinds")

    def _announce(self) -> None:
        self._show_level()
        self.changed.emit()

    def _show_level(self) -> None:
        for widget in (self._level_label, self._level_row):
            widget.setVisible(self._wants_pyramid())
        self.pyramid.setVisible(self.overlay.currentData() == "levels")


class LineControls(QWidget):
    """Picks the current line and its width. `details` holds its name and its ends."""

    complained = Signal(str)

    def __init__(self, lines: ScanlineSet) -> None:
        super().__init__()
        self._set = lines
        self.line = narrow_combo("The line that the gauge reads.")
        self.width_box = _spin_box(1, MAX_WIDTH, "Average over this many voxels across the line.")
        form_layout(self).addRow("Line", row(self.line, QLabel("Width"), self.width_box))

        self.details = QWidget()
        self.name = line_edit("", "The name of the line, for legends and the report.")
        self.follow = check_box("Lines move with the slice", "Untick to pin them to their slices.")
        self.follow.setChecked(lines.follow)
        self.ends = [[_coordinate(axis) for axis in "zyx"] for _ in range(2)]
        form = form_layout(self.details)
        form.addRow("Name", self.name)
        form.addRow("From", row(*self.ends[0]))
        form.addRow("To", row(*self.ends[1]))
        form.addRow(self.follow)

        self.line.activated.connect(lines.choose)
        self.width_box.valueChanged.connect(lambda width: lines.edit(width=width))
        self.name.editingFinished.connect(lambda: lines.edit(name=self.name.text().strip()))
        self.follow.toggled.connect(self._on_follow)
        for box in (*self.ends[0], *self.ends[1]):
            box.valueChanged.connect(self._on_ends)
        lines.changed.connect(self._show)
        self._show()

    def _show(self) -> None:
        line, names = self._set.current, [line.name for line in self._set.lines]
        if names != [self.line.itemText(i) for i in range(self.line.count())]:
            set_choices(self.line, [(name, None) for name in names])
        for widget in (self, self.details):
            widget.setEnabled(line is not None)
        if line is None:
            return
        self.line.setCurrentIndex(self._set.index)
        self.name.setText(line.name)
        boxes: list[Any] = [self.width_box, *self.ends[0], *self.ends[1]]
        for box, value in zip(boxes, (line.width, *line.start, *line.stop), strict=True):
            with QSignalBlocker(box):
                box.setValue(value)

    def _on_follow(self, follow: bool) -> None:
        self._set.follow = follow
        self._set.set_lines(self._set.lines)

    def _on_ends(self) -> None:
        start, stop = ([box.value() for box in end] for end in self.ends)
        try:
            self._set.edit(start=start, stop=stop)
        except ValueError as error:
            self.complained.emit(str(error))


def _spin_box(least: int, most: int, tooltip: str) -> QSpinBox:
    box = QSpinBox()
    box.setRange(least, most)
    box.setKeyboardTracking(False)
    box.setToolTip(plain_tooltip(tooltip))
    return box


def _coordinate(axis: str) -> QDoubleSpinBox:
    box = QDoubleSpinBox()
    box.setRange(-MAX_COORDINATE, MAX_COORDINATE)
    box.setDecimals(1)
    box.setPrefix(f"{axis} ")
    box.setKeyboardTracking(False)
    box.setButtonSymbols(QDoubleSpinBox.ButtonSymbols.NoButtons)
    box.setStyleSheet("min-width: 50px; padding: 1px 2px;")
    box.setMaximumWidth(76)
    box.setToolTip(f"{axis}, in voxels of the reference")
    return box
