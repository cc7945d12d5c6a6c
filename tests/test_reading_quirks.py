"""What real exports do: dates in pieces, odd headers, limits, and labels that split the rows."""

import io
import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxsde._errors import InputError
from jaxsde._reading import read_series

NAN = np.nan
FILES = Path(__file__).parent / "data" / "files"
EXPECTED = json.loads((FILES / "expected.json").read_text())


def read(text, **options):
    return read_series(io.BytesIO(text.replace("|", "\n").encode()), **options)


@pytest.mark.parametrize("name", EXPECTED)
def test_sample_exports(name):
    case = EXPECTED[name]
    options = case["options"] | {"where": case.get("group")}
    if name == "minus_one_sentinel.txt":
        assert "--missing -1" in read_series(FILES / name).warnings[0]
        options["missing"] = [-1]
    if name == "buoy_newest_first.txt":
        stepped = read_series(FILES / name, **options)
        assert_array_equal(stepped.series.y, case["values"])
        assert "fall" in stepped.warnings[0]
        options |= {"dt": None, "time_unit": "min"}
    series = read_series(FILES / name, **options).series
    assert_allclose(series.t, case["times"], rtol=1e-12)
    assert_array_equal(series.y, np.array(case["values"], float))


# Each starts at 23:00 on 28 February 2024, and has samples 1.5 and 25 hours later.
IN_PIECES = {
    "named": "Year,Month,Day,Hour,Minute,v|2024,2,28,23,0,1|2024,2,29,0,30,2|2024,3,1,0,0,3",
    "any order": "v,min,hr,dy,mo,yr|1,0,23,28,2,24|2,30,0,29,2,24|3,0,0,1,3,24",
    "month names": "year month day hour v|2024 Feb 28 23 1|2024 Feb 29 .5 2|2024 Feb 29 24 3",
    "day of year": "Year,DOY,MST,v|2024,59,2300,1|2024,60,30,2|2024,61,0,3",
    "clock": "year,month,day,time,v|2024,2,28,23:00,1|2024,2,29,0:30,2|2024,3,1,0:00,3",
    "no header": "2024 2 28 23 0 1|2024 2 29 0 30 2|2024 2 29 24 0 3",
    "compact": "date,time,v|20240228,23:00,1|20240229,00:30,2|20240301,00:00,3",
    "colon": "time,v|20240228:2300,1|20240229:0030,2|20240301:0000,3",
    "ordinal": "time,v|2024-059T23:00,1|2024-060T00:30,2|2024-061T00:00,3",
    "year first": "time,v|2024FEB28 23:00,1|2024.Feb.29 00:30,2|2024 Mar 1,3",
    "interval": "period;v|2024-02-28T23:00/2024-02-29T00:30;1|2024-02-29T00:30;2|2024-03-01;3",
}


@pytest.mark.parametrize("name", IN_PIECES)
def test_dates_in_pieces(name):
    options = {"time": "1,2,3,4,5"} if name == "no header" else {}
    reading = read(IN_PIECES[name], time_unit="h", **options)
    assert (reading.series.t.tolist(), reading.series.y.tolist()) == ([0, 1.5, 25], [1, 2, 3])
    assert (reading.time_origin, reading.warnings) == ("2024-02-28T23:00:00", ())


@pytest.mark.parametrize(
    ("text", "options", "t"),
    [
        ("year,month,v|2023,11,1|2023,12,2|2024,1,3", {}, [0, 30, 61]),
        ("year,quarter,v|2023,3,1|2023,4,2|2024,1,3", {}, [0, 92, 184]),
        ("year,month,decimal,v|2023,1,2023.04,1|2023,2,2023.12,2", {}, [2023.04, 2023.12]),
        ("year,doy|2021,95|2022,91|2023,84", {}, [2021, 2022, 2023]),
        ("2023 12 30 5|2023 12 31 6|2024 1 2 7", {}, [0, 1, 3]),
        ("2023 364.5 5|2023 365 6|2024 2 7", {}, [0, 0.5, 2.5]),
        ("2016 1 1 1 0 0 5|2016 1 1 1 0 1 6", {"time_unit": "s", "value": 7}, [0, 60]),
        ("# STN,YYYYMMDD,HH,v|9,20240101,12,1|9,20240101,24,2", {"value": "v"}, [0, 0.5]),
        ("time,v|0 days 23:00:00,1|1 days 01:00:00,2", {"time_unit": "h"}, [23, 25]),
        ("date (dd/mm/yyyy),v|01/02/2024,1|01/03/2024,2", {}, [0, 29]),
        ("run time,v|3,1|2,2|0,3", {}, [0, 2, 3]),
    ],
)
def test_time_axes(text, options, t):
    reading = read(text, **options)
    assert (reading.series.t.tolist(), reading.warnings) == (t, ())


@pytest.mark.parametrize(
    ("dates", "origin", "advice"),
    [
        ("30JAN20 31JAN20 01FEB20", "2020-01-30", None),
        ("97MAR10 97MAR11 97MAR12", "1997-03-10", "--date-order dmy"),
        ("11MAR29 11MAR30 11APR01", "2011-03-29", "--date-order dmy"),
        ("01JAN20 01JAN21 01JAN22", "2020-01-01", "--date-order ymd"),
    ],
)
def test_a_year_may_be_at_either_end_of_a_month_name(dates, origin, advice):
    reading = read("date,v" + "".join(f"|{date},1" for date in dates.split()))
    assert reading.time_origin.startswith(origin)
    assert [advice in warning for warning in reading.warnings] == ([True] if advice else [])


def test_zone_columns():
    text = "time,tz,v|2021-11-07 01:30,{},1|2021-11-07 01:30,{},2"
    for zones, timezone in ((("-5", "-6"), None), (("CDT", "CST"), "America/Chicago")):
        assert read(text.format(*zones), timezone=timezone, time_unit="h").series.t.tolist() == [
            0,
            1,
        ]
    assert "--timezone" in read(text.format("CDT", "CST")).warnings[0]
    assert read(text.format("EST", "EST")).time_origin == "2021-11-07T01:30:00"


ROWS = "2024-01-01,5,7|2024-01-02,6,8"


@pytest.mark.parametrize(
    "header",
    [
        "time,level,flow|UTC,degrees_north,m3",
        "#time,level,flow|#days,m,m3/s",
        "# Source: a gauge|#date,level,w",
        "TOA5,site,1031,4062|TIMESTAMP,level,flow|TS,Deg C,%|,Avg,Smp",
        ",level,flow|unit,m,l|decimals,2,2|revised,2024-05-06,2024-05-07",
        "2024-05-06,,|time,level,flow",
        "Source,Site,Latitude,Height|gauge,401,40.5,2168|date,level,flow",
    ],
)
def test_names_among_units_and_details(header):
    reading = read(f"{header}|{ROWS}", value="level")
    assert (reading.series.y.tolist(), reading.value_column) == ([5, 6], "level")


@pytest.mark.parametrize("separator", " ,")
def test_a_short_title_may_hold_numbers(separator):
    text = "Hilltop|37.7 v2|0 5 1 1 1 1|1 6 1 1 1 1".replace(" ", separator)
    assert read(text, value=2).series.y.tolist() == [5, 6]


@pytest.mark.parametrize("text", ["#,time,y|1,0,5|2,1,6", "#,time,y|0,5|1,6"])
def test_a_hash_may_name_a_column_or_open_a_comment(text):
    assert read(text.replace(",", "\t"), value="y").series.y.tolist() == [5, 6]


def test_limits_count_as_missing():
    reading = read("t,y|0,<0.5|1,2|2,≥ 1e3|3,<LOD|4,3")
    assert_array_equal(reading.series.y, [NAN, 2, NAN, NAN, 3])
    assert "'<0.5'" in reading.warnings[0] and "3 lines" in reading.warnings[0]


@pytest.mark.parametrize(
    ("values", "is_suspect"),
    [
        ("3.5 -1 0.2 7.1 2.2 4", True),
        ("30 -7 2 71 -7 22 4", True),
        ("3 -1 0 1 2 4", False),
        ("30 -1 -2 71 22 4", False),
        ("3.5 -0.1 0.2 7.1 2.2 4", False),
    ],
)
def test_a_lone_negative_value(values, is_suspect):
    assert len(read(values.replace(" ", "|")).warnings) == is_suspect


def test_long_names():
    long = "Temperature of the air at the mast (sensor 0000000{})"
    text = f"t,{long.format(1)},{long.format(2)},Verr,RH (%),RH flag|0,1,2,3,4,5|1,1,2,3,4,5"
    assert read(text, value="RH").series.y[0] == 4
    for value, message in (("Temperature", "Columns 2, 3"), ("V", r"2 \('Temp.*3 \('Temp")):
        with pytest.raises(InputError, match=message):
            read(text, value=value)


def table(name, labels, t, y):
    return f"t,{name},y" + "".join(f"|{a},{b},{c}" for a, b, c in zip(t, labels, y, strict=True))


NOISE = [5.1, 4.2, 6.3, 5.4, 4.5, 5.6, 6.7, 4.8]
APART = [level + 100 * (row % 2) for row, level in enumerate(NOISE)]


@pytest.mark.parametrize(
    ("name", "labels", "t", "y"),
    [
        ("band", "grgrgrgr", range(8), NOISE),
        ("kind", "abababab", range(8), APART),
        ("mare", "11112222", [0, 2, 4, 6, 1, 3, 5, 7], NOISE),
        ("plot", "12121212", [0, 0, 1, 1, 2, 2, 3, 3], APART),
        ("replicate", "abababab", [0, 0, 1, 1, 2, 2, 3, 3], NOISE),
    ],
)
def test_a_merge_is_reported(name, labels, t, y):
    [warning] = read(table(name, labels, t, y), value="y").warnings
    assert f"--group {name}" in warning and f"--where {name}=" in warning


def test_a_plainly_wrong_merge_is_refused_unless_it_is_asked_for():
    text = table("kind", "abababab", [0, 0, 1, 1, 2, 2, 3, 3], APART)
    with pytest.raises(InputError, match="--group kind"):
        read(text)
    assert len(read(text, where={"kind": ["a", "b"]}).series.y) == 8


@pytest.mark.parametrize(
    ("name", "labels", "y"),
    [
        ("quality", "abababab", APART),
        ("x", ["good", "bad"] * 4, APART),
        ("sky", "aabbabba", NOISE),
        ("count", "12121212", APART),
        ("site", "aaaaaaaa", NOISE),
        ("id", range(8), NOISE),
    ],
)
def test_flags_and_counts_are_not_labels(name, labels, y):
    assert read(table(name, labels, range(8), y), value="y").warnings == ()


def test_a_time_that_mostly_repeats_is_reported():
    text = "year,week,v|2023,50,1|2023,51,2|2023,52,3|2024,1,4"
    assert "'year' repeat" in read(text, time="year", value="v").warnings[0]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("year,month,day,v|2023,2,28,1|2023,2,30,2", {}, "Line 3.*not in the calendar"),
        ("a,b,v|2023,500,1|2023,600,2", {"time": ["a", "b"]}, "do not make a date"),
        ("date,v|soon,1|2024-01-02,2|2024-01-03,3", {}, "Line 2 has 'soon'"),
        ("month,day,v|1,1,5|1,2,6", {}, "--time.*--dt"),
        ("date,v|27-FEB-20,1|31-FEB-20,2|01-MAR-20,3", {}, "Line 3.*not in the calendar"),
    ],
)
def test_refusals_name_the_cause(text, options, message):
    with pytest.raises(InputError, match=message):
        read(text, **options)
