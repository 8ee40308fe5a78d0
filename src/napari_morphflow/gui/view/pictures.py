"""The canvas as a picture, or as an animation over the stages."""

from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from napari_morphflow.gui.view.run_view import RunView
from napari_morphflow.io.atomic import new_file
from napari_morphflow.io.exports.animation import write_gif
from napari_morphflow.pipeline.stage_names import stage_title

_PRINT_SCALE = 2  # pixels of a picture for each on the screen


def export_view(view: RunView, path: Path) -> None:
    """Write what the canvas shows, with the stage's name. A .gif goes through all stages."""
    with new_file(path, overwrite=True) as draft:
        if path.suffix.lower() != ".gif":
            Image.fromarray(_picture(view, _PRINT_SCALE)).save(draft, "PNG")
            return
        position, frames = view.position, []
        try:
            for stage in range(len(view.stages)):
                view.stage = stage
                frames.append(_picture(view))
        finally:
            view.stage = position - 1
        write_gif(draft, frames)


def _picture(view: RunView, scale: int = 1) -> np.ndarray:
    viewer = view.viewer
    caption = viewer.canvas.overlays.text
    title = stage_title(view.stages[view.stage]) if view.position else "Reference"
    changes: list[tuple[Any, str, Any]] = [(caption, "text", title), (caption, "visible", True)]
    # The canvas grows, but what it shows keeps its size in pixels.
    changes.append((viewer.scene.camera, "zoom", viewer.scene.camera.zoom * scale))
    overlays = [caption, viewer.canvas.overlays.scale_bar]
    for layer in viewer.layers:
        overlays += [layer.name_overlay, getattr(layer, "colorbar", None)]
    for overlay in overlays:
        for name in ("font_size", "size", "tick_length"):
            if size := getattr(overlay, name, None):
                changes.append((overlay, name, np.multiply(size, scale).tolist()))
    before = [(overlay, name, getattr(overlay, name)) for overlay, name, _ in changes]
    try:
        for change in changes:
            setattr(*change)
        return viewer.screenshot(canvas_only=True, scale=scale, flash=False)[..., :3]
    finally:
        for change in before:
            setattr(*change)
