"""The figures of all cracks of a stage together, and the histogram of their widths."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from napari_morphflow.analysis.cracks.table import area_unit, rounded_text
from napari_morphflow.pipeline.cracks import Cracks

TOTALS = {
    "count": "Number of cracks",
    "area_density": "Crack area per volume",
    "volume_fraction": "Crack volume per volume",
}
_BINS = 20


class Histograms(NamedTuple):
    edges: np.ndarray  # of the bins, which all stages share
    areas: list[np.ndarray]  # for each stage, the crack area in each bin
    titles: tuple[str, str]  # of the edges and of the areas


def total(stages: Sequence[Cracks], name: str) -> tuple[str, list[float]]:
    """Return one of `TOTALS` as its title with the unit, and its value at each stage."""
    if name == "count":
        return TOTALS[name], [len(stage) for stage in stages]
    factor, unit = (100.0, "%") if name == "volume_fraction" else density_unit(stages[0].unit)
    return f"{TOTALS[name]} ({unit})", [factor * getattr(stage, name) for stage in stages]


def density_unit(unit: str) -> tuple[float, str]:
    """Return the factor and the unit with which an area per volume reads best."""
    return (1e3, "mm²/mm³") if unit == "µm" else (1.0, "1/voxel")


def histograms(stages: Sequence[Cracks]) -> Histograms:
    """Return how much crack area has each width, in bins of a round size that leave none out."""
    from matplotlib.ticker import MaxNLocator  # Matplotlib is slow to import.

    ends = [0.0, *(float(end) for stage in stages if stage for end in _range(stage))]
    highest = max(*ends, stages[0].threshold)
    edges = np.asarray(MaxNLocator(_BINS, steps=[1, 2, 5, 10]).tick_values(min(ends), highest))
    factor, unit = area_unit(stages[0].unit)
    areas = [factor * stage.histogram(edges)[0] for stage in stages]
    return Histograms(edges, areas, (f"Opening ({stages[0].unit})", f"Crack area ({unit})"))


def histogram_columns(stages: Sequence[Cracks]) -> list[tuple[str, list[float]]]:
    """Return each bin as a title and its area at each stage."""
    edges, areas, _ = histograms(stages)
    unit, area = stages[0].unit, area_unit(stages[0].unit)[1]
    marks = [rounded_text(edge + 0.0, 4) for edge in edges]
    return [
        (f"area open {low} to {high} {unit} ({area})", values)
        for low, high, values in zip(marks, marks[1:], np.transpose(areas).tolist(), strict=False)
    ]


def _range(stage: Cracks) -> tuple[float, float]:
    points = stage.to_arrays()[0]
    is_kept = ~np.isin(points["number"], [row.number for row in stage.rejected])
    return points["opening"][is_kept].min(), points["opening"][is_kept].max()
