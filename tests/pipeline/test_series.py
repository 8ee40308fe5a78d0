import dask.array as da
import numpy as np
import pytest
import zarr

import napari_morphflow as mf
from napari_morphflow.synthetic import make_pair

SIZE = 48
INNER = (slice(10, -10),) * 3
HALF = mf.Parameters(end_level=3)
SHIFTS = [(0.6, 0, -0.4), (1.4, 0.5, -0.8), (2.2, 1.0, -1.5)]


@pytest.fixture(scope="module")
def scans():
    pairs = [make_pair(SIZE, shift=shift, stage=n) for n, shift in enumerate(SHIFTS, 1)]
    return [pairs[0].reference, *(pair.deformed for pair in pairs)]


@pytest.fixture(scope="module")
def stages(scans):
    return mf.estimate_series(scans, HALF, labels=["light", "", None], loads=np.array([1, 2, 4]))


def assert_shifts(results, shifts):
    found = [np.median(np.asarray(r.displacement)[:, np.asarray(r.mask)], axis=1) for r in results]
    np.testing.assert_allclose(found, shifts, atol=0.03)


def cancel_in(label):
    monitor = mf.Monitor(lambda _, message: message.startswith(label) and monitor.cancel())
    return monitor


def test_each_stage_is_measured_from_the_reference(stages):
    assert_shifts(stages, SHIFTS)
    assert [stage.label for stage in stages] == ["light", "Stage 2", "Stage 3"]
    assert [stage.load for stage in stages] == [1, 2, 4]


def test_a_pair_is_a_series_of_one_stage(scans, stages):
    result = mf.estimate(scans[0], scans[1], HALF)
    np.testing.assert_array_equal(result.displacement, stages[0].displacement)
    assert (result.step, result.displacement.shape) == (2, (3, 24, 24, 24))


@pytest.mark.parametrize("container", [np.asarray, da.from_array, zarr.array])
def test_a_4d_array_is_a_series(scans, stages, container):
    series = mf.Volume(container(np.stack(scans[:3])), (5, 5, 5))
    results = mf.estimate_series(series, HALF)
    assert [result.voxel_size for result in results] == [(5, 5, 5)] * 2
    np.testing.assert_allclose(results[1].displacement, stages[1].displacement, atol=1e-4)


@pytest.mark.parametrize("to_store", [False, True])
def test_three_chained_stretches_of_five_percent_read_15_8(tmp_path, to_store):
    pairs = [make_pair(64, strain=1.05**n - 1, stage=n) for n in (1, 2, 3)]
    mask = np.zeros((64,) * 3, bool)
    mask[12:-12, 8:-8, 8:-8] = True
    results = mf.estimate_series(
        [pairs[0].reference, *(pair.deformed for pair in pairs)],
        HALF.replace(chain=True),
        mask if to_store else None,
        output=tmp_path / "run.zarr" if to_store else None,
    )
    strains = [np.nanmean(result.strain("zz")[8:-8, 6:-6, 6:-6]) for result in results]
    np.testing.assert_allclose(strains, [0.05, 0.1025, 0.1576], atol=0.001)
    np.testing.assert_array_equal(results[2].reference.data, pairs[0].reference)
    np.testing.assert_array_equal(results[2].deformed.data, pairs[2].deformed)
    if to_store:
        kept = np.asarray(results[2].mask)
        assert kept.sum() > 0.8 * mask[::2, ::2, ::2].sum()
        assert not kept[~mask[::2, ::2, ::2]].any()


def test_the_monitor_hears_the_progress_and_each_resolution(scans):
    fractions, heard = [], []
    monitor = mf.Monitor(lambda f, _: fractions.append(f), lambda *pair: heard.append(pair))
    results = mf.estimate_series(scans[:3], HALF, loads=[5, 6], monitor=monitor)
    assert (fractions[0], fractions[-1]) == (0, 1)
    assert np.diff(fractions).min() > -1e-9
    for stage, final in enumerate(results):
        steps = [result.step for index, result in heard if index == stage]
        assert steps == [*(coarse.step for coarse in final.coarser), 2]
        assert {result.load for index, result in heard if index == stage} == {5 + stage}


def test_finished_stages_survive_a_cancel(scans):
    with pytest.raises(mf.Cancelled) as caught:
        mf.estimate_series(scans, HALF, monitor=cancel_in("Stage 3"))
    assert_shifts(caught.value.finished, SHIFTS[:2])


def test_finished_stages_survive_an_error_in_a_later_one(scans, tmp_path):
    unrelated = make_pair(SIZE, seed=99).deformed
    with pytest.raises(ValueError, match=r"^Stage 2: .*match") as caught:
        mf.estimate_series([*scans[:2], unrelated], HALF, output=tmp_path / "run.zarr")
    assert_shifts(caught.value.finished, SHIFTS[:1])
    assert_shifts([mf.load(tmp_path / "run.zarr", partial=True)], SHIFTS[:1])


def test_a_cancelled_run_goes_on_to_the_same_result(scans, tmp_path):
    path, messages = tmp_path / "run.zarr", []
    with pytest.raises(mf.Cancelled):
        mf.estimate_series(scans, HALF, output=path, monitor=cancel_in("Stage 3"))
    with pytest.raises(ValueError, match="not finished"):
        mf.load(path)
    monitor = mf.Monitor(lambda _, message: messages.append(message))
    mf.estimate_series(scans, HALF, loads=[7, 8, 9], output=path, monitor=monitor)
    assert {text[:7] for text in messages if text.startswith("Stage")} == {"Stage 3"}
    at_once = mf.estimate_series(scans, HALF, output=tmp_path / "direct.zarr")
    for loaded, direct, load in zip(mf.load(path), at_once, [7, 8, 9], strict=True):
        np.testing.assert_array_equal(loaded.displacement, direct.displacement)
        assert (loaded.load, len(loaded.coarser)) == (load, len(direct.coarser))


def test_a_whole_run_is_returned_for_the_same_inputs_and_kept_from_others(scans, tmp_path):
    path = tmp_path / "run.zarr"
    first = mf.estimate(scans[0], scans[1], HALF, output=path)
    assert mf.estimate(*scans[:2], HALF, output=path).displacement.path == first.displacement.path
    with pytest.raises(FileExistsError, match="another run"):
        mf.estimate(scans[0], scans[2], HALF, output=path)
    mf.estimate(scans[0], scans[2], HALF, output=path, overwrite=True)
    assert_shifts([mf.load(path)], SHIFTS[1:2])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda s: {"scans": s[:1]}, "at least one deformed scan"),
        (lambda s: {"scans": s[0]}, "one array of shape"),
        (lambda s: {"scans": np.stack(s[:3], axis=-1)}, "grey 3D scans"),
        (lambda s: {"scans": "scan.tif"}, "read_volume"),
        (lambda s: {"scans": [*s, s[0][0]]}, "stage 4"),
        (lambda s: {"scans": [*s, 0 * s[0]]}, "stage 4.*blank"),
        (lambda s: {"mask": 0 * s[0]}, "mask.*empty"),
        (lambda s: {"parameters": s[0] > 0}, "pass a mask as mask="),
        (lambda s: {"labels": ["a", "b", "c", "d"]}, "4 labels for 3 stage"),
        (lambda s: {"labels": "abc"}, "1 labels for 3 stage"),
        (lambda s: {"loads": [1, "high", 3]}, "load is 'high'"),
        (lambda s: {"loads": [1, np.nan, 3]}, "load is nan"),
        (lambda s: {"memory_limit": "1kB"}, "memory"),
    ],
)
def test_bad_input_is_refused_before_any_work(scans, change, message):
    heard = []
    monitor = mf.Monitor(on_result=lambda *pair: heard.append(pair))
    with pytest.raises(ValueError, match=message) as caught:
        mf.estimate_series(**{"scans": scans, **change(scans)}, monitor=monitor)
    assert heard == caught.value.finished == []
