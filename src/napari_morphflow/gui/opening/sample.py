"""The entry under File > Open Sample."""

from napari_morphflow.gui.view.scan_layers import LayerData, scan_layer
from napari_morphflow.synthetic import sample_series

ACROSS_THE_CRACK = 1  # Slices along y


def sample_layers() -> list[LayerData]:
    series = sample_series()
    layers = [scan_layer(scan) for scan in series.scans]
    for (_, options, _), load in zip(layers[1:], series.loads, strict=True):
        options["metadata"]["load"] = f"{load:g} N"
    layers[0][1]["metadata"]["slice_axis"] = ACROSS_THE_CRACK  # The dock turns the view.
    return layers
