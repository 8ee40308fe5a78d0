import numpy as np
import pytest

import napari_morphflow as mf
from napari_morphflow.cli import export, main, run
from napari_morphflow.cli.settings import chosen_parameters


@pytest.fixture
def parse(monkeypatch, capsys):
    """Return the options that a command gets, or else its error."""
    seen = []
    for module in (run, export):
        monkeypatch.setattr(module, "execute", seen.append)

    def parse(option, *words):
        is_export = option in ("--map", "--gauge")
        start = ["export", "run.zarr"] if is_export else ["run", "a", "b", "-o", "run.zarr"]
        return capsys.readouterr().err if main([*start, option, *words]) else seen.pop()

    return parse


@pytest.mark.parametrize(
    ("option", "spellings", "value"),
    [
        ("voxel-size", ["12.5", "12,5", "12.5um", "12,5 µm", "0.0125MM", "1.25e4nm"], 12.5),
        ("voxel-size", ["1,625", "1.625 microns"], 1.625),
        (
            "voxel-size",
            ["25,2.5,2", "25x2,5x2", "25; 2,5; 2 um", "(25, 2.5, 2)", "0.025mm X 2.5um X 2um"],
            [25, 2.5, 2],
        ),
        ("shape", ["5,60,700", "5x60X700", "5 × 60 × 700", "[5, 60,700]"], [5, 60, 700]),
        ("sensitivity", ["1,5", "1.5"], 1.5),
        ("memory-limit", ["1,5GB"], "1.5GB"),
        ("map", ["ZZ", "zz"], "zz"),
        ("map", ["XY", "yx"], "yx"),
        ("map", ["von Mises", "Von-Mises", "vonmises"], "von_mises"),
        ("gauge", ["80", "80,0", "80um", "0,08 mm"], 80),
    ],
)
def test_each_spelling_gives_the_same_value(parse, option, spellings, value):
    for text in spellings:
        assert getattr(parse(f"--{option}", text), option.replace("-", "_")) == value, text


def test_values_may_start_with_a_minus(parse):
    options = parse("--loads", "-2.5e3", "-1,5", "−4", "--labels", "-2kN", "b", "c", "-q")
    assert [float(load) for load in options.loads] == [-2500, -1.5, -4]
    assert (options.labels, options.quiet) == (["-2kN", "b", "c"], True)


@pytest.mark.parametrize(
    ("option", "text", "message"),
    [
        ("--loads", "1,500", "Write 1500 or 1.500"),
        ("--memory-limit", "1,500MB", "Write 1500 or 1.500"),
        ("--voxel-size", "12.5kg", "not a size"),
        ("--voxel-size", "12.5,25", "not a size"),
        ("--voxel-size", "", "not a size"),
        ("--gauge", "8 kg", "not a length"),
        ("--map", "ZW", "invalid choice: 'ZW'"),
    ],
)
def test_a_doubtful_value_is_refused(parse, option, text, message):
    assert message in parse(option, text)


def test_every_setting_takes_auto_and_a_decimal_comma(parse):
    for name, field in mf.Parameters.model_fields.items():
        if field.annotation is not bool:
            options = parse(f"--{name.replace('_', '-')}", "Auto", "--paper")
            assert getattr(chosen_parameters(options), name) == field.default
    assert chosen_parameters(parse("--smoothness", "1,5")).smoothness == 1.5
    with pytest.raises(ValueError, match="iterations is '1,000'"):
        chosen_parameters(parse("--iterations", "1,000"))


@pytest.mark.parametrize(
    ("dtype", "spellings"),
    [
        ("<u2", ["UINT16", " UInt16", "U2", "u16", "16-bit", "16-bit Unsigned", "unsigned short"]),
        (">u2", [">U2", ">uint16", "uint16be", "uint16 big-endian"]),
        ("<i2", ["Int16", "16-bit signed"]),
        ("<f4", ["FLOAT32", "f32", "32-bit Real"]),
        ("<u4", ["32-bit unsigned"]),
        ("i1", ["8-bit signed"]),
    ],
)
def test_a_type_in_any_spelling(tmp_path, dtype, spellings):
    voxels = np.arange(-12, 12).reshape(2, 3, 4).astype(dtype)
    voxels.tofile(tmp_path / "a.raw")
    for spelling in spellings:
        scan = mf.read_volume(tmp_path / "a.raw", shape=(2, 3, 4), dtype=spelling)
        np.testing.assert_array_equal(scan.data, voxels, err_msg=spelling)
