"""Showing any level of a scan's pyramid as a layer."""

from napari.components import ViewerModel
from qtpy.QtWidgets import QSpinBox, QWidget

from napari_morphflow.gui.run.setup_panel import SetupPanel
from napari_morphflow.gui.view.placement import Placement
from napari_morphflow.gui.view.run_view import METADATA_KEY
from napari_morphflow.gui.view.scan_layers import Scan, scans_in
from napari_morphflow.gui.widgets import (
    Message,
    button,
    column,
    labelled,
    narrow_combo,
    plain_tooltip,
    row,
    set_choices,
)
from napari_morphflow.gui.worker import Job
from napari_morphflow.pipeline.levels import Level, pyramid_level


class PyramidControls(QWidget):
    def __init__(self, viewer: ViewerModel, setup: SetupPanel, dock: QWidget) -> None:
        super().__init__()
        self._viewer, self._form = viewer, setup.form
        self.scan = narrow_combo("The scan to coarsen, with the pyramid chosen under Advanced.")
        self.level = QSpinBox()
        self.level.setRange(1, 30)
        self.level.setValue(3)
        self.level.setToolTip(
            plain_tooltip(
                "3 is 1/2 resolution, 6 is 1/4 and 9 is 1/8. The levels between lie on the "
                "dodecahedral and cuboidal lattices."
            )
        )
        self.add = button("Add layer", "Compute the level, and add it as a layer.", self._compute)
        self.message = Message()
        self.job = Job(dock)
        self.job.succeeded.connect(self._show)
        self.job.failed.connect(self.message.warn)

        choices = labelled(("Scan", self.scan), ("Level", row(self.level, self.add)))
        column(self, choices, self.message)
        setup.picker.changed.connect(self._list_scans)
        self._list_scans()

    def _list_scans(self) -> None:
        set_choices(self.scan, [(scan.name, scan) for scan in scans_in(self._viewer)])
        self.add.setEnabled(self.scan.count() > 0)

    def _compute(self) -> None:
        scan: Scan = self.scan.currentData()
        try:
            volume, number, parameters = scan.volume(), self.level.value(), self._form.parameters()
        except ValueError as error:
            self.message.warn(str(error))
            return
        name = f"{scan.name}, {parameters.pyramid} level {number}"
        place = (name, Placement.of_layer(scan.layer), scan.layer.contrast_limits)
        self.message.say("Computing the level…")
        self.job.start(lambda _: (pyramid_level(volume, number, parameters), *place))

    def _show(self, computed: tuple[Level, str, Placement, tuple[float, float]]) -> None:
        level, name, placement, limits = computed
        self.message.say("")
        self._viewer.add_image(
            level.data,
            name=f"{name} ({level.lattice})",
            rgb=False,
            contrast_limits=limits,
            metadata={METADATA_KEY: None},
            **placement.layer_options(level.step),
        )
