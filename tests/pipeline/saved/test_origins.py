import json
import shutil

import dask.array as da
import numpy as np
import pytest

import napari_morphflow as mf
from napari_morphflow.pipeline.saved import origins
from napari_morphflow.pipeline.scans import on_voxel_size

SHAPE = (16, 18, 20)
SCANS = np.random.default_rng(0).integers(0, 60000, (2, *SHAPE), dtype=np.uint16)


def save_run(reference, deformed, path):
    still = np.zeros((3, *SHAPE), np.float32)
    scans = {"reference": reference, "deformed": deformed, "voxel_size": reference.voxel_size}
    mf.save(mf.Result(displacement=still, mask=still[0] == 0, step=1, shape=SHAPE, **scans), path)


def assert_has_scans(result):
    np.testing.assert_array_equal(np.asarray(result.reference.data), SCANS[0])
    np.testing.assert_array_equal(np.asarray(result.deformed.data), SCANS[1])


@pytest.fixture
def project(tmp_path):
    """A run of two raw files of one name, in folders of their own, as scanners write them."""
    volumes = []
    for number, scan in enumerate(SCANS):
        file = tmp_path / f"test/scans/load{number}/volume.raw"
        file.parent.mkdir(parents=True)
        scan.astype(">u2").tofile(file)
        volumes.append(mf.read_volume(file, shape=SHAPE, dtype=">u2", voxel_size=12))
    save_run(*volumes, tmp_path / "test/run.zarr")
    return tmp_path / "test"


def test_the_scans_are_read_again_as_they_were(project):
    run = mf.open_run(project / "run.zarr")
    assert_has_scans(run.stages[0])
    assert (run.missing_scans, run.stages[0].deformed.voxel_size) == ([], (12, 12, 12))


@pytest.mark.parametrize(("moved", "to"), [("", "elsewhere"), ("run.zarr", "elsewhere/run.zarr")])
def test_the_run_may_move_with_its_scans_or_alone(project, moved, to):
    (project.parent / to).parent.mkdir(exist_ok=True)
    shutil.move(project / moved, project.parent / to)
    assert_has_scans(mf.load(project.parent / "elsewhere/run.zarr"))


def test_moved_scans_can_be_pointed_to(project, tmp_path):
    path, archive = project / "run.zarr", tmp_path / "archive"
    shutil.move(project / "scans", archive)
    run = mf.open_run(path)
    assert run.stages[0].reference is run.stages[0].deformed is None
    assert ["load0" in run.missing_scans[0], "load1" in run.missing_scans[1]] == [True, True]
    assert float(run.stages[0].strain("zz").max()) == 0

    # Saving while they are away must not forget where they were.
    mf.save(run.stages, path, overwrite=True)
    assert_has_scans(mf.load(path, scans=[archive / "load0/volume.raw", SCANS[1]]))
    found = mf.load(path, scans=archive)
    assert_has_scans(found)
    mf.save(found, path, overwrite=True)
    assert_has_scans(mf.load(path))


def test_a_run_from_windows_finds_its_scans(project):
    file = project / "run.zarr/zarr.json"
    root = json.loads(file.read_text())
    stage = root["attributes"]["morphflow"]["run"]["stages"][0]
    for number, role in enumerate(("reference", "deformed")):
        stage[role].update(path=rf"D:\CT\load{number}\volume.raw", relative_path=None)
    file.write_text(json.dumps(root))
    assert_has_scans(mf.load(project / "run.zarr", scans=project / "scans"))


def test_another_scan_is_not_taken_for_the_runs(project):
    path = project / "run.zarr"
    with pytest.raises(ValueError, match="not the run's reference: its greys differ"):
        mf.load(path, scans=SCANS[::-1])
    with pytest.raises(ValueError, match="not the run's scan of stage 1: its shape"):
        mf.load(path, scans=[None, SCANS[1, 1:]])
    with pytest.raises(ValueError, match="has 2 scans, but 1 were given"):
        mf.load(path, scans=[SCANS[0]])
    shutil.copy(project / "scans/load0/volume.raw", project / "scans/load1/volume.raw")
    run = mf.open_run(path)
    assert run.stages[0].deformed is None
    assert "greys differ" in run.missing_scans[0]


def test_the_stages_of_one_4d_file_are_found_again(tmp_path):
    np.save(tmp_path / "series.npy", np.stack([SCANS[0], SCANS[0] // 2, SCANS[1]]))
    series = mf.read_volume(tmp_path / "series.npy")
    save_run(origins.stage_of(series, 0), origins.stage_of(series, 2), tmp_path / "run.zarr")
    assert_has_scans(mf.load(tmp_path / "run.zarr"))


def test_a_fingerprint_follows_the_values_and_not_their_container():
    scan, changed = SCANS[0], SCANS[0].copy()
    changed[-1, -1, -1] += 1
    forms = [scan, np.asfortranarray(scan), scan.astype(">u2"), da.from_array(scan, 7)]
    assert len({origins.fingerprint(form) for form in forms}) == 1
    others = [scan, changed, scan.reshape(SHAPE[::-1])]
    assert len({origins.fingerprint(other) for other in others}) == 3


def test_the_fingerprint_of_a_huge_scan_reads_a_bounded_part(monkeypatch):
    monkeypatch.setattr(origins, "_BLOCK_BYTES", SCANS[0, 0].nbytes)
    monkeypatch.setattr(origins, "_CHECKED_BYTES", 4 * SCANS[0, 0].nbytes)
    noticed = []
    for z in range(SHAPE[0]):
        changed = SCANS[0].copy()
        changed[z] = 0
        if origins.fingerprint(changed) != origins.fingerprint(SCANS[0]):
            noticed.append(z)
    assert noticed == [0, 5, 10, 15]


@pytest.mark.parametrize("edge", [5, 9.9])
def test_a_scan_of_another_voxel_size_is_resampled_again(tmp_path, edge):
    np.save(tmp_path / "fine.npy", SCANS[1])
    fine = on_voxel_size(mf.read_volume(tmp_path / "fine.npy", voxel_size=edge), (10, 10, 10))
    save_run(mf.Volume(SCANS[0], (10, 10, 10)), fine, tmp_path / "run.zarr")
    np.testing.assert_array_equal(mf.load(tmp_path / "run.zarr").deformed.data, fine.data)
