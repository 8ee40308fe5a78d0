"""Small widgets that the docks share."""

import html

from qtpy.QtCore import Qt
from qtpy.QtWidgets import QComboBox, QLabel, QSizePolicy, QWidget


class Message(QLabel):
    """Wrapped text that is never read as markup, and that takes no room while it is empty."""

    def __init__(self, parent: QWidget | None = None) -> None:
        super().__init__(parent)
        self.setTextFormat(Qt.TextFormat.PlainText)
        self.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
        self.setWordWrap(True)
        self.setMinimumWidth(1)  # Or a long path would widen the dock.
        self.hide()

    def say(self, text: str) -> None:
        self._show(text, "")

    def warn(self, text: str) -> None:
        self._show(text, "border-left: 3px solid #e8862e; padding-left: 5px; font-weight: bold;")

    def _show(self, text: str, style: str) -> None:
        self.setStyleSheet(f"QLabel {{ {style} }}")
        self.setText(text)
        self.setVisible(bool(text))


def narrow_combo(tooltip: str) -> QComboBox:
    """Return a combo box that a long entry does not widen."""
    combo = QComboBox()
    combo.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
    combo.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Fixed)
    combo.setMinimumContentsLength(6)
    combo.setToolTip(plain_tooltip(tooltip))
    return combo


def plain_tooltip(text: str) -> str:
    """Return a tooltip that wraps, and in which markup stays text."""
    return f"<p>{html.escape(text)}</p>"
