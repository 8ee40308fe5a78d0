"""The form that asks how the voxels of a bare raw file are laid out."""

from pathlib import Path

import numpy as np
from napari import Viewer
from napari.qt import get_stylesheet
from qtpy.QtCore import Qt
from qtpy.QtGui import QImage, QPixmap
from qtpy.QtWidgets import (
    QApplication,
    QDialog,
    QDialogButtonBox,
    QHBoxLayout,
    QLabel,
    QSlider,
    QSpinBox,
    QVBoxLayout,
    QWidget,
)

from napari_morphflow.gui.view.contrast import contrast_limits
from napari_morphflow.gui.widgets import (
    Message,
    button,
    form_layout,
    line_edit,
    narrow_combo,
    plain_tooltip,
    read_number,
    row,
)
from napari_morphflow.io.read import read_volume
from napari_morphflow.io.readers.planes import RawArray
from napari_morphflow.io.readers.raw import guess_layout
from napari_morphflow.io.volume import Volume

TYPES = ("uint8", "uint16", "uint32", "int8", "int16", "int32", "float32", "float64")
_BYTE_ORDERS = {"Little-endian": "<", "Big-endian": ">"}
_PREVIEW_EDGE = 300
_LARGEST_EDGE = 99_999


def ask_for_raw(path: Path, viewer: Viewer) -> Volume | None:
    """Show the form, and return the scan, or None if the user cancels."""
    form = RawForm(path, QApplication.activeWindow())
    form.setStyleSheet(get_stylesheet(viewer.theme))
    try:
        return form.volume if form.exec() else None
    finally:
        form.deleteLater()


class RawForm(QDialog):
    """`volume` is the scan as the form describes it, or None while that does not fit the file."""

    def __init__(self, path: Path, parent: QWidget | None = None) -> None:
        super().__init__(parent)
        self.path = path
        self.volume: Volume | None = None
        self._file_bytes = path.stat().st_size
        self.setWindowTitle("Open a raw file")

        self.columns = _spin_box(1, _LARGEST_EDGE, "Voxels in a row. If wrong, the slice shears.")
        self.rows = _spin_box(1, _LARGEST_EDGE, "Rows in a slice. If wrong, the slices drift.")
        self.slices = _spin_box(1, _LARGEST_EDGE, "The number of slices.")
        self.fill = button("Fill", "Take as many slices as the file holds.", self._fill_slices)
        self.fill.setAutoDefault(False)
        self.voxel_type = narrow_combo("The type of a voxel.")
        self.voxel_type.addItems(TYPES)
        self.byte_order = narrow_combo("If wrong, the slice looks like noise.")
        self.byte_order.addItems(_BYTE_ORDERS)
        self.header = _spin_box(0, 2**31 - 1, "The bytes before the first voxel.")
        self.voxel_size = line_edit("not known", "The edge of a voxel. You can type it later too.")
        self.preview = QLabel()
        self.position = QSlider(Qt.Orientation.Horizontal)
        self.position.setToolTip("The slice on view")
        self.position.setRange(0, 100)
        self.position.setValue(50)
        self.status = Message()
        choices = QDialogButtonBox.StandardButton
        self.buttons = QDialogButtonBox(choices.Open | choices.Cancel)
        self.open_button = self.buttons.buttons()[0]

        self._lay_out()
        self._prefill()
        for box in (self.columns, self.rows, self.slices, self.header, self.position):
            box.valueChanged.connect(self._update)
        for combo in (self.voxel_type, self.byte_order):
            combo.currentIndexChanged.connect(self._update)
        self.voxel_size.textChanged.connect(self._update)
        self.buttons.accepted.connect(self.accept)
        self.buttons.rejected.connect(self.reject)
        self._update()

    def _lay_out(self) -> None:
        fields = QWidget()
        fields.setFixedWidth(_PREVIEW_EDGE)
        form = form_layout(fields)
        title = Message()
        title.say(f"{self.path.name}\n{self._file_bytes:,} bytes")
        form.addRow(title)
        form.addRow("Width (x)", self.columns)
        form.addRow("Height (y)", self.rows)
        form.addRow("Slices (z)", row(self.slices, self.fill))
        form.addRow("Type", self.voxel_type)
        form.addRow("Byte order", self.byte_order)
        form.addRow("Header (bytes)", self.header)
        form.addRow("Voxel size (µm)", self.voxel_size)
        form.addRow(self.status)

        self.preview.setFixedSize(_PREVIEW_EDGE, _PREVIEW_EDGE)
        self.preview.setAlignment(Qt.AlignmentFlag.AlignCenter)
        picture = QVBoxLayout()
        picture.addWidget(self.preview)
        picture.addWidget(self.position)
        sides = QHBoxLayout()
        sides.addWidget(fields)
        sides.addLayout(picture)
        whole = QVBoxLayout(self)
        whole.addLayout(sides)
        whole.addWidget(self.buttons)

    def _prefill(self) -> None:
        guess = guess_layout(self.path)
        self.voxel_type.setCurrentText(guess.dtype.name)
        self.byte_order.setCurrentIndex(guess.dtype.str.startswith(">"))
        self.header.setValue(guess.header_bytes)
        for box, size in zip((self.slices, self.rows, self.columns), guess.shape, strict=True):
            box.setValue(size)

    @property
    def _stored(self) -> np.dtype:
        order = _BYTE_ORDERS[self.byte_order.currentText()]
        return np.dtype(order + np.dtype(self.voxel_type.currentText()).str[1:])

    @property
    def _slices_in_file(self) -> int:
        slice_bytes = self.rows.value() * self.columns.value() * self._stored.itemsize
        return max(self._file_bytes - self.header.value(), 0) // slice_bytes

    def _fill_slices(self) -> None:
        self.slices.setValue(self._slices_in_file)

    def _update(self) -> None:
        self.volume = None
        try:
            self._show_preview()
            self.volume = read_volume(
                self.path,
                shape=(self.slices.value(), self.rows.value(), self.columns.value()),
                dtype=self._stored,
                header_bytes=self.header.value(),
                voxel_size=read_number(self.voxel_size.text(), "The voxel size"),
            )
        except (ValueError, OSError) as error:
            problem = str(error).removeprefix(f"{self.path.absolute()}: ")
            self.status.warn(problem[:1].upper() + problem[1:])
        else:
            if self.volume.notes:
                self.status.warn(" ".join(self.volume.notes))
            else:
                self.status.say("This fits the file's length.")
        self.open_button.setEnabled(self.volume is not None)

    def _show_preview(self) -> None:
        """Show a slice even where the number of slices is wrong: it helps to find the rest."""
        self.preview.setText("The file holds no slice this large.")
        if not self._slices_in_file:
            return
        shape = (1, self.rows.value(), self.columns.value())
        z = (self._slices_in_file - 1) * self.position.value() // 100
        offset = self.header.value() + z * shape[1] * shape[2] * self._stored.itemsize
        step = max(max(shape) // (2 * _PREVIEW_EDGE), 1)
        plane = RawArray(self.path, shape, self._stored, offset)[:, ::step, ::step]
        self.preview.setPixmap(_picture(plane))


def _spin_box(least: int, most: int, tooltip: str) -> QSpinBox:
    box = QSpinBox()
    box.setRange(least, most)
    box.setToolTip(plain_tooltip(tooltip))
    return box


def _picture(plane: np.ndarray) -> QPixmap:
    with np.errstate(all="ignore"):  # Bytes read as the wrong type give any value at all.
        low, high = contrast_limits(plane)
        shade = np.nan_to_num((plane[0].astype(float) - low) / (high - low))
    grey = np.ascontiguousarray(np.clip(shade, 0, 1) * 255, np.uint8)
    height, width = grey.shape
    image = QImage(grey.tobytes(), width, height, width, QImage.Format.Format_Grayscale8).copy()
    fit = Qt.AspectRatioMode.KeepAspectRatio
    return QPixmap.fromImage(image).scaled(_PREVIEW_EDGE, _PREVIEW_EDGE, fit)
