"""Balanced truncation of a dense system, which is the last step of the compression.

A Krylov space is usually much larger than the transfer function needs. This keeps only the
directions that are both reached by the inputs and seen by the outputs, by the square-root method:
with factors P = R R' and Q = S S' of the two Gramians, and the singular value decomposition
S'R = U diag(h) Z', it projects onto the leading columns of R Z along those of S U. The h are the
Hankel singular values.
"""

from collections.abc import Callable

import numpy as np

from jaxred.surrogate.norms import complex_schur, gramian_factor, h2_distance, triangular
from jaxred.systems.model import Model

SMALLEST_SIZE = 64


def padded_size(order: int) -> int:
    """The next power of two. With few sizes of surrogate, a new system seldom needs compiling."""
    return max(SMALLEST_SIZE, 1 << (order - 1).bit_length())


def _real_factor(factor: np.ndarray) -> np.ndarray:
    """A real square R with R R' = L L^H, for a complex factor L of a real Gramian."""
    return np.transpose(np.linalg.qr(np.vstack([factor.real.T, factor.imag.T]), mode="r"))


def truncations(system: Model) -> Callable[[int, float], tuple[Model, float]]:
    """A function from an order and a noise level to that truncation and its absolute H2 error.

    The Gramians are found once, here. Hankel values below the noise level, relative to the largest,
    are dropped too, so the truncation may have fewer states than were asked for.
    """
    T, U = complex_schur(system.A)
    form = Model(T, U.conj().T @ system.B, system.C @ U)
    reach = _real_factor(U @ gramian_factor(T, form.B))
    # Reversing the order of the states makes the adjoint upper triangular too.
    backward = gramian_factor(T.conj().T[::-1, ::-1], form.C.conj().T[::-1])
    observe = _real_factor(U @ backward[::-1])
    left, hankel, right = np.linalg.svd(observe.T @ reach)

    def at(order: int, noise: float) -> tuple[Model, float]:
        order = min(order, int((hankel > noise * hankel[0]).sum()))
        weights = hankel[:order] ** -0.5
        W, V = observe @ left[:, :order] * weights, reach @ right[:order].T * weights
        # In exact arithmetic W'V is the identity.
        project = np.linalg.solve(W.T @ V, W.T)
        small = Model(project @ system.A @ V, project @ system.B, system.C @ V)
        return small, h2_distance(form, triangular(small))

    return at


def truncate(system: Model, allowance: float) -> tuple[Model, float]:
    """The truncation to the smallest padded size whose absolute H2 error is within `allowance`.

    It is returned with that error. If none is good enough, the system is returned as it is.
    """
    size = SMALLEST_SIZE
    if len(system.A) > size:
        at = truncations(system)
    while size < len(system.A):
        # The smallest Hankel values are noise, and can make the truncation unstable.
        for noise in (1e-14, 1e-12):
            small, error = at(size, noise)
            if error <= allowance:
                return small, error
        size *= 2
    return system, 0.0
