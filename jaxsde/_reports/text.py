"""Numbers, tables and paragraphs as a summary writes them."""

import math
import textwrap

WIDTH = 100
DIGITS = 5
_MOST_DIGITS = 15  # that a float64 always holds


def number(value: float, digits: int = DIGITS) -> str:
    rounded = float(f"{value:.{digits}g}") + 0.0  # the sum turns -0 into 0
    return f"{rounded:.{max(digits, 6)}g}"  # 1280, not 1.28e+03


def digits_to_resolve(value: float, error: float) -> int:
    """Enough significant digits that a small error on a large offset still shows."""
    if not 0 < error < abs(value) < math.inf:
        return DIGITS
    wanted = int(math.log10(abs(value)) - math.log10(error) + 4)
    return min(max(wanted, DIGITS), _MOST_DIGITS)


def paragraph(text: str, indent: int = 0) -> str:
    return textwrap.fill(text, WIDTH, subsequent_indent=" " * indent, break_on_hyphens=False)


def printable(name: str, most: int = 40) -> str:
    """A name from a file may be long, or hold control codes that a terminal would obey."""
    name = "".join(c if c.isprintable() else " " for c in name)
    return name if len(name) <= most else name[: most - 1] + "…"
