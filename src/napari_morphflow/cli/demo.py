"""Run the sample, a concrete core that cracks under load, from scans to findings."""

import argparse
import os
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from napari_morphflow.cli.console import print_findings, progress
from napari_morphflow.core.monitor import phase, watched_by
from napari_morphflow.io.atomic import checked_suffix, new_file
from napari_morphflow.pipeline.cracks import Cracks, track_cracks
from napari_morphflow.pipeline.maps import DEFAULT_MAP, MAPS, get_map, map_limits
from napari_morphflow.pipeline.result import Result
from napari_morphflow.pipeline.series import estimate_series
from napari_morphflow.synthetic import sample_series

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PICTURE = "morphflow-demo.png"
_OPEN_QT = "from qtpy.QtWidgets import QApplication; QApplication([])"


def add_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--no-window", action="store_true", help="Write the picture even if there is a display.")
    add(
        "--picture",
        metavar="FILE",
        help=f"Write the picture to this new file, not to {_PICTURE}. Implies --no-window.",
    )


def execute(options: argparse.Namespace) -> None:
    if not (options.no_window or options.picture) and _can_open_window():
        from napari_morphflow.gui.opening.launch import show_demo

        results, _ = _measure(options.quiet)
        show_demo(results)
        return

    # Matplotlib is slow to import.
    from napari_morphflow.io.exports.figures import save_figure

    path = Path(options.picture or _PICTURE)
    kind = checked_suffix(path, (".png", ".svg", ".pdf"))[1:]
    with new_file(path, overwrite=options.picture is None) as draft:
        save_figure(_figure(*_measure(options.quiet)), draft, kind, dpi=150)
    print(f"Wrote {path.absolute()}")


def _can_open_window() -> bool:
    if os.environ.get("QT_QPA_PLATFORM") in ("offscreen", "minimal"):
        return False
    has_server = os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY")
    if sys.platform not in ("win32", "darwin") and not has_server:
        return False
    # Qt ends its process when it cannot reach the display, so another process has to try.
    if subprocess.run([sys.executable, "-c", _OPEN_QT], capture_output=True).returncode == 0:
        return True
    print('Qt cannot open a window, so here is a picture. To add Qt: pip install "napari[pyqt6]"')
    return False


def _measure(quiet: bool) -> tuple[list[Result], list[Cracks]]:
    with progress(quiet) as monitor, watched_by(monitor):
        with phase(0, 0.1, "Making the sample"):
            sample = sample_series()
        with phase(0.1, 0.9):
            loads = [f"{load:g} N" for load in sample.loads]
            results = estimate_series(sample.scans, labels=sample.labels, loads=loads)
        with phase(0.9, 1):
            cracks = track_cracks(results)
    shape = " x ".join(map(str, results[0].shape))
    print(f"The sample is a generated concrete core in tension, {shape} voxels.")
    print_findings(results, cracks)
    return results, cracks


def _figure(results: Sequence[Result], cracks: Sequence[Cracks]) -> "Figure":
    """Draw the strain over the same upright slice of the reference, for each stage."""
    from napari_morphflow.io.exports.figures import Section, section_figure

    first = results[0]
    assert first.reference is not None and first.voxel_size is not None
    middle = first.shape[1] // 2
    down, _, right = (edge / 1000 for edge in first.voxel_size)
    sections = [
        Section(
            title=found.summary.replace(": ", f", {result.load:g} N\n", 1),
            axes=("z", "x"),
            size=(first.shape[0] * down, first.shape[2] * right),
            scan=np.asarray(first.reference.data[:, middle]),
            scan_spacing=(down, right),
            values=np.asarray(get_map(result)[:, middle]),
            spacing=(down, right),
        )
        for result, found in zip(results, cracks, strict=True)
    ]
    figure = section_figure(sections, "mm", MAPS[DEFAULT_MAP].title, map_limits(results))
    figure.set_size_inches(14, 3.8)
    return figure
