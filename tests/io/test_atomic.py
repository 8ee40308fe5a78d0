import errno
import os
import sys
from pathlib import Path

import numpy as np
import pytest

import napari_morphflow as mf
from napari_morphflow.io.atomic import new_file
from napari_morphflow.io.store.arrays import StoredArray
from napari_morphflow.pipeline.result import GreyMatch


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
