"""Saving a run, and opening it again."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from napari_morphflow.analysis.scanline import Scanline
from napari_morphflow.core.monitor import Monitor, check_cancelled, phase, watched_by
from napari_morphflow.io.store.folder import (
    DamagedRun,
    PathLike,
    Record,
    UnfinishedRun,
    plain,
    read_records,
    reading_run,
    run_folder,
    writing,
)
from napari_morphflow.io.store.parts import (
    levels_in,
    open_field,
    part_holding,
)
from napari_morphflow.io.volume import Volume
from napari_morphflow.pipeline.cracks import Cracks
from napari_morphflow.pipeline.result import Result
from napari_morphflow.pipeline.saved.current_cracks import current_cracks
from napari_morphflow.pipeline.saved.damage import salvage
from napari_morphflow.pipeline.saved.origins import ScanFinder, is_scan_of, moved_origin
from napari_morphflow.pipeline.saved.records import (
    bytes_to_write,
    held_stages,
    read_cracks,
    read_stage,
    root_image,
    run_record,
    with_scans,
    write_cracks,
    write_stage,
)
from napari_morphflow.pipeline.window import stored_field

OFFER = " What is whole opens with partial=True."
_NAMED = 4  # damaged parts in one message


@dataclass(frozen=True, eq=False, kw_only=True)
class SavedRun:
    """Everything that a saved run holds, as `open_run` returns it.

    Attributes
    ----------
    stages : list of Result
        The result of each stage. Their arrays are read from disk as they are used.
    cracks : list of Cracks or None
        The cracks of each stage, or None if none were looked for.
    scanlines : list of Scanline
        The lines that were saved with it.
    state : dict
        What the docks, or a script, saved beside the results.
    missing_scans : list of str
        A sentence for each scan that could not be opened.
    complete : bool
        False for an unfinished or damaged run, opened with ``partial=True``.
    damage : list of str
        With ``partial=True``, a sentence for each part that is damaged and was left out.
    program_version : str
        The release of napari-morphflow that saved it.
    """

    stages: list[Result]
    cracks: list[Cracks] | None
    scanlines: list[Scanline]
    state: dict[str, Any]
    missing_scans: list[str]
    complete: bool
    damage: list[str] = field(default_factory=list)
    program_version: str


def save(
    results: Result | Iterable[Result],
    path: PathLike,
    *,
    cracks: Cracks | Sequence[Cracks] | None = None,
    scanlines: Iterable[Scanline] | None = None,
    state: Mapping[str, Any] | None = None,
    overwrite: bool = False,
    monitor: Monitor | None = None,
) -> None:
    """Save a result, or a sequence of them, as one OME-Zarr store.

    If saving fails or is killed, an earlier run at `path` stays whole. A run that was loaded
    keeps its cracks, scanlines and state unless others, or empty ones, are given.

    Parameters
    ----------
    results : Result or iterable of Result
        One stage, or several in order.
    path : path
        The store's folder, such as "run.zarr".
    cracks : Cracks or sequence of Cracks, optional
        What `find_cracks` or `track_cracks` gave for these results.
    scanlines : iterable of Scanline, optional
        Lines to keep with the run.
    state : mapping, optional
        Anything else that JSON can hold.
    overwrite : bool, optional
        Replace a saved run at `path`. Nothing but a saved run is ever replaced.
    monitor : Monitor, optional
        Follows the progress, and can cancel.

    Raises
    ------
    ValueError
        The cracks do not belong to the results, or `state` cannot be saved.
    OSError
        The path is taken, the disk is too full, or another job is writing there.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> result = mf.estimate(*mf.sample_series(48).scans[:2], mf.Parameters(end_level=6))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     mf.save(result, pathlib.Path(folder, "run.zarr"), state={"mix": "C30"})
    ...     mf.open_run(pathlib.Path(folder, "run.zarr")).state
    {'mix': 'C30'}
    """
    stages = _listed(results, Result, "results")
    if not stages:
        raise ValueError("There is nothing to save. Give a result, or a sequence of them.")
    found = None if cracks is None else _listed(cracks, Cracks, "cracks")
    if found and len(found) != len(stages):
        raise ValueError(
            f"There are {len(stages)} stages, but cracks for {len(found)}. Give one for each stage."
        )
    if any(
        one.shape != tuple(stage.shape) for one, stage in zip(found or (), stages, strict=False)
    ):
        raise ValueError("The cracks were found in another scan. Give those of these results.")
    extras: Record = {}
    if scanlines is not None:
        extras["scanlines"] = [line.to_dict() for line in _listed(scanlines, Scanline, "scanlines")]
    if state is not None:
        extras["state"] = plain(dict(state))

    with watched_by(monitor), writing(path) as store:
        if (store.run or store.unfinished) and not overwrite:
            raise FileExistsError(
                f"{store.folder} already holds a run. Choose another name, or pass overwrite=True."
            )
        store.check_space(sum(bytes_to_write(stage, store.folder) for stage in stages))
        records = []
        for index, stage in enumerate(stages):
            with phase(index / len(stages), (index + 1) / len(stages), "Saving"):
                records.append(write_stage(stage, store.folder, index))
        run = run_record(records)
        _carry_over(stages, run, store.folder, with_cracks=found is None)
        for index, one in enumerate(found or ()):
            arrays, details = one.to_arrays()
            records[index]["cracks"] = write_cracks(arrays, details, store.folder, index)
        check_cancelled()
        store.commit(run | extras, root_image(store.folder, records[-1]))


def load(
    path: PathLike, *, scans: PathLike | Sequence[Any] | None = None, partial: bool = False
) -> Result | list[Result]:
    """Return the results of a saved run. `open_run` gives its cracks and scanlines too.

    Parameters
    ----------
    path : path
        The store's folder.
    scans : path or sequence, optional
        Where the scans are now: a folder, or a list of the reference and each stage, as paths,
        arrays or Volumes, with None for any that has not moved.
    partial : bool, optional
        Open the finished stages of an unfinished run, where there is one, and whatever is whole
        of a damaged run. Every checksum is tested, which reads all the fields once.

    Returns
    -------
    Result or list of Result
        A list if the run has several stages. The fields stay on disk until they are used.

    Raises
    ------
    ValueError
        The folder is no saved run, or it is damaged, unfinished or of a newer format.
    OSError
        The folder does not exist, or cannot be read.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> result = mf.estimate(*mf.sample_series(48).scans[:2], mf.Parameters(end_level=6))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     mf.save(result, pathlib.Path(folder, "run.zarr"))
    ...     mf.load(pathlib.Path(folder, "run.zarr")).displacement.shape
    (3, 12, 12, 12)
    """
    stages = open_run(path, scans=scans, partial=partial).stages
    return stages[0] if len(stages) == 1 else stages


def open_run(
    path: PathLike, *, scans: PathLike | Sequence[Any] | None = None, partial: bool = False
) -> SavedRun:
    """Open a saved run with its cracks and scanlines. Nothing is computed again.

    The scans are looked for where they were, and where they were relative to the run. Without
    them the fields open all the same; only the maps that need grey values are missing.

    Parameters
    ----------
    path : path
        The store's folder.
    scans : path or sequence, optional
        Where the scans are now: a folder, or a list of the reference and each stage, as paths,
        arrays or Volumes, with None for any that has not moved.
    partial : bool, optional
        Open the finished stages of an unfinished run, where there is one, and whatever is whole
        of a damaged run. Every checksum is tested, which reads all the fields once.

    Returns
    -------
    SavedRun
        The stages, and all that was saved with them.

    Raises
    ------
    ValueError
        The folder is no saved run, or it is damaged, unfinished or of a newer format.
    OSError
        The folder does not exist, or cannot be read.
    """
    folder = run_folder(path)
    whole, unfinished = read_records(folder)
    with reading_run(folder):
        done = len(held_stages(unfinished)) if unfinished else 0
    run = unfinished if partial and done else whole
    if run is None:
        advice = f" Its finished stages ({done}) open with partial=True." if done else ""
        raise UnfinishedRun(
            f"{folder} is not finished: it was interrupted, or is still being written. "
            f"Run or save it again to finish it.{advice}",
            done,
        )
    with reading_run(folder):
        if not (listed := held_stages(run)):
            raise ValueError("it lists no stage")
        lines = [Scanline.from_dict(line) for line in run["scanlines"]]
        state, version = dict(run["state"]), run["program_version"]
        records, damage = _salvaged(listed, folder) if partial else (dict(enumerate(listed)), [])
    if not records:
        raise _damaged(folder, damage, 0)
    try:
        with reading_run(folder):
            stages = [read_stage(record, folder) for record in records.values()]
            origins = [(record["reference"], record["deformed"]) for record in records.values()]
            cracks, notes = _cracks_of(list(records.values()), stages, folder, mend=bool(damage))
    except ValueError as error:
        with reading_run(folder):
            records, damage = _salvaged(listed, folder, fields=False)
        if not damage:
            raise
        raise _damaged(folder, damage, len(records)) from error
    if len(records) < len(listed):
        notes.append(f"Of {len(listed)} stages, {len(records)} opened. They are counted anew.")
    finder = ScanFinder(folder, len(listed), scans)
    for index, (number, (reference, deformed)) in enumerate(zip(records, origins, strict=True)):
        size = stages[index].voxel_size
        stages[index] = with_scans(
            stages[index], finder.find(0, reference, size), finder.find(number + 1, deformed, size)
        )
    return SavedRun(
        stages=stages,
        cracks=cracks or None,
        scanlines=lines,
        state=state,
        missing_scans=finder.missing,
        complete=run is whole and not damage,
        damage=damage + notes,
        program_version=version,
    )


def _salvaged(
    records: list[Record], folder: Path, fields: bool = True
) -> tuple[dict[int, Record], list[str]]:
    """Return what is whole of each stage that still has its field, and what is lost."""
    found = dict(enumerate(salvage(record, folder, fields=fields) for record in records))
    damage = [sentence for index, one in found.items() for sentence in one.sentences(index)]
    return {index: one.record for index, one in found.items() if one.record}, damage


def _cracks_of(
    records: list[Record], stages: list[Result], folder: Path, mend: bool
) -> tuple[list[Cracks], list[str]]:
    if not all(record["cracks"] for record in records):  # Stages are being added.
        return [], []
    try:
        return [one for record in records if (one := read_cracks(record, folder)) is not None], []
    except ValueError:
        if not mend:
            raise
    return current_cracks(records, stages, folder, have_changed=False)


def _damaged(folder: Path, damage: list[str], stages: int) -> DamagedRun:
    more = f" It has lost {len(damage) - _NAMED} more parts." if len(damage) > _NAMED else ""
    return DamagedRun(
        f"The saved run {folder} is damaged. {' '.join(damage[:_NAMED])}{more} If it is a copy, "
        f"copy it again. Otherwise, run it again to compute what is lost.{OFFER * bool(stages)}",
        stages,
    )


def scans_among(
    path: PathLike, candidates: Sequence[Volume], partial: bool = False
) -> list[Volume | None]:
    """Return, as `scans=` takes them, those of the run's scans that had no file and are at hand."""
    whole, unfinished = read_records(run_folder(path))
    stages = held_stages(
        unfinished if partial and unfinished and held_stages(unfinished) else whole or {}
    )
    return [
        next((scan for scan in candidates if is_scan_of(origin, scan)), None)
        if origin and not origin["path"]
        else None
        for origin in (stages[0]["reference"], *(stage["deformed"] for stage in stages))
    ]


def saved_levels(result: Result) -> list[Result]:
    """Return the result, then the same on each coarser multiscale level of its saved run."""
    part = part_holding(result.displacement, result.mask)
    levels = [result]
    if part is not None:
        for level in levels_in(part)[1:]:
            displacement, mask = open_field(part, level)
            step = result.step * 2**level
            levels.append(replace(result, displacement=displacement, mask=mask, step=step))
    return levels


def _listed(items: Any, kind: type, name: str) -> list[Any]:
    listed = [items] if isinstance(items, kind) or not isinstance(items, Iterable) else items
    checked = []
    for item in listed:
        if not isinstance(item, kind):
            raise ValueError(f"The {name} must be {kind.__name__}, not {type(item).__name__}.")
        checked.append(item)
    return checked


def _carry_over(stages: list[Result], run: Record, folder: Path, with_cracks: bool) -> None:
    """Add to the new record what loaded stages were saved with, but do not hold themselves."""
    sources = [_saved_as(stage) for stage in stages]
    for record, source in zip(run["stages"], sources, strict=True):
        for role in ("reference", "deformed"):
            if source and record[role] is None:
                record[role] = moved_origin(source.stage[role], source.folder, folder)
    known = [source for source in sources if source]
    if len(known) < len(stages) or len({source.folder for source in known}) > 1:
        return
    earlier = known[0].run
    run.update(scanlines=earlier["scanlines"], state=earlier["state"])
    pairs = list(zip(run["stages"], known, strict=True))
    if any(record["voxel_size"] != source.stage["voxel_size"] for record, source in pairs):
        return  # Cracks are measured in the old size.
    if "inputs" in earlier and known[0].is_whole and [s.stage for s in known] == earlier["stages"]:
        run.update({key: earlier[key] for key in ("inputs", "boxes") if key in earlier})
    if with_cracks:
        saved = [source.stage for source in known]
        for index, found in enumerate(_cracks_of(saved, stages, known[0].folder, mend=True)[0]):
            run["stages"][index]["cracks"] = write_cracks(*found.to_arrays(), folder, index)


@dataclass(frozen=True)
class _Source:
    folder: Path
    run: Record
    stage: Record
    is_whole: bool


def _saved_as(result: Result) -> _Source | None:
    """Return the saved stage from which a result was loaded, if it was."""
    if part := part_holding(*stored_field(result)):
        with suppress(ValueError, OSError):
            whole, unfinished = read_records(part.parent)
            for run in filter(None, (whole, unfinished)):
                for stage in held_stages(run):
                    if stage["field"] == part.name:
                        return _Source(part.parent, run, stage, run is whole)
    return None
