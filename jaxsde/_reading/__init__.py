"""Read a series from a file as people save it.

The bytes (`source`, `containers`) become a `table` of `cells`: from `text` (a long one in `bulk`),
a `workbook`, JSON `records`, or the `arrays` that other `libraries` read. The chosen `columns`
become `times` and `samples`, and `groups` splits the `rows`. `series` joins these steps, and
gathers their `remarks`.
"""

from jaxsde._reading.series import Reading, read_series
from jaxsde._reading.times import parse_times

__all__ = ["Reading", "parse_times", "read_series"]
