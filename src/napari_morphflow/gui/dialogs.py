"""The questions that the docks ask."""

from collections.abc import Mapping
from pathlib import Path

from qtpy.QtCore import Qt
from qtpy.QtWidgets import QFileDialog, QMessageBox, QWidget

from napari_morphflow.io.store.folder import is_run
from napari_morphflow.pipeline.exports.volumes import stage_paths

_OTHER_SPELLINGS = {".tiff": ".tif", ".htm": ".html"}


def confirm(parent: QWidget, question: str) -> bool:
    yes, no = QMessageBox.StandardButton.Yes, QMessageBox.StandardButton.No
    box = QMessageBox(QMessageBox.Icon.Question, "MorphFlow", question, yes | no, parent)
    box.setTextFormat(Qt.TextFormat.PlainText)
    box.setDefaultButton(no)
    return box.exec() == yes


def choose_folder(parent: QWidget, title: str) -> Path | None:
    name = QFileDialog.getExistingDirectory(parent, title)
    return Path(name) if name else None


def choose_file(parent: QWidget, title: str, kinds: str) -> Path | None:
    name, _ = QFileDialog.getOpenFileName(parent, title, "", kinds)
    return Path(name) if name else None


def ask_for_file(
    parent: QWidget, title: str, stem: str, formats: Mapping[str, str], count: int = 1
) -> Path | None:
    """Ask for a name, and then for leave to replace any of the `count` files that it stands for.

    `formats` gives the title of each suffix.
    """
    if (path := _choose_name(parent, title, stem, formats)) is None:
        return None
    taken = [each.name for each in stage_paths(path, count) if each.exists()]
    question = f"The folder already holds {', '.join(taken)}. Replace?"
    return path if not taken or confirm(parent, question) else None


def choose_run_name(parent: QWidget, title: str, last: Path | None) -> Path | None:
    """Ask where to write a run. The dialog starts beside the `last` one."""
    # Given a folder that exists, a dialog starts inside it. So the ending is left off.
    start = Path("run") if last is None else last.with_suffix("")
    path = _choose_name(parent, title, str(start), {".zarr": "Saved run"})
    # Picking a run opens its folder too. A name that is typed there is meant to lie beside it.
    while path is not None and (outer := next(filter(is_run, path.parents), None)):
        path = outer.with_name(path.name)
    return path


def _choose_name(
    parent: QWidget, title: str, suggestion: str, formats: Mapping[str, str]
) -> Path | None:
    """Unless the name ends as one of `formats`, it gets the chosen ending.

    So the dialog does not know the final name, and cannot be the one to ask before overwriting.
    """
    filters = {f"{name} (*{suffix})": suffix for suffix, name in formats.items()}
    options = QFileDialog.Option.DontConfirmOverwrite
    name, chosen = QFileDialog.getSaveFileName(
        parent, title, suggestion, ";;".join(filters), options=options
    )
    if not name:
        return None
    suffix = Path(name).suffix.lower()
    is_known = _OTHER_SPELLINGS.get(suffix, suffix) in formats
    return Path(name if is_known else name + filters.get(chosen, next(iter(formats))))
