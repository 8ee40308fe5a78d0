"""Putting slices in order by a decimal position in their files' names, as in cut_9.5mm."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from napari_morphflow.io.readers.text import fold_name

_NUMBER = re.compile(r"([-+]?[0-9]+(?:[.,][0-9]+)?)")
_POINT = re.compile("[.,]")
# In steps. Across a wider gap, the digits after the point count the slices of another series.
_WIDEST_GAP = 4


class PlacedFiles(dict[int, Path]):
    """Slices by how many steps they lie from the first."""


def placed_series(pictures: Iterable[Path]) -> Iterator[dict[int, Path]]:
    """Yield the groups of files whose names differ in one decimal number, in even steps."""
    alike: dict[tuple[str, ...], dict[Path, list[str]]] = defaultdict(dict)
    for path in pictures:
        words = _NUMBER.split(fold_name(path.stem))
        if len(words) > 1 and not path.suffix[1:].isdigit():
            alike[(*words[::2], path.suffix.lower()[:4])][path] = words[1::2]
    for group in alike.values():
        variety = [len(set(column)) for column in zip(*group.values(), strict=True)]
        places = [index for index, count in enumerate(variety) if count == max(variety)]
        series: dict[tuple[str, ...], dict[Path, list[str]]] = defaultdict(dict)
        for path, numbers in group.items():
            labels = tuple(text for index, text in enumerate(numbers) if index not in places)
            series[labels][path] = [numbers[index] for index in places]
        yield from filter(None, map(_ordered, series.values()))


def _ordered(numbers: dict[Path, list[str]]) -> dict[int, Path] | None:
    columns = list(zip(*numbers.values(), strict=True))
    counters = [column for column in columns if not _POINT.search("".join(column))]
    if len(numbers) < 2 or len(counters) == len(columns):
        return None
    if not counters:
        return _in_steps(dict(zip(numbers, columns[0], strict=True)))
    # The name has a count beside the position, as in 003_9.5mm.
    counted = {abs(int(text)): path for text, path in zip(counters[0], numbers, strict=True)}
    return counted if len(counted) == len(numbers) else None


def _in_steps(texts: dict[Path, str]) -> PlacedFiles | None:
    parts = [_POINT.split(text) for text in texts.values()]
    fractions = {int(part[1]) for part in parts if len(part) > 1}
    is_counter = max(fractions) - min(fractions) + 1 == len(fractions) == len(parts)
    if is_counter and len({part[0] for part in parts}) == 1:  # as in scan1.99, scan1.100
        return None
    positions = np.array([float(".".join(part)) for part in parts])
    if all(text.startswith("-") for text in texts.values()):  # a hyphen, then
        positions = -positions
    order = np.argsort(positions)
    gaps = np.diff(positions[order])
    if gaps.min() == 0:
        return None
    # The mean of the ordinary gaps, since rounded positions make them differ by a digit.
    steps = np.rint(gaps / gaps[gaps < 1.75 * gaps.min()].mean()).astype(int)
    if steps.max() > _WIDEST_GAP:
        return None
    paths = list(texts)
    counts = [0, *np.cumsum(steps).tolist()]
    return PlacedFiles({count: paths[index] for count, index in zip(counts, order, strict=True)})
