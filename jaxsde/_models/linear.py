"""The general linear SDE that every linear model reduces to, in two forms.

`LinearSDE` is what users write: it allows defaults, shorthands and `Free`s. `system_of` writes one
out as a `System`, whose arrays all have their full shapes, for the filters to compute with.
"""

from collections.abc import Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsde._errors import InputError, warn_of_no_effect
from jaxsde._models.covariance import COVARIANCES, nan_unless_covariance, require_covariance
from jaxsde._models.free import (
    Parameter,
    as_parameter,
    has_free,
    shape_of,
)
from jaxsde._models.model import GIVEN, NOT_LINEAR, Model
from jaxsde._models.nonlinear import NonlinearSDE
from jaxsde._models.signals import Signal
from jaxsde._numerics.host import is_concrete, require_count
from jaxsde._numerics.small import as_diagonal, diagonal, sandwich

MAX_STATES = 64
ONLY_THROUGH_B = (
    "Impulses have no value between rows, so they can act only through B, and at once: leave out "
    "D, seen_through, any Regression and any Delay."
)
_STARTS = ("stationary", "equilibrium", "given", "diffuse")


class LinearSDE(Model):
    """Any linear time-invariant system.

        dx = (F·x + B·u) dt + L dW,    y = mean + H·x + D·u + noise

    Unlike in other models, only what is marked `Free` is estimated, entry by entry.

    Args:
        F: the drift, (states, states).
        L: how the noise enters, (states, noises); the identity by default.
        H: what is observed, (outputs, states); the first state by default.
        psd: the power spectral density of W: one number, one for each noise, or a matrix.
            A matrix with `Free` entries, here or below, is estimated as a covariance.
        obs_var, mean: per-sample noise variance and offset: one number, or one for each output.
            Correlated noise has a matrix.
        B, D: how the series' inputs `u` enter, (states, inputs) and (outputs, inputs).
        initial_mean, initial_cov: the state's mean and covariance at the first sample, before that
            sample is seen. The covariance is one variance, one for each state, or a matrix. It
            applies only to the states whose start is "given".
        start: "stationary", "given" or "diffuse" (exactly flat), or one of them for each state.
            It is "given" with an `initial_cov`, else "stationary". Without an `initial_mean`,
            stationary states start in equilibrium with the first input. With an `initial_mean`,
            give the start "equilibrium" to the states that should still do so.
        hold: whether inputs are "constant" or "linear" between samples, or "none" if they do not
            drive the state. With "impulse", each row's input moves the state at once by B·u, as a
            dose does, before that row's sample is seen.
        seen_through: for each state, the number of the input that multiplies its column of H, or
            None. A random walk that is seen through an input is a coefficient that drifts.
    """

    F: Parameter
    L: Parameter
    H: Parameter
    psd: Parameter
    obs_var: Parameter
    mean: Parameter
    B: Parameter
    D: Parameter
    initial_mean: Parameter
    initial_cov: Parameter
    start: tuple[str, ...] = eqx.field(static=True)
    hold: str = eqx.field(static=True)
    seen_through: tuple[int | None, ...] | None = eqx.field(static=True)
    # D's last columns belong to these, and not to inputs.
    _signals: tuple[Signal, ...] = eqx.field(static=True, repr=False)
    _timing: Any = eqx.field(metadata=GIVEN)  # as `System.timing`, or None
    _delay: Any = eqx.field(metadata=GIVEN)  # as `System.delay`
    _is_companion: bool = eqx.field(static=True, repr=False)  # as `System.is_companion`
    _blocks: tuple[int, ...] = eqx.field(static=True, repr=False)  # as `System.blocks`
    _is_checked: bool = eqx.field(static=True, repr=False)  # its covariances need no more checks
    _W_past: Any = eqx.field(metadata=GIVEN)  # as `System.W_past`
    _can_be_all_free: ClassVar = False
    linear_in: ClassVar = ("mean", "D")
    variance_powers: ClassVar = {"psd": 1.0, "obs_var": 1.0, "initial_cov": 1.0}

    def __init__(
        self,
        F: Parameter,
        L: Parameter = None,
        H: Parameter = None,
        psd: Parameter = 1.0,
        obs_var: Parameter = 0.0,
        mean: Parameter = 0.0,
        *,
        B: Parameter = None,
        D: Parameter = None,
        initial_mean: Parameter = None,
        initial_cov: Parameter = None,
        start: str | Sequence[str] | None = None,
        hold: str = "constant",
        seen_through: Sequence[int | None] | None = None,
    ) -> None:
        self.F = as_parameter(F, "F")
        d = require_count((*shape_of(self.F), 1)[0], "The number of states", 1, MAX_STATES)
        self.L = np.eye(d) if L is None else L
        self.H = np.eye(1, d) if H is None else H
        self.psd = psd
        self.obs_var = obs_var
        self.mean = mean
        self.B = B
        self.D = D
        self.initial_mean = initial_mean
        self.initial_cov = initial_cov
        start = start or ("stationary" if initial_cov is None else "given")
        self.start = (start,) * d if isinstance(start, str) else tuple(start)
        self.hold = hold
        self._is_companion = False
        self._is_checked = False
        self._W_past = None
        self.seen_through = None if seen_through is None else tuple(seen_through)
        self._signals = ()
        self._timing = None
        self._delay = None
        self._blocks = ()
        _warn_of_idle_arguments(self)

    def __check_init__(self) -> None:
        for name in (
            "F",
            "L",
            "H",
            "psd",
            "obs_var",
            "mean",
            "B",
            "D",
            "initial_mean",
            "initial_cov",
        ):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, as_parameter(getattr(self, name), name))
        _check_shapes(self)
        _check_start(self)
        _check_gains(self)
        _check_hold(self)
        for name in COVARIANCES:
            if getattr(self, name) is not None:
                require_covariance(getattr(self, name), name)

    def sde(self) -> "LinearSDE":
        return self

    def _column_of(self, name: str, index: tuple[int, ...]) -> tuple[int | None, int] | None:
        return (index[0], index[1]) if name == "D" else None


class System(eqx.Module):
    """A `LinearSDE` with every default and shorthand written out: what the core computes with.

        dx = (F·x + B·u) dt + dβ,    Cov(dβ) = W dt,    y = mean + H·x + D·(u, signals) + noise

    Attributes:
        obs_var, obs_cross: the noise's covariance, split into its diagonal and the rest.
        timing: the origin, epoch and period of each signal.
        delay: if it is not None, u(t - delay) stands for u(t) throughout. See `_core/delay/`.
        start: "stationary", "given" or "diffuse", for each state.
        hold: how the inputs run between samples, as in `LinearSDE`.
        seen_through: for each state, the input or signal that multiplies its column of H, or None.
        W_past: the density of a further noise on the stationary states, which stopped at the first
            row. It stands for the unknown inputs before the record.
    """

    F: Float[Array, "*lanes d d"]
    W: Float[Array, "*lanes d d"]  # L·psd·Lᵀ
    H: Float[Array, "*lanes outputs d"]
    obs_var: Float[Array, "*lanes outputs"]
    mean: Float[Array, "*lanes outputs"]
    B: Float[Array, "*lanes d driving"]  # for all the inputs, or for none
    D: Float[Array, "*lanes outputs known"]  # for the inputs, and then the signals
    timing: Float[Array, "*lanes signals 3"]
    initial_mean: Float[Array, "*lanes d"]
    initial_cov: Float[Array, "*lanes d d"]
    start: tuple[str, ...] = eqx.field(static=True)
    hold: str = eqx.field(static=True)
    balanced: tuple[bool, ...] = eqx.field(static=True)  # in equilibrium with the first input
    is_companion: bool = eqx.field(static=True)  # CAR's form, whose stationary law is known
    signals: tuple[Signal, ...] = eqx.field(static=True)
    seen_through: tuple[int | None, ...] = eqx.field(static=True)  # columns of D
    # The sizes of its independent parts, if each has CAR's form or two states at most, and a mean
    # of 0 at the start. Otherwise empty.
    blocks: tuple[int, ...] = eqx.field(static=True, default=())
    delay: Float[Array, "*lanes inputs"] | None = None
    stationary_cov: Float[Array, "*lanes d d"] | None = None  # if it has been worked out already
    obs_cross: Float[Array, "*lanes outputs outputs"] | None = None  # if noises correlate
    W_past: Float[Array, "*lanes d d"] | None = None

    @property
    def n_outputs(self) -> int:
        return self.H.shape[-2]

    @property
    def obs_cov(self) -> Float[Array, "outputs outputs"]:
        variances = as_diagonal(self.obs_var)
        return variances if self.obs_cross is None else variances + self.obs_cross

    @property
    def n_inputs(self) -> int:
        return self.D.shape[-1] - len(self.signals)

    @property
    def has_impulses(self) -> bool:
        """Whether the inputs move the state at their rows, and not between them."""
        return self.hold == "impulse" and self.B.shape[-1] > 0

    @property
    def is_driven_between_rows(self) -> bool:
        """Whether inputs move the state all through a step, as held or linear ones do."""
        return self.B.size > 0 and not self.has_impulses

    @property
    def has_gains(self) -> bool:
        """Whether H varies from sample to sample."""
        return any(column is not None for column in self.seen_through)

    def has_start(self, start: str) -> Bool[np.ndarray, " d"]:
        """Which states have this kind of start."""
        return np.array(self.start) == start

    def selector(self, start: str) -> Float[np.ndarray, "chosen d"]:
        """The rows of the identity that pick the states with this start."""
        return np.eye(len(self.start))[self.has_start(start)]


def system_of(model: Model) -> System:
    """The `System` of a linear model whose parameters all have values."""
    sde = model.sde()
    if isinstance(sde, NonlinearSDE):
        raise InputError(NOT_LINEAR.format(type(model).__name__))
    if not isinstance(sde, LinearSDE) or has_free(sde):
        raise InputError(
            f"{type(model).__name__}.sde() must return a LinearSDE with no Free in it."
        )
    d = len(sde.F)
    m = len(sde.H)
    k = _n_inputs(sde)

    def full(value: Array | None, *shape: int) -> Array:
        return jnp.broadcast_to(jnp.asarray(0.0 if value is None else value, float), shape)

    def matrix(value: Array | None, n: int) -> Array:
        if np.ndim(value) < 2:  # type: ignore[arg-type]
            return jnp.diag(full(value, n))
        return full(value, n, n) if sde._is_checked else nan_unless_covariance(full(value, n, n))

    obs_cov = matrix(sde.obs_var, m) if np.ndim(sde.obs_var) == 2 else None
    n_driving = 0 if sde.B is None else k - len(sde._signals)
    balanced_starts = ["equilibrium"] + ["stationary"] * (
        n_driving > 0 and sde.initial_mean is None
    )

    # Every entry of a `LinearSDE` that is used by itself can be changed, or differentiated.
    # So only a model that builds one can promise that its matrices keep a special form.
    has_form = model is not sde
    # A tuple times False is empty.
    blocks = sde._blocks * has_form or (d,) * (d <= 2 and sde.initial_mean is None)
    return System(
        F=full(sde.F, d, d),
        W=sandwich(jnp.asarray(sde.L, float), matrix(sde.psd, sde.L.shape[1])),
        H=full(sde.H, m, d),
        obs_var=full(sde.obs_var, m) if obs_cov is None else diagonal(obs_cov),
        obs_cross=None
        if obs_cov is None or m == 1
        else obs_cov * (1 - np.eye(m, dtype=obs_cov.dtype)),
        mean=full(sde.mean, m),
        B=full(sde.B, d, n_driving),
        D=full(sde.D, m, k),
        timing=full(sde._timing, len(sde._signals), 3),
        delay=None if sde._delay is None else full(sde._delay, k - len(sde._signals)),
        initial_mean=full(sde.initial_mean, d),
        initial_cov=matrix(sde.initial_cov, d),
        start=tuple("stationary" if start == "equilibrium" else start for start in sde.start),
        hold=sde.hold,
        balanced=tuple(start in balanced_starts for start in sde.start),
        is_companion=sde._is_companion and has_form,
        blocks=blocks,
        signals=sde._signals,
        seen_through=sde.seen_through or (None,) * d,
        W_past=sde._W_past,
    )


def _n_inputs(sde: LinearSDE) -> int:
    """The number of columns of D: the inputs and the signals together."""
    widths = [(0, *shape_of(matrix))[-1] for matrix in (sde.D, sde.B) if matrix is not None]
    named = [i + 1 for i in sde.seen_through or () if isinstance(i, int | np.integer)]
    return widths[0] if widths else max(named, default=0)


def _warn_of_idle_arguments(sde: LinearSDE) -> None:
    """Warn of arguments that the others leave without effect."""

    def is_set(value: Parameter) -> bool:
        leaves = jax.tree.leaves(value)
        return has_free(value) or not is_concrete(leaves) or any(map(np.any, leaves))

    if "given" not in sde.start and is_set(sde.initial_cov):
        warn_of_no_effect("initial_cov", 'no state has the start "given"')
    if set(sde.start) == {"equilibrium"} and is_set(sde.initial_mean):
        warn_of_no_effect("initial_mean", "every state starts in equilibrium")
    if sde.hold == "linear" and sde.B is None and sde.D is None and sde.seen_through is None:
        warn_of_no_effect("hold", "the model has no inputs")


def _check_hold(sde: LinearSDE) -> None:
    if sde.hold not in ("constant", "linear", "impulse", *(["none"] if sde.B is None else [])):
        raise InputError(f'hold must be "constant", "linear" or "impulse", not {sde.hold!r}.')
    if sde.hold == "impulse" and sde.B is None:
        raise InputError("Impulses need a B, which says how far each moves the state.")
    is_gain = any(column is not None for column in sde.seen_through or ())
    if sde.hold == "impulse" and (sde.D is not None or is_gain):
        raise InputError(ONLY_THROUGH_B)


def _check_gains(sde: LinearSDE) -> None:
    """Refuse a `seen_through` that does not give each state an input or None."""
    allowed = [None, *range(_n_inputs(sde))]
    if sde.seen_through is not None and (
        len(sde.seen_through) != len(sde.start) or any(i not in allowed for i in sde.seen_through)
    ):
        raise InputError("seen_through must give each state the number of an input, or None.")


def _check_shapes(sde: LinearSDE) -> None:
    d = (*shape_of(sde.F), 1)[0]
    m = (*shape_of(sde.H), 1)[0]
    r = (1, *shape_of(sde.L))[-1]
    k = _n_inputs(sde)
    allowed: dict[str, tuple[str, list[tuple[int, ...]]]] = {
        "F": ("(states, states)", [(d, d)]),
        "L": ("(states, noises)", [(d, r)]),
        "H": ("(outputs, states)", [(m, d)]),
        "psd": ("(), (noises,) or (noises, noises)", [(), (r,), (r, r)]),
        "obs_var": ("(), (outputs,) or (outputs, outputs)", [(), (m,), (m, m)]),
        "mean": ("() or (outputs,)", [(), (m,)]),
        "B": ("(states, inputs)", [(d, k)]),
        "D": ("(outputs, inputs)", [(m, k)]),
        "initial_mean": ("() or (states,)", [(), (d,)]),
        "initial_cov": ("(), (states,) or (states, states)", [(), (d,), (d, d)]),
    }
    for name, (wanted, shapes) in allowed.items():
        value = getattr(sde, name)
        if value is not None and shape_of(value) not in shapes:
            raise InputError(
                f"{name} has shape {shape_of(value)}, but with {d} states it must have {wanted}."
            )


def _check_start(sde: LinearSDE) -> None:
    """Refuse unknown starts, and stationary ones that have no stationary distribution."""
    if len(sde.start) != shape_of(sde.F)[0] or not set(sde.start) <= set(_STARTS):
        raise InputError(f"start must be one of {', '.join(_STARTS)}, or one for each state.")
    if "given" in sde.start and sde.initial_cov is None:
        raise InputError('A "given" start needs an initial_cov, which may be 0.')
    stationary = np.isin(sde.start, ["stationary", "equilibrium"])
    if has_free(sde.F) or not is_concrete(sde.F) or not stationary.any():
        return
    if sde.F[np.ix_(stationary, ~stationary)].any():
        raise InputError("A stationary state is driven by one that is not: give it another start.")
    if np.linalg.eigvals(sde.F[np.ix_(stationary, stationary)]).real.max() >= 0:
        raise InputError(
            "The model is not stable, so it has no stationary law to start from: change F, or "
            'give an initial_cov or start="diffuse".'
        )
