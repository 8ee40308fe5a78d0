import pytest

import napari_morphflow as mf
from napari_morphflow.io.loads import in_one_unit, parse_load

NAMES = ["core_b", "core_c"]


@pytest.mark.parametrize(
    ("text", "load"),
    [
        ("10", (10, "")),
        (" 10 kN ", (10, "kN")),
        ("−2,5KN", (-2.5, "kN")),
        ("-2.5e3 N", (-2500, "N")),
        ("1.250,5 N", (1250.5, "N")),
        ("1,250.5", (1250.5, "")),
        ("1\u202f250,5\xa0N", (1250.5, "N")),
        ("0,125", (0.125, "")),
        ("3 N/mm²", (3, "MPa")),
        ("40 %", (40, "%")),
        ("200 cycles", (200, "cycles")),
    ],
)
def test_loads_as_people_type_them(text, load):
    assert parse_load(text) == load


@pytest.mark.parametrize("text", ["kN", "nan", "1e999", "1,250", "1.2.3", "5 10", "01.02.2024"])
def test_what_is_no_load_or_could_be_two_is_refused(text):
    with pytest.raises(ValueError, match=repr(text)):
        parse_load(text)


def test_units_are_converted_but_never_guessed():
    def common(*texts):
        return in_one_unit([text and parse_load(text) for text in texts])

    assert common("500 N", "1 kN", None, "2 kN") == ([0.5, 1, None, 2], "kN")
    assert common("5 kN", "10") == ([5, 10], "kN")
    for mixed in (("5 kN", "3 MPa"), ("5 kN", "7000 N", "9")):
        with pytest.raises(ValueError, match="one unit"):
            common(*mixed)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "table",
    [
        "Scan,Load (kN)\ncore_a,0\ncore_b,2.5\ncore_c,10\n",
        "Prüfung;7\r\n\r\nStufe;Kraft [kN];Weg [mm]\r\n1;2,5;0,1\r\n2;10;0,3\r\n;;\r\n",
        "sep=;\nScan;Last/kN\nCORE_C.vgi;10\nother;7\ncore_b.vgi;2,500\n",
        "Time\tForce\tStress\ns\tkN\tMPa\n60\t2,5\t1,1\n120\t10\t4,4\n",
        "Load (kN)\n2,5\n10\n",
        'Load step,Force (kN)\n1,"2,5"\n2,10\n',
        "0 kN\n2.5 kN\n10 kN\n",
        "1;2,5 kN\n2;10 kN\n",
    ],
)
def test_tables_as_spreadsheets_save_them(tmp_path, table, encoding):
    (tmp_path / "loads.csv").write_bytes(table.encode(encoding))
    assert mf.read_loads(tmp_path / "loads.csv", NAMES) == ["2.5 kN", "10 kN"]


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ("1,5\n2,5\n", "one number or two"),
        ("Scan;Load\nb;1.250\nc;2.500\n", "decimals or thousands"),
        ("5;0.1\n9;0.2\n", "Several columns"),
        ("Load\n1\n2\n3\n4\n", "4 loads for 2"),
        ("Load\n1\nbroken\n", "'broken'"),
        ("", "No column"),
        ("PK\x03\x04", "Save it as CSV"),
        ("1\n" * 2**20, "over 1 MB"),
    ],
    ids=range(8),
)
def test_an_ambiguous_table_is_refused(tmp_path, table, cause):
    (tmp_path / "loads.csv").write_text(table)
    with pytest.raises(ValueError, match=f"loads.csv: .*{cause}"):
        mf.read_loads(tmp_path / "loads.csv", NAMES)
