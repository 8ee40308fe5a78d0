"""What the phases before finishing are for: large motion that is not affine.

Each case is run without its phase too, to show that it needs it.
"""

import numpy as np
import pytest
from scipy import ndimage as ndi

import napari_morphflow as mf
from napari_morphflow.core.blocks import Box
from napari_morphflow.core.sampling import column, positions
from napari_morphflow.flow.levels import morphflow, pieces
from napari_morphflow.synthetic import Crack, make_pair
from napari_morphflow.synthetic.material import material


def crushed_foam(shape, lost, width):
    """A band, about twice `width` thick, loses `lost` voxels of its height."""
    points = positions(Box.whole(shape)) - (column(shape) - 1) / 2
    field, origins = np.zeros_like(points), points.copy()
    heights = np.arange(-shape[0], shape[0], 0.1)
    field[0] = -lost / 2 * np.tanh(points[0] / width)
    origins[0] = np.interp(points[0], heights - lost / 2 * np.tanh(heights / width), heights)
    noise = 0.02 * np.random.default_rng(0).standard_normal((2, *shape), np.float32)
    scans = np.stack([material("foam", 1).at(where) for where in (points, origins)]) + noise
    return scans, field, np.ones(shape, bool)


def broken(seed, **crack):
    pair = make_pair(96, seed=seed, cracks=[Crack(**crack)])
    return (pair.reference, pair.deformed), pair.displacement, pair.mask & (pair.distance > 6)


def lost_share(scans, field, judged):
    """Return the share of a 1/4 preview that is over a voxel off. A refusal loses all."""
    try:
        result = mf.estimate(*scans, mf.Parameters(end_level=6))
    except ValueError as error:
        assert "do not match" in str(error)
        return 1.0
    right = np.linalg.norm(result.displacement - field[:, ::4, ::4, ::4], axis=0) <= 1
    inner = (slice(2, -1),) * 3
    return 1 - right[inner][judged[::4, ::4, ::4][inner]].mean()


WITHOUT = {
    "levels": (morphflow, "_solve_level", lambda *_: None),
    "search": (pieces, "_search", lambda *_: None),
    "alignment": (pieces.Matcher, "_with_large_piece", lambda *_: None),
}
CASES = {
    "a foam crushed by half in a band": (
        lambda: crushed_foam((160, 64, 64), 40, 40),
        ["levels", "alignment"],
    ),
    "a fragment ten voxels off": (
        lambda: broken(4, opening=10, offset=16, normal=(1, 0.5, 0.3)),
        ["search"],
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_large_motion_is_followed_and_needs_its_phase(name, monkeypatch):
    make, phases = CASES[name]
    case = make()
    assert lost_share(*case) < 0.02
    for phase in phases:
        monkeypatch.setattr(*WITHOUT[phase])
    assert lost_share(*case) > 0.2


def test_the_levels_alone_follow_a_milder_crush(monkeypatch):
    case = crushed_foam((96, 96, 96), 12, 12)
    monkeypatch.setattr(*WITHOUT["search"])
    assert lost_share(*case) < 0.02
    monkeypatch.setattr(*WITHOUT["levels"])
    assert lost_share(*case) > 0.2


@pytest.mark.parametrize("periodic", [False, True], ids=["unrelated", "periodic"])
def test_the_search_invents_no_piece(periodic):
    first, second = np.random.default_rng(0).random((2, 24, 24, 24), np.float32)
    if periodic:
        first = np.tile(first[:4, :4, :4], (6, 6, 6))
        second = np.roll(first, 2, axis=0)
    matcher = pieces.Matcher(first, second, np.ones(first.shape, bool), 8)
    still = np.zeros((3, 12, 12, 12), np.float32)
    assert matcher.matched_share(still) < 0.1
    assert not matcher.with_lost_pieces(still).any()


def test_the_search_finds_a_shift_between_the_samples():
    first = ndi.gaussian_filter(np.random.default_rng(0).random((24, 24, 24), np.float32), 0.7)
    second = first.copy()
    second[12:] = ndi.shift(first, (0, 3.3, -2), mode="wrap")[12:]
    matcher = pieces.Matcher(first, second, np.ones(first.shape, bool), 8)
    field = matcher.with_lost_pieces(np.zeros((3, 12, 12, 12), np.float32))
    assert not field[:, :5].any()
    assert np.abs(field[:, 7:, 1:-2, 2:-1] - column((0, 13.2, -8))).max() < 0.8
