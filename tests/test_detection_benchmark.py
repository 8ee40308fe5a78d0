import importlib
import json
from functools import partial
from pathlib import Path

import numpy as np
import pytest

from napari_morphflow.synthetic.cases import KINDS


@pytest.fixture
def script(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "benchmarks")
    return importlib.import_module


@pytest.mark.parametrize(
    ("name", "before", "after", "verdicts"),
    [
        ("far", [0.02, 0.05, 0.1, 0.03], [0.03, 0.062, 0.111, 0.04], ["worse"]),
        ("far", [0.03, 0.062, 0.111, 0.04], [0.02, 0.05, 0.1, 0.03], ["better"]),
        ("far", [0.1] * 4, [0.105] * 4, []),
        ("far", [0.1] * 4, [0.1, 0.1, 0.1, np.nan], ["worse"]),
        ("false", [0, 0, 0, 0], [0, 1, 0, 0], ["worse?"]),
        ("found", [1, 1, 1, 1, 1], [0, 0], ["worse"]),
        ("found", [1], [0], ["worse?"]),
        ("within", [100, 99], [92, 91], []),
        ("within", [100, 99], [72, 71], ["worse"]),
        ("warned", [0, 0], [1, 1], ["changed"]),
    ],
)
def test_a_change_is_told_from_luck(script, name, before, after, verdicts):
    runs = ([{name: value} for value in values] for values in (before, after))
    assert [verdict for verdict, _ in script("detection_figures").changes(*runs)] == verdicts


def test_a_case_is_kept_until_the_generator_changes(script, monkeypatch, tmp_path):
    cases, made = script("detection_cases"), []

    def counted(seed):
        made.append(seed)
        return KINDS["hairline"](seed, size=24)

    monkeypatch.setattr(cases, "KINDS", {"small": counted})
    fresh, kept = (cases.fetch("small", 1, tmp_path) for _ in range(2))
    np.testing.assert_equal(kept, fresh)
    assert made == [1]
    monkeypatch.setattr(cases, "fingerprint", lambda: "other code")
    cases.fetch("small", 1, tmp_path)
    assert made == [1, 1]
    assert len(list(tmp_path.iterdir())) == 1


def test_the_benchmark_fails_against_better_figures(script, monkeypatch, tmp_path, capsys):
    small = {"small": partial(KINDS["hairline"], size=48)}
    monkeypatch.setattr(script("detection_cases"), "KINDS", small)
    main, file = script("detection").main, tmp_path / "saved.json"
    common = ["small", "--seeds", "2", "--cache", str(tmp_path)]
    assert main([*common, "--save", str(file)]) == 0
    saved = json.loads(file.read_text())
    for run in saved["runs"]["small"]:
        assert (run["found"], run["false"]) == (1, 0)
        run["far"] -= 0.005
    file.write_text(json.dumps(saved))
    assert main([*common, "--against", str(file)]) == 1
    assert "worse: 1\n  small: far" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["hair"], "no kind hair"),
        (["--seeds", "0"], "1 or more"),
        (["--against", __file__], "--save"),
    ],
)
def test_bad_arguments_are_named(script, capsys, arguments, message):
    with pytest.raises(SystemExit):
        script("detection").main(arguments)
    assert message in capsys.readouterr().err.splitlines()[-1]
