import errno
import json
import os
import shutil
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

import napari_morphflow as mf
from napari_morphflow.io.store.folder import UnfinishedRun
from napari_morphflow.pipeline.engine.checkpoints import write_packed
from napari_morphflow.pipeline.engine.compact import CompactMask
from napari_morphflow.pipeline.saved import engine_mark
from napari_morphflow.pipeline.saved.growing import GrowingRun
from napari_morphflow.pipeline.saved.origins import fingerprint

SHAPE = (8, 8, 128)
SCANS = [mf.Volume(scan) for scan in np.random.default_rng(0).random((3, *SHAPE))]
DEFAULTS = mf.Parameters()


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.zarr"


def uniform(value):
    field = np.full((3, *SHAPE), value, np.float32)
    return mf.Result(displacement=field, mask=field[0] > 0, step=1, shape=SHAPE)


def interrupt(path, error=KeyboardInterrupt, **options):
    """Finish one stage, and the first tile of the second."""
    with GrowingRun(path, SCANS, DEFAULTS, **options) as run:
        run.add(uniform(1))
        displacement, mask = run.target().arrays(SHAPE)
        displacement[..., :64], mask[..., :64] = 2, True
        (run.target().scratch / "tiles").write_text("0")
        (displacement.path / "c/0/0/0/.half-written.part").touch()
        raise error


@pytest.fixture
def interrupted(path):
    with pytest.raises(KeyboardInterrupt):
        interrupt(path)
    return path


def finish(path, **options):
    with GrowingRun(path, SCANS, DEFAULTS, **options) as run:
        assert len(run.finished) == 1
        assert (run.target().scratch / "tiles").read_text() == "0"
        displacement, mask = run.target().arrays(SHAPE)
        run.add(replace(uniform(0), displacement=displacement, mask=mask))
        run.complete()
    first, second = mf.load(path)
    np.testing.assert_array_equal(first.displacement, 1)
    np.testing.assert_array_equal(second.displacement[0, 0, 0], [2] * 64 + [0] * 64)
    np.testing.assert_array_equal(second.mask[0, 0], [True] * 64 + [False] * 64)
    assert sorted(part.name[:6] for part in path.glob("*-*")) == ["stage1", "stage2"]
    assert not list(path.rglob("*.part"))


def test_a_run_goes_on_from_its_finished_stages_and_tiles(interrupted):
    finish(interrupted)


def test_a_half_finished_run_opens_only_on_request(interrupted):
    with pytest.raises(UnfinishedRun, match=r"not finished.*stages \(1\) open with partial=True"):
        mf.load(interrupted)
    assert "ome" not in (interrupted / "zarr.json").read_text()
    run = mf.open_run(interrupted, partial=True)
    assert (len(run.stages), run.complete) == (1, False)
    with pytest.raises(FileExistsError):
        mf.save(uniform(3), interrupted)


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"scans": SCANS[::-1]}, "scans"),
        ({"scans": [SCANS[0], SCANS[2]]}, "scans"),
        ({"scans": [replace(scan, voxel_size=(2, 2, 2)) for scan in SCANS]}, "voxel size"),
        ({"mask": mf.Volume(np.ones(SHAPE, bool))}, "mask"),
        ({"parameters": mf.Parameters(smoothness=2)}, r"smoothness \(1.0, now 2.0\)"),
        ({"refine": "cracks"}, "refinement"),
    ],
)
def test_it_refuses_to_go_on_with_other_inputs(interrupted, change, named):
    inputs = {"scans": SCANS, "parameters": DEFAULTS} | change
    refusal = pytest.raises(FileExistsError, match=f"differs in its {named}\\.")
    with refusal, GrowingRun(interrupted, **inputs):
        pass
    finish(interrupted)


def test_overwriting_with_other_inputs_starts_afresh(interrupted):
    with GrowingRun(interrupted, SCANS[::-1], DEFAULTS, overwrite=True) as run:
        assert run.finished == []
        assert not run.target().arrays(SHAPE)[0].any()


def test_an_earlier_run_stays_until_the_new_one_is_whole(path):
    mf.save(uniform(7), path)
    with pytest.raises(FileExistsError, match="another run"):
        interrupt(path)
    with pytest.raises(KeyboardInterrupt):
        interrupt(path, overwrite=True)
    np.testing.assert_array_equal(mf.load(path).displacement, 7)
    np.testing.assert_array_equal(mf.load(path, partial=True).displacement, 1)
    finish(path, overwrite=True)


def test_a_false_start_leaves_nothing(path):
    with pytest.raises(ValueError, match="no match"), GrowingRun(path, SCANS, DEFAULTS) as run:
        run.target().arrays(SHAPE)
        raise ValueError("no match")
    assert not path.exists()


@pytest.mark.parametrize(("error", "is_kept"), [(KeyboardInterrupt, True), (ValueError, False)])
def test_the_first_checkpoint_outlasts_all_but_bad_input(path, error, is_kept):
    with pytest.raises(error), GrowingRun(path, SCANS, DEFAULTS) as run:
        checkpoint = run.target().scratch / "checkpoints/survey.npz"
        checkpoint.parent.mkdir()
        checkpoint.touch()
        raise error
    assert checkpoint.exists() == path.exists() == is_kept


def test_a_full_disk_is_a_clear_error_and_loses_no_tile(path):
    with pytest.raises(OSError, match=r"disk of .*run\.zarr is full"):
        interrupt(path, OSError(errno.ENOSPC, os.strerror(errno.ENOSPC)))
    finish(path)


def test_the_disk_is_checked_for_what_is_still_to_write(interrupted, tmp_path, monkeypatch):
    stage = 13 * np.prod(SHAPE)  # uncompressed, as its tiles are
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=1.2 * stage))
    with pytest.raises(OSError, match=r"needs .* but only .* is free"):
        interrupt(tmp_path / "other.zarr")
    assert not (tmp_path / "other.zarr").exists()
    finish(interrupted)


def as_the_first_release_left_it(path, **inputs):
    root = json.loads((path / "zarr.json").read_text("utf-8"))
    run = root["attributes"]["morphflow"]["unfinished"]
    for added in ("scheme", "dual_step", "median"):
        del run["inputs"][added]
    run["inputs"] |= inputs
    (path / "zarr.json").write_text(json.dumps(root), "utf-8")
    (path / run["next"]["scratch"] / "engine").unlink()


def assert_only_the_finished_stage_is_kept(path, **options):
    with GrowingRun(path, SCANS, DEFAULTS, **options) as run:
        (first,) = run.finished
        np.testing.assert_array_equal(first.displacement, 1)
        assert not list(path.rglob("tiles"))
        np.testing.assert_array_equal(run.target().arrays(SHAPE)[0], 0)


def test_a_run_of_the_first_release_goes_on_without_its_tiles(interrupted):
    as_the_first_release_left_it(interrupted)
    refusal = pytest.raises(FileExistsError, match=r"its median \(False, now True\)\.")
    with refusal, GrowingRun(interrupted, SCANS, mf.Parameters(median=True)):
        pass
    assert list(interrupted.rglob("tiles"))
    assert_only_the_finished_stage_is_kept(interrupted)


def test_a_run_of_the_first_release_knows_its_mask(interrupted):
    mask, other = (mf.Volume((scan.data > 0.5).astype("u1")) for scan in SCANS[:2])
    as_the_first_release_left_it(interrupted, mask=fingerprint(mask.data))
    for used, given in ((other, other), (other, mask)):
        refusal = pytest.raises(FileExistsError, match="its mask")
        with refusal, GrowingRun(interrupted, SCANS, DEFAULTS, used, user_mask=given):
            pass
    assert_only_the_finished_stage_is_kept(interrupted, mask=mask, user_mask=mask)


def test_tiles_are_solved_again_once_the_engine_has_changed(path, tmp_path, monkeypatch):
    source = tmp_path / "package/flow/warp.py"
    source.parent.mkdir(parents=True)
    source.write_text("ORDER = 1")
    monkeypatch.setattr(engine_mark, "_PACKAGE", tmp_path / "package")
    monkeypatch.setattr(engine_mark, "_engine_checksum", engine_mark._engine_checksum.__wrapped__)
    with pytest.raises(KeyboardInterrupt):
        interrupt(path)
    source.write_text("ORDER = 3")
    assert_only_the_finished_stage_is_kept(path)


def test_the_engine_lies_where_its_checksum_looks():
    for folder in engine_mark._ENGINE_FOLDERS:
        assert (engine_mark._PACKAGE / folder / "__init__.py").is_file()


@pytest.mark.parametrize("scans", [SCANS[:2], [*SCANS[:2], SCANS[0]]], ids=["removed", "replaced"])
def test_the_tiles_of_a_scan_go_with_it(interrupted, scans):
    with GrowingRun(interrupted, scans, DEFAULTS) as run:
        assert len(run.finished) == 1
        assert not run.target().arrays(SHAPE)[0].any()


def test_the_tiles_stay_when_a_later_scan_is_added(interrupted):
    with GrowingRun(interrupted, [*SCANS, SCANS[1]], DEFAULTS) as run:
        assert run.target().arrays(SHAPE)[0][0, 0, 0, 0] == 2


@pytest.mark.parametrize("name", ["field/0/c/0/0/0/0", "mask/c/0-0-0.npy", "grid.npz"])
def test_a_stage_with_a_damaged_tile_or_checkpoint_begins_again(interrupted, name):
    (scratch,) = interrupted.glob("scratch*")
    CompactMask(scratch / "mask", SHAPE, 128)[0:8, 0:8, 0:128] = np.ones(SHAPE, bool)
    write_packed(scratch / "grid.npz", ({"field": np.ones(999)}, {}))
    with GrowingRun(interrupted, SCANS, DEFAULTS) as run:
        assert run.target().scratch == scratch
    content = bytearray((scratch / name).read_bytes())
    content[len(content) // 2] ^= 1
    (scratch / name).write_bytes(content)
    assert_only_the_finished_stage_is_kept(interrupted)


def test_a_tile_that_is_gone_does_not_stop_the_next_call_too(interrupted):
    lost = pytest.raises(ValueError, match=r"0-0-0\.npy.*missing")
    with lost, GrowingRun(interrupted, SCANS, DEFAULTS) as run:
        run.add(replace(uniform(2), mask=CompactMask(run.target().folder, SHAPE, 128)))
    assert_only_the_finished_stage_is_kept(interrupted)
