"""Balanced truncation of a dense system: the last step of the compression."""

from collections.abc import Callable

import numpy as np

from jaxred.surrogate.norms import complex_schur, gramian_factor, h2_distance, triangular
from jaxred.systems.model import Model

SMALLEST_SIZE = 64


def padded_size(order: int) -> int:
    """Surrogates come in a few sizes, so that a new system seldom needs a new compilation."""
    return max(SMALLEST_SIZE, 1 << (order - 1).bit_length())


def _real_factor(factor: np.ndarray) -> np.ndarray:
    return np.transpose(np.linalg.qr(np.vstack([factor.real.T, factor.imag.T]), mode="r"))


def truncations(system: Model) -> Callable[[int, float], tuple[Model, float]]:
    """Maps an order and a noise level to that truncation and its absolute H2 error.

    Hankel values below the noise level, relative to the largest, are dropped as well.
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
    """The smallest padded size within an absolute H2 `allowance`, and the error it leaves."""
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
