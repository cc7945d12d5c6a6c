"""What a step of reading tells the user, and the wording that the steps share."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Remark:
    text: str
    is_warning: bool = False


def warning(text: str) -> Remark:
    return Remark(text, is_warning=True)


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
