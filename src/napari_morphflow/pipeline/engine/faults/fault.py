"""A fault of one scan, and its wording for the user."""

from collections.abc import Iterable
from typing import NamedTuple

from napari_morphflow.core.blocks import Shape


class Fault(NamedTuple):
    """What is wrong with the reference, which is `scan` 0, or with the deformed scan.

    `text` may hold {scan}, {other} and {axis}; and {at} and {next} for slice `at` and its next.
    """

    text: str
    scan: int
    axis: int = 0
    at: int = 0


class Naming(NamedTuple):
    """What the user calls the two scans, and where the window that is solved starts in them."""

    scans: tuple[str, str] = ("the reference", "the deformed scan")
    start: Shape = (0, 0, 0)

    def worded(self, faults: Iterable[Fault]) -> list[str]:
        return [
            text.format(
                scan=self.scans[scan],
                other=self.scans[1 - scan],
                axis="zyx"[axis],
                at=self.start[axis] + at,
                next=self.start[axis] + at + 1,
            )
            for text, scan, axis, at in faults
        ]
