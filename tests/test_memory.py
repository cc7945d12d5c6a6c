"""Work that cannot fit in memory is refused with its size, before anything is allocated."""

import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.distributions import HalfNormal

import jaxsde
from jaxsde import OU, Free, InputError, LinearSDE, NonlinearSDE, Particles, Series
from jaxsde._core.nonlinear import engines
from jaxsde._core.square_root import smoother
from jaxsde._numerics import memory

KEY = jax.random.key(0)
MODEL = OU(0.5, 1.0, 0.1, 0.0)
SWARM = MODEL + Particles(10**7)
ROWS = Series(np.zeros(1000), dt=1.0)
LONG = Series(np.zeros(2_000_000), dt=1.0)
WIDE = LinearSDE(-np.eye(32), np.eye(32), np.ones((1, 32)), np.eye(32), obs_var=0.1)
CURVED = NonlinearSDE(lambda x, u, t: -(x**3), 1.0, obs_var=0.1, initial_mean=np.zeros(32))
WITH_PRIOR = OU(Free(prior=HalfNormal(1.0)), 1.0, 0.1, 0.0)


@pytest.fixture
def sixteen_gigabytes(monkeypatch):
    monkeypatch.setattr(memory, "capacity", lambda: 16e9)


def traced(work):
    """So that a missing refusal fails the test, and does not take the machine's memory."""
    jax.make_jaxpr(lambda: jax.tree.leaves(work()))()


@pytest.mark.parametrize(
    ("work", "words"),
    [
        (lambda: jaxsde.smooth(SWARM, ROWS), "1,000 rows with 10,000,000 particles .* 360 GB"),
        (lambda: jaxsde.predict(SWARM, ROWS, [3.5]), "10,000,000 particles .* 200 GB"),
        (lambda: jaxsde.sample_states(SWARM, ROWS, KEY), "10,000,000 particles .* 200 GB"),
        (lambda: jaxsde.smooth(MODEL + Particles(10**5), [ROWS] * 20), "20 times at once.* 74 GB"),
        (lambda: jaxsde.log_likelihood(CURVED + Particles(10**7), ROWS), "32 states .* 174 GB"),
        (lambda: jaxsde.filter_init(CURVED + Particles(10**7)), "32 states .* 174 GB"),
        (lambda: jaxsde.smooth(WIDE, LONG), "2,000,000 rows of 32 states .* 33 GB"),
        (lambda: jaxsde.kalman_filter(WIDE, LONG), "2,000,000 rows of 32 states .* 33 GB"),
        (lambda: jaxsde.kalman_filter(CURVED, LONG), "2,000,000 rows of 32 states .* 49 GB"),
        (lambda: jaxsde.simulate(WIDE, KEY, 10**8, 1.0), "100,000,000 samples .* 53 GB"),
        (lambda: jaxsde.sample_posterior(WITH_PRIOR, ROWS, KEY, 10**7, 10, 1000), "160 GB"),
    ],
)
def test_a_refusal_names_the_size(sixteen_gigabytes, work, words):
    with pytest.raises(InputError, match=f"{words} of memory, and there is 16 GB"):
        traced(work)


def test_each_level_of_vmap_counts(sixteen_gigabytes):
    def work(x):
        memory.require_room(1e8, "Summing", "do less", x)
        return x.sum()

    twice = jax.vmap(jax.vmap(jax.jit(jax.grad(work))))
    assert (twice(jnp.zeros((4, 4, 3))) == 1).all()
    with pytest.raises(InputError, match="20 GB"):
        twice(jnp.zeros((5, 5, 3)))


@pytest.mark.parametrize(
    ("model", "verb"),
    [
        (MODEL + Particles(3001), jaxsde.smooth),
        (jaxsde.CAR([1.0, 3.0, 3.0], 1.0, 0.1, 0.0), jaxsde.kalman_filter),
    ],
)
def test_no_more_is_counted_than_xla_takes(monkeypatch, model, verb):
    counted = []
    for module in (smoother, engines):
        monkeypatch.setattr(module, "require_room", lambda count, *_: counted.append(8 * count))
    taken = jax.jit(verb).lower(model, ROWS).compile().memory_analysis()
    assert max(counted) <= taken.temp_size_in_bytes + taken.output_size_in_bytes


def test_work_on_the_cpu_is_held_to_the_hosts_memory_beside_a_gpu(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    with jax.default_device(jax.local_devices(backend="cpu")[0]):
        assert 0 < memory.capacity() <= os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
