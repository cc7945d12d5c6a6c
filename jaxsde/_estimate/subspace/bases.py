"""A system in other bases of its states: the balanced one, and the modal one."""

import numpy as np
from jaxtyping import Float

from jaxsde._filters.steady.form import Form, SystemArrays
from jaxsde._numerics.matrix_equations import Matrix, lyapunov, psd_root, stein, symmetric

# Gramians get this share of their trace on the diagonal, so that balancing never divides by 0.
_GRAMIAN_FLOOR = 1e-9


def transformed(
    system: SystemArrays, forward: Float[np.ndarray, "new d"], back: Float[np.ndarray, "d new"]
) -> SystemArrays:
    """The system of the states forward·x, where forward·back = I. There may be fewer of them."""
    return system._replace(
        F=forward @ system.F @ back,
        W=symmetric(forward @ system.W @ forward.T),
        H=system.H @ back,
        B=forward @ system.B,
        W_past=symmetric(forward @ system.W_past @ forward.T),
    )


def balanced(system: SystemArrays, order: int | None = None) -> SystemArrays:
    """The system in the basis where each state is as much driven as seen, the strongest first.

    With an `order`, only so many states are kept, which leaves the system stable. That is Moore's
    balanced truncation.
    """
    return _balanced_on(system, lyapunov(system.F.T, system.H.T @ system.H), order)


def most_predictive(system: SystemArrays, order: int) -> SystemArrays:
    """The system cut to the states that matter most to its likelihood, in steps of 1.

    It is `balanced`, but a state counts as seen by what it adds to the whitened innovations, and
    not to the outputs. That need not be stable, and the plain truncation then stands in.
    """
    form = Form(system, 1.0)
    seen = form.whitening @ system.H
    cut = _balanced_on(system, stein(form.closed.T, seen.T @ seen), order)
    return cut if np.linalg.eigvals(cut.F).real.max() < 0 else balanced(system, order)


def _balanced_on(system: SystemArrays, observability: Matrix, order: int | None) -> SystemArrays:
    def root_of(gramian: Matrix) -> Matrix:
        return psd_root(gramian + _GRAMIAN_FLOOR * np.trace(gramian) * np.eye(len(gramian)))

    driven = root_of(lyapunov(system.F, system.W + system.B @ system.B.T))
    seen = root_of(observability)
    left, strengths, right = np.linalg.svd(seen.T @ driven)
    scale = strengths[:order] ** -0.5
    forward = (seen @ left[:, :order] * scale).T
    return transformed(system, forward, driven @ right.T[:, :order] * scale)


def in_modal_basis(system: SystemArrays) -> SystemArrays:
    """The system with a block-diagonal F: pairs of poles from the slowest up, then any odd one.

    Real poles are paired with their nearest neighbours, as a block holds two equal poles well and
    two blocks do not. Each block is balanced.
    """
    poles, modes = np.linalg.eig(system.F)
    blocks = [
        (np.abs(pole), [mode.real, mode.imag])
        for pole, mode in zip(poles, modes.T, strict=True)
        if pole.imag > 0
    ]
    real = sorted(np.flatnonzero(poles.imag == 0), key=lambda i: -poles[i].real)
    while len(real) > 1:
        nearest = int(np.diff(np.log(-poles[real].real)).argmin())
        pair = [real.pop(nearest), real.pop(nearest)]
        blocks.append(
            (np.sqrt(poles[pair].prod().real), list(np.linalg.qr(modes[:, pair].real)[0].T))
        )
    blocks.sort(key=lambda block: block[0])
    columns = [column for _, pair in blocks for column in pair] + [modes[:, i].real for i in real]
    back = np.array(columns).T
    forward = np.linalg.inv(back)
    driven = np.diag(forward @ (system.W + system.B @ system.B.T) @ forward.T)
    seen = ((system.H @ back) ** 2).sum(axis=0)
    block_of = np.arange(len(back)) // 2
    tiny = np.finfo(float).eps
    scale = ((np.bincount(block_of, seen) + tiny) / (np.bincount(block_of, driven) + tiny))[
        block_of
    ] ** 0.25
    return transformed(system, forward * scale[:, None], back / scale)
