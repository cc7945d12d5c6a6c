"""Fisher scoring of a system on a `StandardRecord`, in NumPy and in coordinates that suit a search.

A model's own parameters are chosen to be read, and a search in them can stall where they are
singular. So the starts of `BlackBox` and `Modal` are first taken to their maximum in a `Chart`
(`general.py`, `modes.py`). That compiles nothing, so it also serves traced fits and `find_model`.

A chart searches a covariance as L·Lᵀ. The best one is often singular, and there its derivative in L
vanishes, and the information with it. The curvature that remains is -2·G on each column of L, where
G is the gradient in the covariance, so that is added.
"""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsde._estimate.subspace.record import StandardRecord
from jaxsde._filters.steady.evaluator import SteadyLikelihood
from jaxsde._filters.steady.form import SystemArrays
from jaxsde._numerics.blas import one_blas_thread
from jaxsde._numerics.matrix_equations import psd_root
from jaxsde._optimize.quasi_newton import Box, StoppingRule
from jaxsde._optimize.scoring import Curvature, Point, scored_maximum

_TANGENT_STEP = 1e-5  # of central differences: near the cube root of the machine epsilon


class Chart(abc.ABC):
    """Coordinates for systems: a named tuple of arrays, each of which may have leading axes.

    Attributes:
        first, lower, upper: the start and the bounds. A coordinate is searched only if its upper
            bound is above its lower one.
        uses_secants: as in `scored_maximum`.
    """

    first: Any
    lower: Any
    upper: Any
    uses_secants: ClassVar[bool] = False

    @abc.abstractmethod
    def system(self, at: Any) -> SystemArrays:
        """The system at a point, or at each of a stack of them."""

    @abc.abstractmethod
    def pulled_back(self, at: Any, gradient: SystemArrays) -> Any:
        """The gradient in the coordinates, from that in the system."""

    @abc.abstractmethod
    def folds(self, at: Any, gradient: SystemArrays) -> dict[str, Curvature]:
        """The curvature that squaring gives to the entries of each factor, by its name."""

    def idle_directions(self, at: Any) -> Any:
        """A stack of directions that change no likelihood, or None if there are none."""
        return None


class Climbed(NamedTuple):
    """Where a search ended, and the log-likelihood of the standard record there."""

    system: SystemArrays
    value: float
    at: Any  # in the coordinates of the chart


@one_blas_thread()
def climbed(
    record: StandardRecord,
    chart: Chart,
    stop: StoppingRule,
    is_hopeless: Callable[[list[float]], bool] = lambda _: False,
) -> Climbed:
    """The local maximum from the chart's start. Its value is -inf if that has no likelihood."""
    from scipy.linalg import block_diag

    first = chart.first
    numbers = _flat(first)
    chosen = np.flatnonzero(_flat(chart.lower) < _flat(chart.upper))
    ends = np.cumsum([x.size for x in first])[:-1]

    def point_at(z: Float[np.ndarray, "*stack p"]) -> Any:
        stack = z.shape[:-1]
        all_numbers = np.tile(numbers, (*stack, 1))
        all_numbers[..., chosen] = z
        pieces = zip(np.split(all_numbers, ends, axis=-1), first, strict=True)
        return type(first)(*(x.reshape(*stack, *like.shape) for x, like in pieces))

    def evaluate(z: Point) -> tuple[float, Point, Callable[[], Curvature]]:
        at = point_at(z)
        likelihood = SteadyLikelihood(chart.system(at), record.runs)
        gradient = likelihood.gradient()

        def information() -> Curvature:
            across = np.eye(len(z))
            if (idle := chart.idle_directions(at)) is not None:
                idle = _flat(idle, 1)[:, chosen]
                across = np.linalg.qr(idle.T, "complete")[0].T[len(idle) :]
            up = chart.system(point_at(z + _TANGENT_STEP * across))
            down = chart.system(point_at(z - _TANGENT_STEP * across))
            slopes = ((a - b) / (2 * _TANGENT_STEP) for a, b in zip(up, down, strict=True))
            matrix = likelihood.information(SystemArrays(*slopes), is_guide=True)
            folds = chart.folds(at, gradient)
            blocks = [folds.get(name, np.zeros((x.size,) * 2)) for name, x in at._asdict().items()]
            all_folds = block_diag(*(block for block in blocks if block.size))
            return across.T @ matrix @ across + all_folds[np.ix_(chosen, chosen)]

        return likelihood.value, _flat(chart.pulled_back(at, gradient))[chosen], information

    box = Box(_flat(chart.lower)[chosen], _flat(chart.upper)[chosen])
    optimum = scored_maximum(evaluate, numbers[chosen], box, stop, is_hopeless, chart.uses_secants)
    at = point_at(optimum.x)
    return Climbed(chart.system(at), float(optimum.value), at)


def fold_of(gradient: Float[np.ndarray, "k k"], n_columns: int) -> Curvature:
    """The positive part of the curvature in a factor's entries, from the gradient in its square."""
    root = psd_root(-2 * gradient)
    return np.kron(root @ root.T, np.eye(n_columns))


def unbounded(first: Any) -> tuple[Any, Any]:
    """Lower and upper bounds that leave every entry free."""
    return tuple(type(first)(*(np.full(x.shape, end) for x in first)) for end in (-np.inf, np.inf))


def _flat(point: Any, n_stacked: int = 0) -> np.ndarray:
    """All the entries along one last axis, after so many leading axes."""
    stack = point[0].shape[:n_stacked]
    return np.concatenate([x.reshape(*stack, -1) for x in point], axis=-1)
