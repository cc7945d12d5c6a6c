"""The frequencies at which a record's spectrum stands out."""

import jax
import numpy as np
from jaxtyping import Float

from jaxsde._models.scales import Scales, since_last_seen
from jaxsde._models.series import Groups, elapsed_of, has_even_steps
from jaxsde._numerics.host import AnyArray, namespace

N_LINES = 24
_OVERSAMPLING, _MOST_CELLS = 4, 2**21
_BACKGROUND, _LEAST_BACKGROUND = 0.4, 8  # half a window: as a share of the frequency; in lines


def lines_of(groups: Groups, scales: Scales) -> Float[AnyArray, " lines"]:
    """Angular frequencies, the most striking first, from the first output of the longest series.

    Uneven samples go on a fine grid. Their gaps spread the power of slow motion everywhere, so
    the lines come by turns from the samples and from their changes.
    """
    xp, members = namespace((groups, scales)), max(groups, key=lambda own: own.y.shape[1])
    y, t = members.y.reshape(*members.y.shape[:2], -1)[:1, :, 0], elapsed_of(members)[:1]
    seen = ~xp.isnan(y)
    t = t - xp.where(seen, t, np.inf).min()
    cell = scales.shortest_step if has_even_steps(members) else scales.step / 3
    size = 16 * y.shape[1]
    if xp is np:
        size = 1 << int(np.nan_to_num(_OVERSAMPLING * scales.span / cell, posinf=0)).bit_length()
    size = int(np.clip(size, 8 * N_LINES, _MOST_CELLS))
    cell = xp.maximum(cell, 2 * scales.span / size)
    omega = 2 * np.pi * np.arange(size // 2 + 1) / (size * cell)
    is_shown = (omega * scales.span > 5) & (omega * scales.step < 4)
    is_shown &= omega * scales.shortest_step <= np.pi

    def power(t: AnyArray, y: AnyArray, taper: float) -> Float[AnyArray, " bins"]:
        seen = ~xp.isnan(y)
        t = xp.where(seen, t, 0)
        weight = seen * (1 - taper * xp.cos(2 * np.pi * t / scales.span))
        y = xp.where(seen, y, 0)
        y = weight * (y - (weight * y).sum() / weight.sum())
        cells = xp.clip(xp.rint(xp.nan_to_num(t / cell)).astype(int), 0, size - 1)
        grid = np.bincount(cells, y, size) if xp is np else xp.bincount(cells, y, length=size)
        return xp.abs(xp.fft.rfft(grid)) ** 2 + 1e-300

    def above_background(power: AnyArray) -> AnyArray:
        bins, total = np.arange(len(power)), xp.cumsum(xp.log(power))
        reach = _LEAST_BACKGROUND * size * cell / scales.span
        reach = xp.nan_to_num(xp.maximum(_BACKGROUND * bins, reach)).astype(int)
        low, high = xp.maximum(bins - reach, 0), xp.minimum(bins + reach, bins[-1])
        return xp.log(power) - (total[high] - total[low]) / (high - low)

    def strongest(score: AnyArray, count: int) -> AnyArray:
        is_top = (score >= xp.roll(score, 1)) & (score >= xp.roll(score, -1)) & is_shown
        score = xp.where(is_top, score, -np.inf)
        if xp is not np:
            return omega[jax.lax.top_k(score, count)[1]]
        top = np.argpartition(-score, count)[:count]
        return omega[top[np.argsort(-score[top])]]

    def less_line(y: AnyArray, omega: AnyArray) -> AnyArray:
        waves = xp.where(seen, xp.exp(1j * omega * t), 0)
        level = xp.where(seen, y - xp.nanmean(y), 0)
        return y - 2 * ((level * waves.conj()).sum() / seen.sum() * waves).real

    def striking(y: AnyArray) -> tuple[AnyArray, AnyArray]:
        plain, rough = power(t[0], y[0], 0.5), power(t[0, 1:], since_last_seen(y, seen)[0], 0.0)
        return xp.maximum(above_background(plain), above_background(rough)), plain * omega

    # A strong line hides others, so a second look follows without it.
    sharp, broad = striking(y)
    first = xp.concatenate([strongest(sharp, 1), strongest(broad, 1)])
    sharp, broad = striking(less_line(y, first[0]))
    rest = strongest(sharp, N_LINES - 4)
    found = xp.concatenate([first, rest[:2], strongest(broad, 2), rest[2:]])
    return xp.where(found > 0, found, 2 * np.pi / scales.span)
