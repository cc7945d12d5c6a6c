"""What messages, tables and plots call a fit's parameters and search coordinates."""

import numpy as np

from jaxsde._estimate.space import Space
from jaxsde._models.free import entries_of, has_free, is_estimated, is_free, shape_of
from jaxsde._models.model import Model, named_entries, parameters

_OF_THE_WHOLE = ("obs_var", "mean")


def shown_names(free: Model) -> dict[str, str]:
    """A label for each scalar that is worth showing, by its name.

    A sum keeps its white noise and its mean in one part, though they belong to none. They lose
    that part's prefix and come last, and the other parts' zeros are left out.
    """
    entries, parts = named_entries(free).items(), free._components()
    labels = {name: name for name, entry in entries if is_estimated(entry) or not is_free(entry)}
    for name in _OF_THE_WHOLE if len(parts) > 1 else ():
        values = {
            p: parameters(part)[name] for p, part in parts.items() if name in parameters(part)
        }
        holders = [p for p, value in values.items() if has_free(value) or np.any(value)]
        if len(holders) > 1:  # the user has split it on purpose
            continue
        for prefix, value in values.items():
            for index in np.ndindex(shape_of(value)):
                entry = parts[prefix]._entry_name(name, index)
                del labels[prefix + entry]
                if prefix == (holders or list(values))[0]:
                    labels[prefix + entry] = entry
    return labels


def coordinate_names(space: Space) -> dict[str, str]:
    """What was searched in the place of each free parameter that was not searched itself."""
    found = {}
    for (prefix, part), recoded in zip(
        space.free._components().items(), space.recoded, strict=True
    ):
        for name in recoded:
            value = parameters(part)[name]
            for index, entry in zip(np.ndindex(shape_of(value)), entries_of(value), strict=True):
                if is_free(entry) and (coordinate := part._coordinate_name(name, index)):
                    found[prefix + part._entry_name(name, index)] = coordinate
    return found
