"""The order of loading and the loads, from the names of a test's scans."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from napari_morphflow.io.loads import (
    FORCES,
    STRESSES,
    TRAVELS,
    Load,
    in_one_unit,
    load_text,
    unit_name,
)
from napari_morphflow.io.moments import consistent_readings, moment_in


def _with_unit(units: Sequence[str]) -> re.Pattern[str]:
    return re.compile(
        r"(?P<sign>[-−]|minus|neg)?(?P<number>\d+(?:[.,p]\d+)?)[ _]?"
        rf"(?P<unit>{'|'.join(units)})(?![a-z])",
        re.IGNORECASE,
    )


_LOAD_PATTERNS = (_with_unit([*FORCES, *STRESSES]), _with_unit([*TRAVELS, "um", "μm", "%"]))
_SETTING = re.compile(r"\d+(?:[.,p]\d+)?[ _]?(?:ke?V|[uµμm]A)(?![a-z])", re.IGNORECASE)
_VOXEL_SPREAD = 1.1  # the most by which the voxel sizes of one test differ
_LARGEST_VOXEL = 0.5  # mm
OPEN_ORDER = "The names leave the order of loading open"
_FIRST = {"ref", "reference", "referenz", "unloaded", "initial", "intact", "before", "pre"}
_LAST = {"after", "post", "final", "failed", "failure", "cracked", "broken", "deformed", "loaded"}


class Order(NamedTuple):
    indices: list[int]  # of the names, the reference first
    loads: list[str | None]  # one for each name, as the names were given
    doubt: str  # why the order may be wrong, or ""


def loading_order(names: Sequence[str]) -> Order:
    """Order by a time or a count in the names, or else by the size of their loads.

    The loads come last, since a test may unload. Words such as "unloaded" place a name that has
    none of these.
    """
    if not names:
        return Order([], [], "")
    names = _without_settings(names)
    moments = [moment_in(name) for name in names]
    ways = consistent_readings(list(filter(None, moments)))
    if not all(moments) or not ways:
        return _by_numbers(names)
    rests = [f"{n[: m.span[0]]} {n[m.span[1] :]}" for n, m in zip(names, moments, strict=True) if m]
    rest = _by_numbers(rests)
    # Scans of the same day keep the order that the rest of their names gives.
    first, *others = (sorted(rest.indices, key=way.__getitem__) for way in ways)
    doubt = ""
    if others and others[0] != first:
        doubt = "their dates may have the day or the month first"
    elif len(set(ways[0])) < len(names):
        days = [[rests[i] for i in first if ways[0][i] == day] for day in dict.fromkeys(ways[0])]
        doubts = (_by_numbers(day).doubt for day in days if len(day) > 1)
        doubt = next(filter(None, doubts), "") if len(days) > 1 else rest.doubt
    elif not any(rest.loads) and not rest.doubt and rest.indices != first:
        doubt = "their dates and their numbers disagree"
    return Order(first, rest.loads, doubt)


def _without_settings(names: Sequence[str]) -> list[str]:
    """Take out the tube's settings, and lengths that are all about alike: the voxel sizes."""
    names = [_SETTING.sub(" ", name) for name in names]
    found = [list(_LOAD_PATTERNS[1].finditer(name)) for name in names]
    for lengths in zip(*found, strict=False):
        loads = [_load_of(match, hyphen_is_joint=True) for match in lengths]
        sizes = [load.value * TRAVELS.get(load.unit, 0) for load in loads]
        if len(names) > 1 and 0 < max(sizes) < min(_VOXEL_SPREAD * min(sizes), _LARGEST_VOXEL):
            return [f"{m.string[: m.start()]} {m.string[m.end() :]}" for m in lengths]
    return names


def _by_numbers(names: Sequence[str]) -> Order:
    loads, rests, doubt = _loads_in(names)
    try:
        values, unit = in_one_unit(loads)
    except ValueError:
        values, unit, rests = [None] * len(names), "", list(names)
    counts = _counts(rests)
    keys: list[Any] = list(counts)
    if unit and not _is_count(counts, names, values):
        keys = [None if value is None else (abs(value),) for value in values]
        if min(filter(None, values), default=0) < 0 < max(filter(None, values), default=0):
            doubt = "the loads have both signs"
    elif counts != (whole := _counts(rests, decimals=False)) and _ranks(counts) != _ranks(whole):
        doubt = "their numbers may or may not be decimals"

    places = [_place(name) if key is None else 0 for name, key in zip(names, keys, strict=True)]
    full = [(place, key or ()) for place, key in zip(places, keys, strict=True)]
    if len(set(full)) < len(full):
        doubt = "some have the same load or number, or none"
    elif any(keys) and (0, ()) in full:
        doubt = f"{names[full.index((0, ()))]} has no load or number"
    # A name that says nothing is most often the reference's.
    indices = sorted(range(len(names)), key=lambda i: (full[i], _naturally(names[i])))
    return Order(indices, [load_text(value, unit) or None for value in values], doubt)


def doubt_note(order: Order, names: Sequence[str]) -> str:
    listed = ", ".join(names[index] for index in order.indices)
    return f"{OPEN_ORDER}: {order.doubt}. Check it: {listed}."


def load_in(name: str) -> Load | None:
    match = _LOAD_PATTERNS[0].search(name)
    return _load_of(match, hyphen_is_joint=False) if match else None


def names_a_stage(name: str) -> bool:
    return bool(_place(name) or load_in(name))


def names_the_reference(name: str) -> bool:
    return _place(name) < 0


def _loads_in(names: Sequence[str]) -> tuple[list[Load | None], list[str], str]:
    """Return the load in each name, the rest of each name, and any doubt about the loads."""
    for pattern in _LOAD_PATTERNS:
        texts, doubt = list(names), ""
        # "0_5kN" is half a kilonewton, unless all names count their scans in that place.
        halves = [re.search(rf"(?<!\d)\d{{1,3}}_(?={pattern.pattern})", n, re.I) for n in names]
        if 0 < sum(map(bool, halves)) < sum(bool(pattern.search(name)) for name in names):
            texts = [
                f"{name[: half.end() - 1]}.{name[half.end() :]}" if half else name
                for name, half in zip(names, halves, strict=True)
            ]
            doubt = "an underscore was read as a decimal point"
        found = [list(pattern.finditer(text)) for text in texts]
        # What all names share, such as the voxel size or the load cell's range, is no load.
        shared = set.intersection(*({m[0].lower() for m in matches} for matches in found))
        chosen = [next((m for m in each if m[0].lower() not in shared), None) for each in found]
        if any(chosen):
            is_joint = all(m["sign"] == "-" and _follows_word(m) for m in chosen if m)
            rests = [
                text if m is None else f"{text[: m.start()]} {text[m.end() :]}"
                for text, m in zip(texts, chosen, strict=True)
            ]
            return [_load_of(m, is_joint) if m else None for m in chosen], rests, doubt
    return [None] * len(names), list(names), ""


def _follows_word(match: re.Match[str]) -> bool:
    return match.string[: match.start()][-1:].isalnum()


def _load_of(match: re.Match[str], hyphen_is_joint: bool) -> Load:
    size = float(re.sub("[,pP]", ".", match["number"]))
    return Load(-size if match["sign"] and not hyphen_is_joint else size, unit_name(match["unit"]))


def _counts(names: Sequence[str], decimals: bool = True) -> list[tuple[float, ...] | None]:
    """Return the numbers in each name, after those with which all names begin."""
    pattern = r"\d+(?:[.,]\d+(?![.,]?\d))?" if decimals else r"\d+"
    numbers = [[float(n.replace(",", ".")) for n in re.findall(pattern, name)] for name in names]
    while len(numbers) > 1 and all(numbers) and len({each[0] for each in numbers}) == 1:
        numbers = [each[1:] for each in numbers]
    return [tuple(each) or None for each in numbers]


def _is_count(counts: Sequence[Any], names: Sequence[str], loads: Sequence[Any]) -> bool:
    """Say whether the numbers count the scans: each has its own, and the least load comes first.

    Otherwise they may be a setting of the scanner. A name with a word that places it needs none.
    """
    counted = [(count, abs(load or 0)) for count, load in zip(counts, loads, strict=True) if count]
    unplaced = [
        name
        for name, count, load in zip(names, counts, loads, strict=True)
        if not count and (load is not None or not _place(name))
    ]
    is_distinct = len({count for count, _ in counted}) == len(counted) > 1
    return is_distinct and not unplaced and min(counted)[1] == min(load for _, load in counted)


def _ranks(keys: Sequence[Any]) -> list[int]:
    return sorted(range(len(keys)), key=lambda index: keys[index] or ())


def _place(name: str) -> int:
    words = set(re.findall("[a-z]+", name.lower()))
    return bool(words & _LAST) - bool(words & _FIRST)


def _naturally(name: str) -> str:
    return re.sub("[0-9]+", lambda digits: digits[0].zfill(20), name.casefold())
