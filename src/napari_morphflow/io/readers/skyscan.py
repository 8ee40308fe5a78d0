"""Bruker SkyScan: slices beside the log of their reconstruction."""

import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from napari_morphflow.io.readers.checks import UnreadableFile
from napari_morphflow.io.readers.slice_names import (
    NumberedFiles,
    add_slice,
    check_no_gap,
    missing_slice,
)
from napari_morphflow.io.readers.slices import list_pictures, stack_slices
from napari_morphflow.io.readers.text import MAX_HEADER_BYTES, QUOTES, Fields, Sections, fold_name
from napari_morphflow.io.readers.units import to_spacing
from napari_morphflow.io.volume import Volume

_PIXEL_SIZE = "Pixel Size (um)"
_SIZE_KEYS = ("Result Image Height (pixels)", "Result Image Width (pixels)")


def read_skyscan(path: Path) -> Volume:
    log = Sections(path)
    header = log.first("Reconstruction")
    if _PIXEL_SIZE not in header:
        raise UnreadableFile(
            path,
            f"it states no {_PIXEL_SIZE!r} under [Reconstruction]. "
            "Open the SkyScan log that lies beside the reconstructed slices.",
        )
    slices = logged_slices(log, list_pictures(path.parent))
    if not slices:
        raise FileNotFoundError(
            f"{path}: its slices, {_prefix(log)} followed by a number, are missing. "
            "Put them in the same folder as the log."
        )
    step = header.integer("Section to Section Step", 1)
    if step < 1:
        raise header.wrong("Section to Section Step", "1 or more")
    # An inverted palette only changes the look: the indices are the attenuation.
    data = stack_slices(path, _complete(header, slices, step), as_indices=True)
    if all(key in header for key in _SIZE_KEYS):
        height, width = (header.integer(key) for key in _SIZE_KEYS)
        if data.shape[1:] != (height, width):
            raise UnreadableFile(
                path,
                f"it states slices of {height} × {width}, but they are {data.shape[1]} × "
                f"{data.shape[2]}. If they were cropped or resized, move the log away, open the "
                "folder and give the voxel size.",
            )
    (pixel,) = header.numbers(_PIXEL_SIZE, 1)
    spacing = to_spacing((pixel * step, pixel, pixel), "µm")
    first, notes = slices[min(slices)], spacing.notes
    if not re.fullmatch(re.escape(fold_name(_prefix(log))) + "[0-9]+", fold_name(first.stem)):
        notes += (
            f"{path.name} names slices {_prefix(log)}, but those from {first.name} on were read.",
        )
    return Volume(data, spacing.size, notes=notes)


def reconstruction_logs(folder: Path) -> list[Sections]:
    logs = (
        Sections(path)
        for path in sorted(folder.iterdir())
        if path.suffix.lower() == ".log" and path.is_file()
        if not path.name.startswith(".") and path.stat().st_size <= MAX_HEADER_BYTES
    )
    return [log for log in logs if _PIXEL_SIZE in log.first("Reconstruction")]


def logged_slices(log: Sections, pictures: Sequence[Path]) -> NumberedFiles:
    """Return the pictures that are the log's prefix and a number. That leaves out previews."""
    # The log's own name serves where all files were renamed, or where its encoding mangled them.
    prefixes = [_prefix(log), log.path.stem] if "rec" in log.path.stem.lower() else [_prefix(log)]
    # A renamed log still names the slices of the scan that has kept the old name.
    if (log.path.parent / f"{prefixes[0]}{log.path.suffix}").is_file():
        prefixes.reverse()
    for prefix in prefixes:
        pattern = re.compile(re.escape(fold_name(prefix)) + "([0-9]+)")
        matches = {path: pattern.fullmatch(fold_name(path.stem)) for path in pictures}
        numbers = {path: int(match[1]) for path, match in matches.items() if match}
        if numbers:
            break
    kinds = Counter(path.suffix.lower()[1:4] for path in numbers)
    stated = log.first("Reconstruction").word("Result File Type", "").lower()[:3]
    kind = max(kinds, key=lambda kind: (kind == stated, kinds[kind]), default="")
    series: NumberedFiles = {}
    for path, number in numbers.items():
        if path.suffix.lower()[1:4] == kind:
            add_slice(series, number, path)
    return series


def _prefix(log: Sections) -> str:
    # [Acquisition] has a prefix too: that of the projections.
    return log.first("File name convention").text("Filename Prefix", log.path.stem).strip(QUOTES)


def _complete(header: Fields, slices: NumberedFiles, step: int) -> list[Path]:
    """Return the slices that the log counts, having checked that each is there."""
    count = header.integer("Sections Count", 0)
    first = header.integer("First Section", min(slices))
    last = first + (count - 1) * step if count else header.integer("Last Section", max(slices))
    numbers = range(first, last + 1, step)
    if last == first + (len(slices) - 1) * step:
        check_no_gap(slices)  # They may have been numbered anew.
        return [slices[number] for number in sorted(slices)]
    for number in numbers:
        if number not in slices:
            raise missing_slice(slices[min(slices)], min(slices), number)
    return [slices[number] for number in numbers]
