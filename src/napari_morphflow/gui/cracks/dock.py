"""The dock that finds the cracks, lists them, and plots their growth."""

import math
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from napari import Viewer
from qtpy.QtCore import QSignalBlocker, QSize
from qtpy.QtWidgets import QComboBox, QDoubleSpinBox, QLabel, QProgressBar, QVBoxLayout

from napari_morphflow.analysis.cracks.model import deformed_position
from napari_morphflow.analysis.cracks.table import rounded_text
from napari_morphflow.gui import dialogs
from napari_morphflow.gui.cracks.layers import CrackLayers
from napari_morphflow.gui.cracks.plot import CrackPlot
from napari_morphflow.gui.cracks.table import CrackTable
from napari_morphflow.gui.docks import Dock
from napari_morphflow.gui.view.run_view import RunFollower
from napari_morphflow.gui.widgets import (
    Message,
    button,
    check_box,
    narrow_combo,
    plain_tooltip,
    row,
    set_choices,
)
from napari_morphflow.gui.worker import Job
from napari_morphflow.pipeline.cracks import (
    SENSITIVITY_RANGE,
    CrackRow,
    Cracks,
)
from napari_morphflow.pipeline.exports.crack_growth import (
    HISTOGRAM,
    QUANTITIES,
    error_bars,
    export_crack_plot,
    growth,
    largest_cracks,
    loads_of,
)
from napari_morphflow.pipeline.exports.crack_table import export_crack_table
from napari_morphflow.pipeline.exports.crack_totals import density_unit, histograms, total
from napari_morphflow.pipeline.rejections import rejected_numbers, search_again
from napari_morphflow.pipeline.result import Result
from napari_morphflow.pipeline.stage_names import stage_title


class CrackDock(Dock):
    def __init__(self, napari_viewer: Viewer) -> None:
        super().__init__(napari_viewer)
        viewer = self._viewer
        self._run = RunFollower(viewer, self)
        self.layers: CrackLayers | None = None
        self._searched: list[Result] = []
        self._chosen: int | None = None
        self.job = Job(self)
        self._build(viewer)

        self.job.started.connect(self._enable)
        self.job.ended.connect(self._enable)
        self.job.progressed.connect(lambda share, _: self.progress.setValue(round(100 * share)))
        self.job.succeeded.connect(self._on_found)
        self.job.failed.connect(self.status.warn)
        self._run.restored.connect(self._restore)
        self._run.changed.connect(self._refresh)
        self._run.cracks_changed.connect(self._refresh)
        self._run.stage_changed.connect(self._show_stage)
        self.sensitivity.valueChanged.connect(self._on_sensitivity)
        self.table.picked.connect(self._go_to)
        self.colour_by.currentIndexChanged.connect(self._choose_layers)
        self.in_3d.toggled.connect(self._choose_layers)
        self.quantity.currentIndexChanged.connect(self._draw_plot)
        self.against.currentIndexChanged.connect(self._draw_plot)
        self._restore()

    def _build(self, viewer: Viewer) -> None:
        self.sensitivity = QDoubleSpinBox()
        self.sensitivity.setRange(*SENSITIVITY_RANGE)
        self.sensitivity.setDecimals(1)
        self.sensitivity.setSingleStep(0.1)
        self.sensitivity.setValue(1.0)
        self.sensitivity.setKeyboardTracking(False)
        self.sensitivity.setToolTip(
            plain_tooltip("At 1 the noise sets the threshold. 2 finds cracks half as wide.")
        )
        self.find_button = button("Find cracks", "Search every stage for cracks.", self._find)
        self.cancel_button = button("Cancel", "Stop the search.", self.job.cancel)
        self.progress = QProgressBar()
        self.finding, self.note, self.status = Message(), Message(), Message()
        self.table = CrackTable()
        self.colour_by = narrow_combo("What the colour of a crack stands for.")
        for name in ("number", "opening", "sliding"):
            self.colour_by.addItem(f"Colour: {name}", name)
        self.in_3d = check_box("3D surface", "Show the cracks alone, as surfaces to turn around.")
        self.reject_button = button(
            "Reject",
            "Leave the selected crack out of every stage, figure and export, or take that back.",
            self._toggle_rejection,
        )
        self.quantity = narrow_combo("What to plot: a figure of each crack, or of all together.")
        self.against = narrow_combo("The plot's horizontal axis. Loads are typed in the Run dock.")
        self.plot = CrackPlot(viewer)
        self.table_button = button(
            "Table…", "Save each crack at each stage as CSV.", self._export_table
        )
        self.totals_button = button(
            "Totals…",
            "Save each stage's totals and its histogram of widths as CSV.",
            partial(self._export_table, totals=True),
        )
        self.plot_button = button("Plot…", "Save as PNG, SVG or PDF.", self._export_plot)

        self._working = row(self.progress, self.cancel_button)
        self._looks = row(self.reject_button, self.colour_by, self.in_3d)
        self._axes = row(self.quantity, self.against)
        layout = QVBoxLayout(self)
        layout.setContentsMargins(6, 8, 6, 4)
        layout.addWidget(row(QLabel("Sensitivity"), self.sensitivity, self.find_button))
        for widget in (self._working, self.finding, self.note):
            layout.addWidget(widget)
        layout.addWidget(self.table, stretch=3)
        layout.addWidget(self._looks)
        layout.addWidget(self._axes)
        layout.addWidget(self.plot, stretch=3)
        layout.addStretch()
        layout.addWidget(self.status)
        layout.addWidget(
            row(QLabel("Export"), self.table_button, self.totals_button, self.plot_button)
        )
        font = self.finding.font()
        font.setBold(True)
        self.finding.setFont(font)

    def sizeHint(self) -> QSize:
        return QSize(330, 560)

    @property
    def _cracks(self) -> list[Cracks]:
        return (self._run.view and self._run.view.cracks) or []

    @property
    def _stages(self) -> list[Result]:
        return self._run.view.stages if self._run.view else []

    def _find(self) -> None:
        if (view := self._run.view) is None:
            return
        stages, sensitivity = list(self._stages), self.sensitivity.value()
        earlier, scheduler = self._cracks or view.outdated_cracks, view.scheduler
        self._chosen = None
        self._start(lambda: search_again(stages, earlier, sensitivity, scheduler))

    def _toggle_rejection(self) -> None:
        cracks, number = self._cracks, self._chosen
        if number is None:
            return
        numbers = rejected_numbers(cracks) ^ {number}
        rows = [[row for row in _all_rows(stage) if row.number == number] for stage in cracks]
        note = f"Crack {number} counts again."
        if number in numbers:
            note = f"Crack {number} is rejected at every stage."
            if parents := sorted({parent for own in rows for row in own for parent in row.parents}):
                note += f" That includes what it took over from {', '.join(map(str, parents))}."
        pairs = list(zip(cracks, rows, strict=True))
        self._start(lambda: ([s.rejecting(numbers) if own else s for s, own in pairs], note))

    def _start(self, make: Callable[[], tuple[list[Cracks], str]]) -> None:
        """Make new cracks for the stages on view, and a note for the user."""
        self._searched = list(self._stages)
        self.status.say("")
        self.progress.setValue(0)

        def work(_: object) -> tuple[list[Cracks], str]:
            cracks, note = make()
            for stage in cracks:
                _all_rows(stage)  # They are kept, and can be too slow for the main thread.
            return cracks, note

        self.job.start(work)

    def _on_sensitivity(self) -> None:
        if self._cracks or self.job.running:
            self._find()

    def _on_found(self, made: tuple[list[Cracks], str]) -> None:
        if self._run.view is not None and self._searched == self._stages:
            self._run.view.cracks, note = made
            self.status.say(note)

    def _restore(self) -> None:
        view = self._run.view
        if view is not None and (self.layers is None or self.layers.view is not view):
            self.layers = CrackLayers.of(view)
            self.layers.drawn.connect(self._on_layers_drawn)
            self.layers.job.failed.connect(self.status.warn)
        state = view.state.get("cracks", {}) if view else {}
        self._offer_plots()
        for name, combo in self._choices().items():
            with QSignalBlocker(combo):
                combo.setCurrentIndex(max(combo.findData(state.get(name, combo.currentData())), 0))
        self._on_layers_drawn()
        self._choose_layers()
        self._refresh()

    def _choices(self) -> dict[str, QComboBox]:
        return {"colour_by": self.colour_by, "quantity": self.quantity, "against": self.against}

    def _remember(self) -> None:
        if self._run.view is not None and self._cracks:
            choices = {name: combo.currentData() for name, combo in self._choices().items()}
            self._run.view.state["cracks"] = choices

    def _offer_plots(self) -> None:
        plots = [HISTOGRAM] if len(self._stages) == 1 else list(QUANTITIES)
        if len(plots) != self.quantity.count():
            set_choices(self.quantity, [(QUANTITIES[name], name) for name in plots])
            with QSignalBlocker(self.quantity):
                self.quantity.setCurrentIndex(max(self.quantity.findData("mean_opening"), 0))
        has_loads = self._stages and all(stage.load is not None for stage in self._stages)
        names = ("load", "stage") if has_loads else ("stage",)
        if names != tuple(map(self.against.itemData, range(self.against.count()))):
            with QSignalBlocker(self.against):
                self.against.clear()
            set_choices(self.against, [(f"against {name}", name) for name in names])

    def _refresh(self) -> None:
        if self._searched != self._stages:
            self.job.cancel()
            self._searched, self._chosen = [], None
        if self._cracks and not self.job.running:
            with QSignalBlocker(self.sensitivity):
                self.sensitivity.setValue(self._cracks[0].sensitivity)
        self._offer_plots()
        self._draw_plot()
        self._show_stage()
        self._enable()

    def _enable(self) -> None:
        cracks = self._cracks
        self._working.setVisible(self.job.running)
        self.find_button.setEnabled(bool(self._stages) and not self.job.running)
        for widget in (self.table, self._looks):
            widget.setVisible(any(map(_all_rows, cracks)))
        for widget in (self._axes, self.plot, self.plot_button):
            widget.setVisible(any(cracks))
        self.against.setVisible(self.quantity.currentData() != HISTOGRAM)
        self.table_button.setEnabled(any(cracks))
        self.totals_button.setEnabled(bool(cracks))
        self.reject_button.setEnabled(bool(self.table.selectedItems()) and not self.job.running)
        is_rejected = self._chosen in rejected_numbers(cracks)
        self.reject_button.setText("Restore" if is_rejected else "Reject")

    def _on_layers_drawn(self) -> None:
        with QSignalBlocker(self.in_3d):
            self.in_3d.setChecked(self.layers is not None and self.layers.in_3d)

    def _choose_layers(self) -> None:
        if self.layers is not None:
            self.layers.choose(self.colour_by.currentData(), self.in_3d.isChecked())
        self._remember()

    def _plotted(self) -> list[int]:
        kept = {row.number for stage in self._cracks for row in stage.table}
        return sorted(kept.intersection([*largest_cracks(self._cracks), self._chosen]))

    def _draw_plot(self) -> None:
        if self._run.view is not None and any(cracks := self._cracks):
            quantity, numbers = self.quantity.currentData(), self._plotted()
            if quantity == HISTOGRAM:
                self.plot.draw_histograms(histograms(cracks), list(map(stage_title, cracks)))
            else:
                self.plot.draw(
                    growth(cracks, quantity, numbers),
                    error_bars(cracks, quantity, numbers),
                    loads_of(cracks) if self.against.currentData() == "load" else None,
                    cracks[0].load_unit,
                    self._chosen,
                )
            self.plot.mark(self._run.view.stage)
        self._remember()
        self._enable()

    def _show_stage(self) -> None:
        view, cracks = self._run.view, self._cracks
        if view is None or not cracks:
            self.table.fill(None, None)
            self.finding.say("")
            hint = (
                "Press Find cracks." if self._stages else "Measure a field in the Run dock first."
            )
            self.note.say(hint)
            return
        self.table.fill(cracks[view.stage], self._chosen)
        self.finding.say(cracks[view.stage].summary)
        self.note.say(_context(cracks, view.stage, view.stages[view.stage]))
        self.plot.mark(view.stage)
        self._enable()

    def _go_to(self, crack: CrackRow) -> None:
        if (view := self._run.view) is None or self.layers is None:
            return
        centre = np.array(crack.centre)
        cracks = self._cracks[view.stage]
        if view.raw:
            centre = deformed_position(cracks.rejecting(()), centre)
        view.go_to(np.rint(centre / cracks.step) * cracks.step)
        self.layers.select(crack.number)
        self._chosen = crack.number
        self._draw_plot()

    def _export_table(self, totals: bool = False) -> None:
        name = "crack-totals" if totals else "cracks"
        path = dialogs.ask_for_file(self, "Export the crack table", name, {".csv": "Table"})
        self._export(partial(export_crack_table, self._cracks, totals=totals), path)

    def _export_plot(self) -> None:
        kinds = {".png": "Picture", ".svg": "Drawing", ".pdf": "Document"}
        export = partial(
            export_crack_plot,
            self._cracks,
            quantity=self.quantity.currentData(),
            against_load=self.against.currentData() == "load",
            numbers=self._plotted(),
        )
        self._export(export, dialogs.ask_for_file(self, "Export the plot", "cracks", kinds))

    def _export(self, export: Callable[..., None], path: Path | None) -> None:
        if path is None:
            return
        try:
            export(path, overwrite=True)
        except (OSError, ValueError) as error:
            self.status.warn(str(error))
        else:
            self.status.say(f"Saved {path.name}.")


def _all_rows(cracks: Cracks) -> tuple[CrackRow, ...]:
    return (*cracks.table, *cracks.rejected)


def _context(stages: list[Cracks], index: int, result: Result) -> str:
    """Say what the finding of a single stage does not."""
    notes = []
    if (cracks := stages[index]) and not math.isnan(cracks.area_density):
        area, volume = (total([cracks], name)[1][0] for name in ("area_density", "volume_fraction"))
        notes.append(
            f"Crack area {rounded_text(area, 2)} {density_unit(cracks.unit)[1]}, "
            f"volume {rounded_text(volume, 2)}%."
        )
    if len(stages) > 1:
        first = next((stage for stage in stages if stage), None)
        none = "All cracks are rejected." if rejected_numbers(stages) else "No stage has a crack."
        notes.append(f"First crack at {first.label}." if first else none)
    if (step := stages[0].step) > 1:
        notes.append(f"From the 1/{step} preview: refine it for exact figures.")
    if result.refined:
        notes.append("Only the refined parts were searched.")
    return " ".join(notes)
