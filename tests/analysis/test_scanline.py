import json

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from napari_morphflow.analysis.scanline import Scanline, band_points, sample_fractions

points = st.tuples(*[st.integers(-40, 400).map(lambda n: n / 4)] * 3)


def test_a_line_survives_json():
    line = Scanline(
        np.float32([1, 2, 3]), [4, 5, 6], width=np.int64(3), plane=1, gauge=(0.6, 0.2), name="A"
    )
    assert Scanline.from_dict(json.loads(json.dumps(line.to_dict()))) == line
    assert line.gauge == (0.2, 0.6)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"stop": (1, 2, 3)}, "two different ends"),
        ({"stop": (1, 2)}, "stop is"),
        ({"start": (0, float("nan"), 0)}, "start is"),
        ({"start": (0, 1e12, 0)}, "within"),
        ({"start": None}, "start is"),
        ({"width": 0}, "width"),
        ({"width": 2.5}, "width"),
        ({"width": 10**9}, "width"),
        ({"plane": 3}, "plane"),
        ({"gauge": (0.5, 0.5)}, "gauge"),
        ({"gauge": (0.5, 1.5)}, "gauge"),
        ({"colour": "red"}, "does not describe"),
    ],
)
def test_a_bad_line_is_refused(changes, cause):
    with pytest.raises(ValueError, match=cause):
        Scanline.from_dict({"start": (1, 2, 3), "stop": (4, 5, 6)} | changes)


@given(points, points, st.sampled_from([None, 0, 1, 2]), st.sampled_from([None, (5.0, 1.0, 2.0)]))
def test_the_band_is_centred_and_square_to_the_line(start, stop, plane, voxel_size):
    assume(start != stop)
    line = Scanline(start, stop, width=4, plane=plane)
    band = band_points(line, sample_fractions(line), voxel_size)
    size = np.array(voxel_size or (1, 1, 1))
    across = band[1, 0] - band[0, 0]
    np.testing.assert_allclose(band.mean(axis=0)[[0, -1]], [start, stop], atol=1e-9)
    assert np.linalg.norm(np.diff(band[0], axis=0), axis=1).max() <= 1 + 1e-5
    assert np.linalg.norm(across) == pytest.approx(1)
    assert (across * size) @ (np.subtract(stop, start) * size) == pytest.approx(0, abs=1e-8)


@pytest.mark.parametrize(("plane", "spread"), [(0, 1), (1, 0)])
def test_the_band_stays_in_the_slice_that_the_line_was_drawn_on(plane, spread):
    band = band_points(Scanline((5, 5, 0), (5, 5, 9), width=3, plane=plane), np.array([0.5]))
    assert np.ptp(band[..., plane]) == 0
    assert np.ptp(band[..., spread]) == 2
