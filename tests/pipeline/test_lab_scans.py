"""Scans as labs have them: no false finding, and an honest word on how sure the field is."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage as ndi

import napari_morphflow as mf
from napari_morphflow.pipeline.engine import stage
from napari_morphflow.pipeline.engine.resources import Plan
from napari_morphflow.synthetic import Artefacts, Crack, make_pair, score

MOTION = {"shift": (2.1, -0.7, 0.9), "rotation": 0.3, "strain": 0.001, "in_air": True}
HAIRLINE = Crack(opening=0.4, normal=(1, 0.15, 0.2))
FAULTY = Artefacts(rings=0.012, shadow=0.25, cupping=0.1)
# name: the artefacts, the other settings, and the limit of the error far from the crack
CASES = {
    "rings": (Artefacts(rings=0.012), {}, 0.025),
    "rings about x": (Artefacts(rings=0.012, axis=2, off_centre=(14, -20)), {}, 0.025),
    "rings, hardly moved": (Artefacts(rings=0.012), {"shift": (0.4, 0.2, -0.3)}, 0.025),
    "shadow": (Artefacts(shadow=0.25, cupping=0.1), {}, 0.02),
    "softer": (Artefacts(softer=1.0, noisier=2), {}, 0.03),
    "grainy": (Artefacts(grain=1.0), {}, 0.04),
    "rig": (Artefacts(rig=True), {}, 0.02),
    "unloaded": (replace(FAULTY, softer=0.5), {"cracks": [], "strain": 0}, 0.03),
    "band": (Artefacts(), {"cracks": [], "band": 2.0}, 0.035),
}


def errors(pair, result):
    return np.linalg.norm(np.asarray(result.displacement) - pair.displacement, axis=0)


@pytest.mark.parametrize("name", CASES)
def test_the_scanner_is_neither_motion_nor_a_crack(name):
    artefacts, settings, limit = CASES[name]
    pair = make_pair(96, artefacts, seed=len(name), **(MOTION | {"cracks": [HAIRLINE]} | settings))
    result = mf.estimate(pair.reference, pair.deformed)
    assert score(pair, result, margin=4).far < limit
    assert result.warnings == ()

    cracks = mf.find_cracks(result)
    assert len(cracks) == len(pair.scene.cracks)
    assert len(mf.find_cracks(result.coarser[1])) == len(cracks)
    inner = ndi.minimum_filter(pair.mask, 9, mode="constant")
    for row in cracks.table:
        on_crack = inner & (pair.distance < 0.5)
        assert ndi.maximum_filter(cracks.labels, 5)[on_crack].mean() > 0.9
        assert abs(row.mean_opening - pair.opening[on_crack].mean()) < 3 * row.opening_uncertainty
        assert row.opening_uncertainty < 0.05

    assert result.mask[inner].mean() > 0.98
    assert result.mask[~ndi.maximum_filter(pair.mask, 7)].mean() < 0.02
    error, expected = (
        x[inner & result.mask] for x in (errors(pair, result), np.asarray(result.uncertainty()))
    )
    assert np.mean(error < 2 * expected) > 0.9
    assert np.median(expected) < 3 * np.median(error)


def test_tiles_and_refining_keep_the_scanner_out_too(monkeypatch, tmp_path):
    pair = make_pair(96, replace(FAULTY, softer=0.7), seed=3, cracks=[HAIRLINE], **MOTION)
    mf.save(mf.estimate(pair.reference, pair.deformed, mf.Parameters(end_level=9)), tmp_path / "r")
    preview = mf.load(tmp_path / "r", scans=[pair.reference, pair.deformed])
    refined = mf.refine(preview)
    monkeypatch.setattr(stage, "plan_for", lambda *_: Plan(8, 8, 64, 2, 0))
    tiled = mf.estimate(pair.reference, pair.deformed)
    for result in refined, tiled:
        assert score(pair, result).near < 0.035
        assert len(mf.find_cracks(result)) == 1
    assert "% of the specimen" in mf.find_cracks(refined).summary


@pytest.mark.parametrize("end_level", [0, 9])
@pytest.mark.parametrize(
    ("artefacts", "noise"),
    [(Artefacts(), 0.02), (Artefacts(), 0.06), (Artefacts(grain=1), 0.02), (FAULTY, 0.02)],
    ids=["white", "strong", "grainy", "rings"],
)
def test_a_crack_of_the_stated_width_is_found(artefacts, noise, end_level):
    def cracks_in(*cracks):
        pair = make_pair(96, artefacts, seed=5, noise=noise, cracks=cracks, **MOTION)
        parameters = mf.Parameters(end_level=end_level)
        return mf.find_cracks(mf.estimate(pair.reference, pair.deformed, parameters))

    whole = cracks_in()
    assert len(whole) == 0
    assert whole.limit <= float(whole.summary.split()[-2]) < 1.5 * whole.limit
    assert whole.limit < (1.6 if end_level else 0.6)
    cracked = cracks_in(replace(HAIRLINE, opening=whole.limit))
    assert sum(row.area for row in cracked.table) > 0.6 * np.pi * (0.43 * 96) ** 2


def test_too_few_samples_rule_out_no_crack():
    pair = make_pair(48, cracks=[Crack(opening=1.5, roughness=0)])
    preview = mf.estimate(pair.reference, pair.deformed, mf.Parameters(end_level=9))
    assert "wider than" not in mf.find_cracks(preview).summary


@pytest.mark.parametrize("gain", [1.0, 0.8])
def test_greys_that_fall_off_toward_the_surface_are_no_strain(gain):
    pair = make_pair(64, seed=2, shift=(0.5, -0.5, 0.5), noise=0, in_air=True)
    rng, points = np.random.default_rng(0), np.indices((64,) * 3) - 31.5
    scans = []
    for scan, shift in (
        (pair.reference, 0),
        (pair.deformed, np.reshape((0.5, -0.5, 0.5), (3, 1, 1, 1))),
    ):
        radius = np.linalg.norm(points - shift, axis=0)
        body = 1 / (1 + np.exp(radius - 27))
        faint = 30_000 + (scan - 30_000.0) / 8
        scans.append(
            5000 + body * faint * (1 - (radius / 45) ** 4) + rng.normal(0, 150, scan.shape)
        )
    result = mf.estimate(scans[0], gain * scans[1] + 700)
    inner = np.linalg.norm(points, axis=0) < 22
    assert errors(pair, result)[inner].mean() < 0.025
    assert abs(np.asarray(result.strain("volumetric"))[inner].mean()) < 0.001


@pytest.mark.parametrize("fault", ["no texture", "no match", "fallen out"])
def test_the_uncertainty_is_large_where_nothing_can_be_measured(fault):
    pair, part = make_pair(80, seed=4, shift=(1, 0.5, 0)), np.s_[24:60, 24:60, 24:60]
    scans = [mf.Volume(scan.copy(), (10, 10, 10)) for scan in (pair.reference, pair.deformed)]
    if fault == "no match":
        scans[1].data[part] = make_pair(80, seed=9).deformed[part]
    elif fault == "fallen out":
        scans[1].data[part] = np.random.default_rng(0).normal(6000, 960, (36,) * 3)
    else:
        for seed, scan in enumerate(scans):
            scan.data[part] = np.random.default_rng(seed).normal(30_000, 960, (36,) * 3)
    result = mf.estimate(*scans)
    uncertainty = np.asarray(mf.get_map(result, "uncertainty"))
    assert np.median(uncertainty[38:46, 38:46, 38:46]) > 5  # µm, or half a voxel
    assert np.nanmedian(uncertainty[:8]) < 0.4


def test_the_border_of_a_mismatch_stays_too_uncertain_to_confirm_its_dark_sheets():
    pair = make_pair(80, seed=5, shift=(2, 0.5, 0))
    deformed = pair.deformed.copy()
    deformed[30:42] = make_pair(80, seed=25).deformed[30:42]
    result = mf.estimate(pair.reference, deformed)
    assert (result.diagnosis.sheets.opening > 0).any()
    assert len(mf.find_cracks(result)) == 0


def test_the_uncertainty_is_saved_and_adds_up_over_stages(tmp_path):
    pair = make_pair(40, seed=1, shift=(0.5, 0, 0))
    result = mf.estimate(pair.reference, pair.deformed)
    mf.save(result, tmp_path / "run.zarr")
    loaded = mf.load(tmp_path / "run.zarr")
    np.testing.assert_array_equal(loaded.diagnosis.error, result.diagnosis.error)
    np.testing.assert_allclose(loaded.uncertainty(), result.uncertainty(), atol=1e-5)
    for both in mf.compose(result, result), mf.increment(result, result):
        ratio = np.asarray(both.uncertainty() / result.uncertainty())
        assert np.nanmedian(ratio) == pytest.approx(2**0.5, abs=0.05)
    assert np.isnan(replace(result, diagnosis=None).uncertainty()).all()


def test_warnings_name_the_same_data_a_worse_match_and_a_forced_plan(monkeypatch):
    pair = make_pair(48, seed=1, shift=(0.1, 0, 0))
    (same,) = mf.estimate(pair.reference, pair.reference.copy()).warnings
    assert "the same data" in same
    wild = mf.Parameters(finishing=False, stabilise=False, attachment=1e3, tightness=2, end_level=3)
    assert "made the match worse" in " ".join(
        mf.estimate(pair.reference, pair.deformed, wild).warnings
    )
    monkeypatch.setattr(stage, "plan_for", lambda *_: Plan(16, 8, 64, 1, 0))
    (forced,) = mf.estimate(pair.reference, pair.deformed).warnings
    assert "memory limit" in forced


def test_a_forced_plan_outlines_the_specimen_as_finely(monkeypatch):
    pair = make_pair(96, Artefacts(rig=True), seed=3, cracks=[HAIRLINE], **MOTION)
    monkeypatch.setattr(stage, "plan_for", lambda *_: Plan(16, 8, 128, 1, 0))
    result = mf.estimate(pair.reference, pair.deformed)
    assert result.mask[ndi.minimum_filter(pair.mask, 9, mode="constant")].mean() > 0.98
    assert result.mask[~ndi.maximum_filter(pair.mask, 7)].mean() < 0.02
    assert len(mf.find_cracks(result)) == 1


def test_a_small_mask_off_the_middle_reads_no_strain():
    pair, mask = make_pair(96, seed=6, shift=(1.3, -0.8, 0.6)), np.zeros((96,) * 3, bool)
    mask[60:90, 8:38, 60:90] = True
    assert errors(pair, mf.estimate(pair.reference, pair.deformed, mask=mask))[mask].mean() < 0.05


def test_real_concrete_is_found_and_a_shift_of_it_is_no_strain(real_data):
    scan = np.asarray(mf.read_volume(real_data / "concrete" / "cylinder.tif").data, np.float32)
    even, odd = scan[0:98:2, 0:98:2, 0:98:2], scan[1:99:2, 1:99:2, 1:99:2]
    result = mf.estimate(even, odd)
    assert not result.mask[:, :4, :4].any()
    inner = ndi.binary_erosion(ndi.binary_fill_holes(even > 22_000), iterations=3)
    assert result.mask[inner].mean() > 0.98
    assert np.linalg.norm(result.displacement + 0.5, axis=0)[inner].mean() < 0.02
    assert abs(np.nanmean(np.asarray(result.strain("zz"))[inner])) < 0.0005


def test_the_shadow_in_real_sandstone_is_no_crack(real_data):
    names = "base-intact.tif", "base-cracked.tif"
    scans = [np.asarray(mf.read_volume(real_data / "sandstone" / name).data) for name in names]
    main, branch = mf.find_cracks(mf.estimate(*scans, mf.Parameters(end_level=3))).table
    assert 55 < main.tilt < 65 and 35 < branch.tilt < 60
    assert branch.mean_sliding > 4 * abs(branch.mean_opening)
    assert branch.joins == (main.number,)
