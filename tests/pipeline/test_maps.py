from dataclasses import replace

import dask.array as da
import numpy as np
import pytest
import zarr
from scipy import ndimage

from napari_morphflow.io.volume import Volume
from napari_morphflow.pipeline.compose import compose, increment
from napari_morphflow.pipeline.maps import (
    MAPS,
    carry_points,
    carry_to_deformed,
    get_map,
    map_limits,
)
from napari_morphflow.pipeline.result import Result
from napari_morphflow.pipeline.series import estimate
from napari_morphflow.synthetic import Crack, Scene, make_pair


def true_result(shape=(40, 40, 40), step=1, **settings):
    truth = Scene(shape, **settings).truth()
    coarse = (..., *[slice(None, None, step)] * 3)
    return Result(
        displacement=truth.displacement[coarse], step=step, mask=truth.mask[coarse], shape=shape
    )


def with_scans(pair):
    return Result(
        displacement=pair.displacement,
        step=1,
        mask=pair.mask,
        shape=pair.mask.shape,
        reference=Volume(pair.reference),
        deformed=Volume(pair.deformed),
    )


@pytest.fixture(scope="module")
def cracked():
    return with_scans(make_pair((70, 30, 33), cracks=[Crack()], shift=(2, 1, 0), in_air=True))


class Watched:
    """An array that notes the largest piece read from it."""

    def __init__(self, array):
        self.array, self.shape, self.dtype, self.largest = array, array.shape, array.dtype, 0

    def __getitem__(self, key):
        piece = self.array[key]
        self.largest = max(self.largest, np.prod(piece.shape[-3:]))
        return piece


def test_every_map_is_lazy_and_the_same_from_zarr(cracked):
    stored = replace(
        cracked,
        displacement=zarr.array(cracked.displacement, chunks=(3, 32, 32, 32)),
        mask=zarr.array(cracked.mask),
        deformed=Volume(da.from_array(cracked.deformed.data, 32)),
    )
    for name in MAPS:
        values = get_map(stored, name, gauge=3, remove_rigid=True)
        assert isinstance(values, da.Array)
        assert (values.shape, values.dtype) == (cracked.mask.shape, np.float32)
        expected = np.asarray(get_map(cracked, name, gauge=3, remove_rigid=True))[:, 12]
        np.testing.assert_allclose(values[:, 12], expected, rtol=1e-5, atol=1e-6, err_msg=name)


def test_a_slice_reads_only_the_planes_next_to_it(cracked):
    field, scan = Watched(cracked.displacement), Watched(cracked.deformed.data)
    result = replace(cracked, displacement=field, deformed=Volume(scan))
    np.asarray(result.strain()[10])
    np.asarray(result.warped()[10])
    assert field.largest == 3 * 30 * 33
    assert scan.largest <= 4 * 30 * 33


def test_limits(cracked):
    assert map_limits(cracked, "zz") == pytest.approx((-0.5, 0.5), rel=0.01)
    assert map_limits(cracked, "displacement_y") == (-1, 1)
    initial = np.nanpercentile(np.asarray(cracked.initial_residual()), 90)
    assert map_limits(cracked, "residual") == pytest.approx((0, initial), rel=1e-4)
    assert map_limits(cracked, "residual") == map_limits(cracked, "initial_residual")
    low, high = map_limits(cracked, "warped")
    assert 4000 < low < 8800 < 30_000 < high < 42_000
    still = true_result(cracked.shape)
    assert map_limits([still, cracked], "zz") == pytest.approx((-0.5, 0.5), rel=0.01)


def test_limits_keep_noise_dark_and_are_never_empty():
    still = true_result()
    assert map_limits(still)[1] > 0
    assert map_limits(replace(still, mask=~still.mask))[1] > 0
    noise = np.random.default_rng(0).normal(0, 0.01, still.displacement.shape)
    noisy = replace(still, displacement=noise.astype(np.float32))
    assert np.percentile(noisy.strain().compute(), 99) < 0.6 * map_limits(noisy)[1]
    corner = np.zeros_like(still.mask)
    corner[:5, :5, :5] = True
    assert map_limits(replace(true_result(shift=(3, 0, 0)), mask=corner), "displacement") == (0, 3)


def test_an_unknown_map_is_refused(cracked):
    with pytest.raises(ValueError, match=r"no map 'stress'.*residual"):
        get_map(cracked, "stress")


def test_each_value_is_carried_to_where_its_material_went():
    result = true_result((48, 48, 48), rotation=(9, 4, 0), shift=(10, -4, 2), wave=0.5)
    result = replace(result, deformed=Volume(np.zeros((40, 48, 48))))
    destinations = np.indices(result.shape) + result.displacement
    carried = np.asarray(carry_to_deformed(destinations, result))
    miss = np.abs(carried - np.indices((40, 48, 48)))
    assert np.isnan(carried[:, :6]).all()
    assert np.isfinite(miss).mean() > 0.55
    assert np.nanmax(miss) < 0.65  # half a voxel, turned


@pytest.mark.parametrize("step", [1, 2])
def test_a_carried_crack_label_fills_the_gap(step):
    crack = Crack(opening=6, roughness=0, offset=-0.5)
    result = true_result((41, 20, 20), step, cracks=[crack], shift=(5, 0, 0))
    labels = np.zeros(result.mask.shape, np.uint16)
    labels[20 // step - 1 : 20 // step + 1] = 7
    carried = carry_to_deformed(labels, result)
    assert carried.dtype == np.uint16
    column = np.asarray(carried[:, 3, 3])
    assert set(column) == {0, 7}
    assert list(np.flatnonzero(column) * step) == list(range(22 - step, 29, step))


def test_points_are_carried_and_a_foreign_array_is_refused():
    result = true_result(step=4, shift=(1, 2, 3), strain=0.1)
    np.testing.assert_allclose(carry_points([[29.5, 19.5, 19.5]], result), [[31.5, 21.5, 22.5]])
    assert carry_points(np.empty((0, 3)), result).shape == (0, 3)
    with pytest.raises(ValueError, match=r"\(10, 10, 10\)"):
        carry_to_deformed(np.zeros((5, 5, 5)), result)


@pytest.mark.parametrize("step", [1, 2])
def test_three_stretches_of_five_percent_read_15_8(step):
    stretch = true_result(step=step, strain=0.05)
    total = compose(compose(stretch, stretch), replace(stretch, label="third"))
    assert total.label == "third"
    assert isinstance(total.displacement, np.ndarray)
    for name in ("zz", "max_principal"):
        assert np.nanmedian(total.strain(name).compute()) == pytest.approx(0.157625, abs=1e-5)
    assert not total.mask[0].any()  # it has left the view


def test_composing_follows_the_material():
    first = true_result(shift=(6, 0, 0))
    second = true_result(cracks=[Crack(opening=2, roughness=0)])
    total = compose(replace(first, displacement=da.from_array(first.displacement)), second)
    assert isinstance(total.displacement, da.Array)
    assert list(np.asarray(total.displacement)[0, 12:16, 5, 5]) == [5, 5, 7, 7]


def test_an_increment_shows_the_new_crack_alone_however_the_specimen_turned():
    old, new = Crack(offset=-8, opening=0.5), Crack(offset=8, opening=0.5)
    before = true_result(cracks=[old], rotation=(5, 3, 0), shift=(1, 2, 0))
    after = true_result(cracks=[old, new], rotation=(-3, 4, 1))
    strain = np.asarray(increment(before, after).strain())
    first, second = (Scene((40, 40, 40), cracks=[c]).truth().distance for c in (old, new))
    inner = ndimage.binary_erosion(before.mask & after.mask)
    assert strain[inner & (second < 0.4)].min() > 0.1
    assert strain[inner & (second > 2) & (first > 2)].max() < 1e-4
    assert strain[inner & (first <= 2)].max() < 0.04


def test_stages_that_do_not_fit_together_are_refused():
    with pytest.raises(ValueError, match="one resolution"):
        increment(true_result(), true_result(step=2))
    small, large = (replace(true_result(), voxel_size=(edge,) * 3) for edge in (1.0, 2.0))
    with pytest.raises(ValueError, match="one voxel size"):
        compose(small, large)


def test_an_estimated_field_shows_neither_the_surface_nor_pores():
    pair = make_pair(64, strain=0.002, rotation=2, shift=(0.4, 1.2, -0.7), in_air=True)
    strain = np.asarray(estimate(pair.reference, pair.deformed).strain())
    solid = Scene(pair.mask.shape, in_air=True).truth().mask
    depth = ndimage.distance_transform_edt(solid)
    pores = (depth > 4) & (ndimage.gaussian_filter(pair.reference, 0.7) < 16_000)
    assert np.isnan(strain[ndimage.distance_transform_edt(~solid) > 6]).all()
    for part in (solid & (depth <= 2), pores):
        assert np.nanmedian(strain[part]) < 1.5 * np.nanmedian(strain[depth > 4]) < 0.004
        assert np.nanpercentile(strain[part], 99) < 0.01  # a crack of 0.1 voxels reads 0.03
