import numpy as np
from scipy.ndimage import gaussian_filter

from napari_morphflow.gui.opening.raw_form import RawForm


def test_the_form_warns_while_the_slices_shear(qtbot, tmp_path):
    grains = gaussian_filter(np.random.default_rng(0).random((20, 40, 64), "f4"), 1.5)
    grains.tofile(tmp_path / "core_20x40x64_float32.raw")
    form = RawForm(tmp_path / "core_20x40x64_float32.raw")
    qtbot.addWidget(form)
    assert form.status.text().startswith("The slices shear")
    assert "fit 20, 40, 64 better" in form.status.text()
    form.columns.setValue(64)
    form.slices.setValue(20)
    assert form.status.text() == "This fits the file's length."
    np.testing.assert_array_equal(form.volume.data, grains)
