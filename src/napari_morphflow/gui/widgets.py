"""Small widgets that the docks share."""

import html
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from qtpy.QtCore import QEvent, QSignalBlocker, QSize, Qt
from qtpy.QtWidgets import (
    QApplication,
    QCheckBox,
    QComboBox,
    QFormLayout,
    QHBoxLayout,
    QLabel,
    QLineEdit,
    QPushButton,
    QScrollArea,
    QSizePolicy,
    QVBoxLayout,
    QWidget,
)
from superqt import QCollapsible

_LABEL_WIDTH = 16  # In letters, so that the forms on a page line up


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


@contextmanager
def drawing_tools_loading(message: Message) -> Iterator[None]:
    """Say why the window stands still: napari compiles code for its first Shapes layer."""
    message.say("Loading napari's drawing tools. The first time, this takes a while…")
    QApplication.setOverrideCursor(Qt.CursorShape.WaitCursor)
    QApplication.sendPostedEvents(None, QEvent.Type.LayoutRequest)
    (message.window() or message).repaint()
    try:
        yield
    finally:
        QApplication.restoreOverrideCursor()
        message.say("")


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


def button(text: str, tooltip: str, on_click: Callable[[], object]) -> QPushButton:
    pushed = QPushButton(text)
    pushed.setToolTip(plain_tooltip(tooltip))
    pushed.clicked.connect(lambda: on_click())
    return pushed


def check_box(text: str, tooltip: str) -> QCheckBox:
    box = QCheckBox(text)
    box.setToolTip(plain_tooltip(tooltip))
    return box


def line_edit(placeholder: str, tooltip: str) -> QLineEdit:
    edit = QLineEdit()
    edit.setPlaceholderText(placeholder)
    edit.setToolTip(plain_tooltip(tooltip))
    return edit


def row(*widgets: QWidget) -> QWidget:
    holder = QWidget()
    layout = QHBoxLayout(holder)
    layout.setContentsMargins(0, 0, 0, 0)
    layout.setSpacing(4)
    for widget in widgets:
        layout.addWidget(widget)
    return holder


def column(holder: QWidget, *widgets: QWidget) -> QWidget:
    """Fill `holder`. Unlike a form, it gives wrapped text its height, and hidden parts none."""
    layout = QVBoxLayout(holder)
    layout.setContentsMargins(0, 0, 0, 0)
    layout.setSpacing(6)
    for widget in widgets:
        layout.addWidget(widget)
    return holder


def labelled(*rows: tuple[str, QWidget]) -> QWidget:
    holder = QWidget()
    layout = form_layout(holder)
    for text, widget in rows:
        label = QLabel(text)
        label.setMinimumWidth(_LABEL_WIDTH * label.fontMetrics().averageCharWidth())
        layout.addRow(label, widget)
    return holder


def form_layout(widget: QWidget) -> QFormLayout:
    layout = QFormLayout(widget)
    layout.setContentsMargins(0, 0, 0, 0)
    layout.setVerticalSpacing(5)
    layout.setFieldGrowthPolicy(QFormLayout.FieldGrowthPolicy.AllNonFixedFieldsGrow)
    return layout


def folded(title: str, content: QWidget) -> QCollapsible:
    """Return a section that stays shut until its title is clicked."""
    # Its own arrow is black in every theme, so the arrow is part of the text.
    section = QCollapsible(f"▸ {title}", expandedIcon=" ", collapsedIcon=" ")
    section.toggleButton().setIconSize(QSize(0, 0))
    section.toggled.connect(lambda shown: section.setText(f"{'▾' if shown else '▸'} {title}"))
    section.setDuration(0)
    section.addWidget(content)
    for part in (section, section.content()):
        if (layout := part.layout()) is not None:
            layout.setContentsMargins(0, 2, 0, 0)
    return section


def scrolling(*widgets: QWidget) -> QScrollArea:
    """Return a column of widgets that scrolls where the window is too low for it."""
    page = QWidget()
    layout = QVBoxLayout(page)
    layout.setContentsMargins(2, 6, 2, 2)
    for widget in widgets:
        layout.addWidget(widget)
    layout.addStretch()
    area = QScrollArea()
    area.setWidgetResizable(True)
    area.setFrameShape(QScrollArea.Shape.NoFrame)
    area.setWidget(page)
    return area


def set_choices(combo: QComboBox, choices: Sequence[tuple[str, object]]) -> None:
    """Replace a combo box's (text, value) entries without a signal, and keep its value."""
    chosen = combo.currentData()
    with QSignalBlocker(combo):
        combo.clear()
        for text, value in choices:
            combo.addItem(text, value)
        values = [value for _, value in choices]
        combo.setCurrentIndex(values.index(chosen) if chosen in values else 0)


def read_number(text: str, what: str) -> float | None:
    """Read a number that the user typed, with a decimal point or comma. Nothing gives None."""
    if not text.strip():
        return None
    try:
        number = float(text.replace(",", "."))
    except ValueError:
        number = math.nan
    if not math.isfinite(number):
        raise ValueError(f"{what} is {text.strip()!r}. Type a number, such as 12.5.")
    return number


def resolution_name(step: int) -> str:
    return "Full" if step == 1 else f"Preview 1/{step}"
