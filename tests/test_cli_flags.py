"""Every flag of every command changes the result, is refused, or is said to have no effect.

The flags come from the parser, so a new one fails here until it has a case. A flag that shapes a
fit is followed as far as the library's call, whose arguments must change.
"""

import argparse
import importlib
import shutil
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import jaxsde
from jaxsde._cli.main import _COMMANDS, main
from jaxsde._study import plots as study_plots
from jaxsde._study.fingerprint import fingerprint

N = 24
STUDY = "--model ou --truth rate=2 --truth psd=4 --truth obs_var=0.1 --truth mean=0.5 --n 90 "
STUDY += "--dt 0.05 --methods mle --runs 8 --chunk-size 4"
COLUMNS = "a.csv --time t --value y"
DATED = "dates.csv --time-unit days"

# For each flag: the words without it, and its value. "{}" stands for COLUMNS.
READING = {
    "--example": ("", "nile"),
    "--time": ("a.csv --value y", "late"),
    "--value": ("a.csv --time t", "x"),
    "--error": ("{}", "sd"),
    "--input": ("{}", "x"),
    "--group": ("{}", "site"),
    "--where": ("{}", "site=b"),
    "--dt": ("bare.csv", "2"),
    "--missing": ("{}", "-99"),
    "--time-unit": (DATED + " --date-order dmy", "h"),
    "--date-order": (DATED, "dmy"),
    "--decimal": ("commas.csv", ","),
    "--encoding": ("greek.csv --time t --value ψ", "cp1253"),
    "--timezone": (DATED + " --date-order dmy", "Europe/Berlin"),
    "--sheet": ("book.xlsx", "2"),
}
PARAMETERS = {
    "--model": ("{}", "ou+trend"),
    "--fix": ("{}", "mean=0"),
    "--free": ("{}", "obs_var=1:2"),
    "--start": ("{}", "obs_var=1.5"),
    "--correlated-noise": ("{} --value x", ""),
}
METHOD = {"--starts": ("{}", "3"), "--method": ("{}", "em"), "--seed": ("{} --method bo", "1")}
PROGRESS = {"--progress": ("{}", ""), "--no-progress": ("{} --progress", "")}
SAVED = {"--own": ("{}", "own.py:Room"), "--output": ("{}", "out.csv")}
CLUSTER = {
    "--distributed": ("{}", ""),
    "--coordinator": ("{}", "localhost:29500"),
    "--processes": ("{}", "2"),
    "--process-id": ("{}", "0"),
}
OVERWRITE = {"--overwrite": ("{} --output old.csv", "")}
SCORED = {"--horizon": ("{}", "2"), "--json": ("{}", ""), "--plot": ("{}", "out.png")}
CASES = {
    "fit": READING
    | PARAMETERS
    | METHOD
    | PROGRESS
    | {
        "--criterion": ("{} --model auto", "aicc"),
        "--max-states": ("{} --model auto", "1"),
        "--vary": ("{} --group site", "mean"),
        "--vary-freely": ("{} --group site", "mean"),
        "--intervals": ("{}", "wald"),
        "--json": ("{}", ""),
        "--plot": ("{}", "out.png"),
        "--save": ("{}", "out.json"),
        "--sensor": ("{}", "deg/s"),
        "--kalibr": ("{} --sensor deg/s --model random-walk --fix obs_var=1", "out.yaml"),
    },
    "fit-each": READING
    | PARAMETERS
    | METHOD
    | PROGRESS
    | CLUSTER
    | OVERWRITE
    | {
        "--example": ("--group year", "nile"),
        "--group": ("{} --value x", "site"),
        "--correlated-noise": ("{} --value x --together", ""),
        "--together": ("{} --value x", ""),
        "--chunk-size": ("{}", "7"),
        "--output": ("{}", "out.csv"),
    },
    "predict": READING
    | SAVED
    | {
        "--steps": ("{}", "2"),
        "--at": ("{}", "3.5"),
        "--every": ("{} --steps 2", "3"),
        "--parts": ("{}", ""),
    },
    "validate": READING | SAVED | SCORED,
    "backtest": READING
    | SAVED
    | SCORED
    | PARAMETERS
    | METHOD
    | PROGRESS
    | {
        "--initial": ("{}", "15"),
        "--stride": ("{}", "2"),
        "--refit": ("{}", "5"),
        "--level": ("{}", "0.5"),
    },
    "simulate": {
        "--own": ("", "own.py:Room"),
        "--output": ("", "out.csv"),
        **{flag: READING[flag] for flag in ("--time", "--value", "--input")},
        "--n": ("", "5"),
        "--at": ("", "1,2,3,4,5"),
        "--dt": ("", "3"),
        "--seed": ("", "1"),
    },
    "track": READING
    | PARAMETERS
    | SAVED
    | OVERWRITE
    | {
        "--memory": ("{}", "5"),
        "--warmup": ("{}", "5"),
        "--frozen": ("{} --model saved.json", ""),
        "--alarm": ("{}", "0.5"),
        "--states": ("{}", ""),
        "--plot": ("{}", "out.png"),
        "--save": ("{}", "out.json"),
    },
    "imu": READING
    | PROGRESS
    | {
        "--gyro": ("{}", "x"),
        "--gyro-unit": ("{}", "rad/s"),
        "--accel": ("{} --accel x --accel-unit m/s^2", "late"),
        "--accel-unit": ("{} --accel x --accel-unit m/s^2", "g"),
        "--max-states": ("{}", "2"),
        "--kalibr": ("{}", "out.yaml"),
        "--rostopic": ("{} --kalibr out.yaml", "/other"),
        "--plot": ("{}", "out.png"),
        "--json": ("{}", ""),
    },
    "study": {flag: ("", value) for flag, (_, value) in CLUSTER.items()}
    | {
        "--methods": ("", "em"),
        "--runs": ("", "4"),
        "--seed": ("", "1"),
        "--out": ("", "elsewhere"),
        "--json": ("", ""),
        "--chunk-size": ("", "2"),
        "--progress": ("", ""),
        "--no-progress": ("--progress", ""),
        "--model": ("", "ou+trend --truth slope=1"),
        "--own": ("", "own.py:Room"),
        "--truth": ("--model ou+trend", "slope=1"),
        "--fix": ("--model ou+trend", "slope=1"),
        "--free": ("", "rate=1:3"),
        "--n": ("", "80"),
        "--dt": ("", "0.1"),
    },
}
# These act after the library's call, so the command runs to its end.
OF_THE_OUTPUT = {"--intervals", "--json", "--plot", "--save", "--sensor", "--kalibr", "--output"}
OF_THE_OUTPUT |= {"--overwrite", "--out", "--alarm", "--states"}
OF_THE_OUTPUT |= {"--gyro-unit", "--accel", "--accel-unit", "--rostopic"}
LIBRARY_CALLS = {
    "imu": ["find_sensor_model"],
    "fit": ["fit", "find_model"],
    "fit-each": ["fit_catalogue"],
    "validate": ["validate"],
    "backtest": ["backtest_of"],
    "track": ["_TrackRun"],
    "study": ["_finished"],
}
# The cases in which the flag is refused, and a word of the cause.
REFUSED = {
    **dict.fromkeys(["--coordinator", "--processes", "--process-id"], "too"),
    "--distributed": "no launcher",
    ("track", "--group"): "one series",
    ("study", "--own"): "saved model",
}
IDLE = [
    ("fit", "{}", "--seed 1"),
    ("fit", "{}", "--criterion aicc"),
    ("fit", "{}", "--max-states 2"),
    ("fit", "{}", "--timezone Europe/Berlin"),
    ("fit", "{}", "--date-order dmy"),
    ("fit-each", "{} --method em", "--seed=1"),
    ("fit-each", "{}", "--together"),
    ("fit-each", "{}", "--overwrite"),
    ("fit-each", "{}", "--timezone Europe/Berlin"),
    ("imu", "{}", "--rostopic /other"),
    ("imu", "{}", "--timezone Europe/Berlin"),
    ("predict", "{}", "--date-order dmy"),
    ("predict", "{}", "--own own.py:Room"),
    ("backtest", "{}", "--seed 1"),
    ("backtest", "{}", "--own own.py:Room"),
    ("track", "{} --model saved.json --frozen", "--warmup 5"),
    ("track", "{}", "--own own.py:Room"),
    ("track", "{}", "--overwrite"),
    ("track", "{}", "--timezone Europe/Berlin"),
]


class Called(BaseException):
    """Stops a command at the library's call, with a digest of that call's arguments."""


def module_of(command):
    return importlib.import_module(f"jaxsde._cli.{command.replace('-', '_')}")


def flags_of(command):
    parser = argparse.ArgumentParser(add_help=False)
    module_of(command).add_arguments(parser)
    return [flag for action in parser._actions for flag in action.option_strings]


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("inputs")
    rng = np.random.default_rng(0)
    y = (rng.normal(size=N) + rng.normal(size=N).cumsum()).round(3)
    table = pd.DataFrame({"t": np.arange(N), "y": y, "site": np.repeat(["a", "b"], N // 2)})
    rich = table.assign(late=2 * table.t, x=rng.normal(size=N), sd=0.5, y=[*y[:-1], -99])
    rich.to_csv(folder / "a.csv", index=False)
    table.assign(y=y + 5)[["y", "site"]].to_csv(folder / "bare.csv", index=False)
    days = [f"{day:02d}/{month:02d}/2021" for month in (3, 4) for day in range(1, 13)]
    table.assign(t=days).to_csv(folder / "dates.csv", index=False)
    table.assign(y=[f"{i + 1},{i}25"[:6].ljust(5, "0") for i in rng.integers(9, size=N)]).to_csv(
        folder / "commas.csv", sep="\t", index=False
    )
    table.rename(columns={"y": "ψ"}).to_csv(folder / "greek.csv", index=False, encoding="cp1253")
    with pd.ExcelWriter(folder / "book.xlsx") as book:
        table.to_excel(book, sheet_name="first", index=False)
        table.assign(y=-y).to_excel(book, sheet_name="second", index=False)
    (folder / "old.csv").write_text("earlier rows\n")
    shutil.copy(Path(__file__).parent / "data" / "saved_by_6a1ae76" / "own.py", folder)
    shutil.copy(Path(__file__).parent / "data" / "saved_by_6a1ae76/models/own.json", folder)
    shutil.copytree(Path(__file__).parent / "data" / "study_version_2" / "ou", folder / "study")
    shutil.copytree(folder / "study", folder / "elsewhere")
    model = jaxsde.OU(0.5, 1.0, 0.3, 0.0)
    jaxsde.save_model(model, folder / "saved.json", dt=1.0)
    jaxsde.save_model(model + jaxsde.Regression([1.0]), folder / "driven.json", dt=1.0)
    return folder


def first_words(command, flag):
    """What the command needs besides the words of a case."""
    if command == "backtest":
        return {"--own": "own.json", **dict.fromkeys(OF_THE_OUTPUT, "saved.json")}.get(flag, "ou")
    if command in ("predict", "simulate", "validate"):
        return {"--own": "own.json", "--input": "driven.json"}.get(flag, "saved.json")
    if command == "track" and flag == "--own":
        return "--model own.json"
    is_grouped = command == "fit-each" and flag not in ("--group", "--example")
    quick = "--model white-noise" + " --warmup 10 --memory 30" * (command == "track")
    if command == "study":
        return STUDY
    if command == "imu":
        return "--gyro y --gyro-unit deg/s"
    return quick * (flag in OF_THE_OUTPUT) + " --group site" * is_grouped


@pytest.fixture
def outcome(inputs, tmp_path, monkeypatch, capsys):
    """Runs a command in a fresh copy of the inputs. Returns its status, result and remarks."""
    jax.devices()  # started here, so that a study leaves other tests' devices alone
    for name in ("SLURM_JOB_ID", "OMPI_COMM_WORLD_SIZE"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(study_plots, "figures", lambda tables: [])
    monkeypatch.setattr(module_of("fit"), "plot", lambda *given, **options: Figure())
    for name in ("prepare", "prepare_findings"):
        monkeypatch.setattr(module_of("fit"), name, lambda *given: None)

    def find_a_walk(series, *options):
        best = jaxsde.fit(jaxsde.RandomWalk(obs_var=1.0), series)
        return SimpleNamespace(best=best, name="random-walk", notes=())

    monkeypatch.setattr(module_of("imu"), "find_sensor_model", find_a_walk)
    monkeypatch.setattr(module_of("imu"), "sensor_sheet", lambda axes: Figure())

    def stop(*given, **options):
        raise Called(fingerprint((given, options)))

    def stop_tracking(arguments, follower, model, reading, saved):
        class Rows:
            def follow(self, batches):
                stop(follower, model, [batch[1:] for batch in batches])

        return Rows()

    def stop_studying(cases, arguments, team):
        stop([case.experiment for case in cases], module_of("study").shows_progress(arguments))

    stoppers = {"track": stop_tracking, "study": stop_studying}

    def run(command, words, runs_to_the_end):
        words = words.replace("{}", COLUMNS)
        if command == "imu":
            words = words.replace("--value", "--gyro")
        folder = tmp_path / str(len(list(tmp_path.iterdir())))
        monkeypatch.chdir(shutil.copytree(inputs, folder))
        with monkeypatch.context() as patch:
            for name in [] if runs_to_the_end else LIBRARY_CALLS.get(command, []):
                patch.setattr(module_of(command), name, stoppers.get(command, stop))
            try:
                status = main([command, *words.split()])
            except Called as call:
                return 0, call.args, capsys.readouterr().err
        printed, remarks = capsys.readouterr()
        files = {
            str(path.relative_to(folder)): path.read_bytes()
            for path in folder.rglob("*")
            if path.is_file()
        }
        return status, (printed, files), remarks

    return run


@pytest.mark.parametrize(
    ("command", "flag"),
    [
        (command, flag)
        for command in _COMMANDS
        for flag in flags_of(command)
        if (command, flag) != ("study", "--devices")
    ],
)
def test_a_flag_changes_the_result_or_is_refused(command, flag, outcome):
    words, value = CASES[command][flag]
    words = f"{first_words(command, flag)} {words}"
    status, result, remarks = outcome(command, f"{words} {flag} {value}", flag in OF_THE_OUTPUT)
    if cause := REFUSED.get(flag) or REFUSED.get((command, flag)):
        assert status == 1 and cause in remarks
        return
    assert status == 0, remarks
    assert "has no effect" not in remarks
    assert result != outcome(command, words, flag in OF_THE_OUTPUT)[1]


@pytest.mark.parametrize("command", LIBRARY_CALLS)
def test_the_same_words_give_the_same_call(command, outcome):
    """Or else every flag would seem to change it."""
    words = first_words(command, "") + " {}" * (command != "study")
    first, second = (outcome(command, words, False) for _ in range(2))
    assert first[0] == 0
    assert first[1] == second[1]


def test_devices_chooses_among_the_devices(outcome, monkeypatch):
    def count(devices):
        raise Called(len(devices))

    monkeypatch.setattr(jax, "local_devices", lambda process: jax.devices()[:1] * 3)
    monkeypatch.setattr(module_of("study"), "team_of", count)
    assert outcome("study", f"{STUDY} --devices 2", True)[1] == (2,)


@pytest.mark.parametrize(("command", "words", "idle"), IDLE)
def test_a_flag_that_can_have_no_effect_is_pointed_out(command, words, idle, outcome):
    words = f"{first_words(command, '')} {words}"
    status, _, remarks = outcome(command, f"{words} {idle}", False)
    flag = idle.replace("=", " ").split()[0]
    assert status == 0
    assert any(flag in line and "has no effect" in line for line in remarks.splitlines())
    assert "has no effect" not in outcome(command, words, False)[2]
