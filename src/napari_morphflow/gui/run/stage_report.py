"""How far to trust the stage on view: its warnings, quality measures and noise floor."""

from qtpy.QtWidgets import QWidget

from napari_morphflow.gui.run.controller import Controller
from napari_morphflow.gui.view.map_data import has_scans
from napari_morphflow.gui.widgets import Message, button, column, row
from napari_morphflow.gui.worker import Job
from napari_morphflow.io.loads import load_text
from napari_morphflow.pipeline.cracks import Cracks, find_cracks
from napari_morphflow.pipeline.result import Result
from napari_morphflow.pipeline.stage_names import warnings_of
from napari_morphflow.pipeline.sureness import Sureness, sureness

_ON_REFERENCE = "This is the reference. Move the stage slider to see the maps."


class StageReport(QWidget):
    def __init__(self, controller: Controller, dock: QWidget) -> None:
        super().__init__()
        self._controller, self._view = controller, controller.view
        self._described: Result | None = None
        self.title, self.warnings, self.quality, self.noise = (Message(self) for _ in range(4))
        self.measure_noise = button(
            "Noise floor",
            "If there was no load between the reference and this stage, its field is pure error: "
            "report the bias and the scatter.",
            self._measure_noise,
        )
        self.sure = Message(self)
        self.show_unsure = button(
            "Show uncertainty",
            "Colour the places where the displacement is not to be trusted.",
            self._show_unsure,
        )
        self.quality_job, self.noise_job, self.sure_job = Job(dock), Job(dock), Job(dock)
        self.sure_job.succeeded.connect(self._show_sureness)
        self.sure_job.failed.connect(self.sure.warn)
        self.show_unsure.hide()
        self.quality_job.succeeded.connect(self.quality.say)
        self.quality_job.failed.connect(self.quality.warn)
        self.noise_job.succeeded.connect(self._show_noise)
        self.noise_job.failed.connect(self.noise.warn)

        # The warnings are left out, for the top of the page.
        buttons = row(self.show_unsure, self.measure_noise)
        column(self, self.title, self.sure, self.quality, buttons, self.noise)
        for signal in (self._view.changed, self._view.stage_changed, controller.job.ended):
            signal.connect(self.refresh)
        controller.maps.drawn.connect(self.refresh)
        controller.maps.job.failed.connect(self.refresh)
        self.refresh()

    def refresh(self) -> None:
        view = self._view
        stage = view.stages[view.stage] if 0 < view.position <= len(view.stages) else None
        self.title.say(_title(stage) if stage else "" if view.position else _ON_REFERENCE)
        self.warnings.warn("\n".join(warnings_of(view.stages)))
        self.measure_noise.setVisible(stage is not None)
        if stage is not self._described:
            self._described = None
            self.show_unsure.hide()
            jobs = self.quality_job, self.noise_job, self.sure_job
            for job, message in zip(jobs, (self.quality, self.noise, self.sure), strict=True):
                job.abandon()
                message.say("")
            # A run in progress needs the cores more, and so does the first picture of a map.
            is_busy = self._controller.job.running or self._controller.maps.job.running
            if stage is not None and not is_busy:
                self._described = stage
                self.sure_job.start(lambda _: sureness(stage))
                if has_scans([stage]):
                    self.quality.say("Measuring the quality…")
                    self.quality_job.start(lambda _: stage.quality().summary)

    def _show_sureness(self, found: Sureness | None) -> None:
        if found is not None:
            (self.sure.warn if found.is_worrying else self.sure.say)(found.summary)
            self.show_unsure.show()

    def _show_unsure(self) -> None:
        self._controller.maps.choose(name="uncertainty")
        self._view.changed.emit()  # The list of maps follows.

    def _measure_noise(self) -> None:
        stage, gauge = self._view.stages[self._view.stage], self._controller.maps.choice.gauge
        self.noise.say("Measuring the noise floor…")
        known = self._view.cracks and self._view.cracks[self._view.stage]
        scheduler = self._view.scheduler

        def measure(_: object) -> tuple[str, str]:
            cracks = known if isinstance(known, Cracks) else find_cracks(stage, scheduler=scheduler)
            cause = "has cracked" if len(cracks) else "is under load" if stage.load else ""
            return stage.noise_floor(gauge=gauge).summary, cause

        self.noise_job.start(measure)

    def _show_noise(self, measured: tuple[str, str]) -> None:
        summary, cause = measured
        if cause:
            self.noise.warn(
                f"This stage {cause}, so these figures include real deformation. For the noise "
                f"floor, repeat the reference scan without load.\n{summary}"
            )
        else:
            self.noise.say(summary)


def _title(stage: Result) -> str:
    load = "" if stage.load is None else f", at load {load_text(stage.load, stage.load_unit)}"
    return f"Quality of {stage.label or 'the match'}{load}" if has_scans([stage]) else ""
