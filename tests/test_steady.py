"""The steady-state likelihood, its gradient and its information, against a dense Gaussian."""

import numpy as np
import oracle
import pytest
import scipy.linalg
import scipy.optimize
from numpy.testing import assert_allclose

from jaxsde._filters.steady.evaluator import SteadyLikelihood
from jaxsde._filters.steady.form import SystemArrays
from jaxsde._filters.steady.runs import Run
from jaxsde._numerics import matrix_equations
from jaxsde._optimize.quasi_newton import Box, StoppingRule
from jaxsde._optimize.scoring import scored_maximum


def square(rng, size, rank):
    root = rng.normal(size=(size, rank))
    return root @ root.T


def random_system(rng, d, m, k):
    F = rng.normal(size=(d, d))
    F -= (np.linalg.eigvals(F).real.max() + rng.uniform(0.05, 1)) * np.eye(d)
    has_noiseless_output = d >= m and rng.random() < 0.3
    return SystemArrays(
        F=F,
        W=square(rng, d, d if has_noiseless_output else rng.integers(d + 1)),
        H=rng.normal(size=(m, d)),
        R=square(rng, m, m - 1 if has_noiseless_output else m + 1),
        mean=rng.normal(size=m),
        B=rng.normal(size=(d, k)),
        D=rng.normal(size=(m, k)),
        delay=rng.uniform(0, 2, k) * (rng.random(k) < 0.7),
        W_past=square(rng, d, rng.integers(2)),
    )


def dense_moments(system, u, step):
    """The mean and covariance of all outputs. The mean is a sum of delayed step responses."""
    F, W, H, R, mean, B, D, delay, W_past = system
    n = len(u)
    t = step * np.arange(n)
    gain = D - H @ np.linalg.solve(F, B)
    expected = np.tile(mean + gain @ u[0], (n, 1))
    for row, i in np.ndindex(n - 1, len(delay)):
        for later in np.flatnonzero(t >= t[row + 1] + delay[i]):
            decay = scipy.linalg.expm(F * (t[later] - t[row + 1] - delay[i]))
            response = gain[:, i] + H @ decay @ np.linalg.solve(F, B[:, i])
            expected[later] += (u[row + 1, i] - u[row, i]) * response
    left = oracle.lyapunov(F, W_past)
    decays = [scipy.linalg.expm(F * time) for time in t]
    states = oracle.state_cov(F, t, [oracle.lyapunov(F, W) + A @ left @ A.T for A in decays])
    seen = np.kron(np.eye(n), H)
    return expected.ravel(), seen @ states @ seen.T + np.kron(np.eye(n), R)


def dense_log_likelihood(system, run):
    total = 0
    for y, known in zip(run.y.swapaxes(0, 1), run.known.swapaxes(0, 1), strict=True):
        mean, cov = dense_moments(system, known[:, 1:], run.step)
        error = y.ravel() - mean
        total -= (error @ np.linalg.solve(cov, error) + np.linalg.slogdet(2 * np.pi * cov)[1]) / 2
    return total


def random_run(rng, n, n_series, m, k):
    known = np.dstack([np.ones((n, n_series, 1)), rng.normal(size=(n, n_series, k))])
    return Run(rng.uniform(0.3, 1), rng.normal(size=(n, n_series, m)), known)


def random_directions(rng, system, count):
    """Directions that keep each covariance one, and each delay from becoming negative."""
    moves = SystemArrays(*(rng.normal(size=(count, *x.shape)) for x in system))
    relative = {name: getattr(moves, name) @ getattr(system, name) for name in ("W", "R", "W_past")}
    covariances = {name: x + x.mT for name, x in relative.items()}
    return moves._replace(delay=moves.delay * system.delay, **covariances)


def moved(system, directions, i, size):
    return SystemArrays(*(x + size * dx[i] for x, dx in zip(system, directions, strict=True)))


@pytest.mark.parametrize("seed", range(30))
def test_value_and_gradient_are_those_of_the_dense_gaussian(seed):
    rng = np.random.default_rng(seed)
    d, m, k = rng.integers([1, 1, 0], [5, 4, 3])
    system = random_system(rng, d, m, k)
    runs = [random_run(rng, rng.integers(1, 12), rng.integers(1, 3), m, k) for _ in range(2)]

    def dense(system):
        return sum(dense_log_likelihood(system, run) for run in runs)

    likelihood = SteadyLikelihood(system, runs)
    assert_allclose(likelihood.value, dense(system), 1e-8)
    direction = random_directions(rng, system, 1)
    slope = sum((g * dx[0]).sum() for g, dx in zip(likelihood.gradient(), direction, strict=True))
    up, down = (dense(moved(system, direction, 0, size)) for size in (1e-6, -1e-6))
    assert_allclose(slope, (up - down) / 2e-6, 1e-4)


def assert_is_fishers_on_average(system, directions, n, n_series, is_guide, tolerance):
    rng = np.random.default_rng(0)
    u = rng.normal(size=(n, len(system.delay)))
    mean, cov = dense_moments(system, u, 0.5)
    ups = [dense_moments(moved(system, directions, i, 1e-6), u, 0.5) for i in range(3)]
    d_mean = np.array([up[0] - mean for up in ups]) / 1e-6
    relative = np.linalg.solve(cov[None], np.array([up[1] - cov for up in ups]) / 1e-6)
    fisher = d_mean @ np.linalg.solve(cov, d_mean.T) + np.einsum("iab,jba", relative, relative) / 2

    y = rng.multivariate_normal(mean, cov, n_series, method="cholesky").reshape(n_series, n, -1)
    known = np.tile(np.column_stack([np.ones(n), u])[:, None], (1, n_series, 1))
    likelihood = SteadyLikelihood(system, [Run(0.5, y.swapaxes(0, 1), known)])
    ours = likelihood.information(directions, is_guide) / n_series
    sizes = np.sqrt(np.outer(fisher.diagonal(), fisher.diagonal()))
    assert_allclose(ours / sizes, fisher / sizes, atol=tolerance)


@pytest.mark.parametrize("is_guide", [False, True])
@pytest.mark.parametrize(("n", "k"), [(3, 2), (120, 0), (80, 1)])
def test_the_information_is_fishers_on_average(n, k, is_guide):
    rng = np.random.default_rng(5)
    system = random_system(rng, 3, 2, k)._replace(R=np.eye(2), W=np.eye(3))
    system = system._replace(W_past=k * np.eye(3))
    directions = random_directions(rng, system, 3)
    assert_is_fishers_on_average(system, directions, n, 60_000 // n, is_guide, 0.04)


def test_the_information_holds_where_the_filter_never_forgets_its_start():
    # A slow pole beside a noise with no power at frequency 0.
    F = np.array([[0, 1], [-0.01, -1.0]])
    blank = random_system(np.random.default_rng(0), 2, 1, 0)
    system = blank._replace(F=F, W=np.diag([0, 1.0]), H=np.array([[1e-5, 1]]), R=np.zeros((1, 1)))
    directions = SystemArrays(*(np.zeros((3, *x.shape)) for x in system))
    directions.F[0, 1, 0] = 0.01
    directions.F[1, 1, 1] = 1
    directions.W[2, 1, 1] = 1
    assert_is_fishers_on_average(system._replace(W_past=0 * F), directions, 60, 4000, False, 0.05)


def test_an_unstable_or_degenerate_system_has_no_value():
    rng = np.random.default_rng(0)
    system = random_system(rng, 2, 1, 0)
    runs = [random_run(rng, 5, 1, 1, 0)]
    for changed in (
        {"F": np.eye(2)},
        {"F": np.full((2, 2), np.nan)},
        {"W": 0 * system.W, "R": 0 * system.R},
    ):
        likelihood = SteadyLikelihood(system._replace(**changed), runs)
        assert np.isnan(likelihood.value)
        assert np.isnan(likelihood.gradient().F).all()


def test_matrix_equations_agree_with_scipy_in_any_units():
    rng = np.random.default_rng(1)
    units = 10.0 ** rng.uniform(-4, 4, 4)
    F = random_system(rng, 4, 1, 0).F
    scaled = units[:, None] * F / units
    W = np.stack([square(rng, 4, 2), square(rng, 4, 4)])
    solved = matrix_equations.lyapunov(scaled, W * np.outer(units, units)) / np.outer(units, units)
    assert_allclose(solved, [scipy.linalg.solve_continuous_lyapunov(F, -x) for x in W], 1e-9)
    A, slopes = matrix_equations.exponential(9 * scaled, units[:, None] * W / units)
    assert_allclose(A / units[:, None] * units, scipy.linalg.expm(9 * F), 1e-9)
    expected = [scipy.linalg.expm_frechet(9 * F, x)[1] for x in W]
    assert_allclose(slopes / units[:, None] * units, expected, 1e-8)


def test_a_run_of_rejected_steps_does_not_end_the_scoring():
    def evaluate(x):
        # The information is far too small, so the damping must grow many times over.
        return -1e12 * x @ x / 2, -1e12 * x, lambda: np.eye(1)

    box = Box(np.full(1, -np.inf), np.full(1, np.inf))
    assert scored_maximum(evaluate, np.full(1, 1e-6), box, StoppingRule(100, 1e-6)).value > -1e-4


def test_scoring_follows_a_curved_ridge_to_a_bound():
    def residuals(x):
        return np.array([100 * (x[1] - x[0] ** 2), 1 - x[0], 30 * (x[2] - x[1])])

    def evaluate(x):
        J = np.array([[-200 * x[0], 100, 0], [-1, 0, 0], [0, -30, 30]])
        return -residuals(x) @ residuals(x) / 2, -J.T @ residuals(x), lambda: J.T @ J

    box = Box(np.full(3, -np.inf), np.array([np.inf, np.inf, 0.5]))
    start = np.array([-1.2, 1.0, 0.0])
    ours = scored_maximum(evaluate, start, box, StoppingRule(200, 1e-12))
    expected = scipy.optimize.least_squares(residuals, start, bounds=box[:2], gtol=1e-14).x
    assert_allclose(ours.x, expected, 1e-5)
    assert ours.x[2] == 0.5
    assert ours.n_evals < 100
