"""Regions and masks: what they cover, what they cost, and that they are kept."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import napari_morphflow as mf
from napari_morphflow.pipeline import measuring
from napari_morphflow.pipeline.masks import masks_of_run
from napari_morphflow.pipeline.packed_mask import PackedMask
from napari_morphflow.pipeline.window import ShiftedArray
from napari_morphflow.synthetic import Crack, make_pair

QUARTER = mf.Parameters(end_level=6)
NOISE = np.random.default_rng(0).random((70, 5, 131)) > 0.5
SLICES = st.builds(slice, st.integers(0, 80), st.integers(0, 140), st.integers(1, 70))


def mask_of(regions, mask=None, shape=(20, 30, 40)):
    made = masks_of_run(mf.Volume(np.ones(shape)), mask, regions, leave_out_air=False).given
    return np.asarray(made.data)


@given(SLICES, SLICES)
def test_packed_and_shifted_arrays_slice_like_plain_ones(first, last):
    key = (first, slice(None), last)
    packed = PackedMask.from_arrays(NOISE.shape, PackedMask.of(NOISE).to_arrays())
    np.testing.assert_array_equal(packed[key], NOISE[key])
    for fill, mode in ((0, "constant"), (None, "edge")):
        shifted = ShiftedArray(NOISE[:30, :, :60], (8, 0, 20), (70, 6, 131), fill)
        padded = np.pad(NOISE[:30, :, :60], ((8, 32), (0, 1), (20, 51)), mode)
        np.testing.assert_array_equal(shifted[key], padded[key])


def test_a_packed_mask_with_full_blocks_keeps_its_voxels_and_bounds():
    mask = np.zeros((130, 128, 70), np.uint8)
    mask[60:128, 64:, :64], mask[100, 70, 3] = 2, 0
    mask[:64, 64:, :64] = 1
    packed = PackedMask.from_arrays(mask.shape, PackedMask.of(mask).to_arrays())
    np.testing.assert_array_equal(packed[1::3, 50:], mask[1::3, 50:] > 0)
    assert packed.bounds() == mf.Box((0, 64, 0), (128, 128, 64))


def test_regions_cover_their_voxels():
    z, y, x = np.indices((20, 30, 40))
    box = (z >= 2) & (z < 9) & (y >= 3) & (y < 7) & (x >= 35)
    np.testing.assert_array_equal(mask_of([mf.Region.box((2, 3, 35), (9, 7, 99))]), box)
    rod = mf.Region.cylinder((10, 20), 6.5, slices=(5, 25), axis=1)
    wedge = mf.Region.polygon([(-1, -1), (-1, 41.5), (41.5, -1)], slices=(0, 10), exclude=True)
    in_rod = (np.hypot(z - 10, x - 20) < 6.5) & (y >= 5) & (y < 25)
    in_wedge = (y + x <= 40) & (z < 10)
    np.testing.assert_array_equal(mask_of([wedge, rod]), in_rod & ~in_wedge)
    np.testing.assert_array_equal(mask_of([wedge], mf.Volume(box)), box & ~in_wedge)
    with pytest.raises(ValueError, match="outside the scan"):
        mask_of([mf.Region.box((50, 0, 0), (60, 5, 5))])


def test_a_mask_painted_on_a_few_slices_extends_between_them():
    z, y, x = np.indices((40, 30, 40))
    radius = np.hypot(z - 20, x - 20)
    cone = (radius < 4 + y / 2) & (y >= 4) & (y <= 24)
    extended = mask_of([], mf.Volume(cone & np.isin(y, (4, 10, 24))), cone.shape)
    assert np.abs(radius - 4 - y / 2)[extended != cone].max() < 0.8
    assert extended[20, :, 20].tolist() == cone[20, :, 20].tolist()
    two_blocks = cone & (np.abs(y - 14) > 3)
    np.testing.assert_array_equal(mask_of([], mf.Volume(two_blocks), cone.shape), two_blocks)


def test_air_in_a_region_stays_out():
    pair = make_pair(48, in_air=True)
    half = [mf.Region.box((0, 0, 0), (48, 48, 24))]
    made = np.asarray(masks_of_run(mf.Volume(pair.reference), None, half, True).given.data)
    assert not made[:, :, 24:].any() and not made[:, :3, :3].any()
    assert made[:, :, :24][pair.mask[:, :, :24]].mean() > 0.9


class Huge:
    """Stands for a scan of 1500³ voxels, with a small one at voxel 624, and counts the reading."""

    shape, dtype = (1500, 1500, 1500), np.dtype(np.uint16)

    def __init__(self, small):
        self.data = ShiftedArray(small, (624,) * 3, self.shape)
        self.count = 0

    def __getitem__(self, key):
        values = self.data[key]
        self.count += values.size
        return values


def test_a_region_of_a_huge_scan_costs_only_itself(tmp_path):
    pair = make_pair(128, cracks=[Crack(opening=1.5, roughness=0)], shift=(0, 2, -1))
    scans = Huge(pair.reference), Huge(pair.deformed)
    region = mf.Region.box((644,) * 3, (732,) * 3)
    preview = mf.estimate(*scans, QUARTER, regions=[region], memory_limit="2GB")
    assert preview.shape == Huge.shape and preview.mask.shape == (375,) * 3
    assert preview.displacement[1:, 170, 172, 172] == pytest.approx((2, -1), abs=0.05)
    assert preview.mask[160:185, 172, 172].tolist() == [161 <= i < 183 for i in range(160, 185)]
    assert max(scan.count for scan in scans) < 0.005 * 1500**3
    near = np.s_[168:171, 168:176, 168:176]
    residual, initial = preview.residual()[near], preview.initial_residual()[near]
    assert np.mean(np.asarray(residual)) < 0.6 * np.mean(np.asarray(initial))

    (refined,) = mf.refine_series([preview], [((680,) * 3, (696,) * 3)], memory_limit="2GB")
    mf.save(refined, tmp_path / "run.zarr")
    assert sum(file.stat().st_size for file in tmp_path.rglob("*")) < 0.005 * 13 * 1500**3
    mf.save(mf.load(tmp_path / "run.zarr"), tmp_path / "run.zarr", overwrite=True)
    loaded = mf.load(tmp_path / "run.zarr")
    along = loaded.displacement[0, 682:695:12, 688, 688]
    assert along[1] - along[0] == pytest.approx(1.5, abs=0.1)
    assert loaded.refined == refined.refined == (mf.Box((680,) * 3, (696,) * 3),)
    assert loaded.given_mask.data.bounds() == mf.Box((644,) * 3, (732,) * 3)
    assert loaded.given_mask.name == "The specimen, inside Box (z 644 to 731)"


def test_a_small_region_reads_a_crack_as_the_whole_scan_does():
    pair = make_pair(80, cracks=[Crack(opening=1.5, roughness=0)], shift=(0, 2, -1))
    small = mf.estimate(
        pair.reference, pair.deformed, QUARTER, regions=[mf.Box((24,) * 3, (56,) * 3)]
    )
    assert np.argwhere(small.mask)[[0, -1]].tolist() == [[6] * 3, [13] * 3]
    along = small.displacement[0, [6, 8, 11, 13], 10, 10]
    assert along == pytest.approx([-0.75, -0.75, 0.75, 0.75], abs=0.06)
    assert "Run it at Full" in mf.refine_series([small], [])[0].warnings[-1]


def test_a_region_that_moves_out_of_its_window_is_followed(tmp_path, monkeypatch):
    long = make_pair((300, 40, 40)).reference
    shapes, solve_stage = [], measuring.solve_stage

    def noting(reference, *arguments, **options):
        shapes.append(reference.data.shape[0])
        return solve_stage(reference, *arguments, **options)

    monkeypatch.setattr(measuring, "solve_stage", noting)
    scans = [long[40:], long[37:-3], long[:-40]]
    region = mf.Box((56, 0, 0), (120, 40, 40))
    stages = mf.estimate_series(scans, QUARTER, regions=[region], output=tmp_path / "run.zarr")
    assert [stage.displacement[0, 19, 5, 5] for stage in stages] == pytest.approx([3, 40], abs=0.1)
    assert shapes == [112, 112, 260]
    assert all(stage.mask[15:23, 5, 5].all() for stage in stages)
