"""Differentiable Sylvester and Lyapunov solvers, by the Bartels-Stewart method."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxred.errors import InputError
from jaxred.h2.jaxtools import require_x64
from jaxred.h2.schur import Schur, schur


def _substitute(left: Schur, right: Schur, Q: Float[Array, "n m"]) -> Float[Array, "n m"]:
    identity = jnp.eye(len(left.T))
    rhs = (left.U.conj().T @ (Q @ right.U)).T

    def column(j: Array, solved: Array) -> Array:
        # Rows of `solved` from j on are still zero, so the whole column of T can be used.
        b = rhs[j] - right.T[:, j] @ solved
        # Posed from the right, this reaches LAPACK without a transposed copy of the matrix.
        x = lax.linalg.triangular_solve(
            lower + right.T[j, j] * identity, b[None], left_side=False, lower=True
        )
        return solved.at[j].set(x[0])

    lower = left.T.T
    solved = lax.fori_loop(0, len(right.T), column, jnp.zeros_like(rhs))
    return (left.U @ (solved.T @ right.U.conj().T)).real


@jax.jit
def solve_factored(
    A: Float[Array, "n n"],
    B: Float[Array, "m m"],
    Q: Float[Array, "n m"],
    left: Schur,
    right: Schur,
) -> Float[Array, "n m"]:
    """A X + X B = Q, given the Schur forms of A and B. Derivatives of any order reuse them."""
    left, right = lax.stop_gradient((left, right))
    return lax.custom_linear_solve(
        lambda X: A @ X + X @ B,
        Q,
        solve=lambda _, rhs: _substitute(left, right, rhs),
        transpose_solve=lambda _, rhs: _substitute(left.transpose(), right.transpose(), rhs),
    )


def _real_matrices(**matrices: Any) -> list[Array]:
    require_x64()
    arrays = [jnp.asarray(matrix) for matrix in matrices.values()]
    for name, array in zip(matrices, arrays, strict=True):
        if jnp.iscomplexobj(array):
            raise InputError(f"{name} is complex; these solvers take real matrices")
        if array.ndim != 2 or (name != "Q" and array.shape[0] != array.shape[1]):
            raise InputError(
                f"{name} has shape {array.shape}, but must be a "
                f"{'matrix' if name == 'Q' else 'square matrix'}; for a batch, use jax.vmap"
            )
    expected = (len(arrays[0]), len(arrays[-2]))
    if arrays[-1].shape != expected:
        raise InputError(f"Q must have shape {expected}, but has shape {arrays[-1].shape}")
    return [array.astype(float) for array in arrays]


def solve_sylvester(A: Any, B: Any, Q: Any) -> Float[Array, "n m"]:
    """Solve A X + X B = Q for real matrices, under jit, vmap and derivatives of any order.

    A and -B must share no eigenvalue; if they do, the result is huge or not finite.

    >>> solve_sylvester([[-1.0]], [[-3.0]], [[8.0]]).item()
    -2.0
    """
    A, B, Q = _real_matrices(A=A, B=B, Q=Q)
    return solve_factored(A, B, Q, schur(A), schur(B))


def solve_lyapunov(A: Any, Q: Any) -> Float[Array, "n n"]:
    """Solve A X + X A' = Q for real matrices, with one Schur decomposition.

    >>> solve_lyapunov([[-2.0]], [[-1.0]]).item()
    0.25
    """
    A, Q = _real_matrices(A=A, Q=Q)
    form = schur(A)
    return solve_factored(A, A.T, Q, form, form.transpose())
