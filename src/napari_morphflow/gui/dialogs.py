"""The questions that the main dock asks."""

import re
from pathlib import Path

from qtpy.QtCore import Qt
from qtpy.QtWidgets import QFileDialog, QMessageBox, QWidget

PARAMETER_FILES = "Parameters (*.toml)"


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


def choose_new(parent: QWidget, title: str, suggestion: Path | str, kinds: str) -> Path | None:
    """Ask for a name to save under. Unless it ends as one of `kinds`, it gets the chosen ending.

    The caller asks before it overwrites, since the dialog does not know the final name.
    """
    name, kind = QFileDialog.getSaveFileName(
        parent, title, str(suggestion), kinds, options=QFileDialog.Option.DontConfirmOverwrite
    )
    if not name:
        return None
    suffixes = re.findall(r"\*(\.\w+)", f"{kind} {kinds}")
    return Path(name if name.lower().endswith(tuple(suffixes)) else name + suffixes[0])


def may_write(parent: QWidget, path: Path) -> bool:
    return not path.exists() or confirm(parent, f"{path} exists. Replace it?")


def choose_run_name(parent: QWidget, title: str, suggestion: Path | str) -> Path | None:
    path = choose_new(parent, title, Path(suggestion).with_suffix(".zarr"), "Saved run (*.zarr)")
    # A file dialog opens a folder that is picked, so picking a saved run ends up inside it.
    return path.parent if path is not None and path.parent.suffix == ".zarr" else path
