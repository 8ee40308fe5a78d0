import pytest

import napari_morphflow as mf


@pytest.mark.parametrize(
    "parameters",
    [
        mf.Parameters(),
        mf.Parameters.paper(end_level=6, start_level=12),
        mf.Parameters(operators=("min", "max", "min"), attachment=1e-7, smoothness=1 / 3),
    ],
)
def test_a_file_holds_every_setting(tmp_path, parameters):
    mf.write_parameters(parameters, tmp_path / "a.toml")
    assert mf.read_parameters(tmp_path / "a.toml") == parameters


def test_auto_stands_for_the_default(tmp_path):
    (tmp_path / "a.toml").write_text('end_level = "auto"\nwarps = 7\nrigid = "auto"')
    assert mf.read_parameters(tmp_path / "a.toml") == mf.Parameters(warps=7)


def test_nothing_is_overwritten_unasked(tmp_path):
    path = tmp_path / "a.toml"
    mf.write_parameters(mf.Parameters(warps=7), path)
    with pytest.raises(FileExistsError):
        mf.write_parameters(mf.Parameters(), path)
    assert mf.read_parameters(path).warps == 7


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_a_file_as_people_save_it(tmp_path, encoding, line_end):
    lines = ["# 20 µm", "", " End-Level\xa0= 6 ", "PYRAMID = 'Haar'", 'attachment = "Auto"']
    (tmp_path / "a.toml").write_bytes(line_end.join(lines).encode(encoding))
    assert mf.read_parameters(tmp_path / "a.toml") == mf.Parameters(end_level=6, pyramid="haar")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("warps = 2\nsmoothness = 1,5\n", "cannot read 'smoothness = 1,5'.*line 2"),
        ("smothness = 2", "smothness is unknown"),
        ("end_level = 4", "end_level is 4.*multiple of 3"),
        ("warps = 2\nWarps = 3", "twice"),
        ("# nothing", "states no setting"),
        pytest.param("warps = " + "[\n" * 5000 + "]" * 5000, "nested too deeply", id="lists"),
        pytest.param("warps = " + "{a=" * 5000, "nested too deeply", id="tables"),
        pytest.param('"#".' + "a." * 50_000 + "a = 1", "nested too deeply", id="keys"),
        pytest.param("warps = " + "9" * 5000, "cannot read", id="digits"),
        pytest.param("# a\n" * 100_000, "too large", id="length"),
        ("operators = [[['min']]]", "operators is"),
    ],
)
def test_a_bad_file_is_named_with_the_cause(tmp_path, text, message):
    (tmp_path / "a.toml").write_text(text)
    with pytest.raises(ValueError, match=rf"a\.toml.*{message}"):
        mf.read_parameters(tmp_path / "a.toml")
