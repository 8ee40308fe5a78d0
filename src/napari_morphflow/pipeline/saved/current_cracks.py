"""Bringing a run's saved cracks up to date, once its stages have changed or some are damaged."""

from collections.abc import Sequence
from pathlib import Path

from napari_morphflow.io.store.folder import SIGNS_OF_DAMAGE, Record
from napari_morphflow.pipeline.cracks import Cracks
from napari_morphflow.pipeline.rejections import rejected_numbers, search_again
from napari_morphflow.pipeline.result import Result
from napari_morphflow.pipeline.saved.records import read_cracks
from napari_morphflow.pipeline.stage_names import named_like


def current_cracks(
    records: Sequence[Record],
    stages: Sequence[Result],
    folder: Path,
    *,
    have_changed: bool,
    scheduler: str | None = None,
) -> tuple[list[Cracks], list[str]]:
    """Return the cracks of all stages, or none if no stage was saved with any, and notes.

    Those that are found again keep the sensitivity, and the rejections that can still be read.
    """
    details = [record["cracks"]["details"] for record in records if record.get("cracks")]
    if not details:
        return [], []
    earlier = [_whole_cracks(record, folder) for record in records]
    whole = [cracks for cracks in earlier if cracks is not None]
    if len(whole) == len(stages) and not have_changed:
        return named_like(whole, stages), []
    found, note = search_again(stages, earlier, details[0]["sensitivity"], scheduler)
    notes = [f"The cracks were found again. {note}".strip()]
    if {number for one in details for number in one.get("rejected", ())} - rejected_numbers(whole):
        notes.append("Rejections were lost with the damaged cracks. Check the table.")
    return found, notes


def _whole_cracks(record: Record, folder: Path) -> Cracks | None:
    try:
        return read_cracks(record, folder)
    except SIGNS_OF_DAMAGE:
        return None
