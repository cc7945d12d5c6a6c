"""Compressed files, JSON, Parquet, MATLAB and the tables of astronomy."""

import bz2
import gzip
import io
import json
import lzma
import sys
import zipfile

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
from astropy.table import MaskedColumn, Table
from astropy.time import Time
from numpy.testing import assert_array_equal

from jaxsde._errors import InputError
from jaxsde._reading import limits, read_series

T, Y = np.array([0.0, 1, 3]), np.array([1.234, np.nan, 1 / 8])
CSV = b"time,y\n0,1.234\n1,\n3,0.125\n"
RECORDS = [{"time": 0, "y": 1.234}, {"time": 1, "y": None}, {"time": 3, "y": 0.125}]
DATED = pd.DataFrame({"y": Y}, pd.to_datetime(T, unit="D", origin="2024-01-01").as_unit("ms"))
SKY = Table({"time": T, "y": MaskedColumn([1.234, 7, 0.125], mask=[0, 1, 0], unit="mag")})


def written(write, stream=io.BytesIO):
    write(stream := stream())
    return content.encode() if isinstance(content := stream.getvalue(), str) else content


def zipped(**members):
    def write(stream):
        with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
            for name, content in members.items():
                archive.writestr(name, content)

    return written(write)


def matlab(**variables):
    return written(lambda stream: scipy.io.savemat(stream, variables, do_compression=True))


def matlab_hdf5(**variables):
    def write(stream):
        with h5py.File(stream, "w", userblock_size=512) as file:
            for name, values in variables.items():
                file.create_dataset(name, data=values[None], compression="gzip")
                file[name].attrs["MATLAB_class"] = np.bytes_("double")

    return b"MATLAB 7.3 MAT-file".ljust(512) + written(write)[512:]


def astronomy(table, name):
    stream = io.BytesIO if name == "fits" else io.StringIO
    return written(lambda stream: table.write(stream, format=name), stream)


def read(content, **options):
    content = content if isinstance(content, bytes | str) else json.dumps(content, indent=1)
    return read_series(
        io.BytesIO(content.encode() if isinstance(content, str) else content), **options
    )


FORMS = {
    "gzip": gzip.compress(CSV),
    "bzip2": bz2.compress(CSV),
    "xz": lzma.compress(CSV),
    "zip": zipped(**{"data/": "", "data/a.csv": CSV, "__MACOSX/._a.csv": "x"}),
    "gzip in zip": zipped(a=gzip.compress(CSV)),
    "records": RECORDS,
    "records in UTF-16": json.dumps(RECORDS).encode("utf-16"),
    "lines": "\n".join(map(json.dumps, RECORDS)),
    "records under keys": {"meta": {"tags": ["a"]}, "result": [{"site": "x", "rows": RECORDS}]},
    "nested records": [{"time": row["time"], "air": {"y": row["y"]}} for row in RECORDS],
    "absent key": [RECORDS[0], {"time": 1}, RECORDS[2]],
    "columns": {"daily": {"time": [0, 1, 3], "y": [1.234, None, 0.125]}},
    "columns at two depths": {"time": [0, 1, 3], "quote": [{"y": [1.234, None, 0.125]}]},
    "rows": [[0, 1.234], [1, None], [3, 0.125]],
    "rows with names": [["y", "time"], [1.234, 0], [None, 1], [0.125, 3]],
    **{
        f"pandas' {orient}": DATED.to_json(orient=orient, date_format="iso")
        for orient in ("columns", "index", "split", "table")
    },
    "title in brackets": b"[Run 7]\n" + CSV,
    "parquet": DATED.to_parquet(),
    "parquet with a zone": DATED.tz_localize("Asia/Tokyo").assign(site="é").to_parquet(),
    "matlab vectors": matlab(t=T, y=Y, rate=5, title="run"),
    "matlab matrix": matlab(data=np.column_stack([T, Y])),
    "matlab struct": matlab(run={"y": Y[:, None], "time": T}),
    "matlab 7.3": matlab_hdf5(time=T, y=Y),
    **{name: astronomy(SKY, name) for name in ("fits", "ascii.ecsv", "ascii.ipac")},
    "ipac nulls": "|t|y    |\n|i|d    |\n| |     |\n| |-5   |\n 0 1.234\n 1 -5\n 3 0.125\n",
    "ipac out of line": "|t|y|\n0 1.234\n1 null\n3 0.125\n",
    "compressed fits": gzip.compress(astronomy(SKY, "fits")),
    "ecsv with dates": astronomy(Table({"time": Time(DATED.index).isot, "y": Y}), "ascii.ecsv"),
    "ecsv with times": astronomy(Table({"time": Time(T, format="mjd"), "y": Y}), "ascii.ecsv"),
}


@pytest.mark.parametrize("name", FORMS)
def test_every_form_gives_the_clean_result(name):
    reading = read(FORMS[name])
    assert_array_equal(reading.series.t, T)
    assert_array_equal(reading.series.y, Y)
    assert reading.warnings == ()


@pytest.mark.parametrize(
    "content",
    [
        zipped(north=b"1\n2\n", south=CSV),
        {"north": RECORDS[:2], "south": RECORDS},
        matlab(north={"y": T}, south={"t": T, "y": Y}),
    ],
    ids=["zip", "json", "matlab"],
)
def test_choosing_one_of_several_tables(content):
    assert_array_equal(read(content, sheet="south").series.y, Y)
    with pytest.raises(InputError, match=r"'north', 'south'.*--sheet"):
        read(content)


def test_labels_of_any_type():
    frame = pd.DataFrame({"a": [2**60 + 1] * 2, "b": pd.Categorical("gr"[i] for i in (0, 1))})
    content = frame.assign(c=[1.0, 2.0], t=0, y=1.5).to_parquet()
    labels = read(content, group=["a", "b", "c"]).labels
    assert labels == (f"{2**60 + 1}/g/1", f"{2**60 + 1}/r/2")


@pytest.mark.parametrize(
    ("name", "extra"),
    [("parquet", "parquet"), ("matlab 7.3", "matlab"), ("fits", "astro"), ("ipac nulls", "astro")],
)
def test_a_missing_library_names_its_extra(name, extra, monkeypatch):
    for module in ("pyarrow.parquet", "h5py", "astropy.io.fits", "astropy.io.ascii"):
        monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=rf'pip install "\.\[{extra}\]"'):
        read(FORMS[name])
    for plain in ("ascii.ecsv", "ascii.ipac"):
        assert_array_equal(read(FORMS[plain], value="y").series.y, Y)


ZEROS = np.zeros(50_000)
PACKED = {
    "gzip": gzip.compress(b"0\n" * 50_000),
    "zip": zipped(a=b"0\n" * 50_000),
    "parquet": pd.DataFrame({"y": ZEROS}).to_parquet(use_dictionary=False, compression="gzip"),
    "matlab": matlab(y=ZEROS),
    "matlab 7.3": matlab_hdf5(y=ZEROS),
}


@pytest.mark.parametrize("name", PACKED)
def test_limits_apply_after_unpacking(name, monkeypatch):
    monkeypatch.setitem(limits.MAXIMUM, "bytes", 20_000)
    with pytest.raises(InputError, match="unpacked file has more than 20,000 bytes"):
        read(PACKED[name])


@pytest.mark.parametrize("name", ["gzip", "bzip2", "xz", "zip", "parquet", "matlab matrix", "fits"])
def test_a_file_that_is_cut_short_is_refused(name):
    with pytest.raises(InputError, match=r"damaged|cut short"):
        read(FORMS[name][: -2870 if name == "fits" else -10])
