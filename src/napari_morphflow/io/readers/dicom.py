"""DICOM: a folder with a file per slice, or one file with all of them."""

from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from napari_morphflow.core.monitor import check_cancelled
from napari_morphflow.io.readers.axes import find_axes
from napari_morphflow.io.readers.checks import UnreadableFile
from napari_morphflow.io.readers.dicom_frames import Frame, frames_in
from napari_morphflow.io.readers.file_array import FileArray
from napari_morphflow.io.readers.rescaled import Rescaled
from napari_morphflow.io.readers.slice_names import STRAY_SHARE, check_no_gap, numbered_series
from napari_morphflow.io.readers.slices import stack_planes
from napari_morphflow.io.readers.text import fold_name
from napari_morphflow.io.readers.units import Spacing, to_spacing
from napari_morphflow.io.volume import Volume

# Positions are not exact, so the steps between them differ. A missing slice doubles one.
_UNEVEN_STEP = 0.3
_LARGEST_TILT = 0.01  # radians


def read_dicom(path: Path) -> Volume:
    if not (frames := frames_in(path)):
        raise UnreadableFile(
            path, "it is a DICOM index or report. Open the folder that holds the slices."
        )
    return _volume(path, frames, ())


def read_dicom_series(folder: Path, files: Sequence[Path], dataset: str | None) -> Volume:
    """Read the series among `files`, or the one whose number, description or names are given."""
    frames = []
    for file in files:
        check_cancelled()
        frames += [frame for frame in frames_in(file) if _is_wanted(frame, dataset)]
    # Programs that write slice by slice may start a new series with each.
    has_series = len({frame.series for frame in frames}) < len(frames)
    series = defaultdict(list)
    for frame in frames:
        # A scout view may share the series, but not the orientation.
        series[frame.series * has_series, tuple(np.round(frame.orientation, 2))].append(frame)
    if not series:
        which = f" of the series {dataset!r}" if dataset else ""
        raise UnreadableFile(folder, f"it holds no DICOM slices{which}. Open the folder that does.")
    longest = max(series.values(), key=len)
    rivals = [item for item in series.values() if len(item) > max(STRAY_SHARE * len(longest), 1)]
    if len(rivals) > 1:
        names = (" ".join(item[0].series_names) or item[0].plane.path.name for item in rivals[:4])
        raise UnreadableFile(
            folder,
            f"it holds {len(rivals)} DICOM series: {', '.join(names)}. Give each a folder of its "
            "own, or pass a series' number, its description or the start of its files' names as "
            "`dataset`.",
        )
    left_out = len(frames) - len(longest)
    notes = [f"Left out, as not part of the DICOM series: {left_out} image(s)."] * bool(left_out)
    return _volume(folder, longest, notes)


def _is_wanted(frame: Frame, dataset: str | None) -> bool:
    names = map(fold_name, (frame.series, *frame.series_names, " ".join(frame.series_names)))
    wanted = fold_name(dataset or "")
    # A number names a series, though many files' names may start with it.
    by_file = not (wanted.isdigit() and frame.series_names)
    return wanted in names or (by_file and fold_name(frame.plane.path.name).startswith(wanted))


def _volume(source: Path, frames: list[Frame], notes: Sequence[str]) -> Volume:
    find_axes(source, (len(frames), *frames[0].layout[0]), "iyx")
    step = next(iter(frames[0].thickness), None)
    if len({frame.position for frame in frames}) > 1:
        frames, step, order_notes = _by_position(source, frames)
    elif len({frame.location for frame in frames} - {()}) == len(frames) > 1:
        frames, step, order_notes = _by_location(source, frames)
    else:
        frames, order_notes = _by_number(source, frames)
    stack = stack_planes(source, [(frame.plane, frame.layout) for frame in frames])
    slopes, intercepts = zip(*((frame.slope, frame.intercept) for frame in frames), strict=True)
    data: FileArray = stack
    if set(slopes) != {1} or set(intercepts) != {0}:
        data = Rescaled(stack, slopes, intercepts)
    spacing = Spacing()
    if len(pixel := frames[0].pixel_size) == 2:
        spacing = to_spacing((step or None, *pixel), "mm")
    return Volume(data, spacing.size, notes=(*notes, *order_notes, *spacing.notes))


def _by_position(source: Path, frames: list[Frame]) -> tuple[list[Frame], float, list[str]]:
    """Sort the slices along their normal. Returns them, the step in mm, and notes."""
    for frame in frames:
        if len(frame.position) != 3:
            raise UnreadableFile(
                frame.plane.path, "it states no position, unlike the other slices. Move it away."
            )
    normal = np.cross(*np.reshape(frames[0].orientation or (1, 0, 0, 0, 1, 0), (2, 3)))
    normal = normal / np.linalg.norm(normal)
    frames = sorted(frames, key=lambda frame: normal @ frame.position)
    positions = np.array([frame.position for frame in frames])
    steps = np.diff(positions @ normal)
    usual = np.quantile(steps, 0.5, method="lower")
    worst = int(steps.argmin() if steps.min() <= 0 else np.abs(steps - usual).argmax())
    pair = " and ".join(dict.fromkeys(frame.plane.path.name for frame in frames[worst : worst + 2]))
    if steps[worst] <= 0:
        raise UnreadableFile(
            source,
            f"two slices lie at the same position, in {pair}. Give each scan its own folder.",
        )
    digit = _last_digit(positions) * np.abs(normal).sum()
    rounded = _rounded_step(steps, digit, next(iter(frames[0].thickness), 0))
    if not rounded and not abs(steps[worst] - usual) <= _UNEVEN_STEP * usual:
        raise UnreadableFile(
            source,
            f"a slice is missing, or the slices are unevenly spaced: two of them, in {pair}, lie "
            f"{steps[worst]:.4g} mm apart, and the others {usual:.4g} mm. Copy or export it again.",
        )
    tilt = np.linalg.norm(np.cross(positions[-1] - positions[0], normal)) / steps.sum()
    notes = ["The slices are shifted sideways, as by a tilted gantry. That was not corrected."]
    return frames, rounded or float(steps.mean()), notes if tilt > _LARGEST_TILT else []


def _last_digit(positions: np.ndarray) -> float:
    """Return the power of ten to which the positions are rounded, or 0."""
    shifts = positions - positions[0]
    for digit in 10.0 ** np.arange(0, -7, -1):
        if np.allclose(shifts / digit, np.rint(shifts / digit), rtol=0, atol=1e-3):
            return float(digit)
    return 0.0


def _rounded_step(steps: np.ndarray, digit: float, stated: float) -> float | None:
    """Return the even step that rounding to `digit` has made uneven, if that explains them."""
    slack = 1.001 * digit
    off_line = np.abs(np.cumsum(steps - steps.mean())).max()
    if not digit / 1000 < np.ptp(steps) <= slack or off_line > slack:
        return None
    if abs(steps.sum() - stated * len(steps)) <= min(slack, stated / 2):
        return stated  # It has more digits.
    # Steps of one and two digits could as well be a missing slice.
    return float(steps.mean()) if steps.max() < 1.9 * steps.min() else None


def _by_location(source: Path, frames: list[Frame]) -> tuple[list[Frame], float, list[str]]:
    """Sort the slices by `SliceLocation`. Its sign means nothing, so their numbers give that."""
    sign = 1
    with suppress(UnreadableFile):
        first, *_, last = _by_number(source, frames)[0]
        sign = 1 if first.location < last.location else -1
    placed = [replace(f, position=(0, 0, sign * f.location[0]), orientation=()) for f in frames]
    frames, step, _ = _by_position(source, placed)
    return frames, step, ["The slices state no positions, and were sorted by their locations."]


def _by_number(source: Path, frames: list[Frame]) -> tuple[list[Frame], list[str]]:
    """Sort slices that have no positions by their instance numbers, or else by their names."""
    by_path = {frame.plane.path: frame for frame in frames}
    if len(by_path) == 1:
        return frames, []
    numbered = {int(frame.number[0]): frame.plane.path for frame in frames if frame.number}
    basis = "instance numbers"
    if len(numbered) < len(frames):
        numbered, basis = max(numbered_series(by_path), key=len, default={}), "file names"
    if len(numbered) < len(frames):
        raise UnreadableFile(
            source,
            "neither positions nor numbers put its DICOM slices in one order. "
            "Give each scan its own folder, or open one file if it holds a whole scan.",
        )
    check_no_gap(numbered)
    note = f"The slices state no positions, and were sorted by their {basis}."
    return [by_path[numbered[number]] for number in sorted(numbered)], [note]
