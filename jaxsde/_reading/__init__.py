"""Read a series from a file as people save it.

The bytes (`source`) become rows of cells (`text`, `workbook`, `npy`), the rows a table (`table`),
and the chosen `columns` become `numbers` and `times`. `series` joins these steps.
"""

from jaxsde._reading.series import Reading, read_series
from jaxsde._reading.times import parse_times

__all__ = ["Reading", "parse_times", "read_series"]
