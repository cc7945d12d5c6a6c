"""Infer the scales of a user's parameters from how they enter the system's matrices.

This is dimensional analysis, done numerically. It serves the free entries, here called unknowns,
for which a model gives no `search_ranges`. The data say how large each matrix entry should be. If
state i has the unit uᵢ and moves at the rate rᵢ, and output o has the standard deviation σₒ, then

    |Fᵢⱼ|·uⱼ/uᵢ ≈ rᵢ,    Wᵢᵢ/uᵢ² ≈ rᵢ,    |Hₒⱼ|·uⱼ ≈ σₒ,

and likewise for the other matrices. Most parameters θ enter as powers, or as exponents such as a
log rate. In logarithms the equations are then linear in log θ (or in θ) and in log u:

    log|entry(θ)| + units·log u = size + rates·log r.

A few Gauss-Newton steps solve them by weighted least squares, with derivatives by finite
differences. The solution is linear in log r, so drawing each state's rate from those that the
record can show gives candidates for all the unknowns that agree with each other.

A signed unknown that only shifts y is centred on the data's mean. An unknown that enters neither as
a power nor as an exponent keeps the range that its `Free` implies. So does one whose start is near
the inferred values, or a signed one with both bounds and no start. `candidates.py` calls
`infer_draws`.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxsde._estimate.coordinates.ranges import FAR, draw_in, range_from_free
from jaxsde._models.free import Free
from jaxsde._models.linear import System
from jaxsde._models.scales import Range, Scales, rate_range
from jaxsde._numerics.host import AnyArray, namespace
from jaxsde._numerics.small import solve

T = TypeVar("T")

# All the values below are empirical choices. They only set where a search starts and may go.

# The step, in e-folds, that tests whether a parameter acts like a power over a wide range.
_PROBE = 5.0
# The step of the finite differences, in e-folds. They are exact for a pure power.
_NUDGE = 0.01
# A parameter acts like a power if the largest exponent of any matrix entry lies between these.
# Below, it hardly moves the system. Above, it is more likely to be inside an exponential.
_LOWEST_POWER = 0.2
_HIGHEST_POWER = 6.5
# Gauss-Newton steps. One is exact for pure powers; the others serve entries that are sums of them.
_ROUNDS = 3
# The reference value of unknown i is multiplied by 1 + i/97, so that no two of them cancel.
_STAGGER = 97
# A matrix entry depends on an unknown if its exponent in it exceeds this.
_NEGLIGIBLE_POWER = 1e-6
# The equations of H weigh more than the others, as they tie the states' units to the data.
_OUTPUT_WEIGHT = 10.0
# The noise variance is expected to be the roughness, which bounds it, divided by this.
_ROUGHNESS_PER_NOISE = 3
# Ridge penalties. That of the states' units is the smaller, so that they take up whatever the
# equations leave open, and no parameter is moved for it.
_PARAMETER_RIDGE = 1e-6
_UNIT_RIDGE = 1e-10
# A draw times this, modulo 1, picks a sign that is nearly independent of the size it has picked.
_SIGN_SCRAMBLE = 64
# The user's start is on the data's scale if it is within this factor of the inferred range.
_NEAR_FACTOR = 100
# A signed range has no lower size, so there the start may be this far below its largest value.
_NEAR_FACTOR_IF_SIGNED = 1e4

# A range to search, and candidate values for the starts.
_Draw = tuple[Range, Float[AnyArray, " n"]]


class _Targets(NamedTuple):
    """The equations log|entry| + units·log u = size + rates·log r, one for each matrix entry.

    Attributes:
        units, rates: the powers of each state's unit u, and of its rate r.
        size: the logarithm of the size that the data suggest.
        weight: the least weight of the equation. One whose entry depends on an unknown gets at
            least 1, so 0 means that a fixed entry is ignored.
    """

    units: Float[np.ndarray, "entries d"]
    rates: Float[np.ndarray, "entries d"]
    size: Float[AnyArray, " entries"]
    weight: Float[np.ndarray, " entries"]  # of an entry that no unknown moves


def infer_draws(
    unknown: dict[int, Free],
    base: Float[AnyArray, " entries"],
    sizes: Float[AnyArray, " entries"],
    systems_at: Callable[[Float[AnyArray, "lanes entries"]], System],
    scales: Scales,
    uniforms: Iterator[Float[np.ndarray, " n"]],
) -> dict[int, _Draw]:
    """Return a range and candidates for each unknown, by its index in `base`.

    Args:
        unknown: the `Free` of each entry that has no range, by its index in `base`.
        base: plausible values of all the model's entries.
        sizes: first guesses of their sizes, used where a `Free` implies none.
        systems_at: maps rows of entries to their stacked systems.
        uniforms: yields columns of numbers in [0, 1), with one row for each candidate.
    """
    xp = namespace(scales)
    k = len(unknown)
    defaults = [range_from_free(entry, xp, sizes[place]) for place, entry in unknown.items()]
    stagger = 1 + np.arange(k) / _STAGGER
    reference: AnyArray = (
        xp.stack(list(map(_reference_value, unknown.values(), defaults))) * stagger
    )
    selector: AnyArray = np.eye(len(base))[list(unknown)]

    def systems(
        logs: Float[AnyArray, "lanes k"], is_exponent: Bool[AnyArray, "#lanes #k"]
    ) -> System:
        """The systems with unknowns at reference·exp(log), and exponents at reference + log."""
        values = xp.where(is_exponent, reference[None] + logs, reference[None] * xp.exp(logs))
        rows = values @ selector
        return systems_at(xp.where(selector.any(axis=0)[None], rows, base[None]))

    # The probes are the reference point, then each unknown nudged (k rows), then each multiplied
    # far up and down (2k rows), then each shifted far up and down (2k rows).
    nudges = _NUDGE * np.eye(k + 1, k, -1)
    far = _PROBE * np.vstack([np.eye(k), -np.eye(k)])
    is_shifted = np.arange(5 * k + 1)[:, None] > 3 * k
    probed = systems(np.vstack([nudges, far, far]), is_shifted)
    entries = _matrix_entries(probed)
    is_positive = xp.stack([r.positive for r in defaults])
    as_power, as_exponent = (
        _acts_as_power(entries[i : i + 2 * k], entries[0]) for i in (k + 1, 3 * k + 1)
    )
    is_exponent: AnyArray = as_exponent & ~as_power & ~is_positive
    is_usable: AnyArray = as_power | is_exponent

    rates = rate_range(scales)
    logs, rate_powers = _fit_log_sizes(
        lambda x: systems(x[None] + nudges, is_exponent[None]), is_usable, scales
    )
    rate_draws = np.stack([next(uniforms) for _ in range(rate_powers.shape[1])]) - 0.5
    # The states draw their rates in the order of the unknowns that they move. Their own order is
    # that of a sum's parts, on which the starts must not depend.
    order = xp.argsort(-xp.abs((1 / (np.pi + np.arange(k))) @ rate_powers))
    logs = logs[:, None] + rate_powers[:, order] @ rate_draws * xp.log(rates.high / rates.low)

    draws = {}
    for i, (place, entry) in enumerate(unknown.items()):
        derivative = jax.tree.map(
            lambda x, i=i: (x[i + 1] - x[0]) / (_NUDGE * reference[i]), probed
        )
        unit = next(uniforms)
        jittered = logs[i] + 2 * unit - 1  # by up to one e-fold either way
        # Every case is computed and one is then selected, since the flags may be traced.
        draw = _as_size(xp.abs(reference[i]) * xp.exp(jittered), unit, derivative, defaults[i])
        is_level, as_level = _as_level(derivative, probed.H[0], scales, unit)
        draw = _select(is_level & ~is_positive[i], as_level, draw)
        follows_user = _is_on_scale(
            entry, draw[0], defaults[i], is_exponent[i], reference[i] + jittered
        )
        draw = _select(is_exponent[i], _as_exponent(reference[i] + jittered), draw)
        is_taken = is_usable[i] & xp.isfinite(draw[1]).all() & ~follows_user
        # `starts=0.0` is a placeholder that gives both ranges the same tree structure.
        fallback = defaults[i]._replace(starts=0.0), draw_in(defaults[i], unit)
        r, column = _select(is_taken, draw, fallback)
        draws[place] = r._replace(starts=None), column
    return draws


def _reference_value(entry: Free, default: Range) -> Float[AnyArray, ""]:
    """A value other than 0 around which to probe: the user's start, or one within the range."""
    xp = namespace(default)
    signed = xp.where(default.high > 0, default.high, default.low) / 2
    value = xp.where(default.positive, xp.sqrt(xp.abs(default.low * default.high)), signed)
    return value if entry.start is None else xp.where(entry.start == 0, value, entry.start)


def _matrix_entries(systems: System) -> Float[AnyArray, "lanes entries"]:
    """The entries whose sizes the data suggest, in one row for each of the stacked systems."""
    process_var, initial_var = (x.diagonal(0, 1, 2) for x in (systems.W, systems.initial_cov))
    D = systems.D[:, :, : systems.n_inputs]
    fields = systems.F, process_var, systems.H, systems.B, D, systems.obs_var, systems.mean
    fields += systems.initial_mean, initial_var  # type: ignore[assignment]
    return namespace(fields).concatenate([x.reshape(len(x), -1) for x in fields], axis=1)


def _targets(systems: System, scales: Scales) -> _Targets:
    """The equation of each matrix entry, in the order of `_matrix_entries`."""
    xp = namespace(scales)
    _, m, d = systems.H.shape
    states = np.eye(d)
    sd = xp.log(scales.variance) / 2
    level = xp.log(scales.variance + scales.mean**2) / 2
    inputs = xp.log(scales.input_size)
    # With no mean of its own, a model must explain the level of y by its inputs.
    explained = xp.where((systems.mean[0] == 0).all(), level, sd)
    rows = np.repeat(states, d, axis=0)
    columns = np.tile(states, (d, 1))
    zero = np.zeros((1, d))
    each_input = np.repeat(states, systems.B.shape[2], axis=0)
    # Each block has the fields of `_Targets`.
    blocks = [
        (columns - rows, rows, xp.zeros(d * d), 1.0),  # F
        (-2 * states, states, xp.zeros(d), 1.0),  # the diagonal of W
        (np.tile(states, (m, 1)), zero, xp.repeat(sd, d), _OUTPUT_WEIGHT),  # H
        (  # B
            -each_input,
            # For impulses B·u is a change of state and not a rate, so B has no unit of time.
            each_input * (not systems.has_impulses),
            xp.tile((explained - sd).mean() - inputs, d)[: len(each_input)],
            1.0,
        ),
        (zero, zero, (explained[:, None] - inputs[None]).reshape(-1), 0.0),  # D
        (zero, zero, xp.log(scales.roughness / _ROUGHNESS_PER_NOISE), 0.0),  # obs_var
        (zero, zero, level, 0.0),  # mean
        (-states, zero, xp.zeros(d) + (level - sd).mean(), 0.0),  # initial_mean
        (-2 * states, zero, xp.zeros(d), 0.0),  # the diagonal of initial_cov
    ]
    units, rates = (
        np.vstack([np.broadcast_to(b[i], (len(b[2]), d)) for b in blocks]) for i in (0, 1)
    )
    weight = np.concatenate([np.full(len(b[2]), b[3]) for b in blocks])
    return _Targets(units, rates, xp.concatenate([b[2] for b in blocks]), weight)


def _acts_as_power(
    moved: Float[AnyArray, "probes entries"], entries: Float[AnyArray, " entries"]
) -> Bool[AnyArray, " k"]:
    """Whether each unknown changes the matrix entries like a low power, over a wide range.

    `moved` has a row for each unknown taken up by `_PROBE`, and then one for each taken down.
    `entries` are those at the reference point.
    """
    xp = namespace(moved)
    powers = xp.abs(xp.log(xp.abs(moved / entries[None]))) / _PROBE
    largest = xp.where(entries[None] == 0, 0, powers).max(axis=1).reshape(2, -1).max(axis=0)
    return (largest > _LOWEST_POWER) & (largest < _HIGHEST_POWER)


def _fit_log_sizes(
    nudged_at: Callable[[Float[AnyArray, " k"]], System],
    is_usable: Bool[AnyArray, " k"],
    scales: Scales,
) -> tuple[Float[AnyArray, " k"], Float[AnyArray, "k d"]]:
    """Solve the equations of `_Targets` by Gauss-Newton steps, with the states' units left free.

    `nudged_at(logs)` gives the system at `logs`, followed by one with each unknown nudged.

    Returns:
        The logarithm of each unknown relative to its reference value, with all states at the
            geometric middle of the visible rates.
        The derivatives of those logarithms in each state's log rate.
    """
    xp = namespace(scales)
    k = len(is_usable)
    rates = rate_range(scales)
    logs = xp.zeros(k)
    for _ in range(_ROUNDS):
        systems = nudged_at(logs)
        targets = _targets(systems, scales)
        log_entries = xp.log(xp.abs(_matrix_entries(systems)))
        is_nonzero = xp.isfinite(log_entries).all(axis=0)
        log_entries = xp.where(is_nonzero[None], log_entries, 0)
        powers = xp.where(is_usable[:, None], (log_entries[1:] - log_entries[:1]) / _NUDGE, 0).T
        is_moved = (xp.abs(powers) > _NEGLIGIBLE_POWER).any(axis=1)
        weight = is_nonzero * xp.maximum(targets.weight, is_moved)
        X = xp.hstack([powers, targets.units])
        d = targets.units.shape[1]
        middle = targets.rates.sum(axis=1) * xp.log(rates.low * rates.high) / 2
        # The first column gives the step at the middle rate, and the others its derivatives.
        right_sides = xp.hstack([(targets.size + middle - log_entries[0])[:, None], targets.rates])
        ridge = np.diag(np.r_[np.full(k, _PARAMETER_RIDGE), np.full(d, _UNIT_RIDGE)])
        weighted = X.T * weight[None] ** 2
        solver = np.linalg.solve if xp is np else solve
        solution = solver(weighted @ X + ridge, weighted @ right_sides)
        logs = logs + solution[:k, 0]
    return logs, solution[:k, 1:]


def _as_size(
    sizes: Float[AnyArray, " n"], unit: Float[np.ndarray, " n"], derivative: System, default: Range
) -> _Draw:
    """The range and candidates of an unknown, positive or signed, that has these magnitudes.

    `derivative` is that of the system in the unknown.
    """
    xp = namespace(sizes)
    least = sizes.min()
    most = sizes.max()
    typical = xp.exp(xp.log(sizes).mean())
    positive = Range(least / FAR**2, least, most, most * FAR**2, 0.0, True), sizes
    # If one sign makes the states decay, every candidate has it. Otherwise both signs are drawn.
    sign = -xp.sign(derivative.F.diagonal().sum())
    low = xp.where(sign > 0, 0, -most)
    high = xp.where(sign < 0, 0, most)
    signs = xp.where(sign == 0, np.where(unit * _SIGN_SCRAMBLE % 1 < 0.5, -1, 1), sign)
    signed = Range(-np.inf, low, high, np.inf, 0.0, False, knee=typical), signs * sizes
    return _select(default.positive, positive, signed)


def _as_exponent(values: Float[AnyArray, " n"]) -> _Draw:
    """The range and candidates of an unknown that is a logarithm, and so has a linear axis."""
    return Range(-np.inf, values.min(), values.max(), np.inf, 0.0, False), values


def _as_level(
    derivative: System,
    H: Float[AnyArray, "outputs d"],
    scales: Scales,
    unit: Float[np.ndarray, " n"],
) -> tuple[Bool[AnyArray, ""], _Draw]:
    """Return whether an unknown only shifts y, and its range and candidates if so.

    The range is centred on the weighted least-squares fit to the data's mean, which may be far from
    0. Its half-width shifts y by about one standard deviation.
    """
    xp = namespace(scales)
    shift = derivative.mean + H @ derivative.initial_mean
    others = (
        derivative.F,
        derivative.W,
        derivative.H,
        derivative.B,
        derivative.D,
        derivative.obs_var,
        derivative.initial_cov,
    )
    is_level = (shift != 0).any() & xp.stack([(x == 0).all() for x in others]).all()
    information = (shift**2 / scales.variance).sum()
    centre = (shift * scales.mean / scales.variance).sum() / information
    width = information**-0.5
    r = Range(-np.inf, centre - width, centre + width, np.inf, 0.0, False)
    return is_level, (r, centre + width * (unit - 0.5))


def _is_on_scale(
    entry: Free,
    r: Range,
    default: Range,
    is_exponent: Bool[AnyArray, ""],
    exponents: Float[AnyArray, " n"],
) -> Any:
    """Whether to keep the range that the user's `Free` implies, in place of the inferred `r`.

    It is kept if the start is near the inferred values or, with no start, if a signed parameter has
    both bounds.
    """
    xp = namespace((r, default))
    if entry.start is None:
        return ~default.positive & (entry.lower is not None and entry.upper is not None)
    size = xp.abs(entry.start)
    most = xp.maximum(xp.abs(r.low), xp.abs(r.high))
    least = xp.where(default.positive, r.low / _NEAR_FACTOR, most / _NEAR_FACTOR_IF_SIGNED)
    is_near = (size < _NEAR_FACTOR * most) & (size > least)
    is_near_as_exponent = xp.abs(exponents - entry.start).min() < np.log(_NEAR_FACTOR)
    return xp.where(is_exponent, is_near_as_exponent, is_near)


def _select(flag: Any, first: T, second: T) -> T:
    """`first` if `flag` is true and otherwise `second`, leaf by leaf, as `flag` may be traced."""
    xp = namespace((flag, first, second))
    return jax.tree.map(lambda a, b: xp.where(flag, a, b), first, second)
