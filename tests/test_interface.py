"""What programs may rely on only grows. `python tests/test_interface.py` records additions."""

import dataclasses
import enum
import inspect
import json
from pathlib import Path

import jaxsde

RECORD = Path(__file__).parent / "data" / "interface.json"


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


def interface():
    return {name: promises(getattr(jaxsde, name)) for name in jaxsde.__all__}


def test_nothing_recorded_is_gone_and_nothing_new_is_unrecorded():
    assert interface() == json.loads(RECORD.read_text())


if __name__ == "__main__":
    now = interface()
    for name, old in json.loads(RECORD.read_text()).items():
        assert set(old) <= set(now.get(name, ["gone"])) and name in now, f"{name} broke a promise"
    rows = ",\n".join(f"{json.dumps(name)}: {json.dumps(kept)}" for name, kept in now.items())
    RECORD.write_text(f"{{\n{rows}\n}}\n")
