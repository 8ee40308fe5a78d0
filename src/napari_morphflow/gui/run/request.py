"""Everything that a press of Run asks for, taken out of the widgets."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path

from napari_morphflow.core.blocks import Box
from napari_morphflow.core.monitor import Monitor, phase
from napari_morphflow.gui.run import compiling
from napari_morphflow.gui.view.placement import Placement
from napari_morphflow.io.holds import Span
from napari_morphflow.io.load_log import LoadLog
from napari_morphflow.io.volume import Volume
from napari_morphflow.pipeline.cracks import Cracks, track_cracks
from napari_morphflow.pipeline.engine.resources import needs_store
from napari_morphflow.pipeline.parameters import Parameters
from napari_morphflow.pipeline.refine_series import boxes_around, previews_of, refine_series
from napari_morphflow.pipeline.regions import Region
from napari_morphflow.pipeline.result import Result
from napari_morphflow.pipeline.series import estimate_series
from napari_morphflow.pipeline.window import window_of

StageName = tuple[str, str, LoadLog | None, Span | None]  # label, load, log, and rows in it


@dataclass(frozen=True, kw_only=True)
class Machine:
    """Where a run is computed and kept."""

    memory_limit: str | None = None
    scheduler: str | None = None
    output: Path | None = None
    overwrite: bool = False


@dataclass(frozen=True, kw_only=True)
class RunRequest:
    scans: list[Volume]
    labels: list[str]
    loads: list[str | None]
    mask: Volume | None
    regions: list[Region]
    parameters: Parameters
    machine: Machine
    placement: Placement
    has_stage_axis: bool

    def run(self, monitor: Monitor) -> list[Result]:
        compiling.compiler.finish()
        return list(
            estimate_series(
                self.scans,
                self.parameters,
                self.mask,
                labels=self.labels,
                loads=self.loads,
                output=self.machine.output,
                overwrite=self.machine.overwrite,
                memory_limit=self.machine.memory_limit,
                scheduler=self.machine.scheduler,
                monitor=monitor,
                regions=self.regions,
            )
        )


def refine_on(
    machine: Machine,
    stages: Sequence[Result],
    boxes: Sequence[Box] | None,
    cracks: Sequence[Cracks] | None,
) -> list[Result]:
    """Refine in `boxes`, or with None around the previews' cracks, if they have any."""
    previews = previews_of(stages)
    searching = 0.2 if boxes is None else 0.0
    if boxes is None:
        # The cracks of a refined run are only those inside its boxes.
        known = cracks if stages[0].refined is None else None
        with phase(0, searching):
            boxes = boxes_around(known or track_cracks(previews, scheduler=machine.scheduler))
    if not boxes:
        raise ValueError("No crack was found to refine around. Draw a box, or run at Full.")
    compiling.compiler.finish()
    options = asdict(replace(machine, output=_refined_path(stages, machine)))
    with phase(searching, 1):
        return refine_series(stages, boxes, **options)


def _refined_path(stages: Sequence[Result], machine: Machine) -> Path | None:
    """Return a place beside the preview's, if full resolution would not fit in memory."""
    full, path = stages[0].parameters.replace(end_level=0), machine.output
    shape = (window_of(stages[-1]) or Box.whole(stages[0].shape)).shape
    if path is None or not needs_store(shape, full, len(stages), machine.memory_limit):
        return None
    return path.with_stem(f"{path.stem}-refined")
