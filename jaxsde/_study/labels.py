"""Make the truth and the estimates comparable where parameters are not identifiable.

Several parameter vectors can give the same distribution of y. An estimate that differs from the
truth only in such a way has no error, so both are brought to one canonical form:

- The data show only the totals of a sum's means and of its noise variances. The first free entry
  takes whatever the fixed ones lack of the true total, and a diffuse level can absorb a mean.
- Parts of one kind can be permuted (label switching). They are sorted by one parameter.
- A CARMA zero can be reflected in the imaginary axis. All are put on the left (minimum phase).
- Some changes of sign leave the likelihood the same. The estimate takes the truth's signs there.

`experiment` calls `labels_of` once for the truth. `runs.py` sorts the parts of each estimate, and
`result.collect` calls `relabelled` on the finished runs.

A "spec" here is a part, parameter or entry as the fit is given it: fixed values and `Free`s.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Shaped

from jaxsde._models.entries import entry_name, free_entries, named_entries, parts_of, with_parts
from jaxsde._models.free import Parameter, entries_of, is_free, shape_of
from jaxsde._models.linearisation import linearisation_of
from jaxsde._models.model import Model, parameters, replace
from jaxsde._models.named import CAR, CARMA, OU
from jaxsde._models.series import Series
from jaxsde._trust.signs import sign_symmetries, with_signs_of

_POOLED = ("obs_var", "mean")  # the parameters of which a sum's data show only the total
# Relative tolerances that allow for rounding only. Their exact values are empirical choices.
_RTOL = 1e-9  # within which two values are equal, or a linear system is solved exactly
_AXIS_RTOL = 1e-12  # within which a root lies on the imaginary axis, and is not reflected

# Exchangeable parts, one to a row, as the positions of their entries among the free values. The
# first column is the entry to sort by, and the rows are in ascending order of its true value.
Group = Int[np.ndarray, "parts entries"]


class Labels(NamedTuple):
    """The truth in canonical form, and what is needed to compare estimates with it."""

    truth: Model  # the canonical truth: what an infinitely long record would estimate
    groups: tuple[Group, ...]  # the sets of exchangeable parts
    state_shift: Float[np.ndarray, " d"] | None  # added to the states if they absorb a mean
    is_mirrored: bool  # whether a zero was reflected, so that fitted and simulated states differ


def labels_of(truth: Model, free: Model) -> Labels:
    """Bring the truth to the canonical form in which a fit of `free` would estimate it."""
    parts = _parts(truth)
    specs = _parts(free)
    parts, _ = _pooled(parts, specs, "obs_var")
    parts, unclaimed = _pooled(parts, specs, "mean")
    shift = _absorbing_shift(truth, unclaimed)
    if shift is not None:
        parts = [_with_fixed_mean(*pair) for pair in zip(parts, specs, strict=True)]
    is_mirrored = False
    for i, (part, spec) in enumerate(zip(parts, specs, strict=True)):
        if (
            isinstance(part, CARMA)
            and (b := _minimum_phase(part.b, parameters(spec)["b"])) is not None
        ):
            parts[i] = replace(part, {"b": b})
            is_mirrored = True
    return Labels(with_parts(truth, parts), _exchangeable_groups(parts, specs), shift, is_mirrored)


def with_pooled_totals(model: Model, free: Model) -> Model:
    """A sum with its total `obs_var` and `mean` in the parts in which `free` estimates them."""
    parts = _parts(model)
    for name in _POOLED:
        parts, _ = _pooled(parts, _parts(free), name)
    return with_parts(model, parts)


def part_order(estimate: Float[Array, " p"], groups: tuple[Group, ...]) -> Int[Array, " p"]:
    """Indices that sort the exchangeable parts of an estimate as the true parts are sorted.

    Choosing the order nearest the truth would make the errors look smaller than they are.
    """
    order = jnp.arange(len(estimate))
    for group in map(jnp.asarray, groups):
        order = order.at[group].set(group[jnp.argsort(estimate[group[:, 0]])])
    return order


def relabelled(runs: dict[str, Any], labels: Labels, free: Model, record: Series) -> dict[str, Any]:
    """One method's runs in the form of `labels.truth`. `record` is any record of the study.

    A run that this changes had its states scored against states with another meaning, so its NEES
    becomes NaN.
    """
    estimate = np.array(runs["estimate"], float)
    error = np.array(runs["standard_error"], float)
    names = list(free_entries(free))
    for prefix, part in parts_of(free).items():
        if isinstance(part, CARMA):
            b_names = [
                prefix + entry_name(part, "b", index) for index in np.ndindex(shape_of(part.b))
            ]
            _mirror_runs(estimate, error, [names.index(n) for n in b_names if n in names], part.b)
    values = named_entries(labels.truth)
    truth = np.array([values[name] for name in names], float)
    flips = sign_symmetries(free, truth, estimate, record)
    if labels.groups:
        # A sign that means nothing must not rank the parts.
        true, sort_keys = (np.where(flips.any(axis=0), np.abs(x), x) for x in (truth, estimate))
        groups = tuple(g[np.argsort(true[g[:, 0]], kind="stable")] for g in labels.groups)
        order = np.asarray(jax.vmap(lambda one: part_order(one, groups))(sort_keys))
        estimate, error = (np.take_along_axis(x, order, axis=1) for x in (estimate, error))
    estimate = with_signs_of(truth, estimate, flips)
    is_unchanged = (estimate == runs["estimate"]).all(axis=1) & (not labels.is_mirrored)
    nees = np.where(is_unchanged, runs["nees"], np.nan)
    return runs | {"estimate": estimate, "standard_error": error, "nees": nees}


def _parts(model: Model) -> list[Model]:
    return list(parts_of(model).values())


def _pooled(parts: list[Model], specs: list[Model], name: str) -> tuple[list[Model], np.ndarray]:
    """Restate the true parameter `name` of each part as the fit would divide its total.

    Fixed entries take their given values, and the first free entry takes up the difference. Returns
    the new parts and, for each output, the amount that no free entry could take.
    """
    holders = [i for i, part in enumerate(parts) if name in parameters(part)]
    true = {i: np.array(parameters(parts[i])[name], float) for i in holders}
    given = {i: _filled(parameters(specs[i])[name], true[i]) for i in holders}
    shortfall = np.asarray(sum(true[i] - given[i] for i in holders))
    parts = list(parts)
    unclaimed = shortfall
    for i in holders:
        is_estimated = np.reshape(
            [is_free(entry) for entry in entries_of(parameters(specs[i])[name])], true[i].shape
        )
        share = np.where(is_estimated, unclaimed, 0)
        unclaimed = np.where(is_estimated, 0, unclaimed)
        if share.shape != true[i].shape:  # one number for outputs that may need several
            share = share.flat[0] if np.ptp(share) == 0 else np.array(np.nan)
        parts[i] = replace(parts[i], {name: given[i] + share})
    # Where nothing is estimated in its place, a wrong fixed value is the user's experiment.
    if unclaimed.any() and np.array_equal(unclaimed, shortfall):
        parts = [replace(p, {name: true[i]}) if i in true else p for i, p in enumerate(parts)]
    return parts, unclaimed


def _filled(spec: Parameter, values: Shaped[np.ndarray, "*shape"]) -> Shaped[np.ndarray, "*shape"]:
    """The fixed entries of a parameter's spec, with `values` in the places of its free ones."""
    pairs = zip(entries_of(spec), values.flat, strict=True)
    return np.reshape([x if is_free(entry) else float(entry) for entry, x in pairs], values.shape)


def _with_fixed_mean(part: Model, spec: Model) -> Model:
    """The part with the spec's values for the fixed entries of its mean."""
    if "mean" not in parameters(part):
        return part
    mean = _filled(parameters(spec)["mean"], np.asarray(parameters(part)["mean"]))
    return replace(part, {"mean": mean})


def _absorbing_shift(truth: Model, offset: np.ndarray) -> Float[np.ndarray, " d"] | None:
    """The constant shift s of the diffuse states that adds `offset` to y, or None.

    It must leave the dynamics alone and show in the outputs: F·s = 0 and H·s = offset.
    """
    if not offset.any():
        return None
    system = linearisation_of(truth)
    selector = np.asarray(system.selector("diffuse"), float)
    if not len(selector):
        return None
    design = np.vstack([system.F, system.H]) @ selector.T
    target = np.append(np.zeros(len(system.F)), np.broadcast_to(offset, system.n_outputs))
    shift = np.linalg.lstsq(design, target)[0]
    is_exact = np.abs(design @ shift - target).max() <= _RTOL * np.abs(target).max()
    return selector.T @ shift if is_exact else None


def _allows(spec: list[Any], values: Any) -> bool:
    """Whether each value equals its fixed entry, or lies within its free entry's bounds."""

    def allows(entry: Any, value: float) -> bool:
        if not is_free(entry):
            return bool(np.isclose(value, entry, rtol=_RTOL, atol=0))
        above = entry.lower is None or entry.lower <= value
        return bool(above and (entry.upper is None or value <= entry.upper))

    return all(allows(*pair) for pair in zip(spec, values, strict=True))


def _minimum_phase(b: Float[np.ndarray, " q"], spec: Parameter) -> Float[np.ndarray, " q"] | None:
    """`b` with all its zeros on the left, or None if they are already or `spec` forbids it."""
    roots = np.roots([1, *np.asarray(b)])  # the zeros' reciprocals, which lie on the same side
    is_right = roots.real > _AXIS_RTOL * np.abs(roots)
    if not is_right.any():
        return None
    reflected = np.poly(np.where(is_right, -roots.conj(), roots)).real[1:]
    return reflected if _allows(entries_of(spec), reflected) else None


def _mirror_runs(
    estimate: Float[np.ndarray, "runs p"],
    error: Float[np.ndarray, "runs p"],
    columns: list[int],
    spec: Parameter,
) -> None:
    """Reflect each run's CARMA zeros to the left, in place. `columns` locates the free b.

    Only bounds that admit a negative b let an estimate have zeros on the right.
    """
    is_estimated = np.array([is_free(entry) for entry in entries_of(spec)], bool)
    b = _filled(spec, np.zeros(len(is_estimated)))
    for run in np.flatnonzero(np.isfinite(estimate).all(axis=1)) if columns else ():
        b[is_estimated] = estimate[run, columns]
        reflected = _minimum_phase(b, spec)
        if reflected is not None:
            estimate[run, columns] = reflected[is_estimated]
            # Standard errors survive a change of sign. Any other change needs the covariance.
            if not np.allclose(np.abs(reflected), np.abs(b), rtol=_RTOL, atol=0):
                error[run, columns] = np.nan


class _PartEntries(NamedTuple):
    """The entries of one part of a sum, without the pooled parameters.

    `kind` comes from `_kind`. `terms` holds each entry's spec, and `values` its true value.
    """

    kind: Any
    terms: list[Any]
    values: list[float]
    positions: list[int]  # of its free entries, among those of the whole model

    def can_trade_with(self, other: "_PartEntries") -> bool:
        """Whether the parts are alike, and each one's spec admits the other's true values."""
        return (
            self.kind == other.kind
            and list(map(is_free, self.terms)) == list(map(is_free, other.terms))
            and _allows(self.terms, other.values)
            and _allows(other.terms, self.values)
        )

    def free_values(self) -> list[float]:
        return [x for entry, x in zip(self.terms, self.values, strict=True) if is_free(entry)]


def _exchangeable_groups(parts: list[Model], specs: list[Model]) -> tuple[Group, ...]:
    """The sets of two or more parts that a fit could return in any order."""
    groups: list[list[_PartEntries]] = []
    position = 0
    for part, spec in zip(parts, specs, strict=True):
        entries = _PartEntries(_kind(part), [], [], [])
        values = iter(named_entries(part).values())
        for name, parameter in parameters(spec).items():
            for entry, value in zip(entries_of(parameter), values, strict=False):
                if name not in _POOLED:
                    entries.terms.append(entry)
                    entries.values.append(float(value))
                    entries.positions.extend([position] if is_free(entry) else [])
                position += is_free(entry)
        match = next((g for g in groups if all(map(entries.can_trade_with, g))), None)
        if match:
            match.append(entries)
        elif entries.positions:
            groups.append([entries])
    return tuple(_ranked(group) for group in groups if len(group) > 1)


def _kind(part: Model) -> Any:
    """A value that is equal for two parts if they have the same form."""
    if type(part) in (OU, CAR, CARMA):  # OU is CAR(1) and CAR(p) is CARMA(p, 0), entry for entry
        values = parameters(part)
        return "rational", np.size(values.get("a", 0)), np.size(values.get("b", ()))
    leaves, structure = jax.tree.flatten(part)
    return structure, [leaf.shape if eqx.is_array(leaf) else leaf for leaf in leaves]


def _ranked(group: list[_PartEntries]) -> Group:
    """The parts' positions as a `Group`, sorted by the entry with most distinct true values."""
    values = np.array([part.free_values() for part in group])
    key = int(np.argmax([len(set(column)) for column in values.T]))
    positions = np.array([part.positions for part in group])
    return np.roll(positions[np.argsort(values[:, key], kind="stable")], -key, axis=1)
