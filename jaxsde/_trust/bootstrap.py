"""The parametric bootstrap: refit records that are simulated from the fit.

The refits give each parameter's bias, as their mean less the estimate, and its standard error.

The intervals are not percentiles of the refits, but profile intervals with a bias correction. The
signed root of the likelihood ratio is nearly normal with variance 1, but its mean b need not be 0.
It is positive just when a refit lands above the value that it was simulated from, so

    b = Φ⁻¹(the share of the refits above the estimate).

With z the normal quantile of the level, the profile then goes to a depth of z + b on the lower side
and z - b on the upper. b is kept within ±z/2, and is 0 for a quantity that `intervals.doubtful`
marks. A fit to a user's objective has no likelihood to profile, and gets the basic bootstrap
interval: the refits' quantiles, reflected about the estimate.

`bootstrap` is public, and `_cli/fit.py` calls it too.
"""

import dataclasses
import functools
from statistics import NormalDist

import jax
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxsde._errors import InputError
from jaxsde._estimate.fit import fit_unchecked, spec_of
from jaxsde._estimate.objective.spec import ObjectiveSpec
from jaxsde._estimate.problem import Method
from jaxsde._estimate.result import FitResult, has_estimate, internals_of, require_estimate
from jaxsde._filters.select import filter_of_states
from jaxsde._models.entries import fill, free_values
from jaxsde._models.groups import Groups, Stacks, map_groups, stacked
from jaxsde._models.model import Model
from jaxsde._models.series import Data, Series, as_list, with_values
from jaxsde._numerics.compiled import Program
from jaxsde._numerics.cores import on_all_cores
from jaxsde._numerics.host import require_count, require_key
from jaxsde._numerics.platform import prefers_cpu
from jaxsde._numerics.printing import record_text
from jaxsde._numerics.progress import progress_bar
from jaxsde._trust.intervals import Interval, assemble, doubtful, normal_quantile, within_bounds
from jaxsde._trust.quantities import Quantities
from jaxsde._trust.signs import sign_symmetries, with_signs_of
from jaxsde._verbs.likelihood import log_likelihood

# Refits run in chunks under `vmap`. These empirical limits on a chunk's records and on its samples
# trade memory against the number of calls.
_MAX_CHUNK = 50
_SAMPLES_AT_ONCE = 2**21

_MIN_RESAMPLES = 20  # fewer say too little about a bias or a spread
_MAX_RESAMPLES = 1_000_000
# A linear bias correction could take a positive parameter past 0, so it may shrink one by at most
# this factor. The value is empirical.
_MAX_SHRINKAGE = 4


@dataclasses.dataclass(frozen=True)
class Bootstrap:
    """The result of `bootstrap`: a model with less bias, intervals, and the refits themselves.

    Attributes:
        model: the fit with its bias removed. Doubtful parameters are left as they were, and so is
            the whole model if the corrected one has no likelihood.
        intervals: profile intervals, shifted by the bias that the refits show in the likelihood
            ratio, around the uncorrected estimates. Their standard errors are the refits' spread.
        estimates: the refitted parameters and derived values, by name.
        n_failed: refits with no estimate, which are left out.
    """

    model: Model
    intervals: dict[str, Interval]
    estimates: dict[str, Float[np.ndarray, " resamples"]]
    n_failed: int

    def __repr__(self) -> str:
        return record_text(self)


@prefers_cpu
def bootstrap(
    result: FitResult,
    key: PRNGKeyArray,
    n_resamples: int = 200,
    level: float = 0.95,
    *,
    progress: bool = False,
) -> Bootstrap:
    """Simulate from the fit, with its times, gaps, errors and inputs, and refit by its method.

    Diffuse states start at their estimates. Where the likelihood cannot tell a sign, the refits
    take that of the fit. `progress` shows a bar on standard error.

    Examples:
        >>> result = jaxsde.fit(jaxsde.OU(), jaxsde.load_dataset("nile"))
        >>> refits = jaxsde.bootstrap(result, jax.random.key(0), n_resamples=20)
        >>> print(refits.n_failed, refits.model.rate < result.model.rate)  # rates come out high
        0 True
    """
    require_estimate(result)
    require_key(key)
    depth = normal_quantile(level)
    n_resamples = require_count(n_resamples, "n_resamples", _MIN_RESAMPLES, _MAX_RESAMPLES)
    quantities = Quantities(result)
    p = len(result.names)
    draws, n_failed = _resample(result, quantities, key, n_resamples, progress)
    estimates = quantities.estimates
    is_doubtful = doubtful(result, quantities)
    # Ties count half, and half a refit on each side keeps the share away from 0 and 1.
    n_above = (draws > estimates).sum(axis=0) + (draws == estimates).sum(axis=0) / 2
    share_above = (n_above + 0.5) / (len(draws) + 1)
    mean_signed_root = [*map(NormalDist().inv_cdf, share_above)]
    shift = np.where(is_doubtful, 0, np.clip(mean_signed_root, -depth / 2, depth / 2))
    with np.errstate(all="ignore"):
        # The basic bootstrap interval, which is used only where there is no likelihood to profile.
        tails = np.quantile(quantities.transform(draws), [(1 + level) / 2, (1 - level) / 2], axis=0)
        ends = quantities.untransform(2 * quantities.transform(estimates) - tails)
        ends = np.where(
            np.isnan(ends), quantities.untransform(np.array([[-np.inf], [np.inf]])), ends
        )
        errors = np.nan_to_num(draws.std(axis=0, ddof=1), nan=np.inf)
    depths = np.array([depth + shift, depth - shift])

    bias = np.where(is_doubtful[:p], 0, draws[:, :p].mean(axis=0) - estimates[:p])
    corrected = np.where(
        quantities.positive[:p],
        np.maximum(estimates[:p] - bias, estimates[:p] / _MAX_SHRINKAGE),
        estimates[:p] - bias,
    )
    model = fill(jax.device_get(result.free), within_bounds(result, corrected))
    return Bootstrap(
        model=model if _has_likelihood(model, result.series) else result.model,
        intervals=assemble(
            result, quantities, errors, ends, np.full(len(errors), True), depths, progress
        ),
        estimates=dict(zip(quantities.names, draws.T, strict=True)),
        n_failed=n_failed,
    )


def _resample(
    result: FitResult, quantities: Quantities, key: PRNGKeyArray, n: int, progress: bool
) -> tuple[Float[np.ndarray, "refits q"], int]:
    """The quantities of each of `n` refits that has an estimate, and how many have none."""
    n_samples = sum(s.y.size for s in as_list(result.series))
    chunk_size = int(np.clip(_SAMPLES_AT_ONCE // n_samples, 1, _MAX_CHUNK))
    spec = ObjectiveSpec(result.objective, result.series if result.objective else None)
    spec = spec._replace(factored=internals_of(result).factored)
    fixed = result.model, result.free, stacked(result.series), result.method, spec, key
    refit = Program(_refit, fixed, np.arange(chunk_size))
    chunks = []
    with progress_bar(progress, "Refitting", n, "record") as tick:
        refit.wait()
        for chunk in on_all_cores(
            functools.partial(refit, np.arange(i, i + chunk_size)) for i in range(0, n, chunk_size)
        ):
            chunks.append(chunk)
            tick(min(n, chunk_size * len(chunks)))
    status, values = jax.tree.map(lambda *x: np.concatenate(x)[:n], *chunks)
    ok = has_estimate(status)
    if ok.sum() < n / 2:
        raise InputError(
            f"{n - ok.sum()} of {n} refits failed: use another method, or give bounds."
        )
    reference = quantities.estimates[: values.shape[1]]
    values = values[ok]
    flips = sign_symmetries(jax.device_get(result.free), reference, values, result.series)
    return quantities.of_values(with_signs_of(reference, values, flips)), int(n - ok.sum())


def _refit(
    fixed: tuple[Model, Model, Stacks, Method, ObjectiveSpec, PRNGKeyArray],
    indices: Int[Array, " chunk"],
) -> tuple[Int[Array, " chunk"], Float[Array, "chunk p"]]:
    """Simulate and refit the resamples with these indices. Returns their statuses and estimates.

    Each resample's key depends only on its index, so the size of the chunks changes no draw.
    """
    model, free, stacks, method, spec, key = fixed
    count = sum(map(len, stacks.places))
    simulate = functools.partial(filter_of_states(model).twin, model)

    def refit_one(index: Int[Array, ""]) -> tuple[Int[Array, ""], Float[Array, " p"]]:
        keys = jax.random.split(jax.random.fold_in(key, index), 1 + count)
        series_keys = [keys[1 + places] for places in stacks.places]
        simulated = tuple(map_groups(simulate, stacks.groups, series_keys))
        series = None if spec.series is None else _with_values_of(spec.series, simulated)
        refit_spec = spec_of(free, simulated, spec.user_objective, series, spec.factored)
        refit = fit_unchecked(free, simulated, refit_spec, method, keys[0])
        return refit.status, free_values(refit.model, free)

    return jax.vmap(refit_one)(indices)


def _with_values_of(data: Data, simulated: Groups) -> Data:
    """`data` with the simulated values and no padding, as a user's objective expects it."""
    values = stacked(data).in_order([members.y for members in simulated])
    many = [with_values(s, y[: len(s.y)]) for s, y in zip(as_list(data), values, strict=True)]
    return many[0] if isinstance(data, Series) else many


def _has_likelihood(model: Model, data: Data) -> bool:
    """Whether the model is valid. Above order 2, a bias correction can make one unstable."""
    try:
        log_likelihood(model, data)
    except InputError:
        return False
    return True
