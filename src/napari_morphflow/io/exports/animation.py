"""Pictures as the frames of a GIF."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from PIL import Image

_FRAME_MS = 700


def write_gif(path: Path, frames: Sequence[np.ndarray]) -> None:
    """Write RGB frames of one size. They share a palette, so that no colour flickers."""
    palette = Image.fromarray(np.concatenate(frames)).quantize(256, Image.Quantize.MAXCOVERAGE)
    first, *rest = (
        Image.fromarray(frame).quantize(palette=palette, dither=Image.Dither.NONE)
        for frame in frames
    )
    first.save(path, "GIF", save_all=True, append_images=rest, duration=_FRAME_MS, loop=0)
