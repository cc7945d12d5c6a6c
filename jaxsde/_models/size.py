"""Which fits are large: those that start from a subspace estimate, and climb by Fisher scoring."""

import numpy as np
from jaxtyping import Bool

from jaxsde._models.entries import free_fields, parts_of
from jaxsde._models.free import entries_of, is_estimated
from jaxsde._models.linearisation import is_linear
from jaxsde._models.model import Model, parameters

# From so many searched entries in one part, scoring is quicker than measuring the curvature. It is
# an empirical choice.
_MANY_ENTRIES = 14


def is_large(free: Model) -> bool:
    """Whether a linear model has a part that is declared large, or one with many free entries.

    Coefficients do not count, as they are solved for. Nor does a part with search coordinates of
    its own, such as CAR, whose many peaks call for many cheap searches.
    """

    def is_large_part(part: Model) -> bool:
        searched = [x for name, x in parameters(part).items() if name not in part.linear_in]
        count = sum(is_estimated(entry) for x in searched for entry in entries_of(x))
        least = 1 if part._is_large else _MANY_ENTRIES
        return count >= least and not part.search_coordinates()

    return any(map(is_large_part, parts_of(free).values())) and is_linear(free)


def is_declared_large(model: Model) -> bool:
    """Whether a part is of a kind that is searched as a whole, as `BlackBox` is."""
    return any(part._is_large for part in parts_of(model).values())


def incidental_entries(free: Model) -> Bool[np.ndarray, " p"]:
    """Which free entries mean little one by one, such as those of a noise's factor."""
    return np.array([name in part._incidental for part, name in free_fields(free)], bool)
