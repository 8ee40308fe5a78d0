"""The regions that the user has drawn, as they are saved and as a layer shows them."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any, NamedTuple

import numpy as np

from napari_morphflow.core.blocks import Array, Box, Shape
from napari_morphflow.core.lazy import lazy_array
from napari_morphflow.pipeline.regions import Region, ellipse, inside_regions

# What a region is for: its title, and the colour of its outline.
USES = {
    "include": ("Include", "cyan"),
    "exclude": ("Exclude", "magenta"),
    "curve": ("Curve only", "white"),
}


class DrawnRegion(NamedTuple):
    region: Region
    use: str = "include"


def to_records(drawn: Sequence[DrawnRegion]) -> list[dict[str, Any]]:
    return [asdict(region) | {"use": use} for region, use in drawn]


def from_records(records: Sequence[Mapping[str, Any]]) -> list[DrawnRegion]:
    fields = ("outline", "axis", "slices", "name")
    return [DrawnRegion(Region(**{key: r[key] for key in fields}), r["use"]) for r in records]


def for_a_run(drawn: Sequence[DrawnRegion]) -> list[Region]:
    return [replace(region, exclude=use == "exclude") for region, use in drawn if use != "curve"]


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
    """Return a lazy volume in which each region has the number of its use, counted from 1."""

    def paint(box: Box) -> np.ndarray:
        labels = np.zeros(box.shape, np.uint8)
        for number, wanted in enumerate(USES, 1):
            if regions := [region for region, use in drawn if use == wanted]:
                labels[inside_regions(regions, box)] = number
        return labels

    return lazy_array(paint, shape, np.uint8)
