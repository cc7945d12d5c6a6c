"""A fit whose approximate likelihood is wrong, or cannot be checked, does not say "converged"."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.distributions import Normal
from scipy.special import logsumexp
from scipy.stats import norm

import jaxsde
from jaxsde import Free, NonlinearSDE, Series, Status
from jaxsde._estimate.result import approximation_of
from jaxsde._reports.findings import Uncertainty, examine, findings_to_json

TIMES = np.array([0.25, 0.5, 1.0, 2.0, 4.0, 8.0, 12.0, 24.0])


def concentration(log_absorption, t, xp=jnp):
    """One compartment with absorption, and an elimination rate of 0.08."""
    absorption = xp.exp(log_absorption)
    return 10 * (xp.exp(-0.08 * t) - xp.exp(-(absorption + 0.08) * t))


class Absorption(jaxsde.Model):
    """Each subject's log rate of absorption is a constant state."""

    typical: float = Free(start=0.4)
    spread: float = 0.0
    obs_var: float = 0.0

    def sde(self):
        return NonlinearSDE(
            lambda x, u, t: 0 * x,
            0.0,
            output=lambda x, u, t: concentration(x[0], t),
            obs_var=self.obs_var,
            initial_mean=self.typical,
            initial_cov=self.spread**2,
        )


def subjects(spread, obs_var):
    rng = np.random.default_rng(0)
    clean = concentration(rng.normal(0.4, spread, (12, 1)), TIMES[None], np)
    return [Series(y, t=TIMES) for y in rng.normal(clean, obs_var**0.5)]


def by_quadrature(model, many):
    scores, step = np.linspace(-7, 7, 20_001, retstep=True)
    grid = float(model.typical) + float(model.spread) * scores
    curves = concentration(grid[:, None], TIMES[None], np)
    sd = float(model.obs_var) ** 0.5
    prior = norm.logpdf(scores) + np.log(step)
    each = [norm.logpdf(np.asarray(one.y)[None], curves, sd).sum(axis=1) for one in many]
    return logsumexp(np.array(each) + prior[None], axis=1).sum()


def fitted(spread, obs_var):
    return jaxsde.fit(Absorption(spread=spread, obs_var=obs_var), subjects(spread, obs_var))


@pytest.fixture(scope="module")
def biased():
    return fitted(1.5, 0.05)


def test_a_good_approximation_converges():
    result = fitted(0.1, 0.25)
    exact = by_quadrature(result.model, result.series)
    assert abs(result.log_likelihood - exact) < 0.2
    assert result.status == Status.CONVERGED
    assert abs(approximation_of(result).by_particles - exact) < 0.5


def test_a_bad_approximation_is_unverified(biased):
    exact = by_quadrature(biased.model, biased.series)
    assert abs(biased.log_likelihood - exact) > 5
    assert biased.status == Status.UNVERIFIED
    assert "failed its check" in biased.message
    assert abs(approximation_of(biased).by_particles - exact) < 1.5


def test_an_approximation_that_particles_cannot_judge_is_unverified():
    result = fitted(0.02, 1e-12)
    assert result.status == Status.UNVERIFIED
    assert "could not be checked" in result.message


@pytest.mark.slow
def test_the_summary_and_json_explain_an_unverified_fit(biased):
    text = " ".join(jaxsde.summary(biased, method="wald").split())
    assert "failed its check" in text
    assert "The fit converged" not in text
    findings = examine(biased, Uncertainty(jaxsde.intervals(biased, method="wald"), "wald", 0.95))
    document = findings_to_json(findings)
    assert document["status"] == "unverified"
    assert document["approximation"]["is_doubtful"]


@pytest.mark.slow
def test_a_traced_fit_gets_the_same_verdict(biased):
    status = jax.jit(lambda many: jaxsde.fit(biased.free, many).status)(biased.series)
    assert status == Status.UNVERIFIED


@pytest.mark.slow
def test_a_posterior_on_a_bad_approximation_says_so(biased):
    model = Absorption(Free(prior=Normal(0.4, 1.0)), spread=1.5, obs_var=0.05)
    posterior = jaxsde.sample_posterior(model, biased.series, jax.random.key(0), 10, 10, 1)
    assert "failed its check" in posterior.message
