"""Which dropped files napari hands to the plugin."""

import nibabel
import numpy as np
import pytest
from napari.components import ViewerModel
from npe2 import PluginManager

PLUGIN = "napari-morphflow"
VOXELS = np.random.default_rng(0).random((5, 6, 7), "f4")


@pytest.fixture(autouse=True)
def discovered():
    PluginManager.instance().discover()


@pytest.mark.parametrize("name", ["core_0.5kN.vol.info", "core.hdr", "core.nii.gz"])
def test_a_header_or_a_double_ending_opens_its_scan(tmp_path, name):
    path = tmp_path / name
    if name.endswith(".info"):
        VOXELS.tofile(path.with_suffix(""))
        path.write_text("NUM_X = 7\nNUM_Y = 6\nNUM_Z = 5\nvoxelSize = 20\nBYTEORDER = LOWBYTEFIRST")
    else:
        kind = nibabel.AnalyzeImage if name.endswith(".hdr") else nibabel.Nifti1Image
        kind(VOXELS.T, np.diag([0.02, 0.02, 0.02, 1])).to_filename(path)
    (layer,) = ViewerModel().open(path, plugin=PLUGIN)
    np.testing.assert_array_equal(layer.data, VOXELS)
    assert tuple(layer.scale) == pytest.approx((0.02,) * 3)


@pytest.mark.parametrize(
    ("name", "kind"), [("C0001.ISQ;1", "Scanco"), ("a.aim", "Scanco"), ("a.vgl", "VGSTUDIO")]
)
def test_a_scanner_s_own_file_is_refused_by_its_name(tmp_path, name, kind):
    (tmp_path / name).write_bytes(bytes(600))
    with pytest.raises(ValueError, match=f"it is a {kind}"):
        ViewerModel().open(tmp_path / name, plugin=PLUGIN)


def plugins_for(name):
    return {reader.plugin_name for reader in PluginManager.instance().iter_compatible_readers(name)}


def test_the_files_of_other_readers_are_left_to_them():
    assert PLUGIN in plugins_for("a.nii.gz")
    for name in ("a.png", "a.mrc", "a.mrc.gz", "a.czi", "a.obj", "a.zip", "a.info", "a.csv"):
        assert PLUGIN not in plugins_for(name), name
