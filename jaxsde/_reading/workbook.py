"""Read one sheet of an xlsx workbook."""

import datetime
import io
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing
from itertools import islice
from typing import Any

from jaxsde._errors import InputError
from jaxsde._reading.header import HEAD_ROWS
from jaxsde._reading.limits import check_limit
from jaxsde._reading.names import fold
from jaxsde._reading.remarks import Remark, list_some, quote
from jaxsde._reading.spellings import is_data
from jaxsde._reading.table import Record, Table, build_table

# Real sheets shrink about tenfold. Far more means a file built to exhaust memory.
_MOST_COMPRESSION = 200


def workbook_table(content: bytes, sheet: str | int | None) -> tuple[Table, list[Remark]]:
    import openpyxl

    try:
        _check_archive(content)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # They concern styles and extensions, not values.
            book = openpyxl.load_workbook(
                io.BytesIO(content), read_only=True, data_only=True, keep_links=False
            )
            with closing(book):
                chosen = _choose_sheet(book.worksheets, sheet)
                table, remarks = build_table(_records(chosen), separator=None)
    except InputError:
        raise
    except Exception as error:  # A damaged workbook can raise nearly anything.
        raise InputError(
            "The file is a damaged xlsx workbook; save it again, or as CSV."
        ) from error
    return table, [Remark(f"Read sheet {quote(chosen.title)}."), *remarks]


def _check_archive(content: bytes) -> None:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        members = archive.infolist()
    size = sum(member.file_size for member in members)
    check_limit(size, "bytes", "The unzipped workbook")
    if size > _MOST_COMPRESSION * len(content) + 2**24:
        raise InputError(
            f"The workbook unzips to over {_MOST_COMPRESSION} times its size, which is the limit; "
            "save the sheet as CSV."
        )
    if not any(member.filename.startswith("xl/") for member in members):
        raise InputError("The file is a zip archive, not xlsx; unpack it, or save as CSV.")


def _choose_sheet(sheets: list[Any], wanted: str | int | None) -> Any:
    names = list_some([quote(sheet.title) for sheet in sheets])
    if wanted is None:
        filled = [sheet for sheet in sheets if sheet.sheet_state == "visible" and _has_data(sheet)]
        if len(filled) > 1:
            raise InputError(f"The workbook has the sheets {names}; choose one with --sheet.")
        return (filled or sheets)[0]
    by_name = [s for s in sheets if isinstance(wanted, str) and fold(s.title) == fold(wanted)]
    by_number = [s for i, s in enumerate(sheets, start=1) if str(i) == str(wanted).strip()]
    if not by_name and not by_number:
        raise InputError(f"There is no sheet {quote(wanted)}; --sheet takes one of {names}.")
    return (by_name or by_number)[0]


def _has_data(sheet: Any) -> bool:
    head = islice(_records(sheet), HEAD_ROWS)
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
