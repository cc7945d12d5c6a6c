"""Two classic records that come with the package. See `data/README.md` for their sources."""

from pathlib import Path

from jaxsde._errors import InputError
from jaxsde._models.series import Series
from jaxsde._reading import read_series

_NAMES = ("nile", "sunspots")


def dataset_path(name: str) -> Path:
    """The CSV file of "sunspots" or "nile"."""
    if name not in _NAMES:
        raise InputError(f"There is no data set {name!r}; choose {' or '.join(map(repr, _NAMES))}.")
    return Path(__file__).parent / "data" / f"{name}.csv"


def load_dataset(name: str) -> Series:
    """Yearly "sunspots" (1700 to 2008) or the flow of the "nile" (1871 to 1970), timed in years."""
    return read_series(dataset_path(name)).series
