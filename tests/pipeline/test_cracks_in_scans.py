"""Crack finding from scans, through the solver."""

import numpy as np
import pytest

import napari_morphflow as mf
from napari_morphflow.synthetic import Crack, make_pair

MOTION = {"shift": (0.8, -1.2, 0.4), "strain": 0.003}


def found_in(*cracks, end_level=0, size=64, **settings):
    pair = make_pair(size, seed=21, cracks=cracks, **(MOTION | settings))
    result = mf.estimate(pair.reference, pair.deformed, mf.Parameters(end_level=end_level))
    return pair, mf.find_cracks(result)


@pytest.mark.parametrize(
    "crack",
    [
        Crack(opening=1.0, sliding=0.4, normal=(1, 0.8, -0.5)),
        Crack(opening=0.0, sliding=1.0, normal=(0.2, 1, 0), roughness=0),
        Crack(opening=-0.8, normal=(0.1, 0.2, 1)),
        Crack(opening=0.3),
    ],
    ids=["oblique", "pure shear", "closing", "hairline"],
)
def test_one_crack_has_its_place_area_opening_and_sliding(crack):
    pair, cracks = found_in(crack)
    (row,) = cracks.table
    labelled, true = cracks.labels > 0, (pair.distance < 0.5) & pair.mask
    assert np.mean(pair.distance[labelled] < 3) > 0.95
    assert row.area == pytest.approx(true.sum(), rel=0.12)
    assert row.mean_opening == pytest.approx(pair.opening[true].mean(), abs=0.08)
    assert row.mean_sliding == pytest.approx(pair.sliding[true].mean(), abs=0.08)
    assert abs(np.dot(row.normal, crack.normal)) / np.linalg.norm(crack.normal) > 0.99


@pytest.mark.parametrize("opening", [0.3, 1.5])
def test_a_crack_that_is_open_in_the_reference_is_seen_to_close(opening):
    crack = Crack(opening=opening, normal=(1, 0.3, -0.2))
    pair = make_pair(64, seed=21, cracks=[crack], shift=(3.3, -1.2, 0.4), noise=0.01)
    result = mf.estimate(pair.deformed, pair.reference)
    (row,) = mf.find_cracks(result).table
    assert row.mean_opening == pytest.approx(-opening, abs=0.08)
    assert row.area == pytest.approx(((pair.distance < 0.5) & pair.mask).sum(), rel=0.12)
    sheets = result.diagnosis.sheets
    assert np.isnan(sheets.opening[sheets.width < 0]).mean() > 0.95  # not the scanner's


def test_parallel_cracks_eight_voxels_apart_stay_two():
    pair, cracks = found_in(Crack(opening=1.2, offset=4), Crack(opening=0.6, offset=-4), size=96)
    assert len(cracks) == 2
    for row in cracks.table:
        nearest = pair.nearest[cracks.labels == row.number]
        assert np.mean(nearest == np.median(nearest)) > 0.95
    openings = sorted(row.mean_opening for row in cracks.table)
    assert openings == pytest.approx([0.6, 1.2], abs=0.15)


def test_pores_grains_the_surface_and_an_old_crack_are_not_reported():
    _, cracks = found_in(Crack(opening=0, width=1.5), in_air=True, rotation=2, wave=0.2)
    assert len(cracks) == 0


@pytest.mark.parametrize("end_level", [6, 9])
def test_a_preview_finds_a_hairline(end_level):
    pair, cracks = found_in(Crack(opening=0.3), end_level=end_level, size=96)
    assert len(cracks) == 1
    assert cracks.table[0].mean_opening == pytest.approx(0.3, abs=0.06)
    covered = np.zeros(pair.mask.shape, bool)
    for box in cracks.boxes():
        covered[box.slices] = True
    assert covered[(pair.distance < 0.5) & pair.mask].mean() > 0.95


@pytest.mark.parametrize("order", [1, -1], ids=["opening", "closing"])
def test_the_main_crack_of_the_real_pair_is_one_surface(real_data, order):
    scans = [mf.read_volume(real_data / "sandstone" / f"{n}.tif") for n in ("intact", "cracked")]
    cracks = mf.find_cracks(mf.estimate(*scans[::order]))
    assert cracks.table[0].mean_opening == pytest.approx(175 * order, abs=10)  # µm
    areas = [row.area for row in cracks.table]
    assert len(areas) <= 3
    assert areas[0] > 0.9 * sum(areas)
    # It runs obliquely through the whole block of 192³ voxels.
    assert (cracks.labels == 1).any(axis=2).mean() > 0.5
