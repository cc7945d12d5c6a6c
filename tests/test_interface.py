"""What programs may rely on only grows. `python tests/test_interface.py` records additions."""

import contextlib
import dataclasses
import enum
import inspect
import io
import json
import re
from pathlib import Path

import jaxsde
from jaxsde._cli.main import main

RECORD = Path(__file__).parent / "data" / "interface.json"
COMMANDS = "backtest", "fit", "fit-each", "imu", "predict", "simulate", "study", "track", "validate"


def promises(thing):
    """Each argument with its position, and each attribute."""
    if isinstance(thing, enum.EnumType):
        return [f"{member.name} = {member.value}" for member in thing]
    found, function = [], thing
    if inspect.isclass(thing):
        fields = (
            [field.name for field in dataclasses.fields(thing)]
            if dataclasses.is_dataclass(thing)
            else []
        )
        found = [
            f".{name}"
            for name in sorted({*dir(thing), *fields} - {*dir(Exception)})
            if name[0] != "_"
        ]
        if not issubclass(
            thing,
            jaxsde.Model | jaxsde.Series | jaxsde.Free | jaxsde.MLE | jaxsde.EM | jaxsde.EnsembleBO,
        ):
            return found  # a record, which only the package builds
        function = thing.__init__
    arguments = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    return found + [
        p.name if p.kind is p.KEYWORD_ONLY else f"{i}: {p.name}" for i, p in enumerate(arguments)
    ]


def flags(command):
    with contextlib.redirect_stdout(io.StringIO()) as text:
        main([command, "--help"])
    return sorted(set(re.findall(r"^  (--[\w-]+)", text.getvalue(), re.M)))


def interface():
    commands = {f"jaxsde {name}": flags(name) for name in COMMANDS}
    return {name: promises(getattr(jaxsde, name)) for name in jaxsde.__all__} | commands


def test_nothing_recorded_is_gone_and_nothing_new_is_unrecorded():
    assert interface() == json.loads(RECORD.read_text())


if __name__ == "__main__":
    now = interface()
    for name, old in json.loads(RECORD.read_text()).items():
        assert name in now and set(old) <= set(now[name]), f"{name} broke a promise"
    rows = ",\n".join(f"{json.dumps(name)}: {json.dumps(kept)}" for name, kept in now.items())
    RECORD.write_text(f"{{\n{rows}\n}}\n")
