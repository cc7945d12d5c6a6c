"""The lags at which the outputs correlate most with each input, as starts for a dead time.

The likelihood has a peak in a delay that is about as narrow as the input's changes are quick, so
even draws would miss a long delay. The cross-correlation

    c(k) = Σ Δy(t + k·cell)·Δu(t)

shows where to look. It is taken of the changes, since those of a slow plant are largest just after
the dead time, while its output goes on rising. The times are rounded to a grid, so that an FFT
gives all lags at once. `coordinates/layout.py` passes the lags to `coordinates/candidates.py`.
"""

import numpy as np
from jaxtyping import Complex, Float

from jaxsde._errors import InputError
from jaxsde._models.delay import NO_INPUTS
from jaxsde._models.groups import Groups
from jaxsde._models.scales import Scales, since_last_seen
from jaxsde._models.series import Series, elapsed_of
from jaxsde._numerics import lapack
from jaxsde._numerics.host import AnyArray, namespace

# How many lags are returned for each input. More would reach weaker ones, but try each less often.
N_LAGS = 12


def lags_of(groups: Groups, scales: Scales) -> Float[AnyArray, "inputs lags"]:
    """The `N_LAGS` times by which y follows each input most closely, from the best down."""
    xp = namespace((groups, scales))
    n = max(N_LAGS, *(members.y.shape[1] for members in groups))
    cell = xp.maximum(scales.step, scales.span / n)
    by_stack = [_correlations(members, cell) for members in groups]
    total = sum(xp.pad(c, [(0, 0), (0, 0), (0, n - c.shape[2])]) for c in by_stack)
    strength = (total**2 / scales.roughness[None, :, None]).sum(axis=1)
    return cell * xp.argsort(-strength, axis=1)[:, :N_LAGS]


def _correlations(
    members: Series, cell: Float[AnyArray, ""]
) -> Float[AnyArray, "inputs outputs n"]:
    """c(k) for as many lags as a stack has rows, summed over its series."""
    if members.u is None:
        raise InputError(NO_INPUTS)
    xp = namespace((members, cell))
    count, n = members.y.shape[:2]
    # The series lie end to end on one grid, with room after each so that no lag spans two.
    size = 2 * n * count
    cells = xp.rint(elapsed_of(members)[:, 1:] / cell).clip(0, n).astype(int)
    cells = (cells + 2 * n * np.arange(count)[:, None]).ravel()

    def transforms(changes: Float[AnyArray, "members steps k"]) -> list[AnyArray]:
        columns = changes.reshape(len(cells), changes.shape[2]).T
        length = {"minlength" if xp is np else "length": size}
        return [_rfft(xp.bincount(cells, column, **length)) for column in columns]

    y = members.y.reshape(count, n, -1)
    outputs = transforms(xp.nan_to_num(since_last_seen(y, ~xp.isnan(y))))
    inputs = transforms(xp.diff(members.u, axis=1))
    return xp.array([[_first_half_of_inverse(Y * U.conj())[:n] for Y in outputs] for U in inputs])


def _rfft(x: Float[AnyArray, " n"]) -> Complex[AnyArray, " bins"]:
    return np.fft.rfft(x) if namespace(x) is np else lapack.rfft(x)


def _first_half_of_inverse(transform: Complex[AnyArray, " bins"]) -> Float[AnyArray, " bins"]:
    """The start of the real sequence that has this `rfft`.

    The real part less the imaginary one is the Hartley transform, which is its own inverse. So the
    one FFT of `lapack.py` serves both ways.
    """
    mirrored = (transform.real + transform.imag)[-2:0:-1]
    hartley = namespace(transform).concatenate([transform.real - transform.imag, mirrored])
    back = _rfft(hartley)
    return (back.real - back.imag) / len(hartley)
