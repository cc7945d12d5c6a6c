"""Many series and many channels in one file."""

import argparse
import io

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jaxsde._cli.input import add_input_arguments, read_input
from jaxsde._errors import InputError
from jaxsde._reading import read_series

NAN = np.nan
PANEL = """star,band,date,mag
7,r,2024-01-03,1
3,g,2024-01-01,2
7,g,2024-01-02,3
7,r,2024-01-02,4
3,g,2024-01-05,5
5,g,2024-01-05,
"""
TRACK = "t,x,y,ex,ey,u\n0,1,2,.1,.2,7\n1,,3,,.3,8\n2,,,,,9\n3,4,5,.4,,6\n"


def read(text, **options):
    return read_series(io.BytesIO(text.encode()), **options)


def from_flags(tmp_path, text, flags):
    (tmp_path / "a.csv").write_text(text)
    parser = argparse.ArgumentParser()
    add_input_arguments(parser)
    return read_input(parser.parse_args([str(tmp_path / "a.csv"), *flags.split()]))


def test_groups_come_in_order_of_appearance_on_one_axis():
    reading = read(PANEL, group=["star", "band"])
    assert reading.labels == ("7/r", "3/g", "7/g", "5/g")
    assert [series.t.tolist() for series in reading.series] == [[1, 2], [0, 4], [1], [4]]
    assert_array_equal(np.concatenate([s.y for s in reading.series]), [4, 1, 2, 5, 3, NAN])
    assert (reading.time_origin, reading.warnings) == ("2024-01-01T00:00:00", ())


def test_a_group_without_times_keeps_its_place_and_a_row_without_a_label_is_reported():
    reading = read("id,t,y\na,,1\nb,0,2\n,1,3\nb,2,4\n", group="id")
    assert reading.labels == ("a", "b")
    assert_array_equal(np.concatenate([s.y for s in reading.series]), [NAN, 2, 4])
    assert "line 2 with a value but no time" in reading.warnings[0]
    assert "line 4 with a value but no label" in reading.warnings[1]


def test_groups_without_times_each_start_at_zero():
    reading = read("id,y\n1,5\n2,6\n1,7\n2,8\n", group="id", dt=0.5)
    assert [series.t.tolist() for series in reading.series] == [[0, 0.5], [0, 0.5]]


def test_newest_first_with_a_step():
    reading = read("id,t,y\n-,-,-\na,2,6\nb,2,8\na,1,5\nb,1,7\n", group="id", dt=0.5)
    assert [series.y.tolist() for series in reading.series] == [[5, 6], [7, 8]]
    assert reading.labels == ("a", "b")


def test_labels_that_differ_only_in_case_are_reported():
    reading = read("band,t,y\nr,0,1\nR,1,2\n", group="band")
    assert reading.labels == ("r", "R")
    assert "'r' and 'R'" in reading.warnings[0]


def test_copies_are_judged_within_groups():
    [warning] = read("id,t,y\na,0,1\nb,0,1\nb,1,2\nb,1,2\n", group="id").warnings
    assert "recur on line 5;" in warning


@pytest.mark.parametrize(
    ("where", "y"),
    [
        ({"star": 3}, [2, 5]),
        ({"star": "3.0"}, [2, 5]),
        ({"star": 7, "BAND": "r"}, [4, 1]),
        ({"star": [3, 7], "band": "g"}, [2, 3, 5]),
    ],
)
def test_where_keeps_the_matching_rows(where, y):
    reading = read(PANEL, where=where)
    assert_array_equal(reading.series.y, y)
    assert reading.labels == ()


def test_where_tells_long_identifiers_apart():
    text = "id,t,y\n4295806720000000001,0,1\n4295806720000000002,0,2\n"
    assert read(text, where={"id": 4295806720000000002}).series.y.tolist() == [2]


def test_channels_have_their_own_gaps_and_errors():
    reading = read(TRACK, value=["x", "y"], error=["ex", "ey"], inputs="u")
    assert_array_equal(reading.series.y, [[1, 2], [NAN, 3], [NAN, NAN], [4, NAN]])
    assert_array_equal(reading.series.yerr, [[0.1, 0.2], [0, 0.3], [0, 0], [0.4, 0]])
    assert (reading.value_columns, reading.value_column) == (("x", "y"), "x, y")
    assert reading.input_columns == ("u",)


@pytest.mark.parametrize(
    ("flags", "shape"),
    [("--value x", (4,)), ("--value x,y", (4, 2)), ("--value x --value 3,u --error ey", (4, 3))],
)
def test_value_flags(tmp_path, flags, shape):
    assert from_flags(tmp_path, TRACK, flags).series.y.shape == shape


def test_a_name_with_a_comma_wins(tmp_path):
    reading = from_flags(tmp_path, 't,x,y,"x,y"\n0,1,2,3\n1,4,5,6\n', "--value x,y --input x")
    assert (reading.series.y.tolist(), reading.input_columns) == ([3, 6], ("x",))


def test_group_and_where_flags(tmp_path):
    reading = from_flags(
        tmp_path, PANEL, "--group star --where band=g --where star=3 --where star=7"
    )
    assert [series.y.tolist() for series in reading.series] == [[2, 5], [3]]
    with pytest.raises(InputError, match="COLUMN=VALUE"):
        from_flags(tmp_path, PANEL, "--where band")


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (PANEL, {"where": {"band": "z"}}, "No row has 'z'.*'r', 'g'"),
        (PANEL, {"group": "site"}, "no column 'site'; give --group"),
        (TRACK, {"value": "x", "error": ["ex", "ey"]}, "one --error for each"),
    ],
)
def test_refusals_name_the_cause(text, options, message):
    with pytest.raises(InputError, match=message):
        read(text, **options)


@pytest.mark.parametrize("row", ["1,x,1", "1,inf,1", "1,2,-1", "soon,2,1"])
def test_a_bad_cell_spoils_only_its_own_group(row):
    text = f"id,t,y,e\na,0,1,1\nb,0,2,1\nb,{row}\nc,0,3,1\n"
    reading = read(text, group="id", error="e")
    assert_array_equal(np.concatenate([series.y for series in reading.series]), [1, NAN, 3])
    assert "Line 4" in reading.warnings[0] and "'b'" in reading.warnings[0]
    with pytest.raises(InputError, match="Line 4"):
        read(f"{text}c,{row}\n" + "a,5,1,1\n" * 4, group="id", error="e")
