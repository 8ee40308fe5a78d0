"""Finding what of a saved stage is damaged, and what is still whole."""

import json
import math
import re
import zipfile
import zlib
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from napari_morphflow.core.blocks import Array, grid_shape
from napari_morphflow.core.monitor import check_cancelled, silenced
from napari_morphflow.core.parallel import thread_count
from napari_morphflow.io.store.arrays import CHUNK, LostPart, unsealed
from napari_morphflow.io.store.folder import SIGNS_OF_DAMAGE, Record
from napari_morphflow.io.store.parts import described_levels, open_field, read_arrays
from napari_morphflow.pipeline.engine.cluster import map_tasks
from napari_morphflow.pipeline.saved.records import part_path, read_cracks, read_mask, read_stage

CRACKS = "cracks"
_LEVELS = "multiscale levels"
_NAMES = {"greys": "grey match", "diagnosis": "uncertainty and dark sheets"}
_LACKS = "The saved run was damaged, and this stage lacks its"
_TILE = re.compile(r"[0-9-]+(\.npy)?")  # A tile or chunk is named by its place, and is `sealed`.
_MOST_TASKS = 1024
_FILES_A_TASK = 16


class Loss(NamedTuple):
    """What of a stage is damaged, and where."""

    what: str
    place: str


class Salvage(NamedTuple):
    """A stage's record without its damaged parts, or None if its field is among them."""

    record: Record | None
    losses: list[Loss]

    def sentences(self, stage: int) -> list[str]:
        return [f"Stage {stage + 1} has lost its {what} ({place})." for what, place in self.losses]

    @property
    def needs_solving(self) -> bool:
        """Cracks follow from the field. A stage may also have been saved again without a part."""
        warnings = self.record["warnings"] if self.record else ()
        is_lacking = any(warning.startswith(_LACKS) for warning in warnings)
        return is_lacking or any(loss.what != CRACKS for loss in self.losses)


def salvage(record: Record, folder: Path, client: Any = None, *, fields: bool = True) -> Salvage:
    """Check a stage against its checksums. Without `fields`, their samples are not read."""
    losses: list[Loss] = []

    def is_whole(what: str, check: Callable[[], object]) -> bool:
        try:
            check()
        except SIGNS_OF_DAMAGE as error:
            losses.append(Loss(what, _place(error, folder)))
            return False
        return True

    def check_levels(result: Record, finest: bool) -> None:
        part = part_path(folder, result["field"])
        for level in [0] if finest else described_levels(part)[1:]:
            for array in open_field(part, level):
                if fields:
                    _check_array(array, client)

    @cache
    def is_part_whole(key: str, part: str) -> bool:
        return is_whole(_NAMES.get(key, key), lambda: read_arrays(part_path(folder, part)))

    def stripped(result: Record, what: str) -> Record | None:
        if not is_whole(what, partial(check_levels, result, True)):
            return None
        is_whole(_LEVELS, partial(check_levels, result, False))
        parts = {k: v["part"] for k, v in result.items() if isinstance(v, dict) and "part" in v}
        parts.pop(CRACKS, None)
        return result | {key: None for key, part in parts.items() if not is_part_whole(key, part)}

    kept = stripped(record, "field")
    if kept is None:
        return Salvage(None, losses)
    coarser = (stripped(one, "coarser result") for one in record.get("coarser", ()))
    kept["coarser"] = list(filter(None, coarser))
    if not is_whole("given mask", partial(read_mask, record, folder)):
        kept["given_mask"] = None
    if not is_whole("record", partial(read_stage, kept, folder)):
        return Salvage(None, losses)
    if lacking := dict.fromkeys(loss.what for loss in losses if loss.what != _LEVELS):
        warning = f"{_LACKS} {' and its '.join(lacking)}. Run it again to mend it."
        kept["warnings"] = [*kept["warnings"], warning]
    is_whole(CRACKS, partial(read_cracks, record, folder))
    return Salvage(kept, losses)


def _place(error: Exception, folder: Path) -> str:
    file = error.file if isinstance(error, LostPart) else getattr(error, "filename", None)
    if file and Path(file).is_relative_to(folder):
        return Path(file).relative_to(folder).as_posix()
    return f"{type(error).__name__}: {error}"


def _spread(count: int) -> list[range]:
    length = max(-(-count // _MOST_TASKS), _FILES_A_TASK)
    return [range(count)[first : first + length] for first in range(0, count, length)]


def _check_array(array: Array, client: Any) -> None:
    tasks = _spread(math.prod(grid_shape(array.shape[-3:], CHUNK)))
    with silenced():
        map_tasks(_check_shards, array, tasks, thread_count(), client)


def _check_shards(array: Array, numbers: range) -> None:
    for number in numbers:
        check_cancelled()
        array.check(tuple(map(int, np.unravel_index(number, grid_shape(array.shape[-3:], CHUNK)))))


def damaged_scratch(scratch: Path, client: Any) -> Path | None:
    """Return a file of the stage under way that is not as it was written, if there is one."""
    files = list(scratch.rglob("[!.]*"))
    tasks = [files[span.start : span.stop] for span in _spread(len(files))]
    with silenced():
        return next(filter(None, map_tasks(_first_bad, None, tasks, thread_count(), client)), None)


def _first_bad(_: None, files: list[Path]) -> Path | None:
    check_cancelled()
    return next((file for file in files if file.is_file() and not _is_intact(file)), None)


def _is_intact(file: Path) -> bool:
    try:
        if file.suffix == ".npz":
            with zipfile.ZipFile(file) as archive:
                return archive.testzip() is None
        if file.suffix == ".json":
            json.loads(file.read_bytes())
        elif _TILE.fullmatch(file.name):
            unsealed(file.read_bytes())
    except (ValueError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error):
        return False
    return True
