"""Checks of the derivatives of the filtered and smoothed states, by one-sided differences.

Each takes the gradient of a random sum of the means and covariances, in units of their standard
deviations. The draws include variances of 0, at which only a one-sided derivative exists.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import jaxsde
from generated import checks, exact
from generated.cases import kept_rows
from generated.checks import EPS, Unjudged, answer, cancellation, close, same_law, tolerance
from generated.exact import floats
from jaxsde._models.extent import with_record_settings

FUNCTIONS = {
    "filtered": jaxsde.kalman_filter,
    "stepped": checks._stepwise,
    "smoothed": jaxsde.smooth,
}


class Unrounded(exact.Joint):
    def moments(self, G, index, rows):
        return G @ self.mean[index], G @ self.cov[np.ix_(index, index)] @ G.T


def laws_of(joint, is_smoothed):
    """By row, the filtered law, or the smoothed law of that row's state and the next one's."""
    if is_smoothed:
        return {i: joint.at(i, i + 1) for i in joint.places if i + 1 in joint.places}
    return {i: joint.filtered[i] for i in joint.places}


@functools.partial(jax.jit, static_argnums=0)
def _with_gradient(kind, model, series, weights):
    def total(model):
        result = FUNCTIONS[kind](model, series)
        mean, cov = result.mean, result.cov
        if kind == "smoothed":
            lag = result.lag_one_cov
            mean = jnp.hstack([mean[:-1], mean[1:]])
            cov = jnp.block([[cov[:-1], lag.mT], [lag, cov[1:]]])
        pairs = zip(weights, (mean, cov), strict=True)
        return sum((w * jnp.where(w == 0, 0, x)).sum() for w, x in pairs), (mean, cov)

    gradient, laws = jax.grad(total, has_aux=True)(model)
    return laws, gradient


def slopes(kind, case):
    joint, series, is_smoothed = case.joints[0], case.series[0], kind == "smoothed"
    n, units = len(series.y), np.tile(case.state_units, 1 + is_smoothed)
    if joint.rank < len(joint.open):
        raise Unjudged("a diffuse direction stays open")
    laws = laws_of(joint, is_smoothed)
    laws = {i: law for i, law in laws.items() if (law[2] < float(exact.UNSEEN)).all()}
    rng, shape = np.random.default_rng(case.seed), (n - is_smoothed, len(units))
    weights = np.zeros(shape), np.zeros((*shape, len(units)))
    for i, (mean, cov, _) in laws.items():
        sd = np.sqrt(np.abs(np.diag(cov))) + 1e-2 * units + 1e-6 * np.abs(mean)
        weights[0][i] = rng.normal(size=mean.shape) / sd
        weights[1][i] = rng.normal(size=cov.shape) / np.outer(sd, sd)
    model = with_record_settings(case.model, series)
    (means, covs), tree = answer(
        lambda: _with_gradient(kind, model, series, weights), [joint], is_traced=True
    )
    for i, law in laws.items():  # under differentiation, another pass gives the values too
        same_law(f"row {i}", means[i], covs[i], law, units, joint)

    def terms(system):
        # A parameter's small move may show a direction sooner, and that is part of the slope.
        moved = Unrounded(system, case.rows[0], kept_rows(n), unseen=exact.STEP / 10**20)
        both = [(i, law) for i, law in laws_of(moved, is_smoothed).items() if i in laws]
        parts = [np.ravel(exact.exact(weights[j][i]) * law[j]) for i, law in both for j in (0, 1)]
        return np.concatenate([exact.zeros(1), *parts])

    ours, base = case.entries_of(tree) * case.scales, terms(case.system)
    share = 10 * tolerance([joint]) + 1e3 * EPS * cancellation([joint]) ** 2
    for entry, slope, system in zip(case.structure.free, ours, case.nearby, strict=True):
        theirs = floats((terms(system) - base) / exact.STEP)
        close(f"slope in {entry}", slope, theirs.sum(), share * (1 + np.abs(theirs).sum()))


SLOPES = {f"{kind}_slopes": functools.partial(slopes, kind) for kind in FUNCTIONS}
