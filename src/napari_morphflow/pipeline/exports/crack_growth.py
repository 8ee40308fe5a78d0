"""How the cracks change from stage to stage, as curves."""

from collections.abc import Sequence
from typing import NamedTuple

from napari_morphflow.analysis.cracks.table import area_unit
from napari_morphflow.io.atomic import PathLike, checked_suffix, new_file
from napari_morphflow.pipeline.cracks import Cracks, crack_stages

QUANTITIES = {
    "largest_opening": "Largest opening",
    "mean_opening": "Mean opening",
    "largest_sliding": "Largest sliding",
    "mean_sliding": "Mean sliding",
    "area": "Area",
}
_MOST_CURVES = 6


class Growth(NamedTuple):
    title: str
    curves: dict[int, list[float]]  # for each crack's number, one value for each stage


def growth(stages: Sequence[Cracks], quantity: str, numbers: Sequence[int] | None = None) -> Growth:
    """Return a curve for the given cracks, or the largest. It is zero where none was found."""
    if quantity not in QUANTITIES:
        raise ValueError(f"There is no quantity {quantity!r}. Use {', '.join(QUANTITIES)}.")
    unit = stages[0].unit
    factor, unit = area_unit(unit) if quantity == "area" else (1.0, unit)
    found = [{row.number: getattr(row, quantity) for row in stage.table} for stage in stages]
    curves = {
        number: [factor * values.get(number, 0.0) for values in found]
        for number in (largest_cracks(stages) if numbers is None else numbers)
    }
    for number in curves:
        if not any(number in values for values in found):
            raise ValueError(f"There is no crack {number!r}. Take the numbers from the table.")
    return Growth(f"{QUANTITIES[quantity]} ({unit})", curves)


def largest_cracks(stages: Sequence[Cracks]) -> list[int]:
    """Return the numbers of as many cracks as a plot can tell apart."""
    rows = sorted((row for stage in stages for row in stage.table), key=lambda row: -row.area)
    return sorted(list(dict.fromkeys(row.number for row in rows))[:_MOST_CURVES])


def jump_limits(stages: Sequence[Cracks], name: str) -> tuple[float, float]:
    """Return colour limits for "opening" or "sliding" that hold across the stages."""
    largest = [getattr(row, f"largest_{name}") for stage in stages for row in stage.table]
    limit = max([stages[0].threshold, *map(abs, largest)])
    return -limit if min(largest, default=0) < 0 else 0.0, limit


def loads_of(stages: Sequence[Cracks]) -> list[float] | None:
    """Return the load of every stage, or None unless all have one."""
    loads = [stage.load for stage in stages if stage.load is not None]
    return loads if len(loads) == len(stages) else None


def export_crack_plot(
    cracks: Cracks | Sequence[Cracks],
    path: PathLike,
    *,
    quantity: str = "largest_opening",
    against_load: bool = False,
    numbers: Sequence[int] | None = None,
    overwrite: bool = False,
) -> None:
    """Plot each crack against the stages or their loads.

    Parameters
    ----------
    cracks : Cracks or sequence of Cracks
        What `track_cracks` returned.
    path : path
        The file, ending in .png, .svg or .pdf.
    quantity : str, optional
        "largest_opening", "mean_opening", "largest_sliding", "mean_sliding" or "area".
    against_load : bool, optional
        Put the loads on the horizontal axis. Every stage must have one.
    numbers : sequence of int, optional
        The cracks to plot. Unless given, the six largest.
    overwrite : bool, optional
        Replace a file that exists.

    Raises
    ------
    ValueError
        There is no crack to plot, or a stage lacks its load.
    OSError
        The file exists, or cannot be written.
    """
    # Matplotlib is slow to import.
    from napari_morphflow.io.exports.figures import growth_figure, save_figure

    kind = checked_suffix(path, (".png", ".svg", ".pdf"))[1:]
    stages = crack_stages(cracks)
    places = loads_of(stages) if against_load else [stage.label for stage in stages]
    if places is None:
        raise ValueError("Not every stage has a load. Give the loads, or plot against the stages.")
    title, curves = growth(stages, quantity, numbers)
    if not curves:
        raise ValueError("There is no crack to plot. Try a higher sensitivity.")
    named = {f"Crack {number}": values for number, values in curves.items()}
    figure = growth_figure(named, places, title, stages[0].load_unit)
    with new_file(path, overwrite=overwrite) as draft:
        save_figure(figure, draft, kind)
