"""Text tables: encodings, separators, headers, numbers and the choice of columns."""

import io
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jaxsde._errors import InputError
from jaxsde._reading import limits, read_series

NAN = np.nan
T, Y = [0.5, 1.25, 3.0], [1234.5, -2.25, 7.0]
ROWS = "0.5,1234.5\n1.25,-2.25\n3,7\n"
CLEAN = "time,level\n" + ROWS
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def read(content, **options):
    return read_series(
        io.BytesIO(content.encode() if isinstance(content, str) else content), **options
    )


SAME_AS_CLEAN = {
    "clean": CLEAN,
    "no header": ROWS,
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    **{f"separator {s!r}": CLEAN.replace(",", s) for s in (";", "\t", "|", "   ", ", ", " ; ")},
    "tabs that align": "time\tlevel\n0.5\t\t1234.5\n1.25\t-2.25\n3\t\t7\n",
    "decimal commas": GERMAN,
    "decimal commas between spaces": GERMAN.replace(";", " "),
    "decimal commas between tabs": GERMAN.replace(";", "\t"),
    "decimal commas in quotes": 'time,level\n"0,5","1234,5"\n"1,25","-2,25"\n3,7\n',
    "thousands points": GERMAN.replace("1234", "1.234"),
    "thousands spaces": GERMAN.replace("1234", "1\xa0234"),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"'),
    "typographic minus": CLEAN.replace("-", "−"),
    "accountant's minus": CLEAN.replace("-2.25", "(2.25)"),
    "fortran exponent": CLEAN.replace("1234.5", "1.2345D+03"),
    "currency": "time,level\n0.5,$1234.5\n1.25,-$2.25\n3,$7\n",
    "title": "Run 7, second try\n\n" + CLEAN,
    "title of digits": "12.345.67\n" + CLEAN.replace(",", "  "),
    "title and no header": "A long day at the lab\n" + ROWS.replace(",", " "),
    "export details": "Exported,2024-01-05\nSamples,3\n\n" + CLEAN,
    "long preamble": "".join(f"setting {i},{i}\n" for i in range(100)) + CLEAN,
    "comments": "# made up\n" + CLEAN.replace("3,7", "# paused, 5 min\n3,7"),
    "remark after a row": "0.5 1234.5 # first\n1.25 -2.25\n3 7\n",
    "units": "time,level\n(s),(mm)\n" + ROWS,
    "units between spaces": "Time (s)  Level (mm)\n" + ROWS.replace(",", " "),
    "declared separator": "sep=;\n" + GERMAN,
    "blank rows": CLEAN.replace("3,7", "\n  \n,\n3,7") + ",\n\n",
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "total": CLEAN + "Total,1239.25\n",
    "footer": CLEAN + "\nSource: a gauge, a clock, and patience\n",
    "joined files": CLEAN.replace("3,7", "time,level\n3,7"),
    "reversed columns": "LEVEL,TIME\n1234.5,0.5\n-2.25,1.25\n7,3\n",
    "unsorted": "t,y\n3,7\n0.5,1234.5\n1.25,-2.25\n",
    "pandas index": ",x,y\n0,0.5,1234.5\n1,1.25,-2.25\n2,3,7\n",
    "numbered column": "time,2024\n" + ROWS,
    "text column": 'time,level,site\n0.5,1234.5,"a\nb"\n1.25,-2.25,c; d\n3,7,"e, f"\n',
}


@pytest.mark.parametrize("content", SAME_AS_CLEAN.values(), ids=SAME_AS_CLEAN)
def test_every_form_gives_the_clean_result(content):
    reading = read(content)
    assert_array_equal(reading.series.t, T)
    assert_array_equal(reading.series.y, Y)
    assert reading.warnings == ()


@pytest.mark.parametrize(
    ("name", "encoding", "told"),
    [("Température", "cp1252", None), ("Температура", "cp1251", None), ("温度", "gbk", "gbk")],
)
def test_names_in_legacy_code_pages(name, encoding, told):
    reading = read(
        f"time,{name}\n{ROWS}".encode(encoding), value=f" {name.upper()} ", encoding=told
    )
    assert reading.value_column == name


@pytest.mark.parametrize(
    "header",
    ["# time level", "time level\ns mm", "clock gauge\ntime level", "# a b c\n#time level"],
)
def test_finds_the_row_of_names(header):
    reading = read(f"{header}\n{ROWS.replace(',', ' ')}")
    assert (reading.time_column, reading.value_column) == ("time", "level")


@pytest.mark.parametrize("word", ["", "NA", "n/a", "NaN", "null", "-", "#N/A", "#DIV/0!", "."])
def test_spellings_of_missing(word):
    assert_array_equal(read(f"y,t\n{word},0\n2,1\n{word},2\n4,3\n").series.y, [NAN, 2, NAN, 4])


def test_declared_missing_words_and_numbers():
    text = "t,y\n0,ERR\n1,2\n2,-99.000\n3,4\n4,-99.90000152587891\n"
    reading = read(text, missing=["err", -99, "-99.9"])
    assert_array_equal(reading.series.y, [NAN, 2, NAN, 4, NAN])


LIGHT_CURVE = """12.34567.89
Time_days      V    Verr    R    Rerr
  100.25     10.500    0.075   11.250    0.060
  110.50    -99.000  -99.000   11.500    0.080
  125.75     10.750    0.086  -99.000  -99.000
  140.00     10.250    0.128   11.125    0.070
"""


def test_sentinels_in_value_and_error():
    reading = read(LIGHT_CURVE, value="R", error=5, missing=[-99])
    assert_array_equal(reading.series.y, [11.25, 11.5, NAN, 11.125])
    assert_array_equal(reading.series.yerr[[0, 1, 3]], [0.06, 0.08, 0.07])
    assert (reading.error_column, reading.time_unit, reading.warnings) == ("Rerr", "days", ())
    assert "Read 3 samples from lines 3 to 6; the value is missing on line 5." in reading.notes


@pytest.mark.parametrize("error", [None, "Rerr"])
def test_warns_of_an_undeclared_sentinel(error):
    assert "--missing -99" in read(LIGHT_CURVE, value="R", error=error).warnings[0]


def test_a_nine_among_its_like_is_no_sentinel():
    assert read("y\n90\n95\n99\n").warnings == ()


def test_one_column_keeps_every_digit():
    digits = ["10000000.111111111111111", "10000000.123456789012345", "10000000.135791357913579"]
    reading = read("# a counter\n# 1.0s gate, warm room\n" + "\n".join(digits))
    assert_array_equal(reading.series.y, [float(text) for text in digits])
    assert (reading.series.dt, reading.time_column, reading.value_column) == (1, None, "column 1")
    assert any("--dt" in note for note in reading.notes)


def test_a_blank_line_without_times_is_reported():
    reading = read("y\n1\n\n2\n4\n", dt=0.5)
    assert_array_equal(reading.series.t, [0, 0.5, 1])
    assert "line 3" in reading.warnings[0]


def test_an_empty_cell_without_times_keeps_its_place():
    assert_array_equal(read('y\n1\n""\n2\n').series.y, [1, NAN, 2])


def test_a_step_replaces_the_time_column():
    series = read(CLEAN, dt=2.0).series
    assert_array_equal(series.y, Y)
    assert series.dt == 2


def test_inputs_follow_their_rows():
    text = "Time,T_out,P,T_in\n60,11,1,21\n0,10,0,20\n120,12,0,22\n"
    series = read(text, value="t_in", inputs=["P", "T_out"]).series
    assert_array_equal(series.u, [[0, 10], [1, 11], [0, 12]])


@pytest.mark.parametrize(
    ("text", "decimal", "y"),
    [
        ("y\n1,5\n2,25\n", ",", [1.5, 2.25]),
        ("1,5\n2,25\n", None, [5, 25]),
        ("1,5\n1,5\n2,25\n", ".", [5, 5, 25]),
        ("t\ty\n0\t1,234\n1\t2,345\n", ",", [1.234, 2.345]),
        ("t\ty\n0\t1,234\n1\t2,345\n", ".", [1234, 2345]),
        ("t;y\n0;1,234\n1;2,345\n", None, [1.234, 2.345]),
        ("t;y\n0,5;1.234\n1;987\n", ",", [1234, 987]),
    ],
)
def test_the_decimal_mark_settles_ambiguous_numbers(text, decimal, y):
    reading = read(text, decimal=decimal)
    assert_array_equal(reading.series.y, y)


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("t;y\n0;1.234\n1;987\n", "--decimal ,"),
        ("when,y\n3 Mär 2024,5\n9 Mär 2024,6\n", "not read as times"),
        ("t,y\n0,1\n,2\n2,3\n", "line 3 with a value but no time"),
        ("t,y\n0,1\n1\n2,3\n", "Too few cells on line 3"),
    ],
)
def test_doubts_become_warnings(text, warning):
    assert warning in read(text).warnings[0]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "empty"),
        ("time,level\n", {}, "no rows of numbers"),
        (bytes(range(256)) * 4, {}, "not text"),
        ('{"t": [1, 2}', {}, "Line 1 is not valid JSON"),
        ("t,a,b\n0,1,2\n1,2,3\n", {}, "'a', 'b'; choose one with --value"),
        ("a,b\n3,1\n1,2\n2,3\n", {}, "--time.*--dt"),
        ("T,P\n21,1\n20,2\n22,3\n", {}, "--time.*--dt"),
        ("year,hours,y\n2000,1,5\n2000,2,6\n", {"value": "y"}, "choose one with --time"),
        ("t,y,y\n0,1,2\n1,2,3\n", {"value": "y"}, "Columns 2, 3"),
        (CLEAN, {"value": "depth"}, "no column 'depth'.*'time', 'level'"),
        (CLEAN, {"value": 0}, "no column '0'"),
        (CLEAN, {"time": 1, "value": "time"}, "twice"),
        (CLEAN, {"time": 1, "dt": 1.0}, "not both"),
        (CLEAN, {"dt": 0.0}, "--dt"),
        (CLEAN, {"encoding": "klingon"}, "--encoding"),
        (CLEAN, {"sheet": 1}, "--sheet"),
        ("t,y\n0,about 1\n1,2\n2,3\n", {}, "Line 2 has 'about 1'.*--missing"),
        ("about 0,1\n1,2\n2,3\n", {"decimal": "."}, "Line 1 has 'about 0'"),
        ("t,y\n0,1\n1,2\n2,3x\n", {}, "Line 4 has '3x'"),
        ("t,y\n0,1\n1,1_000\n2,3\n", {}, "Line 3"),
        ("t,y\n0,1\n1,10²\n2,3\n", {}, "Line 3"),
        ("t,y\n0,1\n1,1e999\n", {}, "Line 3.*infinite"),
        ("y\n~0.5\n1\n2\n", {}, "Line 2 has '~0.5'"),
        ("y\n1\n2\n~0.5\n", {}, "Line 4 has '~0.5'"),
        ("1,05\n2,50\n", {}, "--decimal"),
        ("t,y\n0,50%\n1,0.5\n", {}, "one unit"),
        ("t,y\n0,NA\n1,NA\n", {"value": "y"}, "Every value"),
        ("t;y\n0;1,5\n1;2.5\n", {}, "Line 3.*--decimal"),
        ("t;y\n0,5;1.234\n1;987\n", {}, "Line 2.*--decimal"),
        ('t,y\n0,"1,234"\n1,987\n', {}, "Line 2.*--decimal"),
        ("y\n1,5\n2,25\n", {}, "--decimal"),
        ("t,y\n0,1,5\n1,2,5\n", {}, "names 2 columns"),
        ("t,y\n0,1\n1,2,5\n2,3\n", {}, "Line 3 splits"),
        ("t a b\n0 1 2\n1 2\n2 3 4\n", {"value": "a"}, "Line 3 splits"),
        ('t,y,s\n0,1,a\n1,2,"b\n2,3,c\n', {}, "Line 3 has a quotation mark"),
        ("t,y,e\n0,1,1\n1,2,-1\n", {"error": "e"}, "Line 3.*negative"),
        ("t,y,u\n0,1,1\n1,2,\n", {"inputs": ["u"]}, "Line 3.*an input"),
    ],
)
def test_refusals_name_the_cause(content, options, message):
    with pytest.raises(InputError, match=message):
        read(content, **options)


@pytest.mark.parametrize("what", limits.MAXIMUM)
def test_refuses_past_each_limit(what, monkeypatch):
    monkeypatch.setitem(limits.MAXIMUM, what, 1)
    with pytest.raises(InputError, match=f"more than 1 {what}"):
        read(CLEAN)


def test_a_file_of_many_blocks_reads_exactly():
    y = np.random.default_rng(0).normal(size=50_000)
    series = read("".join(f"{i},{value!r}\n" for i, value in enumerate(y.tolist()))).series
    assert_array_equal(series.y, y)


def test_paths_and_standard_input(tmp_path, monkeypatch):
    (tmp_path / "a.csv").write_text(CLEAN)
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(CLEAN.encode())))
    for source in (tmp_path / "a.csv", str(tmp_path / "a.csv"), "-"):
        assert_array_equal(read_series(source).series.y, Y)
    for source, message in ((tmp_path, "folder"), (tmp_path / "b.csv", "Cannot read")):
        with pytest.raises(InputError, match=message):
            read_series(source)


def test_a_plain_table_needs_no_slow_imports():
    script = (
        "import sys; from jaxsde._reading import read_series; read_series('-');"
        "assert not {'pandas', 'openpyxl', 'charset_normalizer'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], input=CLEAN.encode(), check=True)


@pytest.mark.parametrize("header", ["", "level\n"])
def test_spaces_between_thousands_are_not_taken_for_columns(header):
    with pytest.raises(InputError, match="one number or two columns"):
        read_series(io.BytesIO(f"{header}1 234,5\n1 240,1\n2 250,0\n".encode()))
    named = read_series(io.BytesIO(b"t y\n1 234.5\n1 240.1\n2 250.0\n"))
    assert named.series.y.tolist() == [234.5, 240.1, 250.0]


def test_rows_saved_twice_get_a_warning_and_other_ties_do_not():
    [warning] = read_series(io.BytesIO(b"t,y\n1,5\n2,6\n2,7\n3,8\n1,5\n")).warnings
    assert "recur on line 6;" in warning


@pytest.mark.parametrize("title", ["A title", "Remark number 7"])
def test_a_table_below_too_many_titles_names_the_limit(tmp_path, title):
    path = tmp_path / "deep.csv"
    path.write_text(f"{title}\n" * 1200 + "time,level\n0,1.5\n1,2.5\n2,0.5\n")
    with pytest.raises(InputError, match="within the first 1,000 rows"):
        read_series(path)
