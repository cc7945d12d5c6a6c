"""What delayed inputs add to the state over each step.

Over the step from tᵢ to tᵢ₊₁ the state gains the drive

    bᵢ = ∫ exp(F·(tᵢ₊₁ - s))·B·u(s - τ) ds.

A delayed input changes course at the times tₘ + τ, which cut the steps into pieces. Within a piece
it is constant or linear, so one exponential gives the response exactly, as in
`kalman.driven_dynamics`. Then bᵢ is the state that the pieces of step i lead to from 0. The pieces'
lengths are linear in τ, which gives the derivative. Where a cut falls on a row, that derivative is
the one towards longer delays.

Each input has cuts of its own, and their drives add. On even steps, every step has the same two
pieces. On uneven ones, a series of n rows has 2n pieces in all, however they are spread.

The drive is also z(tᵢ₊₁ - τ) - Aᵢ·z(tᵢ - τ), where z is the response with no delay. That is no
cheaper, and it cancels if z grows, as for an unstable plant under feedback.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxsde._core.delay.inputs import is_resolved, places_among, slopes_of
from jaxsde._core.discretize.taylor import taylor_expansion, transitions
from jaxsde._models.linear import System
from jaxsde._models.series import Series, steps_of, times_of
from jaxsde._numerics.loops import if_wanted
from jaxsde._numerics.platform import is_accelerated
from jaxsde._numerics.small import matvec
from jaxsde._numerics.xla.fused import fused

_BLOCK = 64  # pieces that are discretised at once; an empirical choice for speed


class _Pieces(NamedTuple):
    """The stretches between one row or cut and the next, in order of time.

    Attributes:
        forcing: the input at the piece's start, and its slope if the hold is linear.
        is_first: whether the piece begins a step.
        is_wanted: False from the time of the last row on, where padding lies.
    """

    length: Float[Array, "*pieces"]
    forcing: Float[Array, "*pieces forcing"]
    is_first: Bool[Array, "*pieces"]
    is_wanted: Bool[Array, "*pieces"]


def delayed_drive(system: System, series: Series) -> Float[Array, "n d"] | None:
    """The drive over the step after each row, or None unless delayed inputs drive the state."""
    if system.delay is None or not system.B.size:
        return None
    columns = [series.u, slopes_of(series)] if system.hold == "linear" else [series.u]
    forcing = jnp.stack(columns, axis=2)  # type: ignore[arg-type]
    d = len(system.F)
    n_forcing = len(columns)
    drive_of = _on_uneven_steps if series.dt is None else _on_even_steps

    def of_input(b: Array, delay: Array, forcing: Array) -> Float[Array, "n d"]:
        drift = jnp.pad(jnp.column_stack([system.F, b]), [(0, n_forcing), (0, n_forcing - 1)])
        if system.hold == "linear":
            drift = drift.at[d, d + 1].set(1)
        return drive_of(drift, delay, forcing, series)

    drive = jax.vmap(of_input, (1, 0, 1))(system.B, system.delay, forcing).sum(axis=0)
    return jnp.where(is_resolved(system, series).all(), drive, jnp.nan)


def _forcing_at(
    forcing: Float[Array, "n forcing"], rows: Int[Array, " m"], since: Float[Array, " #m"]
) -> Float[Array, "m forcing"]:
    """The forcing at a time `since` each of these rows. A row below 0 is before the record."""
    chosen = forcing[jnp.maximum(rows, 0)]
    if forcing.shape[1] == 1:
        return chosen
    slope = jnp.where(rows < 0, 0, chosen[:, 1])
    return jnp.stack([chosen[:, 0] + slope * since, slope], axis=1)


def _on_even_steps(
    drift: Float[Array, "D D"],
    delay: Float[Array, ""],
    forcing: Float[Array, "n forcing"],
    series: Series,
) -> Float[Array, "n d"]:
    """One input's drive. With τ = k·dt + r, row i - k - 1 acts for r, and then row i - k."""
    n = len(forcing)
    d = len(drift) - forcing.shape[1]
    dt = steps_of(series)
    whole = jnp.floor(delay / dt)
    rest = jnp.where(whole < n, delay - whole * dt, 0)
    rows = jnp.arange(n) - jnp.minimum(whole, n).astype(int)
    first, second = _exponentials(drift, jnp.stack([rest, dt - rest]), dt)[:, :d]
    at_cut = _forcing_at(forcing, rows - 1, (dt - rest)[None]) @ first[:, d:].T
    return at_cut @ second[:, :d].T + _forcing_at(forcing, rows, jnp.zeros(1)) @ second[:, d:].T


@fused
def _exponentials(
    drift: Float[Array, "D D"], lengths: Float[Array, " m"], longest: Float[Array, ""]
) -> Float[Array, "m D D"]:
    return transitions(taylor_expansion(drift, jnp.zeros_like(drift), longest), lengths)[0]


def _on_uneven_steps(
    drift: Float[Array, "D D"],
    delay: Float[Array, ""],
    forcing: Float[Array, "n forcing"],
    series: Series,
) -> Float[Array, "n d"]:
    """One input's drive, from the rows and the cuts merged into one sequence of events."""
    times = times_of(series)[0]
    t = jnp.asarray(times - times[0])
    cuts = t + delay
    n = len(t)
    # The place of each row among the events. It comes before any cut at the same time.
    places = jnp.arange(n) + places_among(cuts, t, "left")
    is_row = jnp.zeros(2 * n, bool).at[places].set(True)
    last_row = jnp.cumsum(is_row) - 1
    last_cut = jnp.arange(2 * n) - last_row - 1
    cut_time = cuts[jnp.maximum(last_cut, 0)]
    events = jnp.where(is_row, t[last_row], cut_time)
    is_wanted = events < t[-1]
    length = jnp.where(is_wanted, jnp.diff(events, append=events[-1:]), 0)
    pieces = _Pieces(length, _forcing_at(forcing, last_cut, events - cut_time), is_row, is_wanted)

    def in_blocks(x: Array) -> Array:
        size = 2 * n if is_accelerated() else _BLOCK  # an accelerator has a thread for each piece
        padded = jnp.pad(x, [(0, -2 * n % size)] + [(0, 0)] * (x.ndim - 1))
        return padded.reshape(-1, size, *x.shape[1:])

    states = _states_after(drift, jax.tree.map(in_blocks, pieces), steps_of(series).max())
    # The last piece of a step is the one before the next row. After the last row there is none.
    drive = states.reshape(-1, states.shape[-1])[places[1:] - 1]
    return jnp.pad(drive, [(0, 1), (0, 0)])


@fused
def _states_after(
    drift: Float[Array, "D D"], blocks: _Pieces, longest: Float[Array, ""]
) -> Float[Array, "blocks pieces d"]:
    """The state at the end of each piece, from 0 at the start of its step."""
    d = len(drift) - blocks.forcing.shape[-1]
    expansion = taylor_expansion(drift, jnp.zeros_like(drift), longest)

    def over_piece(state: Array, row: tuple[Array, _Pieces]) -> tuple[Array, Array]:
        response, piece = row
        state = jnp.where(piece.is_first, 0, state)
        state = matvec(response, jnp.concatenate([state, piece.forcing]))
        return state, state

    def over_block(state: Array, pieces: _Pieces) -> tuple[Array, Array]:
        responses = transitions(expansion, pieces.length)[0][:, :d]
        return lax.scan(over_piece, state, (responses, pieces))

    def unless_padding(state: Array, pieces: _Pieces) -> tuple[Array, Array]:
        run = jax.checkpoint(lambda skipped: over_block(skipped[0], pieces))
        return if_wanted(pieces.is_wanted[0], run, (state, jnp.zeros((_BLOCK, d))))

    if len(blocks.length) == 1:
        return over_block(jnp.zeros(d), jax.tree.map(lambda x: x[0], blocks))[1][None]
    return lax.scan(unless_padding, jnp.zeros(d), blocks)[1]
