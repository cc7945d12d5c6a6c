"""The kinds of model. Each draws its values, builds jaxsde's model, and writes its own matrices.

A kind's fields fix shapes and static fields. All other variety belongs in `draw`, where it costs
no compilation. To add a kind, write such a class and put it in `draw_kind`.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

import jaxsde
from generated.exact import ONE, exact, eye, zeros


class Units(NamedTuple):
    """Powers of two but for `time`, so that a singular covariance stays one."""

    time: float
    y: np.ndarray  # of each output
    spread: int  # the states' units differ by up to this power of two, either way


def pick(rng, *options):
    return options[rng.integers(len(options))]


def variance(rng, *shape, zero=0.2):
    small = np.where(rng.random(shape) < 0.1, 10 ** rng.uniform(-8, -2, shape), 1)
    return 10 ** rng.uniform(-1.5, 0.5, shape) * small * (rng.random(shape) >= zero)


def sparse(rng, *shape):
    values = pick(rng, np.ones(shape), rng.normal(size=shape), rng.normal(size=shape))
    return values * (rng.random(shape) < pick(rng, 0.6, 1))


def covariance(rng, n):
    root = rng.integers(-4, 5, (n, pick(rng, n, n + 2, rng.integers(n + 1)))) / 4
    return root @ root.T


def stable_polynomial(rng, order):
    """[a0, a1, ...], with roots that are apart or clustered."""
    pairs, is_clustered = rng.integers(order // 2 + 1), rng.random() < 0.25
    rates = 10 ** rng.uniform(-1, 0.4, 1 if is_clustered else order) * np.ones(order)
    turns = rng.uniform(0.3, 3, 1 if is_clustered else pairs) * np.ones(pairs)
    poles = -rates[:pairs] + 1j * turns
    return np.poly([*poles, *poles.conj(), *-rates[2 * pairs :]]).real[:0:-1]


def stable_drift(rng, d):
    rates = 10 ** rng.uniform(*pick(rng, (-1, 0.5), (-1, 0.5), (-3, 2)), d)
    dense = rng.normal(size=(d, d))
    return pick(
        rng,
        -np.diag(rates),
        -np.diag(rates) + np.triu(dense, 1) * pick(rng, 1, 1, 30),
        dense - (np.linalg.eigvals(dense).real.max() + rates[0]) * np.eye(d),
        np.vstack([np.eye(d - 1, d, 1), -stable_polynomial(rng, d)]),
    )


def any_drift(rng, d):
    """Walks, trends, seasons that a unit grid may alias, decays and growth."""
    blocks = []
    while (left := d - sum(map(len, blocks))) > 0:
        size, period = rng.integers(1, left + 1), pick(rng, 1, 2, 4, 7, rng.uniform(2, 12))
        options = [np.zeros((1, 1)), np.eye(size, k=1), stable_drift(rng, size)]
        options += [np.full((1, 1), rng.uniform(-0.5, 0.5)), 0.3 * rng.normal(size=(size, size))]
        options += [2 * np.pi / period * np.array([[0.0, 1], [-1, 0]])] * 2 * int(left > 1)
        blocks.append(pick(rng, *options))
    return block_diag(*blocks)


class Kind:
    def matrices(self, v):
        """Fields of `exact.System`, from decimal values. Those left out are 0."""
        raise NotImplementedError

    def estimable(self):
        """The (name, index) of entries that make sense as `Free`."""
        raise NotImplementedError


def _noise(rng, units):
    return {"obs_var": variance(rng, zero=0.3) * units.y[0] ** 2, "mean": rng.normal() * units.y[0]}


def _companion(a, v, start, b=()):
    d = len(a)
    W, H = zeros(d, d), zeros(1, d)
    W[-1, -1], H[0, : 1 + len(b)] = v["psd"][()], [ONE, *b]
    own = {name: v[name].reshape(1) for name in ("obs_var", "mean") if name in v}
    return {"F": np.vstack([eye(d, 1)[:-1], -a]), "W": W, "H": H, "start": [start] * d} | own


@dataclasses.dataclass(frozen=True)
class Rational(Kind):
    """CARMA, or CAR where q is 0."""

    p: int
    q: int = 0

    def draw(self, rng, units):
        T, y = units.time, units.y[0]
        values = {"a": stable_polynomial(rng, self.p) / T ** np.arange(self.p, 0, -1)}
        values["psd"] = variance(rng, zero=0.05) * y**2 / T ** (2 * self.p - 1)
        if self.q:
            values["b"] = rng.normal(size=self.q) * T ** np.arange(1, self.q + 1)
        return values | _noise(rng, units), y / T ** np.arange(self.p)

    def build(self, values):
        return (jaxsde.CARMA if self.q else jaxsde.CAR)(**values)

    def matrices(self, v):
        return _companion(v["a"], v, "stationary", v.get("b", ()))

    def estimable(self):
        lists = [("a", (i,)) for i in range(self.p)] + [("b", (i,)) for i in range(self.q)]
        return [*lists, ("psd", ()), ("obs_var", ()), ("mean", ())]


@dataclasses.dataclass(frozen=True)
class OU(Kind):
    def draw(self, rng, units):
        values, states = Rational(1).draw(rng, units)
        return {"rate": values.pop("a")[0]} | values, states

    def build(self, values):
        return jaxsde.OU(**values)

    def matrices(self, v):
        return _companion(v["rate"].reshape(1), v, "stationary")

    def estimable(self):
        return [(name, ()) for name in ("rate", "psd", "obs_var", "mean")]


@dataclasses.dataclass(frozen=True)
class Oscillator(Kind):
    def draw(self, rng, units):
        values = {"period": 10 ** rng.uniform(0.3, 1.5) * units.time}
        values |= {"damping": pick(rng, 1, *10 ** rng.uniform(-3, 1, 3))}
        values["sd"] = variance(rng, zero=0.05) ** 0.5 * units.y[0]
        return values | _noise(rng, units), units.y[0] / units.time ** np.arange(2)

    def build(self, values):
        return jaxsde.Oscillator(**values)

    def matrices(self, v):
        omega = exact(2 * np.pi)[()] / v["period"][()]
        a = np.array([omega**2, 2 * v["damping"][()] * omega])
        return _companion(
            a, v | {"psd": np.array(2 * a[0] * a[1] * v["sd"][()] ** 2)}, "stationary"
        )

    def estimable(self):
        return [(name, ()) for name in ("period", "damping", "sd", "obs_var", "mean")]


@dataclasses.dataclass(frozen=True)
class Matern(Kind):
    """Of smoothness 1.5, whose root is repeated."""

    def draw(self, rng, units):
        values, states = Oscillator().draw(rng, units)
        del values["damping"]
        return {"length_scale": values.pop("period")} | values, states

    def build(self, values):
        return jaxsde.Matern(**values)

    def matrices(self, v):
        rate = (3 * ONE).sqrt() / v["length_scale"][()]
        psd = np.array(4 * rate**3 * v["sd"][()] ** 2)
        return _companion(np.array([rate**2, 2 * rate]), v | {"psd": psd}, "stationary")

    def estimable(self):
        return [(name, ()) for name in ("length_scale", "sd", "obs_var", "mean")]


@dataclasses.dataclass(frozen=True)
class Walk(Kind):
    order: int

    def draw(self, rng, units):
        values, states = Rational(self.order).draw(rng, units)
        return {name: values[name] for name in ("psd", "obs_var")}, states

    def build(self, values):
        return (jaxsde.RandomWalk, jaxsde.IntegratedRandomWalk)[self.order - 1](**values)

    def matrices(self, v):
        return _companion(zeros(self.order), v, "diffuse")

    def estimable(self):
        return [("psd", ()), ("obs_var", ())]


@dataclasses.dataclass(frozen=True)
class White(Kind):
    def draw(self, rng, units):
        return _noise(rng, units), np.zeros(0)

    def build(self, values):
        return jaxsde.WhiteNoise(**values)

    def matrices(self, v):
        return {"start": []} | {name: x.reshape(1) for name, x in v.items()}

    def estimable(self):
        return [("obs_var", ()), ("mean", ())]


class Spring(jaxsde.Model):
    """A user's own model, whose matrices are not its parameters."""

    stiffness: float = jaxsde.Free(lower=0)
    tau: float = jaxsde.Free(lower=0)
    psd: float = jaxsde.Free(lower=0)
    obs_var: float = jaxsde.Free(lower=0)

    def sde(self):
        F = [[0.0, 1.0], [-self.stiffness, -1 / self.tau]]
        return jaxsde.LinearSDE(F, [[0.0], [1.0]], psd=self.psd, obs_var=self.obs_var)


@dataclasses.dataclass(frozen=True)
class Own(Kind):
    def draw(self, rng, units):
        values, states = Rational(2).draw(rng, units)
        a, _ = values.pop("a"), values.pop("mean")
        return {"stiffness": a[0], "tau": 1 / a[1]} | values, states

    def build(self, values):
        return Spring(**values)

    def matrices(self, v):
        return _companion(np.array([v["stiffness"][()], 1 / v["tau"][()]]), v, "stationary")

    def estimable(self):
        return [(name, ()) for name in ("stiffness", "tau", "psd", "obs_var")]


@dataclasses.dataclass(frozen=True)
class Linear(Kind):
    start: tuple[str, ...]
    outputs: int = 1
    inputs: int = 0
    hold: str = "constant"
    through: str = "BD"  # the matrices through which the inputs enter
    has_initial_mean: bool = False
    has_psd_matrix: bool = False

    def draw(self, rng, units):
        d, m, k, T = len(self.start), self.outputs, self.inputs, units.time
        start = np.array(self.start)
        given, diffuse = start == "given", start == "diffuse"
        F, axes = np.zeros((d, d)), np.eye(d)
        for own, drift in (
            (~given & ~diffuse, stable_drift),
            (given, any_drift),
            (diffuse, any_drift),
        ):
            if n := own.sum():
                F[np.ix_(own, own)] = drift(rng, n)
                if rng.random() < 0.25:
                    axes[np.ix_(own, own)] = np.linalg.qr(rng.normal(size=(n, n)))[0]
                if drift is any_drift and rng.random() < 0.35:
                    F[np.ix_(own, ~own)] = sparse(rng, n, d - n) / 2
        rests = np.ix_(*[np.array(self.start) == "equilibrium"] * 2)
        if not np.linalg.det((axes @ F @ axes.T)[rests]):  # they would have no equilibrium
            return self.draw(rng, units)
        s = units.y[0] * 2.0 ** np.round(units.spread * rng.uniform(-1, 1, d))
        L, H = pick(rng, np.eye(d), np.eye(d), sparse(rng, d, d)), sparse(rng, m, d)
        values = {
            "F": s[:, None] * (axes @ F @ axes.T) / s[None] / T,
            "L": s[:, None] * (axes @ L) / T**0.5,
            "H": units.y[:, None] * (pick(rng, H, H, H, np.eye(m, d)) @ axes.T) / s[None],
            "psd": covariance(rng, d) if self.has_psd_matrix else variance(rng, d),
            "obs_var": variance(rng, m, zero=pick(rng, 0, 0, 0.5)) * units.y**2,
            "mean": rng.normal(size=m) * units.y,
        }
        if k and "B" in self.through:
            values["B"] = s[:, None] * sparse(rng, d, k) / T
        if k and "D" in self.through:
            values["D"] = units.y[:, None] * sparse(rng, m, k)
        if self.has_initial_mean:
            values["initial_mean"] = 3 * s * sparse(rng, d)
        if given.any():
            cov = pick(rng, covariance(rng, d), np.diag(variance(rng, d)), np.eye(d))
            values["initial_cov"] = np.outer(s, s) * cov * pick(rng, 0, 1, 1, 1, 2.0**20, 2.0**40)
        return values, s

    def build(self, values):
        return jaxsde.LinearSDE(**values, start=self.start, hold=self.hold)

    def matrices(self, v):
        psd = v["psd"] if self.has_psd_matrix else np.diag(v["psd"])
        rests = {} if self.has_initial_mean else {"stationary": "equilibrium"}
        own = {name: x for name, x in v.items() if name not in ("L", "psd")}
        return own | {"W": v["L"] @ psd @ v["L"].T, "start": [rests.get(s, s) for s in self.start]}

    def estimable(self):
        d, m = len(self.start) - 1, self.outputs - 1
        entries = [("F", (0, 0)), ("F", (d, d)), ("H", (m, d)), ("obs_var", (m,)), ("mean", (0,))]
        entries += [("L", (d, 0))] if self.has_psd_matrix else [("psd", (0,)), ("psd", (d,))]
        entries += [(name, (0, 0)) for name in self.through if self.inputs]
        return list(dict.fromkeys(entries + [("initial_mean", (0,))] * self.has_initial_mean))


@dataclasses.dataclass(frozen=True)
class Lags(Kind):
    """A transfer function. `draw_kind` leaves it out, so that each seed keeps its structure."""

    p: int
    q: int
    hold: str = "constant"
    inputs = 1

    def draw(self, rng, units):
        lags = pick(rng, np.ones(self.p), 10 ** rng.uniform(-1, 1, self.p))
        values = {"gain": rng.normal() * units.y[0], "time_constants": lags * units.time}
        values["zeros"] = rng.normal(size=self.q) * units.time
        noise = {"obs_var": variance(rng, zero=0) * units.y[0] ** 2}
        return values | _noise(rng, units) | noise, np.full(self.p, units.y[0])

    def build(self, values):
        return jaxsde.TransferFunction(**values, hold=self.hold)

    def matrices(self, v):
        rates = 1 / v["time_constants"][:, None]
        F, B = rates * (eye(self.p, -1) - eye(self.p)), rates * eye(self.p)[:, :1] * v["gain"][()]
        H, D = eye(self.p)[-1:], zeros(1, 1)
        for zero in v["zeros"]:
            H, D = H + zero * H @ F, zero * H @ B
        own = {name: v[name].reshape(1) for name in ("obs_var", "mean")}
        return {"F": F, "B": B, "H": H, "D": D, "start": ["equilibrium"] * self.p} | own

    def estimable(self):
        return [("gain", ()), ("time_constants", (0,)), ("obs_var", ()), ("mean", ())]


def _oscillators(v):
    omega = exact(2 * np.pi) * v["frequency"]
    F = zeros(2 * len(omega), 2 * len(omega))
    for i, (speed, damping) in enumerate(zip(omega, v["damping"], strict=True)):
        F[2 * i, 2 * i + 1], F[2 * i + 1, 2 * i] = speed, -speed
        F[2 * i + 1, 2 * i + 1] = -2 * damping * speed
    return F, omega


def _draw_modes(rng, units, count):
    values = {"frequency": 10 ** rng.uniform(-1.5, 0, count) / units.time}
    values["damping"] = 10 ** rng.uniform(-2, 0.7, count)
    values["obs_var"] = variance(rng, len(units.y), zero=0) * units.y**2
    return values | {"mean": rng.normal(size=len(units.y)) * units.y}


@dataclasses.dataclass(frozen=True)
class Modes(Kind):
    """A `Modal` of several outputs. `draw_kind` leaves it out, as it does `Lags`."""

    count: int
    outputs: int = 2

    def draw(self, rng, units):
        values = {"shapes": sparse(rng, self.count, self.outputs) * units.y}
        values["velocity_share"] = np.clip(rng.uniform(-0.5, 1.5, self.count), 0, 1)
        return values | _draw_modes(rng, units, self.count), np.ones(2 * self.count)

    def build(self, values):
        return jaxsde.Modal(self.count, self.outputs, **values)

    def matrices(self, v):
        F, omega = _oscillators(v)
        shares = np.column_stack([1 - v["velocity_share"], v["velocity_share"]])
        W = np.diag(((4 * v["damping"] * omega)[:, None] * shares).ravel()) + zeros(*F.shape)
        H = zeros(self.outputs, len(F))
        H[:, 1::2] = v["shapes"].T
        own = {name: v[name] for name in ("obs_var", "mean")}
        return {"F": F, "W": W, "H": H, "start": ["stationary"] * len(F)} | own

    def estimable(self):
        return [("frequency", (0,)), ("damping", (0,)), ("shapes", (0, 1)), ("mean", (0,))]


@dataclasses.dataclass(frozen=True)
class Box(Kind):
    """A `BlackBox` with pairs of poles, at rest at its start. `draw_kind` leaves it out too."""

    pairs: int
    hold: str = "constant"
    outputs = 2
    inputs = 1

    def draw(self, rng, units):
        d, y = 2 * self.pairs, units.y
        values = {
            "output_gain": sparse(rng, 1, d) * y[1] / y[0],
            "D": sparse(rng, 2, 1) * y[:, None],
        }
        values |= {
            "input_gain": sparse(rng, d, 1) * y[0],
            "noise_gain": sparse(rng, 2 * d - 1) * y[0],
        }
        return values | _draw_modes(rng, units, self.pairs), np.full(d, y[0])

    def build(self, values):
        return jaxsde.BlackBox(2 * self.pairs, 1, 2, True, hold=self.hold, past_psd=0.0, **values)

    def matrices(self, v):
        F, omega = _oscillators(v)
        speed = np.repeat(omega, 2)[:, None]
        L = zeros(len(F), 2)
        L[np.tril_indices(len(F), 0, 2)] = v["noise_gain"]
        L = np.sqrt(speed) * L
        H = np.vstack([eye(len(F))[::2].sum(axis=0), v["output_gain"]])
        own = {name: v[name] for name in ("obs_var", "mean", "D")}
        own |= {"B": speed * v["input_gain"], "start": ["equilibrium"] * len(F)}
        return {"F": F, "W": L @ L.T, "H": H} | own

    def estimable(self):
        return [("frequency", (0,)), ("input_gain", (0, 0)), ("noise_gain", (1,)), ("mean", (0,))]


def draw_kind(rng, outputs, inputs, hold, most_states):
    if outputs == 1 and not inputs and rng.random() < 0.55:
        p = int(rng.integers(1, most_states + 2))
        rational = Rational(p), Rational(p, int(rng.integers(p)))
        return pick(rng, OU(), Own(), Walk(1), Walk(2), Oscillator(), Matern(), *rational)
    starts = ["stationary", "equilibrium", "given", "given", "diffuse", "diffuse", "diffuse"]
    starts = [pick(rng, *starts) for _ in range(pick(rng, 1, 2, 3, 4))]
    start = tuple(pick(rng, *starts) for _ in range(rng.integers(1, most_states + 1)))
    flags = (rng.random(2) < (0.5, 0.3)).tolist()
    return Linear(start, outputs, inputs, hold, pick(rng, "B", "D", "BD", "BD"), *flags)


def decimals(values):
    return {name: exact(x) for name, x in values.items()}
