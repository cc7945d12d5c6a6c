"""`fit_each` and its command. White noise has estimates in closed form."""

import json

import numpy as np
import pandas as pd
import pytest
from oracle import assert_close

import jaxsde
from jaxsde import InputError, Series, WhiteNoise
from jaxsde._cli.main import main
from jaxsde._study import catalogue

RNG = np.random.default_rng(0)
GOOD = [
    Series(RNG.normal(i, 1 + i % 3, n), t=RNG.random(n)) for i, n in enumerate([9, 20, 14] * 100)
]
BAD = [Series(y, dt=1.0) for y in ([np.nan] * 9, [2.0] * 9, [1.0, 2.0])]


def test_batches_fit_every_series_and_a_bad_one_stops_nothing(monkeypatch):
    alone, by_itself = [], catalogue._alone
    monkeypatch.setattr(catalogue, "_alone", lambda *x: alone.append(x) or by_itself(*x))
    table = jaxsde.fit_each(WhiteNoise(), [*GOOD[:7], *BAD, *GOOD[7:]])
    assert len(alone) == 3
    bad, good = table.iloc[7:10], table.drop([7, 8, 9])
    assert (bad.status == "failed").all() and bad["mean"].isna().all()
    for message, cause in zip(bad.message, ("missing", "constant", "too few"), strict=True):
        assert cause in message
    assert (good.status == "converged").all()
    assert_close(good.obs_var.to_numpy(), [one.y.var() for one in GOOD], 1e-3)
    assert_close(good.mean_se.to_numpy(), [one.y.std() / len(one.y) ** 0.5 for one in GOOD], 1e-3)


def test_a_fault_of_all_series_is_raised():
    with pytest.raises(InputError, match="takes 1 inputs"):
        jaxsde.fit_each(WhiteNoise() + jaxsde.Regression(n_inputs=1), GOOD[:2])


def test_a_stopped_run_resumes_with_what_is_left(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    data = pd.DataFrame({"star": np.repeat(["a", "=b"], 10), "time": np.tile(np.arange(10), 2)})
    data.assign(x=RNG.normal(size=20), y=RNG.normal(size=20)).to_csv("d.csv", index=False)
    command = "fit-each d.csv --group star --value x,y --model white-noise --output t.csv"
    calls, by_itself = [], catalogue._alone

    def stopping(*arguments):
        calls.append(1)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return by_itself(*arguments)

    monkeypatch.setattr(catalogue, "_alone", stopping)
    assert main(command.split()) == 130
    partial = tmp_path / "t.csv.partial"
    partial.write_bytes(partial.read_bytes()[:-20])  # as a kill in mid-write leaves it
    assert main(command.split()) == 0
    assert len(calls) == 3 + 3 and not partial.exists()
    table, means = pd.read_csv("t.csv"), pd.read_csv("d.csv").groupby("star", sort=False).mean()
    assert table.group.tolist() == ["a", "a", "'=b", "'=b"]
    assert table.column.tolist() == ["x", "y"] * 2 and (table.format_version == 1).all()
    assert_close(table["mean"].to_numpy(), means[["x", "y"]].to_numpy().ravel(), 1e-4)


def test_a_checkpoint_serves_only_the_same_model_and_data(tmp_path):
    path, named = tmp_path / "rows", {"a": GOOD[0], "b": GOOD[1]}
    first = jaxsde.fit_each(WhiteNoise(), named, checkpoint=path)
    size = path.stat().st_size
    pd.testing.assert_frame_equal(jaxsde.fit_each(WhiteNoise(), named, checkpoint=path), first)
    assert path.stat().st_size == size
    other = jaxsde.fit_each(WhiteNoise(mean=9.0), named, checkpoint=path)
    assert (other.obs_var > 10 * first.obs_var).all()
    changed = jaxsde.fit_each(WhiteNoise(), named | {"a": GOOD[30]}, checkpoint=path)
    assert_close(changed["mean"]["a"], GOOD[30].y.mean(), 1e-4)

    path.write_text(json.dumps({"format": "jaxsde-checkpoint", "format_version": 2}))
    with pytest.raises(InputError, match="upgrade jaxsde"):
        jaxsde.fit_each(WhiteNoise(), named, checkpoint=path)
    path.write_text("my notes")
    with pytest.raises(InputError, match="not a checkpoint"):
        jaxsde.fit_each(WhiteNoise(), named, checkpoint=path)
    assert path.read_text() == "my notes"
