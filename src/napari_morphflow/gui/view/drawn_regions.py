"""The regions that the user has drawn, from napari's shapes and as a layer."""

import math
from collections.abc import Sequence

import numpy as np

from napari_morphflow.core.blocks import Array, Box, Shape
from napari_morphflow.core.lazy import lazy_array
from napari_morphflow.pipeline.regions import Region, bounds_of, ellipse, inside_regions
from napari_morphflow.pipeline.saved.drawn import DrawnRegion

# What a region is for: its title, and the colour of its outline.
USES = {
    "include": ("Include", "cyan"),
    "exclude": ("Exclude", "magenta"),
    "curve": ("Curve only", "white"),
}


def region_of(corners: np.ndarray, kind: str, shape: Shape, name: str) -> Region:
    """Return the (n, 3) corners of one of napari's flat shapes as a region through all slices."""
    axis = int(np.argmin(np.ptp(corners, axis=0)))
    outline = np.delete(corners, axis, axis=1)
    if len(outline) < 3 or np.ptp(outline, axis=0).min() < 2:
        raise ValueError("That is too small for a region. Press the button again, and drag.")
    if kind == "ellipse":  # napari gives the corners of the box around it.
        one, other = (outline[1] - outline[0]) / 2, (outline[2] - outline[1]) / 2
        outline = ellipse(outline.mean(axis=0), one, other)
    return Region.polygon(outline.round(2), slices=(0, shape[axis]), axis=axis, name=name)


def as_labels(drawn: Sequence[DrawnRegion], shape: Shape) -> Array:
    """Return a lazy volume in which each region has its number, and the smaller lie on top."""
    regions = sorted(
        enumerate((region for region, _ in drawn), 1),
        key=lambda pair: -math.prod(bounds_of([pair[1]], shape).shape),
    )

    def paint(box: Box) -> np.ndarray:
        labels = np.zeros(box.shape, np.uint16)
        for number, region in regions:
            labels[inside_regions([region], box)] = number
        return labels

    return lazy_array(paint, shape, np.uint16)
