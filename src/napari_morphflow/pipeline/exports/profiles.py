"""Scanline profiles as a table or a figure."""

import itertools
from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from napari_morphflow.analysis.profile import Profile, distance_axis, shared_title
from napari_morphflow.io.atomic import PathLike, checked_suffix, new_file
from napari_morphflow.io.exports.figures import curve_figure, save_figure
from napari_morphflow.io.exports.spreadsheet import write_csv
from napari_morphflow.pipeline.exports.volumes import stages_of


def export_profiles(
    profiles: Profile | Sequence[Profile], path: PathLike, *, overwrite: bool = False
) -> None:
    """Write scanline profiles as a table or as one plot.

    Parameters
    ----------
    profiles : Profile or sequence of Profile
        What `sample_scanline` returned.
    path : path
        The file, ending in .csv, .png, .svg or .pdf.
    overwrite : bool, optional
        Replace a file that exists.

    Raises
    ------
    ValueError
        Some distances are in µm and some in voxels.
    OSError
        The file exists, or cannot be written.
    """
    suffix = checked_suffix(path, (".csv", ".png", ".svg", ".pdf"))
    curves = stages_of(profiles, Profile)
    if len({curve.distance_unit for curve in curves}) > 1:
        raise ValueError("Some distances are in µm and some in voxels. Export them separately.")
    if suffix == ".csv":
        write_csv(path, *_table(curves), overwrite=overwrite)
        return
    with new_file(path, overwrite=overwrite) as draft:
        save_figure(profile_figure(curves), draft, suffix[1:])


def profile_figure(profiles: Sequence[Profile], marks: Sequence[float] = ()) -> Figure:
    """Plot profiles on one pair of axes, with a dashed line at each distance in `marks`."""
    longest = max(profile.distance[-1] for profile in profiles)
    factor, unit = distance_axis(longest, profiles[0].distance_unit)
    # Profiles of one stage share its name.
    alike = len({profile.name for profile in profiles}) == 1
    return curve_figure(
        [(p.quantity if alike else p.name, p.distance * factor, p.values) for p in profiles],
        (f"Distance ({unit})", shared_title(profiles)),
        [mark * factor for mark in marks],
    )


def _table(curves: Sequence[Profile]) -> tuple[list[str], list[list[object]]]:
    """Give each curve a column. Curves along the same line share their positions."""
    header: list[str] = []
    columns: list[np.ndarray] = []
    for before, curve in zip([None, *curves], curves, strict=False):
        if before is None or not np.array_equal(before.points, curve.points):
            header += [f"distance ({curve.distance_unit})", *(f"{a} (voxels)" for a in "zyx")]
            columns += [curve.distance, *curve.points.T]
        named = curve.name not in ("", curve.quantity)
        header.append(f"{curve.name}: {curve.title}" if named else curve.title)
        columns.append(curve.values)
    return header, [list(row) for row in itertools.zip_longest(*columns)]
