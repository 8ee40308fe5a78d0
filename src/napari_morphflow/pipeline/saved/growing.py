"""A run that grows on disk stage by stage, and goes on from whatever of it is still good."""

import math
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from napari_morphflow.core.blocks import Box, Shape, grid_shape
from napari_morphflow.core.monitor import phase
from napari_morphflow.io.load_log import LoadLog
from napari_morphflow.io.loads import load_text
from napari_morphflow.io.store.arrays import CHUNK, LostPart, StoredArray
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
from napari_morphflow.pipeline.saved.current_cracks import current_cracks
from napari_morphflow.pipeline.saved.damage import damaged_scratch, salvage
from napari_morphflow.pipeline.saved.engine_mark import is_of_this_engine, mark_engine
from napari_morphflow.pipeline.saved.going_on import record_to_continue
from napari_morphflow.pipeline.saved.load_log import write_log
from napari_morphflow.pipeline.saved.origins import fingerprint
from napari_morphflow.pipeline.saved.records import (
    held_stages,
    holding,
    mask_checksum,
    read_stage,
    root_image,
    with_scans,
    write_cracks,
    write_stage,
)
from napari_morphflow.pipeline.saved.writing import remove_chunks

_CHECKPOINTS = 3.5  # bytes a voxel; half of that is the grid on cells of 4
_UNDER_WAY = ("next", "preview", "later")  # the keys that only an unfinished run has
_NAMES = ("label", "load", "load_unit")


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
        The stages so far, with those on disk that have the same inputs and are whole.
    notes : list of str
        What was kept, mended or changed. It is empty for a new run, and for one left as it was.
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
        self.notes: list[str] = []
        self._path, self._overwrite = path, overwrite
        self._scans, self._parameters, self._mask, self._refine = scans, parameters, mask, refine
        self._user_mask, self._scheduler = user_mask, scheduler

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            self._store = stack.enter_context(writing(self._path))
            with connected(self._scheduler) as client:
                inputs = self._inputs(client)
                with reading_run(self._store.folder):
                    self._record = record_to_continue(
                        self._store, inputs, self._inputs_of, self._overwrite
                    )
                self._set_damage_aside(client)
                self._drop_unusable_tiles(client)
            self.finished = [self._read(index) for index in range(len(self._record["stages"]))]
            if self._kept() and self._record is not self._store.run:
                self.notes.append(f"Kept {self._kept()} stage(s) as they were.")
            self._store.check_space(self._bytes_to_come())
            stack.push(self._forget_if_nothing_done)
            stack.push(self._drop_lost_tiles)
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
        """Finish the next stage, and return it as it lies on disk.

        If it takes the place of a damaged one, the whole stages after it are finished too.
        """
        stage, scratch = len(self.finished), self.target().scratch
        stages = held_stages(self._record)
        with connected(self._scheduler) as client:
            part = self._record["next"]["field"]
            record = write_stage(result, self._store.folder, stage, part, client)
            for replaced in stages[stage : stage + 1]:
                record |= {key: replaced[key] for key in (*_NAMES, "cracks") if key in replaced}
            stages[stage : stage + 1] = [record]
            self._record = holding(self._record, stages) | {"next": None}
            self._store.keep_unfinished(self._record)
            remove_chunks(scratch, client)
        self._store.remove_unused()
        self.finished += map(self._read, range(stage, len(self._record["stages"])))
        return self.finished[stage]

    def rename(
        self,
        labels: Sequence[str],
        loads: Sequence[float | None],
        unit: str = "",
        log: LoadLog | None = None,
        rows: Sequence[tuple[int, int] | None] = (),
    ) -> None:
        """Give the stages on disk the labels and loads of this call. Those it lacks stay."""
        before: list[Record] = [{"load_unit": ""} | stage for stage in held_stages(self._record)]
        stages = [dict(stage) for stage in before]
        has_labels = any(label != f"Stage {number}" for number, label in enumerate(labels, 1))
        for index, stage in enumerate(stages):
            if has_labels:
                stage["label"] = labels[index]
            if any(load is not None for load in loads):
                stage.update(load=loads[index], load_unit=unit)
            if log is not None:
                stage["load_log"] = write_log(log, rows[index], self._store.folder)
        if stages != before:
            self._hold(stages)
            changed = (old for old, new in zip(before, stages, strict=True) if old != new)
            were = (f"{s['label']} {load_text(s['load'], s['load_unit'])}".strip() for s in changed)
            self.notes.append(f"Labels or loads are corrected. They were: {'; '.join(were)}.")

    def refine_in(self, boxes: Sequence[Box]) -> None:
        """Have the stages refined again if they were in other boxes, so that all are alike."""
        if self._record.get("boxes") not in (None, plain(boxes)):
            self._record = self._record | {"next": None}
            self._hold([stage | {"redo": True} for stage in held_stages(self._record)])
        self._keep(boxes=plain(boxes))

    def complete(self) -> list[Result]:
        """Declare the run whole. Only now does it replace an earlier one."""
        folder, whole = self._store.folder, self._store.run
        if self._record is not whole:
            stages = [dict(stage) for stage in self._record["stages"]]
            earlier = [stage["field"] for stage in whole["stages"]] if whole else []
            with phase(1, 1):
                cracks, notes = current_cracks(
                    stages,
                    self.finished,
                    folder,
                    have_changed=[stage["field"] for stage in stages] != earlier,
                    scheduler=self._scheduler,
                )
            for index, found in enumerate(cracks):
                stages[index]["cracks"] = write_cracks(*found.to_arrays(), folder, index)
            record = {key: value for key, value in self._record.items() if key not in _UNDER_WAY}
            self._store.commit(record | {"stages": stages}, root_image(folder, stages[-1]))
            self.notes += notes
        return self.finished

    def _keep(self, **changes: Any) -> None:
        if self._record is self._store.run and self._store.unfinished:
            raise FileExistsError(
                f"{self._store.folder} holds this run, but cannot be changed while an unfinished "
                "one waits to replace it. Finish that one, or pass overwrite=True."
            )
        self._record = self._record | changes
        self._store.keep_unfinished(self._record)
        self._store.remove_unused()

    def _hold(self, stages: list[Record]) -> None:
        record = holding(self._record, stages)
        if len(record["stages"]) != len(self._record["stages"]):
            record["next"] = None  # Its tiles are those of another stage.
        self._keep(**record)
        self.finished = [self._read(index) for index in range(len(record["stages"]))]

    def _set_damage_aside(self, client: Any) -> None:
        stages, is_damaged = held_stages(self._record), False
        for index, stage in enumerate(stages):
            if not stage.get("redo"):
                found = salvage(stage, self._store.folder, client)
                self.notes += found.sentences(index)
                is_damaged |= bool(found.losses) or found.needs_solving
                if found.needs_solving:
                    stages[index] = stage | {"redo": True}
                    self.notes.append(f"Stage {index + 1} is solved again.")
        if is_damaged:
            self._hold(stages)

    def _drop_unusable_tiles(self, client: Any) -> None:
        if parts := self._record.get("next"):
            scratch = self._store.folder / parts["scratch"]
            if not is_of_this_engine(scratch):
                self._keep(next=None)
            elif file := damaged_scratch(scratch, client):
                self.notes.append(f"The stage under way begins again, since {file} is damaged.")
                self._keep(next=None)

    def _drop_lost_tiles(self, _: Any, error: BaseException | None, __: Any) -> None:
        """A tile that is gone shows only when it is read. The next call must not count on it."""
        while error is not None and not isinstance(error, LostPart):
            error = error.__cause__
        parts = self._record.get("next")
        if error and parts and error.file.is_relative_to(self._store.folder / parts["scratch"]):
            self._keep(next=None)

    def _read(self, stage: int) -> Result:
        result = read_stage(self._record["stages"][stage], self._store.folder)
        return with_scans(result, self._scans[0], self._scans[stage + 1])

    def _inputs(self, client: Any) -> Record:
        return plain(
            {
                "scans": [fingerprint(scan.data, client) for scan in self._scans],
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

    def _kept(self) -> int:
        return sum(not stage.get("redo") for stage in held_stages(self._record))

    def _bytes_to_come(self) -> int:
        step = 2 ** (self._parameters.end_level // 3) if self._refine is None else 1
        grid = grid_shape(self._shape, step)
        stage, tiles = field_bytes(grid), growing_bytes(grid)
        while max(grid) > CHUNK // 8:  # the coarser results
            grid = grid_shape(grid, 2)
            stage += field_bytes(grid)
        stages = len(self._scans) - 1 - self._kept()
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
        has_work = held_stages(self._record) or any(self._begun())
        if self._store.unfinished is not self._record or has_work:
            return
        if isinstance(error, ValueError) or not any(checkpoints):
            self._store.keep_unfinished(None)
