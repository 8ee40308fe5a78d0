import zipfile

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
        "Scan\tTravel\tForce\n\tmm\tkN\nb\t0.1\t2.500\nc\t0.3\t10.000\n",
        "Time_s,Stress_MPa,Force_kN\n0,0,0\n60,1,2.5\n120,4,10\n",
        "Cell pressure (kPa),Ch 2 Force (kN),Force set point (kN)\n90,2.5,3\n90,10,11\n",
        "Load line displacement [mm];Load rate [N/s];F in kN\n0,1;5;2,5\n0,2;5;10\n",
        "Force (kN),Force (N)\n2.5,2500\n10,10000\n",
        "Scan,Load (kN)\nb,2.5\nc,10\nMaximum,10\nExported by the lab on Monday\n",
        "Scan,Load (kN)\nunloaded,\nb,2.5\nc,10\n",
        'Time,"Travel\n(mm)","Force\n(kN)"\n60,0.1,2.5\n120,0.2,10\n',
        "Time,Force (kN)\ns,-\n60,2.5\n120,10\n",
        "# time force_kN\n6.0e+01 2.5e+00\n1.2e+02 1.0e+01\n",
        "Run time (s)   Axial force (kN)\n   60   2,5\n  120   10\n",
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
        ("Scan\tLoad\nb\t1.250\nc\t2.500\n", "1.25 or 1250. Choose with `decimal`"),
        ("Load\n1,250\n2,500\n", "decimals or thousands"),
        ("Scan,Load\nb,2,5\nc,7,5\n", "more columns than titles"),
        ("Left (kN),Right (kN)\n1,2\n3,4\n", r'1 "Left \(kN\)", 2 "Right.*`column`'),
        ("Scan,Cell pressure (MPa),Time (s)\nb,5,60\nc,5,120\n", "No column holds loads"),
        ("Scan,Travel (mm),Force (N)\nb,0.1,\nc,0.2,\n", "No column holds loads"),
        ("Load\n5\n10\n0\n", "a row too many.*`holds`"),
        ("Scan,Load\nreference,0\nb,5\n", "a stage has none"),
        ("Scan,Load\ncore_c,5\ncore_d,9\n", "names core_c, but not core_b"),
        ("Scan,Load\ncore_b,5\ncore_c,9\ncore_b,7\n", "core_b stands in several rows"),
        ("Sample,Load\nA,1\nA,2\nB,3\nB,4\n", "Sample A.*Sample B.*`table`"),
        ("A\nt (s),F (N)\n1,5\n2,6\n\nB\nt (s),F (N)\n1,7\n2,8\n", "line 3, A.*line 8, B"),
    ],
    ids=range(19),
)
def test_an_ambiguous_table_is_refused(tmp_path, table, cause):
    (tmp_path / "loads.csv").write_text(table)
    with pytest.raises(ValueError, match=f"loads.csv: .*{cause}"):
        mf.read_loads(tmp_path / "loads.csv", NAMES)


def test_a_file_too_large_for_the_memory_is_refused(tmp_path):
    with open(tmp_path / "log.csv", "wb") as file:
        file.truncate(2**27 + 1)
    with pytest.raises(ValueError, match="over 128 MB"):
        mf.read_loads(tmp_path / "log.csv", NAMES)


MACHINES = {
    "deben": (
        '"Sample : 7"\n"Span : 10,0"\n"Point","Elongation","Force","Position","Code"\n'
        "60,.1,2500,1.1,0\n120,.2,10000,1.2,0\n0,0,0,0,1\n"
    ),
    "instron": (
        'Results Table 1\n,Load at Break,Modulus\n,(N),(MPa)\n"1","9000","31"\n"2","8000","30"\n\n'
        "Time,Extension,Compressive load\n(s),(mm),(N)\n"
        '"60","0.1","2,500.0"\n"120","0.2","10,000"\n'
    ),
    "zwick": (
        '"Kraftaufnehmer";"Xforce"\n"Vorkraft";10;"N"\n"Prüfzeit";"Standardweg";"Standardkraft"\n'
        '"s";"mm";"N"\n0;0;10,2\n60;1e-001;2500\n120;0,2;10000\n'
    ),
    "mts": "MTS793|MPT|DEU|1|2|,|.|:|49|1|1|A\n"
    + "".join(
        f"\nDatenerfassung\t\tZeit:\t{t}\ts\nLaufzeit\tCh 1 Kraft\ns\tN\n{t}\t{f}\n{t + 1}\t{f}\n"
        for t, f in ((0, "0"), (60, "2.500"), (120, "10.000"))
    )
    + "\nDatenerfassung\t\tZeit:\t122\ts\nCh 1 Kraft\nN\n10.000\n0\n",
    "hbm": (
        "HBM_CATMAN_DATAFILE_40\n\n03.03.2025\n10:00\nCHANNELS: 2\nSEPARATOR: 9\nMAXLINES: 2\n\n"
        "Time  1 - default sample rate\tU10M\ns\tN\n"
        "T0 =03.03.2025 10:00:00\tT0 =03.03.2025 10:00:00"
        "\ndt =60000 ms\tdt =60000 ms\n-\tForce transducer\n0\t12\n\n60\t2500,0\t\n120\t10000,0\t\n"
    ),
    "labview": (
        "LabVIEW Measurement,\nSeparator,Comma\nDecimal_Separator,.\n***End_of_Header***,\n,\n"
        "Channels,2,,\nY_Unit_Label,Volts,Newtons,\nX0,0,0,\n***End_of_Header***,,,\n"
        "X_Value,Untitled,Untitled 1,Comment\n60,1.000,2500.000\n120,2.000,10000.000,cracked\n"
    ),
}


@pytest.mark.parametrize("machine", MACHINES)
def test_files_as_testing_machines_export_them(tmp_path, machine):
    (tmp_path / "test.txt").write_bytes(MACHINES[machine].replace("\n", "\r\n").encode("cp1252"))
    loads = mf.read_loads(tmp_path / "test.txt", NAMES)
    unit = "" if machine == "deben" else " N"
    assert loads == [f"2500{unit}", f"10000{unit}"]
    assert f'column "{loads.log.load_column}" of test.txt' in loads.notes[0]


@pytest.mark.parametrize(
    ("table", "choice", "loads"),
    [
        ("Left (kN),Right (kN)\n1,2\n3,4\n", {"column": "right"}, ["2 kN", "4 kN"]),
        ("Force (N),Weg [mm]\n1,2\n3,4\n", {"column": "Weg [mm]"}, ["2 mm", "4 mm"]),
        ("5;0.1\n9;0.2\n", {"column": 1}, ["5", "9"]),
        ("Load\n1.250\n2.500\n", {"decimal": ","}, ["1250", "2500"]),
        ("Load\n1.250\n2.500\n", {"decimal": "."}, ["1.25", "2.5"]),
        ("Weg\tLast\n0,1\t1.250\n0,2\t2.500\n", {}, ["1250", "2500"]),
        ("Sample,Load\nA,1\nA,2\nB,3\nB,4\n", {"table": "sample b"}, ["3", "4"]),
        ("Load\n5\n10\n0\n", {"holds": [1, 2]}, ["5", "10"]),
        ("Load\n0\n10\n0\n", {}, ["10", "0"]),
        ("Scan,Load\na,0\nb,n/a\nc,7\n", {}, [None, "7"]),
        ("Scan,Travel (mm)\nb,0.1\nc,0.2\n", {}, ["0.1 mm", "0.2 mm"]),
        ("Confining (MPa),Axial stress (MPa)\n20,60\n20,90\n", {}, ["60 MPa", "90 MPa"]),
    ],
)
def test_a_choice_or_the_rest_of_the_table_settles_it(tmp_path, table, choice, loads):
    (tmp_path / "loads.csv").write_text(table)
    assert mf.read_loads(tmp_path / "loads.csv", NAMES, **choice) == loads


def test_the_sheets_of_a_workbook_are_its_tables(tmp_path):
    def sheet(name, *loads):
        cells = ['office:value-type="string"><text:p>Force (kN)</text:p>']
        cells += [f'office:value-type="float" office:value="{load}">' for load in loads]
        rows = "".join(
            f"<table:table-row><table:table-cell {cell}</table:table-cell></table:table-row>"
            for cell in cells
        )
        return f'<table:table table:name="{name}">{rows}</table:table>'

    with zipfile.ZipFile(tmp_path / "loads.ods", "w") as book:
        book.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        book.writestr("META-INF/manifest.xml", "<manifest/>")
        book.writestr("content.xml", sheet("Core 6", 1, 2) + sheet("Core 7", 1.125, 2.375))
    with pytest.raises(ValueError, match=r"Core 6.*Core 7"):
        mf.read_loads(tmp_path / "loads.ods", NAMES)
    assert mf.read_loads(tmp_path / "loads.ods", NAMES, table="Core 7") == ["1.125 kN", "2.375 kN"]
