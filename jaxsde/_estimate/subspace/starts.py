"""The estimates of `values.py` as values of a model's free entries, and as a search's starts.

They are computed in NumPy. A traced fit gets them through a callback, so it has the same ones.
"""

import contextlib
import functools
import itertools
from collections.abc import Iterable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, Int

from jaxsde._errors import InputError
from jaxsde._estimate.coordinates.decoding import HostDecoder, ModelStructure, traced_decoder
from jaxsde._estimate.coordinates.space import Space, searched_values
from jaxsde._estimate.objective.centring import system_with_unknowns
from jaxsde._estimate.objective.concentrated import Concentrated
from jaxsde._estimate.subspace.cva import Analyses
from jaxsde._estimate.subspace.record import StandardRecord
from jaxsde._estimate.subspace.values import (
    N_ESTIMATES,
    Request,
    StartRecipe,
    Values,
    n_driving,
    recipe_for,
)
from jaxsde._filters.steady.form import SystemArrays
from jaxsde._filters.steady.runs import resampled_runs
from jaxsde._models.delay import Delay
from jaxsde._models.entries import fill, free_entries, parts_of, with_parts
from jaxsde._models.free import has_free
from jaxsde._models.groups import Groups
from jaxsde._models.linear import System
from jaxsde._models.linearisation import is_linear
from jaxsde._models.model import Model, parameters, replace
from jaxsde._models.size import is_large
from jaxsde._models.sum import has_dynamics
from jaxsde._numerics.blas import one_blas_thread
from jaxsde._numerics.host import AnyArray, is_concrete, namespace


class SubspaceValues(NamedTuple):
    """Rows of what a search has in place of the free entries, with NaN where there is no estimate.

    Attributes:
        n_replaced: the discrete poles of the plain estimate that had no continuous counterpart.
    """

    rows: Float[AnyArray, "estimates p"]
    n_replaced: Int[AnyArray, ""]


def estimated_part(free: Model) -> str | None:
    """The prefix of the part that a subspace estimate describes, or None if there is none.

    Among several with a recipe it is the one with the most free entries.
    """
    parts = parts_of(free)
    with_recipe = [name for name, x in parts.items() if has_dynamics(x) and recipe_for(x)]
    with_recipe = [name for name in with_recipe if has_free(parts[name]) and is_linear(free)]
    return max(with_recipe, key=lambda name: len(free_entries(parts[name])), default=None)


def subspace_values(free: Model, groups: Groups, team: int | None) -> SubspaceValues:
    """The starts of one team of a search, or with None the plain subspace estimate."""
    prefix = estimated_part(free)
    assert prefix is not None
    structure = ModelStructure.of(free)
    is_host = is_concrete((free, groups))
    known = system_with_unknowns(
        free, HostDecoder(structure) if is_host else traced_decoder(structure)
    )
    starts = [np.nan if x.start is None else x.start for x in free_entries(free).values()]
    started = fill(free, namespace(starts).array(starts))
    recipe = recipe_for(parts_of(free)[prefix])
    assert recipe is not None
    shape = 1 if team is None else N_ESTIMATES, len(starts)
    # The `Free`s alone say where the values go.
    places = jax.tree.map(lambda x: np.zeros(x.shape) if eqx.is_array(x) else x, free)
    compute = functools.partial(_on_host, places, prefix, recipe, team, shape)
    if is_concrete((started, known, groups)):
        return compute(started, known, groups)
    shapes = SubspaceValues(np.zeros(shape), np.zeros((), int))
    arguments = jax.lax.stop_gradient((started, known, groups))
    return jax.pure_callback(compute, shapes, *arguments, vmap_method="sequential")


def plain_estimate(concentrated: Concentrated) -> tuple[Float[AnyArray, " p"], Int[AnyArray, ""]]:
    """The subspace estimate as a point, and its count of replaced poles. It may be NaN."""
    layout = concentrated.layout
    free = layout.space.free
    if estimated_part(free) is None or sum(map(has_dynamics, parts_of(free).values())) > 1:
        raise InputError(
            "Subspace needs one BlackBox, Modal, VectorOU, TransferFunction, OU, CAR or CARMA with "
            "free parameters, and no other part with states: use MLE."
        )
    rows, n_replaced = subspace_values(free, concentrated.objective.groups, None)
    if is_concrete(rows) and np.isnan(rows).all():
        raise InputError(
            "The record is too short, or has too many gaps, for a subspace estimate of this "
            "order: give more samples, lower the order, or use MLE."
        )
    z = encoded(layout.space, rows)[0]
    xp = namespace((z, layout.starts))
    is_missing = xp.isnan(z)
    return xp.where(is_missing & ~is_missing.all(), layout.starts[0, 0], z), n_replaced


def with_estimated_starts(concentrated: Concentrated) -> Concentrated:
    """The same search, begun from estimates if its model has a recipe for them.

    A large model gets one chain that tries them all, and no moves. If the user has given starts,
    another chain comes first, in which those replace the estimates. A small model keeps its search,
    and on the host its last chain tries the estimates too.
    """
    layout = concentrated.layout
    space = layout.space
    groups = concentrated.objective.groups
    prefix = estimated_part(space.free)
    recipe = None if prefix is None else recipe_for(parts_of(space.free)[prefix])
    if recipe is None or recipe.starts is None:
        return concentrated
    xp = namespace((layout.starts, groups))
    blind = layout.starts[-1]

    def tries_of(team: int) -> Float[AnyArray, "tries p"]:
        """The estimates, and one of the usual starts in case none has a likelihood."""
        z = encoded(space, subspace_values(space.free, groups, team).rows)
        return xp.vstack([xp.where(xp.isnan(z), blind[:1], z), blind[:1]])

    if not is_large(concentrated.free):
        if xp is not np or groups[0].y.ndim < 3 or len(layout.starts) < 2:
            return concentrated
        starts = layout.starts.copy()
        starts[-1, -2:] = tries_of(0)[:2]
        return concentrated._replace(layout=layout._replace(starts=starts))
    has_start = np.array([x.start is not None for x in free_entries(space.free).values()])

    def team_of(team: int) -> Float[AnyArray, "chains tries p"]:
        tries = tries_of(team)
        from_user = xp.where(has_start[None], layout.starts[0, :1], tries)
        return xp.stack([from_user, tries] if has_start.any() else [tries])

    layout = layout.of_one_start(space, blind[0])._replace(starts=team_of(0), further=team_of)
    return concentrated._replace(layout=layout)


def encoded(space: Space, rows: Float[AnyArray, "estimates p"]) -> Float[AnyArray, "estimates p"]:
    """The nearest points in the box. An entry for which a `Coordinate` is searched becomes NaN."""
    xp = namespace((rows, space))
    lower, upper = (x[None] for x in space.limits)
    z = type(space.axes)(*(x[None] for x in space.axes)).encode(xp.clip(rows, lower, upper))
    recoded = tuple(space.recoded)
    is_recoded = np.array([name.startswith(recoded) for name in free_entries(space.free)])
    return xp.where(
        is_recoded[None], np.nan, xp.clip(z, space.box.lower[None], space.box.upper[None])
    )


@one_blas_thread()
def _on_host(
    free: Model,
    prefix: str,
    recipe: StartRecipe,
    team: int | None,
    shape: tuple[int, int],
    started: Model,
    known: System,
    groups: Groups,
) -> SubspaceValues:
    """`subspace_values` on concrete arrays. It uses NumPy alone, as a callback must."""
    started, known, groups = jax.tree.map(np.asarray, (started, known, groups))
    rows = np.full(shape, np.nan)
    n_replaced = 0
    part = parts_of(started)[prefix]
    # A degenerate record may leave a matrix singular. The search then has its usual starts.
    with np.errstate(all="ignore"), _until_singular():
        k = n_driving(part)
        record = StandardRecord.of(resampled_runs(known, groups), k)
        delay = np.zeros(k) if known.delay is None else known.delay[:k] / record.step
        request = Request(part, Analyses(record), np.asarray(delay), team or 0)
        systems: Iterable[SystemArrays] = ()
        if team is not None:
            assert recipe.starts is not None
            systems = itertools.islice(recipe.starts(request), len(rows))
        elif (plain := recipe.plain(request)) is not None:
            systems = [plain.system]
            n_replaced = plain.n_replaced
        for row, system in zip(rows, systems, strict=False):
            values = recipe.values(request, system)
            model = _holding(started, prefix, values, system.delay * record.step)
            with _until_singular():
                row[:] = searched_values(model, free)
    return SubspaceValues(rows, np.array(n_replaced))


def _until_singular() -> Any:
    return contextlib.suppress(np.linalg.LinAlgError)


def _holding(started: Model, prefix: str, values: Values, delay: Float[np.ndarray, " k"]) -> Model:
    """The model with these values in one part, and these dead times in any `Delay`."""

    def changed(name: str, part: Model) -> Model:
        new = values if name == prefix else {}
        if isinstance(part, Delay) and len(delay):
            new = {"time": delay}
        old = parameters(part)
        return replace(part, {x: _like(np.asarray(new[x]), old[x]) for x in old.keys() & new})

    return with_parts(started, [changed(*pair) for pair in parts_of(started).items()])


def _like(value: Float[np.ndarray, "..."], old: Float[np.ndarray, "..."]) -> np.ndarray:
    """The value in a parameter's shape: a matrix may stand for its diagonal, and many for one."""
    if value.ndim == 2 and old.ndim < 2:
        value = value.diagonal()
    return np.asarray(value if old.ndim else value.mean())
