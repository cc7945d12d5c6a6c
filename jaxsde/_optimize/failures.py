"""Decide which failed evaluations say something about their place.

An evaluation has failed if its value is not finite. A function may be undefined in a region, which
the search must then leave alone. But a rig or a cluster also fails for reasons of its own, singly
or in an outage. If such a failure counted as a poor value, it would keep the search from that place
for good, even at the maximum.

The two are told apart by repetition. Call the failures between two successes in time a run: an
outage is one run, however long. A failure's neighbours are the failures that lie near it in space,
compared with the successes. The more runs those belong to, the likelier it is that the place is to
blame:

    odds = FIRST_ODDS * ODDS_PER_RUN ** (n_runs - 1)

The search avoids each failure in a share odds/(1 + odds) of its iterations. So it soon goes back to
a place that has failed once, and ever more rarely to one that goes on failing. `bo.tell` calls
`judge_trials` before it chooses each point. For a function that is known to be deterministic, no
odds are needed, and the GPs model every failure.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxsde._optimize.kernels import squared_distances

# The exact values below are empirical choices. Each trades evaluations that are wasted in a failing
# region against the risk of giving up a good place.

# The odds that the place is to blame after one run. They are low, so that it is soon tried again.
FIRST_ODDS = 0.2
ODDS_PER_RUN = 4.0  # the likelihood ratio of one more failure, if a quarter fail by chance
# After this many runs an avoided failure also counts as a poor value, so that the GPs slope away.
CONCLUSIVE_RUNS = 4
# A candidate must be this many times as far from an avoided failure as from the nearest success.
# The edge of the failing region lies between the two, and above 1 this leans to the safe side.
MARGIN = 1.25
# A failure in empty space says little of one that lies among successes. So neighbours are at most
# this many times as far from each other as either is from a success.
REACH = 2.5
# The result of a finished search avoids a failure if its place is more likely to blame than not.
_FINAL_THRESHOLD = 0.5
# Its multiples cover [0, 1) more evenly than random draws would.
_GOLDEN_RATIO = (1 + 5**0.5) / 2


class Trials(NamedTuple):
    """What the search makes of each evaluation. All flags are false for those still to come."""

    points: Float[Array, "n dim"]
    has_succeeded: Bool[Array, " n"]
    is_modelled: Bool[Array, " n"]  # by the GPs, to which a failure is a poor value
    is_avoided: Bool[Array, " n"] | None  # None if the function is deterministic

    def clearance(self, candidates: Float[Array, "m dim"]) -> Float[Array, " m"]:
        """The distance to the nearest evaluation that has told something about its place."""
        if self.is_avoided is None:
            return self._distance(candidates, self.is_modelled)
        return self._distance(candidates, self.is_modelled | self.is_avoided)

    def intrusion(self, candidates: Float[Array, "m dim"]) -> Float[Array, " m"]:
        """How far each candidate intrudes on an avoided failure: 1 at it, and 0 past `MARGIN`."""
        if self.is_avoided is None:
            return jnp.zeros(len(candidates), candidates.dtype)
        to_failure = self._distance(candidates, self.is_avoided)
        to_success = self._distance(candidates, self.has_succeeded)
        is_too_near = self.is_avoided.any() & (to_failure < MARGIN * to_success)
        return jnp.where(is_too_near, 1 - to_failure / (MARGIN * to_success), 0)

    def _distance(
        self, candidates: Float[Array, "m dim"], among: Bool[Array, " n"]
    ) -> Float[Array, " m"]:
        """The distance to the nearest point `among` those chosen, or else the cube's diagonal."""
        squared = squared_distances(self.points.T, candidates.T)
        dim = candidates.shape[1]
        return jnp.sqrt(jnp.min(squared, axis=0, where=among[:, None], initial=dim))


def judge_trials(
    points: Float[Array, "n dim"],
    values: Float[Array, " n"],
    count: Int[Array, ""],
    is_deterministic: bool,
) -> Trials:
    """Classify the first `count` evaluations.

    A deterministic function always fails where it failed once, so the GPs model all its failures.
    """
    is_seen = jnp.arange(len(values)) < count
    has_succeeded = is_seen & jnp.isfinite(values)
    if is_deterministic:
        return Trials(points, has_succeeded, is_seen, None)

    has_failed = is_seen & ~has_succeeded
    run = jnp.cumsum(has_succeeded)
    n_runs = _count_runs_nearby(points, has_succeeded, has_failed, run)
    odds = FIRST_ODDS * ODDS_PER_RUN ** (n_runs - 1.0)
    # This stands in for a uniform draw, and changes with each success.
    threshold = (has_succeeded.sum() * _GOLDEN_RATIO) % 1
    threshold = jnp.where(count == len(values), _FINAL_THRESHOLD, threshold)
    is_blamed = 1 - 1 / (1 + odds) > threshold
    # One failure is worth a second try. After two in a row the search looks elsewhere, as it
    # would otherwise never leave a region that fails.
    is_in_present_run = has_failed & (run == has_succeeded.sum())
    is_stuck = is_in_present_run.sum() > 1
    is_avoided = has_failed & (is_blamed | (is_in_present_run & is_stuck))
    is_modelled = has_succeeded | (is_avoided & (n_runs >= CONCLUSIVE_RUNS))
    return Trials(points, has_succeeded, is_modelled, is_avoided)


def _count_runs_nearby(
    points: Float[Array, "n dim"],
    has_succeeded: Bool[Array, " n"],
    has_failed: Bool[Array, " n"],
    run: Int[Array, " n"],
) -> Int[Array, " n"]:
    """For each failure, the number of runs among its neighbours, which include itself.

    Two failures are neighbours if either is nearer to the other than to any success. See `REACH`.
    """
    squared = squared_distances(points.T, points.T)
    to_success = jnp.min(squared, axis=1, where=has_succeeded[None], initial=jnp.inf)
    larger = jnp.maximum(to_success[:, None], to_success[None])
    smaller = jnp.minimum(to_success[:, None], to_success[None])
    is_near = squared <= jnp.minimum(larger, REACH**2 * smaller)
    is_neighbour = is_near & has_failed[None]
    is_run_nearby = jnp.zeros((len(run), len(run) + 1), bool).at[:, run].max(is_neighbour)
    return is_run_nearby.sum(axis=1)
