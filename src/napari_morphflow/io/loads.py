"""Loads as people type them: a number, and perhaps a unit."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

# Units that convert into each other, with their sizes.
FORCES = {
    **{"mN": 1e-3, "N": 1.0, "daN": 10.0, "kN": 1e3, "MN": 1e6},
    **{"kgf": 9.80665, "lbf": 4.4482216152605, "kip": 4448.2216152605},
}
STRESSES = {"Pa": 1.0, "kPa": 1e3, "MPa": 1e6, "GPa": 1e9, "psi": 6894.757293, "ksi": 6894757.293}
TRAVELS = {"µm": 1e-3, "mm": 1.0}

_SPELLINGS = {unit.lower(): unit for unit in (*FORCES, *STRESSES, *TRAVELS)} | {
    "um": "µm",
    "μm": "µm",
    **dict.fromkeys(("n/mm²", "n/mm2", "n/mm^2"), "MPa"),
    **dict.fromkeys(("newton", "newtons"), "N"),
    **dict.fromkeys(("kilonewton", "kilonewtons"), "kN"),
    **dict.fromkeys(("lb", "lbs"), "lbf"),
    "kips": "kip",
}
_LOAD = re.compile(
    r"([-+]?(?:\d{1,3}(?:[ '’]\d{3})+[.,]?\d*|[.,]?\d[\d.,]*)(?:e[-+]?\d+)?)"
    r"\s*(%|°C?|[^\W\d_][^\s,;]{0,11})?",
    re.IGNORECASE,
)
_MAY_BE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")


class Load(NamedTuple):
    value: float
    unit: str = ""


class Undecided(ValueError):
    """A file can be read in several ways. `keyword` is the argument that chooses among them."""

    def __init__(self, problem: str, keyword: str, offer: str = "") -> None:
        super().__init__(problem, keyword, offer)
        self.problem, self.keyword, self.offer = problem, keyword, offer

    def __str__(self) -> str:
        return " ".join(filter(None, (self.problem, self.offer, f"Choose with `{self.keyword}`.")))


def unit_name(text: str) -> str:
    """Return the usual spelling of a unit that is known, and any other as it is."""
    return text if text == "mN" else _SPELLINGS.get(text.lower(), text)


def split_load(text: str) -> tuple[str, str] | None:
    """Return the digits and the unit, if the text has the form of a load."""
    match = _LOAD.fullmatch(" ".join(text.replace("\u2212", "-").split()))
    return (match[1], unit_name(match[2] or "")) if match else None


def decimal_mark(digits: str) -> str | None:
    """Return the decimal mark that these digits imply. "1,250" and "12" imply none."""
    marks = re.findall("[.,]", digits)
    if not marks or _MAY_BE_THOUSANDS.fullmatch(digits):
        return None
    return marks[-1] if marks.count(marks[-1]) == 1 else ".,".replace(marks[-1], "")


def parse_load(text: str, mark: str | None = None) -> Load:
    """Read "10", "10 kN" or "-2,5MPa". `mark` is the decimal mark, where the context tells it."""
    digits, unit = split_load(text) or ("", "")
    mark = decimal_mark(digits) or mark
    if mark is None and "," in digits:
        raise ValueError(
            f"The load {text.strip()!r} can be read in two ways. Write "
            f"{digits.replace(',', '')} or {digits.replace(',', '.')}."
        )
    grouping = "." if mark == "," else ","
    is_grouped_well = not re.search(rf"[{grouping}](?!\d{{3}}(?!\d))", digits)
    try:
        value = float(re.sub(f"[ '’{grouping}]", "", digits).replace(",", "."))
    except ValueError:
        value = math.nan
    if not (math.isfinite(value) and is_grouped_well):
        raise ValueError(f"A load is {text.strip()!r}. Give a number, such as 12.5 or 12.5 kN.")
    return Load(value, unit)


def in_one_unit(loads: Sequence[Load | None]) -> tuple[list[float | None], str]:
    """Return the values in the unit that most of them have, and that unit."""
    units = [load.unit for load in loads if load and load.unit]
    unit = max(reversed(units), key=Counter(units).__getitem__, default="")
    if len(set(units)) <= 1:
        return [None if load is None else load.value for load in loads], unit
    sizes = next((kind for kind in (FORCES, STRESSES, TRAVELS) if set(units) <= kind.keys()), None)
    if sizes is None or any(load and load.value and not load.unit for load in loads):
        raise ValueError(
            f"The loads are in {' and '.join(dict.fromkeys(units))}. Give them all one unit."
        )
    return [
        None
        if load is None
        else float(f"{load.value * sizes[load.unit or unit] / sizes[unit]:.12g}")
        for load in loads
    ], unit


def load_text(value: float | None, unit: str = "") -> str:
    """Return a load as it would be typed. It is not rounded like a measured figure."""
    return "" if value is None else f"{value:z.12g} {unit}".strip()


def load_title(unit: str) -> str:
    return f"Load ({unit})" if unit else "Load"
