"""A pyqtgraph plot that follows napari's theme, and shows every label as plain text."""

import html
from typing import Any

import pyqtgraph as pg
from napari.utils.theme import get_theme
from qtpy.QtCore import QSize, Qt, Signal
from qtpy.QtGui import QPen

# Mid-tones that stand out on both themes and on a grey scan: cool for lines, warm for cracks.
_COLOURS = ("#2f9be0", "#19a974", "#9a78e6", "#12c5c0", "#7cb518", "#4a63e7", "#7f98a8")
_CRACK_COLOURS = ("#e8820c", "#e5484d", "#d9b800", "#e066b0", "#a8672a", "#ff9d7a", "#b0245c")
_DASHES = (Qt.PenStyle.SolidLine, Qt.PenStyle.DashLine, Qt.PenStyle.DotLine)


def curve_colour(index: int) -> str:
    return _COLOURS[index % len(_COLOURS)]


def crack_colour(number: int) -> str:
    return _CRACK_COLOURS[(number - 1) % len(_CRACK_COLOURS)]


def curve_pen(index: int, dash: int = 0, width: int = 1) -> QPen:
    """Return the pen for a curve. Qt draws widths above 1 slowly, so keep them for short curves."""
    return pg.mkPen(curve_colour(index), width=width, style=_DASHES[dash % len(_DASHES)])


class ThemedPlot(pg.PlotWidget):
    """A plot with a legend, in the colours of `viewer`'s theme."""

    theme_changed = Signal()

    def __init__(self, viewer: Any, height: int = 200) -> None:
        super().__init__(enableMenu=False)
        self._viewer = viewer
        self._height = height
        self._entries: list[tuple[Any, str]] = []
        self.text_colour = ""
        self.legend = self.plotItem.addLegend(offset=(4, 4), verSpacing=-6)
        self.plotItem.showGrid(x=True, y=True, alpha=0.12)
        for side in ("left", "bottom"):
            self.plotItem.getAxis(side).enableAutoSIPrefix(False)
        self.setMinimumHeight(130)
        self._apply_theme()
        viewer.events.theme.connect(self._apply_theme)

    def sizeHint(self) -> QSize:
        return QSize(300, self._height)

    def set_axis_titles(self, bottom: str, left: str) -> None:
        for side, text in (("bottom", bottom), ("left", left)):
            axis = self.plotItem.getAxis(side)
            if axis.labelText != html.escape(text):
                axis.setLabel(html.escape(text))

    def set_legend(self, entries: list[tuple[Any, str]]) -> None:
        """Name the curves, given as (curve, text). With no entries the legend is hidden."""
        if entries != self._entries:
            self._entries = entries
            self._fill_legend()

    def _fill_legend(self) -> None:
        self.legend.clear()
        for curve, text in self._entries:
            self.legend.addItem(curve, html.escape(text))
        self.legend.setVisible(bool(self._entries))

    def _apply_theme(self, _event: Any = None) -> None:
        theme = get_theme(self._viewer.theme)
        self.text_colour = theme.text.as_hex(format="long")
        background = pg.mkColor(theme.background.as_hex(format="long"))
        self.setBackground(background)
        for side in ("left", "bottom"):
            axis = self.plotItem.getAxis(side)
            axis.setPen(self.text_colour)
            axis.setTextPen(self.text_colour)
        background.setAlpha(190)
        self.legend.setBrush(background)
        self.legend.setLabelTextColor(self.text_colour)
        self._fill_legend()
        self.theme_changed.emit()
