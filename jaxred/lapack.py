"""Every call of LAPACK from JAX, in a form that cannot hang on a CPU.

jaxlib splits a large batch of LAPACK calls over XLA's threads, and waits for them on one of those
threads. With as many such batches at once as there are cores, every thread waits for good. So on
a CPU the matrices go in groups that are too small to be split.
"""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap, sequential_vmap
from jaxtyping import Array

from jaxred.typing import PyTree

T = TypeVar("T")

# The most work in one group, as the sum of the orders cubed. jaxlib splits a few times as much.
_GROUP_WORK = 50_000


@custom_vmap
def _in_groups(matrices: Array) -> Array:
    """The inverses of a batch, one small group after another. A vmap only lengthens the batch."""
    order = matrices.shape[-1]
    size = max(1, _GROUP_WORK // max(order, 1) ** 3)
    if matrices.size <= size * order**2:
        return jnp.linalg.inv(matrices)
    flat = matrices.reshape(-1, order, order)
    # Whole groups only: a last, smaller one would have to be compiled too.
    padded = jnp.pad(flat, ((0, -len(flat) % size), (0, 0), (0, 0)), "edge")
    inverses = lax.map(jnp.linalg.inv, padded.reshape(-1, size, order, order))
    return inverses.reshape(padded.shape)[: len(flat)].reshape(matrices.shape)


_in_groups.def_vmap(lambda _, __, matrices: (_in_groups(matrices), True))


@jax.custom_jvp
def inverse(matrices: Array) -> Array:
    """The inverse of a matrix, or of each in a batch. It has derivatives in both modes."""
    return lax.platform_dependent(matrices, cpu=_in_groups, default=jnp.linalg.inv)


@inverse.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    X = inverse(*primals)
    product = partial(jnp.matmul, precision="highest")
    return X, -product(product(X, tangents[0]), X)


def _one_at_a_time(
    kernel: Callable[..., T], elsewhere: Callable[..., T] | None = None
) -> Callable[..., T]:
    """A kernel that on a CPU takes the members of a vmap in turn. It has forward mode only.

    `elsewhere` replaces the kernel on other platforms, if it does not lower for them.
    """

    @jax.custom_jvp
    def call(*arguments: PyTree) -> T:
        in_turn = sequential_vmap(kernel)
        return lax.platform_dependent(*arguments, cpu=in_turn, default=elsewhere or kernel)

    # JAX's own rule would find the value and its tangent in one call, which jacfwd cannot batch.
    def tangent(primals: PyTree, tangents: PyTree) -> PyTree:
        with jax.default_matmul_precision("highest"):
            return jax.jvp(kernel, primals, tangents)[1]

    call.defjvp(lambda x, dx: (call(*x), _one_at_a_time(tangent)(x, dx)))
    return call


cholesky = _one_at_a_time(jnp.linalg.cholesky)
cholesky_solve = _one_at_a_time(lambda L, b: jax.scipy.linalg.cho_solve((L, True), b))
eigh = _one_at_a_time(lambda M: tuple(jnp.linalg.eigh(M)))
svd = _one_at_a_time(lambda M: tuple(jnp.linalg.svd(M, full_matrices=False)))
solve_from_right = _one_at_a_time(lambda L, b: lax.linalg.triangular_solve(L, b, lower=True))


def schur(A: Array, elsewhere: Callable[[Array], tuple[Array, Array]]) -> tuple[Array, ...]:
    """T and U of the Schur form. JAX has it for the CPU only; other platforms use `elsewhere`."""
    return _one_at_a_time(lambda M: tuple(lax.linalg.schur(M)), lambda M: tuple(elsewhere(M)))(A)


def matrix_norm(M: Array, kind: str | int) -> Array:
    """`jnp.linalg.norm`. The spectral norm is u'M v for the top singular vectors, held constant."""
    if kind != 2:
        return jnp.linalg.norm(M, kind)
    U, _, Vt = svd(lax.stop_gradient(M))
    return U[:, 0] @ M @ Vt[0]
