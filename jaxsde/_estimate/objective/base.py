"""The function that a fit maximises, as its methods, its profiles and its reports see it.

At a point z of the search coordinates, with the model θ(z), it is

    f(z) = log L(θ(z), b̂, ŝ) + r + log p(θ(z)).

L is the likelihood or a user's function. If the objective `solves`, b̂ and ŝ are the best regression
coefficients and the best scale of all variances at z. Under REML, r integrates the coefficients
out, and otherwise it is 0. p is the prior. Each term is written once: `_core/concentration.py` has
ŝ and r, `bounded.py` holds b̂ to its bounds, and `spec.py` has the prior.

`TracedObjective` evaluates f inside one compiled program, with gradients by autodiff.
`HostObjective` evaluates it from NumPy, through small programs that many fits share.

This module holds `Objective`, the protocol that both follow, and the `PointSummary` that they give
to `assess`. `Problem` and the modules in `search/` are written against that protocol.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeVar

from jaxtyping import Bool, Float, Int

from jaxsde._core.known import Design
from jaxsde._core.regression import Solution
from jaxsde._estimate.coordinates.space import Space
from jaxsde._estimate.objective.bounded import CoefficientBounds
from jaxsde._estimate.objective.spec import ObjectiveSpec
from jaxsde._filters.base import Filter
from jaxsde._models.groups import Groups
from jaxsde._models.linear import System
from jaxsde._models.scales import Scales
from jaxsde._numerics.host import AnyArray
from jaxsde._optimize.quasi_newton import Optimum, StoppingRule, Vector

T = TypeVar("T")


class PointSummary(NamedTuple):
    """What the standard errors and the status need to know of one point of the search.

    Attributes:
        values: the free parameters.
        jacobian: their derivatives in the coordinates, with one row for each parameter.
        system: the model's matrices, or those of its linearisation.
    """

    values: Vector
    jacobian: Float[AnyArray, "p p"]
    system: System
    log_prior: Float[AnyArray, ""]


class Objective(Protocol):
    """The function f that a fit maximises, with the local searches and loops that suit it.

    Points may be stacked along leading axes, called lanes, unless a method says otherwise.
    """

    @property
    def space(self) -> Space:
        """The coordinates and their box."""

    @property
    def groups(self) -> Groups:
        """The data."""

    @property
    def spec(self) -> ObjectiveSpec:
        """Which form of the likelihood, or which function of the user's, is maximised."""

    @property
    def design(self) -> Design | None:
        """How the coefficients that are, or have been, solved for enter the mean."""

    @property
    def solves(self) -> bool:
        """Whether the coefficients and the scale are solved for at each point."""

    @property
    def bounds(self) -> CoefficientBounds | None:
        """The bounds within which the coefficients are solved for, if there are any."""

    @property
    def filter(self) -> Filter:
        """The filter that computes the likelihood."""

    @property
    def has_information(self) -> bool:
        """Whether the curvature at a maximum is the information matrix, and not by differences."""

    def over(self, space: Space) -> "Objective":
        """The same function over a space of all the free parameters, with nothing solved for."""

    def value(self, z: Vector) -> Float[AnyArray, "*lanes"]:
        """f(z), or NaN where it cannot be computed."""

    def value_and_gradient(self, z: Vector) -> tuple[Float[AnyArray, "*lanes"], Vector]:
        """f(z) and its gradient, in which b̂ and ŝ can be held fixed since they maximise f."""

    def solved(self, z: Vector) -> Solution:
        """The best coefficients b̂ and scale ŝ at each point."""

    def values(self, z: Vector) -> Vector:
        """The parameters that the coordinates stand for."""

    def log_likelihood(self, z: Vector) -> Float[AnyArray, ""]:
        """The plain log-likelihood at one point, whatever is being maximised."""

    def at(self, z: Vector) -> PointSummary:
        """The parameters, their Jacobian, the system and the log prior at one point."""

    def maximise(self, start: Vector, stop: StoppingRule) -> Optimum:
        """A local maximum, by quasi-Newton steps from one point."""

    def maximise_each(
        self,
        groups: Float[AnyArray, "lanes tries p"],
        is_active: Bool[AnyArray, " lanes"],
        stop: StoppingRule,
    ) -> Optimum:
        """A local maximum for each active lane, from the best of that lane's tries.

        An inactive lane gets `Optimum.unevaluated`.
        """

    def residual_lines(
        self, z: Vector, is_wanted: Bool[AnyArray, " lanes"], scales: Scales
    ) -> Float[AnyArray, "lanes lines"] | None:
        """The frequencies at which each wanted model leaves the most power in its residuals.

        It returns None if finding them would cost too much.
        """

    def repeat(
        self,
        step: Callable[[Int[AnyArray, ""], T], T],
        state: T,
        count: int,
        until: Callable[[T], Bool[AnyArray, ""]] | None,
        label: str = "",
    ) -> T:
        """Apply `step(index, state)` `count` times, or stop early once `until(state)` is true.

        The loop is Python's on the host, where a `label` names its progress bar, and `lax`'s when
        traced.
        """
