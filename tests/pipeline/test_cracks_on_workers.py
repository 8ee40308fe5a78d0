"""Crack finding by the workers of a Dask scheduler."""

import os
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from distributed import LocalCluster

import napari_morphflow as mf
from napari_morphflow.analysis.cracks import jumps, screening
from napari_morphflow.cli import main
from napari_morphflow.pipeline import cracks
from napari_morphflow.pipeline.engine import cluster, sheets, stage
from napari_morphflow.pipeline.engine.resources import Plan
from napari_morphflow.synthetic import Crack, Microcrack, make_pair


@pytest.fixture(scope="module")
def scheduler():
    options = {"host": "127.0.0.1", "dashboard_address": None, "memory_limit": 0}
    with LocalCluster(n_workers=1, threads_per_worker=2, **options) as local:
        yield local.scheduler_address


@pytest.fixture(scope="module")
def pair():
    return make_pair((200, 40, 40), seed=2, cracks=[Crack(opening=0.8, normal=(0.05, 1, 0))])


def forbid_searching_here(monkeypatch):
    monkeypatch.delattr(cracks, "on_all_cores")
    monkeypatch.delattr(jumps, "suspects_in")
    monkeypatch.delattr(screening, "lazy")


@pytest.mark.parametrize("refined", [None, (mf.Box((60, 0, 0), (150, 40, 32)),)])
def test_workers_find_the_same_cracks_in_a_saved_run(
    pair, scheduler, refined, tmp_path, monkeypatch
):
    result = mf.estimate(pair.reference, pair.deformed)
    mf.save(replace(result, refined=refined), tmp_path / "run.zarr")
    saved = mf.load(tmp_path / "run.zarr")
    here = mf.find_cracks(saved)
    assert here.table[0].witnesses == ("jump", "dark sheet")
    assert len(mf.find_cracks(result, scheduler=scheduler)) == 1
    forbid_searching_here(monkeypatch)
    monkeypatch.setattr(cluster, "_FULL_BATCHES", 1)
    arrays, record = mf.find_cracks(saved, scheduler=scheduler).to_arrays()
    np.testing.assert_equal((arrays, record), here.to_arrays())


def test_workers_place_gaps_and_fit_small_cracks_as_the_client_would(
    scheduler, tmp_path, monkeypatch
):
    gap = Crack(opening=3, normal=(1, 0.1, 0), offset=-12)
    small = Microcrack(centre=(14, 0, 14), radius=8, opening=0.8)
    pair = make_pair((64, 64, 96), seed=2, cracks=[gap], microcracks=[small])
    monkeypatch.setattr(stage, "plan_for", lambda *_: Plan(8, 8, 64, 1, 0))
    run = partial(mf.estimate, pair.reference, pair.deformed, mf.Parameters(end_level=6))
    here = run().diagnosis.sheets
    assert (here.opening > 0).any()
    assert here.width.max() > 2
    monkeypatch.delattr(sheets, "each")
    monkeypatch.setattr(sheets, "_BLOCK", 32)
    there = run(output=tmp_path / "run.zarr", scheduler=scheduler).diagnosis.sheets
    np.testing.assert_equal(there._asdict(), here._asdict())


def test_the_command_passes_its_scheduler_on(pair, scheduler, tmp_path, monkeypatch, capsys):
    scans = [os.fspath(tmp_path / name) for name in ("before.npy", "after.npy")]
    np.save(scans[0], pair.reference)
    np.save(scans[1], pair.deformed)
    forbid_searching_here(monkeypatch)
    options = ["-o", os.fspath(tmp_path / "run.zarr"), "--end-level", "6", "--scheduler", scheduler]
    assert main(["run", *scans, *options]) == 0
    assert "one crack" in capsys.readouterr().out
