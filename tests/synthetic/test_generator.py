from types import SimpleNamespace

import numpy as np
import pytest
from scipy import ndimage

from napari_morphflow.core.blocks import Box
from napari_morphflow.core.sampling import positions
from napari_morphflow.synthetic import Crack, Scene, make_pair, sample_series, score, write_pair
from napari_morphflow.synthetic.material import material
from napari_morphflow.synthetic.microcrack import Microcrack

AIR, UNIT = 8800, 48_000  # the grey of air, and the greys from 0 to 1


def warped_back(pair):
    points = np.indices(pair.reference.shape) + pair.displacement
    return ndimage.map_coordinates(pair.deformed.astype(float), points, mode="nearest")


@pytest.mark.parametrize(
    "settings",
    [
        {"shift": (12, -11.5, 3.3), "rotation": (6, -5, 6), "strain": 0.02, "wave": 0.4},
        {"cracks": [Crack(opening=3, sliding=1, reach=0.8)], "rotation": 4, "in_air": True},
        {"cracks": [Crack(opening=-1, normal=(0, 1, 1)), Crack(opening=0, sliding=2)]},
        {"texture": "foam", "strain": [[0, 0.02, 0], [0.02, 0, 0], [0, 0, -0.03]]},
    ],
)
def test_the_true_field_takes_the_deformed_scan_back_to_the_reference(settings):
    pair = make_pair((40, 70, 48), seed=3, noise=0, **settings)
    clear = ndimage.binary_erosion(pair.mask, iterations=3) & (pair.distance > 4)
    reference = pair.reference[clear].astype(float)
    assert clear.mean() > 0.15
    assert (warped_back(pair)[clear] - reference).std() < 0.025 * reference.std()


@pytest.mark.parametrize(
    ("crack", "before", "after"),
    [
        (Crack(opening=0.3, roughness=0), 0, 0.3),
        (Crack(opening=-1.5, roughness=0), 1.5, 0),
        (Crack(opening=0, width=2, roughness=0), 2, 2),
        (Crack(opening=0, sliding=2, roughness=0), 0, 0),
    ],
)
def test_the_gap_holds_as_much_air_as_it_is_wide(crack, before, after):
    settings = {"shape": (16, 96, 96), "texture": "mortar", "noise": 0}
    solid = make_pair(**settings).reference.mean() - AIR
    pair = make_pair(cracks=[crack], **settings)
    gaps = [16 * (1 - (scan.mean() - AIR) / solid) for scan in (pair.reference, pair.deformed)]
    assert gaps == pytest.approx([before, after], abs=0.04)


def test_the_truth_describes_the_cracks_that_moved():
    flat = {"normal": (0, 3, 4), "along": (1, 0, 0), "roughness": 0}
    cracks = [
        Crack(opening=0, width=1),
        Crack(opening=2, sliding=0.5, offset=-4, **flat),
        Crack(opening=1, offset=4, reach=0.5, **flat),
    ]
    pair = make_pair(41, cracks=cracks)
    assert set(np.unique(pair.nearest)) == {2, 3}
    at = (20, 20, 14)
    assert (pair.distance[at], pair.opening[at], pair.sliding[at]) == pytest.approx((0.8, 2, 0.5))
    jump = pair.displacement[:, 30, 20, 16] - pair.displacement[:, 30, 20, 14]
    np.testing.assert_allclose(jump, [0.5, 1.2, 1.6], atol=1e-6)
    assert pair.opening[10, 20, 25] == pytest.approx(10 / 20.5)
    assert pair.distance[23, 20, 25] == pytest.approx(3)  # past the tip


def test_noise_is_separate_for_each_scan_and_repeats_with_the_seed():
    pair, again, later = make_pair(32), make_pair(32), make_pair(32, stage=2)
    np.testing.assert_array_equal(pair.deformed, again.deformed)
    np.testing.assert_array_equal(pair.reference, later.reference)
    for other in (pair.reference, later.deformed):
        spread = (pair.deformed - other.astype(float)).std()
        assert spread == pytest.approx(0.02 * UNIT * np.sqrt(2), rel=0.02)


def test_regrading_changes_the_gain_and_cups_the_scan():
    pair = make_pair(32, noise=0, regrade=True)
    gain = (pair.deformed - 4000.0 - 0.17 * UNIT) / (pair.reference - 4000.0)
    assert gain[:, 16, 16] == pytest.approx(0.6, abs=0.002)
    assert gain[:, 0, 0] == pytest.approx(0.685, abs=0.002)


def test_files_and_boxes_equal_the_pair_in_memory(tmp_path):
    pair = make_pair((70, 20, 66), cracks=[Crack(offset=25)], rotation=3, in_air=True)
    reference, deformed = map(np.load, write_pair(pair.scene, tmp_path / "pair"))
    np.testing.assert_array_equal(reference, pair.reference, strict=True)
    np.testing.assert_array_equal(deformed, pair.deformed, strict=True)
    box = Box((50, 3, 9), (66, 12, 30))
    expected = pair.displacement[(..., *box.slices)]
    np.testing.assert_allclose(pair.scene.truth(box).displacement, expected, atol=1e-5)


def test_the_score_tells_a_sharp_field_from_a_blurred_one():
    pair = make_pair(56, cracks=[Crack(opening=0, sliding=1, normal=(0, 1, 0), roughness=0)])
    error = np.where(pair.distance > 7, 0.01, 0.1) * np.array([0.6, 0, 0.8])[:, None, None, None]
    figures = score(pair, SimpleNamespace(displacement=pair.displacement + error, step=1))
    assert figures[:3] == pytest.approx((0.1, 0.01, 0.01), rel=1e-3)

    noisy = pair.displacement + np.random.default_rng(0).normal(0, 0.01, error.shape)
    sharp = score(pair, SimpleNamespace(displacement=noisy, step=1))
    assert sharp.contrast == pytest.approx(0.5 / (0.01 / np.sqrt(2)), rel=0.03)
    coarse = score(pair, SimpleNamespace(displacement=noisy[:, ::8, ::8, ::8], step=8))
    assert coarse.near == pytest.approx(9 / 64, abs=0.01)  # a ramp from voxel 24 to 32


def test_the_sample_begins_with_microcracks_and_two_grow_into_a_branching_crack():
    series = sample_series(48)
    assert len(series.scans) == len(series.labels) + 1 == len(series.loads) + 1 == 5
    assert series.scans[0].data[:, 0, 0].mean() == pytest.approx(AIR, rel=0.05)
    truths = [scene.truth() for scene in series.scenes]
    openings = [truth.opening[truth.mask & (truth.distance < 1)] for truth in truths]
    assert openings[0].size == 0
    assert 0.5 < openings[1].max() < 1 < openings[2].max() < openings[3].max()
    assert [len(np.unique(truth.nearest[truth.distance < 0.5])) for truth in truths] == [0, 5, 4, 2]
    for number in (1, 2):
        disc = (truths[1].nearest == number) & (truths[1].distance < 0.5)
        assert (truths[2].nearest[disc] == 1).all() and truths[2].distance[disc].max() < 1.5


def test_a_branch_lies_on_one_side_of_its_stem_and_adds_to_the_stems_jump():
    stem, branch = Crack(opening=2, roughness=0), Crack(normal=(0.6, 0, 0.8), roughness=0, stem=0)
    truth = Scene((32, 4, 32), cracks=[stem, branch]).truth()
    jumps = truth.displacement[0, 16, 0] - truth.displacement[0, 15, 0]
    assert jumps[[2, 29]] == pytest.approx([1.7, 2.3])
    assert truth.opening[16, 0, [2, 29]] == pytest.approx([1.7, 2.3])
    assert np.ptp(truth.displacement[:, :16].reshape(3, -1), axis=1).max() == 0
    assert not (truth.nearest[:15] == 2).any() and (truth.nearest[17:] == 2).any()


def test_a_microcrack_jumps_by_its_opening_and_lets_in_as_much_air():
    scene = Scene((33,) * 3, microcracks=[Microcrack(centre=(0.01, 0, 0), opening=0.6)])
    small, box = scene.microcracks[0], Box.whole(scene.shape)
    faces = small.motion(np.array([[0.009, 0.011], [0, 0], [0, 0]]).reshape(3, 2, 1, 1))
    assert np.ptp(faces[0]) == pytest.approx(0.6, abs=1e-3)
    solid = scene.deformed_greys(box) - 0.1  # above air
    undone = positions(box) - 16
    undone -= small.motion(undone, 0.75)
    whole = material("concrete", 0).at(undone) - 0.1
    assert (1 - solid / whole)[:, 16, 16].sum() == pytest.approx(0.6, rel=0.05)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"texture": "wood"}, "no texture"),
        ({"cracks": [Crack(normal=(0, 0, 0))]}, "normal"),
        ({"cracks": [Crack(along=(2, 0, 0))]}, "in its plane"),
        ({"cracks": [Crack(stem=0)]}, "earlier crack"),
        ({"cracks": [Crack(), Crack(stem=0, width=1)]}, "no gap"),
        ({"wave": 30}, "fold over"),
    ],
)
def test_impossible_scenes_are_refused(settings, cause):
    with pytest.raises(ValueError, match=cause):
        Scene((16, 16, 16), **settings).deformed(Box.whole((16, 16, 16)))
