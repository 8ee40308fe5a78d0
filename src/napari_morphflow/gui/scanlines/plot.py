"""The plot of the scanline dock, with its gauge markers and its hover."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pyqtgraph as pg
from qtpy.QtCore import QEvent, QPointF, Qt, Signal

from napari_morphflow.analysis.profile import Profile, distance_axis, shared_title
from napari_morphflow.gui.plot_style import ThemedPlot, curve_pen

_LONGEST_LEGEND = 10
_LONGEST_NAME = 28


class Curve(NamedTuple):
    profile: Profile
    colour: int
    dash: int = 0


class ScanlinePlot(ThemedPlot):
    """Positions in its signals are fractions of the current line."""

    gauge_moved = Signal(float, float)
    hovered = Signal(object)  # None when the pointer leaves the line
    clicked = Signal(float)

    def __init__(self, viewer: Any) -> None:
        super().__init__(viewer, height=320)
        self.curves: list[Curve] = []
        self.markers = [pg.InfiniteLine(movable=True) for _ in range(2)]
        self._items: list[pg.PlotCurveItem] = []
        self._cursor = pg.InfiniteLine()
        self._length = 0.0  # of the current line, in the unit of the axis
        self._heights: tuple[float, float] | None = None
        for item in (*self.markers, self._cursor):
            item.hide()
            item.setZValue(1)
            self.addItem(item, ignoreBounds=True)
        for marker in self.markers:
            marker.addMarker("v", position=1, size=9)
            marker.addMarker("^", position=0, size=9)
            marker.setCursor(Qt.CursorShape.SizeHorCursor)
            marker.sigDragged.connect(self._on_marker)
        self.setMouseEnabled(x=False, y=False)
        self.plotItem.hideButtons()
        self.plotItem.getAxis("left").setWidth(58)  # Or it would jump about during a drag.
        self.scene().sigMouseMoved.connect(self._on_hover)
        self.scene().sigMouseClicked.connect(self._on_click)
        self.theme_changed.connect(self._colour_markers)
        self._colour_markers()

    def show_curves(self, curves: Sequence[Curve], length: float, keep_heights: bool) -> None:
        """Draw the curves. `length` is that of the current line, in the unit of their distances.

        With `keep_heights` the vertical range only grows, so that stages can be compared.
        """
        self.curves = list(curves)
        while len(self._items) < len(curves):
            self._items.append(pg.PlotCurveItem(antialias=True))
            self.plotItem.vb.addItem(self._items[-1], ignoreBounds=True)
        for item in self._items[len(curves) :]:
            item.hide()
        if not curves:
            self._length = 0.0
            self.set_legend([])
            self.set_axis_titles("", "")
            self._mark(None)
            self.plotItem.vb.setRange(xRange=(0, 1), yRange=(0, 1))
            return
        first = curves[0].profile
        longest = max(curve.profile.distance[-1] for curve in curves)
        factor, unit = distance_axis(longest, first.distance_unit)
        self._length = length * factor
        entries = []
        for item, (profile, colour, dash) in zip(self._items, curves, strict=False):
            pen = curve_pen(colour, dash)
            item.setData(profile.distance * factor, profile.values, pen=pen, connect="finite")
            item.show()
            entries.append((item, _shortened(profile.name)))
        self.set_axis_titles(f"Distance ({unit})", shared_title([c.profile for c in curves]))
        self.set_legend(entries if 1 < len(entries) <= _LONGEST_LEGEND else [])
        self._fit(longest * factor, keep_heights)

    def show_gauge(self, gauge: tuple[float, float] | None) -> None:
        for marker in self.markers:
            marker.setVisible(gauge is not None and self._length > 0)
        if gauge is not None and not any(marker.moving for marker in self.markers):
            for marker, fraction in zip(self.markers, gauge, strict=True):
                marker.setBounds((0, self._length))
                marker.setValue(fraction * self._length)

    def leaveEvent(self, event: QEvent) -> None:
        self._mark(None)
        super().leaveEvent(event)

    def _fit(self, longest: float, keep_heights: bool) -> None:
        values = np.concatenate([curve.profile.values for curve in self.curves])
        values = np.append(values, self._heights if keep_heights and self._heights else ())
        values = values[np.isfinite(values)]
        self._heights = (values.min(), values.max()) if values.size else None
        low, high = self._heights or (0.0, 1.0)
        span = high - low or abs(high) or 1.0
        # The legend gets room of its own above the curves.
        legend = len(self.legend.items) * 1.35 * self.fontMetrics().height()
        covered = min(legend / max(self.plotItem.vb.height(), 1), 0.4)
        headroom = 0.06 + covered / (1 - covered)
        self.plotItem.vb.setRange(
            xRange=(-0.02 * longest, 1.02 * longest),
            yRange=(low - 0.06 * span, high + headroom * span),
            padding=0,
        )

    def _fraction_at(self, position: QPointF) -> float | None:
        box = self.plotItem.vb
        if self._length <= 0 or not box.sceneBoundingRect().contains(position):
            return None
        fraction = box.mapSceneToView(position).x() / self._length
        return fraction if 0 <= fraction <= 1 else None

    def _on_hover(self, position: QPointF) -> None:
        self._mark(self._fraction_at(position))

    def _on_click(self, event: Any) -> None:
        if (fraction := self._fraction_at(event.scenePos())) is not None:
            self.clicked.emit(fraction)

    def _mark(self, fraction: float | None) -> None:
        self._cursor.setVisible(fraction is not None)
        self._cursor.setValue((fraction or 0) * self._length)
        self.hovered.emit(fraction)

    def _on_marker(self) -> None:
        if self._length > 0:
            first, last = sorted(min(marker.value() / self._length, 1) for marker in self.markers)
            if first < last:
                self.gauge_moved.emit(first, last)

    def _colour_markers(self) -> None:
        self._cursor.setPen(pg.mkPen(self.text_colour, style=Qt.PenStyle.DotLine))
        for marker in self.markers:
            marker.setPen(pg.mkPen(self.text_colour, style=Qt.PenStyle.DashLine))
            marker.setHoverPen(pg.mkPen(self.text_colour, width=3))


def _shortened(name: str) -> str:
    half = _LONGEST_NAME // 2
    return name if len(name) <= _LONGEST_NAME else f"{name[: half - 1]}…{name[-half:]}"
