"""What a model's parameters imply: time constants, periods, damping and the stationary sd.

The poles of a part are the eigenvalues λ of its drift matrix F. They give

    time constant = -1/Re λ,    period = 2π/|Im λ|,    damping ratio = -Re λ/|λ|.

The work has two stages. `ingredients_of` compiles the map from a model's entries to its drift
matrices and to the values that need no poles. `namer` then finds the poles in NumPy, and names the
values. A reference model fixes how many poles are read as complex pairs, so that all the points of
a profile or a bootstrap have the same names, even where a pair has turned into two real poles.

`quantities.py` calls the two stages for batches of points. The public `derived_values` runs both
for one model, and `_reports/rivals.py` and `_reports/findings.py` call it too.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from jaxsde._core.initial import stationary_part
from jaxsde._estimate.coordinates.decoding import ModelStructure
from jaxsde._estimate.coordinates.space import EntryIndex
from jaxsde._models.black_box import BlackBox
from jaxsde._models.entries import parts_of, require_values
from jaxsde._models.extent import with_record_settings
from jaxsde._models.linear import system_of
from jaxsde._models.linearisation import is_linear
from jaxsde._models.modal import Modal
from jaxsde._models.model import Model, parameters
from jaxsde._models.named import CAR, CARMA, OU
from jaxsde._models.spectra import Matern, Oscillator, PowerLaw
from jaxsde._models.transfer_function import TransferFunction
from jaxsde._numerics.compiled import Program, brief
from jaxsde._numerics.host import AnyArray
from jaxsde._numerics.lanes import LANES, for_each_lane, over_rows
from jaxsde._numerics.lapack import inv
from jaxsde._numerics.names import numbered
from jaxsde._numerics.platform import prefers_cpu
from jaxsde._numerics.small import diagonal, sandwich

Values = dict[str, Float[np.ndarray, " *batch"]]
_ByName = dict[str, Float[AnyArray, "..."]]
# Of one model or a batch: each part's drift matrix by the part's prefix, the stationary standard
# deviations, and the values that may have either sign: static gains, and the model's own `derived`.
Ingredients = tuple[_ByName, _ByName, _ByName]

# Empirical allowances for round-off in the poles.
_REAL_TOLERANCE = 1e-4  # a pole whose imaginary part is a smaller share of its size counts as real
_DRIFT_ERROR = 1e-12  # the relative error in a drift matrix that may have split a repeated root
_ZERO_RATE = 1e-14  # a real pole does not decay if its rate is below this share of the largest pole


@prefers_cpu
def derived_values(model: Model) -> dict[str, float]:
    """Each part's time constants, periods, damping and sd, and the model's own `derived`.

    Each real pole that decays has a `time_constant`. Each complex pair has the `time_constant` of
    its envelope, its (damped) `period` and its `damping` ratio. Several are numbered: the real
    poles from the slowest, then the pairs from the longest period. `stationary_sd` is the standard
    deviation of a stationary part's signal without its noise.

    Two values are left out where they would repeat a parameter: the `stationary_sd` of an `OU`,
    `CAR`, `CARMA` or `Oscillator` that has the parameter `sd`, and an `Oscillator`'s `damping`. An
    `Oscillator`'s damped period is named `damped_period`, since its parameter `period` is the
    undamped one. The poles of `Matern` and `PowerLaw` only build their spectra, so these parts give
    no values. Nor does a nonlinear part, beyond its own `derived`.

    The parameters of `Modal` and `BlackBox` already describe their complex pairs. So `Modal` gives
    no values. `BlackBox` gives the `time_constant` of each real pole, and `static_gain[j,i]` from
    each input i to each output j.
    """
    require_values(model)
    model = with_record_settings(model, None)  # no value depends on what a record would fill in
    batch_of_one = ingredients_of(ModelStructure.of(model))(EntryIndex.of(model).fixed[None])
    ingredients = jax.tree.map(lambda x: x[0], batch_of_one)
    return {name: float(value) for name, value in namer(model, ingredients)(ingredients).items()}


def ingredients_of(
    kind: ModelStructure,
) -> Callable[[Float[np.ndarray, "lanes entries"]], Ingredients]:
    """A function that gives the `Ingredients` of a batch of models with this structure.

    It takes a row for each model, with all the entries of its parameters, the fixed ones too.
    """
    program = Program(_ingredients, kind, np.zeros((LANES, kind.size)), np.array(0))
    return functools.partial(over_rows, program)


@brief
def _ingredients(
    kind: ModelStructure, rows: Float[Array, "lanes entries"], count: Int[Array, ""]
) -> Ingredients:
    """The ingredients of the first `count` rows. The others are padding."""
    return for_each_lane(lambda row: _ingredients_of_one(kind.holding(row)), count, rows)


def _ingredients_of_one(model: Model) -> Ingredients:
    drifts: dict[str, Array] = {}
    stationary_sds: dict[str, Array] = {}
    gains: dict[str, Array] = {}
    for prefix, part in parts_of(model).items():
        if isinstance(part, Matern | Modal | PowerLaw | TransferFunction) or not is_linear(part):
            continue
        system = system_of(part)
        if part.has_state:
            drifts[prefix] = system.F
        if isinstance(part, BlackBox):
            if part.n_inputs:
                gains[prefix + "static_gain"] = system.D - system.H @ inv(system.F) @ system.B
            continue
        has_sd = isinstance(part, OU | CAR | CARMA | Oscillator) and "sd" in parameters(part)
        if set(system.start) == {"stationary"} and not has_sd:
            # Where the states cancel in an output, rounding may leave its variance below 0.
            sds = jnp.sqrt(jnp.maximum(diagonal(sandwich(system.H, stationary_part(system))), 0))
            names = _numbered(prefix + "stationary_sd", len(sds))
            stationary_sds |= dict(zip(names, sds, strict=True))
    from_model = {name: jnp.asarray(x, float) for name, x in model.derived().items()}
    for name, gain in gains.items():
        from_model |= {f"{name}[{j},{i}]": gain[j, i] for j, i in np.ndindex(gain.shape)}
    return drifts, stationary_sds, from_model


def namer(model: Model, reference: Ingredients) -> Callable[[Ingredients], Values]:
    """A function from the ingredients of a batch of models to their derived values by name.

    Each part is read as having as many complex pairs and persistent poles as in `reference`.
    """
    parts = parts_of(model)
    counts = {prefix: _count_poles(poles_of(F)) for prefix, F in reference[0].items()}

    def name(ingredients: Ingredients) -> Values:
        values: Values = {}
        for prefix, F in ingredients[0].items():
            if isinstance(parts[prefix], BlackBox):
                values |= _real_time_constants(prefix, F, reference[0][prefix])
                continue
            values |= _pole_values(prefix, poles_of(F), *counts[prefix])
            if isinstance(parts[prefix], Oscillator) and prefix + "period" in values:
                values[prefix + "damped_period"] = values.pop(prefix + "period")
                del values[prefix + "damping"]
        return values | {key: np.asarray(x) for key, x in (ingredients[1] | ingredients[2]).items()}

    return name


def poles_of(F: Float[AnyArray, "*batch d d"]) -> Complex[np.ndarray, "*batch d"]:
    """The eigenvalues of F, with those of a repeated root exactly equal."""
    return _with_repeats_joined(np.linalg.eigvals(np.nan_to_num(F)).astype(complex))


def _with_repeats_joined(poles: Complex[np.ndarray, "*batch d"]) -> Complex[np.ndarray, "*batch d"]:
    """Replace each cluster of poles that is really one repeated root by the cluster's mean.

    Rounding splits a root of multiplicity k into a regular polygon of relative radius eps^(1/k),
    which would pass for slow oscillations. The mean stays accurate, and the complex squares of
    the deviations from it cancel to about eps, unlike those of roots that are only close.
    """
    d = poles.shape[-1]
    count = np.arange(1, d + 1)
    offsets = poles[..., None, :] - poles[..., :, None]
    order = np.argsort(np.abs(offsets), axis=-1)
    offsets = np.take_along_axis(offsets, order, axis=-1)  # to each pole's k nearest, itself first
    shifts = np.cumsum(offsets, axis=-1) / count
    squares = np.cumsum(offsets**2, axis=-1) - count * shifts**2
    size = np.abs(poles)[..., None]
    is_near = np.abs(offsets) <= 2 * size * _DRIFT_ERROR ** (1 / count)
    is_cluster = is_near & (np.abs(squares) <= _DRIFT_ERROR * size**2)
    multiplicity = (count * is_cluster).max(axis=-1, keepdims=True)
    # Summed in one order for all members, so that they come out exactly equal.
    is_member = np.argsort(order, axis=-1) < multiplicity
    means = (poles[..., None, :] * is_member).sum(axis=-1) / multiplicity[..., 0]
    return np.where(np.abs(means.imag) <= _DRIFT_ERROR * np.abs(means), means.real, means)


def _count_poles(poles: Complex[np.ndarray, " d"]) -> tuple[int, int]:
    """The number of complex pairs, and that of persistent poles: real ones that do not decay."""
    is_complex = np.abs(poles.imag) > _REAL_TOLERANCE * np.abs(poles)
    is_persistent = ~is_complex & (poles.real >= -_ZERO_RATE * np.abs(poles).max())
    return int(is_complex.sum()) // 2, int(is_persistent.sum())


def _pole_values(
    prefix: str, poles: Complex[np.ndarray, "*batch d"], n_pairs: int, n_persistent: int
) -> Values:
    """The time constants, periods and damping ratios of one part, by name.

    The `2 * n_pairs` poles farthest from the real axis are read as pairs. Of the others, the
    `n_persistent` slowest have no time constant.
    """
    poles = np.take_along_axis(poles, np.lexsort((-poles.real, np.abs(poles.imag))), axis=-1)
    n_real = poles.shape[-1] - 2 * n_pairs
    rates = np.sort(-poles[..., :n_real].real, axis=-1)[..., n_persistent:]
    first = poles[..., n_real::2]
    second = poles[..., n_real + 1 :: 2]
    decay = -(first + second).real / 2
    natural_frequency_squared = np.abs(first * second)
    with np.errstate(divide="ignore", invalid="ignore"):
        columns = {
            "time_constant": 1 / np.maximum(np.concatenate([rates, decay], axis=-1), 0),
            "period": 2 * np.pi / np.abs(first.imag),
            "damping": decay / np.sqrt(natural_frequency_squared),
        }
    # A pair's period and damping take the number of its time constant, after the real poles.
    count = columns["time_constant"].shape[-1]
    return {
        name: table[..., i]
        for kind, table in columns.items()
        for i, name in enumerate(_numbered(prefix + kind, count)[count - table.shape[-1] :])
    }


def _real_time_constants(
    prefix: str, F: Float[AnyArray, "*batch d d"], reference: Float[AnyArray, "d d"]
) -> Values:
    """The time constants of a `BlackBox`'s poles that are real in `reference`, from the slowest.

    They are read from F's blocks, which tells the poles apart however many there are. A pair with
    the damping ratio ζ > 1 has the time constants (ζ ± √(ζ² - 1))/ω.
    """

    def of_every_pole(F: Float[np.ndarray, "*lanes d d"]) -> Float[np.ndarray, "*lanes d"]:
        diagonal = np.diagonal(F, 0, -2, -1)
        omega = np.diagonal(F, 1, -2, -1)[..., ::2]
        damping = -diagonal[..., 1::2] / (2 * omega)
        ratio = damping + np.sqrt(np.maximum(damping**2 - 1, 0))
        odd_one = -1 / diagonal[..., 2 * omega.shape[-1] :]
        return np.concatenate([ratio / omega, 1 / (ratio * omega), odd_one], axis=-1)

    reference = np.asarray(reference)
    is_overdamped = -reference.diagonal()[1::2] > 2 * reference.diagonal(1)[::2]
    is_real = np.concatenate([is_overdamped, is_overdamped, np.ones(len(reference) % 2, bool)])
    with np.errstate(all="ignore"):
        table = of_every_pole(np.asarray(F))[..., is_real]
        order = np.argsort(-of_every_pole(reference)[is_real])
    names = _numbered(prefix + "time_constant", len(order))
    return {name: table[..., i] for name, i in zip(names, order, strict=True)}


def _numbered(name: str, count: int) -> list[str]:
    return numbered([name] * count, "_")
