"""Models that add."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from jaxsde._errors import InputError
from jaxsde._models.entries import parts_of
from jaxsde._models.free import has_free, is_plain
from jaxsde._models.linear import LinearSDE, System, system_of
from jaxsde._models.model import Model, parameters, replace
from jaxsde._numerics.names import numbered, words_of


class Sum(Model):
    """Independent models whose outputs add: the result of `first + second`.

    The data show only the total of the parts' `obs_var`, and of their `mean`, so just one of each
    is left to estimate and the others become 0. Beside a diffuse part, no mean is estimated.
    """

    parts: tuple[Model, ...]

    def __init__(self, parts: Sequence[Model]) -> None:
        flat = [piece for part in parts for piece in parts_of(part).values()]
        flat = _leave_one_to_estimate(flat, "obs_var", absorbed=False)
        diffuse = any(part.absorbs_mean for part in flat)
        self.parts = tuple(_leave_one_to_estimate(flat, "mean", absorbed=diffuse))

    def sde(self) -> LinearSDE:
        everything = [system_of(part) for part in self.parts]
        stateful = [i for i, part in enumerate(self.parts) if part.has_state]
        systems = [everything[i] for i in stateful or [0]]
        m, k, hold = _in_common(everything, stateful)
        # Each part's columns of D: the inputs that all share, and then its own signals.
        ends = k + np.cumsum([len(s.signals) for s in everything])
        columns = [
            [*range(s.n_inputs), *range(end - len(s.signals), end)]
            for s, end in zip(everything, ends.tolist(), strict=True)
        ]
        D = jnp.hstack(
            [sum((s.D[:, :k] for s in everything if s.n_inputs), jnp.zeros((m, k)))]
            + [jnp.broadcast_to(s.D[:, s.n_inputs :], (m, len(s.signals))) for s in everything]
        )
        B = jnp.vstack([jnp.pad(s.B, [(0, 0), (0, k - s.B.shape[1])]) for s in systems])
        sde = LinearSDE(
            F=block_diag(*(s.F for s in systems)),
            H=jnp.hstack([jnp.broadcast_to(s.H, (m, len(s.F))) for s in systems]),
            psd=block_diag(*(s.W for s in systems)),
            obs_var=sum(jnp.broadcast_to(s.obs_var, m) for s in everything),
            mean=sum(jnp.broadcast_to(s.mean, m) for s in everything),
            initial_mean=jnp.concatenate([s.initial_mean for s in systems]),
            initial_cov=block_diag(*(s.initial_cov for s in systems)),
            start=[
                "equilibrium" if is_balanced else start
                for s in systems
                for start, is_balanced in zip(s.start, s.balanced, strict=True)
            ],
        )
        seen_through = tuple(
            None if own is None else columns[i][own]
            for i in stateful or [0]
            for own in everything[i].seen_through
        )
        known = {
            "B": B if any(s.B.size for s in systems) else None,
            "D": D if D.size else None,
            "hold": hold,
            "seen_through": seen_through,
            "_signals": tuple(signal for s in everything for signal in s.signals),
            "_timing": jnp.vstack([s.timing for s in everything]),
        }
        return replace(sde, {"_is_checked": True, **known})

    def derived(self) -> dict[str, Float[Array, ""]]:
        return {
            prefix + name: value
            for prefix, part in parts_of(self).items()
            for name, value in part.derived().items()
        }

    def _parts(self) -> dict[str, Model]:
        kinds = [words_of(type(part), "_") for part in self.parts]
        return {f"{name}.": part for name, part in zip(numbered(kinds), self.parts, strict=True)}


def _in_common(systems: list[System], stateful: list[int]) -> tuple[int, int, str]:
    """The outputs, inputs and hold. A part with no state and one output adds to every output."""
    m = max(s.n_outputs for s in systems)
    outputs = {s.n_outputs for i, s in enumerate(systems) if i in stateful or s.n_outputs > 1}
    inputs = {s.n_inputs for s in systems} - {0}
    holds = {s.hold for s in systems if s.n_inputs} - {"none"}
    if outputs - {m} or len(inputs) > 1 or len(holds) > 1:
        raise InputError("Models that are added must have the same outputs, inputs and hold.")
    return m, max(inputs, default=0), min(holds, default="none" if inputs else "constant")


def _leave_one_to_estimate(parts: list[Model], name: str, *, absorbed: bool) -> list[Model]:
    values = [parameters(part).get(name) for part in parts]
    plain = [i for i, value in enumerate(values) if is_plain(value)]
    asked_for = any(has_free(value) and not is_plain(value) for value in values)
    if plain and not (absorbed or asked_for):
        # White noise keeps it if there is any, and otherwise the part with the fewest parameters.
        plain.remove(min(plain, key=lambda i: (parts[i].has_state, len(parameters(parts[i])))))
    return [replace(p, {name: np.zeros(())}) if i in plain else p for i, p in enumerate(parts)]
