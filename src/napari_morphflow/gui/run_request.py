"""Everything that a press of Run asks for, taken out of the widgets."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from napari_morphflow.blocks import Array, Box
from napari_morphflow.gui.placement import Placement
from napari_morphflow.io.volume import Volume
from napari_morphflow.monitor import Monitor, phase
from napari_morphflow.pipeline.cracks import Cracks, track_cracks
from napari_morphflow.pipeline.parameters import Parameters
from napari_morphflow.pipeline.refine import refine
from napari_morphflow.pipeline.result import Result
from napari_morphflow.pipeline.series import estimate_series


@dataclass(frozen=True, kw_only=True)
class Machine:
    """Where a run is computed and kept."""

    memory_limit: str | None = None
    scheduler: str | None = None
    output: Path | None = None


@dataclass(frozen=True, kw_only=True)
class RunRequest:
    scans: list[Volume]
    labels: list[str]
    loads: list[float | None]
    mask: Array | None
    parameters: Parameters
    machine: Machine
    placement: Placement
    has_stage_axis: bool
    overwrite: bool = False

    def run(self, monitor: Monitor) -> list[Result]:
        return list(
            estimate_series(
                self.scans,
                self.parameters,
                self.mask,
                labels=self.labels,
                loads=self.loads,
                output=self.machine.output,
                overwrite=self.overwrite,
                memory_limit=self.machine.memory_limit,
                scheduler=self.machine.scheduler,
                monitor=monitor,
            )
        )


def refine_stages(
    stages: Sequence[Result],
    boxes: Sequence[Box] | None,
    cracks: Sequence[Cracks] | None,
    machine: Machine,
) -> list[Result]:
    """Refine all stages in the same boxes, so that a crack is sharp before it is found, too."""
    searching = 0.2 if boxes is None and cracks is None else 0.0
    if boxes is None:
        with phase(0, searching):
            found = cracks or track_cracks(stages)
        boxes = list(dict.fromkeys(box for stage in found for box in stage.boxes()))
    if not boxes:
        raise ValueError("No crack was found to refine around. Draw a box, or run at Full.")
    edges = np.linspace(searching, 1, len(stages) + 1)
    refined = []
    for stage, first, last in zip(stages, edges, edges[1:], strict=False):
        with phase(first, last, stage.label if len(stages) > 1 else ""):
            refined.append(
                refine(stage, boxes, memory_limit=machine.memory_limit, scheduler=machine.scheduler)
            )
    return refined
