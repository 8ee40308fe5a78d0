"""Telling the masks and segmentations in a test's folder from its scans."""

import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from napari_morphflow.io.volume import Volume

_NO_STAGE = re.compile(
    r"(?<![a-z])(mask|flat|dark|seg|segmentation|segmented|label|probabilitie|prediction|binary"
    r"|binari[sz]ed|thresholded)s?(?![a-z])",
    re.IGNORECASE,
)
_MOST_LABELS = 16
_EVEN = 0.8  # the share of neighbours that are alike, inside the parts of a label image
_ROWS = 256  # that are looked at


def is_named_no_stage(name: str) -> bool:
    return bool(_NO_STAGE.search(name))


def segmentations_among(scans: Mapping[Path, Volume]) -> list[Path]:
    """Return those that hold labels, if at least two others hold greys."""
    if len(scans) < 3:
        return []
    kinds = {path: _holds_labels(scan) for path, scan in scans.items()}
    are_enough = sum(kind is False for kind in kinds.values()) >= 2
    return [path for path, kind in kinds.items() if kind and are_enough]


def _holds_labels(scan: Volume) -> bool | None:
    """Judge by the first slice that is not blank. A blank scan is left to the run to refuse."""
    if len(scan.data.shape) != 3:
        return None
    depth, height, _ = scan.data.shape
    rows = slice(max(height - _ROWS, 0) // 2, (height + _ROWS) // 2)
    for z in (depth // 2, depth // 4, 3 * depth // 4):
        try:
            plane = np.asarray(scan.data[z, rows])
        except (ValueError, OSError):
            return None
        values, counts = np.unique(plane, return_counts=True)
        if len(values) > _MOST_LABELS:
            inside = plane[:, 1:] != values[counts.argmax()]
            return bool((plane[:, 1:] == plane[:, :-1])[inside].mean() > _EVEN)
        if len(values) > 1:
            return True
    return None
