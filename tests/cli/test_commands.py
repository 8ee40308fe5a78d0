import csv
import os
import re
import signal
import subprocess
import sys

import numpy as np
import pytest
import tifffile
from matplotlib.image import imread

import napari_morphflow as mf
from napari_morphflow.cli import demo, main
from napari_morphflow.synthetic import Crack, make_pair

SIZE = 64
SCANS = ["load0.npy", "load5.npy", "load10.npy"]
QUICK = ["--end-level", "3", "--quiet"]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Three scans of 20 µm voxels: the last has a crack of 30 µm. run.zarr is their run."""
    folder = tmp_path_factory.mktemp("scans")
    whole = make_pair(SIZE, shift=(0.5, 0, 0))
    cracked = make_pair(SIZE, cracks=[Crack(opening=1.5)], stage=2)
    for name, scan in zip(SCANS, (whole.reference, whole.deformed, cracked.deformed), strict=True):
        np.save(folder / name, scan)
    options = ["--voxel-size", "20", "--loads", "5", "10", "--labels", "light", "=heavy", *QUICK]
    assert main(["run", str(folder / "load*.npy"), "-o", str(folder / "run.zarr"), *options]) == 0
    return folder


@pytest.fixture
def command(folder, monkeypatch, capsys):
    monkeypatch.chdir(folder)

    def command(*arguments):
        capsys.readouterr()
        return main([str(argument) for argument in arguments]), *capsys.readouterr()

    return command


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out.zarr"


def test_a_series_is_saved_with_its_cracks_and_scans(folder):
    run = mf.open_run(folder / "run.zarr")
    assert [(stage.label, stage.load) for stage in run.stages] == [("light", 5), ("=heavy", 10)]
    assert [stage.deformed.name for stage in run.stages] == ["load5", "load10"]
    assert [len(cracks) for cracks in run.cracks] == [0, 1]
    assert run.cracks[1].table[0].mean_opening == pytest.approx(30, abs=2)


def test_a_pair_shows_progress_and_prints_the_findings(command, out):
    code, printed, log = command("run", SCANS[0], SCANS[2], "-o", out, "--end-level", 3)
    assert code == 0
    assert "lengths are in voxels" in printed
    assert "Stage 1: one crack" in printed
    assert float(re.search(r"mean opening (\S+) voxels", printed)[1]) == pytest.approx(1.5, abs=0.1)
    assert 3 < len(re.findall(r"\d+% \w", log)) < 40

    record = (out / "zarr.json").read_bytes()
    code, again, _ = command("run", SCANS[0], SCANS[2], "-o", out, *QUICK)
    assert (code, "one crack" in again, "unchanged" in again) == (0, True, True)
    assert (out / "zarr.json").read_bytes() == record


def test_a_shells_order_of_the_scans_is_pointed_out(command, out):
    for scans, noted in [(sorted(SCANS), True), (SCANS, False)]:
        printed = command("run", *scans, "-o", out, "--memory-limit", "1kB")[1]
        assert ("not in the order of their numbers" in printed) == noted


def test_options_win_over_the_file_and_the_file_over_the_paper(command, out, tmp_path):
    file = tmp_path / "lab.toml"
    file.write_text("warps = 9\niterations = 8\nend_level = 3\n")
    options = ["--warps", 2, "--attachment", "auto", "--operators", "min,max,min", "--stabilise"]
    assert command("run", *SCANS[:2], "-o", out, "--paper", "--parameters", file, *options)[0] == 0
    assert mf.load(out).parameters == mf.Parameters.paper(
        warps=2,
        iterations=8,
        end_level=3,
        attachment=None,
        operators=("min", "max", "min"),
        stabilise=True,
    )


@pytest.mark.parametrize("name", ["run", "export", "demo"])
def test_help_lists_every_parameter(name, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([name, "--help"])
    shown = set(re.findall(r"--([a-z-]+)", capsys.readouterr().out))
    wanted = [*mf.Parameters.model_fields] * (name == "run") + ["quiet"]
    assert {option.replace("_", "-") for option in wanted} <= shown


def test_raw_files_with_a_mask(command, out, tmp_path):
    files = [tmp_path / name for name in ("a.raw", "b.raw", "mask.raw")]
    for scan, file in zip(SCANS[:2], files, strict=False):
        file.write_bytes(b"header" + np.load(scan).astype(">u2").tobytes())
    mask = np.zeros((SIZE,) * 3, np.uint8)
    mask[:, :, :30] = 255
    mask.tofile(files[2])
    layout = ["--shape", "64x64x64", "--dtype", ">u2", "--header-bytes", 6, "--mask", files[2]]
    assert command("run", *files[:2], "-o", out, *layout, "--voxel-size", "4,2,2", *QUICK)[0] == 0
    result = mf.load(out)
    assert result.voxel_size == (4, 2, 2)
    assert not result.mask[:, :, 15:].any()
    assert np.median(result.displacement[0][result.mask[...]]) == pytest.approx(0.5, abs=0.03)
    np.testing.assert_array_equal(result.deformed.data, np.load(SCANS[1]))


def test_one_4d_file_is_a_series(command, out, tmp_path):
    np.save(tmp_path / "series.npy", np.stack([np.load(scan) for scan in SCANS]))
    code, printed, _ = command("run", tmp_path / "series.npy", "-o", out, *QUICK)
    assert (code, "Stage 1: no crack" in printed, "Stage 2: one crack" in printed) == (0, 1, 1)
    np.testing.assert_array_equal(mf.load(out)[1].deformed.data, np.load(SCANS[2]))


def test_a_whole_test_is_run_from_its_folder(command, folder, out, tmp_path):
    test = tmp_path / "core [a]"
    test.mkdir()
    for scan, name in zip(SCANS, ("0kN", "0,5kN", "1kN"), strict=True):
        np.save(test / f"{name}.npy", np.load(folder / scan))
    preview = ["--end-level", "6", "--quiet"]
    code, printed, _ = command("run", test, "-o", out, "--exclude", ":,:,:16", *preview)
    assert code == 0 and "Reference: 0kN" in printed and "(load 0.5 kN)" in printed
    first, _ = mf.load(out)
    assert (first.label, first.load, first.load_unit) == ("0,5kN", 0.5, "kN")
    assert not first.mask[:, :, :4].any() and first.mask[8, 8, 4:12].all()

    (test / "loads.csv").write_text("Kraft [N]\n480,5\n990\n")
    options = ["--loads", test / "loads.csv", "--region", "8:56,:,:", "--overwrite", *preview]
    assert command("run", test / "*.npy", "-o", out, *options)[0] == 0
    assert command("export", out, tmp_path / "cracks.csv")[0] == 0
    header, whole, cracked = (tmp_path / "cracks.csv").read_text("utf-8-sig").splitlines()
    assert header.startswith("stage,load,crack,first stage,area (voxels²)")
    assert whole.startswith("Stage 1,480.5,,") and "No crack wider" in whole
    assert cracked.startswith("Stage 2,990,1,")


def test_curves_and_figures_are_exported(command, tmp_path):
    assert command("export", "run.zarr", tmp_path / "zz.csv", "--curve", "ZZ")[0] == 0
    with (tmp_path / "zz.csv").open(encoding="utf-8-sig") as file:
        strains = [float(row["All: Mean strain zz"]) for row in csv.DictReader(file)]
    assert strains == pytest.approx([0, 1.5 / SIZE], abs=2e-3)
    code, _, log = command("export", "run.zarr", tmp_path / "g.csv", "--curve", "opening")
    assert code == 2 and "no scanline" in log
    assert (
        command("export", "run.zarr", tmp_path / "3d.svg", "--figure", "--map", "opening")[0] == 0
    )
    assert "Crack opening (µm)" in (tmp_path / "3d.svg").read_text("utf-8")


def test_refining_gives_full_resolution_around_the_crack(command, out):
    assert command("run", *SCANS, "-o", out, "--refine", *QUICK)[0] == 0
    run = mf.open_run(out)
    assert [stage.step for stage in run.stages] == [1, 1]
    assert run.stages[0].refined == run.stages[1].refined != ()
    assert not list(out.glob("scratch*"))
    assert run.cracks[1].table[0].mean_opening == pytest.approx(1.5, abs=0.1)


# Pauses as the second stage begins, so that the signal always arrives in the middle of the run.
PAUSING_RUN = """
import signal, sys, time
from napari_morphflow.cli import console, main

def pause(self, fraction, message):
    if message.startswith("Stage 2"):
        print("paused", flush=True)
        time.sleep(300)

signal.signal(signal.SIGINT, signal.default_int_handler)
console._Log.__call__ = pause
sys.exit(main(sys.argv[1:]))
"""


@pytest.mark.parametrize("ctrl_c", [False, True])
def test_an_interrupted_run_goes_on_from_its_finished_stage(command, out, ctrl_c):
    if ctrl_c and sys.platform == "win32":
        pytest.skip("Windows cannot send Ctrl-C to one process")
    arguments = ["run", *SCANS, "-o", str(out), "--end-level", "3"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", PAUSING_RUN, *arguments], **pipes) as process:
        assert any(line.strip() == b"paused" for line in process.stdout)
        process.send_signal(signal.SIGINT) if ctrl_c else process.kill()
        log = process.stderr.read().decode()
    if ctrl_c:
        assert process.returncode == 130
        assert re.fullmatch("napari-morphflow: interrupted. The same command goes on.*\n", log)

    code, _, error = command("export", out)
    assert (code, "not finished" in error, "--partial" in error) == (2, True, True)
    assert "Stage 1: no crack" in command("export", out, "--partial")[1]
    code, _, error = command(*arguments, "--smoothness", 2)
    assert (code, "smoothness (1.0, now 2.0)" in error, "--overwrite" in error) == (2, True, True)

    code, printed, log = command(*arguments)
    assert (code, "Stage 2: one crack" in printed) == (0, True)
    assert not re.search("Stage 1: (?!Finding cracks)", log)
    np.testing.assert_allclose(
        mf.load(out)[1].displacement, mf.load("run.zarr")[1].displacement, atol=1e-4
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([SCANS[0]], "at least one deformed scan"),
        ([SCANS[0], "lost.tif"], "lost.tif does not exist"),
        ([*SCANS, "--end-level", "4"], "multiple of 3"),
        ([*SCANS, "--pyramid", "cone"], "pyramid is 'cone'"),
        ([*SCANS, "--voxel-size", "12 5"], "'12 5' is not a size"),
        ([*SCANS, "--voxel-size", "-1"], "positive number"),
        ([*SCANS, "--shape", "4,4"], "not a shape"),
        ([*SCANS, "--loads", "1"], "1 loads for 2 stage"),
        ([*SCANS, "--sensitivity", "0"], "from 0.1 to 10"),
        ([*SCANS, "--memory-limit", "lots"], "lots"),
        ([*SCANS, "--parameters", "lost.toml"], "no parameter file"),
        ([*SCANS, "--parameters", SCANS[0]], "cannot read"),
        ([*SCANS, "--colour"], "unrecognized arguments: --colour"),
        ([*SCANS, "-o", "run.zarr"], "another run.*--overwrite"),
        ([*SCANS, "-o", ".", "--overwrite"], "never replaced"),
    ],
)
def test_bad_input_is_one_line_and_code_2(command, out, arguments, message):
    code, _, error = command("run", "-o", out, *arguments)
    assert code == 2
    assert re.fullmatch(f"napari-morphflow: error: .*{message}.*\n", error)
    assert not out.exists()


def test_a_failing_system_is_code_3(command, out, monkeypatch):
    def refuse(source, target):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "replace", refuse)
    code, _, error = command("run", *SCANS, "-o", out)
    assert code == 3
    assert re.fullmatch("napari-morphflow: error: The disk of .* is full.*\n", error)


def test_a_fault_is_code_1_and_has_a_traceback_on_request(command, monkeypatch):
    monkeypatch.setattr(demo, "sample_series", lambda: 1 / 0)
    code, _, error = command("demo", "--no-window", "--quiet")
    assert (code, error.count("\n"), "ZeroDivisionError" in error) == (1, 1, True)
    with pytest.raises(ZeroDivisionError):
        command("demo", "--no-window", "--traceback")


def test_export_of_totals_plots_and_rejected_cracks(command, tmp_path):
    saved, run = mf.open_run("run.zarr"), tmp_path / "run.zarr"
    mf.save(saved.stages, run, cracks=[cracks.rejecting([1]) for cracks in saved.cracks])
    code, printed, _ = command(
        "export", run, tmp_path / "t.csv", "--totals", "--sensitivity", "0.9"
    )
    assert code == 0 and "Note: Still rejected: crack 1." in printed
    with (tmp_path / "t.csv").open(encoding="utf-8-sig") as file:
        rows = [(row["number of cracks"], row["rejected cracks"]) for row in csv.DictReader(file)]
    assert rows == [("0", "0"), ("0", "1")]
    assert command("export", "run.zarr", tmp_path / "p.svg", "--plot", "histogram")[0] == 0
    assert "Crack area (mm²)" in (tmp_path / "p.svg").read_text("utf-8")


def test_export_chooses_by_the_ending(command, tmp_path):
    names = ["map.tif", "cracks.csv", "field.vti", "cracks.stl", "plot.svg", "report.html"]
    code, printed, _ = command("export", "run.zarr", *(tmp_path / n for n in names), "--map", "zz")
    assert code == 0
    assert {*printed.splitlines()} == {f"Wrote {file}" for file in tmp_path.iterdir()}
    assert len(printed.splitlines()) == 8
    stages = mf.load("run.zarr")
    expected = [np.asarray(stage.strain("zz")) for stage in stages]
    np.testing.assert_allclose(tifffile.imread(tmp_path / "map.tif"), expected, atol=1e-6)
    with (tmp_path / "cracks.csv").open(encoding="utf-8-sig") as file:
        whole, row = csv.DictReader(file)
    assert (whole["stage"], whole["crack"]) == ("light", "")
    assert float(row["mean opening (µm)"]) == pytest.approx(30, abs=2)


def test_export_of_one_stage_and_of_regions(command, tmp_path):
    labels, regions = tmp_path / "labels.tif", tmp_path / "regions.tif"
    assert command("export", "run.zarr", labels, "--map", "labels", "--stage", 2)[0] == 0
    np.testing.assert_array_equal(tifffile.imread(labels), mf.open_run("run.zarr").cracks[1].labels)
    assert command("export", "run.zarr", regions, "--regions")[0] == 0
    covered = tifffile.imread(regions)[::2, ::2, ::2] > 0
    assert covered[tifffile.imread(labels) > 0].all()
    assert covered.mean() < 0.5

    for arguments, message in [
        ([labels], "--overwrite"),
        ([tmp_path / "a.tif", "--stage", 3], "stages 1 to 2"),
        ([tmp_path / "a.xls"], "End the name with"),
    ]:
        code, _, error = command("export", "run.zarr", *arguments)
        assert (code, message in error) == (2, True)


DEMO_WITHOUT_QT = """
import runpy, sys
sys.modules.update(dict.fromkeys(["napari", "qtpy", "PyQt6", "PySide6", "PyQt5"]))
runpy.run_module("napari_morphflow", run_name="__main__")
"""


def test_the_demo_needs_no_display_no_qt_and_no_micro_sign(tmp_path):
    environment = os.environ | {"QT_QPA_PLATFORM": "offscreen", "PYTHONIOENCODING": "ascii"}
    done = subprocess.run(
        [sys.executable, "-c", DEMO_WITHOUT_QT, "demo"],
        cwd=tmp_path,
        env=environment,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert re.findall(r"Stage \d: (\w+) crack", done.stdout) == ["no", "five", "four", "two"]
    assert [file.name for file in tmp_path.iterdir()] == ["morphflow-demo.png"]
    red, _, blue, _ = np.moveaxis(imread(tmp_path / "morphflow-demo.png"), -1, 0)
    # The strain is the only colour: none to speak of in the first panel, a crack in the last.
    first, *_, last = np.array_split((red - blue > 0.3)[:, : int(0.9 * red.shape[1])], 4, axis=1)
    assert last.sum() > 1000 > 10 * first.sum()
