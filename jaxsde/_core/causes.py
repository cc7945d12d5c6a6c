"""Explain in words why a linear filter gave NaN.

A compiled filter cannot raise, so this runs on the host after a failure. It tests the possible
causes in turn, and returns the message of the first that applies. Most tests look at
the eigenvalues of F, or at the rank of the covariance of samples that have no noise.

A verb reaches it by way of `raise_if_nan` in `_verbs/refusals.py`, which asks the square-root
filter's `cause_of_failure`.
"""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxsde._core.initial import fused_stationary_part
from jaxsde._core.kalman import require_dates
from jaxsde._core.precision import has_well_conditioned_modes
from jaxsde._core.validity import fades_unseen, span_of
from jaxsde._models.linear import System
from jaxsde._models.series import Series

# These only choose the message. They refuse nothing that a filter has accepted.
_OVERFLOW = 300  # e-folds of a standard deviation; its square overflows float64 at about 355
_OUTGROWN = 10  # e-folds before the first sample; a little below the growth that is refused
_TINY = 1e-300  # keeps a division finite when F is 0
_RANK_TOLERANCE = 1e-12  # empirical: well above rounding, in a matrix with entries of at most 1


def cause_of_failure(system: System, records: list[Series], is_drawn: bool) -> str | None:
    """The message for the first cause that applies, or None if none does.

    `is_drawn` says that a simulation failed. That needs no density, so fewer causes apply.
    A model that needs dates, with a series that has none, raises its own error first.
    """
    system, records = jax.device_get((system, records))
    for series in records:
        require_dates(system, series)
    return next(_causes(system, records, is_drawn), None)


def _causes(system: System, records: list[Series], is_drawn: bool) -> Iterator[str]:
    """Yield a message for each cause. Take only the first: later tests assume that earlier pass."""
    # A matrix that is no covariance has become NaN by now, in `nan_unless_covariance`.
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(system)):
        yield (
            "The model's matrices are not finite, or its psd, obs_var or initial_cov is not "
            "symmetric and positive semi-definite: check its parameters, and the status of its fit."
        )
    if min(system.obs_var.min(), np.diag(system.W).min(), np.diag(system.initial_cov).min()) < 0:
        yield "The model has a negative variance: correct its obs_var, psd or initial_cov."
    if system.delay is not None and system.delay.min() < 0:
        yield "The time of a Delay must not be negative: correct it."
    stationary = system.has_start("stationary")
    if system.F[np.ix_(stationary, ~stationary)].any():
        yield "A stationary state is driven by one that is not: give it another start."
    balanced_drift = system.F[np.ix_(system.balanced, system.balanced)]
    if sum(system.balanced) < stationary.sum() and not np.linalg.det(balanced_drift):
        yield (
            'The states that start in "equilibrium" have no equilibrium by themselves: start the '
            'other stationary states in "equilibrium" too.'
        )
    spans = [float(span_of(series)) for series in records]
    slowest_rate = np.linalg.eigvals(system.F[np.ix_(stationary, stationary)]).real.max(
        initial=-np.inf
    )
    if slowest_rate < 0 and not has_well_conditioned_modes(system, jnp.asarray(max(spans))):
        yield (
            "The modes of F are so nearly parallel that the precision of its exponential is lost: "
            "write the model in axes in which F is triangular, or as a sum of smaller models."
        )
    if slowest_rate >= 0:
        yield (
            "The model is not stable, so it has no stationary law to start from: change it, or "
            'give an initial_cov or start="diffuse".'
        )
    for series in [] if is_drawn else records:
        yield from _samples_with_no_variance(system, series)
    rates = np.linalg.eigvals(system.F).real
    is_diffuse = "diffuse" in system.start and not is_drawn
    leads = []  # the time from each series' first row to its first sample
    for series, span in zip(records, spans, strict=True):
        is_empty = np.isnan(series.y).reshape(len(series.y), -1).all(axis=1)
        seen = np.asarray(series.t)[~is_empty]
        lead = seen[0] - series.t[0] if is_diffuse and len(seen) else 0
        leads.append(lead)
        edges = np.concatenate([series.t[:1], seen, series.t[-1:]])
        longest_gap = span if is_drawn else np.diff(edges).max()
        if max(rates.max() * longest_gap, -rates.min() * lead) > _OVERFLOW:
            yield (
                "The state overflows, as it grows exponentially over these times, or back before "
                "the first sample: keep nearer to the samples, "
                "or use a stable model with a stationary start."
            )
    if is_diffuse and any(fades_unseen(system, series) for series in records):
        yield (
            "A diffuse state decays beyond the precision of floats before enough samples have "
            "shown it: give it a stationary start, or drop the rows before those samples."
        )
    if not np.isfinite(fused_stationary_part(system)).all():
        yield "The time constants of F are too far apart for the precision: split the model."
    if max(leads) * rates.max() > _OUTGROWN:
        yield (
            "So long before the first sample, a mode that grows takes the precision of the "
            "others: keep nearer to the samples, or drop the empty rows before them."
        )


def _samples_with_no_variance(system: System, series: Series) -> Iterator[str]:
    """Yield a message for noiseless samples that the model, or others at their time, determine."""
    y = np.reshape(series.y, (len(series.y), -1))
    t = np.asarray(series.t)
    errors = 0 if series.yerr is None else np.reshape(series.yerr, y.shape)
    rows, outputs = np.nonzero(~np.isnan(y) & (system.obs_var[None] == 0) & (errors == 0))
    noisy = _reached(np.asarray(system.F), np.asarray(system.W))
    stationary = system.has_start("stationary")
    given = system.has_start("given")
    at_first = [noisy * stationary[:, None], system.initial_cov * np.outer(given, given)]
    at_first.append(np.diag(system.has_start("diffuse")) * np.abs(noisy).any(axis=1)[:, None])
    times, begins = np.unique(t[rows], return_index=True)
    # Test each set of noiseless outputs once. Going backwards leaves its earliest time.
    patterns = {
        (time == t[0], tuple(exact_outputs)): time
        for time, exact_outputs in zip(
            times[::-1], np.split(outputs, begins[1:])[::-1], strict=False
        )
    }
    for (is_first, exact_outputs), time in patterns.items():
        H = np.asarray(system.H)[list(exact_outputs)]
        if len(set(exact_outputs)) < len(exact_outputs):
            yield (
                f"Two samples at tied times ({time:g}) have no noise to tell them apart, so they "
                "have no density: raise obs_var, or drop one."
            )
        if _rank(H, np.hstack(at_first) if is_first else noisy) < len(H):
            yield (
                f"The model leaves a sample at time {time:g} no variance, and so no density, as "
                "neither the state's noise nor its own reaches it: raise obs_var, psd or "
                "initial_cov."
            )


def _reached(
    F: Float[np.ndarray, "d d"], W: Float[np.ndarray, "d d"]
) -> Float[np.ndarray, "d columns"]:
    """Columns that span the directions that noise reaches: the controllability matrix of (F, W)."""
    blocks = [W]
    for _ in F[1:]:
        blocks.append(F @ blocks[-1] / max(np.abs(F).max(), _TINY))
    return np.hstack(blocks)


def _rank(H: Float[np.ndarray, "rows d"], columns: Float[np.ndarray, "d k"]) -> int:
    """The rank of H·columns, scaled by its terms so that neither units nor rounding affect it."""
    product = H @ columns
    size = np.abs(H) @ np.abs(columns)
    for axis in (0, 1):
        largest = size.max(axis=axis, keepdims=True)
        product, size = (x / np.where(largest > 0, largest, 1) for x in (product, size))
    return int(np.linalg.matrix_rank(product, tol=_RANK_TOLERANCE))
