"""What the title of a column says about it."""

import re

from napari_morphflow.io.loads import FORCES, STRESSES, TRAVELS, unit_name

SECONDS = {
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds", "sek"), 1.0),
    **dict.fromkeys(("min", "mins", "minutes"), 60.0),
    **dict.fromkeys(("h", "hr", "hrs", "hours"), 3600.0),
    "ms": 1e-3,
}
SECOND_BEST = 5  # the rank from which a column holds a peak or a set point
_LOAD_UNITS = (*FORCES, *STRESSES)
_LENGTHS = (*TRAVELS, "m", "in", "inch")

_FORCE = re.compile(
    r"(?<!un)load|(?<!rein)force|kraft|last\b|\bcharge|carga|fuerza|carico|forza|força|^f\b"
)
_STRESS = re.compile(r"stress|spannung|contrainte|esfuerzo|sforzo|sigma|σ")
_PRESSURE = re.compile(r"press(ure|ion)|druck\b|presi[oó]n")
_TIME = re.compile(r"time|zeit|temps|tiempo|tempo\b|elapsed|\bdate|datum|^(t|x value|point)\b")
_TRAVEL = re.compile(
    r"travel|displ|weg\b|position|stroke|extension|elongation|crosshead|traverse|déplacement"
)
_OTHER = re.compile(
    r"step|stage|stufe|schritt|\bno\b|\bnr\b|number|cycle|strain|dehnung|deflection|\bcode|case"
)
_NEVER = re.compile(
    r"confin|(cell|pore|back|chamber|water|air) ?press|(zell|poren|mantel|seiten)\w*druck|radial"
    r"|lateral|modul|\brate\b|geschwindigkeit|stiffness|capacity|(sigma|σ) ?3"
)
# What was aimed at or worked out, and not what acted during a scan
_SECOND_BEST = re.compile(
    r"max|\bmin(imum)?\b|peak|break|bruch|yield|strength|festigkeit|ultimate|set ?point|target"
    r"|command|\bcmd|soll|nominal|error|limit|tare|offset|pre ?load|vor(kraft|last)"
)
_SPECIMEN = re.compile(r"(specimen|sample|probe|test)( ?(name|id|no|nr|number|label))?\.?")
_BRACKETS = re.compile(r"[(\[]\s*([^)\]]+?)\s*[)\]]")
_LAST_WORD = re.compile(r"(?:^|[\s_/,:-])(N/mm\^?2|[^\W\d_]+)$", re.IGNORECASE)


def bare_unit(cell: str) -> str:
    """Return the unit in a cell of a row of units."""
    return unit_name(cell.strip("()[] ").replace(" ", "")).strip("-–")


def is_unit(cell: str) -> bool:
    return (unit := bare_unit(cell)) in (*_LOAD_UNITS, *_LENGTHS) or unit.lower() in SECONDS


def split_title(title: str) -> tuple[str, str]:
    """Return the name and the unit in "Force (kN)", "Force_N" or "F/kN"."""
    found = list(_BRACKETS.finditer(title))
    match = next((m for m in found if is_unit(m[1])), None)
    if match is None and (last := _LAST_WORD.search(title)) and is_unit(last[1]):
        words, unit = _words(title[: last.start()]), bare_unit(last[1])
        # Neither "Force min" nor "Scan n" ends in a unit.
        is_time = unit.lower() in SECONDS
        if _TIME.search(words) if is_time else unit == last[1] or names_a_quantity(words):
            match = last
    if match is None and found and not re.search(r"\s|\d$", found[-1][1]):
        match = found[-1]
    if match is None:
        return title, ""
    name = " ".join(f"{title[: match.start()]} {title[match.end() :]}".split())
    return name.removesuffix(" in").strip(" _/,"), bare_unit(match[1])


def names_a_quantity(name: str) -> bool:
    return any(kind.search(_words(name)) for kind in (_FORCE, _STRESS, _PRESSURE, _TIME, _TRAVEL))


def load_rank(name: str, unit: str) -> int | None:
    """Return how well a column serves as the load, from 0 for the best, or None if it does not."""
    words = _words(name)
    if _NEVER.search(words):
        return None
    if unit in FORCES:
        rank = 0
    elif unit in STRESSES:
        rank = 4 if _PRESSURE.search(words) else 2
    elif any(kind.search(words) for kind in (_OTHER, _TIME, _TRAVEL)) or is_unit(unit):
        return None
    elif _FORCE.search(words):
        rank = 3 if unit else 1
    elif _STRESS.search(words) and unit.upper() not in ("V", "MV", "KV"):
        rank = 3
    else:
        return None
    return rank + SECOND_BEST * bool(_SECOND_BEST.search(words))


def is_time(name: str, unit: str) -> bool:
    return unit.lower() in SECONDS or (bool(_TIME.search(_words(name))) and not is_unit(unit))


def is_travel(name: str, unit: str) -> bool:
    return bool(_TRAVEL.search(_words(name))) and unit in ("", *_LENGTHS)


def is_never_load(name: str, unit: str) -> bool:
    return is_time(name, unit) or bool(_NEVER.search(_words(name)))


def is_specimen(name: str) -> bool:
    return bool(_SPECIMEN.fullmatch(_words(name)))


def _words(name: str) -> str:
    return re.sub(r"_|(?<=[a-z])(?=[A-Z])", " ", name).casefold().strip()
