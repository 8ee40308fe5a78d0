"""The field against the truth. Limits lie about a third above what is reached."""

import numpy as np
import pytest
from scipy import ndimage as ndi

import napari_morphflow as mf
from napari_morphflow.synthetic import Crack, make_pair, score

SHIFT = (1.4, -0.7, 0.4)
PRINTED_TABLE = {"attachment": 25, "tightness": 0.2, "time_step": 0.25}
PRINTED_TABLE |= {"scheme": "standard", "median": False}
# name: the pair, then the limits of the errors near the crack and far from it
CASES = {
    "wide": ({"cracks": [Crack(opening=2, sliding=0.5, reach=0.85)], "strain": 0.002}, 0.025, 0.02),
    "hairline": ({"cracks": [Crack(opening=0.3)]}, 0.016, 0.008),
    "oblique": (
        {"cracks": [Crack(normal=(1, 0.8, 0.5))], "rotation": 3, "strain": 0.01},
        0.028,
        0.011,
    ),
    "shear": ({"cracks": [Crack(opening=0, sliding=0.6, normal=(0.3, 1, 0))]}, 0.06, 0.017),
    "closing": ({"cracks": [Crack(opening=-0.8, width=1.2, normal=(0, 0.3, 1))]}, 0.03, 0.017),
    "regraded in air": ({"cracks": [Crack()], "regrade": True, "in_air": True}, 0.04, 0.036),
    "noisy": ({"cracks": [Crack()], "noise": 0.06}, 0.05, 0.027),
    "noise-free": ({"cracks": [Crack()], "noise": 0.0}, 0.02, 0.008),
    "put back": (
        {"cracks": [Crack()], "texture": "sandstone", "in_air": True, "rotation": (6, 5, -6)}
        | {"shift": (20, -12, 15)},
        0.075,
        0.023,
    ),
    "far out": ({"cracks": [Crack()], "rotation": 10, "shift": (20, 20, -20)}, 0.08, 0.018),
    "wavy": ({"wave": 0.3, "strain": 0.01}, None, 0.065),
    "repeat": ({}, None, 0.008),
}


@pytest.mark.parametrize("name", CASES)
def test_full_resolution(name):
    settings, near, far = CASES[name]
    pair = make_pair(80, seed=len(name), **({"shift": SHIFT} | settings))
    result = mf.estimate(pair.reference, pair.deformed)
    errors = score(pair, result)
    if pair.scene.cracks:
        assert errors.near < near
    assert errors.far < far
    assert errors.worst < 0.15
    assert result.warnings == ()
    assert [coarse.step for coarse in result.coarser] == [8, 4, 2]


@pytest.mark.parametrize(("end_level", "contrast"), [(6, 200), (9, 100)])
def test_a_preview_shows_a_hairline_crack(end_level, contrast):
    pair = make_pair(96, seed=3, cracks=[Crack(opening=0.3)], shift=SHIFT)
    result = mf.estimate(pair.reference, pair.deformed, mf.Parameters(end_level=end_level))
    errors = score(pair, result)
    assert result.displacement.shape == (3, *[96 // result.step] * 3)
    assert errors.contrast > contrast
    assert errors.far < 0.01


def test_full_resolution_jumps_between_single_voxels():
    pair = make_pair(64, seed=1, cracks=[Crack(opening=1.5)])
    steps = np.diff(mf.estimate(pair.reference, pair.deformed).displacement[0], axis=0)
    # Interpolated from cells of two voxels, no step could hold more than half the jump.
    assert np.median(steps.max(axis=0)) > 0.7 * 1.5


@pytest.mark.parametrize(
    ("parameters", "far"),
    [
        (mf.Parameters.paper(**PRINTED_TABLE, warps=5, iterations=20), 0.19),
        (mf.Parameters(finishing=False), 0.085),
        (mf.Parameters(finishing=False, operators=("min", "max", "min"), long_axis="x"), 0.085),
        *[
            (
                mf.Parameters(finishing=False, end_level=3, pyramid=kind),
                0.115 if kind in ("min", "max") else 0.065,
            )
            for kind in ("min", "max", "gaussian", "haar", "daubechies")
        ],
    ],
)
def test_the_pyramid_alone(parameters, far):
    pair = make_pair(48, seed=2, shift=(2.4, -1.7, 1.4), texture="mortar")
    result = mf.estimate(pair.reference, pair.deformed, parameters)
    assert score(pair, result).far < far


def test_a_thin_slab():
    pair = make_pair((20, 90, 70), seed=4, cracks=[Crack(normal=(0, 1, 0.2))], shift=SHIFT)
    errors = score(pair, mf.estimate(pair.reference, pair.deformed), margin=4)
    assert errors.far < 0.03


def test_scans_of_different_shape():
    pair = make_pair(72, seed=5, cracks=[Crack()], shift=SHIFT)
    result = mf.estimate(pair.reference, pair.deformed[7:, :60, 3:])
    error = result.displacement + np.reshape((7, 0, 3), (3, 1, 1, 1)) - pair.displacement
    assert np.median(np.linalg.norm(error, axis=0)[result.mask]) < 0.025
    assert not result.mask[:4].any()
    assert not result.mask[:, 62:].any()
    assert result.mask[8:-4, 2:58, 4:-2].all()


def test_a_turn_with_unequal_voxel_edges():
    pair = make_pair((128, 64, 64), seed=6, rotation=(0, 9, 0), shift=(8, 6, -5))
    scans = [mf.Volume(scan[::2], (20, 10, 10)) for scan in (pair.reference, pair.deformed)]
    result = mf.estimate(*scans)
    error = result.displacement * np.reshape((2, 1, 1), (3, 1, 1, 1)) - pair.displacement[:, ::2]
    assert np.linalg.norm(error, axis=0)[result.mask].mean() < 0.04


def test_a_deformed_scan_of_another_voxel_size():
    pair = make_pair(64, seed=7, shift=SHIFT)
    finer = ndi.affine_transform(pair.deformed, [0.8] * 3, output_shape=(79, 79, 79))
    result = mf.estimate(mf.Volume(pair.reference, (10, 10, 10)), mf.Volume(finer, (8, 8, 8)))
    assert score(pair, result).far < 0.025


def test_the_real_pair(real_data):
    scans = [mf.read_volume(real_data / "sandstone" / f"{n}.tif") for n in ("intact", "cracked")]
    result = mf.estimate(*scans)
    nodes = np.loadtxt(real_data / "sandstone" / "aldvc_nodes.csv", delimiter=",", skiprows=1)
    ours = result.displacement[:, *nodes[:, :3].astype(int).T]
    assert np.median(np.linalg.norm(ours.T - nodes[:, 3:], axis=1)) < 0.06
    assert not result.mask[:, 96, :10].any()
    assert result.warnings == ()
