"""Runs whose scans, names or files have changed. The solver is replaced by the true fields."""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import napari_morphflow as mf
from napari_morphflow.cli import main
from napari_morphflow.pipeline import measuring, refine_series
from napari_morphflow.pipeline.engine.resources import Resources
from napari_morphflow.pipeline.result import GreyMatch
from napari_morphflow.pipeline.series import Series
from napari_morphflow.synthetic import Crack, make_pair

SIZE = 32
ONES = np.ones((4, 4, 4), np.float32)


@pytest.fixture(scope="module")
def pairs():
    """Scan 1 is whole. Scans 2 and 3 have a crack that opens by 1 and 1.5 voxels."""
    cracks = {1: [], 2: [Crack(opening=1, roughness=0)], 3: [Crack(opening=1.5, roughness=0)]}
    return {n: make_pair(SIZE, cracks=found, stage=n) for n, found in cracks.items()}


@pytest.fixture(scope="module")
def scans(pairs):
    """The reference, the three stages, and a scan of something else."""
    reference = pairs[1].reference
    return [reference, *(pair.deformed for pair in pairs.values()), reference[::-1].copy()]


def solver(pairs, solved):
    def solve(reference, deformed, parameters, *_, **__):
        for number, pair in pairs.items():
            if np.array_equal(pair.deformed, deformed.data):
                solved.append(number)
                field = np.rint(256 * pair.displacement) / 256
                known = {"shape": (SIZE,) * 3, "greys": GreyMatch(ONES, 0 * ONES, 8)}
                known |= {"reference": reference, "deformed": deformed, "parameters": parameters}
                half = (..., *[slice(None, None, 2)] * 3)
                coarse = mf.Result(displacement=field[half], mask=pair.mask[half], step=2, **known)
                return replace(
                    coarse, displacement=field, mask=pair.mask, step=1, coarser=(coarse,)
                )
        raise ValueError("The scans do not match.")

    return solve


@pytest.fixture
def solved(pairs, monkeypatch):
    solved = []
    monkeypatch.setattr(measuring, "solve_stage", solver(pairs, solved))
    return solved


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.zarr"


@pytest.fixture
def run(scans, path, solved):
    def run(*numbers, **options):
        solved.clear()
        return mf.estimate_series([scans[n] for n in (0, *numbers)], output=path, **options)

    return run


@pytest.fixture(scope="module")
def original(pairs, scans, tmp_path_factory):
    """The run of scans 1 and 2, with the crack rejected, and a state."""
    path = tmp_path_factory.mktemp("original") / "run.zarr"
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(measuring, "solve_stage", solver(pairs, []))
        stages = mf.estimate_series(
            scans[:3], labels=["a", "b"], loads=["1 kN", "2 kN"], output=path
        )
    cracks = [found.rejecting([1]) for found in mf.track_cracks(stages, sensitivity=2)]
    mf.save(stages, path, cracks=cracks, state={"mix": "C30"}, overwrite=True)
    return path


@pytest.fixture
def whole(original, path):
    return shutil.copytree(original, path)


def openings(stages):
    return [round(float(np.ptp(np.asarray(stage.displacement)[0])), 1) for stage in stages]


def flip(file):
    content = bytearray(file.read_bytes())
    content[len(content) // 3] ^= 4
    file.write_bytes(content)


def assert_the_users_work_is_kept(path, rejected):
    saved = mf.open_run(path, partial=True)
    assert (saved.complete, saved.damage, saved.state) == (True, [], {"mix": "C30"})
    assert [len(cracks.rejected) for cracks in saved.cracks] == rejected
    assert {cracks.sensitivity for cracks in saved.cracks} == {2}
    return saved


@pytest.mark.parametrize(("then", "anew"), [((1, 2, 3), [2, 3]), ((1,), [])])
def test_the_stages_before_a_bad_scan_are_kept(run, solved, path, then, anew):
    with pytest.raises(ValueError, match="Stage 2: The scans do not match"):
        run(1, 4, 3)
    run(*then)
    assert solved == anew
    assert openings(mf.open_run(path).stages) == [{1: 0, 2: 1, 3: 1.5}[n] for n in then]


def test_one_more_scan_solves_one_more_stage(whole, run, solved):
    with pytest.raises(ValueError, match="do not match"):
        run(1, 2, 4)
    assert len(mf.open_run(whole).cracks) == 2
    run(1, 2, 3)
    assert solved == [3]
    saved = assert_the_users_work_is_kept(whole, [0, 1, 1])
    assert [(s.label, s.load) for s in saved.stages] == [("a", 1), ("b", 2), ("Stage 3", None)]


@pytest.mark.parametrize(("then", "anew"), [((1, 3), [3]), ((1,), [])])
def test_a_finished_stage_is_given_up_only_on_request(whole, run, solved, then, anew):
    record = (whole / "zarr.json").read_bytes()
    with pytest.raises(FileExistsError, match="same scans up to stage 1 only"):
        run(*then)
    assert (whole / "zarr.json").read_bytes() == record
    assert openings(run(*then, overwrite=True)) == [0, 1.5][: len(then)]
    assert solved == anew


def test_overwriting_with_the_same_scans_solves_all_anew(whole, run, solved):
    run(1, 2, overwrite=True)
    assert solved == [1, 2]


def test_loads_and_labels_are_corrected_without_solving(whole, run, solved):
    assert [stage.load for stage in run(1, 2, loads=["3 N", "4 N"])] == [3, 4]
    run(1, 2, labels=["light", "heavy"])
    saved = assert_the_users_work_is_kept(whole, [0, 1])
    for one in (saved.stages[1], saved.stages[1].coarser[0], saved.cracks[1]):
        assert (one.label, one.load, one.load_unit) == ("heavy", 4, "N")
    assert (saved.cracks[1].rejected[0].first_stage, solved) == ("heavy", [])


def test_a_change_does_not_cost_an_unfinished_run_that_waits(whole, run):
    other = mf.Parameters(smoothness=2)
    with pytest.raises(ValueError, match="do not match"):
        run(1, 4, parameters=other, overwrite=True)
    with pytest.raises(FileExistsError, match="waits to replace it"):
        run(1, 2, loads=[3, 4])
    assert mf.load(whole, partial=True).parameters == other


@pytest.mark.parametrize(
    ("harm", "pattern", "lost", "anew"),
    [
        (flip, "stage1-*/0/c/0/0/0/0", "Stage 1 has lost its field", [1]),
        (
            Path.unlink,
            "coarse1-*/labels/mask/0/c/0/0/0",
            "Stage 1 has lost its coarser result",
            [1],
        ),
        (flip, "greys2-*/gain/c/0/0/0", "Stage 2 has lost its grey match", [2]),
    ],
)
def test_damage_is_named_and_only_its_stage_is_solved(
    whole, run, solved, harm, pattern, lost, anew
):
    harm(file := next(whole.glob(pattern)))
    part = mf.open_run(whole, partial=True)
    assert part.damage[0].startswith(f"{lost} ({file.relative_to(whole).parts[0]}/")
    assert (part.complete, len(part.stages)) == (False, 1 if "field" in lost else 2)
    assert [cracks.label for cracks in part.cracks] == [stage.label for stage in part.stages]
    assert openings(run(1, 2)) == [0, 1]
    assert solved == anew
    saved = assert_the_users_work_is_kept(whole, [0, 1])
    assert [(s.label, s.load, s.warnings) for s in saved.stages] == [("a", 1, ()), ("b", 2, ())]


def test_a_damaged_run_is_refused_with_an_offer(whole):
    flip(next(whole.glob("cracks2-*/opening/c/0")))
    (file,) = whole.glob("greys1-*/gain/zarr.json")
    file.write_text(file.read_text().replace("4", "3", 1))  # its shape
    named = r"Stage 1 has lost its grey match .*Stage 2 has lost its cracks \(cracks2-\w+/opening\)"
    with pytest.raises(ValueError, match=f"is damaged. {named}.*partial=True"):
        mf.load(whole)


def test_damaged_cracks_are_found_again_without_solving(whole, run, solved, scans, tmp_path):
    flip(next(whole.glob("cracks2-*/opening/c/0")))
    part = mf.open_run(whole, partial=True)
    assert "Rejections were lost" in part.damage[-1]
    assert part.cracks[1].table[0].mean_opening == pytest.approx(1, abs=0.05)
    mf.save(part.stages, tmp_path / "copy.zarr")
    assert mf.open_run(tmp_path / "copy.zarr").cracks[1].table == part.cracks[1].table
    run(1, 2)
    assert (solved, len(assert_the_users_work_is_kept(whole, [0, 0]).cracks[1])) == ([], 1)


def test_a_stage_that_was_saved_again_without_a_part_is_still_mended(whole, run, solved):
    shutil.rmtree(next(whole.glob("greys1-*")))
    mf.save(mf.load(whole, partial=True), whole, overwrite=True)
    assert "lacks its grey match" in mf.load(whole)[0].warnings[0]
    assert (run(1, 2)[0].warnings, solved) == ((), [1])


def test_an_interrupted_mending_keeps_the_later_stages(run, solved, path, monkeypatch):
    with pytest.raises(ValueError, match="do not match"):
        run(1, 2, 4)
    shutil.rmtree(next(path.glob("stage1-*")))
    with monkeypatch.context() as patch, pytest.raises(ValueError, match="Stage 1"):
        patch.setattr(measuring, "solve_stage", solver({}, []))
        run(1, 2, 3)
    assert (openings(run(1, 2, 3)), solved) == ([0, 1, 1.5], [1, 3])


def test_refining_keeps_the_previews_and_ends_in_shared_boxes(scans, path, solved, monkeypatch):
    def refined(preview, boxes, **_):
        return replace(preview, refined=tuple(boxes))

    def run(*numbers):
        series = Series([scans[n] for n in numbers], None, None, refine=True)
        return series.run(Resources(), path, False, None)

    monkeypatch.setattr(refine_series, "refine_stage", refined)
    with pytest.raises(ValueError, match="do not match") as caught:
        run(0, 1, 4)
    assert caught.value.finished[0].refined == ()
    first, second = run(0, 1, 2)
    assert first.refined == second.refined != ()
    assert solved == [1, 2]


def test_the_command_says_what_it_mended(whole, scans, solved, tmp_path, capsys):
    files = [tmp_path / f"{name}.npy" for name in "abc"]
    for file, scan in zip(files, scans, strict=False):
        np.save(file, scan)
    arguments = ["run", *map(str, files), "-o", str(whole), "--quiet"]
    next(whole.glob("stage2-*/0/c/0/0/0/0")).write_bytes(b"cut")
    assert main(["export", str(whole), "--partial"]) == 0
    assert "Note: Stage 2 has lost its field" in capsys.readouterr().out
    assert main(arguments) == 0
    printed = capsys.readouterr().out
    assert ("Stage 2 is solved again" in printed, "Saved to" in printed, solved) == (
        True,
        True,
        [2],
    )
    assert main(arguments) == 0
    assert "is unchanged" in capsys.readouterr().out
