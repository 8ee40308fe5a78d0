"""Saying where the scans still disagree with a field."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage as ndi

from napari_morphflow.analysis.diagnosis import Diagnosis
from napari_morphflow.flow.finishing.misfit import CLEAR

_FEWEST = 3  # samples of the map that touch; one or two are a pore that has changed, or a streak
_NAMED = 3  # places
_OPENING = "The scans disagree with the field"


def misfit_warnings(diagnosis: Diagnosis | None) -> list[str]:
    """Name the largest places of clear misfit. Until the dark sheets are known, cracks are such."""
    if diagnosis is None or diagnosis.misfit is None or not diagnosis.knows_sheets:
        return []
    labels, _ = ndi.label(diagnosis.misfit > CLEAR, np.ones((3, 3, 3)))
    samples = np.argwhere(labels)
    numbers = labels[*samples.T]
    sizes = np.bincount(numbers)
    places = [number for number in np.argsort(-sizes, kind="stable") if sizes[number] >= _FEWEST]
    if not places:
        return []
    named = []
    for number in places[:_NAMED]:
        own = samples[numbers == number]
        worst = own[diagnosis.misfit[*own.T].argmax()] * diagnosis.step + diagnosis.origin
        named.append("({:.0f}, {:.0f}, {:.0f})".format(*worst))
    others = f", and in {len(places) - _NAMED} more places" * (len(places) > _NAMED)
    return [
        f"{_OPENING} around the voxel{'s' * (len(named) > 1)} (z, y, x) = {', '.join(named)}"
        f"{others}. It misses some motion there, or the material has changed. The misfit map "
        "shows how far that reaches; do not trust the field there."
    ]


def with_misfit_warnings(warnings: Sequence[str], diagnosis: Diagnosis | None) -> tuple[str, ...]:
    """Return the warnings of a result whose diagnosis has changed or moved."""
    return *(text for text in warnings if not text.startswith(_OPENING)), *misfit_warnings(
        diagnosis
    )
