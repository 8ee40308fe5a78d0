"""How quick the Cracks dock is with hundreds of cracks, which are generated and not searched for.

    python benchmarks/many_cracks.py [CRACKS]

It needs a display, such as `xvfb-run -s "-screen 0 1280x800x24"` gives.
"""

import os
import sys
import time
from collections.abc import Callable

os.environ["NAPARI_CONFIG"] = ""  # Neither use nor change the user's own settings.

import napari
import numpy as np
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QApplication

import napari_morphflow as mf
from napari_morphflow.analysis.cracks.points import Points
from napari_morphflow.gui.docks import open_dock
from napari_morphflow.gui.worker import Job

SHAPE, VOXEL, STAGES, RADIUS = (400, 400, 400), 20.0, 4, 9


def discs(count: int, stage: int) -> mf.Cracks:
    """Return round cracks at the same places for each stage, wider at each."""
    rng = np.random.default_rng(0)
    flat = np.indices((2 * RADIUS + 1,) * 2).reshape(2, -1).T - RADIUS
    flat = flat[np.hypot(*flat.T) < RADIUS]
    profile = np.sqrt(1 - (flat**2).sum(axis=1) / RADIUS**2)
    ones, parts = np.ones(len(flat)), []
    for number in range(1, count + 1):
        slope, width = rng.uniform(-0.5, 0.5, 2), rng.uniform(0.1, 0.3) * stage * profile
        normal = np.array([1, *-slope]) / np.hypot(1, np.hypot(*slope))
        parts.append(
            Points.of(
                number=number * ones,
                position=rng.integers(20, 380, 3) + np.column_stack([flat @ slope, flat]),
                normal=np.outer(ones, normal),
                jump=np.outer(width, normal),
                motion=np.zeros((len(flat), 3)),
                opening=VOXEL * width,
                sliding=0 * ones,
                area=VOXEL**2 * ones,
                error=ones,
                dark=ones,
                front=VOXEL * (profile < 0.4),
            )
        )
    return mf.Cracks(
        _points=Points.joined(*parts),
        _first_stages=dict.fromkeys(range(1, count + 1), "Stage 1"),
        step=1,
        shape=SHAPE,
        voxel_size=(VOXEL,) * 3,
        threshold=2.0,
        limit=2.0,
        sensitivity=1.0,
        searched_volume=float(np.prod(SHAPE)) * VOXEL**3,
        label=f"Stage {stage}",
    )


def main(count: int) -> None:
    viewer = napari.Viewer()
    viewer.window.resize(1280, 800)
    run = open_dock(viewer, "Run")

    def measure(
        name: str, action: Callable[[], object], is_done: Callable[[], bool] = lambda: False
    ) -> None:
        start = last = time.perf_counter()
        action()
        longest = 0.0
        while True:
            QApplication.processEvents()
            longest, last = max(longest, time.perf_counter() - last), time.perf_counter()
            jobs = *run.window().findChildren(Job), *run.view.findChildren(Job)
            if is_done() or not any(job.running for job in jobs):
                break
            time.sleep(0.005)
        print(f"| {name} | {last - start:.2f} | {longest:.2f} |")

    grid = tuple(size // 8 for size in SHAPE)
    field, mask = np.zeros((3, *grid), np.float32), np.ones(grid, bool)
    stages = [
        mf.Result(displacement=field, mask=mask, step=8, shape=SHAPE, voxel_size=(VOXEL,) * 3)
        for _ in range(STAGES)
    ]
    cracks = [discs(count, stage + 1) for stage in range(STAGES)]
    print(f"{sum(len(each.table) for each in cracks)} rows in {STAGES} stages\n")
    print("| action | until done (s) | longest standstill (s) |\n|---|---|---|")
    measure("(Show the run)", lambda: run.controller.show(stages, axis=0))
    dock, view = open_dock(viewer, "Cracks"), run.view
    measure("Show the cracks", lambda: setattr(view, "cracks", cracks))
    measure("Go to another stage", lambda: setattr(view, "stage", 2))
    measure("Sort the table", lambda: dock.table.sortByColumn(2, Qt.SortOrder.DescendingOrder))
    measure("Select a crack", lambda: dock.table.selectRow(3))
    measure("Reject it", dock.reject_button.click)
    measure("Plot the histogram", lambda: dock.quantity.setCurrentText("Histogram of widths"))
    measure("Show the stage in 3D", dock.in_3d.click, lambda: viewer.dims.ndisplay == 3)
    measure("Make the other stages' surfaces", lambda: None)
    measure("Go to another stage in 3D", lambda: setattr(view, "stage", 3))
    viewer.close()


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 500)
