"""Differentiable solves behind an opaque factor: factorise once, and solve many times.

It is the equation that is differentiated, and not the algorithm. So derivatives of any order
reuse the factors, and repeated eigenvalues do them no harm.
"""

from functools import partial
from typing import Any, Protocol

import jax
from jax import lax
from jaxtyping import Array


class Factor(Protocol):
    """A matrix made ready for Sylvester equations."""

    def transpose(self) -> Any: ...

    def solve(self, right: Any, Q: Array) -> Array:
        """X, with this matrix on the left of X and `right` on its right."""


def left_side(A: Array, B: Array, X: Array, discrete: bool) -> Array:
    return A @ X @ B - X if discrete else A @ X + X @ B


# Under jit each solver is traced and lowered once, however often a program uses it.
@partial(jax.jit, static_argnames="discrete")
def sylvester(A: Array, B: Array, Q: Array, left: Factor, right: Factor, discrete: bool) -> Array:
    """A X + X B = Q, or in discrete time A X B - X = Q, given the factors of A and B."""
    left, right = lax.stop_gradient((left, right))
    return lax.custom_linear_solve(
        lambda X: left_side(A, B, X, discrete),
        Q,
        solve=lambda _, rhs: left.solve(right, rhs),
        transpose_solve=lambda _, rhs: left.transpose().solve(right.transpose(), rhs),
    )


@partial(jax.jit, static_argnames="discrete")
def lyapunov(A: Array, Q: Array, factor: Any, discrete: bool) -> Array:
    """The same, with the adjoint of A for B."""
    factor = lax.stop_gradient(factor)
    return lax.custom_linear_solve(
        lambda X: left_side(A, A.conj().T, X, discrete),
        Q,
        solve=lambda _, rhs: factor.solve_symmetric(rhs),
        transpose_solve=lambda _, rhs: factor.transpose().solve_symmetric(rhs),
    )
