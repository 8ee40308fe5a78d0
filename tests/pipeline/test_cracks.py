"""Crack finding on fields whose cracks are known, blurred and disturbed as a solver's would be."""

import csv
import json
from dataclasses import replace

import dask.array as da
import numpy as np
import pytest
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage as ndi

from napari_morphflow.analysis.cracks import find, raster
from napari_morphflow.analysis.cracks.find import find_points
from napari_morphflow.analysis.cracks.searched_field import SearchedField, on_all_cores
from napari_morphflow.core.blocks import Box
from napari_morphflow.core.monitor import Cancelled, Monitor
from napari_morphflow.pipeline.cracks import Cracks, find_cracks, track_cracks
from napari_morphflow.pipeline.exports.crack_table import export_crack_table
from napari_morphflow.pipeline.result import Result
from napari_morphflow.synthetic import Crack, Scene


def flat(**settings):
    return Crack(roughness=0, **settings)


def measured(*cracks, size=48, step=1, error=0.01, voxel_size=None, **scene):
    """Return a result with the true field, blurred a little and with smooth errors."""
    truth = Scene((size,) * 3, cracks=cracks, **scene).truth()
    white = np.random.default_rng(0).standard_normal(truth.displacement.shape, np.float32)
    errors = ndi.gaussian_filter(white, (0, 4, 4, 4), mode="wrap")
    field = ndi.gaussian_filter(truth.displacement, (0, 0.5, 0.5, 0.5), mode="nearest")
    field += errors * (error / errors.std())
    kept = (..., *[slice(None, None, step)] * 3)
    return Result(
        displacement=field[kept],
        mask=truth.mask[kept],
        step=step,
        shape=(size,) * 3,
        voxel_size=voxel_size,
    )


def mesh_area(surface):
    a, b, c = np.moveaxis(surface.vertices[surface.faces], 1, 0)
    return np.linalg.norm(np.cross(b - a, c - a), axis=1).sum() / 2


def test_a_flat_crack_has_the_right_figures_and_maps():
    cracks = find_cracks(measured(flat(opening=0.95, sliding=0.3), voxel_size=(40, 40, 40)))
    (row,) = cracks.table
    assert len(cracks) == row.number == 1
    assert row.mean_opening == pytest.approx(38, abs=0.3)
    assert row.largest_opening == pytest.approx(38, abs=3)
    assert row.mean_sliding == pytest.approx(12, abs=0.4)
    assert row.area == pytest.approx((48 * 40) ** 2, rel=0.01)
    assert row.tilt < 0.5
    assert row.centre == pytest.approx((23.5, 23.5, 23.5), abs=0.6)
    assert (cracks.labels.sum(axis=0) == 1).all()
    assert cracks.labels[23:25].sum() == 48 * 48
    on_crack = cracks.labels > 0
    assert cracks.opening[on_crack] == pytest.approx(38, abs=3)
    assert cracks.sliding[on_crack] == pytest.approx(12, abs=3)
    assert not cracks.opening[~on_crack].any()


@settings(max_examples=12)
@given(st.tuples(*[st.integers(-3, 3)] * 3).filter(any))
def test_an_oblique_crack_reads_the_same_in_any_direction(direction):
    normal = np.array(direction) / np.linalg.norm(direction)
    cracks = find_cracks(measured(flat(opening=1.0, sliding=0.5, normal=direction), size=40))
    (row,) = cracks.table
    assert row.mean_opening == pytest.approx(1.0, abs=0.02)
    assert row.mean_sliding == pytest.approx(0.5, abs=0.03)
    assert abs(normal @ row.normal) > np.cos(np.radians(1))
    assert row.tilt == pytest.approx(np.degrees(np.arccos(abs(normal[0]))), abs=1)
    assert np.abs((np.argwhere(cracks.labels) - 19.5) @ normal).max() < 1.5


@pytest.mark.parametrize("normal", [(1, 0, 0), (2, 1, 0), (1, 1, 0), (1, -1, 0.6)])
def test_area_and_mesh_agree_with_a_known_ellipse(normal):
    result = measured(flat(normal=normal), size=64)
    y, x = np.indices((64, 64)) - 31.5
    cylinder = np.broadcast_to(np.hypot(y, x) < 16, result.shape)
    cracks = find_cracks(replace(result, mask=cylinder))
    ellipse = np.pi * 16**2 * np.linalg.norm(normal) / normal[0]
    surface = cracks.surface()
    assert cracks.table[0].area == pytest.approx(ellipse, rel=0.05)
    assert mesh_area(surface) == pytest.approx(ellipse, rel=0.05)
    assert np.abs((surface.vertices - 31.5) @ normal / np.linalg.norm(normal)).max() < 0.9
    assert np.median(surface.opening) == pytest.approx(1, abs=0.02)


def test_the_mesh_of_a_rough_crack_is_one_sheet_without_holes():
    cracks = find_cracks(measured(Crack(normal=(1, 0.3, 0.2))))
    surface = cracks.surface()
    edges = surface.faces[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)
    assert len(np.unique(edges, axis=0)) == len(edges), "the faces are wound alike"
    undirected = np.unique(np.sort(edges), axis=0)
    assert len(surface.vertices) - len(undirected) + len(surface.faces) == 1
    coarse = cracks.surface(most_vertices=300)
    assert 150 < len(coarse.vertices) < 600
    assert mesh_area(coarse) == pytest.approx(mesh_area(surface), rel=0.15)


def test_a_crack_around_a_grain_is_one_closed_surface():
    position = np.indices((48,) * 3, np.float32) - 23.5
    radius = np.linalg.norm(position, axis=0)
    shrunk = np.where(radius < 14, -position / 14, 0).astype(np.float32)
    result = Result(displacement=shrunk, mask=radius >= 0, step=1, shape=radius.shape)
    cracks = find_cracks(result)
    (row,) = cracks.table
    assert row.area == pytest.approx(4 * np.pi * 14**2, rel=0.1)
    assert mesh_area(cracks.surface()) == pytest.approx(4 * np.pi * 14**2, rel=0.1)
    assert row.mean_opening == pytest.approx(1, abs=0.05)


def test_pure_shear_has_no_opening():
    cracks = find_cracks(measured(flat(opening=0, sliding=0.8, normal=(1, 0.4, 0.2))))
    (row,) = cracks.table
    assert row.mean_opening == pytest.approx(0, abs=0.01)
    assert row.mean_sliding == pytest.approx(0.8, abs=0.02)
    assert cracks.summary.startswith("One crack, slid by up to 0.8")


def test_a_closing_crack_has_a_negative_opening():
    cracks = find_cracks(measured(flat(opening=-0.6), error=0, voxel_size=(10, 10, 10)))
    assert cracks.table[0].mean_opening == pytest.approx(-6, abs=0.05)
    assert cracks.table[0].largest_opening == pytest.approx(-6, abs=0.05)
    assert cracks.summary == "One crack, closed by up to 6 µm"


@pytest.mark.parametrize("normal", [(1, 0, 0), (1, 1, 0), (1, 1, 1)])
@pytest.mark.parametrize("step", [1, 2])
def test_parallel_cracks_eight_voxels_apart_stay_two(normal, step):
    wide, thin = (flat(opening=o, offset=d, normal=normal) for o, d in ((1.5, 4), (0.4, -4)))
    cracks = find_cracks(measured(wide, thin, step=step))
    openings = sorted(row.mean_opening for row in cracks.table)
    assert openings == pytest.approx([0.4, 1.5], abs=0.05)


def test_a_bridge_does_not_make_parallel_cracks_one():
    result = measured(flat(opening=1, offset=4), flat(opening=0.6, offset=-4))
    result.displacement[0, 19:28, 14:32, 14:32] = -0.8
    cracks = find_cracks(result)
    assert len(cracks) == 2
    lower, upper = (np.unique(cracks.labels[z - 1 : z + 1, :8]) for z in (20, 28))
    assert {tuple(lower), tuple(upper)} == {(0, 1), (0, 2)}


def test_crossing_cracks_are_two_that_join():
    cracks = find_cracks(measured(flat(), flat(normal=(0, 0.2, 1))))
    assert [row.area for row in cracks.table] == pytest.approx([48**2] * 2, rel=0.1)
    assert [row.joins for row in cracks.table] == [(2,), (1,)]


@pytest.mark.parametrize(("step", "tilt", "slope"), [(1, 0, 0.5), (1, 0.5, 0.6), (2, 0.5, 0.5)])
def test_a_branch_that_leaves_without_a_kink_is_a_crack_of_its_own(step, tilt, slope):
    shape = (96, 64, 128)
    z, y, x = np.indices(shape, np.float32)[:, ::step, ::step, ::step]
    stem = z - 8.3 - tilt * y
    branch = stem - 6 * slope * np.logaddexp(0, (x - 36) / 6)
    field = np.stack([stem > 0, 0 * z, 0.8 * (branch > 0)]).astype(np.float32)
    # At one end of the junction only the branch is seen to go on, and at the other only the stem.
    hidden = (y < 20) & (x > 30) & (x < 72) & (branch < -1) & (stem > -9)
    hidden |= (y > 30) & (x < 64) & (stem > 5)
    cracks = find_cracks(Result(displacement=field, mask=~hidden, step=step, shape=shape))
    assert len(cracks) == 2
    assert set(cracks.labels[(x > 80) & (abs(stem) < 3)]) == {0, 1}
    assert set(cracks.labels[(x > 80) & (abs(branch) < 3)]) == {0, 2}


@pytest.mark.parametrize(("cut_open", "count"), [(False, 1), (True, 2)], ids=["lens", "flap"])
def test_a_jump_that_splits_and_joins_again_is_one_crack(cut_open, count):
    z, y, x = np.indices((80,) * 3) - 39.5
    half_thickness = np.clip((22 - np.hypot(y, x)) * 0.7, 0, 6)
    upper = np.where(x > 0, np.maximum(half_thickness, 6 * (abs(y) < 22)), half_thickness)
    upper = upper if cut_open else half_thickness
    field = np.zeros((3, *z.shape), np.float32)
    field[2] = ndi.gaussian_filter(0.45 * (z > upper) + 0.45 * (z > -half_thickness), 0.5)
    result = Result(displacement=field, mask=np.ones(z.shape, bool), step=1, shape=z.shape)
    assert len(find_cracks(result)) == count


def test_a_crack_that_folds_back_over_itself_stays_one():
    z, _, x = np.indices((64, 96, 80), np.float32)
    field = np.zeros((3, *z.shape), np.float32)
    field[1] = x - 40 > 14 * np.sin((z - 32) / 7)
    assert len(find_cracks(Result(displacement=field, mask=z >= 0, step=1, shape=z.shape))) == 1


def test_blobs_beside_a_wide_crack_are_left_out():
    result = measured(flat(opening=2))
    for corner in range(2, 42, 10):
        result.displacement[0, 27:34, corner : corner + 7, 10:38] += 0.4
    cracks = find_cracks(result)
    assert len(cracks) == 1
    assert cracks.labels.astype(bool).sum() == cracks.labels[23:25].sum() == 48 * 48


def test_rotation_and_stretch_count_neither_as_opening_nor_as_sliding():
    result = measured(flat(opening=2), rotation=(3, 9, -3), strain=0.02, shift=(2, -1, 1))
    (row,) = find_cracks(result).table
    assert row.mean_opening == pytest.approx(2 * 1.02, abs=0.02)
    assert row.mean_sliding < 0.04


@pytest.mark.parametrize("step", [1, 2, 4, 8])
def test_smooth_fields_and_old_cracks_give_nothing(step):
    old = Crack(opening=0, width=2)
    result = measured(old, size=64, step=step, rotation=(5, 4, 0), strain=0.03, wave=0.3)
    cracks = find_cracks(result)
    assert len(cracks) == 0
    assert not cracks.labels.any()
    assert cracks.table == () and cracks.boxes() == [] and len(cracks.surface().faces) == 0
    # Eight samples across are too few to rule a crack out.
    assert cracks.summary.startswith(
        "No crack wider than about" if step < 8 else "No crack seen, but"
    )


def test_a_soft_layer_is_no_crack():
    result = measured()
    result.displacement[0] += np.tanh((np.arange(48) - 24) / 6)[:, None, None]
    assert len(find_cracks(result)) == 0


def test_the_threshold_follows_the_noise_and_the_sensitivity():
    calm, noisy = (measured(Crack(opening=0.15), error=error) for error in (0.005, 0.12))
    assert len(find_cracks(calm)) == 1
    assert len(find_cracks(calm, sensitivity=0.3)) == 0
    assert len(find_cracks(noisy)) == 0
    assert find_cracks(noisy).threshold > 3 * find_cracks(calm).threshold
    faint = measured(Crack(opening=0.05), error=0.002)
    assert (len(find_cracks(faint)), len(find_cracks(faint, sensitivity=2.5))) == (0, 1)


def test_unequal_voxel_edges():
    # In physical space this crack is at 45°, and its jump is (20, 20, 10) µm.
    z, y, _ = np.indices((32, 64, 40))
    upper = (z - 15.5) * 20 + (y - 31.4) * 10 > 0
    field = upper * np.array([1, 2, 1], np.float32).reshape(3, 1, 1, 1)
    result = Result(
        displacement=field, mask=abs(y - 31.5) < 16, step=1, shape=z.shape, voxel_size=(20, 10, 10)
    )
    (row,) = find_cracks(result).table
    assert (row.tilt, row.azimuth) == pytest.approx((45, 90), abs=1)
    assert row.mean_opening == pytest.approx(20 * np.sqrt(2), rel=0.01)
    assert row.mean_sliding == pytest.approx(10, rel=0.02)
    assert row.area == pytest.approx(320 * np.sqrt(2) * 400, rel=0.02)


def test_the_field_outside_the_mask_does_not_count():
    result = measured(Crack(), in_air=True)
    junk = np.random.default_rng(1).normal(0, 5, result.displacement.shape).astype(np.float32)
    spoiled = replace(result, displacement=np.where(result.mask, result.displacement, junk))
    clean, found = find_cracks(result), find_cracks(spoiled)
    assert len(found) == 1
    assert found.threshold == pytest.approx(clean.threshold)
    assert np.array_equal(found.labels, clean.labels)
    assert not found.labels[~ndi.binary_dilation(result.mask)].any()


def test_a_crack_is_found_where_the_mask_leaves_out_its_gap():
    result = measured(flat(opening=-1))
    mask = result.mask.copy()
    mask[23:25] = False
    (row,) = find_cracks(replace(result, mask=mask)).table
    assert row.mean_opening == pytest.approx(-1, abs=0.02)
    assert row.area == pytest.approx(48**2, rel=0.02)


@pytest.mark.parametrize("step", [2, 4, 8])
def test_a_preview_finds_a_hairline_and_its_boxes_cover_it(step):
    crack = Crack(opening=0.3, normal=(1, 0.2, 0))
    cracks = find_cracks(measured(crack, size=80, step=step))
    assert len(cracks) == 1
    assert cracks.labels.shape == (80 // step,) * 3
    assert cracks.table[0].mean_opening == pytest.approx(0.3, abs=0.04)
    covered = np.zeros((80,) * 3, int)
    for box in cracks.boxes():
        covered[box.slices] += 1
    assert covered.max() == 1
    assert covered[Scene((80,) * 3, cracks=[crack]).truth().distance < 0.5].mean() > 0.98
    assert covered.mean() < 0.15 + 0.035 * step


@pytest.mark.parametrize("margin", [0, 3, 40])
def test_boxes_reach_their_margin(margin):
    cracks = find_cracks(measured(Crack(normal=(1, 1, 0), reach=0.4, offset=20), size=72))
    covered = np.zeros(cracks.shape, bool)
    for box in cracks.boxes(margin=margin):
        covered[box.slices] = True
    assert covered[ndi.maximum_filter(cracks.labels > 0, 2 * margin + 1)].all()


def test_only_the_refined_boxes_are_searched():
    refined = (Box((8, 0, 0), (40, 20, 30)), Box((8, 20, 0), (40, 30, 30)))
    cracks = find_cracks(replace(measured(flat()), refined=refined))
    assert [row.area for row in cracks.table] == pytest.approx([900], rel=0.01)
    assert cracks.labels[:, :30, :30].sum() == 900


def test_blocks_leave_no_seams(monkeypatch):
    result = measured(Crack(normal=(1, 0.7, 0.3)), Crack(normal=(0, 0, 1)), rotation=2, in_air=True)
    field = SearchedField(result.displacement, result.mask, 1)
    whole = find_points(field, None, 1.0)[0]
    overview = find.overview_of(field, on_all_cores)._replace(
        blocks=Box.whole(field.grid).split(20)
    )
    monkeypatch.setattr(find, "overview_of", lambda *_: overview)
    tiled = find_points(replace(field, mask=da.from_array(result.mask)), None, 1.0)[0]
    assert len(whole.number) > 2000
    for a, b in zip(whole, tiled, strict=True):
        np.testing.assert_array_equal(a, b)


class Watched:
    """A Zarr array that notes the largest part that was asked of it."""

    def __init__(self, values):
        self.array = zarr.create_array({}, data=values, chunks=(3, 64, 32, 32))
        self.shape, self.dtype, self.largest = values.shape, values.dtype, 0

    def __getitem__(self, key):
        part = self.array[key]
        self.largest = max(self.largest, part.size)
        return part


def test_a_large_result_is_read_in_parts_and_gives_lazy_maps(monkeypatch):
    monkeypatch.setattr(raster, "_MOST_SAMPLES_IN_MEMORY", 1000)
    field = np.zeros((3, 600, 32, 32), np.float32)
    field[0, 256:] = 0.5
    stored = Watched(field)
    mask = da.ones(field.shape[1:], dtype=bool)
    cracks = find_cracks(Result(displacement=stored, mask=mask, step=1, shape=mask.shape))
    assert stored.largest < field.size / 4
    assert isinstance(cracks.opening, da.Array)
    assert (np.asarray(cracks.opening[255:257, 5]).sum(axis=0) == 0.5).all()
    assert np.asarray(cracks.labels).sum() == 32 * 32


def test_cracks_are_carried_to_where_they_lie_in_the_deformed_scan():
    cracks = find_cracks(measured(flat(opening=4), shift=(6.5, 0, 0), rotation=8))
    carried = cracks.deformed_map("labels")[:, 10:38, 10:38]
    assert carried[29:32].all()
    assert not carried[:28].any() and not carried[33:].any()
    assert cracks.deformed_map("opening")[30, 24, 24] == pytest.approx(4, abs=0.05)
    assert cracks.surface(deformed=True).vertices[:, 0] == pytest.approx(30, abs=0.3)


def test_a_crack_keeps_its_number_while_a_larger_one_appears_and_after_it_was_shut():
    first, second = flat(opening=0.5, reach=0.4, offset=-10), flat(opening=1, offset=10)
    grown = replace(first, reach=0.7)
    scenes = [(), (first,), (grown, second), (second,), (grown, second)]
    stages = track_cracks([measured(*cracks) for cracks in scenes])
    assert [[row.number for row in s.table] for s in stages] == [[], [1], [1, 2], [2], [1, 2]]
    assert [row.first_stage for row in stages[4].table] == ["Stage 2", "Stage 3"]
    assert stages[2].table[0].area > 1.5 * stages[1].table[0].area
    assert set(stages[4].labels[:24].flat) == {0, 1} and set(stages[3].labels.flat) == {0, 2}
    assert stages[1].summary.startswith("Stage 2: one crack, up to 0.")


def test_cracks_that_join_take_the_lower_number():
    left, right = (flat(reach=0.35, along=(0, 0, way)) for way in (1, -1))
    scenes = [(left,), (left, right), (flat(),)]
    stages = track_cracks([measured(*cracks) for cracks in scenes])
    assert [[row.number for row in s.table] for s in stages] == [[1], [1, 2], [1]]


@pytest.mark.parametrize(
    ("voxel_size", "cracks", "finding"),
    [
        ((40,) * 3, [flat(opening=0.95)], "One crack, up to 38 µm wide"),
        ((50,) * 3, [], "No crack wider than about 8 µm"),
        (None, [], "No crack wider than about 0.16 voxel"),
        ((900,) * 3, [flat(opening=2)], "One crack, up to 1.8 mm wide"),
        (None, [flat(opening=2, offset=9), flat(offset=-9)], "Two cracks, up to 2 voxels wide"),
        (
            (10,) * 3,
            [flat(offset=9), flat(opening=-2, offset=-9)],
            "Two cracks, up to 10 µm wide or closed by up to 20 µm",
        ),
    ],
)
def test_the_finding_in_one_line(voxel_size, cracks, finding):
    assert find_cracks(measured(*cracks, error=0, voxel_size=voxel_size)).summary == finding


def test_the_table_as_csv(tmp_path):
    results = [
        replace(measured(flat(opening=opening), voxel_size=(20,) * 3), label=label, load=load)
        for opening, label, load in [(-0.5, "=2+2", -1.5), (1.0, "end", 3.0)]
    ]
    export_crack_table(track_cracks(results), tmp_path / "cracks.csv")
    with (tmp_path / "cracks.csv").open(encoding="utf-8-sig", newline="") as file:
        rows = list(csv.DictReader(file))
    assert [(r["stage"], r["load"], r["crack"], r["first stage"]) for r in rows] == [
        ("'=2+2", "-1.5", "1", "'=2+2"),
        ("end", "3", "1", "'=2+2"),
    ]
    assert [float(r["mean opening (µm)"]) for r in rows] == pytest.approx([-10, 20], abs=0.2)
    assert float(rows[1]["area (µm²)"]) == pytest.approx(960**2, rel=0.01)


def test_cracks_survive_their_compact_form():
    cracks = find_cracks(replace(measured(Crack(), voxel_size=(5, 5, 5)), label="a", load=2.0))
    arrays, record = cracks.to_arrays()
    again = Cracks.from_arrays(arrays, json.loads(json.dumps(record)))
    assert (again.table, again.summary, again.load) == (cracks.table, cracks.summary, 2.0)
    assert np.array_equal(again.opening, cracks.opening)
    with pytest.raises(ValueError, match="damaged"):
        Cracks.from_arrays(arrays | {"area": arrays["area"][1:]}, record)


@given(st.tuples(*[st.integers(1, 9)] * 3), st.sampled_from([1, 4]), st.booleans())
def test_tiny_or_unmeasured_fields_have_no_cracks(grid, step, is_measured):
    field = np.random.default_rng(0).standard_normal((3, *grid), np.float32)
    shape = Box.whole(grid).scaled(step).stop
    result = Result(displacement=field, mask=np.full(grid, is_measured), step=step, shape=shape)
    assert find_cracks(result).labels.shape == grid
    assert len(find_cracks(result)) == 0


def test_bad_input_names_the_remedy():
    result = measured(size=16)
    for sensitivity in (0, -1, 11, np.nan, "high"):
        with pytest.raises(ValueError, match=r"from 0\.1 to 10"):
            find_cracks(result, sensitivity=sensitivity)
    with pytest.raises(ValueError, match="track_cracks"):
        find_cracks([result])
    with pytest.raises(ValueError, match="one reference"):
        track_cracks([result, measured(size=20)])


def test_progress_rises_and_a_cancel_takes_hold():
    result, heard = measured(Crack(), size=32), []
    track_cracks([result] * 2, monitor=Monitor(lambda fraction, _: heard.append(fraction)))
    assert heard == pytest.approx(sorted(heard)) and heard[-1] > 0.9
    monitor = Monitor(lambda fraction, _: fraction > 0.3 and monitor.cancel())
    with pytest.raises(Cancelled):
        find_cracks(result, monitor=monitor)
