import shutil
from datetime import datetime, timedelta

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import napari_morphflow as mf
from napari_morphflow.cli import main
from napari_morphflow.io.holds import find_holds
from napari_morphflow.io.moments import moment_in
from napari_morphflow.pipeline.exports.report import _load_history

START = datetime(2025, 3, 4, 23, 30)


def record(levels, holds=900, ramp=200, step=10, noise=0.002, relaxing=0.03, seed=0):
    """Return time, force and travel of a test that is held at `levels`, and when it was held."""
    holds = np.broadcast_to(holds, len(levels))
    starts = np.cumsum([0, *(holds[:-1] + ramp)])
    spans = np.column_stack([starts, starts + holds])
    time = np.arange(0, spans[-1, 1], step, dtype=float)
    force = np.interp(time, spans.ravel(), np.outer(levels, [1 + relaxing, 1]).ravel())
    for level, (start, stop) in zip(levels, spans, strict=True):
        held = (start <= time) & (time <= stop)
        force[held] = level * (1 + relaxing * np.exp((start - time[held]) / 60))
    force += np.random.default_rng(seed).normal(0, noise * np.abs(levels).max(), len(time))
    return time, force, np.interp(time, spans.ravel(), np.repeat(levels, 2) / 20), spans


def write(path, levels, dates="", **options):
    time, force, travel, _ = record(levels, **options)
    times = [f"{START + timedelta(seconds=t):{dates}}" if dates else t for t in time]
    rows = (f"{t},{f:.4f},{x:.4f}" for t, f, x in zip(times, force, travel, strict=True))
    title = "Date" if dates else "Time (s)"
    path.write_text("\n".join([f"{title},Force (kN),Clip gauge (mm)", *rows]))
    return path


def numbers(loads):
    return pytest.approx([float(load.removesuffix(" kN")) for load in loads], abs=0.01)


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    steps=st.lists(st.sampled_from([1, 2, 0.5, -0.4]), min_size=1, max_size=7),
    sign=st.sampled_from([1, -1]),
    ramp=st.sampled_from([10, 200, 1500]),
    step=st.sampled_from([0.5, 10, 30]),
    noise=st.sampled_from([0, 0.001, 0.004]),
    relaxing=st.sampled_from([0, 0.03]),
    has_travel=st.booleans(),
    seed=st.integers(0, 99),
)
def test_every_hold_is_found(steps, sign, ramp, step, noise, relaxing, has_travel, seed):
    levels = sign * np.cumsum([0, 3, *steps])
    time, force, travel, spans = record(levels, 900, ramp, step, noise, relaxing, seed)
    holds = find_holds(time, force, travel if has_travel else None, len(levels))
    assert len(holds) == len(levels)
    for (first, stop), level, span in zip(holds, levels, spans, strict=True):
        assert span[0] < time[(first + stop) // 2] < span[1]
        assert np.median(force[first:stop]) == pytest.approx(level, abs=0.005 * abs(levels).max())


def test_a_pause_in_logging_is_a_hold():
    time, force, _, spans = record([0, 1, 2, 1.5], step=2, relaxing=0)
    moving = ~((spans[:, :1] + 2 < time) & (time < spans[:, 1:] - 4)).any(axis=0)
    holds = find_holds(time[moving], force[moving], None, 4)
    assert [np.median(force[moving][a:b]) for a, b in holds] == pytest.approx(
        [0, 1, 2, 1.5], abs=0.02
    )


def test_holds_are_taken_in_order_and_the_whole_curve_is_kept(tmp_path):
    # The machine idles, holds a preload, pauses on the way, and idles again.
    levels, holds = [0, 0.2, 1, 2, 4, 3, 0], [500, 900, 40, 900, 5000, 900, 600]
    file = write(tmp_path / "log.csv", levels, holds=holds)
    loads = mf.read_loads(file, ["a", "b", "c"])
    assert numbers(loads) == [2, 4, 3]
    assert loads.log.reading(loads.log.reference_rows) == pytest.approx(0.2, abs=0.01)
    assert list(loads.log.columns) == ["Time (s)", "Force (kN)", "Clip gauge (mm)"]
    assert len(loads.log.load) == len(file.read_text().splitlines()) - 1
    assert [loads.log.reading(rows, "Clip gauge (mm)") for rows in loads.rows] == [0.1, 0.2, 0.15]
    # Either the preload or the final unloading has a scan.
    with pytest.raises(ValueError, match=r"6 holds .* 3 \(1\.9997 kN, 2040 to 2940 s\).*`holds`"):
        mf.read_loads(file, ["a", "b", "c", "d"])
    assert numbers(mf.read_loads(file, ["a", "b"], holds=[3, 5])) == [2, 3]
    assert numbers(mf.read_loads(file, ["a", "b"], times=[2500, (4000, 5000)])) == [2, 4]
    for wrong in ({"holds": [1, 7]}, {"holds": [1]}, {"times": [1, 1e6]}, {"times": ["x", 1]}):
        with pytest.raises(ValueError, match=f"`{next(iter(wrong))}`"):
            mf.read_loads(file, ["a", "b"], **wrong)


@pytest.mark.parametrize("dates", ["%Y-%m-%d %H:%M:%S", "%m/%d/%Y %I:%M:%S %p", "%H:%M:%S", ""])
@pytest.mark.parametrize("hours_off", [0, 2])
def test_the_times_of_the_scans_pick_their_holds(tmp_path, dates, hours_off):
    file = write(tmp_path / "log.csv", [0, 1, 2, 3, 4], dates, holds=[400, 400, 3000, 400, 400])
    moments = [START + timedelta(hours=hours_off, seconds=s) for s in (100, 700, 4500, 5100)]
    scans = [mf.Volume(np.ones((2, 2, 2)), name=f"core {m:%Y%m%d_%H%M%S}") for m in moments]
    loads = mf.read_loads(file, [scan.name for scan in scans[1:]], scans=scans)
    assert numbers(loads) == [1, 3, 4]
    assert "by the scans' times" in loads.notes[0]
    assert ("intervals" in loads.notes[-1]) == bool(hours_off or "Y" not in dates)


def test_a_ramp_needs_times_which_a_scanner_s_log_may_give(tmp_path):
    rows = (f"{START + timedelta(seconds=t)},{t / 100}" for t in range(600))
    (tmp_path / "ramp.csv").write_text("\n".join(["Time,Force (kN)", *rows]))
    with pytest.raises(ValueError, match=r"no hold.*`times`"):
        mf.read_loads(tmp_path / "ramp.csv", ["b", "c"])
    scans = []
    for name, minute in zip("abc", (30, 32, 35), strict=True):
        header = f"[Acquisition]\nStudy Date and Time=04 Mar 2025  23h:{minute}m:10s\n"
        (tmp_path / f"{name}.log").write_text(header)
        scans.append(mf.Volume(np.ones((2, 2, 2)), source=str(tmp_path / f"{name}.log")))
    assert mf.read_loads(tmp_path / "ramp.csv", ["b", "c"], scans=scans) == ["1.3 kN", "3.1 kN"]


@pytest.mark.parametrize(
    ("text", "readings"),
    [
        ("core_20250304T135500", ["2025-03-04 13:55:00"]),
        ("20250304135500-12.40um", ["2025-03-04 13:55:00"]),
        ("2025-03-04T13:55:00.5+01:00", ["2025-03-04 13:55:00.500000"]),
        ("04.03.2025 13h55", ["2025-03-04 13:55:00"]),
        ("Mar 04, 2025  12:05:00 AM", ["2025-03-04 00:05:00"]),
        ("3-4-2025 1 55 00 PM", ["2025-04-03 13:55:00", "2025-03-04 13:55:00"]),
        ("3/24/25 1:55 pm", ["2025-03-24 13:55:00"]),
        ("2025-03-04_1500N", ["2025-03-04 00:00:00"]),
        ("2025-03-04_10_15kN", ["2025-03-04 00:00:00"]),
        ("scan 1.55pm", ["1900-01-01 13:55:00"]),
        ("core_12_30", None),
        ("12345678", None),
    ],
)
def test_moments(text, readings):
    moment = moment_in(text)
    assert (moment and list(map(str, moment.readings))) == readings


def folder_of(path, *names):
    for seed, name in enumerate(names):
        np.save(path / f"{name}.npy", np.random.default_rng(seed).integers(0, 999, (8, 32, 32)))
    return path


@pytest.mark.parametrize(
    ("names", "is_in_doubt"),
    [
        (["a 11.40 AM", "a 12.50 PM", "a 1.55 PM"], False),
        (["30.01.2025", "02.02.2025", "01.03.2025"], False),
        (["28 Feb 2025 a", "1 Mar 2025 0kN", "1 Mar 2025 5kN"], False),
        (["s1_12.42um_90kV", "s2_12.39um_80kV", "s3_12.40um_70kV"], False),
        (["12.42um_s1", "12.39um_s2", "12.40um_s3"], False),
        (["02-01-2025", "01-02-2025", "03-02-2025"], True),
    ],
)
def test_dates_give_the_order_and_settings_do_not(tmp_path, names, is_in_doubt):
    test = mf.read_series(folder_of(tmp_path, *names))
    assert [scan.name for scan in test.scans] == names
    assert any("order" in note for note in test.notes) == is_in_doubt
    assert not any("µm" in (load or "") for load in test.loads)


def test_a_table_in_the_folder_is_used_or_mentioned(tmp_path):
    folder_of(tmp_path, "s0", "s1", "s2")
    (tmp_path / "cracks.csv").write_text("stage,load,crack\ns1,7,1\ns2,9,1\n")
    (tmp_path / "readme.txt").write_text("Voltage,Current\n90,100\n")
    write(tmp_path / "log.csv", [0, 2, 4])
    test = mf.read_series(tmp_path)
    assert numbers(test.loads) == [2, 4]
    assert test.notes == test.loads.notes
    assert "not used" in mf.read_series(tmp_path / "s*.npy").notes[0]

    (tmp_path / "other.csv").write_text("Load\n5\n6\n")
    test = mf.read_series(tmp_path)
    assert test.loads == [None, None]
    assert test.notes == [
        "A table of loads was not used: log.csv and other.csv give different loads."
    ]


@pytest.mark.parametrize(("levels", "note"), [([0, 2.1, 4], "the curve"), ([0, 1, 2], "unlike")])
def test_a_table_does_not_replace_the_loads_in_the_names(tmp_path, levels, note):
    write(folder_of(tmp_path, "0kN", "2kN", "4kN") / "log.csv", levels)
    test = mf.read_series(tmp_path)
    assert test.loads == ["2 kN", "4 kN"]
    assert note in test.notes[0]
    assert isinstance(test.loads, mf.Loads) == (note == "the curve")


@pytest.mark.parametrize("edge", [4, 16])
def test_a_segmentation_is_no_stage_whatever_its_name(tmp_path, edge):
    folder_of(tmp_path, "s0", "s1", "s1_Probabilities")
    labels = np.arange(8 * 32 * 64).reshape(8, 32, 64) // (16 * edge)
    np.save(tmp_path / "s0_grains.npy", labels)
    test = mf.read_series(tmp_path)
    assert test.labels == ["s1"]
    assert len(test.notes) == 2


def test_the_curve_is_saved_mended_and_exported(tmp_path, capsys):
    for number, scan in enumerate(mf.sample_series(48).scans[:3]):
        np.save(tmp_path / f"s{number}.npy", scan.data)
    write(tmp_path / "log.csv", [0, 2, 4, 3])
    out = tmp_path / "run.zarr"

    def run(*options):
        code = main(["run", str(tmp_path), "-o", str(out), "--end-level", "6", "-q", *options])
        assert code == 0
        return mf.load(out), capsys.readouterr().out

    stages, printed = run("--load-holds", "1", "2", "3")
    log = stages[0].load_log
    assert 'column "Force (kN)" of log.csv' in printed
    assert stages[1].load_log is log and log.reading(log.reference_rows, "Clip gauge (mm)") == 0
    np.testing.assert_array_equal(
        log.load, np.loadtxt(tmp_path / "log.csv", str, delimiter=",")[1:, 1].astype(float)
    )

    stages, _ = run("--load-holds", "2", "4")
    assert [s.load_log.reading(s.log_rows, "Clip gauge (mm)") for s in stages] == [0.1, 0.15]
    assert main(["export", str(out), str(tmp_path / "c.svg"), "--load-log", "clip", "-q"]) == 0
    assert "Clip gauge (mm)" in (tmp_path / "c.svg").read_text("utf-8")
    mf.export_load_log(stages, table := tmp_path / "run.zarr" / "curve.csv")
    rows = [line.split(",") for line in table.read_text("utf-8-sig").splitlines()]
    assert {row[2] for row in rows if row[3] == "s2"} == {"0.15"}
    assert [chapter.tables[0].rows[-1][-1] for chapter in _load_history(stages)] == [0.15]

    mf.save(stages, copy := tmp_path / "copy.zarr")
    shutil.rmtree(*copy.glob("log0-*"))
    damaged = mf.load(copy)[1]
    assert (damaged.load, damaged.load_log) == (stages[1].load, None)
    assert "lost its curve" in damaged.warnings[-1]
