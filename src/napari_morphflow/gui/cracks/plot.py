"""The plot of each crack's opening against the stages or their loads."""

from collections.abc import Sequence
from typing import Any

import pyqtgraph as pg
from qtpy.QtCore import Qt

from napari_morphflow.gui.plot_style import ThemedPlot, crack_colour
from napari_morphflow.io.loads import load_title
from napari_morphflow.pipeline.exports.crack_growth import Growth


class CrackPlot(ThemedPlot):
    """Has one curve for each crack, and a line at the stage on view."""

    def __init__(self, viewer: Any) -> None:
        super().__init__(viewer, height=220)
        self.curves: dict[int, pg.PlotDataItem] = {}
        self._places: Sequence[float] = ()
        self.marker = pg.InfiniteLine(pen=pg.mkPen("#888", style=Qt.PenStyle.DashLine))
        self.addItem(self.marker, ignoreBounds=True)
        self.setMouseEnabled(False, False)
        self.hideButtons()
        # Cracks grow toward the upper right.
        self.legend.setOffset((6, 4))

    def draw(
        self, growth: Growth, loads: Sequence[float] | None, unit: str, chosen: int | None
    ) -> None:
        """Draw against `loads`, or with None against the positions of the stage slider."""
        for curve in self.curves.values():
            self.removeItem(curve)
        self.curves = {}
        for number, values in growth.curves.items():
            self._places = loads or range(1, len(values) + 1)
            self.curves[number] = self.plot(
                list(self._places),
                values,
                pen=pg.mkPen(crack_colour(number), width=3 if number == chosen else 1),
                symbol="o",
                symbolSize=6,
                symbolPen=None,
                symbolBrush=crack_colour(number),
            )
        every = len(self._places) // 10 + 1
        ticks = None if loads else [[(place, str(place)) for place in self._places[::every]]]
        self.getAxis("bottom").setTicks(ticks)
        self.set_axis_titles(load_title(unit) if loads else "Stage", growth.title)
        self.set_legend([(curve, f"Crack {number}") for number, curve in self.curves.items()])
        values = [0.0, *(value for curve in growth.curves.values() for value in curve)]
        self.setYRange(min(values), max(values), padding=0.06)

    def mark(self, stage: int) -> None:
        if stage < len(self._places):
            self.marker.setValue(self._places[stage])
