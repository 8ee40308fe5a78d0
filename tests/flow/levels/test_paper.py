"""`Parameters.paper()` must show what the paper shows, from the coarse levels alone."""

import numpy as np
import pytest
from scipy import ndimage as ndi

import napari_morphflow as mf
from napari_morphflow.flow.warp import warp_linearly
from napari_morphflow.synthetic import Crack, make_pair, score

SHIFT = (1.1, 0.7, -1.4)


@pytest.mark.parametrize(("opening", "end_level", "contrast"), [(0.3, 3, 50), (1, 6, 11)])
def test_a_preview_shows_the_crack(opening, end_level, contrast):
    pair = make_pair(128, cracks=[Crack(opening=opening)], strain=0.002, shift=SHIFT)
    result = mf.estimate(pair.reference, pair.deformed, mf.Parameters.paper(end_level=end_level))
    assert score(pair, result, margin=16).contrast > contrast
    assert result.warnings == ()


def test_at_full_resolution_the_field_jumps_and_the_residual_falls():
    pair = make_pair(44, cracks=[Crack(opening=1.5)], shift=SHIFT, texture="mortar")
    result = mf.estimate(pair.reference, pair.deformed, mf.Parameters.paper())
    assert score(pair, result, margin=6).near < 0.15
    assert result.quality().decay > 0.4


def test_a_parameter_file_of_the_first_release_keeps_its_scheme(tmp_path):
    (tmp_path / "old.toml").write_text("attachment = 25.0\ntime_step = 0.25\nstabilise = false\n")
    old = mf.read_parameters(tmp_path / "old.toml")
    assert (old.scheme, old.dual_step, old.median) == ("standard", "projected", False)
    assert (old.attachment, old.time_step) == (25, 0.25)


def test_the_linear_warp_equals_scipys():
    random = np.random.default_rng(0)
    images, field = (random.standard_normal((n, 5, 6, 7), np.float32) for n in (2, 3))
    where = np.indices((5, 6, 7)) + field
    seen = ((where >= -0.5) & (where <= np.reshape((4.5, 5.5, 6.5), (3, 1, 1, 1)))).all(axis=0)
    expected = [ndi.map_coordinates(image, where, order=1, mode="nearest") for image in images]
    warped = warp_linearly(images, field)
    np.testing.assert_allclose(warped, np.where(seen, expected, np.nan), atol=1e-5)
