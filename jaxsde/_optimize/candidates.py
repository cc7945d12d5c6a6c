"""Maximise a cheap score on the unit cube by rounds of random candidates.

The first rounds look widely, and the later ones ever more closely around the leader so far.
Choosing among candidates, unlike climbing a gradient, is almost never swayed by rounding.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxsde._numerics import lapack

N_OPENING_ROUNDS = 3
N_ROUNDS = 6
LOCAL_ROUND_SIZE = 40
GLOBAL_ROUND_SIZE = 192

# Steps are in length scales of the GP. Each round tries this whole range, halved as it refines.
RADIUS_RANGE = (0.012, 0.4)
ROAMING_RADIUS = 0.3
# Draws reach this far outside the cube and are clipped, since maxima often lie on its faces.
OVERSHOOT = 0.05


class Draws(NamedTuple):
    """The random part of one maximisation."""

    anywhere: Float[Array, "2 m dim"]  # points of the cube
    coins: Float[Array, "m dim"]  # uniform on [0, 1]
    unit_steps: Float[Array, "rounds m dim"]  # up to one length scale along each axis of the metric
    axis_lengths: Float[Array, " dim"]


def draw(key: PRNGKeyArray, metric: Float[Array, "dim dim"], local: bool) -> Draws:
    """Draw points and steps shaped by a GP's metric."""
    size = LOCAL_ROUND_SIZE if local else GLOBAL_ROUND_SIZE
    uniform = jax.random.uniform(key, (N_ROUNDS + 3, size, len(metric)), metric.dtype)
    axes = lapack.inv(metric)
    return Draws(
        anywhere=uniform[:2] * (1 + 2 * OVERSHOOT) - OVERSHOOT,
        coins=uniform[2],
        unit_steps=(2 * uniform[3:] - 1) @ axes.T,
        axis_lengths=jnp.linalg.norm(axes, axis=1),
    )


def _steps(draws: Draws) -> Float[Array, "rounds m dim"]:
    # The first step of each round is zero, which lets the centre itself compete.
    radii = np.append(0.0, np.geomspace(*RADIUS_RANGE, len(draws.coins) - 1))
    halvings = np.maximum(np.arange(N_ROUNDS) - N_OPENING_ROUNDS + 1, 0)
    return draws.unit_steps * np.outer(0.5**halvings, radii)[:, :, None].astype(draws.coins.dtype)


def global_opening(draws: Draws, incumbent: Float[Array, " dim"]) -> Float[Array, "opening m dim"]:
    """Candidates over the whole cube, and some by the best point, where EI peaks are narrow."""
    return jnp.concatenate([draws.anywhere, incumbent[None, None] + _steps(draws)[:1]])


def local_opening(
    draws: Draws,
    incumbent: Float[Array, " dim"],
    points: Float[Array, "n dim"],
    appeal: Float[Array, " n"],
    roaming: Bool[Array, ""],
) -> Float[Array, "opening m dim"]:
    """Candidates around the best point or, when `roaming`, around `points` by their `appeal`.

    One round moves the best point anywhere along its flat axes and holds its sharp ones.
    """
    redrawn = draws.coins < (draws.axis_lengths / jnp.max(draws.axis_lengths))[None, :]
    slid = jnp.where(redrawn, draws.anywhere[0], incumbent[None, :])
    nearby = incumbent[None, None] + _steps(draws)[1:N_OPENING_ROUNDS]
    cumulative = jnp.cumsum(appeal)
    levels = (jnp.arange(len(slid)) + 0.5) / len(slid) * cumulative[-1]
    centres = points[jnp.searchsorted(cumulative, levels, method="compare_all")]
    roamed = centres[None] + ROAMING_RADIUS * draws.unit_steps[1:N_OPENING_ROUNDS]
    return jnp.concatenate([slid[None], jnp.where(roaming, roamed, nearby)])


def maximize_score(
    score: Callable[[Float[Array, "m dim"]], tuple[Float[Array, " m"], Float[Array, "m ..."]]],
    opening: Float[Array, "opening m dim"],
    draws: Draws,
) -> tuple[Float[Array, " dim"], Float[Array, "..."]]:
    """The best candidate, and whatever else `score` returned for it."""

    def play_round(leader: Any, inputs: Any) -> tuple[Any, None]:
        top, point, _ = leader
        index, offsets = inputs
        centre = jnp.where(index < N_OPENING_ROUNDS, 0.0, point)
        candidates = jnp.clip(centre[None, :] + offsets, 0.0, 1.0)
        scores, details = score(candidates)
        scores = jnp.where(jnp.isnan(scores), -jnp.inf, scores)
        winner = jnp.argmax(scores)
        challenger = (scores[winner], candidates[winner], details[winner])
        wins = (index == 0) | (scores[winner] > top)
        return jax.tree.map(lambda new, old: jnp.where(wins, new, old), challenger, leader), None

    details = jax.eval_shape(score, opening[0])[1]
    blank = (jnp.zeros(()), opening[0, 0], jnp.zeros(details.shape[1:]))
    offsets = jnp.concatenate([opening, _steps(draws)[N_OPENING_ROUNDS:]])
    return jax.lax.scan(play_round, blank, (jnp.arange(N_ROUNDS), offsets))[0][1:]
