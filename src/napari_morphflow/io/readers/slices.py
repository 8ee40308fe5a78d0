"""Folders with one TIFF, PNG, BMP or JPEG file per slice."""

import itertools
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import tifffile

from napari_morphflow.core.blocks import Shape
from napari_morphflow.io.readers.checks import UnreadableFile, check_shape, describe, reading
from napari_morphflow.io.readers.pictures import PicturePlane, picture_layout
from napari_morphflow.io.readers.planes import Plane, PlaneStack
from napari_morphflow.io.readers.text import fold_name
from napari_morphflow.io.readers.tiff import page_plane, tiff_spacing
from napari_morphflow.io.readers.units import Spacing
from napari_morphflow.io.volume import Volume

TIFF_SUFFIXES = (".tif", ".tiff")
SLICE_SUFFIXES = (*TIFF_SUFFIXES, ".png", ".bmp", ".jpg", ".jpeg")
_PREVIEW = re.compile(r"_spr\b|_spr_|_pp\d|_prev_")
# Beside a scan, a series this much shorter is previews or dark fields, not a rival.
_STRAY_SHARE = 0.25
_SCANNER_FILES = (".pca", ".xtekct")

NumberedFiles = dict[int, Path]


def read_slices(folder: Path, dataset: str | None = None) -> Volume:
    """Read the numbered slices in a folder, or those whose names start with `dataset`."""
    pictures = list_pictures(folder)
    wanted = [
        path for path in pictures if fold_name(path.name).startswith(fold_name(dataset or ""))
    ]
    series = _choose(folder, _numbered_series(wanted), dataset)
    step = check_no_gap(series)
    files = [series[number] for number in sorted(series)]
    data = stack_slices(folder, files)
    spacing = _spacing(files[0])
    notes = list(spacing.notes)
    if step > 1:
        notes.append(f"The slices are numbered in steps of {step}. Check the voxel size along z.")
    if stray := sorted(path.name for path in set(wanted) - set(files)):
        more = f" and {len(stray) - 1} more" if len(stray) > 1 else ""
        notes.append(f"Left out, as not part of the numbered slices: {stray[0]}{more}.")
    if any(path.suffix.lower() in _SCANNER_FILES for path in folder.iterdir()):
        notes.append("This is the scanner's own folder: the images may be projections.")
    return Volume(data, spacing.size, notes=tuple(notes))


def list_pictures(folder: Path) -> list[Path]:
    return sorted(
        path
        for path in folder.iterdir()
        if path.suffix.lower() in SLICE_SUFFIXES and not path.name.startswith(".")
    )


def _numbered_series(pictures: Iterable[Path]) -> list[NumberedFiles]:
    """Group files whose names differ in one number."""
    alike: dict[tuple[str, ...], dict[Path, tuple[int, ...]]] = defaultdict(dict)
    for path in pictures:
        stem = fold_name(path.stem)
        words = re.split(r"([0-9]+)", stem)
        if len(words) > 1 and not _PREVIEW.search(stem.rpartition("rec")[2]):
            alike[(*words[::2], path.suffix.lower()[:4])][path] = tuple(map(int, words[1::2]))
    return [series for group in alike.values() for series in _split(group)]


def _split(group: dict[Path, tuple[int, ...]]) -> Iterable[NumberedFiles]:
    """Split names such as stage2_0041 by all their numbers but the one that counts slices."""
    columns = list(zip(*group.values(), strict=True))
    variety = [len(set(column)) for column in columns]
    counter = max(range(len(columns)), key=lambda index: (variety[index], -np.ptp(columns[index])))
    # A position or a time in the name changes along with the count. A stage does so seldom.
    labels = [i for i, count in enumerate(variety) if i != counter and count < variety[counter]]
    if variety[counter] == len(group) and all(
        min(Counter(columns[index]).values()) == 1 and variety[index] > 2 for index in labels
    ):
        labels = []
    found: dict[tuple[int, ...], NumberedFiles] = defaultdict(dict)
    for path, numbers in group.items():
        add_slice(found[tuple(numbers[index] for index in labels)], numbers[counter], path)
    return found.values()


def add_slice(series: NumberedFiles, number: int, path: Path) -> None:
    if number in series:
        raise UnreadableFile(
            path, f"it has the same slice number as {series[number].name}. Move one of them away."
        )
    series[number] = path


def _choose(folder: Path, candidates: list[NumberedFiles], dataset: str | None) -> NumberedFiles:
    candidates = sorted((series for series in candidates if len(series) > 1), key=len, reverse=True)
    if not candidates:
        which = f" whose names start with {dataset!r}" if dataset else ""
        raise UnreadableFile(
            folder,
            f"it holds no numbered TIFF, PNG or BMP slices{which}. "
            "Open the folder that holds them, or the scan's own file.",
        )
    rivals = [series for series in candidates if len(series) > _STRAY_SHARE * len(candidates[0])]
    if len(rivals) > 1:
        firsts = ", ".join(series[min(series)].name for series in rivals[:4])
        raise UnreadableFile(
            folder,
            f"it holds {len(rivals)} series of slices, starting with {firsts}. Give each a folder "
            "of its own, or pass the start of the wanted names as `dataset`.",
        )
    return candidates[0]


def check_no_gap(series: NumberedFiles) -> int:
    """Return the step between the slices' numbers, having checked that none is left out."""
    pairs = list(itertools.pairwise(sorted(series)))
    step = min((after - before for before, after in pairs), default=1)
    for before, after in pairs:
        if after - before != step:
            raise missing_slice(series[before], before, before + step)
    return step


def missing_slice(example: Path, its_number: int, number: int) -> UnreadableFile:
    """Return the error for a missing slice, named after the pattern of another one."""
    runs = [run for run in re.finditer("[0-9]+", example.stem) if int(run[0]) == its_number]
    name = f"number {number}"
    if runs:
        start, stop = runs[-1].span()
        name = f"{example.name[:start]}{number:0{stop - start}d}{example.name[stop:]}"
    return UnreadableFile(
        example.parent, f"the slice {name} is missing. Copy or export the slices again."
    )


class _Slice(NamedTuple):
    plane: Plane
    layout: tuple[Shape, np.dtype]


def stack_slices(source: Path, files: Sequence[Path], *, as_indices: bool = False) -> PlaneStack:
    """Stack slices, having checked each one's header. `as_indices` ignores any palette."""
    slices = [_inspect(path, as_indices) for path in files]
    usual = Counter(item.layout for item in slices).most_common(1)[0][0]
    for path, item in zip(files, slices, strict=True):
        if item.layout != usual:
            raise UnreadableFile(
                path,
                f"its size or type is {describe(*item.layout)}, but the other slices are "
                f"{describe(*usual)}. Move it away if it is no slice, or export the scan again.",
            )
    stack = PlaneStack(source, [item.plane for item in slices], *usual)
    stack.probe()
    return stack


def _inspect(path: Path, as_indices: bool) -> _Slice:
    with reading(path):
        if path.suffix.lower() not in TIFF_SUFFIXES:
            return _Slice(PicturePlane(path, as_indices), picture_layout(path))
        with tifffile.TiffFile(path) as tiff:
            page = tiff.pages.first
            has_pages = any(not other.aspage().is_reduced for other in tiff.pages[1:2])
            # A slice that was cut from an ImageJ stack may still state the stack's count.
            images = (tiff.imagej_metadata or {}).get("images", 1)
            if has_pages or (images > 1 and tiff.filehandle.size > images * page.nbytes):
                raise UnreadableFile(
                    path, "it is a stack, not a slice. Open the file itself instead of its folder."
                )
            layout = ((page.imagelength, page.imagewidth), np.dtype(page.dtype))
            check_shape(path, *layout)
            return _Slice(page_plane(page), layout)


def _spacing(path: Path) -> Spacing:
    if path.suffix.lower() not in TIFF_SUFFIXES:
        return Spacing()
    with reading(path), tifffile.TiffFile(path) as tiff:
        return tiff_spacing(tiff)
