"""Putting slices in order by the numbers in their files' names."""

import itertools
import re
from collections import Counter, defaultdict
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from napari_morphflow.io.readers.checks import UnreadableFile
from napari_morphflow.io.readers.slice_positions import PlacedFiles, placed_series
from napari_morphflow.io.readers.text import fold_name

# Beside a scan, a series this much shorter is previews or dark fields, not a rival.
STRAY_SHARE = 0.25
_PREVIEW = re.compile(r"_spr\b|_spr_|_pp\d|_prev_")

NumberedFiles = dict[int, Path]
# For the words between the numbers of a name: the numbers of each file that has those words.
_Groups = dict[tuple[str, ...], dict[Path, tuple[int, ...]]]


def numbered_series(pictures: Iterable[Path]) -> list[NumberedFiles]:
    """Group files whose names differ in one number."""
    pictures = list(pictures)
    placed: list[NumberedFiles] = list(placed_series(pictures))
    taken = {path for series in placed for path in series.values()}
    alike: _Groups = defaultdict(dict)
    for path in (path for path in pictures if path not in taken):
        # DICOM files may end in their number, as in IM.0001.
        is_counted = path.suffix[1:].isdigit()
        stem, kind = fold_name(path.name if is_counted else path.stem), path.suffix.lower()[:4]
        words = re.split(r"([0-9]+)", stem)
        if len(words) > 1 and not _PREVIEW.search(stem.rpartition("rec")[2]):
            between = (word.removesuffix("+") for word in words[::2])
            alike[(*between, "" if is_counted else kind)][path] = tuple(map(int, words[1::2]))
    _join_negative(alike)
    return placed + [series for group in alike.values() for series in _split(group)]


def _join_negative(groups: _Groups) -> None:
    """Take a hyphen for a minus where the same names without it go on from 0."""
    for words in list(groups):
        for place, word in enumerate(words[:-2]):
            others = groups.get((*words[:place], word[:-1], *words[place + 1 :]), {})
            if word.endswith("-") and any(numbers[place] == 0 for numbers in others.values()):
                for path, numbers in groups.pop(words).items():
                    others[path] = (*numbers[:place], -numbers[place], *numbers[place + 1 :])
                break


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


def choose_series(
    folder: Path, candidates: list[NumberedFiles], dataset: str | None
) -> NumberedFiles:
    candidates = sorted((series for series in candidates if len(series) > 1), key=len, reverse=True)
    if not candidates:
        which = f" whose names start with {dataset!r}" if dataset else ""
        raise UnreadableFile(
            folder,
            f"it holds no numbered slices{which}. "
            "Open the folder that holds them, or the scan's own file.",
        )
    rivals = [series for series in candidates if len(series) > STRAY_SHARE * len(candidates[0])]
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
        if after - before != step and isinstance(series, PlacedFiles):
            raise UnreadableFile(
                series[before].parent,
                f"a slice is missing between {series[before].name} and {series[after].name}. "
                "Copy or export the slices again.",
            )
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
