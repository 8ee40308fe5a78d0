"""What of the run on disk a call with given inputs can keep, and when it must refuse."""

from collections.abc import Callable
from itertools import takewhile

from napari_morphflow.io.store.folder import Record, Store
from napari_morphflow.pipeline.parameters import Parameters
from napari_morphflow.pipeline.saved.records import held_stages, holding, run_record


def record_to_continue(
    store: Store, inputs: Record, inputs_of: Callable[[Record], Record], overwrite: bool
) -> Record:
    """Return the run on disk, the part of it that has the same scans, or a new record.

    No finished stage is given up without `overwrite`.
    """
    whole, unfinished = store.run, store.unfinished
    if unfinished and inputs_of(unfinished) == inputs:
        return unfinished
    is_done = whole is not None and inputs_of(whole) == inputs
    for run in filter(None, () if is_done and overwrite else (unfinished, whole)):
        if run is whole and is_done:
            return run
        shared = _shared_stages(inputs_of(run), inputs)
        loses_nothing = shared >= len(held_stages(run)) and run is (unfinished or whole)
        if shared and (overwrite or loses_nothing):
            kept = holding(run, held_stages(run)[:shared]) | {"inputs": inputs}
            return kept if shared > len(run["stages"]) else kept | {"next": None}
    if (run := unfinished or whole or {}) and not overwrite:
        raise FileExistsError(f"{store.folder} {_refusal(run is whole, inputs_of(run), inputs)}")
    if unfinished:
        store.keep_unfinished(None)
        store.remove_unused()
    return run_record([]) | {"inputs": inputs}


def _shared_stages(before: Record, now: Record) -> int:
    """Count the stages up to the first other scan. Each starts from the one before it."""
    if before | {"scans": None} != now | {"scans": None}:
        return 0
    pairs = zip(before["scans"], now["scans"], strict=False)
    return max(len(list(takewhile(lambda pair: pair[0] == pair[1], pairs))) - 1, 0)


def _refusal(is_whole: bool, before: Record, now: Record) -> str:
    if shared := _shared_stages(before, now):
        return (
            f"already holds another run, with the same scans up to stage {shared} only. Choose "
            "another name, or pass overwrite=True to keep those stages and give up the later ones."
        )
    if is_whole:
        return "already holds another run. Choose another name, or pass overwrite=True."
    return (
        f"holds an unfinished run that differs in its {_differences(before, now)}. Use the same "
        "as before to go on with it, choose another name, or pass overwrite=True."
    )


def _differences(before: Record, now: Record) -> str:
    names = []
    for name in now:
        if before.get(name) != now[name]:
            is_setting = name in Parameters.model_fields
            names.append(f"{name} ({before.get(name)}, now {now[name]})" if is_setting else name)
    return ", ".join(names)
