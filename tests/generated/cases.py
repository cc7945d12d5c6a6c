"""Draw in two levels: a `Structure`, which fixes what is compiled, and many a `Case` for it."""

import dataclasses
import functools
import operator
from decimal import Decimal

import numpy as np
import pandas as pd

import jaxsde
from generated import exact, parts
from generated.parts import Units, pick

LONG = 640  # rows, enough for the likelihood to freeze its gain
ORIGIN, TICKS_IN_A_DAY = pd.Timestamp("2021-03-27 05:00", tz="Europe/Paris"), 86_400 * 10**6


@dataclasses.dataclass(frozen=True)
class Structure:
    kinds: tuple[parts.Kind, ...]
    lengths: tuple[int, ...] = (10,)  # more than one make a list of series
    is_even: bool = False
    has_yerr: bool = False
    free: tuple[tuple[int, str, tuple[int, ...]], ...] = ()  # the part, its parameter, the entry

    @property
    def outputs(self):
        return getattr(self.kinds[0], "outputs", 1)

    @property
    def inputs(self):
        return max(getattr(kind, "inputs", 0) for kind in self.kinds)

    @property
    def hold(self):
        return next((k.hold for k in self.kinds if getattr(k, "inputs", 0)), "constant")


def draw_structure(seed):
    rng = np.random.default_rng(seed)
    outputs, inputs = pick(rng, 1, 1, 1, 2, 2, 3), pick(rng, 0, 0, 0, 1, 2)
    hold, count = pick(rng, "constant", "linear"), pick(rng, 1, 1, 2, 2, 3)
    driven = rng.permutation([inputs] + [pick(rng, 0, inputs) for _ in range(count - 1)]).tolist()
    kinds = [parts.draw_kind(rng, outputs, k, hold, (4, 2, 1)[count - 1]) for k in driven]
    if outputs == 1 and rng.random() < 0.15:
        kinds.insert(rng.integers(count + 1), parts.White())
    if seed % 10 == 9:  # by the seed alone, so that the other structures stay as they are
        kinds = list(map(_with_impulses, kinds))
    is_long = rng.random() < 0.15
    lengths = (LONG,) if is_long else pick(rng, (3,), (8,), (10,), (12,), (12,), (9, 4))
    is_even, has_yerr = is_long or rng.random() < 0.35, not is_long and rng.random() < 0.3
    return Structure(tuple(kinds), lengths, is_even, has_yerr, _draw_free(rng, kinds))


def _with_impulses(kind):
    is_driven = isinstance(kind, parts.Linear) and kind.inputs
    return dataclasses.replace(kind, hold="impulse", through="B") if is_driven else kind


def draw_stationary_structure(seed):
    """One output and enough rows for the closed form, as one series or as several."""
    rng = np.random.default_rng(seed)

    def kind():
        p, dense = int(rng.integers(3, 7)), parts.Linear(("stationary",) * 2, has_psd_matrix=True)
        rational = parts.Rational(p), parts.Rational(p, int(rng.integers(p))), parts.Rational(2, 1)
        return pick(
            rng, parts.OU(), parts.OU(), parts.Oscillator(), parts.Matern(), dense, *rational
        )

    kinds = [kind() for _ in range(pick(rng, 1, 1, 2, 2, 3, 4))]
    units = Units(1.0, np.ones(1), 0)
    rows = 2100 // sum(len(own.draw(rng, units)[1]) for own in kinds)
    lengths = pick(rng, (max(rows, 300),), (max(rows, 300),), (max(rows // 5, 40),) * 5)
    is_even = rng.random() < 0.3
    has_yerr = is_even or rng.random() < 0.3
    return Structure(tuple(kinds), lengths, is_even, has_yerr, _draw_free(rng, kinds))


def draw_low_order_structure(seed):
    """One stationary output of one or two states, on short series."""
    rng = np.random.default_rng(seed)
    dense = parts.Linear(("stationary",) * 2, has_psd_matrix=True, has_initial_mean=seed % 2 == 0)
    alone = parts.OU(), parts.Oscillator(), parts.Rational(2), parts.Rational(2, 1), dense
    choices = [*([kind] for kind in alone), [parts.OU(), parts.OU()]]
    kinds = choices[rng.integers(len(choices))]
    lengths = pick(rng, (3,), (12,), (40,), (9, 4), (12,) * 5)
    is_even, has_yerr = rng.random(2) < 0.3
    return Structure(tuple(kinds), lengths, bool(is_even), bool(has_yerr), _draw_free(rng, kinds))


def _draw_free(rng, kinds):
    """A sum estimates only one of its parts' obs_var, and of their mean."""
    entries = [(i, *entry) for i, kind in enumerate(kinds) for entry in kind.estimable()]
    entries = [e for e in entries if e[0] == 0 or e[1] not in ("obs_var", "mean")]
    entries = [e for e in entries if len(kinds) == 1 or e[1] != "mean"]
    return tuple(entries[i] for i in sorted(rng.permutation(len(entries))[:3]))


@dataclasses.dataclass
class Case:
    structure: Structure
    seed: int
    units: Units
    values: list[dict]  # of each part's parameters
    state_units: np.ndarray
    rows: list[exact.Rows]
    has_dates: bool

    def build(self, values, order=slice(None)):
        built = [kind.build(own) for kind, own in zip(self.structure.kinds, values, strict=True)]
        return functools.reduce(operator.add, built[order])

    @functools.cached_property
    def model(self):
        return self.build(self.values)

    @property
    def truth(self):
        """The values of the entries in `structure.free`."""
        return np.array([self.values[i][name][index] for i, name, index in self.structure.free])

    def values_with(self, entries):
        """The parts' values with these, numbers or `Free`, at the entries in `structure.free`."""
        values = [dict(own) for own in self.values]
        for (i, name, index), entry in zip(self.structure.free, entries, strict=True):
            values[i][name] = _with_entry(values[i][name], index, entry)
        return values

    def free_model(self):
        return self.build(self.values_with([jaxsde.Free() for _ in self.structure.free]))

    def entries_of(self, tree):
        """From a tree shaped like the model, the entries in `structure.free`."""
        own = getattr(tree, "parts", [tree])
        return np.array([np.asarray(getattr(own[i], n))[at] for i, n, at in self.structure.free])

    def times(self, t):
        """Times as the series takes them."""
        if not self.has_dates:
            return t
        return ORIGIN + pd.to_timedelta(np.round(t * TICKS_IN_A_DAY).astype("m8[us]"))

    def plan(self, rows):
        """The arguments that `Series`, `simulate` and `crlb` share."""
        yerr = rows.yerr if self.structure.outputs > 1 else rows.yerr[:, 0]
        plan = {"t": self.times(rows.t)} if self.has_dates or not rows.dt else {"dt": rows.dt}
        plan["yerr"] = yerr if self.structure.has_yerr else None
        return plan | {"u": rows.u if self.structure.inputs else None}

    @functools.cached_property
    def series(self):
        squeezed = slice(None) if self.structure.outputs > 1 else 0
        return [jaxsde.Series(rows.y[:, squeezed], **self.plan(rows)) for rows in self.rows]

    @property
    def data(self):
        return self.series if len(self.series) > 1 else self.series[0]

    @functools.cached_property
    def system(self):
        return self.moved(None)

    @functools.cached_property
    def nearby(self):
        """A system for each free entry, with that moved by `exact.STEP` times its `scales`."""
        return [self.moved(i) for i in range(len(self.structure.free))]

    @functools.cached_property
    def scales(self):
        """A natural size of each free entry: the largest in a few draws in the same units."""
        rng, free = np.random.default_rng(0), self.structure.free
        units, sizes = self.units._replace(spread=0), np.abs(self.truth)
        for j in np.flatnonzero(sizes == 0):
            i, name, index = free[j]
            drawn = (self.structure.kinds[i].draw(rng, units)[0][name] for _ in range(8))
            sizes[j] = max(abs(np.asarray(x)[index]) for x in drawn) or 1
        return sizes

    def moved(self, entry):
        values = [parts.decimals(own) for own in self.values]
        if entry is not None:
            i, name, index = self.structure.free[entry]
            values[i][name][index] += exact.STEP * Decimal(self.scales[entry])
        each = [kind.matrices(v) for kind, v in zip(self.structure.kinds, values, strict=True)]
        return _added(each, self.structure, self.state_units, self.units.time)

    @functools.cached_property
    def joints(self):
        """The oracle of each series."""
        return [exact.Joint(self.system, rows, kept_rows(len(rows.t))) for rows in self.rows]


def kept_rows(n):
    return range(n) if n < 20 else (0, 1, n // 2, n // 2 + 1, n - 2, n - 1)


def draw_case(structure, seed, is_in_odd_units=None):
    """The same seed gives the same case in plain units and in odd ones, but for `has_dates`."""
    rng, other = np.random.default_rng(seed), np.random.default_rng([seed, 1])
    units = Units(1.0, np.ones(structure.outputs), 0)
    is_odd = other.random() < 0.5
    if is_odd if is_in_odd_units is None else is_in_odd_units:
        y = 2.0 ** (other.integers(-30, 31) + other.integers(-15, 16, structure.outputs))
        units = Units(10 ** other.uniform(-6, 8), y, pick(other, 0, 20))
    drawn = [
        kind.draw(np.random.default_rng(rng.integers(2**32)), units) for kind in structure.kinds
    ]
    values = [{name: np.asarray(x, float) for name, x in own.items()} for own, _ in drawn]
    has_dates = rng.random() < 0.3 and units.time == 1
    rows = [_draw_rows(rng, structure, n, units, has_dates) for n in structure.lengths]
    case = Case(
        structure, seed, units, values, np.concatenate([s for _, s in drawn]), rows, has_dates
    )
    # Samples that a diffuse state absorbs may be anywhere: this gives large offsets and slopes.
    offset, misfit = pick(rng, 1, 1, 1, 1e3, 1e6), pick(rng, 1, 1, 1, 3)

    def sample(mean, sd, output):
        sd = offset * units.y[output] if np.isinf(sd) else misfit * sd
        return np.nan_to_num(mean + sd * rng.normal())  # a growing state may leave the floats

    case.joints = [exact.Joint(case.system, own, kept_rows(len(own.t)), sample) for own in rows]
    return case


def _draw_rows(rng, structure, n, units, has_dates):
    m, dt = structure.outputs, pick(rng, 1.0, 1.0, 1.0, 0.5, 3.0, 2.0**-3, 2.0**-7)
    dt = min(dt, pick(rng, 1.0, 2.0**-3, 2.0**-3)) if n > 100 else dt
    steps = np.ones(n - 1)
    while not structure.is_even and np.ptp(steps) == 0:
        steps = pick(rng, rng.integers(1, 4, n - 1), np.ceil(rng.exponential(64, n - 1)) / 64)
        steps = steps * (rng.random(n - 1) >= pick(rng, 0, 0, 0.25))
        steps[rng.integers(n - 1)] *= pick(rng, 1, 1, 1, 10)
    t = np.r_[0, np.cumsum(steps)] * dt * units.time
    if not (has_dates or structure.is_even):
        t = t + pick(rng, 0, -7.5, 1000) * units.time
    y = np.zeros((n, m))
    for gap in rng.integers(12, size=2):
        length = rng.integers(1, n // 2 + 1)
        where = [np.s_[:length], np.s_[-length:], np.s_[:, -1] if m > 1 else np.s_[1]]
        where += [rng.random((n, m)) < 3 / n, np.s_[length : length + n // 4 + 1, 0]]
        where += [np.s_[:length, 0], np.flatnonzero(steps == 0) + rng.integers(2)]
        if gap < len(where):
            y[where[gap]] = np.nan
    yerr = rng.uniform(0, 1, (n, m)) * (rng.random((n, m)) < pick(rng, 1, 0.7)) * units.y
    u = pick(rng, rng.normal(size=(n, 2)), 1.0 * rng.integers(2, size=(n, 2)))[
        :, : structure.inputs
    ]
    even = dt * units.time if structure.is_even else None
    return exact.Rows(t, y, yerr * structure.has_yerr, u, even)


def _with_entry(value, index, entry):
    if not index:
        return entry
    return [_with_entry(x, index[1:], entry) if i == index[0] else x for i, x in enumerate(value)]


def _added(each, structure, units, time):
    d, m, k, at = len(units), structure.outputs, structure.inputs, 0
    shapes = {"F": (d, d), "W": (d, d), "initial_cov": (d, d), "H": (m, d), "B": (d, k)}
    shapes |= {"initial_mean": (d,), "obs_var": (m,), "mean": (m,), "D": (m, k)}
    total = {name: exact.zeros(*shape) for name, shape in shapes.items()}
    for part in each:
        own = slice(at, at := at + len(part["start"]))
        places = dict.fromkeys(("F", "W", "initial_cov"), (own, own))
        places |= {"H": (slice(None), own), "B": own, "initial_mean": own}
        for name in shapes.keys() & part.keys():
            total[name][places.get(name, ...)] += part[name]
    start = np.array([start for part in each for start in part["start"]])
    return exact.System(
        **total, start=start, units=exact.exact(units), time=Decimal(time), hold=structure.hold
    )
