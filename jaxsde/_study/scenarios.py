"""The scenarios and methods of Xu, Lu and Bar-Shalom, and the box experiment on their bound."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxsde._estimate.methods.bo import EnsembleBO
from jaxsde._estimate.methods.em import EM
from jaxsde._estimate.methods.mle import MLE, SteadyStateMLE
from jaxsde._estimate.problem import Method
from jaxsde._models.entries import free_entries, named_entries
from jaxsde._models.free import Free, Parameter
from jaxsde._models.linear import LinearSDE
from jaxsde._models.model import Model
from jaxsde._models.named import CAR, OU
from jaxsde._study.labels import labels_of
from jaxsde._study.result import MonteCarlo
from jaxsde._trust.bounds import crlb

ENSEMBLE = "bo"
KERNELS = ("rbf", "matern32", "matern52")
METHODS: dict[str, Method] = {
    ENSEMBLE: EnsembleBO(kernels=KERNELS, polish=False),
    **{f"bo-{kernel}": EnsembleBO(kernels=kernel, polish=False) for kernel in KERNELS},
    "steady-mle": SteadyStateMLE(),
    "paper-em": EM.paper(),
    "mle": MLE(),
    "em": EM(),
    "paper-bo": EnsembleBO.paper(),
}

LOWEST, HIGHEST = 1e-4, 10.0  # the paper's box, for every parameter

BOX_SCENARIO = "a"
BOX_METHODS = (ENSEMBLE, "mle")
BOX_HALF_WIDTHS = (0.05, 0.15, 0.3, 0.6, 0.9)  # as shares of the true values
# The centre of the rate's box, as a multiple of the true rate, for each half width.
BOX_PLACEMENTS = {
    "centred": lambda half_width: 1.0,
    "off-centre": lambda half_width: 1 + 0.8 * half_width,  # the truth is a tenth of the way in
    "wrong-guess": lambda half_width: 1.5,
}


class PerStepOU(Model):
    """An OU process in the paper's terms: Q is the variance that one step of `dt` adds."""

    dt: Parameter
    a: Parameter
    Q: Parameter
    R: Parameter

    def sde(self) -> LinearSDE:
        psd = 2 * self.a * self.Q / -jnp.expm1(-2 * self.a * self.dt)
        return LinearSDE([[-self.a]], psd=psd, obs_var=self.R)


class Scenario(NamedTuple):
    truth: Model
    free: Model
    n: int
    dt: float
    per_step: bool = False  # whether an OU truth is reported as a, Q and R

    def reported(self, result: MonteCarlo) -> MonteCarlo:
        """The result in the paper's parameters. A derived Q has no standard error."""
        if not self.per_step:
            return result
        runs = {
            method: own
            | {"estimate": _per_step(own["estimate"], self.dt)}
            | {"standard_error": own["standard_error"] * np.array([[1, np.nan, 1]])}
            for method, own in result.runs.items()
        }
        return dataclasses.replace(result, truth=self._per_step_truth(), runs=runs)

    def bounds(self) -> dict[str, float]:
        """The Cramér–Rao bound of each reported parameter."""
        truth, free = labels_of(self.truth, self.free).truth, self.free
        if self.per_step:
            truth = PerStepOU(self.dt, **self._per_step_truth())
            free = PerStepOU(self.dt, Free(), Free(), Free())
        bounds = named_entries(crlb(truth, n=self.n, dt=self.dt, free=free))
        return {name: float(bounds[name]) for name in free_entries(free)}

    def _per_step_truth(self) -> dict[str, float]:
        values = np.array(list(named_entries(self.truth).values())[:3])
        return dict(zip("aQR", _per_step(values, self.dt).tolist(), strict=True))


def _per_step(values: np.ndarray, dt: float) -> np.ndarray:
    """(rate, psd, obs_var) on the last axis, as (a, Q, R)."""
    rate, psd, obs_var = np.moveaxis(values, -1, 0)
    return np.stack([rate, psd * -np.expm1(-2 * rate * dt) / (2 * rate), obs_var], axis=-1)


def _first_order(a: float, Q: float, R: float, dt: float) -> Scenario:
    truth = OU(a, 2 * a * Q / -np.expm1(-2 * a * dt), R, mean=0.0)
    # The paper's EM takes only OU, so psd is searched. Q is within 10% of psd·dt all over the box.
    box, psd_box = Free(LOWEST, HIGHEST), Free(LOWEST / dt, HIGHEST / dt)
    return Scenario(truth, OU(box, psd_box, box, mean=0.0), round(10 / dt), dt, per_step=True)


def _second_order(a0: float, a1: float, psd: float, R: float, highest_psd: float) -> Scenario:
    box = Free(LOWEST, HIGHEST)
    free = CAR([box, box], Free(LOWEST, highest_psd), box, mean=0.0)
    return Scenario(CAR([a0, a1], psd, R, mean=0.0), free, 1000, 0.01)


SCENARIOS = {
    "a": _first_order(2.0, 0.04, 0.1, dt=0.01),
    "b": _first_order(1.0, 0.03, 0.05, dt=0.01),
    "c": _first_order(5.0, 0.03, 0.05, dt=0.01),
    "d": _first_order(2.0, 0.02, 0.2, dt=0.005),
    "e": _second_order(3.0, 5.0, 0.02, 0.05, HIGHEST),
    "f": _second_order(7.0, 2.0, 0.02, 0.06, HIGHEST),
    "e-strong": _second_order(3.0, 5.0, 200.0, 0.05, 1e4),
    "f-strong": _second_order(2.0, 7.0, 200.0, 0.06, 1e4),
}


def scenario_key(name: str, seed: int) -> PRNGKeyArray:
    """Each scenario has data of its own, whichever others are run."""
    return jax.random.fold_in(jax.random.key(seed), list(SCENARIOS).index(name))


def boxed(placement: str, half_width: float) -> Scenario:
    """A scenario whose estimators are told about the truth, by a box drawn around it."""
    scenario = SCENARIOS[BOX_SCENARIO]
    rate, psd, obs_var, mean = named_entries(scenario.truth).values()

    def box(value: float, centre: float = 1.0) -> Free:
        return Free(value * (centre - half_width), value * (centre + half_width))

    rate_box = box(rate, BOX_PLACEMENTS[placement](half_width))
    return scenario._replace(free=OU(rate_box, box(psd), box(obs_var), mean))
