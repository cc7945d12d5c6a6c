"""Choose the next point of a Bayesian optimisation whose values are noisy.

The search keeps a belief (`NoisyBOState`) that near its maximum the objective is about

    f(x) = top - unit·|u|²/2,        u = frame·(x - centre).

Each iteration fits the GPs of `quadratic_gp.py` in the coordinates u. It then moves the centre to
the maximum of their mean, and turns and stretches the frame towards their curvature there.

Near the maximum, values differ by less than their noise, so more of them there tell little. Only
some points therefore seek expected improvement. The others go to the flanks, wherever they best
tell which way is up. For reference points rⱼ around the centre, such a point x maximises

    Σⱼ cov(f(rⱼ) - f(centre), y(x))² / var y(x),

which is how far its evaluation y(x) would lower the variances of those differences.

`bo.py` calls `propose` in every iteration of a noisy search, but at first chooses the points
itself.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxsde._numerics import lapack
from jaxsde._numerics.host import AnyArray
from jaxsde._optimize import acquisition, quadratic_gp, warp
from jaxsde._optimize.failures import Trials
from jaxsde._optimize.kernels import build_kernel
from jaxsde._optimize.settings import Settings
from jaxsde._optimize.state import BOState, EnsembleForecast, NoisyBOState, QuadraticTop

# The exact values below are empirical choices. Distances are in the frame's coordinates u, and
# depths in the belief's unit, unless a comment says otherwise.

# The share of the budget that goes to finding the peak. The rest goes to locating its maximum.
SEEKING = 0.45
# The GPs see the best _MODELLED_BASE + _MODELLED_PER_DIM·dim points. That is more than without
# noise, which has to be averaged out, but it still bounds an iteration's cost.
_MODELLED_BASE = 60
_MODELLED_PER_DIM = 15

# The unit is at least this many standard deviations of the noise, so that the fall of the peak
# across the frame stands clear of the noise.
_UNIT_IN_NOISE_SDS = 9.0
# It is also deep enough that this many points for each term of the quadratic lie above it, so that
# they determine those terms.
_POINTS_PER_TERM = 1.2
# The length in the cube of a distance of 1 in the frame: at first, and at most. The cap keeps the
# model local along a flat axis.
_FIRST_WIDTH = 0.25
_WIDEST = 0.35
# The cap on the eigenvalues of frameᵀ·frame, which keeps the frame invertible.
_SHARPEST = 1e16
# The largest factor by which the unit, or a curvature of the frame, changes in one iteration. It
# keeps one noisy fit from upsetting the belief.
_MOST_CHANGE = 1.5
# A posterior mean that stands in for a value is clipped to this many standard deviations of the
# noise from it. Further off, the model is more likely wrong than the value.
_SMOOTHING_SDS = 2
# A failure counts as this deep, which steers away from it and bends the maximum little.
_FAILURE_DEPTH = 2
# An observed depth is capped at this multiple of 1 + |u|². A cliff near the centre must count,
# though not for all its depth.
_CLIFF_DEPTH = 2

# The centre moves by a few rounds of random steps up the posterior mean. The longest step of each
# is half of that before, and together they stay within this distance, where the model holds.
_CENTRE_REACH = 1.0
_N_CENTRE_ROUNDS = 4
_CENTRE_RADIUS_DECAY = 0.5
# Each round tries this many steps, down to this share of its longest. These and the other counts
# of candidates trade an iteration's time against precision.
_N_CENTRE_STEPS = 47
_SHORTEST_CENTRE_STEP = 0.05
# A maximum that is higher than this above the best point is only the quadratic's guess, and would
# run away. The centre then goes to the best point instead.
_MOST_EXTRAPOLATED_RISE = 0.5

# Candidates for the next point lie within this distance of the centre: far enough to reach the
# flanks, and not so far that the model no longer holds.
_CANDIDATE_REACH = 2.2
_N_CANDIDATES = 128
# Their squared distances, and so their depths, are evenly spaced from this share of the largest.
_SHALLOWEST_CANDIDATE = 0.04
# One point in this many seeks expected improvement, so that a higher place can still be found.
_IMPROVEMENT_PERIOD = 3
# The number of reference points rⱼ, and their distance. They ring the centre, at about the distance
# within which the true maximum may lie.
_N_REFERENCES = 24
_REFERENCE_DISTANCE = 0.8

# The floor on a reported principal curvature, which keeps the covariance positive and finite.
_LEAST_CURVATURE = 1e-6


def begun(state: BOState) -> BOState:
    """The initial state with a first belief added, whose level, unit and noise are still NaN."""
    dim = state.points.shape[1]
    unknown = jnp.full((), jnp.nan)
    variances = jnp.tile(jnp.asarray(quadratic_gp.FIRST_VARIANCES), (len(state.log_weights), 1))
    frame = jnp.eye(dim) / _FIRST_WIDTH
    top = QuadraticTop(unknown, unknown, frame, unknown)
    return state._replace(
        belief=NoisyBOState(jnp.zeros(dim), frame, unknown, state.values, variances, top)
    )


def propose(
    method: Settings, state: BOState, trials: Trials, count: Int[Array, ""], key: PRNGKeyArray
) -> BOState:
    """Refit the ensemble to the first `count` evaluations and choose the next point.

    After the last evaluation, that point is the new centre, which is the search's answer.
    """
    n = len(state.values)
    weights = jnp.exp(state.log_weights)
    keys = jax.random.split(key, 3)
    belief, gaps, smoothed_gaps = _rescaled_belief(state, count)
    centre, frame, unit = belief[:3]
    dim = len(belief.centre)
    rows = jnp.argsort(jnp.where(trials.is_modelled, smoothed_gaps, jnp.inf))
    rows = rows[: _MODELLED_BASE + _MODELLED_PER_DIM * dim]
    inverse_frame = lapack.inv(frame)

    def framed(points: Float[Array, "m dim"]) -> Float[Array, "m dim"]:
        return (points - centre[None]) @ frame.T

    def around(
        point: Float[Array, " dim"], key: PRNGKeyArray, radii: Float[AnyArray, " m"]
    ) -> Float[Array, "m dim"]:
        """Points of the cube in random directions from `point`, at these distances in the frame."""
        steps = jax.random.normal(key, (len(radii), dim))
        steps = steps * (radii / jnp.linalg.norm(steps, axis=1))[:, None]
        return jnp.clip(point[None] + steps @ inverse_frame.T, 0, 1)

    # Fit the GPs.
    u = framed(state.points[rows])
    depth_cap = 1 + (u**2).sum(axis=1)
    depths = jnp.minimum(gaps[rows] / unit, _CLIFF_DEPTH * depth_cap)
    smoothed_depths = jnp.minimum(smoothed_gaps[rows] / unit, depth_cap)
    samples = quadratic_gp.NoisyEvaluations(u, -depths, smoothed_depths, trials.is_modelled[rows])
    kernels = list(map(build_kernel, method.kernels))
    model = quadratic_gp.fitted(kernels, belief.variances, samples)

    def move_uphill(
        point: Float[Array, " dim"], inputs: tuple[PRNGKeyArray, Float[AnyArray, ""]]
    ) -> tuple[Float[Array, " dim"], None]:
        # The first step is zero, which lets the point itself compete.
        shares = np.append(0, np.geomspace(_SHORTEST_CENTRE_STEP, 1, _N_CENTRE_STEPS))
        candidates = around(point, inputs[0], inputs[1] * shares)
        return candidates[jnp.argmax(weights @ model.means(framed(candidates)))], None

    # Find the maximum of their mean, which becomes the new centre.
    round_keys = jax.random.split(keys[0], _N_CENTRE_ROUNDS)
    round_radii = _CENTRE_REACH * _CENTRE_RADIUS_DECAY ** np.arange(1, _N_CENTRE_ROUNDS + 1)
    top = jax.lax.scan(move_uphill, centre, (round_keys, round_radii))[0]
    claimed_height = weights @ model.means(framed(top[None]))[:, 0]
    is_credible = claimed_height < _MOST_EXTRAPOLATED_RISE - smoothed_gaps[rows[0]] / unit
    top = jnp.where(is_credible, top, state.points[rows[0]])
    height = weights @ model.means(framed(top[None]))[:, 0]

    # Choose the next point.
    radii = _CANDIDATE_REACH * np.linspace(_SHALLOWEST_CANDIDATE, 1, _N_CANDIDATES) ** 0.5
    candidates = around(top, keys[1], radii)
    ring = around(top, keys[2], np.full(_N_REFERENCES, _REFERENCE_DISTANCE))
    references = framed(jnp.vstack([top[None], ring]))
    means = model.means(framed(candidates))
    variances = model.function_variances(framed(candidates))
    mean, variance = acquisition.mixture_moments(weights, means, variances)
    noisy_variances = variances + model.noise_variances(height - mean)
    covariances = model.covariances(references, framed(candidates))
    with_differences = covariances[:, 1:] - covariances[:, :1]
    variance_reduction = weights @ ((with_differences**2).sum(axis=1) / noisy_variances)
    log_ei = acquisition.log_expected_improvement(mean, variance, height)
    seeks_improvement = count % _IMPROVEMENT_PERIOD == 0
    merit = jnp.nan_to_num(jnp.where(seeks_improvement, log_ei, variance_reduction), nan=-jnp.inf)
    # Candidates too near a failure rank below all others, by how near.
    intrusion = trials.intrusion(candidates)
    chosen = jnp.argmax(jnp.where(intrusion > 0, intrusion * jnp.finfo(merit.dtype).min, merit))

    # Update the belief.
    level = belief.top.value
    curvatures, axes, gradient_cov = _principal_curvatures(model, weights, framed(top[None]))
    expected = belief.expected.at[rows].set(level + unit * weights @ model.means(samples.u))
    expected = expected.at[count].set(level + unit * mean[chosen], mode="drop")
    rotated = axes.T @ frame
    noise = unit * jnp.sqrt(weights @ model.variances[:, 0])
    fitted_top = _fitted_top(level + unit * height, noise, unit, rotated, curvatures, gradient_cov)
    frame = jnp.sqrt(jnp.clip(curvatures, 1 / _MOST_CHANGE, _MOST_CHANGE))[:, None] * rotated
    scaling = warp.Scaling(level, unit, unit)
    return state._replace(
        points=state.points.at[count].set(jnp.where(count == n, top, candidates[chosen])),
        forecast=EnsembleForecast(scaling, -means[:, chosen], noisy_variances[:, chosen]),
        belief=NoisyBOState(top, frame, unit, expected, model.variances, fitted_top),
    )


def _rescaled_belief(
    state: BOState, count: Int[Array, ""]
) -> tuple[NoisyBOState, Float[Array, " n"], Float[Array, " n"]]:
    """Choose a level and a unit that suit the values so far.

    Returns:
        The belief on those terms, the gap of each value below the level, and the same gaps with
        the noise smoothed out.
    """
    assert state.belief is not None
    centre, frame, old_unit, expected, variances, top = state.belief
    values = state.values
    is_finite = jnp.isfinite(values)
    dim = len(centre)
    noise = jnp.nan_to_num(top.noise)
    smoothed = jnp.clip(
        jnp.where(jnp.isnan(expected), values, expected),
        values - _SMOOTHING_SDS * noise,
        values + _SMOOTHING_SDS * noise,
    )
    best = jnp.argmax(jnp.where(is_finite, smoothed, -jnp.inf))
    # A point that is clearly higher is on another peak. The first level, NaN, also gives way.
    is_moved = ~(top.value > smoothed[best] - noise)
    level = jnp.where(is_moved, smoothed[best], top.value)
    centre = jnp.where(is_moved, state.points[best], centre)

    smoothed_gaps = jnp.where(is_finite, jnp.maximum(level - smoothed, 0), jnp.inf)
    n_needed = int(_POINTS_PER_TERM * (dim + 1) * (dim + 2) / 2)
    # With few values it stops at the median gap, so that the worst ones do not set the unit.
    n_above = jnp.minimum(n_needed, is_finite.sum() // 2)
    unit = jnp.maximum(jnp.sort(smoothed_gaps)[n_above], _UNIT_IN_NOISE_SDS * noise)
    damped = jnp.clip(unit, old_unit / _MOST_CHANGE, old_unit * _MOST_CHANGE)
    unit = jnp.where(jnp.isnan(old_unit), unit, damped)
    unit = jnp.where((unit > 0) & jnp.isfinite(unit), unit, jnp.nan)
    # The frame and the noise are rescaled so that they describe the same peak in the new unit.
    ratio = jnp.nan_to_num(old_unit / unit, nan=1.0)
    eigenvalues, axes = lapack.eigh(frame.T @ frame * ratio)
    frame = jnp.sqrt(jnp.clip(eigenvalues, _WIDEST**-2, _SHARPEST))[:, None] * axes.T
    variances = variances.at[:, 0].multiply(ratio**2)
    gaps = jnp.where(is_finite, level - values, _FAILURE_DEPTH * unit)
    smoothed_gaps = jnp.where(is_finite, smoothed_gaps, _FAILURE_DEPTH * unit)
    belief = NoisyBOState(centre, frame, unit, expected, variances, top._replace(value=level))
    return belief, gaps, smoothed_gaps


def _principal_curvatures(
    model: quadratic_gp.QuadraticGP, weights: Float[Array, " kernels"], top: Float[Array, "1 dim"]
) -> tuple[Float[Array, " dim"], Float[Array, "dim dim"], Float[Array, "dim dim"]]:
    """The shape of the posterior at `top`, in the frame.

    Derivatives are central differences over the peak's own width, not those at a point.

    Returns:
        The eigenvalues of minus the mean's Hessian, its eigenvectors as columns, and the posterior
        covariance of the gradient along those.
    """
    dim = top.shape[1]
    steps = np.eye(dim)
    i, j = np.triu_indices(dim, 1)
    steps = np.vstack([steps, (steps[i] + steps[j]) / 2**0.5])
    means = weights @ model.means(top + np.vstack([np.zeros(dim), steps, -steps]))
    directional = 2 * means[0] - means[1:].reshape(2, -1).sum(axis=0)
    # Along the diagonal of axes i and j the curvature is (Hᵢᵢ + Hⱼⱼ)/2 + Hᵢⱼ.
    mixed = directional[dim:] - (directional[i] + directional[j]) / 2
    curvature = jnp.diag(directional[:dim]).at[i, j].set(mixed).at[j, i].set(mixed)
    curvatures, axes = lapack.eigh(curvature)
    ends = top + jnp.vstack([axes.T, -axes.T]) / 2
    difference = np.hstack([np.eye(dim), -np.eye(dim)])
    ends_cov = jnp.einsum("k,kij->ij", weights, model.covariances(ends, ends))
    gradient_cov = difference @ ends_cov @ difference.T
    return (
        jnp.nan_to_num(curvatures, nan=1.0),
        jnp.where(jnp.isnan(axes), np.eye(dim), axes),
        jnp.asarray(gradient_cov),
    )


def _fitted_top(
    value: Float[Array, ""],
    noise: Float[Array, ""],
    unit: Float[Array, ""],
    frame: Float[Array, "dim dim"],
    curvatures: Float[Array, " dim"],
    gradient_cov: Float[Array, "dim dim"],
) -> QuadraticTop:
    """The maximum as the search reports it, from a `frame` along the principal axes.

    With the curvature H and the gradient's covariance G, the maximiser has the covariance H⁻¹GH⁻¹.
    That is added to the inverse curvature (unit·H)⁻¹, and loses unit·tr(H⁻¹G)/2 on average.
    """
    H = jnp.diag(jnp.maximum(curvatures, _LEAST_CURVATURE))
    curvature = unit * frame.T @ H @ lapack.inv(H + unit * gradient_cov) @ H @ frame
    # Along a flat axis the loss is that over the frame's width.
    gradient_variances = jnp.diag(gradient_cov)
    losses = gradient_variances / jnp.maximum(curvatures, jnp.sqrt(gradient_variances))
    shortfall = unit * losses.sum() / 2
    return QuadraticTop(value, noise, curvature, shortfall)
