"""A dropped folder: slices, with a SkyScan log if one is there."""

from dataclasses import replace
from pathlib import Path

from napari_morphflow.io.readers.checks import UnreadableFile
from napari_morphflow.io.readers.skyscan import logged_slices, read_skyscan, reconstruction_logs
from napari_morphflow.io.readers.slices import list_pictures, read_slices
from napari_morphflow.io.readers.text import fold_name
from napari_morphflow.io.volume import Volume


def read_folder(folder: Path, dataset: str | None = None) -> Volume:
    logs = reconstruction_logs(folder)
    pictures = list_pictures(folder)
    wanted = [
        path for path in pictures if fold_name(path.name).startswith(fold_name(dataset or ""))
    ]
    # The log of the projections often repeats that of the reconstruction.
    matching = {
        min(slices.values()): log.path
        for log in sorted(logs, key=lambda log: "rec" in log.path.stem.lower())
        if (slices := logged_slices(log, wanted))
    }
    if len(matching) > 1:
        names = ", ".join(path.name for path in matching.values())
        raise UnreadableFile(folder, f"it holds several reconstructions. Open one of {names}.")
    if matching:
        return read_skyscan(*matching.values())
    volume = read_slices(folder, dataset)
    if not logs:
        return volume
    note = (
        f"{logs[0].path.name} describes other slices, so its voxel size was not used. "
        "These images may be projections."
    )
    return replace(volume, notes=(*volume.notes, note))
