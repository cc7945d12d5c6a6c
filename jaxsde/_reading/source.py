"""Get the bytes of a file and turn them into a table, by their content and not the file's name."""

import os
import sys
from typing import BinaryIO

from jaxsde._errors import InputError
from jaxsde._reading.encodings import decode
from jaxsde._reading.limits import check_limit
from jaxsde._reading.npy import npy_table
from jaxsde._reading.remarks import Remark
from jaxsde._reading.table import Table
from jaxsde._reading.text import text_table
from jaxsde._reading.workbook import workbook_table

Source = str | os.PathLike[str] | BinaryIO

_BLOCK_BYTES = 2**24
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel file; save it as plain xlsx or CSV",
    b"\x1f\x8b": "compressed with gzip; unpack it first",
    b"\xfd7zXZ": "compressed with xz; unpack it first",
    b"%PDF-": "a PDF; save the table as CSV",
    b"PAR1\x15": "in Parquet format; save it as CSV",
    b"\x89HDF": "in HDF5 format; save it as CSV",
}


def read_table(
    source: Source, *, encoding: str | None, decimal: str | None, sheet: str | int | None
) -> tuple[Table, list[Remark]]:
    content = _read_bytes(source)
    if content.startswith(b"PK\x03\x04"):
        return workbook_table(content, sheet)
    if sheet is not None:
        raise InputError("The file is not an xlsx workbook, so leave out --sheet.")
    if content.startswith(b"\x93NUMPY"):
        return npy_table(content), []
    for signature, description in _OTHER_FORMATS.items():
        if content.startswith(signature):
            raise InputError(f"The file is {description}.")
    text, encoding_remarks = decode(content, encoding)
    del content  # A large file need not be held twice.
    table, remarks = text_table(text, decimal)
    return table, encoding_remarks + remarks


def _read_bytes(source: Source) -> bytes:
    try:
        if source == "-":
            return _read_stream(sys.stdin.buffer)
        if not isinstance(source, str | os.PathLike):
            return _read_stream(source)
        if os.path.isdir(source):
            raise InputError(f"{os.fspath(source)!r} is a folder; name a file inside it.")
        check_limit(os.path.getsize(source), "bytes")
        with open(source, "rb") as stream:
            return _read_stream(stream)
    except InputError:
        raise
    except (OSError, ValueError) as error:
        name = repr(os.fspath(source)) if isinstance(source, str | os.PathLike) else "the input"
        raise InputError(f"Cannot read {name}: {getattr(error, 'strerror', error)}.") from error


def _read_stream(stream: BinaryIO) -> bytes:
    if not hasattr(stream, "read") or not isinstance(stream.read(0), bytes):
        raise InputError("Give a path, '-' or a file opened in binary mode ('rb').")
    blocks, size = [], 0
    while block := stream.read(_BLOCK_BYTES):
        size += len(block)
        check_limit(size, "bytes")
        blocks.append(block)
    return b"".join(blocks)
