"""The table of all cracks at all stages."""

from collections.abc import Sequence

from napari_morphflow.io.atomic import PathLike
from napari_morphflow.io.exports.spreadsheet import write_csv
from napari_morphflow.pipeline.cracks import Cracks, crack_stages


def crack_table(cracks: Cracks | Sequence[Cracks]) -> tuple[list[str], list[list[object]]]:
    """Return the header, and one row for each crack at each stage."""
    stages = crack_stages(cracks)
    unit, kinds = stages[0].unit, ("mean", "largest")
    header = [
        *("stage", "load", "crack", "first stage", f"area ({unit}²)"),
        *(f"{kind} {name} ({unit})" for name in ("opening", "sliding") for kind in kinds),
        *("tilt (°)", "azimuth (°)"),
        *(f"normal {axis}" for axis in "zyx"),
        *(f"centre {axis} (voxels)" for axis in "zyx"),
    ]
    rows: list[list[object]] = [
        [
            *(stage.label, stage.load, row.number, row.first_stage, row.area),
            *(row.mean_opening, row.largest_opening, row.mean_sliding, row.largest_sliding),
            *(row.tilt, row.azimuth, *row.normal, *row.centre),
        ]
        for stage in stages
        for row in stage.table
    ]
    return header, rows


def export_crack_table(
    cracks: Cracks | Sequence[Cracks], path: PathLike, *, overwrite: bool = False
) -> None:
    """Write the crack table as a CSV file, with a row for each crack at each stage.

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
