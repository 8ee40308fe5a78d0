"""Choosing the reference, the loading stages and the mask from the viewer's layers."""

import re
from collections.abc import Sequence
from contextlib import suppress

from napari.components import ViewerModel
from napari.layers import Layer
from qtpy.QtCore import QSignalBlocker, Signal
from qtpy.QtWidgets import QComboBox, QWidget

from napari_morphflow.core.blocks import VoxelSize
from napari_morphflow.gui import dialogs
from napari_morphflow.gui.run.load_panel import LoadPanel
from napari_morphflow.gui.run.mask_fitting import fitted_layer
from napari_morphflow.gui.run.stage_table import StageRow, StageTable
from napari_morphflow.gui.view.layers import slice_along
from napari_morphflow.gui.view.placement import Placement
from napari_morphflow.gui.view.scan_layers import (
    Scan,
    in_loading_order,
    mask_step,
    masks_in,
    rescale,
    scans_in,
    set_voxel_size,
)
from napari_morphflow.gui.widgets import (
    Message,
    button,
    column,
    labelled,
    line_edit,
    narrow_combo,
    read_number,
    row,
    set_choices,
)
from napari_morphflow.io.load_table import TABLE_SUFFIXES
from napari_morphflow.io.readers.units import size_notes
from napari_morphflow.io.stage_order import OPEN_ORDER, loading_order
from napari_morphflow.pipeline.scans import are_far_apart

_NO_SCANS = "Drop your scans on napari, or try File > Open Sample > Cracking concrete."
_NO_SIZE = "The reference states no voxel size. Type it above, or results will be in voxels."
_OPEN_ORDER = f"{OPEN_ORDER}. Check it, and the reference."


class ScanPicker(QWidget):
    changed = Signal()
    resized = Signal(str, object, object)  # The reference, and its placement before and after

    def __init__(self, viewer: ViewerModel) -> None:
        super().__init__()
        self._viewer = viewer
        self._shown_size = ""
        self.typed_size: VoxelSize | None = None
        self._has_chosen = False  # Until then, the reference follows the names.
        self.reference = narrow_combo("The scan before loading. All maps lie on it.")
        self.stages = StageTable()
        self.earlier = button("Earlier", "Move the selected stage up.", lambda: self._move(-1))
        self.later = button("Later", "Move the selected stage down.", lambda: self._move(1))
        self.read_loads = button(
            "Loads…", "Read the loads from a table or a testing machine's log.", self._read_loads
        )
        self.loads = LoadPanel(viewer, self.stages, lambda: self.reference_scan)
        self.mask_layer = narrow_combo(
            "A layer that is not zero in the specimen. It may be painted on a few slices only. "
            "Without one, the specimen is found."
        )
        self.voxel_size = line_edit(
            "not known", "The edge of a voxel in µm: one number, or three for z, y and x."
        )
        self.notes = Message()

        self._order = row(self.earlier, self.later, self.read_loads)
        column(
            self,
            labelled(("Reference", self.reference)),
            self.stages,
            self._order,
            self.loads,
            labelled(("Voxel size (µm)", self.voxel_size)),
            self.notes,
        )

        self.reference.currentIndexChanged.connect(self._on_reference)
        self.stages.complained.connect(self.notes.warn)
        self.mask_layer.currentIndexChanged.connect(self._on_mask)
        self.stages.changed.connect(self._describe)
        self.voxel_size.editingFinished.connect(self._on_size_typed)
        events = viewer.layers.events
        for event in (events.inserted, events.removed, events.renamed):
            event.connect(self._on_layers, position="last")
        self.refresh()

    @property
    def reference_scan(self) -> Scan | None:
        return self.reference.currentData()

    @property
    def layers(self) -> list[Layer]:
        """The chosen layers, each once."""
        scans = [self.reference_scan, *(stage.scan for stage in self.stages.used)]
        layers = [scan.layer for scan in scans if scan] + [self.mask_layer.currentData()]
        return [layer for layer in dict.fromkeys(layers) if layer is not None]

    def choose(self, reference: Scan, stages: Sequence[StageRow], mask: Layer | None) -> None:
        self.refresh()
        scans = scans_in(self._viewer)
        _select(self.mask_layer, mask)
        _select(self.reference, reference)
        self._has_chosen = self.stages.is_ordered = True
        others = [scan for scan in scans if all(scan != stage.scan for stage in stages)]
        self.stages.rows = [*stages, *(StageRow(scan, used=False) for scan in others)]
        self.refresh()
        self.loads.show_match()

    def apply_voxel_size(self, is_entered: bool = False) -> None:
        """Give the typed size to the scans, but for those that state a plausible one of their own.

        `is_entered` counts the size on show as typed, even if it is the reference's already.
        """
        scan, size = self.reference_scan, read_voxel_size(self.voxel_size.text())
        if scan is None or not scan.is_volume:
            return
        before = Placement.of_layer(scan.layer).voxel_size
        is_new = self.voxel_size.text() != self._shown_size
        is_typed = size is not None and (is_new or is_entered or self.voxel_size.isModified())
        if size is None or not is_new:
            size = before
        if is_typed:
            self.typed_size = size
        if size is not None:
            alike = self._alike(scan) + (self._far_from(size) if is_typed else [])
            dims = self._viewer.dims
            steps, placement = dims.current_step, Placement.of_layer(scan.layer)
            for layer in masks_in(self._viewer):
                if mask_step(layer) > 1 and size != before:
                    rescale(layer, placement, size)
            set_voxel_size(alike, size)
            if size != before:
                self.resized.emit(scan.name, placement, Placement.of_layer(scan.layer))
                dims.current_step = steps
                self._viewer.reset_view()
        self._shown_size = ""
        self._describe()

    def take_voxel_size(self, size: VoxelSize | None) -> None:
        """Give the chosen scans the voxel size of the run that they belong to."""
        if size is not None and (scan := self.reference_scan) is not None:
            set_voxel_size(self._alike(scan), size)

    def _alike(self, scan: Scan) -> list[Layer]:
        size = Placement.of_layer(scan.layer).voxel_size
        return [
            layer
            for layer in masks_in(self._viewer)
            if layer.ndim >= 3
            and (layer in self.layers or Scan(layer).shape == scan.shape)
            and mask_step(layer) == 1
            and Placement.of_layer(layer).voxel_size in (None, size)
        ]

    def _far_from(self, size: VoxelSize) -> list[Layer]:
        """Return the chosen layers whose own voxel size a run would refuse."""
        return [
            layer
            for layer in self.layers
            if layer.ndim >= 3
            and mask_step(layer) == 1
            and are_far_apart(Placement.of_layer(layer).voxel_size or size, size)
        ]

    def refresh(self) -> None:
        scans, masks = in_loading_order(scans_in(self._viewer)), masks_in(self._viewer)
        set_choices(self.reference, [(scan.name, scan) for scan in scans])
        for each in scans:
            if each.layer.metadata.pop("is_new_reference", False):  # A test was dropped.
                self.loads.forget()
                _select(self.reference, each)
                _select(self.mask_layer, None)
                self.stages.rows, self.stages.is_ordered, self._has_chosen = [], False, True
        if scans and not self._has_chosen:
            _select(self.reference, scans[0])
        set_choices(self.mask_layer, [("None", None), *((layer.name, layer) for layer in masks)])
        for layer in masks:
            layer.events.scale.connect(self._describe)
            layer.events.units.connect(self._describe)
            layer.events.data.connect(self.refresh)
        if (scan := self.reference_scan) is not None and "slice_axis" in scan.layer.metadata:
            slice_along(self._viewer, scan.layer.metadata.pop("slice_axis"))
        mask = self.mask_layer.currentData()
        self.stages.offer(
            [s for s in scans if s != self.reference_scan and s.layer is not mask],
            self.reference_scan,
        )
        self._show_dropped_loads()

    def _on_layers(self) -> None:
        # Results come and go during a run, and must not disturb what the user is typing.
        names = [(layer.name, layer) for layer in masks_in(self._viewer)]
        combo = self.mask_layer
        if names != [(combo.itemText(i), combo.itemData(i)) for i in range(1, combo.count())]:
            self.refresh()

    def _on_reference(self) -> None:
        self._has_chosen = True
        self.refresh()

    def _on_mask(self) -> None:
        layer, scan = self.mask_layer.currentData(), self.reference_scan
        if layer is not None and scan is not None:
            with suppress(ValueError, OSError):  # Run says what is wrong with it.
                fitted = fitted_layer(self._viewer, layer, scan, self)
                self.refresh()
                _select(self.mask_layer, fitted)
        self.refresh()

    def _read_loads(self) -> None:
        kinds = f"Table or log (*{' *'.join(TABLE_SUFFIXES)});;Any file (*)"
        if path := dialogs.choose_file(self, "Read the loads", kinds):
            self.loads.open(path)

    def _show_dropped_loads(self) -> None:
        """Show the table in a test's folder once all its scans are there, or ask about it."""
        scan = self.reference_scan
        dropped = scan.layer.metadata.get("dropped_loads") if scan else None
        if scan and dropped and len(self.stages.used) >= dropped.stages:
            del scan.layer.metadata["dropped_loads"]
            if dropped.unused:
                self.loads.open(dropped.unused)
            else:
                self.loads.show_match(dropped.notes)

    def _move(self, places: int) -> None:
        self.stages.move_selected(places)

    def _on_size_typed(self) -> None:
        try:
            self.apply_voxel_size(is_entered=True)
        except ValueError as error:
            self.notes.warn(str(error))

    def _describe(self) -> None:
        scan = self.reference_scan
        size = Placement.of_layer(scan.layer).voxel_size if scan and scan.is_volume else None
        if (text := voxel_size_text(size)) != self._shown_size:
            self._shown_size = text
            self.voxel_size.setText(text)
            self._viewer.canvas.overlays.scale_bar.visible |= size is not None
        scans = [scan, *(stage.scan for stage in self.stages.used)] if scan else []
        notes = list(dict.fromkeys(note for each in scans for note in _notes_of(each)))
        if scan is None:
            notes = [_NO_SCANS]
        elif size is None and scan.is_volume:
            notes.insert(0, _NO_SIZE)
        are_files = len(scans) > 2 and all(each.layer.source.path for each in scans)
        if are_files and not self.stages.is_ordered and not any(map(_is_doubt, notes)):
            notes += [_OPEN_ORDER] * bool(loading_order([each.name for each in scans]).doubt)
        (self.notes.warn if any(map(_is_doubt, notes)) else self.notes.say)("\n".join(notes))
        self._order.setVisible(bool(self.stages.rows))
        for arrow in (self.earlier, self.later):
            arrow.setVisible(len(self.stages.rows) > 1)
        self.changed.emit()


def _notes_of(scan: Scan) -> list[str]:
    """Leave out the doubts about a stated voxel size that has since been replaced."""
    stated = getattr(scan.layer.metadata.get("volume"), "voxel_size", None)
    is_mended = scan.is_volume and not size_notes(Placement.of_layer(scan.layer).voxel_size)
    return [note for note in scan.notes if not (is_mended and note in size_notes(stated))]


def _is_doubt(note: str) -> bool:
    return note.startswith(OPEN_ORDER)


def _select(combo: QComboBox, value: object) -> None:
    with QSignalBlocker(combo):
        values = [combo.itemData(index) for index in range(combo.count())]
        combo.setCurrentIndex(values.index(value) if value in values else 0)


def read_voxel_size(text: str) -> VoxelSize | None:
    """Read one size or three. A comma is a decimal comma, unless a space follows it."""
    words = re.split(r"(?:,\s|[\s;x×])+", re.sub(r"[µμu]m", "", text).strip())
    sizes = [read_number(word, "The voxel size") or 0.0 for word in words if word]
    if not sizes:
        return None
    if len(sizes) not in (1, 3) or min(sizes) <= 0:
        raise ValueError(
            f"The voxel size is {text.strip()!r}. Type one number above 0, or three for z, y, x."
        )
    z, y, x = sizes * (3 // len(sizes))
    return z, y, x


def voxel_size_text(size: VoxelSize | None) -> str:
    edges = [f"{edge:.6g}" for edge in size or ()]
    return " × ".join(edges[:1] if len(set(edges)) == 1 else edges)
