"""A progress bar on standard error, for work that the host drives."""

import contextlib
import sys
from collections.abc import Callable, Iterator

Tick = Callable[[int], None]


@contextlib.contextmanager
def progress_bar(is_shown: bool, title: str, total: int, unit: str) -> Iterator[Tick]:
    """Gives a function to call with the amount done so far. The bar is cleared at the end."""
    if not is_shown:
        yield lambda _: None
        return
    from tqdm import tqdm

    with tqdm(desc=title, total=total, unit=unit, file=sys.stderr, leave=False, miniters=0) as bar:

        def tick(done: int) -> None:
            bar.update(done - bar.n)

        yield tick
