"""What the commands show: progress on standard error, and findings on standard output."""

import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from tqdm import tqdm

from napari_morphflow.core.monitor import Monitor
from napari_morphflow.io.loads import load_text
from napari_morphflow.pipeline.cracks import Cracks
from napari_morphflow.pipeline.result import Result

_LISTED_CRACKS = 5
_LOG_SECONDS = 60


@contextmanager
def progress(quiet: bool) -> Iterator[Monitor]:
    """Yield a monitor that draws a bar on a terminal, and writes a few plain lines to a log."""
    if quiet or not sys.stderr.isatty():
        yield Monitor(None if quiet else _Log())
        return
    layout = "{percentage:3.0f}% |{bar:24}| {elapsed} {desc}"
    with tqdm(total=1.0, bar_format=layout, leave=False, miniters=0, dynamic_ncols=True) as bar:

        def draw(fraction: float, message: str) -> None:
            bar.set_description_str(message, refresh=message != bar.desc)
            bar.update(max(min(fraction, 1.0) - bar.n, 0))

        yield Monitor(draw)


class _Log:
    """Writes a line for each tenth of the work, and at least one a minute."""

    def __init__(self) -> None:
        self._tenth = -1
        self._message = ""
        self._time = time.monotonic()

    def __call__(self, fraction: float, message: str) -> None:
        tenth, now = int(fraction * 10), time.monotonic()
        is_due = tenth > self._tenth or now > self._time + _LOG_SECONDS
        if message and (is_due or ("compiling" in message.lower() and message != self._message)):
            self._tenth, self._time, self._message = tenth, now, message
            print(f"{fraction:4.0%} {message}", file=sys.stderr)


def print_findings(results: Sequence[Result], stages: Sequence[Cracks]) -> None:
    for result, cracks in zip(results, stages, strict=True):
        load = "" if result.load is None else f" (load {load_text(result.load, result.load_unit)})"
        print(f"{cracks.summary}{load}")
        largest = sorted(cracks.table, key=lambda row: -row.area)[:_LISTED_CRACKS]
        for row in largest:
            centre = ", ".join(f"{place:.0f}" for place in row.centre)
            error = row.opening_uncertainty
            sure = "" if error is None else f" (uncertainty {error:.2g})"
            joins = f", joins {' and '.join(map(str, row.joins))}" if row.joins else ""
            print(
                f"  crack {row.number}: mean opening {row.mean_opening:.3g} {cracks.unit}{sure}, "
                f"mean sliding {row.mean_sliding:.3g} {cracks.unit}, around voxel ({centre}){joins}"
            )
        if len(cracks) > len(largest):
            print(f"  and {len(cracks) - len(largest)} smaller")
        for warning in result.warnings:
            print(f"  Warning: {warning}")
