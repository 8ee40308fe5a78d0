"""The machine's curve, with a band for each scan that the user can drag."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pyqtgraph as pg
from napari.components import ViewerModel
from qtpy.QtCore import QSignalBlocker, Signal

from napari_morphflow.gui.plot_style import ThemedPlot, curve_colour
from napari_morphflow.gui.widgets import plain_tooltip
from napari_morphflow.io.holds import Span
from napari_morphflow.io.load_log import LoadLog, drawn_rows, rows_between

_MOST_DOTS = 50


class MatchPlot(ThemedPlot):
    moved = Signal(int, object)  # The number of a scan, from 0 for the reference, and its rows

    def __init__(self, viewer: ViewerModel) -> None:
        super().__init__(viewer)
        self.bands: dict[int, pg.LinearRegionItem] = {}
        self._log: LoadLog | None = None
        self._holds: Sequence[Span] = ()
        self._widths: dict[int, float] = {}
        self.setFixedHeight(190)
        self.setMouseEnabled(True, False)
        self.legend.hide()
        self.setToolTip(
            plain_tooltip(
                "Band 0 is the reference, and the others count the ticked scans. Drag a band to "
                "another hold, or its edges to any time. The wheel zooms."
            )
        )

    def draw(self, log: LoadLog, holds: Sequence[Span], rows: Sequence[Span | None]) -> None:
        """`rows` are those of the reference, then of each stage."""
        is_new = self._log is None or self._log.columns is not log.columns
        self._log, self._holds, self.bands = log, holds, {}
        self.clear()
        drawn = drawn_rows(log)
        dots = {"symbol": "o" if len(drawn) < _MOST_DOTS else None, "symbolSize": 4}
        pen = pg.mkPen(self.text_colour)
        self.plot(log.time[drawn], log.load[drawn], pen=pen, symbolBrush=pen.color(), **dots)
        self.set_axis_titles(next(iter(log.columns)), log.load_column)
        for number, span in enumerate(rows):
            if span is not None:
                self._add_band(log, number, span)
        if is_new:
            self.enableAutoRange()

    def _add_band(self, log: LoadLog, number: int, rows: Span) -> None:
        fill = pg.mkColor(colour := curve_colour(number))
        fill.setAlpha(60)
        band = self.bands[number] = pg.LinearRegionItem(brush=fill, pen=colour)
        style = {"position": 0.93, "anchors": [(0, 0.5)] * 2, "color": self.text_colour}
        band.label = pg.InfLineLabel(band.lines[0], str(number), **style)
        self._place(log, number, rows)
        band.sigRegionChangeFinished.connect(partial(self._on_drag, number))
        self.addItem(band)

    def _place(self, log: LoadLog, number: int, rows: Span) -> None:
        # A single row needs some width too, to be seen and taken hold of.
        margin = 0.3 * np.median(np.diff(log.time)) if len(log.time) > 1 else 0.3
        start, stop = log.time[rows[0]] - margin, log.time[rows[1] - 1] + margin
        with QSignalBlocker(self.bands[number]):
            self.bands[number].setRegion((start, stop))
        self._widths[number] = stop - start

    def _on_drag(self, number: int, band: pg.LinearRegionItem) -> None:
        if (log := self._log) is not None:
            start, stop = band.getRegion()
            rows = rows_between(log, start, stop)
            if np.isclose(stop - start, self._widths[number]):  # It was moved as a whole.
                middle, _ = rows_between(log, (start + stop) / 2, (start + stop) / 2)
                rows = next((hold for hold in self._holds if hold[0] <= middle < hold[1]), rows)
            self._place(log, number, rows)
            self.moved.emit(number, rows)
