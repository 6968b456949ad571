import datetime
import gzip
import io

import numpy as np
import openpyxl
import pandas as pd
import pytest

from condrisk.errors import FileFormatError, InputError
from condrisk.io.tables import _sizes
from condrisk.scenarios.tables import read_table, table_bytes

CLEAN = "date,desk,loss\n2024-01-02,Zürich,1234.5\n2024-01-15,Paris,-0.011\n2024-02-01,Oslo,3\n"
GERMAN = "date;desk;loss\n02.01.2024;Zürich;1.234,5\n15.01.2024;Paris;-0,011\n1.2.24;Oslo;3\n"
SUFFIXES = [".csv", ".csv.gz", ".parquet", ".xlsx"]
SAVED = {
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16 tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "cp1252": GERMAN.encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode()),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "no last newline": CLEAN.strip(),
    "spaces": CLEAN.replace(",", "   "),
    "sep line": "sep=;\n" + GERMAN,
    "title": "Losses, by desk\nAs of:,2024-02-01\n\n" + CLEAN,
    "padded title": "Losses;;\n;;\n" + GERMAN,
    "blank rows": CLEAN.replace("\n", "\n\n"),
    "empty columns": CLEAN.replace("\n", ",,\n"),
    "totals": CLEAN + "Total,,1237.489\n\nSource: the desk\n",
    "two files joined": CLEAN.replace("2024-02", "date,desk,loss\n2024-02"),
    "header": CLEAN.replace("date,desk,loss", " Date , DESK,Loss "),
    "decorated": CLEAN.replace("1234.5", '"$1,234.50"').replace("-0.011", "(1.1%)"),
    "named months": CLEAN.replace("2024-01-02", "2-Jan-24").replace("2024-02-01", '"Feb 1, 2024"'),
    "month first": CLEAN.replace("2024-01-02", "1/2/2024").replace("2024-01-15", "1/15/2024 0:00"),
}


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "data"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, **options)

    return read


def workbook(**sheets):
    book = openpyxl.Workbook(write_only=True)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


@pytest.mark.parametrize("form", SAVED)
def test_files_as_people_save_them_give_the_clean_result(read, form):
    table = read(SAVED[form])
    assert table.numbers("loss").tolist() == [1234.5, -0.011, 3]
    assert table.text("desk").tolist() == ["Zürich", "Paris", "Oslo"]
    assert table.dates("date").astype(str).tolist() == ["2024-01-02", "2024-01-15", "2024-02-01"]
    assert [table.kind(name) for name in table.names] == ["date", "text", "number"]


@pytest.mark.parametrize(
    ("content", "values", "note"),
    [
        ("x\n1\n2\n", [1, 2], None),
        ("x\n1,5\n2,25\n3\n", [1.5, 2.25, 3], None),
        ("x\n1,234.5\n2.5\n", [1234.5, 2.5], None),
        ("x\n1.234\n2.500\n", [1.234, 2.5], None),
        ('a,x\n"1,5",1.234\n"2,5",2.500\n', [1234, 2500], None),
        ("1,2,3\n4,5,6\n", [3, 6], "no header"),
        ("1.5\n2.5\n", [1.5, 2.5], "no header"),
        (",x\n0,1.5\n1,2.5\n", [1.5, 2.5], "no name"),
        ("# a,x\n0,1.5\n1,2.5\n", [1.5, 2.5], None),
        ("Daily losses\nx\n1\n2\n", [1, 2], "'Daily losses'"),
        ("x\n1\n\n2\n", [1, 2], "blank line(s): 3"),
        ("a,x\nu,1\nv,2\nTotal,3\n", [1, 2], "line 4, a totals row"),
        ("a,x\nu,1\nTotal,1\nv,2\n", [1, 1, 2], "line 3 may be a total"),
        ("x\n1\n2\n3\n4\n10\n", [1, 2, 3, 4, 10], "line 6 holds the sum"),
    ],
)
def test_what_is_skipped_or_assumed_is_noted(read, content, values, note):
    table = read(content)
    assert table.numbers(table.names[-1]).tolist() == values
    assert note in " ".join(table.notes) if note else table.notes == []


@pytest.mark.parametrize("cell", ["", "NaN", "inf", "#DIV/0!", "n/a", "12x", "1e999", "1 2"])
@pytest.mark.parametrize("row", range(3))
def test_a_bad_cell_is_refused_with_its_place(read, cell, row):
    cells = ["1.5", "2.5", "3.5"]
    cells[row] = cell
    table = read("Title\n\na,x\n" + "".join(f"7,{cell}\n" for cell in cells))
    assert table.kind("x") == "number"
    with pytest.raises(FileFormatError, match=f"data: line {row + 4}, column 'x': .*{cell}"):
        table.numbers("x")


@pytest.mark.parametrize(
    ("content", "flag", "option", "values"),
    [
        ("a;x\n1;1.234\n2;5\n", "--decimal", {"decimal": ","}, [1234, 5]),
        ('a,x\n1,"1,234"\n2,5\n', "--decimal", {"decimal": "."}, [1234, 5]),
        ("имя,x\n1,2\n".encode("cp1251"), "--encoding", {"encoding": "cp1251"}, [2]),
        (workbook(A=[["x"], [1]], B=[["x"], [2]]), "--sheet", {"sheet": "b"}, [2]),
    ],
    ids=["point", "comma", "code page", "sheets"],
)
def test_an_ambiguity_names_the_flag_that_settles_it(read, content, flag, option, values):
    with pytest.raises(FileFormatError, match=flag):
        read(content).numbers("x")
    assert read(content, **option).numbers("x").tolist() == values


def test_the_order_of_day_and_month_is_never_guessed(read):
    with pytest.raises(FileFormatError, match="--date-order dmy or mdy"):
        read("d\n01/02/2024\n").dates("d")
    with pytest.raises(FileFormatError, match="--date-order"):
        read("d\n13/02/2024\n02/14/2024\n").dates("d")
    assert read("d\n01/02/2024\n", date_order="dmy").dates("d")[0] == datetime.date(2024, 2, 1)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "is empty"),
        ("a,x\n", "no rows"),
        ("a,b\n1,2\n", "no column 'x'; its columns are 'a', 'b'"),
        ("x,x\n1,2\n", "2 columns called 'x'"),
        ("a,x\n1,2\n3,4,5\n6,7\n", "line 3: 3 cells"),
        ("a,x,b\n1,2,3\n3,4\n6,7,8\n", "line 3: only 2 cells"),
        ('x,a\n1,u\n2,"v\n3,w\n', "line 3"),
        ("a,x\nu,1\nRates desk,\n", "line 3, column 'x': a blank"),
        ("a;x\n1;1.5\n2;2,5\n3;3,5\n", "line 2.*--decimal"),
        ("a,x\n1,$5\n2,€6\n", "mixes the currencies"),
        (gzip.compress(CLEAN.encode())[:-9], "truncated"),
        (b"PAR1\x15\x04", "damaged Parquet"),
        (b"PK\x03\x04cut", "damaged"),
    ],
    ids=lambda value: value if isinstance(value, str) else "bytes",
)
def test_broken_files_get_one_line(read, content, cause):
    with pytest.raises(FileFormatError, match=cause) as caught:
        read(content).numbers("x")
    assert "\n" not in str(caught.value)


def test_stored_numbers_in_a_sheet_do_not_follow_its_text(read):
    content = workbook(Notes=[["Read me"]], Data=[["a", "x"], ["1,5", 1.234], ["2,5", 5]])
    for decimal in (None, ","):
        table = read(content, decimal=decimal)
        assert table.numbers("x").tolist() == [1.234, 5]
        assert table.numbers("a").tolist() == [1.5, 2.5]


@pytest.mark.parametrize(
    ("suffix", "limit"),
    [
        (".csv.gz", "MAX_BYTES"),
        (".csv", "MAX_CELLS"),
        (".parquet", "MAX_CELLS"),
        (".xlsx", "MAX_SHEET_BYTES"),
        (".xlsx", "MAX_SHEET_CELLS"),
    ],
)
def test_size_limits(read, monkeypatch, suffix, limit):
    content = table_bytes(pd.DataFrame({"x": np.zeros(1000)}), suffix)
    monkeypatch.setattr(_sizes, limit, 500)
    with pytest.raises(FileFormatError, match="over the limit of 500"):
        read(content)


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_written_numbers_read_back_exactly(read, suffix):
    rng = np.random.default_rng(0)
    x = rng.normal(size=200) * 10.0 ** rng.integers(-30, 30, 200)
    days = pd.date_range("2024-01-01", periods=200)
    table = read(table_bytes(pd.DataFrame({"d": days, "-x": x, "y": x.astype("f4")}), suffix))
    assert (table.numbers("-x") == x).all()
    assert (table.numbers("y") == x.astype("f4")).all()
    assert (table.dates("d") == days.to_numpy()).all()


def test_text_never_becomes_a_formula():
    frame = pd.DataFrame({"=1+1": ["@SUM(A1)", " =2", "a\r=3"], "n": [-1.5, 2, 3]})
    assert table_bytes(frame, ".csv") == b"'=1+1,n\n'@SUM(A1),-1.5\n' =2,2.0\n\"a\n=3\",3.0\n"
    sheet = openpyxl.load_workbook(io.BytesIO(table_bytes(frame, ".xlsx"))).active
    assert [cell.data_type for cell in sheet["A"]] == ["s"] * 4
    assert (sheet["A1"].value, sheet["B2"].value) == ("=1+1", -1.5)
    with pytest.raises(InputError, match="parquet"):
        table_bytes(frame, ".txt")


def test_semicolons_inside_every_name_do_not_split_a_comma_file(tmp_path):
    (tmp_path / "t.csv").write_text("desk,loss\n" + "rates;EUR,1.5\n" * 9)
    table = read_table(tmp_path / "t.csv")
    assert (table.text("desk")[0], table.numbers("loss").sum()) == ("rates;EUR", 13.5)
