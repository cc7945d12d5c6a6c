"""Split text into rows of cells."""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import chain, islice, pairwise

import numpy as np

from jaxsde._errors import InputError
from jaxsde._reading.bulk import Excerpt, bulk_columns
from jaxsde._reading.header import HEAD_ROWS, Row, typical_rows
from jaxsde._reading.limits import check_limit
from jaxsde._reading.remarks import Remark, name_lines, quote
from jaxsde._reading.spellings import MISSING_WORDS, is_data, is_text
from jaxsde._reading.table import SPACES, Record, Table, build_table

_BLOCK_CHARACTERS = 2**16
_COMMENT_MARKS = ("#", "%", "//", "```", "~~~")
_FIRST_CELL = re.compile(r"[^\s,;|]*")
_EXCEL_SEPARATOR = re.compile(r'"?sep=([^"\n])"?\W*?\n', re.IGNORECASE)
_WORD = re.compile(r'"([^"]*)"|(?<=[ \t])#(?: .*|$)|([^ \t]+)')
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}( \d{3})+([.,]\d+)?")
_LONGEST_LINE = 2**20
_LONG_TABLE = 20_000  # Lines. Fewer are read sooner than pandas is imported.
_TAIL_LINES = 100


def text_table(text: str, decimal: str | None) -> tuple[Table, list[Remark]]:
    check_limit((n_lines := text.count("\n")) - HEAD_ROWS, "rows")
    if text[:1000].lstrip().startswith(("<?xml", "<!", "<html")):
        raise InputError("The file holds markup, not a table; save the data as CSV.")
    declared = _EXCEL_SEPARATOR.match(text)
    if declared:
        text = text[declared.end() - 1 :]
    head = list(islice(filter(None, _content_lines(text, [], [])), HEAD_ROWS))
    separator = declared[1] if declared else _find_separator(head, decimal)
    if separator == SPACES:
        _refuse_grouped_numbers(head)

    header = _last_leading_comments(text, separator)
    found = None
    if n_lines > _LONG_TABLE and separator.isascii():
        with suppress(InputError):  # Row by row, the fault is found again and better described.
            found = _read_in_bulk(text, n_lines, separator, header, decimal)
    if found is None:
        blanks: list[int] = []
        comments: list[int] = []
        records = _split(_content_lines(text, blanks, comments), separator)
        found = *build_table(records, separator, header), blanks, comments
    table, remarks, blanks, comments = found
    if comments:
        remarks.append(Remark(f"Skipped comments on {name_lines(comments)}."))
    lines = table.columns[0].lines
    between = [line for line in blanks if lines[0] < line < lines[-1]]
    return replace(table, blank_lines=between), remarks


def _read_in_bulk(
    text: str, n_lines: int, separator: str, header: Sequence[Row], decimal: str | None
) -> tuple[Table, list[Remark], list[int], list[int]] | None:
    """Find the layout from the first and last rows, and then let pandas read all of them."""
    blanks: list[int] = []
    comments: list[int] = []
    head = list(islice(_split(_content_lines(text, blanks, comments), separator), HEAD_ROWS + 1))
    tail_line = n_lines + 2 - _TAIL_LINES
    if not head or head[-1][0] >= tail_line:
        return None
    ending = text[_from_end(text, _TAIL_LINES) + 1 :]
    late: list[int] = []
    tail = [(tail_line + i - 1, c) for i, c in _split(_content_lines(ending, [], late), separator)]
    preview, remarks = build_table(chain(head, tail), separator, header)
    first, last = (int(line) for line in preview.columns[0].lines[[0, -1]])
    if last < tail_line or any(remark.is_warning for remark in remarks):
        return None
    above = list(islice(_lines(text), first - 1))
    body = Excerpt(text, sum(map(len, above)) + first - 1, _from_end(text, n_lines + 1 - last))
    blanks, comments = ([line for line in own if line < first] for own in (blanks, comments))
    names = above[preview.names_line - 1] if preview.names_line else "#"
    lines, columns = np.arange(first, last + 1), None
    if not any(mark in body for mark in (*_COMMENT_MARKS, names)):
        columns = bulk_columns(body, lines, preview, decimal)
    if columns is None:
        kept, dropped = _without_odd_lines(body.read(), names, first)
        lines = np.delete(lines, np.array(list(dropped), int) - first)
        if (columns := bulk_columns(Excerpt(kept, 0, len(kept)), lines, preview, decimal)) is None:
            return None
        blanks += [line for line, content in dropped.items() if not content]
        comments += [line for line, text in dropped.items() if text.startswith(_COMMENT_MARKS)]
        if repeats := sorted(dropped.keys() - {*blanks, *comments}):
            remarks = [remark for remark in remarks if "repeated header" not in remark.text]
            remarks.append(Remark(f"Skipped the repeated header on {name_lines(repeats)}."))
    comments += [line for i in late if (line := tail_line + i - 1) > last]
    return replace(preview, columns=columns), remarks, blanks, comments


def _without_odd_lines(body: str, names: str, line: int) -> tuple[str, dict[int, str]]:
    """Take out blank lines, comments and repeated names, and give them by their line numbers."""
    marks = "|".join(map(re.escape, _COMMENT_MARKS))
    odd_line = re.compile(rf"\n(?:[ \t]*(?:(?:{marks}).*)?|{re.escape(names)})(?=\n)")
    kept, dropped, position = [], {}, 0
    for match in odd_line.finditer(body):
        content = match[0].strip()
        if not (content.startswith(_COMMENT_MARKS) and _opens_with_missing(content)):
            kept.append(body[position : match.start()])
            line, position = line + kept[-1].count("\n") + 1, match.end()
            dropped[line] = content
    return "".join([*kept, body[position:]]), dropped


def _from_end(text: str, n_breaks: int) -> int:
    """The position of the nth line break from the end."""
    position = len(text)
    for _ in range(n_breaks):
        position = text.rfind("\n", 0, position)
    return position


def _lines(text: str) -> Iterator[str]:
    start = 0
    while start < len(text):
        end = text.find("\n", start + _BLOCK_CHARACTERS)
        end = len(text) if end < 0 else end
        if end - start > _BLOCK_CHARACTERS + _LONGEST_LINE:
            raise InputError("A line is over a million characters long; put one sample on a line.")
        yield from text[start:end].split("\n")
        start = end + 1


def _content_lines(text: str, blanks: list[int], comments: list[int]) -> Iterator[str]:
    """Every line, with blank and comment lines emptied and their numbers put in the lists."""
    for number, line in enumerate(_lines(text), start=1):
        content = line.lstrip()
        if not content:
            blanks.append(number)
            yield ""
        elif content.startswith(_COMMENT_MARKS) and not _opens_with_missing(content):
            comments.append(number)
            yield ""
        else:
            yield line


def _opens_with_missing(line: str) -> bool:
    """A spreadsheet's #N/A is a cell, not a comment."""
    return _FIRST_CELL.findall(line[:20])[0].lower() in MISSING_WORDS


def _last_leading_comments(text: str, separator: str) -> list[Row]:
    """The two above the first row, where `numpy.savetxt` and others put names and units."""
    found = []
    for number, line in enumerate(_lines(text), start=1):
        content = line.strip()
        if content and not content.startswith(_COMMENT_MARKS):
            break
        if content.strip("#%/`~-= ") and not content.startswith(("```", "~~~")):
            found.append((number, content.lstrip("#%/ ")[: _LONGEST_LINE // 16]))
    return [
        Row(number, cells if len(cells := _cells(line, separator)) > 1 else _words(line))
        for number, line in found[-2:]
    ]


def _split(lines: Iterable[str], separator: str) -> Iterator[Record]:
    if separator == SPACES:
        yield from ((number, _words(line)) for number, line in enumerate(lines, start=1) if line)
        return
    reader = csv.reader((line + "\n" for line in lines), delimiter=separator, skipinitialspace=True)
    number = 1
    try:
        for cells in reader:
            if reader.line_num > number and _swallows_rows(cells, separator):
                raise csv.Error
            if cells:
                yield number, cells
            number = reader.line_num + 1
    except csv.Error:
        raise InputError(
            f"Line {number} has a quotation mark that is not closed or an overlong cell; mend it."
        ) from None


def _swallows_rows(cells: Sequence[str], separator: str) -> bool:
    """Whether a cell that runs over several lines has taken in rows of data."""
    inner_lines = (line for cell in cells for line in cell.split("\n")[1:])
    return any(
        separator in line and any(map(is_data, line.split(separator))) for line in inner_lines
    )


def _words(line: str) -> list[str]:
    if line.isascii() and '"' not in line and "#" not in line:
        return line.split()
    return [word[word.lastindex] for word in _WORD.finditer(line) if word.lastindex]


def _cells(line: str, separator: str) -> list[str]:
    """One line on its own, for trying out a separator."""
    if separator == SPACES:
        return _words(line)
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return [line]
    return [cell.strip() for cell in cells]


def _find_separator(head: Sequence[str], decimal: str | None) -> str:
    """The first separator that splits most rows of numbers. Commas are last: they have two jobs."""
    with_digits = [line for line in head if re.search(r"\d", line)]
    lines = with_digits[len(with_digits) // 2 :][-40:]
    for separator in "\t;|,":
        rows = [_cells(line, separator) for line in lines]
        n_split = sum(len(cells) > 1 and any(map(is_data, cells)) for cells in rows)
        if not n_split or n_split < (1 if separator == "," else len(lines) / 2):
            continue
        if separator == "\t" and _tabs_only_align(rows, lines):
            return SPACES
        if separator == "," and not _commas_separate(head, lines, n_split, decimal):
            return SPACES
        return separator
    return SPACES


def _refuse_grouped_numbers(head: Sequence[str]) -> None:
    """`1 234,5` on every line is no pair of a time and a value, unless it is named or counts up."""
    is_grouped = [_GROUPED.fullmatch(line.strip()) is not None for line in head]
    if True not in is_grouped:
        return
    first = is_grouped.index(True)
    is_named = first > 0 and len(_words(head[first - 1])) > 1
    if (
        all(is_grouped[first:])
        and not is_named
        and not _counts_up([_words(x)[0] for x in head[first:]])
    ):
        raise InputError(
            f"{quote(head[first].strip())} may be one number or two columns; remove the spaces "
            "from the numbers, or name both columns in a header."
        )


def _tabs_only_align(by_tabs: Sequence[list[str]], lines: Sequence[str]) -> bool:
    by_spaces = [_words(line) for line in lines]
    if len(set(map(len, by_spaces))) > 1 or any(is_text(c) for row in by_spaces for c in row):
        return False
    return len(set(map(len, by_tabs))) > 1 or any(is_text(c) for row in by_tabs for c in row)


def _commas_separate(
    head: Sequence[str], lines: Sequence[str], n_split: int, decimal: str | None
) -> bool:
    """Whether the commas lie between cells, as opposed to inside numbers."""
    rows = [_cells(line, ",") for line in head]
    width = max(map(len, typical_rows(rows)))
    first = next(i for i, cells in enumerate(rows) if len(cells) > 1 and any(map(is_data, cells)))
    above = rows[: first + 1]
    if any(len(cells) == width and is_text(cells[0]) and cells[-1] for cells in above[-2:-1]):
        return True
    words = [_words(line) for line in lines]
    if not all(is_data(word) for row in words for word in row if "," in word):
        return n_split >= len(lines) / 3
    if any(len(row) > 1 for row in words) or decimal == ",":
        return False
    if decimal == "." or any(is_text(cell) or not cell for cell in above[-1] + rows[0][:-1]):
        return n_split >= len(lines) / 3
    has_decimals = any(re.match(r"0\d", cells[-1]) for cells in rows)
    if n_split == len(lines) and not has_decimals and _counts_up([cells[0] for cells in rows]):
        return True
    raise InputError(
        f"{quote(head[first].strip())} may be one number or two columns; give --decimal , for one "
        "number or --decimal . for two columns."
    )


def _counts_up(cells: Sequence[str]) -> bool:
    try:
        return all(a < b for a, b in pairwise(np.array(cells, dtype=float)))
    except ValueError:
        return False
