"""Results go to standard output, and everything else to standard error."""

import argparse
import contextlib
import sys
from typing import Any, TextIO

from jaxsde._reports.text import printable


def show(text: str) -> None:
    _write(text, sys.stdout)


def tell(*lines: str) -> None:
    """A remark that nobody is left to read must not stop the work."""
    with contextlib.suppress(OSError):
        for line in lines:
            _write(printable(line, most=len(line)) + "\n", sys.stderr)


def warn(*warnings: str) -> None:
    tell(*(f"Warning: {warning}" for warning in warnings))


def add_progress_arguments(parser: Any) -> None:
    """To a parser, or a group of its arguments."""
    for flag, action, purpose in (
        (
            "--progress",
            "store_true",
            "show progress bars (default: if standard error is a terminal)",
        ),
        ("--no-progress", "store_false", "show none"),
    ):
        parser.add_argument(flag, dest="progress", action=action, default=None, help=purpose)


def shows_progress(arguments: argparse.Namespace) -> bool:
    return sys.stderr.isatty() if arguments.progress is None else arguments.progress


def _write(text: str, stream: TextIO) -> None:
    encoding = stream.encoding or "utf-8"
    stream.write(text.encode(encoding, "replace").decode(encoding))
    stream.flush()
