"""`Delay`, the dead time between the inputs and their effect, and how a sum takes it in.

The part itself adds nothing to y. The sum that holds it passes its times on as `System.delay`, and
`_core/delay/` applies them.
"""

from collections.abc import Sequence
from typing import ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from jaxsde._errors import InputError
from jaxsde._models.entries import map_parameters
from jaxsde._models.free import Free, Parameter, as_parameter, is_free, require_positive, shape_of
from jaxsde._models.linear import LinearSDE, System, system_of
from jaxsde._models.model import Model, replace, settings_from_record
from jaxsde._models.scales import Range, Scales, delay_range
from jaxsde._numerics.host import namespace

ONLY_LINEAR = (
    "A Delay is for linear models with Gaussian noise: leave it out, and shift the inputs in the "
    "series."
)
NO_INPUTS = "A Delay needs inputs: add it to a model that takes some, or drop it."
_LEFT_OUT = Free()


class Delay(Model):
    """Added to a model with inputs, it makes them act `time` later: a dead time.

        dx = (F·x + B·u(t - time)) dt + L dW,    y = mean + H·x + D·u(t - time) + noise

    It applies to all the parts of the sum, but not to trends, seasons or steps. Before the first
    row, each input has its first row's value.

    Args:
        time: one for each input, or one value for all. It need not be a whole number of steps.
            If it is left out, or is a single `Free`, each input's is estimated.

    Examples:
        >>> lag = jaxsde.LinearSDE([[-1.0]], B=[[1.0]]) + jaxsde.Delay(0.5)
        >>> print(jaxsde.step_response(lag, [0.4, 1.5]).value.round(3))
        [0.    0.632]
    """

    time: Parameter
    has_state: ClassVar = False
    variance_powers: ClassVar = {}
    _have_many_peaks: ClassVar = ("time",)

    def __init__(self, time: Parameter = _LEFT_OUT) -> None:
        self.time = _LEFT_OUT if time is None else as_parameter(time, "time")
        require_positive(self.time, "The time of a Delay", or_zero=True)
        if len(shape_of(self.time)) > 1 or shape_of(self.time) == (0,):
            raise InputError(
                f"time has shape {shape_of(self.time)}: give one number, or one for each input."
            )

    def sde(self) -> LinearSDE:
        # The core needs a state, so this one stays at 0.
        return LinearSDE([[0.0]], psd=0.0, initial_cov=0.0)

    def search_ranges(self, scales: Scales) -> dict[str, Range]:
        each_input = 1 + np.arange(np.prod(shape_of(self.time), dtype=int))
        return {"time": delay_range(scales)._replace(component=each_input)}


def with_time_for_each_input(parts: list[Model]) -> list[Model]:
    """The parts of a sum, with any `Delay` holding one time for each input of the others.

    If none has inputs it stays as it is, since a part that is added later may have them.
    """
    delays = [part for part in parts if isinstance(part, Delay)]
    if not delays:
        return parts
    if len(delays) > 1:
        raise InputError("A sum takes one Delay: give it one time for each input.")
    [delay] = delays
    count = max(map(_n_inputs_of, parts))
    time = delay.time
    if not count or shape_of(time) == (count,):
        return parts
    if shape_of(time):
        raise InputError(
            f"The Delay has {len(time)} times but the model takes {count} inputs: give one time "
            "for each input, or one number for all."
        )
    times = (time,) * count if is_free(time) else namespace(time).full(count, time)
    return [replace(part, {"time": times}) if part is delay else part for part in parts]


def delay_of(parts: Sequence[Model], systems: Sequence[System]) -> Float[Array, " inputs"] | None:
    """The delay of a sum with these parts, or None if it has none.

    It may also come from a user's part, whose `sde` is that of a sum with a `Delay`.
    """
    added = [part.time for part in parts if isinstance(part, Delay)]
    built_in = [system.delay for system in systems if system.delay is not None]
    n_with_inputs = sum(system.n_inputs > 0 for system in systems)
    if added and not n_with_inputs:
        raise InputError(NO_INPUTS)
    if built_in and (added or n_with_inputs > 1):
        raise InputError(
            "A part with a delay in its sde() must be the only one to take or delay the inputs: "
            "add one Delay to the whole sum instead."
        )
    return next(iter(added + built_in), None)


def _n_inputs_of(part: Model) -> int:
    """How many inputs a part takes, from its shapes alone. It may have `Free`s."""
    if not part._is_linear:
        raise InputError(ONLY_LINEAR)
    if type(part).sde.__module__.startswith(f"{__package__}.") and settings_from_record(part):
        return 0  # a signal of time or a PowerLaw, which has no system until it meets a record

    def system(blank: Model) -> System:
        if not isinstance(blank.sde(), LinearSDE):
            raise InputError(ONLY_LINEAR)
        return system_of(blank)

    blank = map_parameters(lambda parameter: np.zeros(shape_of(parameter)), part)
    return eqx.filter_eval_shape(system, blank).n_inputs
