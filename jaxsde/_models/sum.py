"""Models that add."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from jaxsde._errors import InputError
from jaxsde._models.entries import parts_of
from jaxsde._models.free import has_free, is_plain
from jaxsde._models.linear import LinearSDE, system_of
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
        systems = [s for s, part in zip(everything, self.parts, strict=True) if part.has_state]
        systems = systems or everything[:1]
        driven = [system for system in systems if system.n_inputs]
        if (
            len({s.n_outputs for s in everything}) > 1
            or len({(s.n_inputs, s.hold) for s in driven}) > 1
        ):
            raise InputError("Models that are added must have the same outputs, inputs and hold.")
        k = driven[0].n_inputs if driven else 0

        def widen(matrix: Array) -> Array:
            return jnp.pad(matrix, [(0, 0), (0, k - matrix.shape[1])])

        sde = LinearSDE(
            F=block_diag(*(s.F for s in systems)),
            H=jnp.hstack([s.H for s in systems]),
            psd=block_diag(*(s.W for s in systems)),
            obs_var=sum(s.obs_var for s in everything),
            mean=sum(s.mean for s in everything),
            B=jnp.vstack([widen(s.B) for s in systems]) if k else None,
            D=sum(widen(s.D) for s in systems) if k else None,
            initial_mean=jnp.concatenate([s.initial_mean for s in systems]),
            initial_cov=block_diag(*(s.initial_cov for s in systems)),
            start=[
                "equilibrium" if is_balanced else start
                for s in systems
                for start, is_balanced in zip(s.start, s.balanced, strict=True)
            ],
            hold=driven[0].hold if driven else "constant",
        )
        return replace(sde, {"_is_checked": True})

    def derived(self) -> dict[str, Float[Array, ""]]:
        return {
            prefix + name: value
            for prefix, part in parts_of(self).items()
            for name, value in part.derived().items()
        }

    def _parts(self) -> dict[str, Model]:
        kinds = [words_of(type(part), "_") for part in self.parts]
        return {f"{name}.": part for name, part in zip(numbered(kinds), self.parts, strict=True)}


def _leave_one_to_estimate(parts: list[Model], name: str, *, absorbed: bool) -> list[Model]:
    values = [parameters(part).get(name) for part in parts]
    plain = [i for i, value in enumerate(values) if is_plain(value)]
    asked_for = any(has_free(value) and not is_plain(value) for value in values)
    if plain and not (absorbed or asked_for):
        # White noise keeps it if there is any, and otherwise the part with the fewest parameters.
        plain.remove(min(plain, key=lambda i: (parts[i].has_state, len(parameters(parts[i])))))
    return [replace(p, {name: np.zeros(())}) if i in plain else p for i, p in enumerate(parts)]
