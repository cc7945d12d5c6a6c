"""A user's function from a series to a model, as one of the methods of a study.

`FunctionMethod.estimates` gives its results on a batch of records, in one of two ways. If JAX can
trace the function, the batch is one compiled program, sharded as the built-in methods are.
Otherwise the host calls it on one record after another, with NumPy arrays.

The plain call defines the result, and tracing can change it without an error: a function may catch
the error that a tracer causes and return a default, or draw from NumPy's generator just once. So
the first batch that is compiled is checked against plain calls.

What goes wrong on a record, such as an exception, fails that run alone. A result that could never
be compared with the truth, such as a model of another class, raises `InputError`.
"""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, Shaped, UInt32

from jaxsde._errors import InputError
from jaxsde._estimate.result import FitResult, Status, has_estimate, require_single
from jaxsde._models.entries import free_entries, named_entries, parts_of, require_model
from jaxsde._models.extent import with_settings_of
from jaxsde._models.free import has_free
from jaxsde._models.model import Model, parameters, replace
from jaxsde._models.series import Series, with_fields
from jaxsde._numerics.host import AnyArray, is_concrete, namespace
from jaxsde._reports.titles import model_title
from jaxsde._study.sharding import mapped_over_runs

Estimator = Callable[[Series, PRNGKeyArray], Model | FitResult | None]

# So many records of the first compiled batch are also given to a plain call. It is an empirical
# choice, which trades the time of those calls against the chance to see a difference.
_CHECKED_RUNS = 2
# The two must agree to this relative tolerance, which allows for a search that stops elsewhere. If
# they do not, the only cost is that of the plain calls.
_SAME_RTOL = 1e-3
_LONGEST_ERROR = 200  # characters of an exception's message


class Estimates(NamedTuple):
    """A function's result on one run or on many, with every entry of the model, fixed or free.

    A function that returns a model has NaN for `standard_errors` and `n_evals`.
    """

    entries: Float[AnyArray, "*runs entries"]
    standard_errors: Float[AnyArray, "*runs entries"]
    status: Int[AnyArray, "*runs"]
    n_evals: Float[AnyArray, "*runs"]


class Records(NamedTuple):
    """The records of a batch, with the raw key of each, and what all of them share."""

    y: Float[AnyArray, "runs n *outputs"]
    key_data: UInt32[AnyArray, "runs words"]
    key_kind: str
    plan: Series
    free: Model


class FunctionMethod:
    """One function in one study. It keeps its compiled program, and whether that can be used.

    Each study makes its own, so a function is traced anew after a change to a global that it reads.
    """

    def __init__(self, name: str, function: Estimator) -> None:
        _require_two_arguments(name, function)
        self.name = name
        self.function = function
        self._is_batched: bool | None = None  # None until the first batch
        self._programs: dict[Mesh, Callable[[Array, Array], Estimates]] = {}

    def estimates(
        self, records: Records, is_wanted: Bool[np.ndarray, " runs"], mesh: Mesh
    ) -> tuple[Estimates, Shaped[np.ndarray, " runs"]]:
        """The results on the host, and for each run the text of any error, or else "".

        A run that is not wanted only fills the batch, and may have no estimate.
        """
        batch = None if self._is_batched is False else self._compiled(records, mesh)
        records = records._replace(y=np.asarray(records.y), key_data=np.asarray(records.key_data))
        if self._is_batched is None:
            self._is_batched = batch is not None and self._agrees_with(batch, records)
        if batch is not None and self._is_batched:
            return batch, np.full(len(is_wanted), "")
        unwanted = _no_estimate(records.free), ""
        each = [self._called(records, i) if x else unwanted for i, x in enumerate(is_wanted)]
        results, errors = zip(*each, strict=True)
        return jax.tree.map(lambda *x: np.stack(x), *results), np.array(errors)

    def _compiled(self, records: Records, mesh: Mesh) -> Estimates | None:
        """The results of one program over the batch, or None if that raises any error."""
        *_, key_kind, plan, free = records

        def of_run(_: None, run: tuple[Array, Array]) -> Estimates:
            y, key_data = run
            key = jax.random.wrap_key_data(key_data, impl=key_kind)
            result = self.function(_series_of(plan, y), key)
            return jax.tree.map(jnp.asarray, self._read(result, free))

        if mesh not in self._programs:
            self._programs[mesh] = jax.jit(lambda *runs: mapped_over_runs(of_run, mesh, None, runs))
        try:
            return jax.device_get(self._programs[mesh](records.y, records.key_data))
        except Exception:  # a plain call will meet the error again, unless tracing has caused it
            return None

    def _agrees_with(self, batch: Estimates, records: Records) -> bool:
        """Whether plain calls give the estimates of the compiled batch, where they give any."""
        for run in range(min(_CHECKED_RUNS, len(records.y))):
            plain, _ = self._called(records, run)
            is_close = np.isclose(batch.entries[run], plain.entries, rtol=_SAME_RTOL, atol=0)
            if has_estimate(plain.status) and not is_close.all():
                return False
        return True

    def _called(self, records: Records, run: int) -> tuple[Estimates, str]:
        """The result of a plain call on one record, and the text of any error."""
        key = jax.random.wrap_key_data(records.key_data[run], impl=records.key_kind)
        series = _series_of(records.plan, records.y[run])
        try:
            result = self.function(series, key)
        except Exception as error:
            first_line = str(error).strip().partition("\n")[0][:_LONGEST_ERROR]
            return _no_estimate(records.free), f"{type(error).__name__}: {first_line}"
        if result is None:
            return _no_estimate(records.free), "The function returned None."
        return jax.device_get(self._read(result, records.free)), ""

    def _read(self, result: Any, free: Model) -> Estimates:
        """The numbers in a model or a fit that the function has returned."""
        is_fit = isinstance(result, FitResult)
        if is_fit:
            require_single(result)
        model = result.model if is_fit else result
        _require_comparable(self.name, model, free)
        entries = _entries_of(model)
        if not is_fit:
            return Estimates(
                entries, entries * np.nan, np.int32(Status.CONVERGED), np.float64("nan")
            )
        errors = _entries_of(result.standard_errors)
        return Estimates(entries, errors, result.status, 1.0 * result.n_evals)


def _series_of(plan: Series, y: Float[AnyArray, "n *outputs"]) -> Series:
    """One record, in arrays of its own, since the function may write to them."""
    own = jax.tree.map(np.array, plan)
    return with_fields(own, y=namespace(y).where(np.isnan(own.y), np.nan, y))


def _entries_of(model: Model) -> Float[AnyArray, " entries"]:
    xp = namespace(model)
    return xp.stack([xp.asarray(x, float) for x in named_entries(model).values()])


def _no_estimate(free: Model) -> Estimates:
    blank = np.full(len(named_entries(free)), np.nan)
    return Estimates(blank, blank, np.int32(Status.FAILED), np.float64("nan"))


def _require_two_arguments(name: str, function: Estimator) -> None:
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):  # it has none to inspect
        return
    try:
        signature.bind(None, None)
    except TypeError:
        raise InputError(
            f"The function {name!r} must take two arguments, (series, key), not {signature}: "
            "accept the key even if it draws nothing."
        ) from None


def _require_comparable(name: str, model: Any, free: Model) -> None:
    """Refuse a result unless its parameters mean what those of `free` do."""
    wanted = model_title(free)
    if not isinstance(model, Model):
        raise InputError(
            f"The function {name!r} must return a model or the result of fit, not {model!r:.60}: "
            f"put its estimates in a model of the kind {wanted}."
        )
    require_model(model)
    ours = named_entries(free)
    theirs = named_entries(model)
    classes = [list(map(type, parts_of(x).values())) for x in (model, free)]
    if classes[0] != classes[1] or list(theirs) != list(ours):
        raise InputError(
            f"The function {name!r} returned {model_title(model)} with {', '.join(theirs)}, but "
            f"the study is of {wanted} with {', '.join(ours)}: return a model of that kind."
        )
    if has_free(model):
        raise InputError(
            f"The function {name!r} returned a model with no value for "
            f"{', '.join(free_entries(model))}: give every parameter one, even if it is known."
        )
    parts = zip(
        parts_of(with_settings_of(free, model)).values(), parts_of(free).values(), strict=True
    )
    for part, spec in parts:
        if not _have_same_settings(part, spec):
            raise InputError(
                f"The function {name!r} returned {type(part).__name__} with other settings than "
                "the truth's, such as its order, start or origin: give it the same."
            )


def _have_same_settings(part: Model, spec: Model) -> bool:
    """Whether two parts differ only in their parameters. Traced numbers are taken to agree."""
    bare = [replace(x, dict.fromkeys(parameters(x))) for x in (part, spec)]
    pairs = zip(*map(jax.tree.leaves, bare), strict=False)
    return len(set(map(jax.tree.structure, bare))) == 1 and all(
        callable(a) or not is_concrete(a) or np.array_equal(a, b) for a, b in pairs
    )
