"""The first page of the main dock: what to measure, and how."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

from napari.components import ViewerModel
from qtpy.QtCore import QSignalBlocker, Signal
from qtpy.QtWidgets import QWidget

from napari_morphflow.gui import dialogs
from napari_morphflow.gui.run.parameter_form import ParameterForm
from napari_morphflow.gui.run.region_controls import RegionControls
from napari_morphflow.gui.run.request import Machine, RunRequest, StageName
from napari_morphflow.gui.run.scan_picker import ScanPicker
from napari_morphflow.gui.run.stage_table import StageRow
from napari_morphflow.gui.view.placement import Placement
from napari_morphflow.gui.view.run_view import RunView
from napari_morphflow.gui.view.scan_layers import mask_of, open_mask, open_scan
from napari_morphflow.gui.widgets import (
    Message,
    button,
    column,
    folded,
    labelled,
    line_edit,
    narrow_combo,
    resolution_name,
    row,
    set_choices,
)
from napari_morphflow.io.loads import load_text
from napari_morphflow.pipeline.engine.resources import (
    Resources,
    check_memory,
    memory_needed,
    needs_store,
)
from napari_morphflow.pipeline.levels import step_of
from napari_morphflow.pipeline.measuring import windows_for
from napari_morphflow.pipeline.parameter_file import read_parameters, write_parameters
from napari_morphflow.pipeline.parameters import Parameters
from napari_morphflow.pipeline.regions import bounds_of
from napari_morphflow.pipeline.result import Result
from napari_morphflow.pipeline.saved.drawn import for_a_run, from_records

_END_LEVELS = (9, 6, 3, 0)


class SetupPanel(QWidget):
    complained = Signal(str)

    def __init__(self, viewer: ViewerModel, dock: QWidget) -> None:
        super().__init__()
        self._viewer = viewer
        self.picker = ScanPicker(viewer)
        self.regions = RegionControls(viewer, self.picker, dock)
        self.region_part = folded("Region and mask", self.regions)
        self.form = ParameterForm()
        self.resolution = narrow_combo(
            "A preview is quick, and shows whether and where the specimen has cracked. "
            "You can refine it afterwards."
        )
        self.memory = Message()
        self.output = line_edit(
            "not needed",
            "A folder (.zarr) into which the run is written as it goes. It lets a run be larger "
            "than the memory, and go on where it was interrupted.",
        )
        self.memory_limit = line_edit("automatic", "The most memory to use, such as 4GB.")
        self.scheduler = line_edit(
            "this computer",
            "The address of a Dask scheduler on a trusted network, such as tcp://node1:8786.",
        )
        self.browse = button("…", "Choose where to write the run.", self._browse)
        self.advanced = folded("Advanced", self._advanced_part())

        self._output_row = labelled(("Write to", row(self.output, self.browse)))
        resolution = labelled(("Resolution", self.resolution))
        parts = (self.memory, self._output_row, self.region_part, self.advanced)
        column(self, self.picker, resolution, *parts)

        self.region_part.toggled.connect(self.regions.show_outlines)
        self.resolution.currentIndexChanged.connect(self._on_resolution)
        for signal in (
            self.picker.changed,
            self.form.changed,
            self.regions.changed,
            self.advanced.toggled,
            self.output.textChanged,
            self.memory_limit.editingFinished,
        ):
            signal.connect(self._describe)
        self._describe()

    def machine(self) -> Machine:
        output = self.output.text().strip().strip('"')
        return Machine(
            memory_limit=self.memory_limit.text().strip() or None,
            scheduler=self.scheduler.text().strip() or None,
            output=Path(output).expanduser() if output else None,
        )

    def request(self) -> RunRequest:
        """Return the run that the page describes, or raise a ValueError that says what is amiss."""
        picker = self.picker
        picker.apply_voxel_size()
        reference, stages = picker.reference_scan, picker.stages.used
        if reference is None:
            raise ValueError("There are no scans. Open a reference and a deformed scan first.")
        scans = [reference.volume(), *(stage.scan.volume() for stage in stages)]
        if not stages:
            raise ValueError("No deformed scan is ticked. Open one, and tick it in the table.")
        mask = picker.mask_layer.currentData()
        return RunRequest(
            scans=scans,
            labels=[stage.label or stage.scan.name for stage in stages],
            loads=picker.stages.loads(),
            mask=None if mask is None else mask_of(mask),
            regions=for_a_run(self.regions.drawn),
            parameters=self.form.parameters(),
            machine=self.machine(),
            placement=Placement.of_layer(reference.layer),
            has_stage_axis=len(stages) > 1 or reference.frame is not None,
        )

    def restore(self, view: RunView) -> None:
        """Describe the run on view, as far as its scans are at hand."""
        stages = view.stages
        self.form.set_parameters(stages[0].parameters)
        volumes = [stages[0].reference, *(stage.deformed for stage in stages)]
        if None in volumes:
            return
        names = ["Reference", *(stage.label or "Deformed" for stage in stages)]
        drawn = from_records(view.state.get("regions", ()))
        reference, *scans = (
            open_scan(self._viewer, volume, view.placement, name)
            for volume, name in zip(filter(None, volumes), names, strict=True)
        )
        rows = [StageRow.of(scan, stage) for scan, stage in zip(scans, stages, strict=True)]
        reference.given["regions"] = drawn
        mask = None if view.state.get("mask_is_drawn") else stages[0].given_mask
        self.picker.choose(reference, rows, mask and open_mask(self._viewer, mask, reference))
        self.picker.take_voxel_size(stages[0].voxel_size)
        self.regions.refresh()

    def names_of(self, stages: Sequence[Result]) -> list[StageName]:
        """Return what the table gives each stage, if it lists its scan."""
        names = []
        for stage in stages:
            rows = (
                row
                for row in self.picker.stages.rows
                if stage.deformed
                and (row.scan.shows(stage.deformed) or row.scan.name == stage.deformed.name)
            )
            row = next(rows, None)
            load = load_text(stage.load, stage.load_unit)
            own = stage.label, load, stage.load_log, stage.log_rows
            names.append((row.label or row.scan.name, row.load, *row.logged) if row else own)
        return names

    def _advanced_part(self) -> QWidget:
        self.defaults = self._setter("Defaults", "Use the default parameters.", Parameters)
        self.paper = self._setter(
            "Paper's", "Use the values of the MorphFlow paper, with no additions.", Parameters.paper
        )
        self.load_parameters = button("Load…", "Read the parameters from a file.", self._load)
        self.save_parameters = button(
            "Save…", "Write the parameters to a file, which the command line reads too.", self._save
        )
        return column(
            QWidget(),
            labelled(("Memory limit", self.memory_limit), ("Scheduler", self.scheduler)),
            row(self.defaults, self.paper, self.load_parameters, self.save_parameters),
            self.form,
        )

    def _setter(self, text: str, tooltip: str, make: Callable[..., Parameters]) -> QWidget:
        return button(
            text,
            tooltip,
            lambda: self.form.set_parameters(make(end_level=self.resolution.currentData())),
        )

    def _on_resolution(self) -> None:
        self.form.editors["end_level"].value = str(self.resolution.currentData())

    def _describe(self) -> None:
        on_disk = False
        with suppress(ValueError):  # A bad end level is reported below.
            self._show_resolution(Parameters(end_level=self.form.editors["end_level"].value))
        try:
            on_disk = self._show_memory(self.form.parameters())
        except ValueError as error:
            self.memory.warn(str(error))
        self.output.setPlaceholderText("choose a folder" if on_disk else "not needed")
        self._output_row.setVisible(
            on_disk or self.advanced.isExpanded() or bool(self.output.text())
        )

    def _show_resolution(self, parameters: Parameters) -> None:
        levels = sorted({*_END_LEVELS, parameters.end_level}, reverse=True)
        set_choices(self.resolution, [(resolution_name(step_of(n)), n) for n in levels])
        with QSignalBlocker(self.resolution):
            self.resolution.setCurrentIndex(levels.index(parameters.end_level))

    def _show_memory(self, parameters: Parameters) -> bool:
        """Say what the run will take, and return whether it only fits on disk."""
        scan, stages = self.picker.reference_scan, len(self.picker.stages.used)
        if scan is None or not scan.is_volume or not stages:
            self.memory.say("")
            return False
        regions = for_a_run(self.regions.drawn)
        if 0 in (bounds := bounds_of(regions, scan.shape)).shape:
            raise ValueError("The region lies outside the scan. Check its slices.")
        window, _ = windows_for(bounds, scan.shape, parameters)[0]
        machine, job = self.machine(), (window.shape, parameters, stages)
        limits = ["the regions"] * bool(regions) + ["the mask"] * (
            self.picker.mask_layer.currentIndex() > 0
        )
        on_disk = needs_store(*job, memory_limit=machine.memory_limit)
        to_store = machine.output is not None
        if on_disk and not to_store:
            self.memory.warn(
                "Too large for the memory. Choose where to write it, or a coarser resolution."
            )
        else:
            check_memory(*job, Resources(machine.memory_limit, machine.scheduler), to_store)
            size = memory_needed(*job, to_store=to_store, memory_limit=machine.memory_limit)
            limited = f" Limited by {' and '.join(limits)}." if limits else ""
            self.memory.say(f"Takes about {_size_text(size)} of memory.{limited}")
        return on_disk

    def _browse(self) -> None:
        path = dialogs.choose_run_name(self, "Write the run to", self.machine().output)
        if path is not None:
            self.output.setText(str(path))

    def _load(self) -> None:
        try:
            if path := dialogs.choose_file(self, "Load parameters", "Parameters (*.toml)"):
                self.form.set_parameters(read_parameters(path))
        except (ValueError, OSError) as error:
            self.complained.emit(str(error))

    def _save(self) -> None:
        try:
            parameters = self.form.parameters()
            kinds = {".toml": "Parameters"}
            if path := dialogs.ask_for_file(self, "Save parameters", "parameters", kinds):
                write_parameters(parameters, path, overwrite=True)
        except (ValueError, OSError) as error:
            self.complained.emit(str(error))


def _size_text(size: int) -> str:
    return f"{size / 1e9:.1f} GB" if size > 995e6 else f"{max(round(size / 1e7), 1) * 10} MB"
