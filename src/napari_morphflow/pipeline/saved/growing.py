"""A run that grows on disk stage by stage, and goes on where it was interrupted."""

import math
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from napari_morphflow.core.blocks import Box, Shape, grid_shape
from napari_morphflow.io.store.arrays import CHUNK, StoredArray
from napari_morphflow.io.store.folder import (
    PathLike,
    Record,
    new_part,
    plain,
    program_version,
    reading_run,
    writing,
)
from napari_morphflow.io.store.parts import field_bytes, growing_bytes, growing_field
from napari_morphflow.io.volume import Volume
from napari_morphflow.pipeline.engine.cluster import connected
from napari_morphflow.pipeline.engine.resources import LARGEST_UNTILED
from napari_morphflow.pipeline.parameters import Parameters
from napari_morphflow.pipeline.result import Result
from napari_morphflow.pipeline.saved.engine_mark import is_of_this_engine, mark_engine
from napari_morphflow.pipeline.saved.origins import fingerprint
from napari_morphflow.pipeline.saved.records import (
    mask_checksum,
    read_stage,
    root_image,
    run_record,
    with_scans,
    write_stage,
)
from napari_morphflow.pipeline.saved.writing import remove_chunks

_CHECKPOINTS = 3.5  # bytes a voxel; half of that is the grid on cells of 4
_UNDER_WAY = ("next", "preview")  # the keys of an unfinished run that name its scratch parts


@dataclass(frozen=True)
class StageTarget:
    """Where the engine may write a stage as it goes. What it wrote outlasts an interruption."""

    folder: Path
    scratch_folder: Path | None = None

    def arrays(self, grid: Shape) -> tuple[StoredArray, StoredArray]:
        """Return the displacement and the mask, with any chunks that were written before."""
        return growing_field(self.folder, grid)

    @property
    def scratch(self) -> Path:
        """A folder for the engine's own files, removed when the stage is finished."""
        folder = self.scratch_folder or self.folder / "scratch"
        folder.mkdir(parents=True, exist_ok=True)
        return folder

    def aside(self, name: str) -> "StageTarget":
        """Return a target for a field that is only a step on the way to this one."""
        return StageTarget(self.scratch / name)


class GrowingRun:
    """Holds the run at `path` while it is computed. Use it in a `with` statement.

    `scans` are the reference, then each stage. `refine` is any JSON-able value that says how a
    preview is refined; with it, the stages are at full resolution. `window` is the part of the
    reference that the fields cover, if not all. `user_mask` is the array that `mask` was made
    from, by which runs of the first release know their mask. The workers of `scheduler` make the
    passes over scans and fields that are not in this process's memory.

    Attributes
    ----------
    finished : list of Result
        The stages so far, those of an interrupted run of the same inputs included.
    """

    def __init__(
        self,
        path: PathLike,
        scans: Sequence[Volume],
        parameters: Parameters,
        mask: Volume | None = None,
        *,
        overwrite: bool = False,
        refine: Any = None,
        window: Box | None = None,
        user_mask: Volume | None = None,
        scheduler: str | None = None,
    ) -> None:
        self._shape = window.shape if window else tuple(scans[0].data.shape)
        self.finished: list[Result] = []
        self._path, self._overwrite = path, overwrite
        self._scans, self._parameters, self._mask, self._refine = scans, parameters, mask, refine
        self._user_mask, self._scheduler = user_mask, scheduler

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            self._store = stack.enter_context(writing(self._path))
            self._record = self._record_to_continue(self._inputs())
            with reading_run(self._store.folder):
                self.finished = [self._read(index) for index in range(len(self._record["stages"]))]
            self._drop_tiles_of_another_engine()
            self._store.check_space(self._bytes_to_come())
            stack.push(self._forget_if_nothing_done)
            self._exit = stack.pop_all()
        return self

    def __exit__(self, *error: Any) -> None:
        self._exit.__exit__(*error)

    def target(self) -> StageTarget:
        """Return the place for the next stage."""
        if not self._record.get("next"):
            stage = len(self.finished)
            parts = {"field": new_part("stage", stage), "scratch": new_part("scratch", stage)}
            self._keep(next=parts)
            mark_engine(self._store.folder / parts["scratch"])
        scratch = self._store.folder / self._record["next"]["scratch"]
        return StageTarget(scratch / "field", scratch)

    def preview_folder(self) -> Path:
        """Return the place for previews that are to be refined. It goes when the run is whole."""
        if not self._record.get("preview"):
            self._keep(preview=new_part("scratch", 0))
        return Path(self._store.folder, self._record["preview"])

    def add(self, result: Result) -> Result:
        """Finish the next stage, and return it as it lies on disk."""
        stage, scratch = len(self.finished), self.target().scratch
        with connected(self._scheduler) as client:
            part = self._record["next"]["field"]
            record = write_stage(result, self._store.folder, stage, part, client)
            self._record = self._record | {
                "stages": [*self._record["stages"], record],
                "next": None,
            }
            self._store.keep_unfinished(self._record)
            remove_chunks(scratch, client)
        self._store.remove_unused()
        self.finished.append(self._read(stage))
        return self.finished[-1]

    def rename(self, labels: Sequence[str], loads: Sequence[float | None], unit: str = "") -> None:
        """Give the stages that an interrupted run finished the labels and loads of this one."""
        names = zip(self._record["stages"], labels, loads, strict=False)
        stages = [s | {"label": label, "load": load, "load_unit": unit} for s, label, load in names]
        if stages != [{"load_unit": ""} | stage for stage in self._record["stages"]]:
            if self._record is self._store.run:
                raise FileExistsError(
                    f"{self._store.folder} already holds this run, with other labels or loads. "
                    "Choose another name, or pass overwrite=True."
                )
            self._keep(stages=stages)
            self.finished = [self._read(index) for index in range(len(stages))]

    def complete(self) -> list[Result]:
        """Declare the run whole. Only now does it replace an earlier one."""
        if self._record is not self._store.run:
            record = {key: value for key, value in self._record.items() if key not in _UNDER_WAY}
            self._store.commit(record, root_image(self._store.folder, record["stages"][-1]))
        return self.finished

    def _keep(self, **changes: Any) -> None:
        self._record = self._record | changes
        self._store.keep_unfinished(self._record)
        self._store.remove_unused()

    def _drop_tiles_of_another_engine(self) -> None:
        parts = self._record.get("next")
        if parts and not is_of_this_engine(self._store.folder / parts["scratch"]):
            self._keep(next=None)

    def _read(self, stage: int) -> Result:
        result = read_stage(self._record["stages"][stage], self._store.folder)
        return with_scans(result, self._scans[0], self._scans[stage + 1])

    def _inputs(self) -> Record:
        with connected(self._scheduler) as client:
            scans = [fingerprint(scan.data, client) for scan in self._scans]
        return plain(
            {
                "scans": scans,
                "mask": self._mask and mask_checksum(self._mask.data),
                "voxel size": self._scans[0].voxel_size,
                "refinement": self._refine,
                "program version": program_version(),
                **self._parameters.model_dump(),
            }
        )

    def _inputs_of(self, run: Record) -> Record:
        """Return the inputs of a run on disk, as they would be recorded today."""
        # A setting that was added since then had its default.
        inputs: Record = plain(Parameters().model_dump()) | run.get("inputs", {})
        mask = self._user_mask
        if mask and inputs.get("mask") and inputs["mask"] == fingerprint(mask.data):
            inputs["mask"] = mask_checksum(mask.data)
        return inputs

    def _record_to_continue(self, inputs: Record) -> Record:
        whole, unfinished = self._store.run, self._store.unfinished
        if unfinished and self._inputs_of(unfinished) == inputs:
            return unfinished
        if not self._overwrite:
            if whole and self._inputs_of(whole) == inputs:
                return whole
            if unfinished:
                raise FileExistsError(
                    f"{self._store.folder} holds an unfinished run that differs in its "
                    f"{_differences(self._inputs_of(unfinished), inputs)}. Use the same as "
                    "before to go on with it, choose another name, or pass overwrite=True."
                )
            if whole:
                raise FileExistsError(
                    f"{self._store.folder} already holds another run. "
                    "Choose another name, or pass overwrite=True."
                )
        elif unfinished:
            self._store.keep_unfinished(None)
            self._store.remove_unused()
        return run_record([]) | {"inputs": inputs}

    def _bytes_to_come(self) -> int:
        step = 2 ** (self._parameters.end_level // 3) if self._refine is None else 1
        grid = grid_shape(self._shape, step)
        stage, tiles = field_bytes(grid), growing_bytes(grid)
        while max(grid) > CHUNK // 8:  # the coarser results
            grid = grid_shape(grid, 2)
            stage += field_bytes(grid)
        stages = len(self._scans) - 1 - len(self.finished)
        # Scratch holds the checkpoints of the stage under way, and its tiles, at worst in full.
        if (voxels := math.prod(self._shape)) > LARGEST_UNTILED:
            tiles += int(voxels * (_CHECKPOINTS if step < 8 else _CHECKPOINTS / 2))
        needed = stages * stage + tiles if stages else 0
        return needed - sum(file.stat().st_size for file in self._begun())

    def _begun(self) -> Iterator[Path]:
        """Yield the chunks written for the stage under way."""
        parts = [*(self._record.get("next") or {}).values(), self._record.get("preview")]
        folders = [self._store.folder / part for part in parts if part]
        files = (file for folder in folders for file in folder.glob("**/c/**/*"))
        return (file for file in files if file.is_file())

    def _forget_if_nothing_done(self, _: Any, error: BaseException | None, __: Any) -> None:
        # So that a false start does not stand in the way of a run with better inputs.
        checkpoints = self._store.folder.glob("scratch*/**/checkpoints/*")
        if self._store.unfinished is not self._record or self.finished or any(self._begun()):
            return
        if isinstance(error, ValueError) or not any(checkpoints):
            self._store.keep_unfinished(None)


def _differences(before: Record, now: Record) -> str:
    names = []
    for name in now:
        if before.get(name) != now[name]:
            is_setting = name in Parameters.model_fields
            names.append(f"{name} ({before.get(name)}, now {now[name]})" if is_setting else name)
    return ", ".join(names)
