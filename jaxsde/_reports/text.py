"""Numbers, tables and paragraphs as a summary writes them."""

import textwrap

WIDTH = 100
DIGITS = 5


def number(value: float, digits: int = DIGITS) -> str:
    rounded = float(f"{value:.{digits}g}") + 0.0  # the sum turns -0 into 0
    return f"{rounded:.{max(digits, 6)}g}"  # 1280, not 1.28e+03


def paragraph(text: str, indent: int = 0) -> str:
    return textwrap.fill(text, WIDTH, subsequent_indent=" " * indent, break_on_hyphens=False)


def printable(name: str, most: int = 40) -> str:
    """A name from a file may be long, or hold control codes that a terminal would obey."""
    name = "".join(c if c.isprintable() else " " for c in name)
    return name if len(name) <= most else name[: most - 1] + "…"
