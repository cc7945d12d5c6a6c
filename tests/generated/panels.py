"""Ragged lists, several channels and values that vary between series, against dense algebra.

python tests/generated/panels.py --seed 0 --structures 10 --draws 20
"""

import dataclasses
import functools
import operator
import sys
from pathlib import Path

import jax
import numpy as np
from scipy.linalg import expm, solve_continuous_lyapunov

sys.path.insert(0, str(Path(__file__).parents[1]))

import jaxsde
from generated.checks import Unjudged, close, require
from generated.dense_runs import run_cases
from generated.parts import pick
from jaxsde._models.entries import all_free, fill, free_entries, free_values, named_entries

RAGGED = (6, 1, 3, 9, 4, 4, 2, 7, 5, 9, 8, 3)


@dataclasses.dataclass(frozen=True)
class Structure:
    dynamics: str = "ou"  # or "walk", copied to each channel; or "vector", or "started"
    outputs: int = 1
    is_correlated: bool = False
    has_trend: bool = False
    random: tuple[str, ...] = ()
    free: tuple[str, ...] = ()
    has_yerr: bool = False
    lengths: tuple[int, ...] = RAGGED


def draw_structure(seed):
    rng = np.random.default_rng(seed)
    dynamics, m = pick(rng, "ou", "ou", "walk", "vector", "started"), pick(rng, 1, 2, 2, 3)
    is_correlated, has_trend, has_yerr = (rng.random(3) < (0.5 * (m > 1), 0.5, 0.4)).tolist()
    names = ["mean"] * (dynamics != "walk") + ["slope"] * has_trend
    ways = {name: pick(rng, "shared", "random", "free") for name in names}
    random, free = (tuple(n for n in names if ways[n] == way) for way in ("random", "free"))
    lengths = pick(rng, RAGGED, RAGGED, (5,) * 14, (*RAGGED, 40, 70), (9, 30))
    lengths = tuple(n + 5 * bool(free or dynamics == "walk") for n in lengths)
    return Structure(dynamics, m, is_correlated, has_trend, random, free, has_yerr, lengths)


class Case:
    def __init__(self, structure, seed):
        self.structure, self.seed, m = structure, seed, structure.outputs
        rng = np.random.default_rng(seed)
        T, self.unit = 10 ** rng.uniform(-4, 4, 2)

        def covariance():
            root = rng.normal(size=(m, m + 2)) * self.unit / 2
            return root @ root.T

        noise = 0.3 * covariance()
        self.values = {
            "rate": rng.uniform(0.2, 1) / T,
            "size": self.unit**2 / T,
            "drift": (rng.uniform(-0.2, 0.2, (m, m)) - np.diag(rng.uniform(0.5, 1, m))) / T,
            "psd": covariance() / T,
            "obs_var": noise if structure.is_correlated else noise.diagonal(),
            "mean": rng.normal(size=m) * self.unit * pick(rng, 1, 100),
            "initial_mean": rng.normal(size=m) * self.unit,
            "initial_cov": covariance(),
            "slope": rng.normal(size=m) * self.unit / T / 5,
            "spreads": {"mean": self.unit, "slope": self.unit / T / 5},
        }
        self.model, self.series = self._model(), []
        for i, n in enumerate(structure.lengths):
            steps = np.ones(n) if i % 3 == 1 else rng.exponential(size=n) + 0.01
            y, errors = np.zeros((n, m)), self.unit * rng.uniform(0, 0.5, (n, m))
            y[rng.random((n, m)) < 0.2 * (n > 4)] = np.nan
            y[-3:] = 0 if structure.free or structure.dynamics == "walk" else y[-3:]
            t = T * (rng.uniform(-3, 3) + steps.cumsum())
            errors = errors if structure.has_yerr and i != 2 else None
            mean, K, flat, _ = self.law(self.model, t, errors)
            draw = np.linalg.cholesky(K) @ rng.normal(size=n * m) + mean
            draw += flat / np.abs(flat).max(axis=0) @ rng.normal(size=flat.shape[1]) * self.unit
            self.series.append(jaxsde.Series(y + draw.reshape(n, m), t=t, yerr=errors))

    def _model(self):
        own, v, m = self.structure, self.values, self.structure.outputs
        if own.dynamics in ("vector", "started"):
            start = {n: v[n] for n in ("initial_mean", "initial_cov") if own.dynamics == "started"}
            parts = [jaxsde.VectorOU(v["drift"], v["psd"], v["obs_var"], v["mean"], **start)]
        else:
            one = jaxsde.OU(v["rate"], v["size"], 0.0, 0.0)
            one = one if own.dynamics == "ou" else jaxsde.RandomWalk(v["size"], 0.0)
            parts = [one, jaxsde.Channels(m, v["mean"], v["obs_var"])]
        parts += [jaxsde.Trend(v["slope"])] * own.has_trend
        if own.random:
            parts.append(jaxsde.Varying(own.random, [v["spreads"][n] for n in own.random]))
        parts += [jaxsde.Varying(own.free, freely=True)] if own.free else []
        return functools.reduce(operator.add, parts)

    def law(self, model, t, errors):
        """Mean and covariance of all values, row by row, and the flat and the random columns."""
        parts = getattr(model, "parts", [model])
        own, m, first = self.structure, self.structure.outputs, parts[0]
        holder, eye = parts[own.dynamics in ("ou", "walk")], np.eye(m)
        if own.dynamics in ("vector", "started"):
            F, W = np.asarray(first.drift), np.asarray(first.psd)
        else:
            F, W = -getattr(first, "rate", 0) * eye, first.psd * eye
        mean = np.tile(holder.mean + getattr(first, "mean", 0) * (holder is not first), len(t))
        if own.dynamics == "walk":
            K = np.kron(np.minimum.outer(t - t[0], t - t[0]), W)
        else:
            P, n = solve_continuous_lyapunov(F, -W), len(t)
            lags = expm(F * np.abs(t[:, None] - t[None])[..., None, None]) @ P
            lags = np.where(np.tri(n, dtype=bool)[..., None, None], lags, lags.swapaxes(2, 3))
            K = lags.swapaxes(1, 2).reshape(n * m, n * m)
        if own.dynamics == "started":
            paths = expm(F * (t - t[0])[:, None, None]).reshape(-1, m)
            K, mean = (
                K + paths @ (first.initial_cov - P) @ paths.T,
                mean + paths @ first.initial_mean,
            )
        noise = holder.obs_var if own.is_correlated else np.diag(holder.obs_var)
        noise = noise + (first.obs_var * eye if holder is not first else 0)
        K = K + np.kron(np.eye(len(t)), noise)
        K += 0 if errors is None else np.diag(np.ravel(errors) ** 2)
        columns = {"mean": np.kron(t[:, None] ** 0, eye), "slope": np.kron(t[:, None], eye)}
        kinds = {type(part).__name__: part for part in parts[::-1]}
        mean = mean + columns["slope"] @ kinds["Trend"].slope if own.has_trend else mean
        flat, random = (
            np.hstack([K[:, :0], *(columns[name] for name in names)])
            for names in (("mean",) * (own.dynamics == "walk") + own.free, own.random)
        )
        if own.dynamics == "walk" and own.free:  # its level is that at the first sample
            flat[:, m:] -= t[0] * flat[:, :m]
        random = random * kinds["Varying"].sd if own.random else random
        return mean, K + random @ random.T, flat, random

    def seen(self, model, series):
        """The residuals, their covariance, the flat and the random columns; and which are seen."""
        mean, K, flat, random = self.law(model, np.asarray(series.t), series.yerr)
        seen = ~np.isnan(series.y.ravel())
        return (
            (series.y.ravel() - mean)[seen],
            K[np.ix_(seen, seen)],
            flat[seen],
            random[seen],
            seen,
        )

    def dense(self, model):
        total = 0.0
        for series in self.series:
            rest, K, flat, *_ = self.seen(model, series)
            root = np.linalg.cholesky(K)
            R = np.linalg.qr(np.linalg.solve(root, np.column_stack([flat, rest])), "r")
            total -= np.log(np.r_[root.diagonal(), abs(R.diagonal()[:-1])]).sum()
            total -= (R[-1, -1] ** 2 + (len(rest) - flat.shape[1]) * np.log(2 * np.pi)) / 2
        return total

    @functools.cached_property
    def free(self):
        return all_free(self.model)

    def nearby(self, model, step=1e-5):
        """For each free entry: its size, and the model with it a little higher and lower."""
        values = np.asarray(free_values(model, self.free))
        for size, axis in zip(np.abs(values), np.eye(len(values)), strict=True):
            yield size, *(fill(self.free, values + s * step * size * axis) for s in (1, -1))


def _precision(K, flat):
    n, k = flat.shape
    size, flat = K.diagonal().mean(), flat / np.abs(flat).max(axis=0)
    return np.linalg.inv(np.block([[K / size, flat], [flat.T, np.zeros((k, k))]]))[:n, :n] / size


def likelihood(case):
    close(
        "log-likelihood",
        jaxsde.log_likelihood(case.model, case.series),
        case.dense(case.model),
        1e-6,
    )


def factored(case):
    ours = jaxsde.log_likelihood(case.model, case.series, factored=True)
    close("log-likelihood", ours, case.dense(case.model), 1e-6)


@jax.jit
@jax.grad
def _gradient(values, free, series):
    return jaxsde.log_likelihood(fill(free, values), series)


def gradient(case):
    values = free_values(case.model, case.free)
    model, ours = fill(case.free, values), _gradient(values, case.free, case.series)
    theirs = np.array(
        [(case.dense(up) - case.dense(down)) / 2e-5 for _, up, down in case.nearby(model)]
    )
    close("gradient", ours * np.abs(values), theirs, 1e-3 * (1 + np.abs(theirs)))


def left_out(case):
    for series, ours in zip(
        case.series, jaxsde.leave_one_out(case.model, case.series), strict=True
    ):
        rest, K, flat, _, seen = case.seen(case.model, series)
        P = _precision(K, flat)
        require(ours.score.shape == series.y.shape, "the padding is left in")
        close("score", np.ravel(ours.score)[seen], P @ rest / P.diagonal() ** 0.5, 1e-5)


def predicted(case):
    """The signal at the samples is what their noise leaves of them."""
    series = max(case.series, key=lambda one: len(one.y))
    rest, K, flat, _, seen = case.seen(case.model, series)
    noise = np.atleast_1d(case.values["obs_var"])
    noise = np.kron(np.eye(len(series.y)), noise if noise.ndim == 2 else np.diag(noise))
    noise += 0 if series.yerr is None else np.diag(series.yerr.ravel() ** 2)
    theirs = series.y.ravel()[seen] - noise[np.ix_(seen, seen)] @ _precision(K, flat) @ rest
    parts = jaxsde.predict_parts(case.model, series, series.t).values()
    close("signal", np.ravel(sum(part.mean for part in parts))[seen], theirs, 1e-5 * case.unit)


def varying(case):
    if not case.structure.random:
        raise Unjudged("does not apply")
    ours, m = jaxsde.varying_values(case.model, case.series), case.structure.outputs
    names = [f"{name}[{j}]" for name in case.structure.random for j in range(m)]
    shared = np.concatenate([case.values[name] for name in case.structure.random])
    sd = np.repeat([case.values["spreads"][name] for name in case.structure.random], m)
    mean, variance = (
        np.array([getattr(ours[n if m > 1 else n[:-3]], field) for n in names]).T
        for field in ("mean", "cov")
    )
    for i, series in enumerate(case.series):
        rest, K, flat, random, _ = case.seen(case.model, series)
        pulls = random.T @ _precision(K, flat)
        close("value", (mean[i] - shared) / sd, pulls @ rest, 1e-6)
        close("variance", variance[i] / sd**2, 1 - np.diag(pulls @ random), 1e-6)


def simulated(case):
    """Whitened by the dense law, the draws are independent standard normals."""
    plans = [s for s in case.series * 6 if len(s.y) == case.structure.lengths[0]] * 20
    errors = None if plans[0].yerr is None else [np.squeeze(plans[0].yerr)] * len(plans)
    t, key = np.asarray(plans[0].t), jax.random.key(case.seed)
    drawn = jaxsde.simulate(case.model, key, t=[t] * len(plans), yerr=errors).series
    mean, K, *_ = case.law(case.model, t, plans[0].yerr)
    white = np.linalg.solve(
        np.linalg.cholesky(K), (np.array([np.ravel(s.y) for s in drawn]) - mean).T
    )
    room = 5.5 * np.sqrt((1 + np.eye(len(K))) / len(plans))
    close("scatter", white @ white.T / len(plans), np.eye(len(K)), room)


def bound(case):
    if case.structure.free or case.structure.dynamics == "walk":
        raise Unjudged("does not apply")
    model, times = fill(case.free, free_values(case.model, case.free)), [s.t for s in case.series]
    moves, information = list(case.nearby(model)), 0
    for t in times:
        P = np.linalg.inv(case.law(model, t, None)[1])
        ends = [[case.law(own, t, None)[:2] for own in pair] for _, *pair in moves]
        slopes = [((up[0] - down[0]) / 2e-5, P @ (up[1] - down[1]) / 2e-5) for up, down in ends]
        information += np.array(
            [[(A * B.T).sum() / 2 + a @ P @ b for b, B in slopes] for a, A in slopes]
        )
    theirs = np.sqrt(np.linalg.inv(information).diagonal()) * [size for size, *_ in moves]
    ours = named_entries(jaxsde.crlb(model, t=times))
    close("bound", [ours[name] for name in free_entries(case.free)], theirs, 1e-3 * theirs)


def fitted(case):
    result = jax.device_get(jaxsde.fit(case.free, case.series))
    require(result.status < jaxsde.Status.NO_CONTINUOUS_MODEL, result.message)
    if case.structure.dynamics in ("vector", "started") and result.status > jaxsde.Status.AT_BOUND:
        value = float(result.log_likelihood)  # the dense law needs a drift that is tame
    else:
        close("log-likelihood", result.log_likelihood, value := case.dense(result.model), 1e-4)
    require(value > case.dense(case.model) - 1e-3, "lower than the truth")


CHECKS = {
    check.__name__: check
    for check in (
        *(likelihood, factored, gradient, left_out, predicted),
        *(varying, simulated, bound, fitted),
    )
}


if __name__ == "__main__":
    sys.exit(run_cases(__doc__, draw_structure, Case, CHECKS))
