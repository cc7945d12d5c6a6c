"""Trends, seasons, steps and regressions, fixed or drifting, against dense least squares.

    python tests/generated/shapes.py --seed 0 --structures 10 --draws 20

A structure is a noise, some shapes and a kind of series. Each draw has its own units and origin.
"""

import collections
import dataclasses
import functools
import operator
import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from scipy.linalg import block_diag

sys.path.insert(0, str(Path(__file__).parents[1]))

import jaxsde
from generated.checks import Unjudged, close, require
from generated.dense_runs import run_cases
from generated.parts import pick

ROWS = 50
DAY = pd.Timestamp("2019-05-02")


@dataclasses.dataclass(frozen=True)
class Structure:
    noise: str = "ou"  # or "walk" or "white"
    shapes: tuple[str, ...] = ("trend",)
    drifts: bool = False  # a coefficient of the input, beside the shapes
    is_even: bool = False
    has_yerr: bool = False
    has_dates: bool = False
    n_series: int = 1


def draw_structure(seed):
    rng = np.random.default_rng(seed)
    shapes = rng.permutation(["trend", "season", "steps", "regression"])[: rng.integers(1, 5)]
    drifts, *flags = (rng.random(4) < (0.25, 0.4, 0.3, 0.3)).tolist()
    shapes = tuple(s for s in shapes.tolist() if s != "regression" or not drifts) or ("trend",)
    return Structure(
        pick(rng, "ou", "ou", "walk", "white"), shapes, drifts, *flags, pick(rng, 1, 1, 2)
    )


class Case:
    def __init__(self, structure, seed):
        rng, self.structure = np.random.default_rng(seed), structure
        T = 1.0 if structure.has_dates else 10 ** rng.uniform(-4, 6)
        self.unit = Y = 10 ** rng.uniform(-6, 6)
        origin = 0 if structure.has_dates else pick(rng, 0, -20, 2000, 1e6) * T
        steps = np.ones((structure.n_series, ROWS))
        steps = steps if structure.is_even else rng.integers(1, 9, steps.shape) / 4
        t = origin + T * (steps.cumsum(axis=1) - steps[0, 0] + 7 * np.arange(len(steps))[:, None])
        self.t, self.u = t, rng.normal(size=t.shape) * 10 ** rng.uniform(-3, 3)
        self.yerr = Y * rng.uniform(0, 0.5, t.shape) * structure.has_yerr
        self.period, self.at = rng.uniform(5, 15) * T, t[0, [15, 33]]
        self.values = {"rate": rng.uniform(0.1, 0.6) / T, "psd": Y**2 / T, "obs_var": 0.2 * Y**2}
        self.values["drift"] = 0.05 * Y**2 / T / self.u.var()
        X = self.design()
        self.truth = Y * rng.normal(size=X.shape[1]) / np.maximum(X.std(axis=0), X.std(axis=0) == 0)
        noise = np.linalg.cholesky(self.covariance(self.values)) @ rng.normal(size=t.size)
        self.y = np.where(rng.random(t.size) < 0.1, np.nan, X @ self.truth + noise).reshape(t.shape)

    def design(self):
        t, own = self.t.ravel(), self.structure
        turns = 2 * np.pi * ((t[:, None] * [1, 2] / self.period) % 1)
        columns = {
            "trend": t[:, None],
            "season": np.hstack([np.cos(turns), np.sin(turns)]),
            "steps": t[:, None] >= self.at[None],
            "regression": self.u.reshape(-1, 1),
        }
        level = np.ones((t.size, int(own.noise != "walk")))
        return np.hstack([level, *(columns[shape] for shape in own.shapes)])

    def flat(self):
        """The paths of the diffuse states, which each series has of its own."""
        own = [self.structure.noise == "walk", self.structure.drifts]
        return block_diag(*(np.stack([u**0, u], axis=1)[:, own] for u in self.u))

    def covariance(self, v):
        def one(t, u, yerr):
            walk, K = np.minimum.outer(t - t[0], t - t[0]), np.diag(yerr**2 + v["obs_var"])
            if self.structure.noise == "ou":
                K += v["psd"] / (2 * v["rate"]) * np.exp(-v["rate"] * abs(t[:, None] - t[None]))
            K += v["psd"] * walk if self.structure.noise == "walk" else 0
            return K + (v["drift"] * np.outer(u, u) * walk if self.structure.drifts else 0)

        return block_diag(*map(one, self.t, self.u, self.yerr))

    def times(self, t):
        return DAY + pd.to_timedelta(t, "D") if self.structure.has_dates else t

    @property
    def data(self):
        own = self.structure
        has_inputs = own.drifts or "regression" in own.shapes
        return [
            jaxsde.Series(
                y, self.times(t), None, e if own.has_yerr else None, u if has_inputs else None
            )
            for y, t, e, u in zip(self.y, self.t, self.yerr, self.u, strict=True)
        ]

    def model(self, is_free):
        left = iter(self.truth)

        def taken(n):
            return None if is_free else [next(left) for _ in range(n)]

        v, own = (
            collections.defaultdict(jaxsde.Free, {} if is_free else self.values),
            self.structure,
        )
        mean = None if is_free or own.noise == "walk" else next(left)
        noises = {
            "ou": lambda: jaxsde.OU(v["rate"], v["psd"], v["obs_var"], mean),
            "walk": lambda: jaxsde.RandomWalk(v["psd"], v["obs_var"]),
            "white": lambda: jaxsde.WhiteNoise(v["obs_var"], mean),
        }
        shapes = {
            "trend": lambda: jaxsde.Trend(None if is_free else next(left)),
            "season": lambda: jaxsde.Seasonal(self.period, 2, cos=taken(2), sin=taken(2)),
            "steps": lambda: jaxsde.Steps(self.times(self.at), taken(2)),
            "regression": lambda: jaxsde.Regression(taken(1), n_inputs=1),
        }
        parts = [noises[own.noise](), *(shapes[shape]() for shape in own.shapes)]
        parts += [jaxsde.Regression(n_inputs=1, psd=v["drift"])] if own.drifts else []
        return functools.reduce(operator.add, parts)

    def dense(self, values, coefficients=None, is_restricted=False):
        """The log-likelihood at these coefficients or the best, those, and their errors."""
        seen = ~np.isnan(self.y.ravel())
        X, flat = self.design()[seen], self.flat()[seen]
        # This changes no flat prior, and gives a walk with no noise a variance at its start.
        paths = self.unit * flat / np.abs(flat).max(axis=0)
        root = np.linalg.cholesky(self.covariance(values)[np.ix_(seen, seen)] + paths @ paths.T)
        base = self.truth if coefficients is None else coefficients
        X = X if coefficients is None else X[:, :0]
        rest = self.y.ravel()[seen] - self.design()[seen] @ base
        R = np.linalg.qr(np.linalg.solve(root, np.column_stack([flat, X, rest])), "r")
        j, spent = flat.shape[1], flat.shape[1] + is_restricted * X.shape[1]
        value = (
            -np.log(np.r_[root.diagonal(), abs(R.diagonal()[:spent])]).sum() - R[-1, -1] ** 2 / 2
        )
        inverse = np.linalg.inv(R[j:-1, j:-1])
        best = base[: X.shape[1]] + inverse @ R[j:-1, -1]
        value -= (seen.sum() - spent) * np.log(2 * np.pi) / 2
        return value, best, np.linalg.norm(inverse, axis=1)


def _read(model):
    """The noise's values, and the coefficients in the order of the design."""
    first, last = vars(model.parts[0]), vars(model.parts[-1])
    values = {name: first[name] for name in ("rate", "psd", "obs_var") if name in first}
    names = "mean", "slope", "cos", "sin", "sizes", "coefficients"
    own = [x for part in model.parts for n in names if (x := vars(part).get(n)) is not None]
    return values | ({} if last.get("psd") is None else {"drift": last["psd"]}), np.hstack(own)


def likelihood(case):
    theirs, model = case.dense(case.values, case.truth)[0], case.model(False)
    close("log-likelihood", jaxsde.log_likelihood(model, case.data), theirs, 1e-5)
    close("traced", _traced(model, case.data), theirs, 1e-5)


_traced = jax.jit(jaxsde.log_likelihood)


def predicted(case):
    """A sample that is asked for as missing, beside its law given the others."""
    if case.structure.n_series > 1:
        raise Unjudged("does not apply")
    gap, seen = np.isnan(case.y[0]), ~np.isnan(case.y[0])
    if not gap.any() or gap[0]:
        raise Unjudged("does not apply")
    K, flat, known = case.covariance(case.values), case.flat(), case.design() @ case.truth
    bordered = np.block([[K, flat], [flat.T, np.zeros((flat.shape[1],) * 2)]])
    kept = np.r_[seen, np.ones(flat.shape[1], bool)]
    rest = np.r_[(case.y[0] - known)[seen], np.zeros(flat.shape[1])]
    theirs = known[gap] + bordered[~kept][:, kept] @ np.linalg.solve(bordered[kept][:, kept], rest)
    u = None if case.data[0].u is None else case.u[0]
    ours = jaxsde.predict(case.model(False), case.data[0], case.times(case.t[0]), u)
    close("prediction", np.asarray(ours.mean)[gap], theirs, 1e-5 * case.unit)


def fitted(case, method=None):
    is_restricted = method is not None
    result = jax.device_get(jaxsde.fit(case.model(True), case.data, method))
    require(result.status < jaxsde.Status.NO_CONTINUOUS_MODEL, result.message)
    values, coefficients = _read(result.model)
    values = collections.defaultdict(float, values)
    value, best, errors = case.dense(values, None, is_restricted)
    close("coefficient", coefficients, best, 1e-3 * errors)
    close("log-likelihood", result.log_likelihood, case.dense(values, coefficients)[0], 1e-5)
    require(value > case.dense(case.values, None, is_restricted)[0] - 1e-3, "lower than the truth")
    for name in list(values):
        for factor in (0.98, 1.02):
            moved = case.dense(values | {name: values[name] * factor}, None, is_restricted)[0]
            require(moved < value + 1e-4, f"{name} is not at a maximum")
    if result.status == jaxsde.Status.CONVERGED:
        # They also allow for the noise's own uncertainty, which only widens them.
        ratio = _read(result.standard_errors)[1] / errors
        require(((ratio > 0.999) & (ratio < 3)).all(), f"errors are {ratio} times the dense ones")


def restricted(case):
    fitted(case, jaxsde.REML())


CHECKS = {check.__name__: check for check in (likelihood, predicted, fitted, restricted)}


if __name__ == "__main__":
    sys.exit(run_cases(__doc__, draw_structure, Case, CHECKS))
