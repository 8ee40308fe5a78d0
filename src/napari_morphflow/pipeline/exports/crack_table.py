"""The table of all cracks at all stages."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from operator import attrgetter
from typing import NamedTuple

from napari_morphflow.analysis.cracks.table import area_unit
from napari_morphflow.io.atomic import PathLike
from napari_morphflow.io.exports.spreadsheet import write_csv
from napari_morphflow.pipeline.cracks import CrackRow, Cracks, crack_stages


class Column(NamedTuple):
    title: str
    value: Callable[[CrackRow], object]
    is_detail: bool = False  # left out where a page has no room for it


def crack_columns(unit: str) -> list[Column]:
    """Return the columns that describe a crack, in the units that the dock shows."""
    factor, area = area_unit(unit)

    def along(name: str, axis: int) -> Callable[[CrackRow], object]:
        return lambda row: getattr(row, name)[axis]

    columns = [
        Column("crack", attrgetter("number")),
        Column("first stage", attrgetter("first_stage")),
        Column(f"area ({area})", lambda row: row.area * factor),
        *(
            Column(f"{kind} {name} ({unit})", attrgetter(f"{kind}_{name}"))
            for name in ("opening", "sliding")
            for kind in ("mean", "largest")
        ),
        Column("tilt (°)", attrgetter("tilt")),
        Column("azimuth (°)", attrgetter("azimuth"), True),
        *(Column(f"normal {a}", along("normal", i), True) for i, a in enumerate("zyx")),
        *(Column(f"centre {a} (voxels)", along("centre", i), True) for i, a in enumerate("zyx")),
    ]
    # Scripts may look for the area in the unit of `CrackRow`.
    return columns + [Column(f"area ({unit}²)", attrgetter("area"), True)] * (factor != 1)


def crack_table(cracks: Cracks | Sequence[Cracks]) -> tuple[list[str], list[list[object]]]:
    """Return the header, and a row for each crack at each stage, or for a stage without one."""
    stages = crack_stages(cracks)
    columns, unit = crack_columns(stages[0].unit), stages[0].load_unit
    titles = [column.title for column in columns]
    rows: list[list[object]] = []
    for stage in stages:
        values = [[column.value(row) for column in columns] for row in stage.table]
        finding = replace(stage, label="").summary
        for cells in values or [[None] * len(columns)]:
            rows.append([stage.label, stage.load, *cells, finding])
    return ["stage", f"load ({unit})" if unit else "load", *titles, "finding"], rows


def export_crack_table(
    cracks: Cracks | Sequence[Cracks], path: PathLike, *, overwrite: bool = False
) -> None:
    """Write the crack table as a CSV file, with a row for each crack at each stage.

    A stage without a crack has one row too, whose finding says how thin a crack was ruled out.

    Parameters
    ----------
    cracks : Cracks or sequence of Cracks
        What `find_cracks` or `track_cracks` returned.
    path : path
        The file.
    overwrite : bool, optional
        Replace a file that exists.

    Raises
    ------
    ValueError
        Some stages are in µm and some in voxels.
    OSError
        The file exists, or cannot be written.
    """
    write_csv(path, *crack_table(cracks), overwrite=overwrite)
