"""Showing a chosen mask as the run will take it."""

import numpy as np
from napari.components import ViewerModel
from napari.layers import Layer
from qtpy.QtWidgets import QWidget

from napari_morphflow.gui import dialogs
from napari_morphflow.gui.view.scan_layers import Scan, add_mask, lazy_labels, mask_of
from napari_morphflow.pipeline.given_mask import placed_mask, with_labels
from napari_morphflow.pipeline.scans import as_volume

_MOST_LABELS = 16


def fitted_layer(viewer: ViewerModel, layer: Layer, scan: Scan, parent: QWidget) -> Layer:
    """Return the layer, or a new one if its header places it or its background is not zero."""
    mask = given = as_volume(mask_of(layer), "mask")
    planes = np.array([mask.data[z] for z in (0, mask.data.shape[0] // 2, -1)])
    values = np.unique(planes)
    if 1 < len(values) <= _MOST_LABELS and np.nan_to_num(values).all():
        edges = np.concatenate([planes[:, [0, -1]].ravel(), planes[..., [0, -1]].ravel()])
        outer = max(values.tolist(), key=lambda value: np.count_nonzero(edges == value))
        question = (
            f"The mask {layer.name} has no zero, so it leaves out nothing. "
            f"Is {outer:g}, the value at its edge, the background?"
        )
        if dialogs.confirm(parent, question):
            mask = with_labels(mask, [outer], invert=True)
    mask = placed_mask(mask, scan.volume())
    if mask.data is given.data or tuple(mask.data.shape) != scan.shape:
        return layer
    layer.visible = False
    return add_mask(viewer, lazy_labels(mask.data), 1, scan, f"{layer.name} as a mask", mask.name)
