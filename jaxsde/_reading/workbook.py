"""Read one sheet of an xlsx workbook."""

import datetime
import io
import zipfile
from collections.abc import Iterator
from contextlib import closing
from itertools import islice
from typing import Any

from jaxsde._errors import InputError
from jaxsde._reading.containers import Sheet, choose_table, guarded
from jaxsde._reading.header import HEAD_ROWS
from jaxsde._reading.limits import check_limit
from jaxsde._reading.remarks import note, quote
from jaxsde._reading.spellings import is_data
from jaxsde._reading.table import Record, Table, build_table

# Real sheets shrink about tenfold. Far more means a file built to exhaust memory.
_MOST_COMPRESSION = 200


def workbook_table(content: bytes, sheet: Sheet) -> Table:
    import openpyxl

    with guarded("xlsx workbook"):
        _check_archive(content)
        book = openpyxl.load_workbook(
            io.BytesIO(content), read_only=True, data_only=True, keep_links=False
        )
        with closing(book):
            sheets = book.worksheets
            filled = [sheet is None and _has_data(own) for own in sheets]
            chosen = sheets[choose_table([own.title for own in sheets], sheet, filled)]
            note(f"Read sheet {quote(chosen.title)}.")
            return build_table(_records(chosen), separator=None)


def _check_archive(content: bytes) -> None:
    size = sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(content)).infolist())
    check_limit(size, "bytes", "The unzipped workbook")
    if size > _MOST_COMPRESSION * len(content) + 2**24:
        raise InputError(
            f"The workbook unzips to over {_MOST_COMPRESSION} times its size, which is the limit; "
            "save the sheet as CSV."
        )


def _has_data(sheet: Any) -> bool:
    head = islice(_records(sheet), HEAD_ROWS if sheet.sheet_state == "visible" else 0)
    return len(list(islice((1 for _, cells in head if any(map(is_data, cells))), 2))) == 2


def _records(sheet: Any) -> Iterator[Record]:
    sheet.reset_dimensions()  # Some programs record a wrong size, which would cut the data short.
    width = 0
    for line, values in enumerate(sheet.iter_rows(values_only=True), start=1):
        check_limit(line, "rows")
        cells = [_spell(value) for value in values]
        while cells and not cells[-1]:
            cells.pop()
        # Empty cells at the end of a row are not stored.
        width = max(width, len(cells))
        if width:
            yield line, cells + [""] * (width - len(cells))


def _spell(value: object) -> str:
    if isinstance(value, float):
        # With an exponent, 1.234 cannot pass for thousands beside text cells such as '0,5'.
        return repr(value) if "e" in repr(value) else f"{value!r}e0"
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return "" if value is None else str(value)
