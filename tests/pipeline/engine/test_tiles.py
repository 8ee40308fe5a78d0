"""Tiles against the untiled run, and what becomes of them when a run goes wrong."""

import errno
import socket
import tracemalloc
from dataclasses import replace
from functools import partial

import numpy as np
import pytest

import napari_morphflow as mf
from napari_morphflow.flow.finishing.finisher import Finisher
from napari_morphflow.pipeline.engine import outset, resources, stage
from napari_morphflow.pipeline.engine.checkpoints import checkpoint_folder, kept_plan
from napari_morphflow.pipeline.engine.compact import CompactField
from napari_morphflow.pipeline.engine.resources import Plan, Resources, plan_for
from napari_morphflow.pipeline.saved.growing import StageTarget
from napari_morphflow.synthetic import Crack, make_pair, score

SHAPE = (96, 120, 136)


@pytest.fixture(scope="module")
def pair():
    """A crack through the tiles' borders, and more motion than their halo is wide."""
    crack = Crack(opening=1.2, normal=(1, 0.5, 0.2), offset=12)
    return make_pair(SHAPE, seed=1, cracks=[crack], shift=(3, -19, 12), rotation=2, wave=0.2)


@pytest.fixture(scope="module")
def untiled(pair):
    return mf.estimate(pair.reference, pair.deformed)


def use(monkeypatch, first=8, blended=8, workers=2, peak=0):
    monkeypatch.setattr(stage, "plan_for", lambda *_: Plan(first, blended, 64, workers, peak))


@pytest.fixture(scope="module")
def tiled(pair):
    with pytest.MonkeyPatch.context() as monkeypatch:
        use(monkeypatch)
        return mf.estimate(pair.reference, pair.deformed)


@pytest.fixture
def solved_boxes(monkeypatch):
    boxes, finish = [], Finisher.relaxed_around

    def recording(self, box, *arguments):
        boxes.append(box)
        return finish(self, box, *arguments)

    monkeypatch.setattr(Finisher, "relaxed_around", recording)
    return boxes


@pytest.fixture
def relaxed(monkeypatch):
    """The cell of each solve."""
    cells, relax = [], Finisher.relax

    def recording(self, grid, cell, *arguments):
        cells.append(cell)
        return relax(self, grid, cell, *arguments)

    monkeypatch.setattr(Finisher, "relax", recording)
    return cells


def as_saved(result, folder):
    mf.save(result, folder / "direct.zarr")
    return mf.load(folder / "direct.zarr")


def assert_seamless(pair, untiled, result):
    difference = np.linalg.norm(np.asarray(result.displacement) - untiled.displacement, axis=0)
    assert difference[untiled.mask].mean() < 0.01
    assert (np.asarray(result.mask) == untiled.mask).mean() > 0.999
    far = untiled.mask & (pair.distance > 10)

    def noise_on_borders(each):
        error = np.asarray(each.displacement) - pair.displacement
        strains = [
            np.diff(error, axis=axis + 1, append=0)[:, far & (np.indices(SHAPE)[axis] == 63)]
            for axis in range(3)
        ]
        return np.array([strain.std() for strain in strains])

    assert (noise_on_borders(result) < 1.1 * noise_on_borders(untiled)).all()
    assert len(mf.find_cracks(result)) == 1


def test_tiles_leave_no_seam(pair, untiled, tiled):
    assert_seamless(pair, untiled, tiled)
    difference = np.linalg.norm(tiled.displacement - untiled.displacement, axis=0)
    assert difference[untiled.mask].mean() < 0.004
    ratio = tiled.diagnosis.error / untiled.diagnosis.error
    assert np.quantile(ratio, [0.01, 0.99]) == pytest.approx([1, 1], abs=0.2)
    for ours, theirs in zip(tiled.coarser, untiled.coarser[:2], strict=True):
        assert np.abs(ours.displacement - theirs.displacement)[:, theirs.mask].mean() < 0.004


@pytest.mark.parametrize(("first", "blended"), [(8, 0), (8, 4), (16, 8)])
def test_nor_do_the_other_plans(pair, untiled, first, blended, monkeypatch):
    use(monkeypatch, first, blended)
    assert_seamless(pair, untiled, mf.estimate(pair.reference, pair.deformed))


def test_a_memory_limit_takes_files_to_a_saved_run_in_tiles(pair, untiled, tmp_path, solved_boxes):
    for name in ("reference", "deformed"):
        np.save(tmp_path / f"{name}.npy", getattr(pair, name))
    scans = [mf.read_volume(tmp_path / f"{name}.npy") for name in ("reference", "deformed")]
    result = mf.estimate(*scans, output=tmp_path / "run.zarr", memory_limit="110MB")
    assert len(solved_boxes) == 12
    assert not isinstance(result.displacement, np.ndarray)
    assert_seamless(pair, untiled, mf.load(tmp_path / "run.zarr"))


def test_a_half_resolution_run_in_tiles(pair, untiled, monkeypatch):
    use(monkeypatch)
    result = mf.estimate(pair.reference, pair.deformed, mf.Parameters(end_level=3))
    assert np.abs(result.displacement - untiled.coarser[-1].displacement).mean() < 0.003


def test_tiles_of_air_are_skipped(pair, monkeypatch, solved_boxes):
    use(monkeypatch)
    scans = [scan.copy() for scan in (pair.reference, pair.reference)]
    for seed, scan in enumerate(scans):
        scan[..., 50:] = np.random.default_rng(seed).normal(9000, 1000, scan[..., 50:].shape)
    result = mf.estimate(*scans)
    assert {box.start[2] for box in solved_boxes} == {0}
    assert np.isfinite(result.displacement).all()


@pytest.mark.parametrize("fault", ["cancel", "full disk"])
def test_an_interrupted_run_goes_on_from_its_tiles(
    pair, tiled, fault, tmp_path, monkeypatch, solved_boxes, relaxed
):
    use(monkeypatch, workers=1)
    path, monitor, write = tmp_path / "run.zarr", mf.Monitor(), CompactField.__setitem__

    def failing(self, key, values):
        if len(solved_boxes) == 8:
            if fault == "full disk":
                raise OSError(errno.ENOSPC, "No space left on device")
            monitor.cancel()
        write(self, key, values)

    with (
        monkeypatch.context() as faulty,
        pytest.raises((OSError, mf.Cancelled), match=r"disk|cancel"),
    ):
        faulty.setattr(CompactField, "__setitem__", failing)
        mf.estimate(pair.reference, pair.deformed, output=path, monitor=monitor)
    with pytest.raises((ValueError, OSError), match="finished"):
        mf.load(path)
    with pytest.raises((ValueError, OSError), match="differs in its smoothness"):
        mf.estimate(pair.reference, pair.deformed, mf.Parameters(smoothness=2), output=path)

    solved_boxes.clear()
    use(monkeypatch, first=16)  # less memory is free now, but the finished tiles set the plan
    relaxed.clear()
    monkeypatch.delattr(outset, "Survey")
    for name in "diagnose", "with_sheets":
        monkeypatch.setattr(stage, name, lambda *_: pytest.fail("A finished pass was repeated."))
    result = mf.estimate(pair.reference, pair.deformed, output=path)
    assert set(relaxed) <= {2, 1}
    assert len(solved_boxes) == (4 if fault == "cancel" else 5)
    np.testing.assert_array_equal(result.displacement, as_saved(tiled, tmp_path).displacement)


def test_a_preview_goes_on_from_the_middle_of_its_coarse_tiles(
    pair, tiled, tmp_path, monkeypatch, relaxed
):
    use(monkeypatch, workers=1)
    monitor = mf.Monitor(lambda *_: relaxed.count(4) >= 9 and monitor.cancel())
    run = partial(mf.estimate, pair.reference, pair.deformed, mf.Parameters(end_level=6))
    with pytest.raises(mf.Cancelled):
        run(output=tmp_path / "run.zarr", monitor=monitor)
    relaxed.clear()
    result = run(output=tmp_path / "run.zarr")
    assert relaxed in ([8, 4] * 3, [8, 4] * 4)  # of 12 tiles; the ninth may have been cut short
    direct = as_saved(tiled.coarser[1], tmp_path)
    np.testing.assert_array_equal(result.displacement, direct.displacement)
    np.testing.assert_array_equal(result.mask, tiled.coarser[1].mask)


def test_results_on_the_way_outlast_the_checkpoints(pair, tiled, tmp_path, monkeypatch):
    use(monkeypatch)
    seen = []
    monitor = mf.Monitor(on_result=lambda _, result: seen.append(result))
    parameters = mf.Parameters(end_level=6)
    mf.estimate(pair.reference, pair.deformed, parameters, output=tmp_path / "r", monitor=monitor)
    assert [result.step for result in seen] == [8, 4]
    assert not list(tmp_path.rglob("checkpoints"))
    np.testing.assert_array_equal(seen[0].displacement, tiled.coarser[0].displacement)


def test_a_plan_that_no_longer_fits_is_given_up_with_its_checkpoints(tmp_path):
    target, large, small = StageTarget(tmp_path), Plan(8, 4, 192, 2, 9e9), Plan(8, 8, 64, 1, 1e9)
    assert kept_plan(large, target, 1e10) == large
    checkpoint_folder(large, target).mkdir()
    assert kept_plan(small, target, 1e10) == replace(large, workers=1)
    assert checkpoint_folder(large, target).exists()
    assert kept_plan(small, target, 2e9) == small
    assert not checkpoint_folder(large, target).exists()


def test_workers_give_the_same_result_even_if_one_is_killed(pair, tiled, tmp_path, monkeypatch):
    import psutil
    from distributed import LocalCluster

    use(monkeypatch)
    options = {"host": "127.0.0.1", "dashboard_address": None, "memory_limit": 0}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster:
        victims = [cluster.workers[0].pid]

        def kill_midway(fraction, message):
            if message == "Tiles" and fraction > 0.6 and victims:
                psutil.Process(victims.pop()).kill()

        result = mf.estimate(
            pair.reference,
            pair.deformed,
            output=tmp_path / "run.zarr",
            scheduler=cluster.scheduler_address,
            monitor=mf.Monitor(kill_midway),
        )
    assert not victims
    np.testing.assert_array_equal(result.displacement, as_saved(tiled, tmp_path).displacement)


def test_an_unreachable_scheduler_is_named(pair):
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{unused.getsockname()[1]}"
        with pytest.raises(OSError, match="No Dask scheduler answers"):
            mf.estimate(pair.reference, pair.deformed, scheduler=address)


@pytest.mark.parametrize(
    ("shape", "limit", "to_store"),
    [((580, 580, 638), 16e9, False), ((550, 835, 1000), 4e9, True), ((6300,) * 3, 64e9, True)],
)
def test_large_scans_have_a_plan_within_their_limit(shape, limit, to_store, monkeypatch):
    monkeypatch.setattr(Resources, "budget", lambda _: resources._USABLE * limit)
    plan = plan_for(shape, mf.Parameters(), Resources(), to_store)
    assert plan.peak < limit
    assert plan.tile in (64, 128, 192)


@pytest.mark.parametrize(
    ("parameters", "limit"),
    [
        (mf.Parameters(), None),
        (mf.Parameters(), "90MB"),
        (mf.Parameters(end_level=9), None),
        (mf.Parameters.paper(end_level=3, warps=2, iterations=1), None),
    ],
    ids=["whole", "tiles", "preview", "pyramid alone"],
)
def test_a_run_allocates_what_its_plan_says(
    pair, untiled, parameters, limit, tmp_path, monkeypatch
):
    # `untiled` has loaded the kernels, which the plan leaves to its reserve.
    monkeypatch.setenv("MORPHFLOW_THREADS", "1")
    output = limit and tmp_path / "run.zarr"
    plan = plan_for(SHAPE, parameters, Resources(limit), bool(output))
    assert bool(plan.tile) == bool(limit)
    tracemalloc.start()
    try:
        mf.estimate(pair.reference, pair.deformed, parameters, output=output, memory_limit=limit)
        _, allocated = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert 0.4 * plan.peak < allocated < plan.peak


def test_a_run_that_only_fits_on_disk_says_so():
    with pytest.raises(ValueError, match="Give an output path"):
        resources.check_memory((500, 500, 500), mf.Parameters(), 1, Resources("1GB"), False)
    with pytest.raises(ValueError, match="memory limit is 'lots'"):
        Resources("lots")


@pytest.fixture(scope="module")
def preview(pair):
    return mf.estimate(pair.reference, pair.deformed, mf.Parameters(end_level=9))


class TestRefining:
    def test_around_the_cracks_is_as_good_as_the_full_run(self, pair, untiled, preview):
        result = mf.refine(preview)
        assert score(pair, result).near < 1.1 * score(pair, untiled).near
        covered = np.zeros(SHAPE, int)
        for box in result.refined:
            covered[box.slices] += 1
        assert covered.max() == 1
        assert covered.mean() < 0.7
        assert len(mf.find_cracks(result)) == 1

    def test_inside_a_box_leaves_the_rest_and_is_saved(self, pair, preview, tmp_path):
        mf.refine(preview, [((32, 40, 48), (78, 80, 88))], output=tmp_path / "run.zarr")
        result = mf.load(tmp_path / "run.zarr")
        assert result.refined == (mf.Box((32, 40, 48), (80, 80, 88)),)
        field = np.asarray(result.displacement)
        change = np.abs(field[:, ::8, :40:8, ::8] - preview.displacement[:, :, :5])
        assert change[:, preview.mask[:, :5]].max() < 1e-5
        assert change.max() <= 2**-9  # Saving keeps fewer digits of what was not measured.
        inner = result.refined[0].slices
        error = np.linalg.norm(field - pair.displacement, axis=0)[inner]
        assert error[(pair.distance[inner] > 1) & (pair.distance[inner] < 5)].mean() < 0.07

    def test_what_cannot_be_refined_is_refused(self, preview, untiled):
        with pytest.raises(ValueError, match="full resolution already"):
            mf.refine(untiled)
        with pytest.raises(ValueError, match="holds none of the scan"):
            mf.refine(preview, [((500, 0, 0), (600, 9, 9))])
        with pytest.raises(ValueError, match="two corners"):
            mf.refine(preview, [(1, 2, 3)])
