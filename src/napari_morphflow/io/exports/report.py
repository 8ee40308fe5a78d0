"""A report as one HTML file, with no scripts and no links to anything outside it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from importlib import resources
from numbers import Integral, Real
from pathlib import Path
from typing import NamedTuple

import jinja2
import numpy as np


class Table(NamedTuple):
    header: Sequence[str]
    rows: Sequence[Sequence[object]]


class Picture(NamedTuple):
    url: str
    caption: str
    is_half: bool = False  # as wide as half the page


@dataclass
class Chapter:
    title: str
    findings: list[str] = field(default_factory=list)
    facts: list[tuple[str, str]] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)
    paragraphs: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    tables: list[Table] = field(default_factory=list)
    pictures: list[Picture] = field(default_factory=list)


def write_report(
    path: Path,
    title: str,
    subtitle: str,
    facts: Sequence[tuple[str, str]],
    chapters: Sequence[Chapter],
) -> None:
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters["cell"] = _cell
    template = resources.files(__package__).joinpath("report.html").read_text("utf-8")
    page = environment.from_string(template).render(
        title=title, subtitle=subtitle, facts=facts, chapters=chapters
    )
    path.write_text(page, "utf-8", errors="replace")


def _cell(value: object) -> str:
    if value in (None, "") or (isinstance(value, Real) and math.isnan(value)):
        return "–"
    if isinstance(value, Real) and not isinstance(value, Integral):
        return np.format_float_positional(float(value), 3, False, fractional=False, trim="-")
    return str(value)
