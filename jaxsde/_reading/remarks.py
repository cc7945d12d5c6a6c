"""What a step of reading tells the user, and the wording that the steps share."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

import numpy as np


class Remarks(NamedTuple):
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()


# As with Python's own warnings, a step need not hand its remarks up through every caller.
_RECORD: ContextVar[tuple[list[str], list[str]]] = ContextVar("remarks")


@contextmanager
def recording() -> Iterator[Remarks]:
    """Gather what is remarked inside. It reaches an outer recording only through `pass_on`."""
    token = _RECORD.set(([], []))
    try:
        yield Remarks(*_RECORD.get())
    finally:
        _RECORD.reset(token)


def pass_on(remarks: Remarks) -> None:
    for record, texts in zip(_RECORD.get(), remarks, strict=True):
        record.extend(texts)


def note(text: str) -> None:
    pass_on(Remarks(notes=[text]))


def warn(text: str) -> None:
    pass_on(Remarks(warnings=[text]))


def quote(text: object) -> str:
    """Text from a file, made short and safe to print."""
    whole = str(text)
    return repr(whole if len(whole) <= 40 else whole[:37] + "...")


def list_some(items: Sequence[str], most: int = 12) -> str:
    rest = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(items[:most]) + rest


def name_lines(lines: Sequence[int] | np.ndarray) -> str:
    """'line 3', or '2 lines (3, 8)'."""
    if len(lines) == 1:
        return f"line {lines[0]}"
    first = ", ".join(str(line) for line in lines[:3])
    return f"{len(lines):,} lines ({first}{', ...' if len(lines) > 3 else ''})"
