"""The plot of the cracks' growth against the stages or their loads, or of their widths."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pyqtgraph as pg
from qtpy.QtCore import Qt

from napari_morphflow.gui.plot_style import ThemedPlot, crack_colour, curve_colour
from napari_morphflow.io.loads import load_title
from napari_morphflow.pipeline.exports.crack_growth import ALL_CRACKS, Growth, curve_name
from napari_morphflow.pipeline.exports.crack_totals import Histograms

_MOST_NAMED = 6  # stages in the legend


class CrackPlot(ThemedPlot):
    """Has a curve for each crack or a histogram for each stage, and marks the stage on view."""

    def __init__(self, viewer: Any) -> None:
        super().__init__(viewer, height=220)
        self.curves: dict[int, pg.PlotDataItem] = {}
        self.bars: dict[int, pg.ErrorBarItem] = {}
        self.histograms: list[pg.PlotDataItem] = []
        self._names: Sequence[str] = ()
        self._places: Sequence[float] = ()
        self.marker = pg.InfiniteLine(pen=pg.mkPen("#888", style=Qt.PenStyle.DashLine))
        self.addItem(self.marker, ignoreBounds=True)
        self.setMouseEnabled(False, False)
        self.hideButtons()

    def draw(
        self,
        growth: Growth,
        errors: Mapping[int, Sequence[float]],
        loads: Sequence[float] | None,
        unit: str,
        chosen: int | None,
    ) -> None:
        """Draw against `loads`, or with None against the positions of the stage slider."""
        self._empty()
        ends = [0.0]
        for number, values in growth.curves.items():
            self._places = loads or range(1, len(values) + 1)
            x, y = np.array(self._places, float), np.array(values, float)
            if not np.isfinite(y).any():  # Old runs lack some figures.
                continue
            colour = curve_colour(0) if number == ALL_CRACKS else crack_colour(number)
            self.curves[number] = self.plot(
                x,
                y,
                connect="finite",
                pen=pg.mkPen(colour, width=3 if number == chosen else 1),
                symbol="o",
                symbolSize=6,
                symbolPen=None,
                symbolBrush=colour,
            )
            error = np.nan_to_num(errors.get(number, np.zeros(len(y))))
            if (has := error > 0).any():
                self.bars[number] = pg.ErrorBarItem(
                    x=x[has], y=y[has], height=2 * error[has], beam=np.ptp(x) / 40, pen=colour
                )
                self.addItem(self.bars[number])
            ends += [np.nanmin(y - error), np.nanmax(y + error)]
        every = len(self._places) // 10 + 1
        ticks = None if loads else [[(place, str(place)) for place in self._places[::every]]]
        self.getAxis("bottom").setTicks(ticks)
        self.set_axis_titles(load_title(unit) if loads else "Stage", growth.title)
        self.set_legend([(curve, curve_name(number)) for number, curve in self.curves.items()])
        self.legend.setOffset((6, 4))  # Cracks grow toward the upper right.
        self.setYRange(min(ends), max(ends), padding=0.06)

    def draw_histograms(self, histograms: Histograms, names: Sequence[str]) -> None:
        """Draw the widths of each stage. `mark` then names them."""
        self._empty()
        edges, areas, titles = histograms
        self._names = names
        self.histograms = [
            self.plot(edges, area, stepMode="center", pen=curve_colour(index))
            for index, area in enumerate(areas)
        ]
        self.getAxis("bottom").setTicks(None)
        self.set_axis_titles(*titles)
        self.legend.setOffset((-6, 4))
        self.setYRange(0, np.max(areas), padding=0.06)

    def mark(self, stage: int) -> None:
        self.marker.setVisible(stage < len(self._places))
        if stage < len(self._places):
            self.marker.setValue(self._places[stage])
        for index, curve in enumerate(self.histograms):
            curve.setFillLevel(0 if index == stage else None)
            curve.setBrush(f"{curve_colour(index)}70")
        if self.histograms:
            entries = list(zip(self.histograms, self._names, strict=True))
            self.set_legend(entries if len(entries) <= _MOST_NAMED else entries[stage : stage + 1])

    def _empty(self) -> None:
        for item in (*self.curves.values(), *self.bars.values(), *self.histograms):
            self.removeItem(item)
        self.curves, self.bars, self.histograms, self._places = {}, {}, [], ()
