"""Time the redraw of the scanline plot while a line is dragged over a large result.

    python benchmarks/scanline.py [--size 512]

It needs a display (or `xvfb-run -a`), 3 GB of memory and 3 GB in the temporary folder.
A redraw runs from the mouse event on napari's canvas until the plot has been painted. The line is
dragged by its middle and then by an end, to places that were not read before. The time that
napari takes to paint its own canvas is left out: it depends on the graphics card.
"""

import argparse
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import napari
import numpy as np
from qtpy.QtCore import QEvent, QEventLoop, QPointF, Qt, QTimer
from qtpy.QtGui import QMouseEvent
from qtpy.QtWidgets import QApplication

import napari_morphflow as mf
from napari_morphflow.analysis.scanline import points_at
from napari_morphflow.gui.docks import open_dock
from napari_morphflow.gui.scanlines.dock import ScanlineDock
from napari_morphflow.gui.view.placement import Placement
from napari_morphflow.gui.view.run_view import RunView

MOVES = 20
PIXELS_PER_MOVE = 2
LEFT, NONE = Qt.MouseButton.LeftButton, Qt.MouseButton.NoButton
# What is plotted, the gauge length of strain in voxels, and the width of the line.
PLOTS = [
    ("displacement_along", 0, 1),
    ("displacement_along", 0, 9),
    ("von_mises", 0, 1),
    ("von_mises", 0, 9),
    ("von_mises", 8, 1),
    ("greys", 0, 1),
]


def cracked_result(size: int) -> mf.Result:
    """Return a noisy field with one crack. Only its size matters here."""
    random, shape = np.random.default_rng(0), (size,) * 3
    displacement = random.random((3, *shape), np.float32)
    displacement *= 0.02
    displacement[1, :, size // 2 :] += 1
    scan = mf.Volume(random.integers(0, 2**16, shape, np.uint16))
    return mf.Result(
        displacement=displacement,
        step=1,
        mask=np.ones(shape, bool),
        shape=shape,
        reference=scan,
        deformed=scan,
    )


def pause(milliseconds: int) -> None:
    loop = QEventLoop()
    QTimer.singleShot(milliseconds, loop.quit)
    loop.exec()


def finish(dock: ScanlineDock) -> None:
    while dock.sampling.busy:
        time.sleep(0.0005)
        dock.sampling.collect()
    dock.plot.grab()  # A repaint would have napari's canvas painted too.


def drag(viewer: napari.Viewer, dock: ScanlineDock) -> np.ndarray:
    """Drag what lies at the middle of the canvas, and return each redraw's time in milliseconds."""
    canvas = viewer.window._qt_viewer.canvas.native

    def send(kind: QEvent.Type, pixels: int, button: Qt.MouseButton, held: Qt.MouseButton) -> None:
        place = QPointF(canvas.width() / 2 + pixels, canvas.height() / 2 + pixels / 2)
        event = QMouseEvent(kind, place, place, button, held, Qt.KeyboardModifier.NoModifier)
        QApplication.sendEvent(canvas, event)

    send(QEvent.Type.MouseButtonPress, 0, LEFT, LEFT)
    times = []
    for move in range(1, MOVES + 1):
        pause(30)  # napari paints its own canvas here.
        before, start = dock.plot.curves[0].profile.points, time.perf_counter()
        send(QEvent.Type.MouseMove, move * PIXELS_PER_MOVE, NONE, LEFT)
        finish(dock)
        times.append(1000 * (time.perf_counter() - start))
        if np.array_equal(before, dock.plot.curves[0].profile.points):
            raise RuntimeError("The plot did not follow the drag.")
    send(QEvent.Type.MouseButtonRelease, MOVES * PIXELS_PER_MOVE, LEFT, NONE)
    return np.array(times)


def measure(viewer: napari.Viewer, view: RunView, result: mf.Result, where: str) -> None:
    size, dock = result.shape[0], open_dock(viewer, "Scanlines")
    middle, reach = viewer.dims.current_step[0], 0.4 * size
    for course, rise in (("in a slice", 0), ("through", reach)):
        centre, half = np.array([middle, size / 2, size / 2]), np.array([rise, reach, -reach])
        for subject, gauge, width in PLOTS:
            view.state["maps"] = {"gauge": gauge}
            view.set_stages([replace(result)])  # which empties every cache
            dock.lines.set_lines([mf.Scanline(centre - half, centre + half, width=width)])
            dock.layer.take_mouse("direct")
            pause(50)
            combo = dock.plot_controls.subject
            combo.setCurrentIndex(combo.findData(subject))
            finish(dock)
            times = []
            for fraction in (0.5, 1):
                viewer.scene.camera.center = tuple(points_at(dock.lines.lines[0], fraction))
                pause(50)
                times.append(drag(viewer, dock))
            median, slow = np.quantile(times, (0.5, 0.95))
            plotted = combo.currentText() + (f", gauge length {gauge}" if gauge else "")
            print(f"| {where} | {course} | {plotted} | {width} | {median:.1f} | {slow:.1f} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=512, help="the edge of the volume")
    result = cracked_result(parser.parse_args().size)
    viewer = napari.Viewer()
    viewer.window.resize(1280, 800)
    view = RunView(viewer)
    view.begin(Placement(), has_stage_axis=False)
    view.set_stages([result])
    view.layers.show("map", "image", result.strain(), contrast_limits=(0, 0.5))
    print("| field | line | plot | width | median (ms) | 95% (ms) |\n|---|---|---|---|---|---|")
    measure(viewer, view, result, "in memory")
    with tempfile.TemporaryDirectory() as folder:
        mf.save(result, Path(folder, "run.zarr"))
        saved = mf.open_run(Path(folder, "run.zarr")).stages[0]
        saved = replace(saved, reference=result.reference, deformed=result.deformed)
        measure(viewer, view, saved, "saved run")
        viewer.close()


if __name__ == "__main__":
    main()
