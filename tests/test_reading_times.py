"""Dates, zones, Unix times and typed times."""

import io

import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxsde._errors import InputError
from jaxsde._reading import parse_times, read_series


def read(times, name="date", **options):
    rows = "".join(f"{time};{i}\n" for i, time in enumerate(times.split("|")))
    return read_series(io.BytesIO(f"{name};y\n{rows}".encode()), **options)


@pytest.mark.parametrize(
    "times",
    [
        "2024-01-02|2024-01-31|2024-03-01",
        "2024/1/2|2024/1/31|2024/3/1",
        "1/2/2024|1/31/2024|3/1/2024",
        "02/01/2024|31/01/2024|01/03/2024",
        "02/01/24|31/01/24|01/03/24",
        "02.01.2024|31.01.2024|01.03.2024",
        "2 Jan 2024|31-JAN-24|1st March 2024",
        "Jan 2, 2024|Wednesday, January 31, 2024|2024-Mar-01",
        "20240102|20240131|20240301",
        "202401020000|202401310000|202403010000",
        "45293|45322|45352",
        "2024-01-02 12:00 AM|2024-01-30 24:00|2024-03-01T00:00:00.000",
    ],
)
def test_spellings_of_dates(times):
    reading = read(times)
    assert_array_equal(reading.series.t, [0, 29, 59])
    assert (reading.time_unit, reading.time_origin) == ("days", "2024-01-02T00:00:00")


@pytest.mark.parametrize(
    ("times", "options", "t"),
    [
        ("01/02/2024|01/03/2024", {"date_order": "dmy"}, [0, 29]),
        ("01/02/2024|01/03/2024", {"date_order": "mdy"}, [0, 1]),
        ("24-01-02|24-01-31", {"date_order": "ymd"}, [0, 29]),
        ("2024-01|2024-02|Mar 2024|2024Q2", {}, [0, 31, 60, 91]),
        ("1500-01-01|2500-01-01", {}, [0, 365_243]),
        ("2024-01-01 11:30 AM|2024-01-01 12:30 PM", {"time_unit": "min"}, [0, 60]),
        ("23:59:58|23:59:59,5", {}, [86_398, 86_399.5]),
        ("20240102|20240131", {"time_unit": "plain"}, [20240102, 20240131]),
    ],
)
def test_time_axes(times, options, t):
    assert_array_equal(read(times, **options).series.t, t)


@pytest.mark.parametrize(
    "text",
    [
        "Date,Time,y\n2024-01-01,18:00,1\n2024-01-02,06:00,2\n",
        "date time y\n2024-01-01 18:00 1\n2024-01-02 06:00 2\n",
        "when y\n2024-01-01 18:00:00 1\n2024-01-02 06:00:00 2\n",
    ],
)
def test_date_and_clock_in_two_columns(text):
    assert_array_equal(read_series(io.BytesIO(text.encode()), value="y").series.t, [0, 0.5])


@pytest.mark.parametrize(
    ("times", "timezone"),
    [
        ("2024-10-26T23:30Z|2024-10-27T00:30Z|2024-10-27T01:30Z|2024-10-27T02:30Z", None),
        (
            "2024-10-26T23:30Z|2024-10-27 02:30+0200|2024-10-27 02:30+01|2024-10-27 08:00+05:30",
            None,
        ),
        ("2024-10-27 01:30|2024-10-27 02:30|2024-10-27 02:30|2024-10-27 03:30", "Europe/Berlin"),
        ("2024-10-27 03:30|2024-10-27 02:30|2024-10-27 02:30|2024-10-27 01:30", "Europe/Berlin"),
        (
            "2024-10-27 01:30 CEST|2024-10-27 02:30 CEST|2024-10-27 02:30 CET|2024-10-27 03:30",
            "CET",
        ),
    ],
)
def test_the_hour_that_occurs_twice(times, timezone):
    reading = read(times, timezone=timezone, time_unit="h")
    assert_array_equal(reading.series.t, [0, 1, 2, 3])
    assert reading.time_origin == "2024-10-26T23:30:00+00:00"


def test_the_hour_that_is_skipped():
    times = "2024-03-31 00:00|2024-03-31 01:00|2024-03-31 03:00|2024-03-31 04:00"
    assert_array_equal(read(times, timezone="Europe/Berlin", time_unit="h").series.t, [0, 1, 2, 3])
    assert "--timezone" in read(times).warnings[0]


@pytest.mark.parametrize("zeros", ["", "000", "000000", "000000000", ".0"])
def test_unix_times(zeros):
    reading = read(f"1700000000{zeros}|1700043200{zeros}", "timestamp")
    assert_array_equal(reading.series.t, [0, 0.5])
    assert reading.time_origin == "2023-11-14T22:13:20+00:00"
    assert any("--time-unit plain" in note for note in reading.notes)


@pytest.mark.parametrize(
    "times",
    [
        "1700000000000000001|1700000000000000004",
        "1700000000.000000001|1700000000.000000004",
        "2023-11-14T22:13:20.000000001Z|2023-11-14T22:13:20.000000004Z",
    ],
)
def test_nanoseconds_survive(times):
    reading = read(times, "time", time_unit="ns")
    assert_array_equal(reading.series.t, [0, 3])
    assert reading.time_origin == "2023-11-14T22:13:20.000000001+00:00"


@pytest.mark.parametrize(("name", "unit"), [("time", "plain"), ("time_ns", None), ("x", None)])
def test_large_plain_numbers(name, unit):
    reading = read("1700000000|1700043200", name, time_unit=unit)
    assert_array_equal(reading.series.t, [1700000000, 1700043200])
    assert reading.time_origin is None


@pytest.mark.parametrize(
    ("times", "options", "message"),
    [
        ("01/02/2024|01/03/2024", {}, "Line 2 has '01/02/2024'.*--date-order dmy"),
        ("13/02/2024|02/14/2024", {}, "Line 3.*not in the calendar"),
        ("2023-02-28|2023-02-29", {}, "Line 3.*not in the calendar"),
        ("1/31/68|1/31/69", {}, "century"),
        ("2024-01-01|soon|2024-01-03", {}, "Line 3 has 'soon'"),
        ("2024-01-01 10:00|2024-01-01 25:00", {}, "Line 3.*time of day"),
        ("2024-01-01 10:00Z|2024-01-01 11:00", {}, "Line 3.*--timezone"),
        ("2024-01-01 10:00 CST|2024-01-01 11:00 CST", {}, "Line 2.*--timezone"),
        (
            "2024-03-31 01:30|2024-03-31 02:30",
            {"timezone": "Europe/Berlin"},
            "Line 3.*clock change",
        ),
        (
            "2024-10-26 02:30|2024-10-27 02:30",
            {"timezone": "Europe/Berlin"},
            "Line 3.*clock change",
        ),
        ("23:59|00:01", {}, "midnight"),
        ("1|2", {"timezone": "Mars/Olympus"}, "--timezone"),
        ("1|2", {"time_unit": "fortnights"}, "--time-unit"),
        ("1|2", {"date_order": "myd"}, "--date-order"),
    ],
)
def test_refusals_name_the_cause(times, options, message):
    with pytest.raises(InputError, match=message):
        read(times, **options)


def test_typed_times_share_the_axis():
    axis = {"time_unit": "hours", "time_origin": "2024-01-01T00:00:00+00:00"}
    texts = ["-1.5", "2024-01-02", "2024-01-01T03:00+01:00"]
    assert_allclose(parse_times(texts, **axis), [-1.5, 24, 2])
    assert_allclose(parse_times(texts, **axis, timezone="Europe/Berlin"), [-1.5, 23, 2])


@pytest.mark.parametrize(
    ("text", "origin"),
    [
        ("2024-01-02", None),
        ("01/02/2024", "2024-01-01"),
        ("2024-01-02T00:00Z", "2024-01-01"),
        ("inf", None),
    ],
)
def test_typed_times_that_do_not_fit(text, origin):
    with pytest.raises(InputError):
        parse_times([text], time_unit=None, time_origin=origin)
