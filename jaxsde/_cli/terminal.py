"""Results go to standard output, and everything else to standard error."""

import contextlib
import sys
from typing import TextIO


def show(text: str) -> None:
    _write(text, sys.stdout)


def tell(*lines: str) -> None:
    """A remark that nobody is left to read must not stop the work."""
    with contextlib.suppress(OSError):
        for line in lines:
            # A column name may hold control codes that a terminal would obey.
            _write("".join(c if c.isprintable() else " " for c in line) + "\n", sys.stderr)


def warn(*warnings: str) -> None:
    tell(*(f"Warning: {warning}" for warning in warnings))


def _write(text: str, stream: TextIO) -> None:
    encoding = stream.encoding or "utf-8"
    stream.write(text.encode(encoding, "replace").decode(encoding))
    stream.flush()
