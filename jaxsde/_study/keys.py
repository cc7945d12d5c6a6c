"""The keys under which a checkpoint keeps rows. Anything that changes a fit changes its key."""

import hashlib
import json
from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxsde._estimate.problem import Method
from jaxsde._filters.select import filter_of_states
from jaxsde._models.entries import fill, free_entries, parts_of
from jaxsde._models.extent import shape_of_system, with_record_settings
from jaxsde._models.linear import LinearSDE
from jaxsde._models.linearisation import is_linear, linearisation_of
from jaxsde._models.model import Model
from jaxsde._models.series import Series, origin_of
from jaxsde._numerics.compiled import brief, compiled
from jaxsde._saving.models import is_ready_made
from jaxsde._study.fingerprint import fingerprint

_KEY_LENGTH = 32  # hexadecimal digits; the length also tells these keys from those of `old_keys.py`
# The i-th free entry is probed at _PROBE_START + i·_PROBE_STEP. The values are arbitrary, positive
# and distinct. Stored keys depend on them, so they must not change.
_PROBE_START = 0.3
_PROBE_STEP = 0.01


def row_keys(model: Model, method: Method, key: PRNGKeyArray, many: Sequence[Series]) -> list[str]:
    """For each series, a digest of the model, the method, the random key and the data."""
    typed_key = jax.random.wrap_key_data(key) if key.ndim else key
    digests = [fingerprint((model, method, typed_key)), _probe_values(model)]
    shared = hashlib.sha256(json.dumps(digests).encode())

    def key_of(series: Series) -> str:
        digest = shared.copy()
        for array in (series.y, series.t, series.yerr, series.u, origin_of(series)):
            digest.update(b"none" if array is None else _shape_and_bytes(np.asarray(array, float)))
        return digest.hexdigest()[:_KEY_LENGTH]

    return [key_of(series) for series in many]


def is_users_system(model: Model) -> bool:
    """Whether a part is of the user's class, or holds the user's matrices or functions."""
    parts = parts_of(model).values()
    return any(type(part) is LinearSDE or not is_ready_made(part) for part in parts)


def at_probe(model: Model) -> Model:
    """The model with fixed, arbitrary values in the places of its free parameters."""
    return fill(
        with_record_settings(model, None),
        _PROBE_START + _PROBE_STEP * np.arange(len(free_entries(model))),
    )


def rounded(arrays: Sequence[Array | np.ndarray]) -> list[str]:
    """The arrays' entries as text, to the nine digits on which different machines agree."""
    return [f"{entry:.9g}" for array in arrays for entry in np.ravel(array)]


def _shape_and_bytes(array: np.ndarray) -> bytes:
    return json.dumps(array.shape).encode() + array.tobytes()


def _probe_values(model: Model) -> list[str]:
    """What a user's model computes at the probe point; empty for a ready-made model.

    Its fields and its code may not determine that: the code may read a file, and a `LinearSDE` may
    have come from the `sde` of a trend.
    """
    if is_users_system(model):
        probed = at_probe(model)
        shapes = [signal.shape for signal in shape_of_system(probed).signals]
        return [*rounded(_probe_arrays(probed)), *shapes]
    return []


@compiled
@brief
def _probe_arrays(model: Model) -> list[Array]:
    """The system's matrices and, if it is not linear, a short simulated record."""
    system = linearisation_of(model)
    arrays = [system.F, system.W, system.H]
    if is_linear(model):
        arrays += [system.obs_cov, system.mean, system.B, system.D, system.timing]
        arrays += [system.initial_mean, system.initial_cov]
        arrays += [x for x in (system.delay, system.W_past) if x is not None]
    else:  # a linearisation does not determine the model's functions, so exercise them
        inputs = np.ones((3, system.n_inputs)) if system.n_inputs else None
        plan = Series(np.zeros((3, system.n_outputs)), dt=0.1, u=inputs)
        arrays.append(filter_of_states(model).simulated(model, plan, jax.random.key(0)).series.y)
    return arrays
