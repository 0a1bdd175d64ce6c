import csv
import gzip
import subprocess
import sys
import zipfile

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from sb3_vac.tables import read_table, write_csv

pandas = pytest.importorskip("pandas")

NAMES = ["ward", "pulse", "done"]
CLEAN = "ward,pulse,done\nSüd,1234.5,0\nNone,-0.25,1\nSüd,80,0\n"
SEMICOLONS = "ward;pulse;done\nSüd;1234,5;0\nNone;-0,25;1\nSüd;80;0\n"
FRAME = pandas.DataFrame({"ward": ["Süd", "None", "Süd"], "pulse": [1234.5, -0.25, 80], "done": [0, 1, 0]})


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "t.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(tmp_path / "t.csv", **options)

    return read


def assert_clean(table):
    assert [column.lower() for column in table.columns] == NAMES
    codes, labels = table.labels(table.require("ward"))
    assert (codes.tolist(), labels) == ([1, 0, 1], ["None", "Süd"])
    assert table.numbers(table.require("pulse")).tolist() == [1234.5, -0.25, 80]
    assert table.flags(table.require("done")).tolist() == [False, True, False]


SAVED = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")},
    "gzip": gzip.compress(SEMICOLONS.encode("utf-16"), mtime=0),
    "tabs": CLEAN.replace(",", "\t"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "semicolons": SEMICOLONS,
    "declared": "sep=;\n" + SEMICOLONS,
    "thousands": SEMICOLONS.replace("1234,5", "1.234,5"),
    "quoted commas": CLEAN.replace("1234.5", '"1234,5"').replace("-0.25", '"−0,25"'),
    "words": CLEAN.replace(",0\n", ",FALSE\n").replace(",1\n", ",Wahr\n"),
    "title": "Visits, March\n\n" + SEMICOLONS,
    "padded title": "Visits,,\n,,\n" + CLEAN,
    "empty rows": CLEAN.replace("\nNone", "\n\n,,\n  \n , ,\nNone") + ",,\n",
    "spaces": CLEAN.replace(",", " , ").replace("ward", "WARD"),
    "trailing separators": CLEAN.replace("0\n", "0,\n"),
    "index": FRAME.to_csv(),
    "index twice": FRAME.reset_index(names="Unnamed: 0").to_csv(),
}


@pytest.mark.parametrize("names", [NAMES, []], ids=["expected", "unexpected"])
@pytest.mark.parametrize("way", SAVED)
def test_ways_of_saving_text(read, way, names):
    assert_clean(read(SAVED[way], names=names))


def test_what_was_detected_is_noted(read):
    notes = " ".join(read(("Visits\n" + SEMICOLONS).encode("cp1252")).notes)
    assert "line 2" in notes and "decimal commas" in notes and "Windows-1252" in notes
    assert read(CLEAN).notes == []


def test_typed_sources(tmp_path):
    FRAME.set_index("ward").to_parquet(tmp_path / "t.parquet")
    with pandas.ExcelWriter(tmp_path / "t.xlsx") as book:
        pandas.DataFrame({"About": ["Visits"]}).to_excel(book, sheet_name="Notes", index=False)
        FRAME.to_excel(book, sheet_name="Data", startrow=3)
        book.sheets["Data"]["A1"] = "Visits in March"
    for source in (FRAME, FRAME.convert_dtypes(), tmp_path / "t.parquet", tmp_path / "t.xlsx"):
        assert_clean(read_table(source, names=NAMES))
    assert read_table(tmp_path / "t.xlsx", sheet="Data").where(1) == "row 6"
    with pytest.raises(ValueError, match="Set `sheet` to one of 'Notes', 'Data'"):
        read_table(tmp_path / "t.xlsx")
    with pytest.raises(ValueError, match="`separator` does not apply to a Parquet file"):
        read_table(tmp_path / "t.parquet", separator=";")


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("x,8O,0", "line 9, column `pulse`: '8O' is not a number"),
        ("x,,0", "line 9, column `pulse`: the cell is empty"),
        ("x", "line 9, column `pulse`: the cell is empty"),
        ("x,inf,0", "line 9, column `pulse`: inf is not finite"),
        ("x,1,5,0", "line 9: has 4 cells, but the header has 3"),
        ('"x,1,0', "line 9: a quote opens"),
    ],
)
def test_errors_name_the_files_own_line(read, row, message):
    with pytest.raises(ValueError, match=message):
        read(f'Title\n\nward,pulse,done\n"two\nlines",1,0\n\n,,\ny,2,0\n{row}\nz,3,1\n').numbers("pulse")


def test_a_late_long_row_and_a_late_accent(read):
    body = "a,b\n" + "1234567890,x\n" * 90_000
    with pytest.raises(ValueError, match="line 90002: has 3 cells"):
        read(body + "1,x,3\n")
    assert read((body + "1,é\n").encode("cp1252")).labels("b")[1] == ["x", "é"]


@pytest.mark.parametrize("mark", ".,")
def test_an_ambiguous_number_needs_the_decimal_mark(read, mark):
    text = f"a;b\n1;980\n2;1{mark}234\n"
    with pytest.raises(ValueError, match=r"line 3, column `b`.*ambiguous"):
        read(text).numbers("b")
    assert read(text, decimal=mark).numbers("b")[1] == 1.234
    assert read(text, decimal=".,".replace(mark, "")).numbers("b")[1] == 1234


def test_labels(read):
    table = read("a,b,c,d\n007,10,ep10,1.10\n7,9,ep2,1.1\n", text=["a", "B", "d"])
    assert [table.labels(c)[1] for c in "abcd"] == [["007", "7"], [9, 10], ["ep2", "ep10"], ["1.1", "1.10"]]


def test_times(read):
    table = read("iso,eu,us,clock,either\n2024-02-01,01.02.2024,2/1/2024,10:00,01/02/2024\n"
                 "2024-01-02 08:00,02.01.2024,1/13/2024,9:30,02/01/2024\n")  # fmt: skip
    for column in ("iso", "eu", "us", "clock"):
        assert_array_equal(np.argsort(table.times(column)), [1, 0])
    with pytest.raises(ValueError, match=r"line 2, column `either`.*day or the month"):
        table.times("either")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("a,b\n", "is empty"),
        ("1.5,2\n3,4\n", "line 1 holds numbers"),
        ("a,a\n1,2\n", "two columns called `a`"),
        (b"a,b\n1,2\n1,\x81\n", "line 3: this is not cp1252"),
        ("a,b\n1,é\n2,".encode() + b"\xe9\n", "line 3: this is not utf-8"),
        ("a,b\n" + "1,x\n" * 50 + "1,x\0\n", "line 52: holds a NUL"),
        (b"\x00\x00\x01\x02", "not a table of text"),
        (b"\xd0\xcf\x11\xe0", "old or encrypted Excel"),
        (b"PAR1 and no more", "damaged"),
        (b"PK\x03\x04 and no more", "damaged"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-12], "damaged"),
    ],
)
def test_unreadable_files(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content).numbers("a")


def test_large_files_are_refused_unparsed(tmp_path, read, monkeypatch):
    frame = pandas.DataFrame({"a": np.zeros(20_000, int), "b": 0})
    frame.to_parquet(tmp_path / "t.parquet")
    frame.to_csv(tmp_path / "t.csv.gz", index=False)
    frame.to_csv(tmp_path / "plain.csv", index=False)
    with zipfile.ZipFile(tmp_path / "t.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/workbook.xml", " " * 100_000)
    monkeypatch.delattr(pandas, "read_csv")
    for name in ("t.parquet", "t.csv.gz", "plain.csv", "t.xlsx"):
        with pytest.raises(ValueError, match="past the limit"):
            read_table(tmp_path / name, max_bytes=200_000)
    # 16 GiB in many members, of which the last declares 4 MiB.
    with pytest.raises(ValueError, match="past the limit of 4,294,967,296"):
        read(gzip.compress(b"a,b\n") + gzip.compress(b"0,0\n" * 2**20) * 4096)


def test_a_missing_extra_is_named(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match="needs the offline extra"):
        read(CLEAN)


def test_importing_needs_neither_torch_nor_pandas():
    code = "import sys, sb3_vac.tables; assert not {'torch', 'pandas'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_written_text_stays_text_and_a_failure_spares_the_old_file(tmp_path):
    path = tmp_path / "out.csv"
    write_csv(path, ["=a", "b"], [["@SUM(1)", -1.5], ["x\r=1", " +1"]])

    def rows():
        yield [1, 2]
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        write_csv(path, ["c", "d"], rows())
    with path.open(newline="") as file:
        assert list(csv.reader(file)) == [["'=a", "b"], ["'@SUM(1)", "-1.5"], ["x\r=1", "' +1"]]
    assert list(tmp_path.iterdir()) == [path]
