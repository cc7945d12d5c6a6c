"""Keep the finished rows of a catalogue on disk, as lines of JSON, so that it can be resumed.

Several runs may share one file. Each adds whole lines at its end, and marks it as in use, so that a
run that finishes does not remove it from under the others.
"""

import contextlib
import json
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import IO, Any, Self

from jaxsde._errors import InputError
from jaxsde._saving.atomic import FilePath, cannot_write, check_outputs
from jaxsde._saving.locks import exclusively, is_sole_user, mark_in_use

FORMAT = "jaxsde-checkpoint"
FORMAT_VERSION = 1
_HEADER = {"format": FORMAT, "format_version": FORMAT_VERSION}
# An earlier release left the header out if another run had removed the file under it.
_FIRST_ROW = re.compile(rb'\{"[0-9a-f]{24,}": \{"status": ')

Row = dict[str, Any]


class Journal:
    """Rows by their keys. With no path, or until it is opened, it keeps nothing."""

    def __init__(self, path: FilePath | None) -> None:
        self.path = path
        self.rows: dict[str, Row] = {}
        self._stream: IO[bytes] | None = None
        self._claimed: set[str] = set()  # the keys that belong to this run

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        if self._stream is not None:
            self._stream.close()

    def open(self) -> None:
        """Read the file, or begin it."""
        if self.path is None:
            return
        check_outputs([self.path])
        with exclusively(Path(self.path).parent):
            try:
                self._stream = open(self.path, "ab", buffering=0)  # noqa: SIM115
                content = self._content()
            except OSError as error:
                raise cannot_write(self.path, error) from None
            mark_in_use(self._stream)
            if content:
                self.rows = _rows_in(content, os.fspath(self.path))
            else:
                self._append(json.dumps(_HEADER))

    def take(self, keys: Sequence[str]) -> dict[int, Row]:
        """Claim these keys for this run. Returns the stored rows by the places of their keys."""
        self._claimed.update(keys)
        return {place: self.rows[key] for place, key in enumerate(keys) if key in self.rows}

    def add(self, rows: dict[str, Row]) -> None:
        if self._stream is not None and rows:
            # The line break comes first, to end any line that a kill has cut short.
            self._append("\n" + json.dumps(rows))

    def remove(self) -> str | None:
        """Delete the file, unless another run needs it. Then returns the cause, as a clause."""
        if self.path is None or self._stream is None:
            return None
        with exclusively(Path(self.path).parent), contextlib.suppress(OSError):
            if not is_sole_user(self._stream):
                return "another run is using it"
            if others := _rows_in(self._content(), os.fspath(self.path)).keys() - self._claimed:
                return f"{len(others):,} of its rows are of another model, method or series"
            self._stream.close()
            os.unlink(self.path)
        return None

    def _content(self) -> bytes:
        assert self.path is not None
        return Path(self.path).read_bytes() if os.path.isfile(self.path) else b""

    def _append(self, text: str) -> None:
        assert self.path is not None and self._stream is not None
        rest = memoryview(text.encode())
        try:
            while rest:
                rest = rest[self._stream.write(rest) :]
        except OSError as error:
            raise InputError(
                f"Cannot write {os.fspath(self.path)!r} ({error.strerror}): make room, and run "
                "again to resume."
            ) from None


def _rows_in(content: bytes, name: str) -> dict[str, Row]:
    """A line that a kill has cut short is passed over."""
    lines = [line for line in content.split(b"\n") if line]
    if lines and not _FIRST_ROW.match(lines[0]):
        _check_header(_parsed(lines[0]), name)
    return {
        key: row for line in lines for key, row in _parsed(line).items() if isinstance(row, dict)
    }


def _check_header(header: dict[str, Any], name: str) -> None:
    if header.get("format") != FORMAT:
        raise InputError(f"{name!r} is not a checkpoint: name another file.")
    if header.get("format_version") != FORMAT_VERSION:
        raise InputError(
            f"{name!r} has format version {header.get('format_version')!r:.20}, "
            f"and this jaxsde reads {FORMAT_VERSION}: upgrade jaxsde, or name another file."
        )


def _parsed(line: bytes) -> dict[str, Any]:
    try:
        document = json.loads(line)
    except (ValueError, RecursionError):
        return {}
    return document if isinstance(document, dict) else {}
