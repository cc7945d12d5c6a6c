"""What a format states about a column: its type, scale, null, epoch and index."""

import datetime
import struct

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.io
from astropy import units
from astropy.io import fits
from astropy.table import MaskedColumn, QTable, Table
from astropy.time import Time, TimeDelta
from numpy.testing import assert_allclose, assert_array_equal
from openpyxl.utils.datetime import MAC_EPOCH
from saved_files import astropy_file, fits_file, matlab_hdf5_file, read, saved, workbook_file

from jaxsde._errors import InputError

Y = np.array([1.5, 2.5, 2.0, 3.25])
SECONDS = np.array([0.0, 120.0, 360.0, 3600.0])
FLUX = fits.Column("FLUX", "D", array=Y)
ASTROPY_FORMS = ["fits", "ascii.ecsv"]


def seconds_between(origin, expected):
    return abs((datetime.datetime.fromisoformat(origin) - expected).total_seconds())


def utc(*parts):
    return datetime.datetime(*parts, tzinfo=datetime.UTC)


@pytest.mark.parametrize("form", ASTROPY_FORMS)
@pytest.mark.parametrize(("name", "start"), [("mjd", 59000.123), ("jd", 2459000.123)])
def test_julian_dates_keep_their_fractions(form, name, start):
    days = start + SECONDS / 86_400
    reading = read(astropy_file(Table({"obs": Time(days, format=name), "y": Y}), form))
    assert_allclose(reading.series.t, days, rtol=0, atol=1e-9)
    assert (reading.time_unit, reading.warnings) == ("days", ())


@pytest.mark.parametrize("form", ASTROPY_FORMS)
def test_calendar_times_are_dates(form):
    times = Time([f"2021-03-04T05:{minute}" for minute in ("06:07", "08:07", "12:07", "16:07.5")])
    reading = read(astropy_file(Table({"y": Y, "obs": times}), form), time_unit="s")
    assert_allclose(reading.series.t, [0, 120, 360, 600.5], atol=1e-6)
    assert reading.time_origin == "2021-03-04T05:06:07"


@pytest.mark.parametrize("form", ASTROPY_FORMS)
def test_a_masked_time_is_no_time(form):
    times = Time(59000.125 + np.arange(4), format="mjd")
    times[1] = np.ma.masked
    reading = read(astropy_file(Table({"time": times, "y": Y}), form))
    assert_array_equal(reading.series.y, Y[[0, 2, 3]])
    assert "line 2 with a value but no time" in reading.warnings[0]


@pytest.mark.parametrize(
    ("name", "count", "start"),
    [
        # GPS time began on 6 January 1980, and had gained 18 leap seconds by 2017.
        ("gps", 1.3e9, utc(1980, 1, 6) + datetime.timedelta(seconds=1.3e9 - 18)),
        # TT is 32.184 s ahead of TAI, which was 37 s ahead of UTC.
        ("cxcsec", 7.5e8, utc(1998, 1, 1) + datetime.timedelta(seconds=7.5e8 - 69.184)),
        ("unix", 3e8, utc(1970, 1, 1) + datetime.timedelta(seconds=3e8)),
    ],
)
def test_seconds_count_from_the_epoch_of_their_format(name, count, start):
    content = astropy_file(
        Table({"time": Time(count + SECONDS, format=name), "y": Y}), "ascii.ecsv"
    )
    reading = read(content, time_unit="s")
    assert seconds_between(reading.time_origin, start) < 1e-5
    assert_allclose(reading.series.t, SECONDS, atol=1e-6)
    assert_allclose(read(content, time_unit="plain").series.t, count + SECONDS, rtol=1e-15)


@pytest.mark.parametrize("form", ASTROPY_FORMS)
def test_astropy_durations_and_quantities_have_their_units(form):
    for times in (TimeDelta(SECONDS, format="sec"), SECONDS * units.s):
        reading = read(astropy_file(QTable({"time": times, "y": Y * units.mag}), form))
        in_seconds = {"seconds": 1, "days": 86_400}[reading.time_unit]
        assert_allclose(reading.series.t * in_seconds, SECONDS, atol=1e-6)


def test_astropy_parquet_keeps_its_times_and_masks(tmp_path):
    y = MaskedColumn(Y, mask=[0, 1, 0, 0])
    Table({"obs": Time(59000.3 + np.arange(4), format="mjd"), "y": y}).write(tmp_path / "a.parquet")
    reading = read((tmp_path / "a.parquet").read_bytes())
    assert_allclose(reading.series.t, 59000.3 + np.arange(4), rtol=1e-15)
    assert_array_equal(reading.series.y, [1.5, np.nan, 2, 3.25])


@pytest.mark.parametrize(
    ("count", "keywords"),
    [
        (7.5e8, {"MJDREF": 50814.0}),
        (7.5e8, {"MJDREFI": 50813, "MJDREFF": 1.0}),
        (7.5e8, {"JDREF": 2450814.5}),
        (7.5e8, {"DATEREF": "1998-01-01T00:00:00"}),
        (7.5e8, {"primary": {"MJDREF": 50814.0}}),
        (5e7, {"MJDREF": 50814.0, "TIMEZERO": 7e8}),
        (5e7, {"MJDREF": 50814.0, "TIMEOFFS": 7e8}),
    ],
)
def test_fits_times_count_from_the_stated_epoch(count, keywords):
    time = fits.Column("TIME", "D", unit="s", array=count + SECONDS)
    reading = read(fits_file(time, FLUX, TIMESYS="TT", **keywords), time_unit="s")
    start = utc(1998, 1, 1) + datetime.timedelta(seconds=7.5e8 - 69.184)
    assert start.year == 2021
    assert seconds_between(reading.time_origin, start) < 1e-4
    assert_allclose(reading.series.t, SECONDS, atol=1e-6)


def test_fits_times_in_a_unit_that_we_lack_become_seconds():
    time = fits.Column("TIME", "D", unit="ks", array=SECONDS / 1000)
    reading = read(fits_file(time, FLUX))
    assert_allclose(reading.series.t, SECONDS)
    assert reading.time_unit == "seconds"


def test_tess_times_stay_the_days_that_its_users_know():
    time = fits.Column("TIME", "D", unit="BJD - 2457000, days", array=1325.3 + SECONDS / 86_400)
    reading = read(fits_file(time, FLUX, BJDREFI=2457000, BJDREFF=0.0, TIMEUNIT="d"))
    assert_array_equal(reading.series.t, time.array)
    assert (reading.time_unit, reading.time_origin) == ("days", None)


def test_fits_bins_without_a_time_column_have_the_stated_width():
    reading = read(fits_file(FLUX, TIMEDEL=16.0, TIMEUNIT="s"))
    assert_array_equal(reading.series.t, [0, 16, 32, 48])


def test_a_fits_null_is_compared_before_scaling():
    counts = fits.Column("FLUX", "I", null=-1, array=[2, -1, -22, 6])
    time = fits.Column("TIME", "D", array=SECONDS)
    reading = read(fits_file(time, counts, TSCAL2=0.5, TZERO2=10.0))
    assert_array_equal(reading.series.y, [11, np.nan, -1, 13])


@pytest.mark.parametrize(("form", "null"), [("I6", "-77"), ("F8.2", "-77.00"), ("F8.2", "NULL")])
def test_an_ascii_fits_table_has_nulls(form, null):
    time = fits.Column("TIME", "F8.1", array=SECONDS)
    flux = fits.Column("FLUX", form, array=[2, -77, 4, 6])
    content = fits_file(time, flux, kind=fits.TableHDU, TNULL2=null)
    content = content.replace(b"-77.00", null.encode().rjust(6)) if null == "NULL" else content
    assert_array_equal(read(content).series.y, [2, np.nan, 4, 6])


@pytest.mark.parametrize("name", [None, "t", "depth"])
@pytest.mark.parametrize("index", [pd.RangeIndex(0, 40, 10), pd.Index([0, 10, 20, 35])])
def test_a_pandas_index_is_the_time(index, name):
    reading = read(pd.DataFrame({"y": Y}, index.rename(name)).to_parquet())
    assert_array_equal(reading.series.t, index)
    assert_array_equal(reading.series.y, Y)


def test_an_index_of_row_numbers_yields_to_a_time():
    frame = pd.DataFrame({"time": SECONDS, "y": Y})
    assert_array_equal(read(frame.iloc[::2].to_parquet()).series.t, [0, 360])
    assert_array_equal(read(frame.iloc[[0, 1, 3]].to_parquet()).series.t, [0, 120, 3600])


def test_periods_stand_for_their_starts():
    months = pd.period_range("2024-01", periods=4, freq="M")
    reading = read(pd.DataFrame({"y": Y}, months).to_parquet())
    assert_array_equal(reading.series.t, [0, 31, 60, 91])
    assert reading.time_origin == "2024-01-01T00:00:00"


def test_long_durations_are_not_unix_times():
    durations = (1e9 + SECONDS).astype("m8[s]")
    array = np.rec.fromarrays([durations, Y], names="time,y")
    for content in (pd.DataFrame(array).to_parquet(), saved(lambda file: np.save(file, array))):
        reading = read(content, time_unit="h")
        assert_allclose(reading.series.t, (1e9 + SECONDS) / 3600)
        assert reading.time_origin is None


def test_the_arrays_of_an_npz_file_are_columns():
    content = saved(lambda file: np.savez(file, t=SECONDS, y=Y, rate=5.0))
    assert_array_equal(read(content).series.t, SECONDS)
    assert_array_equal(read(content, sheet="y.npy").series.y, Y)


def test_booleans_are_inputs_of_0_and_1():
    frame = pd.DataFrame({"t": SECONDS, "y": Y, "on": [True, False, False, True]})
    workbook = saved(lambda file: frame.to_excel(file, index=False))
    text = (frame.to_csv(index=False), frame.to_json(orient="records"))
    for content in (
        frame.to_parquet(),
        workbook,
        *text,
        astropy_file(Table.from_pandas(frame), "fits"),
    ):
        assert_array_equal(read(content, inputs=["on"]).series.u[:, 0], [1, 0, 0, 1])
        assert_array_equal(read(content, value="y", where={"on": True}).series.y, [1.5, 3.25])


@pytest.mark.parametrize(
    ("labels", "wanted"),
    [
        (pa.array([b"g", b"r", b"g", b"r"]), ["g", b"g"]),
        (pa.array([b"\x00\xff", b"r", b"\x00\xff", b"r"]), ["00ff", b"\x00\xff"]),
        (pa.array([0.1, 0.2, 0.1, 0.2], pa.float32()), [0.1, "0.1", float(np.float32(0.1))]),
        (pa.array([2**60 + 1, 2**60, 2**60 + 1, None]), [2**60 + 1]),
    ],
)
def test_labels_of_any_type_can_be_chosen(labels, wanted):
    table = pa.table({"t": SECONDS, "y": Y, "band": labels})
    content = saved(lambda file: pq.write_table(table, file))
    for label in wanted:
        assert_array_equal(read(content, where={"band": label}).series.y, [1.5, 2])


def test_complex_numbers_are_not_dropped_in_silence():
    content = saved(lambda file: scipy.io.savemat(file, {"t": SECONDS, "y": Y, "z": Y * 1j}))
    assert "complex numbers in 'z'" in read(content).warnings[0]


# MATLAB stores a reference to an object, whose data lie elsewhere in the file.
DATETIME = ("datetime", np.array([0xDD000000, 2, 1, 1, 1, 1], np.uint32))


def test_a_matlab_datetime_is_named_where_it_may_be_the_time():
    content = matlab_hdf5_file(t=DATETIME, y=("double", Y))
    (warning,) = read(content).warnings
    assert "MATLAB datetime 't'" in warning
    assert "posixtime" in warning
    assert read(content, dt=2).warnings == ()
    with pytest.raises(InputError, match="MATLAB datetime 't'"):
        read(content, time="t")
    with pytest.raises(InputError, match="MATLAB datetime 't'"):
        read(matlab_hdf5_file(t=DATETIME))


@pytest.mark.parametrize("unit", ["seconds since 2000-01-01 00:00:00", "s since 2000-1-1T00:00:00"])
def test_a_unit_may_name_its_epoch(unit):
    rows = "".join(f"{7.5e8 + t:.0f},{y}\n" for t, y in zip(SECONDS, Y, strict=True))
    in_fits = fits_file(fits.Column("TIME", "D", unit=unit, array=7.5e8 + SECONDS), FLUX)
    for content in (f"time ({unit}),y\n{rows}", f"time,y\n{unit},m\n{rows}", in_fits):
        reading = read(content, time_unit="s")
        start = datetime.datetime(2000, 1, 1) + datetime.timedelta(seconds=7.5e8)
        assert reading.time_origin == start.isoformat()
        assert_array_equal(reading.series.t, SECONDS)


def test_times_named_for_another_epoch_are_not_unix_times_in_silence():
    (warning,) = read("gps_time,y\n1300000000,1\n1300000001,2\n").warnings
    assert "another epoch" in warning


@pytest.mark.parametrize(
    ("number_format", "start", "step", "tolerance"),
    [
        ("hh:mm:ss.000", 0.5, 1 / 48_000, 1e-9),
        ("[h]:mm:ss.000", 1.5, 1e-4, 1e-9),
        ("yyyy-mm-dd hh:mm:ss.000", 45_000.5, 2.5e-4, 1e-9),
        ("yyyy-mm-dd hh:mm:ss.000", 45_000.5, 0.01, 1e-12),
    ],
)
def test_spreadsheet_times_keep_fractions_of_a_millisecond(number_format, start, step, tolerance):
    seconds = step * np.arange(60)
    rows = [["time", "y"], *([start + t / 86_400, y] for y, t in enumerate(seconds))]
    t = read(workbook_file(rows, number_format), time_unit="s").series.t
    assert_allclose(t - t[0], seconds, rtol=0, atol=tolerance)


@pytest.mark.parametrize(
    ("content", "options", "flag"),
    [
        ("y\n1.5\n2\n", {"dt": 1, "date_order": "dmy"}, "--date-order"),
        ("date,y\n2024-01-01,1.5\n2024-01-02,2\n", {"dt": 1, "timezone": "UTC"}, "--timezone"),
        ("t,y\n0,1.5\n1,2\n", {"timezone": "Asia/Tokyo"}, "--timezone"),
        ("t,y\n10:00,1.5\n11:00,2\n", {"date_order": "mdy"}, "--date-order"),
        ("t,y\n2024-01-02,1.5\n2024-01-03,2\n", {"date_order": "dmy"}, "--date-order"),
        ("t,y\n2024-01-01T00:00Z,1\n2024-01-02T00:00+01:00,2\n", {"timezone": "UTC"}, "--timezone"),
        (pd.DataFrame({"y": Y}).to_parquet(), {"decimal": ","}, "--decimal"),
        (pd.DataFrame({"y": Y}).to_parquet(), {"encoding": "cp1251"}, "--encoding"),
        (workbook_file([["y"], [1.234], [2]]), {"decimal": ","}, "--decimal"),
    ],
    ids=range(9),
)
def test_an_option_that_cannot_act_is_named(content, options, flag):
    reading = read(content, **options)
    (warning,) = reading.warnings
    assert f"{flag} has no effect" in warning
    plain = read(content, dt=options.get("dt"))
    assert_array_equal([reading.series.t, reading.series.y], [plain.series.t, plain.series.y])


def test_a_decimal_mark_acts_on_text_in_a_workbook():
    reading = read(workbook_file([["y"], ["1,234"], ["2,500"]]), decimal=",")
    assert (reading.series.y.tolist(), reading.warnings) == ([1.234, 2.5], ())


def test_a_fine_spreadsheet_clock_joins_its_date():
    day = datetime.datetime(2024, 1, 31)
    rows = [["time", "date", "y"], *([(3600 + 2.5e-4 * k) / 86_400, day, 1.5] for k in range(8))]
    reading = read(workbook_file(rows, "hh:mm:ss.000"), time_unit="ms")
    assert_allclose(reading.series.t, 0.25 * np.arange(8), atol=1e-6)
    assert reading.time_origin == "2024-01-31T01:00:00"


def test_a_fine_spreadsheet_time_far_down_the_sheet():
    seconds = [*range(1200), 1200.01234]
    rows = [["time", "y"], *([t / 86_400, 1.5] for t in seconds)]
    assert_allclose(read(workbook_file(rows, "hh:mm:ss.000")).series.t, seconds, rtol=0, atol=1e-9)


@pytest.mark.parametrize("seconds", [[-90_000, -1800, 0, 1800], [-3600.25, -0.5, 0, 90_000]])
def test_durations_may_be_negative(seconds):
    durations = [datetime.timedelta(seconds=t) for t in seconds]
    workbook = workbook_file([["time", "y"], *zip(durations, Y, strict=True)])
    text = pd.DataFrame({"time": durations, "y": Y}).to_csv(index=False)
    for content in (workbook, text):
        assert_allclose(read(content).series.t, seconds, rtol=0, atol=1e-9)


def test_a_workbook_may_count_from_1904():
    days = [datetime.datetime(2024, 1, day, 6, 0, 0, 500_000) for day in (1, 2, 3, 5)]
    reading = read(workbook_file([["date", "y"], *zip(days, Y, strict=True)], epoch=MAC_EPOCH))
    assert reading.time_origin == "2024-01-01T06:00:00.5"


def test_formulas_that_were_never_computed_are_reported():
    rows = [["t", "y"], [0, 1.5], [1, "=B2+1"], [2, 2.5]]
    (warning,) = read(workbook_file(rows)).warnings
    assert "formulas on line 3" in warning


@pytest.mark.parametrize(
    ("content", "place"),
    [
        ("Delta_X\t0.5\nA\n1.5\n2.5\n2\n", "'Delta_X 0.5' on line 1"),
        ("# Sampling rate (Hz): 200\nA\n1.5\n2.5\n2\n", "200' on line 1"),
        ('{"sample_rate": 200, "y": [1.5, 2.5, 2]}', "'sample_rate'"),
        (saved(lambda file: scipy.io.savemat(file, {"y": Y, "Fs": 200.0})), "'Fs'"),
        (saved(lambda file: np.savez(file, y=Y, dt=0.5)), "'dt'"),
    ],
    ids=["LabVIEW", "comment", "json", "matlab", "npz"],
)
def test_a_step_beside_the_table_is_not_ignored_in_silence(content, place):
    (warning,) = read(content).warnings
    assert place in warning
    assert read(content, dt=0.5).warnings == ()


@pytest.mark.parametrize("dtype", ["i2", "i4", "i8", "u2", "f4", "f8"])
def test_big_endian_numbers_keep_their_values_beside_nulls_and_as_labels(dtype):
    y = MaskedColumn(
        [1, 2, 3, 4], mask=[0, 1, 0, 0], dtype=dtype, fill_value=np.nan if "f" in dtype else 77
    )
    table = Table({"time": SECONDS, "y": y, "band": np.array([1, 1, 2, 2], dtype)})
    reading = read(astropy_file(table, "fits"), value="y", group="band")
    assert reading.labels == ("1", "2")
    assert_array_equal([series.y for series in reading.series], [[1, np.nan], [3, 4]])


@pytest.mark.parametrize(
    ("form", "meta"),
    [
        ("ascii.ecsv", {"MJDREF": 50814.0, "TIMESYS": "TT"}),
        ("ascii.ipac", {"keywords": {"MJDREF": {"value": 50814.0}, "TIMESYS": {"value": "TT"}}}),
    ],
)
def test_the_keywords_of_a_text_table_state_its_epoch(form, meta):
    reading = read(astropy_file(Table({"TIME": 7.5e8 + SECONDS, "y": Y}, meta=meta), form))
    start = utc(1998, 1, 1) + datetime.timedelta(seconds=7.5e8 - 69.184)
    assert seconds_between(reading.time_origin, start) < 1e-4


def test_spreadsheet_clocks_may_leave_the_day():
    rows = [["time", "y"], *zip([-0.25, 0.5, 1.0, 1.25], Y, strict=True)]
    assert_array_equal(read(workbook_file(rows, "hh:mm"), time_unit="h").series.t, [-6, 12, 24, 30])


def test_a_datetime_in_an_older_matlab_file_is_named():
    def element(kind, data):
        return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)

    def matrix(class_code, *parts):
        return element(14, element(6, struct.pack("<II", class_code, 0)) + b"".join(parts))

    shape = element(5, struct.pack("<ii", 6, 1))
    reference = matrix(13, shape, element(1, b""), element(6, DATETIME[1].tobytes()))
    opaque = matrix(17, *(element(1, text) for text in (b"t", b"MCOS", b"datetime")), reference)
    (warning,) = read(saved(lambda file: scipy.io.savemat(file, {"y": Y})) + opaque).warnings
    assert "MATLAB datetime 't'" in warning


@pytest.mark.parametrize(
    ("above", "null"),
    [("# missing value: 0\n", "0"), ("_FillValue = -3.5\n", "-3.5"), ("", "9.96921e+36")],
)
def test_a_stated_or_standard_null_is_reported(above, null):
    text = f"{above}t,y\n0,1.5\n1,{null}\n2,-2.5\n"
    (warning,) = read(text).warnings
    assert f"--missing {null}" in warning
    reading = read(text, missing=[null])
    assert_array_equal(reading.series.y, [1.5, np.nan, -2.5])
    assert reading.warnings == ()
