"""Make the pictures of the README and the guide, by following the guide on the sample.

    python scripts/screenshots.py [FOLDER]

It needs a display of 1280 × 800 or more, such as `xvfb-run -s "-screen 0 1280x800x24"` gives.
"""

import os
import sys
import time
from pathlib import Path

os.environ["NAPARI_CONFIG"] = ""  # Neither use nor change the user's own settings.

import napari
from PIL import Image, ImageDraw, ImageFont, ImageOps
from qtpy.QtCore import QObject
from qtpy.QtWidgets import QApplication

from napari_morphflow import Scanline
from napari_morphflow.gui.docks import open_dock
from napari_morphflow.gui.worker import Job
from napari_morphflow.pipeline.stage_names import stage_title

IMAGES = Path(__file__).resolve().parents[1] / "docs" / "images"


def settle(*owners: QObject) -> None:
    """Wait until no job has run for half a second, which lets the plots catch up too."""
    busy = time.monotonic()
    while time.monotonic() - busy < 0.5:
        QApplication.processEvents()
        time.sleep(0.01)
        if any(job.running for owner in owners for job in owner.findChildren(Job)):
            busy = time.monotonic()


def main(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    viewer = napari.Viewer()
    viewer.window.resize(1280, 800)
    viewer.open_sample("napari-morphflow", "concrete")
    run = open_dock(viewer, "Run")
    window = run.window()

    def take(canvas_only: bool = False) -> Image.Image:
        settle(window, run.view)
        viewer.fit_to_view()
        settle(window)
        return Image.fromarray(viewer.screenshot(canvas_only=canvas_only, flash=False)).convert(
            "RGB"
        )

    def shoot(name: str, picture: Image.Image | None = None) -> None:
        (picture or take()).quantize(
            256, Image.Quantize.MAXCOVERAGE, kmeans=2, dither=Image.Dither.NONE
        ).save(folder / f"{name}.png", optimize=True)

    shoot("guide-scans")
    run.run_button.click()
    settle(window)
    if len(run.view.stages) < 4:
        sys.exit(f"The sample did not run: {run.status.text()}")
    run.view.stage = 1
    shoot("guide-strain")
    run.view.stage = 2

    scanlines = open_dock(viewer, "Scanlines")
    settle(window)
    scanlines.lines.add(Scanline((34, 51, 24), (66, 51, 24)))
    shoot("guide-scanline")
    open_dock(viewer, "Curves")
    shoot("guide-curves")
    viewer.layers["Scanlines"].visible = viewer.layers["Scanline marks"].visible = False

    cracks = open_dock(viewer, "Cracks")
    cracks.find_button.click()
    run.view.stage = 2
    shoot("guide-cracks")
    run.view.stage = 3
    cracks.quantity.setCurrentIndex(cracks.quantity.findData("histogram"))
    cracks.in_3d.click()
    shoot("guide-3d")
    cracks.in_3d.click()

    cracks.quantity.setCurrentIndex(cracks.quantity.findData("mean_opening"))
    run.view.stage = 3
    for layer in viewer.layers:
        layer.visible = layer in (run.view.layers.get("scan"), run.view.layers.get("map"))
    viewer.layers.selection.active = run.view.layers.get("map")
    # The earlier stages take the place of napari's panels on the left.
    picture, strain = take(), run.view.layers.get("map")
    strain.colorbar.visible = strain.name_overlay.visible = False
    size = viewer.window._qt_viewer.canvas.native.mapTo(window, window.rect().topLeft()).x(), 400
    for place, stage in enumerate((1, 2)):
        run.view.stage = stage
        panel = ImageOps.pad(take(canvas_only=True), size)
        title = stage_title(run.view.stages[stage])
        ImageDraw.Draw(panel).text((12, 14), title, font=ImageFont.load_default(18))
        picture.paste(panel, (0, place * size[1]))
    shoot("sample", picture)
    viewer.close()


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else IMAGES)
