"""Reduce a fit to a search over the parameters that cannot be solved for, and restore the others.

The regression coefficients b and the overall scale s of the variances have closed-form estimates at
any value of the other parameters θ. So a search need only maximise the concentrated, or profile,
likelihood

    f(θ) = max over b and s of log L(θ, b, s).

`concentrate` builds that objective and the layout of its search. The coefficients lose their
coordinates. The variances all keep theirs, so f is flat in the direction that scales them together,
and `Concentrated.rescaled` moves a point along it to the best scale.

Standard errors and profiles need every parameter. `Concentrated.restored` gives the plain
objective, with new coordinates z for the coefficients:

    b = b̂ + `_UNIT`·R·z,    R·Rᵀ = Cov(b̂).

In them the coefficients are uncorrelated, however strongly those in b are. Bounded coefficients are
the exception: each keeps an axis of its own, so that the bounds form a box.

`Problem` calls `concentrate` for a fit, and `search/screening.py` for `find_model`. The modules in
`search/` work on the `Concentrated` that it returns.
"""

import itertools
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Shaped

from jaxsde._core.regression import Solution
from jaxsde._estimate.coordinates.decoding import HostDecoder, ModelStructure, traced_decoder
from jaxsde._estimate.coordinates.layout import SearchLayout, is_simple, lay_out
from jaxsde._estimate.coordinates.space import Axes, Space
from jaxsde._estimate.objective.base import Objective
from jaxsde._estimate.objective.bounded import CoefficientBounds, aligned_root
from jaxsde._estimate.objective.centring import as_signals, centred, system_with_unknowns
from jaxsde._estimate.objective.host import HostObjective
from jaxsde._estimate.objective.scored import ScoredObjective
from jaxsde._estimate.objective.solving import (
    design_of,
    least_squares,
    powers_of,
    solvable,
    with_fixed,
)
from jaxsde._estimate.objective.spec import ObjectiveSpec
from jaxsde._estimate.objective.traced import TracedObjective
from jaxsde._models.entries import free_entries
from jaxsde._models.groups import Groups
from jaxsde._models.model import Model
from jaxsde._models.size import is_large
from jaxsde._numerics.host import AnyArray, namespace
from jaxsde._optimize.quasi_newton import Box

# A suggested start: values of parameters, or of the `Coordinate`s in their places, by name.
Hint = dict[str, float]

# One unit of a restored coefficient's coordinate is so many standard errors. The optimiser expects
# a change of 1 to be a large one; the value is an empirical choice.
_UNIT = 10.0
# The least change of such a coordinate that is taken to be clear of rounding, with an empirical
# margin. It grows with the coefficients' distance from 0, in those units.
_RESOLUTION = 1e-9
_CENTRE_ROUNDING = 1e-13


class Concentrated(NamedTuple):
    """A search over some of a model's p free parameters, with the others solved for.

    Attributes:
        free: the model with all its free parameters.
        objective: the function of the searched parameters.
        layout: their coordinates, starts and moves.
        is_solved: which free parameters are coefficients that are solved for.
        base: the first values of those, to which each `Solution` is added.
    """

    free: Model
    objective: Objective
    layout: SearchLayout
    is_solved: Bool[np.ndarray, " p"]
    base: Float[AnyArray, " solved"]

    @property
    def powers(self) -> Float[np.ndarray, " searched"]:
        """The power of the scale in each searched parameter, or all 0 if it is not solved for."""
        is_scaled = self.objective.solves and self.objective.spec.is_scalable
        return powers_of(self.free)[~self.is_solved] * is_scaled

    def point(self, hint: Hint) -> Float[np.ndarray, " searched"]:
        """The coordinates of a hint, clipped to the box, with NaN where it has no value."""
        space = self.objective.space
        values = np.array([hint.get(name, np.nan) for name in free_entries(space.free)])
        return np.clip(space.axes.encode(values), space.box.lower, space.box.upper)

    def rescaled(
        self, z: Float[AnyArray, "lanes searched"], scale: Float[AnyArray, " lanes"] | None = None
    ) -> Float[AnyArray, "lanes searched"]:
        """The same points with their variances multiplied by `scale`, by default the best one."""
        if not self.powers.any():
            return z
        space = self.objective.space
        xp = namespace((z, self.objective.space))
        scale = self.objective.solved(z).scale if scale is None else scale
        axes = Axes(*(x[None] for x in space.axes))
        moved = axes.encode(axes.decode(z) * scale[:, None] ** self.powers[None])
        moved = xp.where((self.powers > 0)[None] & ~xp.isnan(moved), moved, z)
        return xp.clip(moved, space.box.lower[None], space.box.upper[None])

    def values(self, z: Float[AnyArray, "lanes searched"]) -> Float[AnyArray, "lanes p"]:
        """The values of all the free parameters at each point, searched and solved alike."""
        if not self.objective.solves:
            return self.objective.values(z)
        solution = self.objective.solved(z)
        searched = self.objective.values(self.rescaled(z, solution.scale)) if z.shape[1] else z
        solved = self.base[None] + solution.coefficients[:, : len(self.base)]
        bounds = _bounds_of(self.free, self.is_solved)
        if bounds is not None:
            lower, upper = bounds.of_all(len(self.base))
            solved = namespace((solved, bounds)).clip(solved, lower[None], upper[None])
        return self._joined(searched, solved)

    def restored(self, z: Float[AnyArray, " searched"]) -> tuple[Objective, Float[AnyArray, " p"]]:
        """Return an objective of all the free parameters, and the same point in its space."""
        objective = self.objective
        if not objective.solves:
            return objective, z
        solution = objective.solved(z[None])
        space = self._full_space(jax.tree.map(lambda x: x[0], solution))
        z = self._joined(self.rescaled(z[None], solution.scale)[0], np.zeros(len(self.base)))
        return objective.over(space), z

    def _joined(
        self,
        searched: Shaped[AnyArray, "*lanes searched"],
        solved: Shaped[AnyArray, "*lanes solved"],
    ) -> Shaped[AnyArray, "*lanes p"]:
        """Merge values of the searched and the solved parameters, in the model's order."""
        order = np.argsort(np.argsort(self.is_solved, kind="stable"))
        return namespace((searched, solved)).concatenate([searched, solved], axis=-1)[..., order]

    def _full_space(self, solution: Solution) -> Space:
        """A space of all the free parameters, whose coefficients are centred on this solution."""
        space = self.objective.space
        k = len(self.base)
        xp = namespace((solution, self.base))
        is_finite = xp.isfinite(solution.value)
        centre = self.base + xp.where(is_finite, solution.coefficients[:k], 0)
        root = _UNIT * xp.where(is_finite, solution.root[:k, :k], np.eye(k))
        resolution = _RESOLUTION + _CENTRE_ROUNDING * xp.abs(centre / root.diagonal()).max(
            initial=0
        )
        limits: tuple = (-np.inf, np.inf)
        corners: tuple = (-np.inf, np.inf)
        bounds = _bounds_of(self.free, self.is_solved)
        if bounds is not None:
            root = aligned_root(root, bounds.places)
            limits = bounds.of_all(k)
            centre = xp.clip(centre, *limits)
            for limit in limits:  # a coefficient that a bound holds must lie exactly on it
                is_on_bound = xp.abs(centre - limit) < resolution * root.diagonal()
                centre = xp.where(is_on_bound, limit, centre)
            corners = tuple((limit - centre) / root.diagonal() for limit in limits)

        def joined(searched: Any, solved: tuple) -> list[AnyArray]:
            return [
                self._joined(x, xp.broadcast_to(y, k))
                for x, y in zip(searched, solved, strict=True)
            ]

        selector = np.eye(len(self.is_solved))[self.is_solved]
        mixing = np.diag(~self.is_solved * 1.0) + selector.T @ root @ selector
        return Space(
            self.free,
            Axes(*joined(space.axes, (False, centre, 1.0, 0.0))),
            Box(*joined(space.box, (*corners, resolution))),
            tuple(joined(space.limits, limits)),  # type: ignore[arg-type]
            tuple(joined(space.extent, (0.0,) * 4)),
            space.recoded,
            mixing,
        )


def concentrate(
    free: Model,
    groups: Groups,
    spec: ObjectiveSpec,
    recode: bool,
    solve: str,
    progress: bool | None,
    lines: Float[AnyArray, " lines"] | None = None,
) -> Concentrated:
    """Set up the search of a fit: decide what is solved for, and build the objective and layout.

    Args:
        recode, solve: as in `Problem.restated`.
        progress: whether a search on the host shows progress. It is None in a traced program.
        lines: the frequencies of the record's spectral lines, if they have been found already.
    """
    structure = ModelStructure.of(free)
    host_decoder = None if progress is None else HostDecoder(structure)
    decode = host_decoder or traced_decoder(structure)
    known = system_with_unknowns(free, decode)
    # The starts are taken from `signal`. Only a linear model's likelihood is the same on it.
    signal = centred(known, groups if spec.is_linear else as_signals(free, groups))
    groups = signal if spec.is_linear else groups

    is_solved, has_regressors = solvable(free)
    solves_by_option = {
        "nothing": False,
        "regressors": has_regressors or spec.restricted,
        # Solving compiles a second filter, which takes longer than a simple search, and which
        # scoring does not need.
        "auto": has_regressors or spec.restricted or not (is_simple(free) or is_large(free)),
        "all": True,
    }
    solves = solves_by_option[solve] and not spec.is_direct
    is_solved = is_solved & solves
    spec = spec._replace(is_scalable=spec.is_scalable and solves and solve != "regressors")
    spec = spec._replace(restricted=spec.restricted and bool(is_solved.any()))
    solves = bool(is_solved.any()) or spec.is_scalable

    design = design_of(free, is_solved, decode) if solves else None
    base, residuals = least_squares(known, design, signal)
    base = base[: is_solved.sum()]
    bounds = _bounds_of(free, is_solved)
    if bounds is not None:
        # A coefficient that the data leave open stays at its base, which must then be allowed.
        base = namespace((base, bounds)).clip(base, *bounds.of_all(len(base)))
        bounds = bounds.relative_to(base)
    searched = with_fixed(free, is_solved, base) if solves else free
    detrended = residuals if residuals is signal else centred(known, residuals)
    layout = lay_out(searched, detrended, decode, recode, lines)
    traced = TracedObjective(layout.space, groups, spec, design, solves, bounds)
    on_host = ScoredObjective if is_large(free) and not spec.is_direct else HostObjective
    objective: Objective = on_host(traced, host_decoder, bool(progress)) if host_decoder else traced
    return Concentrated(free, objective, layout, is_solved, base)


def _bounds_of(free: Model, is_solved: Bool[np.ndarray, " p"]) -> CoefficientBounds | None:
    return CoefficientBounds.of(list(itertools.compress(free_entries(free).values(), is_solved)))
