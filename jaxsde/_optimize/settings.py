"""The options of a Bayesian optimisation, and the checks on them.

This module only validates and holds the options. The search itself is in `bo.py`: it maximises a
function by expected improvement under an ensemble of Gaussian processes (GPs), one for each kernel.

Users set the options through `EnsembleBO` (`_estimate/methods/bo.py`), which inherits `Settings`
and documents each option. The two classes are separate because `EnsembleBO` is also a fit's
`Method`, which `_optimize` may not import.

`maximize` and `start_search` take the options as `method`, `bo.py` and `noisy.py` read them, and
`_saving/searches.py` stores them with a search.
"""

from collections.abc import Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np

from jaxsde._errors import InputError
from jaxsde._numerics.host import require_count
from jaxsde._optimize.kernels import NAMED_KERNELS, Kernel, RadialKernel

T = TypeVar("T", bound="Settings")

# An iteration's cost grows with the budget, as its cube where the GPs see every point. The limit is
# a round number, past which a search is not practical.
MAX_EVALUATIONS = 2000
ESTIMATES = ("best_seen", "posterior_mean")


class Settings(eqx.Module):
    """The options of `EnsembleBO`, which explains them."""

    n_initial: int = eqx.field(static=True)
    n_iterations: int = eqx.field(static=True)
    kernels: tuple[str | Kernel, ...]
    polish: bool = eqx.field(static=True)
    log_box: bool = eqx.field(static=True)
    warp: bool = eqx.field(static=True)
    local_search: bool = eqx.field(static=True)
    estimate: str = eqx.field(static=True)
    noisy: bool | None = eqx.field(static=True)

    def __init__(
        self,
        n_initial: int = 10,
        n_iterations: int = 60,
        kernels: str | Kernel | Sequence[str | Kernel] = ("rbf", "matern32", "matern52"),
        polish: bool = True,
        log_box: bool = True,
        warp: bool = True,
        local_search: bool = True,
        estimate: str = "best_seen",
        noisy: bool | None = None,
    ) -> None:
        self.n_initial = require_count(n_initial, "n_initial", 1, MAX_EVALUATIONS)
        self.n_iterations = require_count(n_iterations, "n_iterations", 0, MAX_EVALUATIONS)
        total = self.n_initial + self.n_iterations
        if total > MAX_EVALUATIONS:
            raise InputError(
                f"n_initial + n_iterations is {total:,}, above the limit of {MAX_EVALUATIONS:,}: "
                "each step costs more as the points gather. Use fewer "
                "evaluations, and polish=True for the last digits."
            )
        self.kernels = _checked_kernels(kernels)
        self.polish = _checked_switch("polish", polish)
        self.log_box = _checked_switch("log_box", log_box)
        self.warp = _checked_switch("warp", warp)
        self.local_search = _checked_switch("local_search", local_search)
        if not isinstance(estimate, str) or estimate not in ESTIMATES:
            raise InputError(f"estimate is {estimate!r}. Use 'best_seen' or 'posterior_mean'.")
        self.estimate = estimate
        self.noisy = None if noisy is None else _checked_switch("noisy", noisy)


def with_kernels_as_arrays(method: T) -> T:
    """The same search, with arrays in place of its kernels' names.

    A name is compiled into a program, whereas an array is passed to it. So methods that differ only
    in which named kernels they use then share one program.
    """
    kernels = tuple(
        jax.tree.map(np.asarray, NAMED_KERNELS[kernel]) if isinstance(kernel, str) else kernel
        for kernel in method.kernels
    )
    return eqx.tree_at(lambda settings: settings.kernels, method, kernels)


def _checked_switch(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} is {value!r}. Use True or False.")
    return bool(value)


def _checked_kernels(kernels: Any) -> tuple[str | Kernel, ...]:
    """One kernel or several as a tuple, each a known name or a tinygp kernel."""
    remedy = (
        f"Use any of {', '.join(map(repr, NAMED_KERNELS))}, "
        "or a tinygp kernel such as tinygp.kernels.Matern52()."
    )
    kernels = tuple(kernels) if isinstance(kernels, list | tuple) else (kernels,)
    if not kernels:
        raise InputError(f"kernels is empty. {remedy}")
    for kernel in kernels:
        if isinstance(kernel, str):
            known = kernel in NAMED_KERNELS
        elif isinstance(kernel, RadialKernel):
            known = True
        else:
            import tinygp

            known = isinstance(kernel, tinygp.kernels.Kernel)
        if not known:
            raise InputError(f"kernels holds {kernel!r}, which is not a kernel. {remedy}")
    return kernels
