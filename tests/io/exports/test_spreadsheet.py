import csv

import numpy as np
import pytest

from napari_morphflow.io.exports.spreadsheet import write_csv


def read(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.reader(file))


@pytest.mark.parametrize("text", ["=1+1", "+1", "-5 kN", "@SUM(A1)", " =1+1", "\t=1", "\r=1"])
def test_text_that_looks_like_a_formula_stays_text(tmp_path, text):
    write_csv(tmp_path / "t.csv", [text], [[text]])
    assert read(tmp_path / "t.csv") == [["'" + text], ["'" + text]]


def test_numbers_stay_numbers_and_other_text_is_unchanged(tmp_path):
    row = [-1.5, np.float32(0.25), np.int64(-3), None, np.nan, 'a, "b"\nc', "38 µm"]
    write_csv(tmp_path / "t.csv", list("abcdefg"), [row])
    assert read(tmp_path / "t.csv")[1] == ["-1.5", "0.25", "-3", "", "", 'a, "b"\nc', "38 µm"]


def test_a_file_is_only_replaced_when_asked(tmp_path):
    path = tmp_path / "t.csv"
    write_csv(path, ["first"], [])
    with pytest.raises(FileExistsError):
        write_csv(path, ["second"], [])
    assert read(path) == [["first"]]
    write_csv(path, ["second"], [], overwrite=True)
    assert read(path) == [["second"]]
