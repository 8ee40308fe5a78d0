import numpy as np
import pytest

import napari_morphflow as mf
from napari_morphflow.pipeline import measuring
from napari_morphflow.pipeline.saved import origins
from napari_morphflow.pipeline.series_inputs import repeat_warnings

SHAPE = (32, 32, 32)
SCANS = dict(zip("abc", np.random.default_rng(0).random((3, *SHAPE), "f4"), strict=True))
SCANS["B"] = SCANS["b"].copy()
SCANS["B"][0, 0, 0] += 1  # The same as b at its centre


def warnings_for(letters, chain=False):
    scans = [mf.Volume(SCANS[letter].copy()) for letter in letters]
    found = repeat_warnings(scans, [f"S{n}" for n in range(1, len(scans))], chain)
    return [" ".join(each).partition(" are ")[0].removeprefix("The scans of ") for each in found]


@pytest.mark.parametrize(
    ("letters", "chain", "named"),
    [
        ("abb", False, ["", "S2 and S1"]),
        ("abb", True, ["", ""]),
        ("aba", False, ["", ""]),
        ("aba", True, ["", "S2 and the reference"]),
        ("abcb", True, ["", "", "S3 and S1"]),
        ("abB", False, ["", ""]),
        ("aa", False, [""]),
    ],
)
def test_a_repeat_is_named_unless_the_engine_compares_the_two(letters, chain, named):
    assert warnings_for(letters, chain) == named


def test_scans_that_differ_at_their_centre_are_not_read(monkeypatch):
    monkeypatch.delattr(origins, "fingerprint")
    assert warnings_for("abc") == ["", ""]


def test_the_warning_is_announced_and_saved_once(tmp_path, monkeypatch):
    field = np.zeros((3, *SHAPE), "f4")
    still = mf.Result(displacement=field, mask=field[0] == 0, step=1, shape=SHAPE)
    monkeypatch.setattr(measuring, "solve_stage", lambda *_, **__: still)
    announced = []
    mf.estimate_series(
        [SCANS[letter] for letter in "abb"],
        labels=["5 kN", "10 kN"],
        output=tmp_path / "run.zarr",
        monitor=mf.Monitor(on_result=lambda _, result: announced.append(result)),
    )
    for first, second in (announced, mf.load(tmp_path / "run.zarr")):
        (warning,) = second.warnings
        assert warning.startswith("The scans of 10 kN and 5 kN are the same data")
        assert first.warnings == ()
