"""The CPU time that `read_series` takes on long CSV files, over that of `pandas.read_csv`.

python benchmarks/reading.py [ROWS]
"""

import csv
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxsde

TARGET = 4
Options = dict[str, Any]


def cases(n: int) -> Iterator[tuple[str, pd.DataFrame, Options, Options, Options]]:
    """A title and a table, with the options that write it, read it, and read it in pandas."""
    rng = np.random.default_rng(0)
    y = rng.normal(size=n).round(4)
    dates = pd.date_range("2020-01-13", periods=n, freq="7s")
    iso = pd.DataFrame({"date": np.datetime_as_string(dates.to_numpy(), "s"), "y": y})
    parsed = {"parse_dates": ["date"]}
    yield "ISO dates", iso, {}, {}, parsed
    yield "numeric times", pd.DataFrame({"t": np.arange(n) / 100, "y": y}), {}, {}, {}
    yield "Unix times", pd.DataFrame({"time": 1_600_000_000 + np.arange(n), "y": y}), {}, {}, {}
    yield "quoted cells", iso, {"quoting": csv.QUOTE_ALL}, {}, parsed
    gappy = iso.assign(y=np.where(rng.random(n) < 0.01, np.nan, y))
    yield "1% missing, CRLF", gappy, {"lineterminator": "\r\n"}, {}, parsed
    yield "ISO dates with milliseconds, Z", iso.assign(date=iso.date + ".250Z"), {}, {}, parsed
    for spelling, marks in (
        ("%m/%d/%Y %H:%M:%S", {}),
        ("%d.%m.%Y %H:%M:%S", {"sep": ";", "decimal": ","}),
    ):
        frame = iso.assign(date=dates.strftime(spelling))
        yield spelling, frame, marks, {}, parsed | marks | {"date_format": spelling}
    names = np.array([f"star{number}" for number in range(10_000)])
    labelled = iso.assign(id=names[np.arange(n) * len(names) // n])
    yield "10,000 groups", labelled, {}, {"group": "id"}, parsed
    yield "10,000 groups, mixed", iso.assign(id=rng.choice(names, n)), {}, {"group": "id"}, parsed


def cpu_seconds(work: Callable[[], Any]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def main(n: int = 2_000_000) -> None:
    print(f"| {n:,} rows | jaxsde, s | pandas, s | Ratio |\n|---|--:|--:|--:|")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "long.csv"
        for title, frame, written, options, peer_options in cases(n):
            frame.to_csv(path, index=False, **written)
            ours = partial(jaxsde.read_series, path, **options)
            peer = partial(pd.read_csv, path, **peer_options)
            series = ours().series
            y = np.concatenate([part.y for part in series]) if options else series.y
            np.testing.assert_array_equal(np.sort(y), np.sort(frame.y))
            own, other = np.median([(cpu_seconds(ours), cpu_seconds(peer)) for _ in range(3)], 0)
            ratio = f"{own / other:.1f}×{' **missed**' if own > TARGET * other else ''}"
            print(f"| {title} | {own:.2f} | {other:.2f} | {ratio} |", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
