"""The dock that plots gauges and mean strains against the load, and compares runs."""

import math
from pathlib import Path

import numpy as np
import pyqtgraph as pg
from napari import Viewer
from qtpy.QtCore import QSignalBlocker, QSize
from qtpy.QtGui import QShowEvent
from qtpy.QtWidgets import QVBoxLayout

from napari_morphflow.gui import dialogs
from napari_morphflow.gui.curves.subjects import SUBJECTS, CurveSource
from napari_morphflow.gui.docks import Dock
from napari_morphflow.gui.plot_style import ThemedPlot, crack_colour, curve_colour, curve_pen
from napari_morphflow.gui.scanlines.latest import single_shot
from napari_morphflow.gui.view.run_view import KeptRun, RunFollower
from napari_morphflow.gui.widgets import (
    Message,
    button,
    labelled,
    line_edit,
    narrow_combo,
    read_number,
    row,
    set_choices,
)
from napari_morphflow.gui.worker import Job
from napari_morphflow.pipeline.curves import LoadCurve
from napari_morphflow.pipeline.exports.curves import AGAINST, chart, export_curves, have_loads
from napari_morphflow.pipeline.exports.load_log import (
    LogChart,
    axes_of,
    export_load_log,
    log_chart,
    log_of,
)
from napari_morphflow.pipeline.saved.drawn import for_curves
from napari_morphflow.pipeline.saved.run import open_run

_FORMATS = {".csv": "Table", ".png": "Picture", ".svg": "Vector picture", ".pdf": "Document"}
_LOG = "log: "  # starts a subject that is a column of the machine's log
_REST_MS = 150  # A line that is being dragged is measured once it rests.


class CurveDock(Dock):
    def __init__(self, napari_viewer: Viewer) -> None:
        super().__init__(napari_viewer)
        self._run = RunFollower(self._viewer, self)
        self._source = CurveSource()
        self._curves: list[list[LoadCurve]] = []
        self.items: list[pg.PlotDataItem] = []
        self.job, self.opening = Job(self), Job(self)
        self.soon = single_shot(self, _REST_MS, self._measure)
        self._build()

        self.job.succeeded.connect(self._draw)
        self.opening.succeeded.connect(self._add)
        for job in (self.job, self.opening):
            job.failed.connect(self.message.warn)
        for signal in (self._run.changed, self._run.marks_changed):
            signal.connect(self.soon.start)
        for combo in (self.subject, self.against):
            combo.currentIndexChanged.connect(self._on_choice)
        self.area.editingFinished.connect(self._on_area)
        self._run.restored.connect(self._restore)
        self._restore()

    def _build(self) -> None:
        self.subject = narrow_combo(
            "The gauge of each scanline, or the mean strain of all that was measured and of each "
            "region that is drawn in the Run dock."
        )
        self.subject.setMaxVisibleItems(len(SUBJECTS))
        self.against = narrow_combo("The plot's other axis. Loads are typed in the Run dock.")
        set_choices(self.against, [(name.capitalize(), name) for name in AGAINST])
        self.area = line_edit("in mm²", "The specimen's cross-section, which the load acts on.")
        self.plot = ThemedPlot(self._viewer, height=320)
        self.plot.setMouseEnabled(False, False)
        self.plot.hideButtons()
        self.message = Message()
        self.keep = button(
            "Keep this run", "Keep it in the plot, to compare with the next.", self._keep
        )
        self.add = button("Add saved run…", "Compare with a saved run.", self._open)
        self.clear = button("Clear", "Take the other runs out of the plot.", self._clear)
        self.export_button = button("Export…", "Save as CSV, PNG, SVG or PDF.", self._export)

        self._area_row = labelled(("Area (mm²)", self.area))
        layout = QVBoxLayout(self)
        layout.setContentsMargins(6, 8, 6, 4)
        layout.addWidget(labelled(("Plot", self.subject), ("Against", self.against)))
        layout.addWidget(self._area_row)
        layout.addWidget(self.plot, stretch=1)
        for widget in (self.message, row(self.keep, self.add, self.clear), self.export_button):
            layout.addWidget(widget)

    def sizeHint(self) -> QSize:
        return QSize(330, 560)

    def showEvent(self, event: QShowEvent | None) -> None:
        super().showEvent(event)
        self._measure()

    def _restore(self) -> None:
        self._offer_subjects()
        view = self._run.view
        state = view.state if view else {}
        chosen = {"subject": None if view and view.scanlines else "zz"} | state.get("curves", {})
        for name, combo in (("subject", self.subject), ("against", self.against)):
            with QSignalBlocker(combo):
                combo.setCurrentIndex(max(combo.findData(chosen.get(name)), 0))
        self.soon.start()

    def _offer_subjects(self) -> None:
        log = log_of(self._run.view.stages) if self._run.view else None
        axes = axes_of(log) if log else []
        choices = [(title, name) for name, title in SUBJECTS.items()]
        choices += [(f"Machine: load against {title}", _LOG + title) for title in axes]
        if choices != [
            (self.subject.itemText(i), self.subject.itemData(i))
            for i in range(self.subject.count())
        ]:
            set_choices(self.subject, choices)

    @property
    def _log_axis(self) -> str | None:
        subject: str = self.subject.currentData()
        return subject.removeprefix(_LOG) if subject.startswith(_LOG) else None

    @property
    def _area(self) -> float | None:
        return self._run.view.state.get("report", {}).get("area") if self._run.view else None

    @property
    def _axis(self) -> str:
        has_loads = have_loads([curve for run in self._curves for curve in run])
        return self.against.currentData() if has_loads else "stage"

    def _on_choice(self) -> None:
        if (view := self._run.view) is not None:
            choice = {"subject": self.subject.currentData(), "against": self.against.currentData()}
            view.state["curves"] = choice
        self._measure()

    def _on_area(self) -> None:
        try:
            area = read_number(self.area.text().removesuffix("mm²"), "The area")
            if area is not None and area <= 0:
                raise ValueError(f"The area is {area:g}. Type one above 0.")
        except ValueError as error:
            self.message.warn(str(error))
            return
        if (view := self._run.view) is not None:
            view.set_report_field("area", area)
        self._draw(self._curves)

    def _own_run(self, name: str) -> KeptRun | None:
        view = self._run.view
        if view is None or not view.stages:
            return None
        return KeptRun(name, list(view.stages), list(view.scanlines), for_curves(view.state))

    def _measure(self) -> None:
        self.soon.stop()
        view, own = self._run.view, self._own_run("")
        if not self.area.hasFocus():
            self.area.setText("" if self._area is None else f"{self._area:g}")
        self._offer_subjects()
        axis = self._log_axis
        self.against.setEnabled(axis is None)
        self._area_row.setVisible(axis is None and self.against.currentData() == "stress")
        for widget in (self.keep, self.add):
            widget.setEnabled(own is not None)
        self.clear.setEnabled(bool(view and view.kept))
        if view is None or own is None:
            self.job.abandon()
            self._draw([])
        elif axis is not None:
            self.job.abandon()
            self._draw_log(log_chart(view.stages, axis))
        elif self.isVisible():
            runs = [own, *(run for run in view.kept if run.stages != own.stages)]
            subject = self.subject.currentData()
            self.message.say("Measuring…")
            self.job.start(lambda _: self._source.curves(runs, subject))

    def _draw(self, runs: list[list[LoadCurve]]) -> None:
        self._curves = runs
        for item in self.items:
            self.plot.removeItem(item)
        self.items = []
        self.plot.set_legend([])
        curves = [curve for run in runs for curve in run]
        self.export_button.setEnabled(bool(curves))
        if not curves:
            advice = "Draw a line in the Scanlines dock first, or choose a mean strain."
            self.message.say(advice if runs else "Measure a field in the Run dock first.")
            return
        try:
            lines, titles = chart(curves, self._axis, self._area)
        except ValueError as error:
            self.message.warn(str(error))
            return
        # A curve has the colour of its scanline, and the dashes and symbol of its run.
        styles = [(index, dash) for dash, run in enumerate(runs) for index in range(len(run))]
        for (_, x, y), (colour, dash) in zip(lines, styles, strict=True):
            symbol = {"symbol": "ostd"[dash % 4], "symbolSize": 7, "symbolPen": None}
            pen, brush = curve_pen(colour, dash, width=2), curve_colour(colour)
            self.items.append(self.plot.plot(x, y, pen=pen, symbolBrush=brush, **symbol))
        self.plot.enableAutoRange()
        if len(heights := {value for _, _, y in lines for value in y if math.isfinite(value)}) == 1:
            # Around a single value pyqtgraph shows ±0.5, in which any strain reads as zero.
            self.plot.setYRange(*sorted((0, 2 * heights.pop())))
        self.plot.set_axis_titles(*titles)
        self.plot.set_legend([(item, c.name) for item, c in zip(self.items, curves, strict=True)])
        lacks_loads = self._axis != self.against.currentData()
        self.message.say("Not every stage has a load. Type them in the Run dock." * lacks_loads)

    def _draw_log(self, drawn: LogChart) -> None:
        self._draw([])
        self.message.say("")
        self.export_button.setEnabled(True)
        self.items.append(self.plot.plot(drawn.x, drawn.y, pen=curve_pen(0)))
        for name, x, y in drawn.marks:
            is_right = x > (np.nanmin(drawn.x) + np.nanmax(drawn.x)) / 2  # Labels point inwards.
            label = pg.TextItem(name, self.plot.text_colour, anchor=(float(is_right), 1))
            label.setPos(x, y)
            self.plot.addItem(label)
            dot = self.plot.plot([x], [y], symbol="o", symbolSize=7, symbolBrush=crack_colour(1))
            self.items += [label, dot]
        self.plot.enableAutoRange()
        self.plot.set_axis_titles(*drawn.titles)

    def _keep(self) -> None:
        if (view := self._run.view) is not None:
            name = view.path.stem if view.path else f"Run {len(view.kept) + 1}"
            if (run := self._own_run(name)) and all(k.stages != run.stages for k in view.kept):
                view.kept.append(run)
                self.clear.setEnabled(True)
                self.message.say(f"Kept as {name}. The next run is plotted beside it.")

    def _open(self) -> None:
        def read(path: Path) -> KeptRun:
            run = open_run(path)
            return KeptRun(path.stem, run.stages, run.scanlines, for_curves(run.state))

        if path := dialogs.choose_folder(self, "A saved run to compare with"):
            self.opening.start(lambda _: read(path))

    def _add(self, run: KeptRun) -> None:
        if (view := self._run.view) is not None:
            view.kept.append(run)
            self._measure()

    def _clear(self) -> None:
        if (view := self._run.view) is not None:
            view.kept.clear()
            self._measure()

    def _export(self) -> None:
        if (path := dialogs.ask_for_file(self, "Export the curves", "curves", _FORMATS)) is None:
            return
        curves = [curve for run in self._curves for curve in run]
        area = self._area if self._axis == "stress" else None
        try:
            if (view := self._run.view) and self._log_axis:
                export_load_log(view.stages, path, against=self._log_axis, overwrite=True)
            else:
                export_curves(curves, path, against=self._axis, area=area, overwrite=True)
        except (ValueError, OSError) as error:
            self.message.warn(str(error))
        else:
            self.message.say(f"Wrote {path}.")
