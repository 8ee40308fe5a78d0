"""Finding z, y and x among the axes of a file."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from napari_morphflow.io.readers.checks import UnreadableFile


class Axes(NamedTuple):
    """Positions among a file's axes. All the others have length 1."""

    stage: int | None
    z: int
    y: int
    x: int
    notes: tuple[str, ...] = ()


def find_axes(path: Path, shape: Sequence[int], names: Sequence[str] = ()) -> Axes:
    """Pick the axes of a volume, or of a series of volumes. Without names, y and x come last."""
    names = [name.lower() for name in names]
    named = "y" in names and "x" in names
    last = len(shape) - 1
    while last > 2 and shape[last] == 1:  # Networks and ilastik add a single channel at the end.
        last -= 1
    y, x = (names.index("y"), names.index("x")) if named else (last - 1, last)
    others = [axis for axis, size in enumerate(shape) if size > 1 and axis not in (y, x)]
    if not others:
        # A volume that is one slice thick still says so.
        if "z" not in names and (names or len(shape) < 3):
            raise UnreadableFile(
                path,
                "it holds one 2D image, not a volume. "
                "If it is one slice of many, open the folder that holds them.",
            )
        others = [names.index("z") if names else last - 2]
    if len(others) > 2:
        raise UnreadableFile(
            path,
            f"its shape is {tuple(shape)}, which is more than a series of volumes. "
            "Export a single channel.",
        )
    # A plain stack is often tagged as time or channels.
    z = next((axis for axis in others if names and names[axis] == "z"), others[-1])
    stage = next((axis for axis in others if axis != z), None)
    if stage is None:
        return Axes(None, z, y, x)
    kind = "channels" if names and names[stage] == "c" else "volumes"
    return Axes(stage, z, y, x, (f"It holds {shape[stage]} {kind}, along the first axis.",))
