import errno
import itertools
import os
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import napari_morphflow as mf
from napari_morphflow.io import atomic
from napari_morphflow.io.atomic import new_file, write_bytes
from napari_morphflow.io.store.arrays import StoredArray
from napari_morphflow.io.store.parts import write_arrays
from napari_morphflow.pipeline.result import GreyMatch

ONES = np.ones((3, 2, 2, 2), np.float32)


def failing(function, code, times):
    failures = iter(range(times))

    def call(*arguments):
        if next(failures, None) is not None:
            raise OSError(code, os.strerror(code))
        return function(*arguments)

    return call


def write(path, text):
    with new_file(path, overwrite=True) as draft:
        draft.write_text(text)


def test_a_rename_that_is_refused_for_a_moment_is_tried_again(tmp_path, monkeypatch):
    replace = os.replace
    monkeypatch.setattr(os, "replace", failing(replace, errno.EACCES, 2))
    write(tmp_path / "table.csv", "new")
    assert (tmp_path / "table.csv").read_text() == "new"
    monkeypatch.setattr(os, "replace", failing(replace, errno.EACCES, 2))
    StoredArray.create(tmp_path / "array", (2, 2, 2), np.float32)[...] = 7
    assert (StoredArray(tmp_path / "array")[...] == 7).all()


@pytest.mark.parametrize(("name", "code"), [("replace", errno.EACCES), ("fsync", errno.ENOSPC)])
def test_a_write_that_fails_names_the_file_and_keeps_the_old_one(tmp_path, monkeypatch, name, code):
    write(tmp_path / "table.csv", "old")
    monkeypatch.setattr(os, name, failing(getattr(os, name), code, 99))
    with pytest.raises(OSError, match=r"Could not write .*table\.csv"):
        write(tmp_path / "table.csv", "new")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_a_file_system_that_cannot_flush_is_written_to_all_the_same(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "fsync", failing(os.fsync, errno.EINVAL, 99))
    write(tmp_path / "table.csv", "new")
    assert (tmp_path / "table.csv").read_text() == "new"


@pytest.mark.skipif(sys.platform == "win32", reason="it cannot flush a folder")
def test_a_run_is_on_the_disk_before_its_record_names_it(tmp_path, monkeypatch):
    run, fsync, replace = (tmp_path / "run.zarr").resolve(), os.fsync, os.replace
    paths, flushed, at_risk = {}, set(), []

    def state(path):
        """What a flush makes safe: a file's bytes, or the finished names in a folder."""
        if path.is_file():
            return path.stat().st_ino, path.read_bytes()
        return path.stat().st_ino, frozenset(entry.name for entry in path.glob("[!.]*"))

    def record_open(path, *arguments, real=os.open, **options):
        descriptor = real(path, *arguments, **options)
        paths[descriptor] = path
        return descriptor

    def record_flush(descriptor):
        flushed.add(state(Path(paths[descriptor])))
        fsync(descriptor)

    def check_record(source, target):
        if Path(target) == run / "zarr.json":
            needed = [Path(source), run, *run.rglob("[!.]*")]
            at_risk.append([path for path in needed if state(path) not in flushed])
        replace(source, target)

    for name, function in {"open": record_open, "fsync": record_flush}.items():
        monkeypatch.setattr(os, name, function)
    monkeypatch.setattr(os, "replace", check_record)
    monkeypatch.setenv("MORPHFLOW_THREADS", "1")
    field, ones = np.ones((3, 8, 8, 70), np.float32), np.ones((1, 1, 9), np.float32)
    greys = GreyMatch(ones, ones, 8)
    mf.save(
        mf.Result(displacement=field, mask=field[0] > 0, step=1, shape=(8, 8, 70), greys=greys), run
    )
    assert len(list(run.rglob("*"))) > 30
    assert at_risk[-1] == []
    assert state(run) in flushed


@pytest.mark.parametrize("write", [write_bytes, lambda path, _: write_arrays(path, {"a": ONES})])
@pytest.mark.parametrize("allowed", [0, 3])
def test_a_failed_write_to_a_run_names_its_path(tmp_path, monkeypatch, write, allowed):
    calls, fsync = itertools.count(), os.fsync
    broken = failing(fsync, errno.EIO, 99)
    monkeypatch.setattr(os, "fsync", lambda d: (fsync if next(calls) < allowed else broken)(d))
    with pytest.raises(OSError, match=r"Could not write \S*greys1\S*: Input/output") as caught:
        for _ in range(2):
            write(tmp_path / "greys1", b"0")
    assert caught.value.errno == errno.EIO


def save_ones(path):
    mf.save(mf.Result(displacement=ONES, mask=ONES[0] > 0, step=1, shape=(2, 2, 2)), path)
    np.testing.assert_array_equal(mf.load(path).displacement, ONES)


@pytest.mark.parametrize("code", [524, errno.EINVAL, errno.ENOLCK])
def test_a_file_system_without_locks_is_saved_to(tmp_path, monkeypatch, code):
    fcntl = pytest.importorskip("fcntl")
    monkeypatch.setattr(fcntl, "flock", failing(fcntl.flock, code, 99))
    save_ones(tmp_path / "run.zarr")


def test_a_folder_that_was_only_looked_at_counts_as_empty(tmp_path):
    for name in (".DS_Store", "._.DS_Store", "Desktop.ini", "Thumbs.db"):
        (tmp_path / name).touch()
    save_ones(tmp_path)


def test_on_a_mac_the_drive_is_flushed_around_the_record(tmp_path, monkeypatch):
    fcntl, events, replace = pytest.importorskip("fcntl"), [], os.replace

    def rename(source, target):
        events.append("record" if Path(target).parent == tmp_path else "part")
        replace(source, target)

    monkeypatch.setattr(atomic, "sys", SimpleNamespace(platform="darwin"))
    monkeypatch.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)
    monkeypatch.setattr(fcntl, "fcntl", lambda _, command: events.append(command))
    monkeypatch.setattr(os, "replace", rename)
    save_ones(tmp_path)
    assert events[-4:] == ["part", 51, "record", 51]
