"""Draw the guides' pictures, by running each guide's own Python blocks.

    python docs/_pictures.py [PAGE ...]    # such as sensors.md; all of them by default

A guide's example saves its figure under the name that `PICTURES` gives. This script runs the guide
in an empty folder, and puts a copy of that file, with fewer colours, in docs/images.
"""

import argparse
import contextlib
import re
import tempfile
from pathlib import Path

from PIL import Image  # matplotlib depends on it

DOCS = Path(__file__).resolve().parent
PICTURES = {
    "first-fit.md": "forecast.png",
    "forecasting.md": "backtest.png",
    "identification.md": "modes.png",
    "responses.md": "responses.png",
    "sensors.md": "gyro-allan.png",
    "nonlinear.md": "pendulum.png",
    "many-series.md": "panel.png",
    "tracking.md": "tracked-noise.png",
    "monte-carlo.md": "rate-estimates.png study.png",
    "uncertainty.md": "nile-profiles.png",
}
N_COLOURS = 256
MAX_BYTES = 120_000


def run_blocks(page: Path) -> None:
    """Run a page's Python blocks from top to bottom, in the current folder."""
    names = {"__name__": __name__}
    for code in re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.S | re.M):
        exec(compile(code, str(page), "exec"), names)


def save_small(source: Path, target: Path) -> None:
    """Copy a picture as a PNG with a palette."""
    with Image.open(source) as picture:
        small = picture.convert("RGB").quantize(N_COLOURS, Image.Quantize.MAXCOVERAGE)
    small.save(target, optimize=True)
    if target.stat().st_size > MAX_BYTES:
        raise SystemExit(f"{target} is over {MAX_BYTES:,} bytes: draw fewer panels or samples.")


def draw(page: str) -> None:
    """Run one guide, and keep its pictures."""
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        run_blocks(DOCS / page)
        for name in PICTURES[page].split():
            save_small(Path(name), DOCS / "images" / name)


def main() -> None:
    parser = argparse.ArgumentParser(description="Draw the guides' pictures into docs/images.")
    parser.add_argument("pages", nargs="*", default=list(PICTURES), metavar="PAGE")
    pages = parser.parse_args().pages
    for page in pages:
        if page not in PICTURES:
            parser.error(f"{page} has no picture: choose from {', '.join(PICTURES)}.")
    for page in pages:
        draw(page)


if __name__ == "__main__":
    main()
