"""Each check holds one public function to the oracle on one case, or raises a `Finding`.

Errors count in standard deviations and nats, so that no check depends on the units. The oracle is
the same in any units, with any missing rows and at any asked times, so agreement with it shows
that those do not matter.
"""

import dataclasses
import functools
import os
import re
from unittest import mock

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from emulator import gpu_kernels
from scipy.linalg import expm

import jaxsde
from generated import exact
from generated.cases import draw_case, kept_rows
from generated.exact import floats
from jaxsde._core.closed_form.likelihood import in_closed_form
from jaxsde._core.initial import stationary_part
from jaxsde._core.likelihood import on_covariance
from jaxsde._core.precision import HAND_OVER
from jaxsde._models.extent import with_record_settings
from jaxsde._models.groups import group
from jaxsde._models.linear import system_of
from jaxsde._models.series import with_values
from jaxsde._numerics.small import factor

CHECKS = {}
EPS, PATHS = np.finfo(float).eps, 2000


class Finding(AssertionError):
    pass


class Unjudged(Exception):
    """A true refusal, or a case to which the check does not apply."""


def check(function):
    CHECKS[function.__name__] = function
    return function


def require(condition, message):
    if not condition:
        raise Finding(message)


def cancellation(joints):
    """The factor by which rounding must grow, even in a filter on factors."""
    return max(max(j.cancellation**0.5, j.level, 1) / j.faintest for j in joints)


def obliqueness(system):
    """How far the terms of exp(F·t)² exceed 1 as stationary states decay, in any of their units."""
    F = floats(system.F[np.ix_(system.stationary, system.stationary)] * system.time)
    flows = (expm(F * t) for t in np.geomspace(1e-3, 1e3, 60) if F.size)
    return max((np.abs(A * A.T).sum() for A in flows), default=0)


def fades(joint):
    """Whether a diffuse state decays past its limit before as many rows have been seen."""
    system, rows = joint.system, joint.rows
    diffuse = np.array(system.start) == "diffuse"
    seen = [rows.t[~np.isnan(y)][: diffuse.sum()] for y in rows.y.reshape(len(rows.t), -1).T]
    rates = np.linalg.eigvals(floats(system.F[np.ix_(diffuse, diffuse)])).real
    limit = -23 if len(rates) > 1 else -110 if len(seen) > 1 else -np.inf
    return rates.min(initial=0) * (np.hstack(seen).max(initial=rows.t[0]) - rows.t[0]) < limit


def grows_unseen(joint):
    """Whether one of several diffuse modes grows past its limit in a step before any sample."""
    system, rows = joint.system, joint.rows
    rates = np.linalg.eigvals(floats(system.F[np.ix_(system.diffuse, system.diffuse)])).real
    early = np.diff(rows.t)[: (~np.isnan(rows.y)).any(axis=1).argmax()]
    return len(rates) > 1 and rates.max() * early.max(initial=0) > 10


def rests_on_rounded_noise(joint):
    """Q's own rounding enters the innovations with more exact outputs than sources of noise, or
    where a mode has outgrown the others within one step."""
    system = joint.system
    is_singular = (system.obs_var == 0).sum() > np.linalg.matrix_rank(floats(system.W))
    Q = floats(system.step(max(joint.rows.steps()))[1])
    sd = np.sqrt(np.abs(np.diag(Q)))
    if (sd > 1e5 * floats(system.units)).sum() > 1 and np.isfinite(Q).all():
        is_singular |= (
            np.linalg.cond(Q[np.ix_(sd > 0, sd > 0)] / np.outer(*[sd[sd > 0]] * 2)) > 1e11
        )
    return is_singular and joint.cancellation * EPS * len(joint.rows.t) > 1e-3


def tolerance(joints):
    return min(1e-6 + 1e5 * EPS * cancellation(joints), 2e-3)


def answer(call, joints, is_traced=False, is_hard=False):
    """The result of `call`, unless it is rightly refused."""
    if min(joint.faintest for joint in joints) < 1e-6:
        raise Unjudged("a diffuse direction is seen too faintly to say whether it is")
    has_density = all(joint.has_density for joint in joints)
    try:
        result = jax.device_get(call())
    except jaxsde.InputError as error:
        cause = str(error)
    else:
        if not (is_traced and np.isnan(jax.tree.leaves(result)[0]).any()):
            require(has_density, "samples with no density got an answer")
            return result
        cause = "NaN"
    if not has_density and max(max(j.longest_path, j.level) for j in joints) > 1e50:
        raise Unjudged("the state outgrows the oracle's digits")
    if not has_density:
        require(re.search("NaN|no variance|no density", cause), f"no density, but: {cause}")
    else:
        is_hard |= cancellation(joints) > 1e9 or max(j.longest_path for j in joints) > 1e100
        is_hard |= obliqueness(joints[0].system) > 1e7 or any(map(rests_on_rounded_noise, joints))
        # Where diffuse states take every sample, no innovation shows the strain of their growth.
        is_hard |= any(not j.cancellation and j.longest_path > 1e9 for j in joints)
        is_hard |= bool(re.search("NaN|decays", cause)) and any(map(fades, joints))
        is_hard |= bool(re.search("NaN|before the first", cause)) and any(map(grows_unseen, joints))
        require(is_hard, f"an easy case (strain {cancellation(joints):.1e}) is refused: {cause}")
        require(re.search("NaN|precision|overflow|no variance", cause), f"a false cause: {cause}")
    raise Unjudged("refused")


def close(name, ours, theirs, room):
    ours, theirs, room = np.broadcast_arrays(ours, theirs, room)
    with np.errstate(all="ignore"):
        is_same = (ours == theirs) | (np.isnan(ours) & np.isnan(theirs))
        excess = np.where(is_same, 0, np.nan_to_num(np.abs(ours - theirs) / room, nan=np.inf))
    if excess.max(initial=0) > 1:
        at = np.unravel_index(excess.argmax(), excess.shape)
        where = [int(i) for i in at]
        raise Finding(f"{name}{where} is {ours[at]:.12g}, not {theirs[at]:.12g} ± {room[at]:.1g}")


def same_likelihood(value, joints):
    theirs = float(sum(joint.log_likelihood for joint in joints))
    # Where the data's own rounding counts, the guards bear more for a long record or a poor fit.
    share = tolerance(joints)
    close("log-likelihood", value, theirs, share * max(1, abs(theirs) / 2000 * (share == 2e-3)))


def same_law(name, mean, cov, law, units, joint):
    """`cov` may be NaN where it is not to be compared."""
    their_mean, their_cov, shown = law
    share, is_open, is_fixed = tolerance([joint]), shown > 1e-6, shown < float(exact.UNSEEN)
    is_missed = is_open & np.isfinite(np.diag(cov))
    require(not is_missed.any(), f"{name}: an open variance is finite, {np.diag(cov)}")
    sd = np.sqrt(np.abs(np.diag(their_cov)))
    # What is known exactly is still rounded, on the scale of the numbers that it came from.
    size = np.abs(their_mean) + units * max(1, joint.size)
    rounding = 1e4 * EPS * size / joint.faintest
    close(f"{name} mean", mean[is_fixed], their_mean[is_fixed], (share * sd + rounding)[is_fixed])
    sd, both = sd + rounding / share + 1e-4 * units * share**0.5, np.outer(is_fixed, is_fixed)
    both &= ~np.isnan(cov)
    close(
        f"{name} cov",
        np.where(both, cov, 0),
        np.where(both, their_cov, 0),
        share * np.outer(sd, sd),
    )


def likelihood_of(case, function, **options):
    same_likelihood(
        answer(lambda: function(case.model, case.data), case.joints, **options), case.joints
    )


def needs_factors(case):
    """Whether a traced likelihood, which has only the covariance form, may give NaN."""
    return "given" not in case.system.start and max(j.cancellation for j in case.joints) > 1e9


@check
def likelihood(case):
    likelihood_of(case, jaxsde.log_likelihood)


@check
def factored(case):
    likelihood_of(case, functools.partial(jaxsde.log_likelihood, factored=True))


@check
def reordered(case):
    if len(case.values) < 2:
        raise Unjudged("not a sum")
    model = case.build(case.values, slice(None, None, -1))
    likelihood_of(case, lambda _, data: jaxsde.log_likelihood(model, data))


def _with_switches(rows, delays, hold):
    """The rows with the inputs as they act, and two missing ones wherever one of those switches.

    Returns those rows, and the places of the original ones among them.
    """
    t = rows.t - rows.t[0]
    cuts = np.unique(t[:, None] + delays[None])
    cuts = cuts[cuts < t[-1]]
    blocks = (cuts, "left"), (cuts, "right"), (t, "right")

    def acting(times, side, u, delay):
        after = np.searchsorted(t + delay, times, side)
        before, after = np.maximum(after - 1, 0), np.minimum(after, len(t) - 1)
        step = np.where(after > before, t[after] - t[before], np.inf)
        share = (times - (t[before] + delay)) / step * (hold == "linear")
        return u[before] + share * (u[after] - u[before])

    inputs = list(zip(rows.u.T, delays, strict=True))
    u = np.vstack([np.transpose([acting(*block, *own) for own in inputs]) for block in blocks])
    missing = np.full((2 * len(cuts), rows.y.shape[1]), np.nan)
    columns = (
        np.r_[cuts, cuts, t],
        np.r_[missing, rows.y],
        np.r_[np.zeros_like(missing), rows.yerr],
        u,
    )
    order = np.argsort(columns[0], kind="stable")
    return exact.Rows(*(x[order] for x in columns)), np.argsort(order)[2 * len(cuts) :]


@check
def delayed(case):
    """With a `Delay` added, and with samples that are drawn anew to suit it."""
    structure, rng = case.structure, np.random.default_rng([case.seed, 2])
    if not structure.inputs or structure.hold == "impulse" or max(structure.lengths) > 100:
        raise Unjudged("no inputs to delay, or too many rows")
    delays = 10 ** rng.uniform(-2, 0, structure.inputs) * np.ptp(case.rows[0].t)

    def sample(mean, sd, output):
        return np.nan_to_num(mean + (case.units.y[output] if np.isinf(sd) else sd) * rng.normal())

    joints, drawn = [], []
    for rows in case.rows:
        longer, places = _with_switches(rows, delays, structure.hold)
        joints.append(exact.Joint(case.system, longer, draw=sample))
        drawn.append(dataclasses.replace(rows, y=longer.y[places]))
    model, data = case.model + jaxsde.Delay(delays), dataclasses.replace(case, rows=drawn).data
    same_likelihood(answer(lambda: jaxsde.log_likelihood(model, data), joints), joints)


_traced = jax.jit(jaxsde.log_likelihood)
_unfused = jax.jit(lambda *args: jaxsde.log_likelihood(*args))
_batched = jax.jit(jax.vmap(jaxsde.log_likelihood))
_with_gradient = jax.jit(jax.value_and_grad(jaxsde.log_likelihood))
_factored_with_gradient = jax.jit(
    jax.value_and_grad(functools.partial(jaxsde.log_likelihood, factored=True))
)


@check
def traced(case):
    likelihood_of(case, _traced, is_traced=True, is_hard=needs_factors(case))


def unfused(case):
    """The switch is read when a function is traced, so the caller must clear JAX's caches."""
    with mock.patch.dict(os.environ, JAXSDE_FUSE="0"):
        likelihood_of(case, _unfused, is_traced=True, is_hard=needs_factors(case))


@check
def batched(case):
    other = _companion(case.structure, case.seed % 8)
    lanes = jax.tree.map(lambda *x: np.stack(x), *((c.model, c.data) for c in (other, case)))
    likelihood_of(case, lambda *_: _batched(*lanes)[1], is_traced=True, is_hard=needs_factors(case))


_companion = functools.lru_cache(8)(draw_case)


@check
def gradient(case, both=_with_gradient):
    value, tree = answer(
        lambda: both(case.model, case.data), case.joints, True, needs_factors(case)
    )
    same_likelihood(value, case.joints)
    # A parameter's small move may show a direction sooner, and that is part of the slope.
    is_fixed = all(joint.rank == len(joint.open) for joint in case.joints)
    unseen = exact.STEP / 10**20 if is_fixed else exact.UNSEEN

    def total(system):
        return sum(exact.Joint(system, rows, unseen=unseen).log_likelihood for rows in case.rows)

    ours, base = case.entries_of(tree) * case.scales, total(case.system)
    for entry, slope, system in zip(case.structure.free, ours, case.nearby, strict=True):
        if entry[1] in ("F", "H") and not is_fixed:  # it may change what is confounded
            continue
        theirs = float((total(system) - base) / exact.STEP)
        # A slope is a sum of terms that are each as large as a sample in units of its error.
        room = (
            10 * tolerance(case.joints) * (1 + abs(theirs))
            + 1e3 * EPS * cancellation(case.joints) ** 2
        )
        close(f"slope in {entry}", slope, theirs, room)


@jax.jit
@jax.value_and_grad
def _closed(model, data):
    stacks = group(data) if isinstance(data, list) else [jax.tree.map(lambda x: x[None], data)]
    return sum(in_closed_form(system_of(model), members) for members in stacks)


@jax.jit
@jax.value_and_grad
def _scanned(model, data):
    data = group(data) if isinstance(data, list) else data
    return on_covariance(system_of(model), data, mode="parallel")


def _unless_handed_over(case, both):
    if both(case.model, case.data)[0] == HAND_OVER:
        raise Unjudged("handed over")
    gradient(case, both)


def closed(case):
    """For structures from `draw_stationary_structure`, as is `runs`."""
    _unless_handed_over(case, _closed)


def scanned(case):
    _unless_handed_over(case, _scanned)


def gradient_on_factors(case):
    gradient(case, _factored_with_gradient)


def on_accelerator(case):
    with gpu_kernels():
        gradient(case)
        smoothed(case)


def runs(case):
    """Too long for the oracle, so held to the factored form, which the oracle checks."""
    rng, dt = np.random.default_rng(case.seed), float(max(case.rows[0].steps()))
    y = np.array(jaxsde.simulate(case.model, jax.random.key(case.seed), n=70_000, dt=dt).series.y)
    y[rng.integers(len(y), size=rng.integers(3))] = np.nan
    try:
        theirs = jaxsde.log_likelihood(case.model, jaxsde.Series(y, dt=dt), factored=True)
    except jaxsde.InputError:
        raise Unjudged("refused") from None
    close(
        "log-likelihood", jaxsde.log_likelihood(case.model, jaxsde.Series(y, dt=dt)), theirs, 1e-4
    )


def _each_series(case, function, parallel, is_traced=False):
    call = functools.partial(function, case.model, case.data, parallel=parallel)
    results = answer(call, case.joints, is_traced)
    for ours, joint in zip(results if len(case.rows) > 1 else [results], case.joints, strict=True):
        same_likelihood(ours.log_likelihood, [joint])
        yield ours, joint


@check
def filtered(case, parallel=False, function=jaxsde.kalman_filter, is_traced=False):
    for ours, joint in _each_series(case, function, parallel, is_traced):
        v, S, share = joint.innovation, joint.innovation_var, tolerance([joint])
        room = share * np.where(np.isfinite(S), S, 1)
        close("innovation_var", ours.innovation_var.reshape(S.shape), S, room)
        close("innovation", ours.innovation.reshape(S.shape), v, share * np.sqrt(S))
        nis = np.where(np.isnan(v).all(axis=1), np.nan, np.nansum(v**2 / S, axis=1))
        close("nis", ours.nis, nis, 4 * share * (1 + nis))
        for i in kept_rows(len(v)):
            law = joint.filtered[i]
            same_law(f"row {i}", ours.mean[i], ours.cov[i], law, case.state_units, joint)


@eqx.filter_jit
def _stepwise(model, series):
    def step(state, row):
        return (jaxsde.filter_step(model, state, *row),) * 2

    blank = jax.tree.map(lambda x: x[:1] if np.ndim(x) else x, series)
    if system_of(model).has_impulses:  # the first row comes again, and must give its dose once
        blank = eqx.tree_at(lambda rows: rows.u, blank, 0 * blank.u)
    first = jaxsde.filter_init(model, with_values(blank, blank.y * np.nan))
    states = jax.lax.scan(step, first, (series.t, series.y, series.yerr, series.u))[1]
    innovations = (x.reshape(series.y.shape) for x in (states.innovation, states.innovation_var))
    total = states.log_likelihood[-1]
    whole = jaxsde.Filtered(states.mean, states.cov, *innovations, states.nis, total)
    return jax.tree.map(lambda x: jnp.where(jnp.isnan(total), np.nan, x), whole)


def _one_by_one(model, data, parallel):
    model = with_record_settings(model, data)
    if isinstance(data, list):
        found = [_stepwise(model, series) for series in data]
        return sorted(found, key=lambda one: not np.isnan(one.log_likelihood))  # any NaN first
    return _stepwise(model, data)


@check
def stepped(case):
    filtered(case, function=_one_by_one, is_traced=True)


@check
def smoothed(case, parallel=False):
    for ours, joint in _each_series(case, jaxsde.smooth, parallel):
        for i in (i for i in joint.places if i + 1 in joint.places):
            lag = ours.lag_one_cov[i]
            cov = np.block([[ours.cov[i], lag.T], [lag, ours.cov[i + 1]]])
            mean, units = ours.mean[i : i + 2].ravel(), np.tile(case.state_units, 2)
            same_law(f"rows {i}, {i + 1}", mean, cov, joint.at(i, i + 1), units, joint)


def parallel(case):
    smoothed(case, True)


def parallel_filter(case):
    filtered(case, True)
    likelihood_of(case, functools.partial(jaxsde.log_likelihood, parallel=True))


def _asked(case):
    """Five times with their inputs, the rows with them put in, and the places that they take."""
    rng, rows, system = np.random.default_rng(case.seed), case.rows[0], case.system
    t, n, step = rows.t, len(rows.t), np.diff(rows.t).max()
    may_be_early = not (case.structure.inputs or "given" in system.start)
    may_be_early &= not system.initial_mean[system.stationary].any()
    below = rng.integers(n - 1, size=5)
    options = [t[below + rng.integers(2)], t[below] + np.diff(t)[below] * rng.integers(1, 4, 5) / 4]
    options += [t[-1] + step * rng.permutation(8)[:5] / 2]
    options += [t[0] - step * rng.integers(1, 8, 5) / 2] * int(may_be_early)
    asked, u = np.choose(rng.integers(len(options), size=5), options), rng.normal(size=(5, 2))
    u = inputs = u[:, : case.structure.inputs]
    previous = np.maximum(np.searchsorted(t, asked, side="right") - 1, 0)
    following = np.minimum(previous + 1, n - 1)
    gap = t[following] - t[previous]
    share = (asked - t[previous]) / np.where(gap > 0, gap, np.inf)
    change = share[:, None] * (rows.u[following] - rows.u[previous])
    inside = rows.u[previous] + change * (case.structure.hold == "linear")
    is_late = asked > t[-1]
    if case.structure.hold == "impulse":
        inside, is_late = 0 * inside, asked >= t[-1]
    inputs = np.where(is_late[:, None], u, inside)
    order, blank = np.argsort(np.r_[t, asked], kind="stable"), np.zeros((5, rows.y.shape[1]))
    pairs = (t, asked), (rows.y, blank * np.nan), (rows.yerr, blank), (rows.u, inputs)
    merged = exact.Rows(*(np.concatenate(pair)[order] for pair in pairs))
    return case.times(asked), u if u.size else None, merged, np.argsort(order)[n:]


@check
def predicted(case):
    t, u, rows, places = _asked(case)
    system, joint = case.system, exact.Joint(case.system, rows, set(places))
    ours = answer(lambda: jaxsde.predict(case.model, case.series[0], t, u), [joint])
    units, m = np.abs(floats(system.H)) @ case.state_units, case.structure.outputs
    for i, row in enumerate(places):
        mean, *rest = joint.at(row, G=system.H)
        law = mean + floats(system.mean) + floats(system.D) @ rows.u[row], *rest
        moments = ours.mean[i].reshape(m), ours.cov[i].reshape(m, m)
        same_law(f"at row {row}", *moments, law, units + case.units.y, joint)


@check
def backtested(case):
    """The forecasts from one origin are the law of the later samples, with those left out."""
    rows, system, m = case.rows[0], case.system, case.structure.outputs
    n = len(rows.t)
    initial = int(np.random.default_rng(case.seed).integers(n // 2, n))
    later = range(initial, min(initial + 3, n))
    if np.isnan(rows.y[later]).all():
        raise Unjudged("no sample follows the origin")
    y = np.where(np.arange(n)[:, None] < initial, rows.y, np.nan)
    joint = exact.Joint(system, exact.Rows(rows.t, y, rows.yerr, rows.u), set(later))
    laws = [joint.at(row, G=system.H) for row in later]
    if max(shown.max() for *_, shown in laws) > float(exact.UNSEEN):
        raise Unjudged("a diffuse state is open at the origin")

    def call():
        model = with_record_settings(case.model, case.series[0])
        scores = jaxsde.backtest(model, case.series[0], len(later), initial=initial, stride=n)
        return scores.forecasts.reshape(-1, m), scores.sd.reshape(-1, m) ** 2

    means, variances = answer(call, [case.joints[0], joint])
    units = np.abs(floats(system.H)) @ case.state_units + case.units.y
    for row, (mean, cov, shown), ours, variance in zip(later, laws, means, variances, strict=True):
        seen = ~np.isnan(rows.y[row])
        mean = mean + floats(system.mean) + floats(system.D) @ rows.u[row]
        noise = floats(system.obs_var) + rows.yerr[row] ** 2
        law = mean[seen], np.diag((np.diag(cov) + noise)[seen]), shown[seen]
        same_law(f"row {row}", ours[seen], np.diag(variance[seen]), law, units[seen], joint)


@jax.jit
def _paths(model, series, keys):
    return jax.vmap(lambda key: jaxsde.sample_states(model, series, key))(keys)


@eqx.filter_jit
def _simulations(model, plan, keys):
    drawn = jax.vmap(lambda key: jaxsde.simulate(model, key, **plan))(keys)
    return drawn.states, drawn.series.y


def _keys(case):
    return jax.random.split(jax.random.key(case.seed), PATHS)


def _same_scatter(name, draws, mean, variance, rounding):
    sd = np.sqrt(np.abs(variance))
    close(f"{name} mean", draws.mean(axis=0), mean, 6 * sd / PATHS**0.5 + rounding)
    close(f"{name} sd", draws.std(axis=0), sd, 6 * sd / (2 * PATHS) ** 0.5 + rounding)


def _same_paths(paths, joint):
    """The states, their signal and their noise in each step, which shows the links in time."""
    system, steps, d = joint.system, joint.rows.steps(), paths.shape[2]
    for i in (i for i in joint.places if i + 1 in joint.places):
        noise = np.hstack([-system.step(steps[i])[0], exact.eye(d)])
        G = np.vstack([exact.eye(2 * d), noise, np.hstack([system.H, 0 * system.H])])
        mean, cov, shown = joint.at(i, i + 1, G=G)
        pair, G, kept = paths[:, i : i + 2].reshape(PATHS, -1), floats(G), shown < 1e-12
        size = np.abs(pair).max(axis=0) + np.tile(floats(system.units), 2) * max(1, joint.size)
        rounding = np.abs(G) @ size * 1e4 * EPS / joint.faintest
        rounding += 1e-7 * np.abs(G) @ np.tile(floats(system.units), 2)
        _same_scatter(
            f"row {i}", (pair @ G.T)[:, kept], mean[kept], np.diag(cov)[kept], rounding[kept]
        )


@check
def sampled(case):
    joints, series = case.joints[:1], case.series[0]
    _same_paths(answer(lambda: _paths(case.model, series, _keys(case)), joints, True), joints[0])


def _undrawn(case):
    """The system as `simulate` starts it, with its diffuse states at their initial mean."""
    system = case.system
    cov = np.where(np.outer(*[system.start == "given"] * 2), system.initial_cov, exact.zeros())
    start = np.where(system.diffuse, "given", system.start)
    return dataclasses.replace(system, start=start, initial_cov=cov)


@check
def simulated(case):
    rows, system = case.rows[0], case.system
    plan = dataclasses.replace(case, has_dates=False).plan(rows) | {"n": len(rows.t)}
    states, y = jax.device_get(_simulations(case.model, _arrays(plan), _keys(case)))
    nothing = dataclasses.replace(rows, y=np.full_like(rows.y, np.nan))
    require(not np.isnan(states).any(), "a simulation is refused")
    _same_paths(states, exact.Joint(_undrawn(case), nothing, kept_rows(len(rows.t))))
    H, offset = floats(system.H), floats(system.mean) + rows.u @ floats(system.D).T
    noise = y.reshape(PATHS, *rows.y.shape) - states @ H.T - offset
    rounding = (
        100 * EPS * (np.abs(states).max(axis=0) @ np.abs(H).T + np.abs(offset) + case.units.y)
    )
    _same_scatter("noise", noise, 0, floats(system.obs_var) + rows.yerr**2, rounding)


def _arrays(plan):
    return {name: jnp.asarray(x) if isinstance(x, float) else x for name, x in plan.items()}


@check
def discretized(case):
    system, s, dt = case.system, case.state_units, case.rows[0].steps()[0]
    ours = jaxsde.state_space(case.model, float(dt))
    A, Q, B, B_next = map(floats, system.step(dt))
    growth, sd = max(1, np.abs(A * s[None] / s[:, None]).max()), np.sqrt(np.abs(np.diag(Q)))
    close("A", ours.A, A, 1e-9 * growth * np.outer(s, 1 / s))
    largest = (sd / s).max()
    close("Q", ours.Q, Q, 1e-9 * np.outer(sd, sd) + 1e-13 * largest**2 * np.outer(s, s))
    for name, theirs in ("B", B), ("B_next", B_next):
        close(name, getattr(ours, name), theirs, 1e-9 * (growth * s[:, None] + np.abs(theirs)))
    for name, theirs in ("H", system.H), ("D", system.D), ("R", np.diag(system.obs_var)):
        close(name, getattr(ours, name), floats(theirs), 1e-9 * np.abs(floats(theirs)))
    close("mean", ours.mean, floats(system.mean), 1e-12 * case.units.y)
    close("discretize", jaxsde.discretize(case.model, float(dt)), (ours.A, ours.Q), 0)


@check
def derived(case):
    system, values = case.system, jaxsde.derived_values(case.model)
    if not system.stationary.all():
        raise Unjudged("not stationary")
    if any("sd" in own for own in case.values):
        raise Unjudged("its parameters state what would be derived")
    variance = floats(system.H @ system.flow_of(system.stationary).stationary() @ system.H.T)
    sds = np.array([x for name, x in values.items() if "stationary_sd" in name])
    total = (sds.reshape(-1, len(variance)) ** 2).sum(axis=0)
    close("variance", total, np.diag(variance), 1e-7 * (np.diag(variance) + 1e-4 * case.units.y**2))
    # The poles themselves may be ill-conditioned, but their sum is the trace.
    rates = [
        (1 + (name.replace("time_constant", "period") in values)) / x
        for name, x in values.items()
        if "time_constant" in name
    ]
    trace = -float(system.F.trace())
    close("sum of the rates", sum(rates), trace, 1e-7 * trace)


@check
def diagnosed(case):
    if len(case.rows) > 1 and not all(joint.has_density for joint in case.joints):
        raise Unjudged("refused")

    def size():
        return [c.statistic for c in jaxsde.diagnose(case.model, case.data) if c.name == "nis"]

    squares = np.concatenate([(j.innovation**2 / j.innovation_var).ravel() for j in case.joints])
    squares, ours = squares[~np.isnan(squares)], answer(size, case.joints)
    require(len(ours) == (len(squares) >= 10), f"{len(squares)} innovations give {ours}")
    if ours:
        close("nis", ours[0], squares.mean(), 4 * tolerance(case.joints) * (1 + squares.mean()))


@check
def bound(case):
    rows = dataclasses.replace(case.rows[0], y=np.zeros_like(case.rows[0].y))
    if len(rows.t) > 20:
        raise Unjudged("too long for dense algebra")
    joint = exact.Joint(case.system, rows, draw=lambda mean, sd, _: mean)
    if joint.rank < len(joint.open) and {"F", "H"} & {name for _, name, _ in case.structure.free}:
        raise Unjudged("a parameter may change what is confounded")
    is_hard = max(joint.cancellation, joint.level**2) / joint.faintest**2 > 1e9

    @functools.cache
    def exactly():
        information = exact.information([case.system, *case.nearby], rows) + exact.zeros()
        return information, np.array([max(x, exact.NOTHING).sqrt() for x in information.diagonal()])

    # Beside diffuse states rounding can hide a huge bound; under a huge variance, any over it.
    most = np.inf if joint.cancellation > 1e5 else 1e10
    is_faint = joint.has_density and joint.rank and joint.faintest >= 1e-6
    is_faint = is_faint and any(1e6 < x <= most for x in _bounds(*exactly(), 1e-20)[1])
    ours = answer(
        lambda: jaxsde.crlb(case.model, len(rows.t), **case.plan(rows), free=case.free_model()),
        [joint],
        is_hard=is_hard or is_faint or joint.longest_path > 300,  # its fourth power cancels
    )
    information, size = exactly()
    if ((size > 1e-20) & (size < 1e-6)).any():  # unknown or known, it changes the other bounds
        raise Unjudged("a parameter shows too faintly to say whether it does")
    # One that shows more faintly still may count as either, so only what both ways give is judged.
    (inflation, theirs), (_, if_unknown) = (_bounds(information, size, x) for x in (1e-20, 1e-45))
    ours = case.entries_of(ours) / case.scales
    is_blind = (inflation > 1e20) | (theirs > 1e12)
    require((ours[is_blind] > 1e5).all(), f"bounds {ours} where there are none: {is_blind}")
    is_clear = (theirs < 1e4) & (np.abs(inflation[~is_blind]).max(initial=0) < 1e8)
    is_clear &= ~is_blind & (np.abs(if_unknown - theirs) < 1e-5 * theirs)
    close("bound", ours[is_clear], theirs[is_clear], (1e-2 if is_hard else 1e-4) * theirs[is_clear])


def _bounds(information, size, faintest):
    size = np.where(size > faintest, size, exact.ONE)
    ridge = exact.eye(len(size)) * exact.ONE / 10**24
    inflation = exact.solve(information / np.outer(size, size) + ridge, exact.eye(len(size)))
    return floats(inflation.diagonal()), np.sqrt(np.abs(floats(inflation.diagonal()))) / floats(
        size
    )


def _as_nonlinear(case):
    """The first part as functions, if it can be, and else the model with the Gaussian filter."""
    first, *rest = getattr(case.model, "parts", [case.model])
    own = system_of(first)
    is_plain = first.has_state and not (own.signals or own.has_gains or any(own.balanced))
    if not is_plain or own.hold in ("none", "impulse") or "Channels" in repr(case.model):
        return case.model + jaxsde.GaussianFilter()
    L, pivots = factor(own.W)
    sde = jaxsde.NonlinearSDE(
        _Affine(own.F, jnp.pad(own.B, [(0, 0), (0, own.n_inputs - own.B.shape[1])]), 0 * pivots),
        L * jnp.sqrt(pivots)[None],
        output=_Affine(own.H, own.D, own.mean),
        obs_var=own.obs_cov,
        initial_mean=own.initial_mean,
        initial_cov=own.initial_cov * np.outer(*[own.has_start("given")] * 2)
        + stationary_part(own),
        start=["diffuse" if start == "diffuse" else "given" for start in own.start],
        hold=own.hold,
    )
    return sum(rest, sde)


class _Affine(eqx.Module):
    of_state: jax.Array
    of_inputs: jax.Array
    constant: jax.Array

    def __call__(self, x, u, t):
        return self.of_state @ x + self.of_inputs @ u + self.constant


def approximate(case):
    """The Gaussian filter and smoother are exact on a linear model, but for their substeps."""
    if not all(joint.has_density for joint in case.joints) or cancellation(case.joints) > 1e4:
        raise Unjudged("too hard for a filter on the covariance")
    if "diffuse" in case.system.start and any(np.isnan(rows.y[0]).any() for rows in case.rows):
        raise Unjudged("diffuse states start at the first sample seen")
    try:
        model = _as_nonlinear(case)
        value, found = jaxsde.log_likelihood(model, case.data), jaxsde.smooth(model, case.data)
    except jaxsde.InputError as error:
        is_known = re.search("cannot fix|does not fix|out of substeps|negative var", str(error))
        require(is_known, f"a false cause: {error}")
        raise Unjudged("refused") from None
    theirs = float(sum(joint.log_likelihood for joint in case.joints))
    close(
        "log-likelihood",
        value,
        theirs,
        1e-6 * max(cancellation(case.joints) / 10, 1) + 1e-8 * abs(theirs),
    )
    for ours, joint in zip(found if len(case.rows) > 1 else [found], case.joints, strict=True):
        for i in joint.places:
            mean, cov, _ = joint.at(i)
            sd = np.sqrt(np.abs(np.diag(cov))) + 1e-2 * (case.state_units + np.abs(mean) / 10)
            close(f"row {i}", ours.mean[i], mean, 1e-4 * sd)
            close(f"the covariance of row {i}", ours.cov[i], cov, 1e-3 * np.outer(sd, sd))


_by_gaussian_filter = jax.jit(
    jax.value_and_grad(
        lambda model, data: jaxsde.log_likelihood(
            model + jaxsde.GaussianFilter(tolerance=1e-11), data
        )
    )
)


def approximate_gradient(case):
    """From three states on, that is by the adjoint."""
    if not all(joint.has_density for joint in case.joints) or cancellation(case.joints) > 1e3:
        raise Unjudged("too hard for a filter on the covariance")
    if "diffuse" in case.system.start or case.structure.hold == "impulse":
        raise Unjudged("the filter starts diffuse states in its own way, and takes no impulses")
    if np.isnan(_by_gaussian_filter(case.model, case.data)[0]):
        raise Unjudged("too stiff")
    gradient(case, _by_gaussian_filter)


# These compile slowly or need caches cleared, so a run takes them only if it is told to.
EXTRA = {
    function.__name__: function
    for function in (
        parallel,
        parallel_filter,
        unfused,
        closed,
        scanned,
        gradient_on_factors,
        on_accelerator,
        runs,
        approximate,
        approximate_gradient,
    )
}
