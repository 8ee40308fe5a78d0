"""Where the smoothing overrules the greys: bodies, pale material, and what stays unresolved."""

import re
from functools import cache

import numpy as np
import pytest

import napari_morphflow as mf
from napari_morphflow.pipeline.engine import stage
from napari_morphflow.pipeline.engine.resources import Plan
from napari_morphflow.synthetic.assembly import Part
from napari_morphflow.synthetic.cases import KINDS
from napari_morphflow.synthetic.cases.case import Trial
from napari_morphflow.synthetic.grading import Answers, grade_field
from napari_morphflow.synthetic.parts import faded, rod, shifting, steel

SIZE = 64
AXIS = np.array([0.8, 0.36, 0.48])


def with_bar(slip, greys):
    bar = Part(rod((0, 2, -1), AXIS, 10), shifting(slip * AXIS), greys)
    return Trial(0, SIZE).of_parts([Part(), bar], bodies=[1])


@cache
def pale_bar(slip):
    return with_bar(slip, faded("mortar", 7, 0.4, 0.6))


def graded(case, result):
    field, uncertainty = np.asarray(result.displacement), np.asarray(result.uncertainty())
    return grade_field(Answers.of(case), field, uncertainty)


@pytest.mark.parametrize(("slip", "limit"), [(0.7, 0.17), (2.5, 0.26)])
def test_a_bar_that_slips_gets_its_own_motion_and_a_sliding_crack(slip, limit):
    """Most of the error is that of the voxels at its pale rim which go to the bed."""
    case = pale_bar(slip)
    result = mf.estimate(case.reference, case.deformed)
    figures = graded(case, result)
    assert figures["body"] < limit and figures["near"] < limit / 2 and figures["within"] > 90
    (crack,) = mf.find_cracks(result).table
    assert crack.mean_sliding == pytest.approx(slip, rel=0.15)
    assert not result.warnings and np.nanmax(result.misfit()) < 6.5


def test_a_preview_that_misses_the_slip_says_where_and_refining_finds_it():
    case = pale_bar(2.5)
    preview = mf.estimate(case.reference, case.deformed, mf.Parameters(end_level=6))
    (warning,) = preview.warnings
    voxel = np.array(re.search(r"= \((\d+), (\d+), (\d+)\)", warning).groups(), int)
    assert case.body[*voxel] or case.distance[*voxel] < 7
    refined = mf.refine(preview, [((0, 0, 0), (SIZE,) * 3)])
    assert graded(case, refined)["body"] < 0.26 and not refined.warnings


def test_tiles_find_the_bar_too_and_a_saved_run_keeps_what_they_found(monkeypatch, tmp_path):
    case = pale_bar(2.5)
    monkeypatch.setattr(stage, "plan_for", lambda *_: Plan(8, 8, 64, 2, 0))
    wider = [np.pad(x, ((0, 0), (0, 0), (32, 0)), "edge") for x in (case.reference, case.deformed)]
    mf.estimate(*wider, output=tmp_path / "run.zarr")
    result = mf.load(tmp_path / "run.zarr")
    error = np.linalg.norm(np.asarray(result.displacement[..., 32:]) - case.displacement, axis=0)
    assert np.mean(error[case.body & case.mask & (case.distance > 1)]) < 0.26
    assert not result.warnings and np.nanmax(result.misfit()) < 6.5


def test_a_ribbed_steel_bar_slips():
    case = KINDS["steel_ribbed"](0, SIZE)
    figures = graded(case, mf.estimate(case.reference, case.deformed))
    assert figures["body"] < 0.3 and figures["near"] < 0.12 and figures["body_sure"] == 0


def test_a_smooth_steel_bar_in_a_disputed_place_stays_bonded():
    case = with_bar(0, steel(7))
    deformed = case.deformed.copy()
    deformed[26:38, 26:38, 26:38] += np.uint16(3000) * (np.indices((12,) * 3).sum(0) // 4 % 2 > 0)
    result = mf.estimate(case.reference, deformed)
    assert np.nanmax(result.misfit()) > 6.5
    assert graded(case, result)["body"] < 0.05


@pytest.mark.parametrize("kind", ["opened", "slid"])
def test_pieces_that_have_moved_far_are_followed_up_to_their_faces(kind):
    case = KINDS[kind](3, 80)
    result = mf.estimate(case.reference, case.deformed)
    figures = graded(case, result)
    assert figures["far"] < 0.015 and figures["near"] < 0.06
    assert len(mf.find_cracks(result)) == 1


def test_a_preview_follows_the_second_of_two_specimens():
    case = KINDS["two_specimens"](1)
    field = mf.estimate(case.reference, case.deformed, mf.Parameters(end_level=6)).displacement
    error = np.linalg.norm(field - case.displacement[:, ::4, ::4, ::4], axis=0)
    assert np.median(error[(case.body & case.mask)[::4, ::4, ::4]]) < 0.04


def test_a_pale_filling_that_churns_is_followed_without_a_crack():
    case = KINDS["soft_core"](0, SIZE)
    result = mf.estimate(case.reference, case.deformed)
    figures = graded(case, result)
    assert figures["body"] < 0.2 and figures["within"] > 85
    assert len(mf.find_cracks(result)) == 0


def test_lost_material_is_no_body_but_a_warning_in_the_whole_scans_voxels():
    case = Trial(0, SIZE).of_scene()
    reference, deformed = (
        np.pad(x, ((96, 0), (0, 0), (0, 0))) for x in (case.reference, case.deformed)
    )
    deformed[120:140, 24:44, 20:40] = 4000
    result = mf.estimate(reference, deformed, regions=[mf.Box((104, 0, 0), (160, SIZE, SIZE))])
    (warning,) = result.warnings
    voxel = np.array(re.search(r"= \((\d+), (\d+), (\d+)\)", warning).groups(), int)
    assert np.abs(voxel - (130, 34, 30)).max() < 12
    assert result.uncertainty()[130, 34, 30] > 1 and result.misfit()[130, 34, 30] > 20
