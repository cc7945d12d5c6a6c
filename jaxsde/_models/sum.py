"""The sum of independent models, as one linear system.

The parts' states are stacked, and their outputs add:

    F = blockdiag(Fᵢ),    W = blockdiag(Wᵢ),    H = [H₁ H₂ …],
    mean = Σ meanᵢ,    obs_var = Σ obs_varᵢ.

The parts share the series' inputs, so those columns of D add, and each part's signals follow as
further columns. Two kinds of part change how others enter: `Channels` copies their states for each
output, and `Varying` adds constant states that are seen as a coefficient is. A `Delay` holds
back the inputs of them all.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Bool, Float

from jaxsde._errors import InputError
from jaxsde._models.channels import Channels
from jaxsde._models.delay import Delay, delay_of, with_time_for_each_input
from jaxsde._models.diffuse_levels import absorbing_outputs
from jaxsde._models.entries import parts_of
from jaxsde._models.free import entries_of, has_free, is_left_out, is_plain, shape_of
from jaxsde._models.linear import ONLY_THROUGH_B, LinearSDE, System, system_of
from jaxsde._models.model import Model, parameters, replace
from jaxsde._models.varying import Varying, resolved, target_of
from jaxsde._numerics.host import AnyArray
from jaxsde._numerics.names import numbered, words_of


class Sum(Model):
    """Independent models whose outputs add: the result of `first + second`.

        y = y₁ + y₂ + …

    `parts` holds the models in order. The data show only the total of the parts' `obs_var`, and of
    their `mean`, so just one of each is left to estimate and the others become 0. Beside a diffuse
    level, no mean is estimated.
    """

    parts: tuple[Model, ...]

    def __init__(self, parts: Sequence[Model]) -> None:
        flat = [piece for part in parts for piece in parts_of(part).values()]
        is_noise_stated = any(part.absorbs_noise for part in flat)
        flat = _leave_one_to_estimate(flat, "obs_var", absorbed=is_noise_stated)
        flat = _with_one_mean(flat)
        flat = with_time_for_each_input(flat)
        self.parts = tuple(resolved(_by_prefix(flat)))

    def sde(self) -> LinearSDE:
        all_systems = systems_of_parts(self)
        stateful = [i for i, part in enumerate(self.parts) if part.has_state]
        # Placeholder states are dropped, unless there is no other: the core needs one.
        systems = [all_systems[i] for i in stateful or [0]]
        m, k, hold = _in_common(all_systems, self.parts)
        # Each part's columns of D: the inputs that all share, and then its own signals.
        ends = k + np.cumsum([len(s.signals) for s in all_systems])
        columns = [
            [*range(s.n_inputs), *range(end - len(s.signals), end)]
            for s, end in zip(all_systems, ends.tolist(), strict=True)
        ]
        D = jnp.hstack(
            [sum((s.D[:, :k] for s in all_systems if s.n_inputs), jnp.zeros((m, k)))]
            + [jnp.broadcast_to(s.D[:, s.n_inputs :], (m, len(s.signals))) for s in all_systems]
        )
        B = jnp.vstack([jnp.pad(s.B, [(0, 0), (0, k - s.B.shape[1])]) for s in systems])
        H = [jnp.broadcast_to(s.H, (m, len(s.F))) for s in all_systems]
        seen_through = [
            [None if column is None else part_columns[column] for column in s.seen_through]
            for s, part_columns in zip(all_systems, columns, strict=True)
        ]
        for i, part in enumerate(self.parts):
            if isinstance(part, Varying):
                H[i], seen_through[i] = _shown_like(part.names, parts_of(self), columns, m)
        noise = sum(jnp.broadcast_to(s.obs_var, m) for s in all_systems)
        cross_covs = [s.obs_cross for s in all_systems if s.obs_cross is not None]
        if cross_covs:
            noise = jnp.diag(noise) + sum(cross_covs)
        sde = LinearSDE(
            F=block_diag(*(s.F for s in systems)),
            H=jnp.hstack([H[i] for i in stateful or [0]]),
            psd=block_diag(*(s.W for s in systems)),
            obs_var=noise,
            mean=sum(jnp.broadcast_to(s.mean, m) for s in all_systems),
            initial_cov=0.0,
            start=[
                "equilibrium" if is_balanced else start
                for s in systems
                for start, is_balanced in zip(s.start, s.balanced, strict=True)
            ],
        )
        # These are set after the constructor, since each part has already checked its share.
        unchecked = {
            "initial_mean": jnp.concatenate([s.initial_mean for s in systems]),
            "initial_cov": block_diag(*(s.initial_cov for s in systems)),
            "B": B if any(s.B.size for s in systems) else None,
            "D": D if D.size else None,
            "hold": hold,
            "_delay": delay_of(self.parts, all_systems),
            "_blocks": sum((s.blocks for s in systems), ()) * all(s.blocks for s in systems),
            "seen_through": tuple(column for i in stateful or [0] for column in seen_through[i]),
            "_signals": tuple(signal for s in all_systems for signal in s.signals),
            "_timing": jnp.vstack([s.timing for s in all_systems]),
            "_W_past": _joined_past(systems),
        }
        return replace(sde, {"_is_checked": True, **unchecked})

    def derived(self) -> dict[str, Float[Array, ""]]:
        return {
            prefix + name: value
            for prefix, part in parts_of(self).items()
            for name, value in part.derived().items()
        }

    def __repr__(self) -> str:
        return "\n+ ".join(map(repr, self.parts))

    def _parts(self) -> dict[str, Model]:
        return _by_prefix(self.parts)


def systems_of_parts(model: Model) -> list[System]:
    """The system of each part as it is in the sum, with its states copied for any `Channels`."""
    parts = parts_of(model).values()
    count = max((part.n_outputs for part in parts if isinstance(part, Channels)), default=1)
    return [_copied(system_of(part), count if has_dynamics(part) else 1) for part in parts]


def has_dynamics(part: Model) -> bool:
    """Whether the part has states other than a placeholder or the constants of a `Varying`."""
    return part.has_state and not isinstance(part, Varying)


def _copied(system: System, count: int) -> System:
    """A system of one output as `count` independent copies. Any other is returned as it is."""
    if count == 1 or system.n_outputs > 1:
        return system
    fields: dict[str, Any] = {
        **{n: block_diag(*[getattr(system, n)] * count) for n in ("F", "W", "H", "initial_cov")},
        **{
            name: jnp.concatenate([getattr(system, name)] * count)
            for name in ("obs_var", "mean", "B", "D", "initial_mean")
        },
        **{name: getattr(system, name) * count for name in ("start", "balanced", "seen_through")},
    }
    if system.W_past is not None:
        fields["W_past"] = block_diag(*[system.W_past] * count)
    return dataclasses.replace(system, is_companion=False, blocks=(), **fields)


def _joined_past(systems: list[System]) -> Float[Array, "d d"] | None:
    """`System.W_past` of the sum, or None if no part has one."""
    if all(s.W_past is None for s in systems):
        return None
    return block_diag(*(jnp.zeros_like(s.W) if s.W_past is None else s.W_past for s in systems))


def _shown_like(
    names: Sequence[str], parts: dict[str, Model], columns: list[list[int]], m: int
) -> tuple[Float[AnyArray, "outputs states"], list[int | None]]:
    """H and `seen_through` for a `Varying`, whose states add to the named means and coefficients.

    `columns` gives, for each part, where its columns of D are in the sum's. `m` counts the outputs.
    """
    H = np.zeros((m, len(names)))
    seen_through = []
    for state, name in enumerate(names):
        place, parameter, index = target_of(name, parts)
        output = index[0] if index else None
        column = None
        if parameter != "mean":
            position = list(parts.values())[place]._column_of(parameter, index)
            if position is None:
                raise InputError(f"{name} cannot vary between series: state it as a Regression.")
            output = position[0]
            column = columns[place][position[1]]
        H[slice(None) if output is None else output, state] = 1
        seen_through.append(column)
    return H, seen_through


def _by_prefix(parts: Sequence[Model]) -> dict[str, Model]:
    """The parts by the prefix of their parameters' names, such as "ou.". Repeats are numbered."""
    kinds = [words_of(type(part), "_") for part in parts]
    return {f"{name}.": part for name, part in zip(numbered(kinds), parts, strict=True)}


def _in_common(systems: list[System], parts: Sequence[Model]) -> tuple[int, int, str]:
    """The number of outputs, the number of inputs and the hold, on which the parts must agree.

    A part with no dynamics and one output adds to every output.
    """
    m = max(s.n_outputs for s in systems)
    pairs = zip(systems, parts, strict=True)
    outputs = {s.n_outputs for s, part in pairs if has_dynamics(part) or s.n_outputs > 1}
    inputs = {s.n_inputs for s in systems} - {0}
    holds = {s.hold for s in systems if s.n_inputs} - {"none"}
    if outputs - {m} or len(inputs) > 1 or len(holds) > 1:
        raise InputError(
            "Models that are added must have the same outputs, inputs and hold: add Channels "
            "to give a model of one output to several."
        )
    is_direct = any(s.n_inputs and s.hold == "none" for s in systems)
    is_delayed = any(isinstance(part, Delay) for part in parts)
    if "impulse" in holds and (is_direct or is_delayed):
        raise InputError(ONLY_THROUGH_B)
    return m, max(inputs, default=0), min(holds, default="none" if inputs else "constant")


def has_diffuse_level(parts: Sequence[Model]) -> Bool[np.ndarray, " #outputs"]:
    """The outputs in which one of these parts absorbs any mean."""
    by_part = [absorbing_outputs(part) for part in parts]
    count = max(map(len, by_part))
    fitting = [
        np.broadcast_to(absorbing, count) for absorbing in by_part if len(absorbing) in (1, count)
    ]
    return np.any(fitting, axis=0)


def _with_one_mean(parts: list[Model]) -> list[Model]:
    """The parts, with one mean left to estimate, and only in outputs with no diffuse level."""
    if not any(has_free(parameters(part).get("mean")) for part in parts):
        return parts
    is_absorbed = has_diffuse_level(parts)
    parts = _leave_one_to_estimate(parts, "mean", absorbed=bool(is_absorbed.all()))

    def trimmed(part: Model) -> Model:
        mean = parameters(part).get("mean")
        is_default = part._leaves_vectors_out and is_left_out(mean)
        if not (is_default and is_absorbed.any() and shape_of(mean) == is_absorbed.shape):
            return part
        pairs = zip(entries_of(mean), is_absorbed, strict=True)
        return replace(part, {"mean": tuple(np.zeros(()) if drop else x for x, drop in pairs)})

    return list(map(trimmed, parts))


def _leave_one_to_estimate(parts: list[Model], name: str, *, absorbed: bool) -> list[Model]:
    """The parts, with all but one of those that leave the parameter `name` out holding 0 for it.

    All of them hold 0 if it is `absorbed`, or if the user has asked for it elsewhere with a `Free`
    that has bounds, a start or a prior.
    """
    values = [parameters(part).get(name) for part in parts]
    plain = [
        i
        for i, value in enumerate(values)
        if is_plain(value) or (parts[i]._leaves_vectors_out and is_left_out(value))
    ]
    asked_for = any(has_free(value) and i not in plain for i, value in enumerate(values))
    if plain and not (absorbed or asked_for):
        # The widest keeps it, or else white noise, or else the part with the fewest parameters.
        sizes = {i: (-len(shape_of(values[i])), parts[i].has_state) for i in plain}
        plain.remove(min(plain, key=lambda i: (*sizes[i], len(parameters(parts[i])))))
    zeros = {i: {name: np.zeros(shape_of(values[i]))} for i in plain}
    return [replace(part, zeros.get(i, {})) for i, part in enumerate(parts)]
