"""The residuals of a list of series on the host, from the one program that all checks share."""

from typing import Any

import jax
import numpy as np

from jaxsde._core.leave_one_out import Residuals, residuals_of
from jaxsde._core.refusals import explained
from jaxsde._models.linear import system_of
from jaxsde._models.model import Model
from jaxsde._models.series import Data, Groups, as_list, group, map_groups, stack_alike
from jaxsde._numerics.compiled import brief, compiled


def stacked(data: Data) -> tuple[Groups, list[list[int]]]:
    """The series in stacks, and the place in the list of each stack's members."""
    many = jax.device_get(as_list(data))
    if len(many) == 1:
        return stack_alike(many), [[0]]
    places: dict[Any, list[int]] = {}
    padded = [group(one)[0] for one in many]
    for i, one in enumerate(padded):
        leaves, structure = jax.tree.flatten(one)
        places.setdefault((structure, *(leaf.shape for leaf in leaves)), []).append(i)
    stacks = (
        jax.tree.map(lambda *rows: np.concatenate(rows), *(padded[i] for i in own))
        for own in places.values()
    )
    return tuple(stacks), list(places.values())


def residuals_in(model: Model, groups: Groups) -> list[Residuals]:
    """Of each stack, with its members on a leading axis."""
    return jax.device_get(_residuals_in(model, groups))


def checked_residuals(model: Model, data: Data) -> list[Residuals]:
    """A series that has no density is refused with the cause."""
    found = residuals_in(model, stacked(data)[0])
    values: Any = np.concatenate([stack.log_likelihood for stack in found])
    explained(values, model, data)
    return found


@compiled
@brief
def _residuals_in(model: Model, groups: Groups) -> list[Residuals]:
    system = system_of(model)
    return map_groups(lambda series: residuals_of(system, series), groups)
