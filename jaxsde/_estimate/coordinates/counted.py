"""The parameters that a table only counts, since there are many and each means little by itself."""

import collections
import itertools

from jaxsde._models.entries import free_entries, free_fields
from jaxsde._models.free import shape_of
from jaxsde._models.model import Model
from jaxsde._models.size import incidental_entries

# With more free parameters than this, a table leaves out its matrices too. It is a matter of taste.
_MOST_LISTED = 100


def counted_fields(free: Model) -> dict[str, str]:
    """The field that holds each such free entry, by the entry's name.

    They are the entries that a model declares incidental. A very large model that declares none
    has those of its matrices counted, other than coefficients.
    """
    names = list(free_entries(free))
    fields = free_fields(free)
    is_counted = incidental_entries(free).tolist()
    if len(names) > _MOST_LISTED and not any(is_counted):
        is_counted = [
            field not in part.linear_in and len(shape_of(getattr(part, field))) > 1
            for part, field in fields
        ]
    by_name = zip(names, (field for _, field in fields), strict=True)
    return dict(itertools.compress(by_name, is_counted))


def sentence_on_counted(counted: dict[str, str]) -> str:
    """What a table has left out, and where to find it. It is "" if that is nothing."""
    counts = collections.Counter(counted.values())
    listed = ", ".join(f"{field} ({count})" for field, count in counts.items())
    return f"Not shown, but in the model and in --json: {listed}." if counts else ""
