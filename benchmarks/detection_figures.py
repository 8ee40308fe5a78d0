"""The table of the detection benchmark, and whether a change in it is more than luck."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import stats

Run = dict[str, float]


class Figure(NamedTuple):
    """A column. Counts are summed over the seeds, and the rest is averaged."""

    name: str
    digits: int | None = None  # None for a count
    worse: int = 1  # the sign of a change for the worse, or 0 where that depends on the case
    slack: float = 0.0  # a smaller change of the mean does not matter,
    share: float = 0.0  # nor does one below this share of it
    enough: float | None = None  # all values beyond this are equally good


FIGURES = (
    Figure("cracks", worse=0),
    Figure("found", worse=-1),
    Figure("apart", worse=-1),
    Figure("cover", 0, worse=-1, slack=3),
    Figure("false"),
    *(Figure(name, 3, slack=0.002, share=0.1) for name in ("near", "far", "body")),
    *(Figure(name, 3, slack=0.005, share=0.1) for name in ("opening", "sliding")),
    Figure("means", 0, worse=-1, slack=10),
    Figure("within", 0, worse=-1, slack=2, enough=90),
    Figure("ratio", 1, share=0.2, enough=2),
    Figure("sure", 2, slack=0.05, share=0.1),
    Figure("body_sure", 1, slack=1, share=0.1),
    Figure("unseen", 1, slack=1),
    Figure("warned", worse=0),
    Figure("refused"),
    Figure("seconds", 1, worse=0, slack=math.inf),
)


def heading() -> str:
    return _line("kind", [figure.name for figure in FIGURES])


def row(kind: str, runs: Sequence[Run]) -> str:
    return _line(kind, [_summed_up(figure, runs) for figure in FIGURES])


def changes(before: Sequence[Run], after: Sequence[Run]) -> Iterator[tuple[str, str]]:
    """Yield a verdict and a text for each figure that differs, on the seeds that both have.

    "worse" and "better" pass a paired t-test at 5%. With a question mark it may be luck.
    """
    for figure in FIGURES:
        pairs = [
            (old, new)
            for old, new in zip(before, after, strict=False)
            if figure.name in old and figure.name in new
        ]
        if not pairs:
            continue
        values = np.array([[run[figure.name] for run in pair] for pair in pairs], float)
        if figure.enough is not None:
            values = (np.maximum if figure.worse > 0 else np.minimum)(values, figure.enough)
        steps = values[:, 1] - values[:, 0]
        if abs(steps.mean()) <= max(figure.slack, figure.share * values[:, 0].mean()):
            continue
        verdict = "changed"
        if figure.worse:
            # A field that has turned NaN is worse too.
            verdict = "better" if figure.worse * steps.mean() < 0 else "worse"
            verdict += "" if _beyond_luck(steps) else "?"
        old, new = (_summed_up(figure, runs) for runs in zip(*pairs, strict=True))
        yield verdict, f"{figure.name} {old} -> {new}"


def _beyond_luck(steps: np.ndarray) -> bool:
    if len(steps) < 2:
        return False
    return not abs(steps.mean()) < stats.t.ppf(0.95, len(steps) - 1) * stats.sem(steps)


def _summed_up(figure: Figure, runs: Sequence[Run]) -> str:
    values = [run[figure.name] for run in runs if figure.name in run]
    if not values:
        return "-"
    return f"{sum(values):.0f}" if figure.digits is None else f"{np.mean(values):.{figure.digits}f}"


def _line(kind: str, cells: Sequence[str]) -> str:
    widths = (max(len(figure.name), 3 + (figure.digits or 0)) for figure in FIGURES)
    return f"{kind:23}" + " ".join(map(str.rjust, cells, widths))
