"""The values of options, read as people type them. Each function is an argparse `type`."""

import argparse
import re
from collections.abc import Callable, Iterable
from contextlib import suppress

from napari_morphflow.io.readers.text import has_ambiguous_comma, parse_number, split_numbers
from napari_morphflow.io.readers.units import micrometres_in

_NUMBER_AND_UNIT = re.compile(r"(.*[\d.])\s*([^\d.]*)")


class Micrometres(float):
    """A length that was typed with a unit, and so cannot stand for voxels."""


def number(text: str) -> float:
    """Read "2.5", "2,5" or "-2.5e3"."""
    _refuse_ambiguous(text)
    try:
        return parse_number(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number like 2.5") from None


def length(text: str) -> float:
    """Read "80", or "0.08 mm" as `Micrometres`."""
    digits, unit = _split_unit(text)
    if not unit:
        return number(digits)
    if factor := micrometres_in(unit):
        return Micrometres(number(digits) * factor)
    raise argparse.ArgumentTypeError(f"{text!r} is not a length like 80, 80um or 0.08mm")


def voxel_size(text: str) -> float | list[float]:
    """Read one edge or three, in µm unless a unit follows."""
    with suppress(ValueError):
        parts = [_split_unit(word) for word in _items(re.sub(r"\s+(?=[^\W\dxX])", "", text))]
        last_unit = parts[-1][1] if parts else ""
        factors = [micrometres_in(unit or last_unit or "µm") for _, unit in parts]
        # No scan has voxels of 1625 µm, so "1,625" has a decimal comma.
        edges = [
            float(f"{parse_number(digits) * factor:.15g}")
            for (digits, _), factor in zip(parts, factors, strict=True)
            if factor
        ]
        if len(edges) == len(parts) and len(edges) in (1, 3):
            return edges if len(edges) == 3 else edges[0]
    raise argparse.ArgumentTypeError(f"{text!r} is not a size like 12.5, 0.0125mm or 25,12.5,12.5")


def shape(text: str) -> list[int]:
    with suppress(ValueError):
        if len(sizes := [int(word) for word in _items(text.replace(",", " "))]) == 3:
            return sizes
    raise argparse.ArgumentTypeError(f"{text!r} is not a shape like 550,835,1000")


def memory_size(text: str) -> str:
    """Return "1,5 GB" as "1.5 GB"."""
    _refuse_ambiguous(_split_unit(text)[0])
    return text.replace(",", ".")


def one_of(names: Iterable[str]) -> Callable[[str], str]:
    """Return a reader of these names, in any letter case and with any separator of words."""
    known = {_letters(name): name for name in names}
    return lambda text: known.get(_letters(text), text)


def _refuse_ambiguous(text: str) -> None:
    if has_ambiguous_comma(text):
        raise argparse.ArgumentTypeError(
            f"{text!r} can be read in two ways. Write {text.replace(',', '')} or "
            f"{text.replace(',', '.')}"
        )


def _letters(text: str) -> str:
    letters = re.sub(r"[\s_–-]", "", text).casefold()
    # Strain is symmetric, so xy is yx.
    return re.sub("[xyz]{2}$", lambda axes: "".join(sorted(axes[0])), letters)


def _split_unit(text: str) -> tuple[str, str]:
    match = _NUMBER_AND_UNIT.fullmatch(text.strip())
    return (match[1], match[2]) if match else (text, "")


def _items(text: str) -> list[str]:
    """Split "1,2,3", "1,5 x 2 x 3" or "(1, 2, 3)"."""
    return split_numbers(re.sub(r"[xX×*()\[\]]", " ", text).strip())
