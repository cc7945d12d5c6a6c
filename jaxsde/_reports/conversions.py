"""Hand a linear model to `scipy.signal` or python-control, and a posterior to ArviZ.

The libraries are imported only when they are called for. The last two are optional extras.
"""

import importlib
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jaxsde._errors import InputError
from jaxsde._estimate.result import FitResult
from jaxsde._models.extent import shape_of_system
from jaxsde._models.model import Model
from jaxsde._numerics.platform import prefers_cpu
from jaxsde._trust.posterior import Posterior
from jaxsde._trust.responses.bands import model_of
from jaxsde._trust.responses.plant import Plant, plant_of, require_inputs

# An eigenvalue of the noises' correlation matrix below this is 0, but for rounding.
_RANK_TOLERANCE = 1e-13


@prefers_cpu
def to_scipy(model: Model | FitResult, *, noise: bool = False) -> Any:
    """The continuous-time `scipy.signal.StateSpace` from a linear model's inputs to its outputs.

    It has those of the model's states that lie between an input and an output, in their order. The
    mean, trends, seasons, measurement noise and the parameters' uncertainty are left out. SciPy's
    frequencies are in radians per unit of time.

    Args:
        noise: keep every state, and add the process noise as further inputs, after the model's own.
            They are independent white noises, each with a two-sided density of 1.

    Examples:
        >>> lag = jaxsde.to_scipy(jaxsde.LinearSDE([[-0.5]], B=[[2.0]]))
        >>> print(lag.A, lag.B, lag.C, lag.D)
        [[-0.5]] [[2.]] [[1.]] [[0.]]
    """
    from scipy.signal import StateSpace

    plant = _exported(model, noise)
    return StateSpace(plant.F, plant.B, plant.H, plant.D)


@prefers_cpu
def to_control(model: Model | FitResult, *, noise: bool = False) -> Any:
    """The system of `to_scipy`, as a `control.StateSpace`. It needs the extra `control`."""
    plant = _exported(model, noise)
    return _library("control").ss(plant.F, plant.B, plant.H, plant.D, dt=0)


@prefers_cpu
def to_arviz(posterior: Posterior) -> Any:
    """The draws of `sample_posterior`, by chain and draw, for ArviZ. It needs the extra `arviz`.

    The result has the one group `posterior`, with a variable for each name in `.samples`. It is an
    `InferenceData` before ArviZ 1.0, and an `xarray.DataTree` from then on.
    """
    if not isinstance(posterior, Posterior):
        raise InputError(
            f"This takes the result of sample_posterior, not a {type(posterior).__name__}."
        )
    arviz = _library("arviz")
    draws = {name: np.array(values) for name, values in posterior.samples.items()}
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(posterior=draws)
    return arviz.from_dict({"posterior": draws})


def _exported(fitted: Model | FitResult, noise: bool) -> Plant:
    """The plant in arrays of its own, with the noises among its inputs if they are asked for."""
    model = model_of(fitted)
    with jax.core.eval_context():
        plant = Plant(*map(np.array, plant_of(model)))
    if shape_of_system(model).n_inputs or not noise:
        require_inputs(model, "pass noise=True for the filter that shapes its noise")
    if plant.delay.any():
        raise InputError(
            "A StateSpace has no place for a Delay: convert the other parts alone, and add the "
            "dead time there, as with control.pade."
        )
    if not noise:
        return plant.without_noise()
    L = _root(plant.W)
    if not L.size and not plant.D.size:
        raise InputError("This model has neither inputs nor process noise: add one of them.")
    D = np.pad(plant.D, [(0, 0), (0, L.shape[1])])
    return plant._replace(B=np.hstack([plant.B, L]), D=D, delay=np.zeros(D.shape[1]))


def _root(W: Float[np.ndarray, "d d"]) -> Float[np.ndarray, "d rank"]:
    """L with L·Lᵀ = W, by Cholesky's columns. Independent noises keep a column each, in order."""
    columns = []
    rest = W
    for i in range(len(W)):
        if rest[i, i] > _RANK_TOLERANCE * W[i, i]:
            columns.append(rest[i] / np.sqrt(rest[i, i]))
            rest = rest - np.outer(columns[-1], columns[-1])
    return np.reshape(columns, (len(columns), len(W))).T


def _library(name: str) -> Any:
    """An optional library, whose extra has the same name."""
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError as error:
        if error.name != name:  # it is there, but broken
            raise
        raise InputError(
            f'This needs the extra "{name}": install it with pip install ".[{name}]".'
        ) from None
