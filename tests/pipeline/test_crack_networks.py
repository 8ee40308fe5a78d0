"""Microcracks, branches, gaps and hairlines, from the scans to what an engineer reads."""

import json
import re
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import ndimage as ndi

import napari_morphflow as mf
from napari_morphflow.analysis.cracks.tracking import numbered
from napari_morphflow.synthetic import Crack, Microcrack, make_pair, scene, score

MOTION = {"shift": (0.8, -1.2, 0.4), "strain": 0.001, "in_air": True}
SMALL = [
    Microcrack(
        centre=(z, y, x), normal=(1, y / 40, z / 30), radius=8 + abs(x + y) / 12, opening=0.6
    )
    for z in (-20, 20)
    for y, x in ((-17, -17), (17, 17), (-17, 17))
]
STEM = Crack(opening=1.0, normal=(1, 0, 0.1), offset=-8)
BRANCH = Crack(opening=0.5, normal=(0.6, 0, -1), stem=0, roughness=1)


def solved(size=96, **settings):
    pair = make_pair(size, seed=11, **(MOTION | settings))
    return pair, mf.estimate(pair.reference, pair.deformed)


@pytest.fixture(scope="module")
def micro():
    return solved(microcracks=SMALL)


@pytest.fixture(scope="module")
def branched():
    pair, result = solved(cracks=[STEM, BRANCH])
    return pair, result, mf.find_cracks(result)


def test_each_microcrack_has_its_size_opening_and_front(micro):
    cracks = mf.find_cracks(micro[1])
    assert len(cracks) == len(SMALL)
    for row in cracks.table:
        true = min(SMALL, key=lambda c: np.linalg.norm(np.subtract(row.centre, 47.5) - c.centre))
        assert np.linalg.norm(np.subtract(row.centre, 47.5) - true.centre) < 2
        assert row.length == pytest.approx(2 * true.radius, abs=4)
        assert row.front == pytest.approx(2 * np.pi * true.radius, rel=0.3)
        assert row.volume == pytest.approx(2 / 3 * np.pi * true.radius**2 * true.opening, rel=0.25)
        assert row.widest == pytest.approx(true.opening, abs=0.12)
        assert abs(row.mean_opening - 2 / 3 * true.opening) < 2 * row.opening_uncertainty < 0.15
        assert (row.witnesses, row.joins) == (("jump", "dark sheet"), ())
    specimen = np.pi * (0.43 * 96) ** 2 * 96
    volume = sum(2 / 3 * np.pi * c.radius**2 * c.opening for c in SMALL)
    assert cracks.volume_fraction == pytest.approx(volume / specimen, rel=0.2)
    area, edges = cracks.histogram([-1, 0.3, 1])
    assert area.sum() / specimen == pytest.approx(cracks.area_density, rel=0.1)
    assert area[1] > area[0] and list(edges) == [-1, 0.3, 1]


def test_the_field_shows_microcracks_and_a_saved_preview_keeps_them(micro, tmp_path):
    pair, result = micro
    assert score(pair, result).near < 0.045
    middles = np.rint([np.add(c.centre, 47.5) for c in SMALL]).astype(int).T
    strain = np.nan_to_num(np.asarray(result.strain()))
    assert (ndi.maximum_filter(strain, 3)[*middles] > 0.1).all()
    mf.save(result.coarser[1], tmp_path / "run.zarr")
    preview = mf.load(tmp_path / "run.zarr")
    assert preview.reference is None and preview.step == 4
    assert len(mf.find_cracks(preview)) == len(SMALL)


def test_microcracks_beside_a_wide_crack_are_kept():
    _, result = solved(cracks=[Crack(opening=2.8, roughness=1)], microcracks=SMALL)
    assert len(mf.find_cracks(result)) == 1 + len(SMALL)


def test_jumps_that_all_lie_on_a_false_sheet_leave_no_crack():
    _, result = solved(48, cracks=[Crack(opening=0.15, roughness=0)], in_air=False, noise=0.005)
    sheets = result.diagnosis.sheets
    false = sheets._replace(width=0 * sheets.width + 1, opening=0 * sheets.width)
    assert len(mf.find_cracks(result)) == 1
    assert (
        len(mf.find_cracks(replace(result, diagnosis=replace(result.diagnosis, sheets=false)))) == 0
    )


@pytest.mark.parametrize("filling", [0.1, 0.35])
@pytest.mark.parametrize(
    ("settings", "opening"),
    [({"cracks": [Crack(opening=0.3)]}, 0.3), ({"microcracks": SMALL}, 0.4)],
    ids=["through", "small"],
)
def test_a_scan_without_air_has_its_cracks_too(settings, opening, filling, monkeypatch):
    """The grey of air is then unknown, or the cracks hold something brighter."""
    smooth = ndi.gaussian_filter(np.random.default_rng(0).standard_normal((140,) * 3), 1.3)
    greys = (0.55 + 0.04 * smooth / smooth.std()).astype(np.float32)
    dense = SimpleNamespace(at=lambda points: ndi.map_coordinates(greys, points + 70, order=1))
    monkeypatch.setattr(scene, "material", lambda *_: dense)
    monkeypatch.setattr(scene, "AIR", filling)
    _, result = solved(in_air=False, noise=0.008, **settings)
    rows = mf.find_cracks(result).table
    assert len(rows) == len(*settings.values())
    for row in rows:
        assert abs(row.mean_opening - opening) < 2 * row.opening_uncertainty < 1.5 * opening


def test_a_branch_is_a_crack_of_its_own(branched):
    pair, _, cracks = branched
    stem, branch = cracks.table
    assert (stem.joins, branch.joins) == ((2,), (1,))
    assert branch.mean_opening == pytest.approx(0.5, abs=0.04)
    for row in cracks.table:
        assert np.mean(pair.nearest[cracks.labels == row.number] == row.number) > 0.95
        assert row.front < 0.4 * row.length  # Both reach the surface all round.


def test_a_rejected_crack_counts_for_nothing_is_saved_and_comes_back(branched):
    cracks = branched[2]
    rejected = cracks.rejecting([1, 7])
    assert [row.number for row in rejected.table] == [2] and len(rejected) == 1
    assert not (rejected.labels == 1).any()
    assert rejected.area_density < cracks.area_density / 2
    assert rejected.summary.endswith("(1 rejected)")
    arrays, record = rejected.to_arrays()
    again = mf.Cracks.from_arrays(arrays, json.loads(json.dumps(record, allow_nan=False)))
    assert (again.table, again.rejected) == (rejected.table, rejected.rejected)
    assert again.rejecting([]).table == cracks.table


def test_cracks_are_followed_as_they_merge_and_split(branched):
    apart = branched[2]
    points = apart._points._replace(number=np.ones_like(apart._points.number))
    one = replace(apart, _points=points, _first_stages={1: ""})
    _, merged, split = numbered([apart, one, apart])
    assert [(row.number, row.parents) for row in merged.table] == [(1, (2,))]
    assert [(row.number, row.parents) for row in split.table] == [(1, ()), (3, (1,))]


def test_cracks_six_voxels_apart_have_their_own_openings():
    _, result = solved(cracks=[Crack(opening=1.0, offset=3), Crack(opening=0.4, offset=-3)])
    openings = sorted(row.mean_opening for row in mf.find_cracks(result).table)
    assert openings == pytest.approx([0.4, 1.0], abs=0.08)


def test_a_gap_of_seven_voxels_has_sharp_faces():
    pair, result = solved(cracks=[Crack(opening=7, sliding=1.5)])
    assert score(pair, result).near < 0.1
    (row,) = mf.find_cracks(result).table
    true = pair.opening[pair.mask & (pair.distance < 0.5)].mean()
    assert row.mean_opening == pytest.approx(true, abs=0.1)


def test_a_wide_crack_in_a_small_specimen_is_not_taken_for_blur():
    crack = Crack(opening=2.5, sliding=1.5, normal=(0.1, -0.8, 0.5))
    pair = make_pair(56, seed=128, cracks=[crack], noise=0.024, **MOTION)
    result = mf.estimate(pair.reference, pair.deformed)
    assert result.diagnosis.softer == 0
    assert mf.find_cracks(result).table[0].mean_opening == pytest.approx(2.5, abs=0.2)


def test_a_quarter_preview_finds_a_tenth_of_a_voxel():
    pair = make_pair(96, seed=11, cracks=[Crack(opening=0.1)], **MOTION)
    cracks = mf.find_cracks(mf.estimate(pair.reference, pair.deformed, mf.Parameters(end_level=6)))
    (row,) = cracks.table
    assert row.mean_opening == pytest.approx(0.1, abs=0.025)
    assert row.area > 0.7 * np.pi * (0.43 * 96) ** 2


def test_a_dark_sheet_without_a_jump_is_no_crack():
    pair = make_pair(64, seed=3, **MOTION)
    z, y, _ = np.indices((64,) * 3)
    stain = 1 - 0.3 * np.exp(-0.5 * (z - 20 - 0.3 * y) ** 2)
    result = mf.estimate(pair.reference, pair.deformed * stain)
    assert len(result.diagnosis.sheets.width) > 300
    assert len(mf.find_cracks(result)) == 0


def test_true_mean_openings_lie_within_twice_the_uncertainty():
    rng, misses = np.random.default_rng(0), []
    for seed in range(20):
        opening, noise = np.exp(rng.uniform(-1.3, 1)), rng.uniform(0.01, 0.04)
        crack = Crack(opening=opening, sliding=rng.uniform(0, opening), normal=rng.normal(size=3))
        pair = make_pair(56, seed=seed, cracks=[crack], noise=noise, **MOTION)
        row = mf.find_cracks(mf.estimate(pair.reference, pair.deformed)).table[0]
        true = pair.opening[pair.mask & (pair.distance < 0.5)].mean()
        misses.append(abs(row.mean_opening - true) / row.opening_uncertainty)
    assert np.mean(np.less(misses, 2)) >= 0.9
    assert np.median(misses) > 0.3


def test_the_summary_gives_the_opening_of_a_crack_that_mostly_slid():
    _, result = solved(64, cracks=[Crack(opening=0.4, sliding=1.5, roughness=0)])
    summary = mf.find_cracks(result).summary
    assert re.search(r"up to 0\.[456]\d? voxel wide and slid by up to 1\.[56] voxels", summary)
