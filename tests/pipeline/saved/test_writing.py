"""What rounding and compression leave of a field, and who does the work."""

from dataclasses import replace

import numpy as np
import pytest
import zarr
from scipy import ndimage as ndi

import napari_morphflow as mf
from napari_morphflow.analysis.strain import COMPONENTS, PRINCIPAL
from napari_morphflow.core.blocks import Box
from napari_morphflow.core.lazy import lazy_array, read
from napari_morphflow.io.readers.file_array import FileArray
from napari_morphflow.pipeline.saved import writing
from napari_morphflow.pipeline.saved.growing import GrowingRun
from napari_morphflow.pipeline.saved.run import saved_levels
from napari_morphflow.synthetic import Crack, Scene, make_pair

SHAPE = (40, 36, 134)


@pytest.fixture(scope="module")
def result():
    """A cracked, turned cylinder, with holes in its mask."""
    scene = Scene(SHAPE, cracks=[Crack(opening=2)], rotation=(2, 1, 0), wave=0.2, in_air=True)
    truth = scene.truth()
    mask = truth.mask & (np.random.default_rng(0).random(SHAPE) > 0.001)
    return mf.Result(displacement=truth.displacement, mask=mask, step=1, shape=SHAPE)


def saved(result, folder):
    mf.save(result, folder / "run.zarr")
    return mf.load(folder / "run.zarr")


@pytest.mark.parametrize(("step", "size"), [(1, None), (1, (50.0, 10.0, 14.0)), (4, None)])
def test_no_strain_changes_by_as_much_as_1e_5(result, tmp_path, step, size):
    shape = tuple(step * edge for edge in SHAPE)
    result = replace(result, step=step, shape=shape, voxel_size=size)
    loaded = saved(result, tmp_path)
    for name in ("von_mises", "volumetric", *PRINCIPAL, *COMPONENTS):
        before, after = (read(one.strain(name), Box.whole(SHAPE)) for one in (result, loaded))
        np.testing.assert_allclose(after, before, rtol=0, atol=1e-5, err_msg=name)
    change = np.abs(loaded.displacement - result.displacement).max(axis=0)
    assert change[ndi.binary_dilation(result.mask, iterations=2)].max() <= step * 2**-18
    assert change.max() <= 2**-9


def test_odd_values_survive(result, tmp_path):
    field = result.displacement.copy()
    odd = np.array([np.nan, np.inf, -np.inf, 3e38, -1e9, 70_000.25], np.float32)
    field[0, 5, 0, :6] = field[1, 5, 18, 60:66] = odd  # outside the mask, and inside
    field[2, 28:] = 1e-40
    loaded = saved(replace(result, displacement=field), tmp_path).displacement
    np.testing.assert_array_equal([loaded[0, 5, 0, :6], loaded[1, 5, 18, 60:66]], [odd, odd])
    assert np.abs(loaded[2, 28:]).max() <= 1e-40
    np.testing.assert_array_equal(np.isfinite(loaded), np.isfinite(field))


def test_a_measured_run_takes_under_five_bytes_a_voxel(tmp_path):
    pair = make_pair(96, cracks=[Crack()], strain=0.003)
    mf.estimate(pair.reference, pair.deformed, output=tmp_path / "run.zarr")
    size = sum(file.stat().st_size for file in tmp_path.rglob("*") if file.is_file())
    assert size < 5 * pair.reference.size


def test_a_result_at_half_resolution_takes_the_place_of_that_level(result, tmp_path):
    thinned = np.s_[..., ::2, ::2, ::2]
    half = replace(
        result, displacement=result.displacement[thinned], mask=result.mask[thinned], step=2
    )
    full, quarter = saved_levels(saved(replace(result, coarser=(half,)), tmp_path))
    assert len(saved_levels(full.coarser[0])) == 1
    assert (full.step, quarter.step) == (1, 4)
    np.testing.assert_array_equal(quarter.mask, result.mask[::4, ::4, ::4])
    root = zarr.open_group(tmp_path / "run.zarr", mode="r")
    _, level = root.attrs["ome"]["multiscales"][0]["datasets"]
    assert level["coordinateTransformations"][0]["scale"] == [1, 4, 4, 4]
    change = root[level["path"]][...] - result.displacement[:, ::4, ::4, ::4]
    assert np.abs(change[:, quarter.mask[...]]).max() < 2e-5


def test_workers_make_every_pass_and_scratch_goes_afterwards(result, tmp_path, monkeypatch):
    from distributed import LocalCluster, get_worker

    np.save(tmp_path / "scan.npy", result.displacement[0])
    scans, path = [mf.read_volume(tmp_path / "scan.npy")] * 2, tmp_path / "run.zarr"
    readers, get = set(), FileArray.__getitem__

    def watched(self, key):
        if (values := get(self, key)).size > 2 * 64 * 64:  # more than a scan's probe
            readers.add(get_worker().name)  # This fails outside a task.
        return values

    monkeypatch.setattr(writing, "_SHARDS_A_REMOTE_TASK", 2)
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "processes": False}
    with (
        LocalCluster(n_workers=1, protocol="tcp", **options) as cluster,
        monkeypatch.context() as m,
    ):
        m.setattr(FileArray, "__getitem__", watched)
        with GrowingRun(path, scans, mf.Parameters(), scheduler=cluster.scheduler_address) as run:
            field, mask = run.target().arrays(SHAPE)
            field[...], mask[...] = result.displacement, result.mask
            quarter = result.displacement[:, ::4, ::4, ::4]
            coarse = replace(
                result,
                displacement=zarr.create_array(run.target().scratch / "quarter", data=quarter),
                mask=lazy_array(lambda box: np.ones(box.shape, bool), quarter.shape[1:], bool),
                step=4,
            )
            run.add(replace(result, displacement=field, mask=mask, coarser=(coarse,)))
            (loaded,) = run.complete()
    assert readers == {0}
    assert not list(path.glob("scratch*"))
    np.testing.assert_allclose(loaded.coarser[0].displacement, quarter, atol=2**-16)
    (tmp_path / "here").mkdir()
    for pair in zip(*map(saved_levels, (loaded, saved(result, tmp_path / "here"))), strict=True):
        np.testing.assert_array_equal(*(level.displacement for level in pair))
        np.testing.assert_array_equal(*(level.mask for level in pair))
