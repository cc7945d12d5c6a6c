"""The parameters that a table only counts, since there are many and each means little by itself."""

import collections

from jaxsde._models.entries import free_entries, free_fields
from jaxsde._models.free import shape_of
from jaxsde._models.model import Model

# With more free parameters than this, a table leaves out its matrices too. It is a matter of taste.
_MOST_LISTED = 100


def counted_fields(free: Model) -> dict[str, str]:
    """The field that holds each such free entry, by the entry's name.

    They are the entries that a model declares incidental. A very large model that declares none
    has those of its matrices counted, other than coefficients.
    """
    fields = dict(zip(free_entries(free), free_fields(free), strict=True))

    def is_counted(part: Model, field: str) -> bool:
        if part._incidental or len(fields) <= _MOST_LISTED:
            return field in part._incidental
        return field not in part.linear_in and len(shape_of(getattr(part, field))) > 1

    return {name: field for name, (part, field) in fields.items() if is_counted(part, field)}


def sentence_on_counted(counted: dict[str, str]) -> str:
    """What a table has left out, and where to find it. It is "" if that is nothing."""
    counts = collections.Counter(counted.values())
    listed = ", ".join(f"{field} ({count})" for field, count in counts.items())
    return f"Not shown, but in the model and in --json: {listed}." if counts else ""
