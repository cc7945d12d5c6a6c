"""Tell like things apart by number."""

from collections.abc import Sequence


def numbered(names: Sequence[str], separator: str = "") -> list[str]:
    """Each name that repeats gets its count from 1: ou1, walk, ou2."""
    return [
        f"{name}{separator}{names[: i + 1].count(name)}" if names.count(name) > 1 else name
        for i, name in enumerate(names)
    ]
