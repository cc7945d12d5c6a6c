"""The Kalman filter as an associative scan over time, in O(log n) depth.

A run of samples is summarised as a function of the state x before it. Given x and the samples, the
state after the run is N(A·x + b, C), and the samples have the log density ηᵀx - xᵀJx/2 plus a
constant. With M = (I + C₁·J₂)⁻¹, a first run and a second join into

    A = A₂·M·A₁
    b = A₂·M·(b₁ + C₁·η₂) + b₂        η = (M·A₁)ᵀ·(η₂ - J₂·b₁) + η₁
    C = A₂·M·C₁·A₂ᵀ + C₂              J = (M·A₁)ᵀ·J₂·A₁ + J₁

The join is associative, so a parallel scan (`prefixes.py`) gives the run up to each sample. The
first sample's element has A = 0 and holds the prior, so b and C are then the filtered moments.

Unlike in the paper, a sample's element comes from the ordinary update, `kalman.update`. So it takes
missing outputs and the diffuse columns of the mean as every other filter does. Joins can lose
digits that a sequential filter keeps, so each caller of the scan checks it against plain steps: the
likelihood (`blocks.py`) with `checked_steps`, and `square_root/forward.py` with factored ones.
`covariance/riccati.py` also uses `one_sample` and `join`, with no such check. `is_worthwhile` tells
`_filters/linear.py` and `_study/experiment.py` when the scan pays.

Source: S. Särkkä and Á. F. García-Fernández (2021), "Temporal parallelization of Bayesian
smoothers", IEEE Transactions on Automatic Control 66(1).
"""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxsde._core import kalman
from jaxsde._core.kalman import GaussianState, Innovations, Measurements, Transition
from jaxsde._core.parallel.prefixes import prefixes
from jaxsde._numerics.platform import is_accelerated
from jaxsde._numerics.small import diagonal, matmul, outer, solve

T = TypeVar("T")

# The scan does more arithmetic than a sequential filter, so it pays only for at least so many rows
# and at most so many series. Both were chosen from timings on an H100.
_LEAST_ROWS = 10_000
_MOST_SERIES = 32
# The scan and a plain step must agree to a relative tolerance of slack·eps^_TOLERANCE_EXPONENT, and
# never worse than _LOOSEST_TOLERANCE. Means may also differ by _MEAN_ROUNDING times eps of their
# largest size. These are empirical choices: tighter ones would hand over sound results.
_TOLERANCE_EXPONENT = 0.6
_LOOSEST_TOLERANCE = 1e-2
_MEAN_ROUNDING = 64


class ScanElement(NamedTuple):
    """A run of samples, as a function of the state x before it.

    The state after it is N(A·x + b, C), and its samples have the log density ηᵀx - xᵀJx/2 plus a
    constant. `b` and `eta` have a column for each column of the mean.
    """

    A: Float[Array, "d d"]
    b: Float[Array, "d columns"]
    C: Float[Array, "d d"]
    eta: Float[Array, "d columns"]
    J: Float[Array, "d d"]


def is_worthwhile(n_series: int, n_rows: int) -> bool:
    """Whether an accelerator would idle in a sequential filter. A large batch fills it anyway."""
    return is_accelerated() and n_rows >= _LEAST_ROWS and n_series <= _MOST_SERIES


def one_sample(
    A: Float[Array, "d d"],
    arrival: GaussianState,
    H: Float[Array, "outputs d"],
    sample: Measurements,
) -> ScanElement:
    """The element of one step and the sample that follows it.

    Before the sample, the state is A·x plus the Gaussian `arrival`. The ordinary update does the
    rest, with the dependence on x carried as further columns of the mean.
    """
    columns = arrival.mean.shape[1]
    augmented = GaussianState(jnp.hstack([arrival.mean, A]), arrival.cov)
    state, innovations = kalman.update(augmented, H, sample)
    gram = matmul(innovations.value.T, innovations.value / innovations.variance[:, None])
    return ScanElement(
        state.mean[:, columns:],
        state.mean[:, :columns],
        state.cov,
        -gram[columns:, :columns],
        gram[columns:, columns:],
    )


def join(first: ScanElement, second: ScanElement) -> ScanElement:
    """The element of two runs, the first of which comes just before the second."""
    identity = jnp.eye(len(first.A))
    M = solve(identity + matmul(first.C, second.J), identity)
    forward = matmul(second.A, M)
    backward = matmul(M, first.A).T
    C = matmul(matmul(forward, first.C), second.A.T) + second.C
    J = matmul(matmul(backward, second.J), first.A) + first.J
    return ScanElement(
        A=matmul(forward, first.A),
        b=matmul(forward, first.b + matmul(first.C, second.eta)) + second.b,
        C=(C + C.T) / 2,
        eta=matmul(backward, second.eta - matmul(second.J, first.b)) + first.eta,
        J=(J + J.T) / 2,
    )


def predictions(
    start: GaussianState,
    H: Float[Array, "outputs d"],
    samples: Measurements,
    transition: Transition,
) -> GaussianState:
    """The state at each sample, given those before it. `transition` has a time axis."""
    transition = jax.vmap(Transition.held)(transition)

    def arriving(first: T, leaving: T) -> T:
        """Shift what leaves each row to the row where it arrives, with `first` at row 0."""
        return jax.tree.map(lambda x, rows: jnp.concatenate([x[None], rows[:-1]]), first, leaving)

    from_zero = jax.vmap(kalman.predict, (None, 0))(jax.tree.map(jnp.zeros_like, start), transition)
    A = arriving(jnp.zeros_like(start.cov), transition.A)
    elements = jax.vmap(one_sample, (0, 0, None, 0))(A, arriving(start, from_zero), H, samples)
    runs = prefixes(join, elements)
    filtered = GaussianState(runs.b, runs.C)
    return arriving(start, jax.vmap(kalman.predict)(filtered, transition))


def checked_steps(
    start: GaussianState,
    H: Float[Array, "outputs d"],
    samples: Measurements,
    transition: Transition,
    slack: Float[Array, ""],
) -> tuple[GaussianState, Innovations, Bool[Array, ""], Float[Array, "n outputs columns"]]:
    """Run the scan, and check that one plain Kalman step from each prediction gives the next.

    Joins can lose digits that a plain filter keeps, as with little noise at a high order. `slack`
    multiplies the tolerance.

    Returns:
        The predicted states, their innovations, whether every step agrees with the scan, and the
        absolute difference between the two in each innovation.
    """
    predicted = predictions(start, H, samples, transition)
    updated, innovations = jax.vmap(kalman.update, (0, None, 0))(predicted, H, samples)
    stepped = jax.vmap(kalman.predict)(updated, transition)
    eps = jnp.finfo(H.dtype).eps
    tolerance = jnp.minimum(slack * eps**_TOLERANCE_EXPONENT, _LOOSEST_TOLERANCE)

    # Each column of the mean has its own units. So its tolerance is scaled by the mean square of
    # its standardised innovations, which is taken as at least 1 for the data's column.
    column_scales = (innovations.value**2 / innovations.variance[..., None]).mean(axis=(0, 1))
    column_scales = jnp.maximum(column_scales, jnp.eye(len(column_scales))[0])
    rounding = _MEAN_ROUNDING * eps * jnp.abs(predicted.mean).max(axis=0)

    def is_near(
        difference: Float[Array, "k columns"],
        variances: Float[Array, " k"],
        rounding: Float[Array, "k columns"],
    ) -> Bool[Array, ""]:
        return (difference**2 <= tolerance**2 * outer(variances, column_scales) + rounding**2).all()

    def agree(
        from_step: GaussianState,
        from_scan: GaussianState,
        sample: Measurements,
        scanned: Innovations,
    ) -> tuple[Bool[Array, ""], Float[Array, "outputs columns"]]:
        variances = diagonal(from_scan.cov)
        v, S, _ = kalman.update(from_step, H, sample)[1]
        loadings = jnp.stack([sample.loading(H, j) for j in range(len(H))])
        cov_difference = from_step.cov - from_scan.cov
        is_same = (
            (cov_difference**2 <= tolerance**2 * outer(variances, variances)).all()
            & is_near(from_step.mean - from_scan.mean, variances, rounding)
            & (jnp.abs(S - scanned.variance) <= tolerance * S).all()
            & is_near(v - scanned.value, S, matmul(jnp.abs(loadings), rounding))
        )
        return is_same, jnp.abs(v - scanned.value)

    later = jax.tree.map(lambda x: x[1:], (predicted, samples, innovations))
    is_same, difference = jax.vmap(agree)(jax.tree.map(lambda x: x[:-1], stepped), *later)
    return (
        predicted,
        innovations,
        is_same.all(),
        jnp.pad(lax.stop_gradient(difference), [(1, 0), (0, 0), (0, 0)]),
    )
