"""The public Sylvester and Lyapunov solvers."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Inexact

from jaxred.arrays import full_precision
from jaxred.errors import InputError, check_choice
from jaxred.linalg.bartels_stewart import Triangular, unless_accurate
from jaxred.linalg.doubling import Series, central_rate
from jaxred.linalg.equations import lyapunov, sylvester
from jaxred.trees import Module


class _Checked(Module):
    """Doubling, with substitution to fall back on."""

    A: Array
    series: Series

    def transpose(self) -> "_Checked":
        return _Checked(self.A.T, self.series.transpose())

    def solve(self, right: "_Checked", Q: Array) -> Array:
        X = self.series.solve(right.series, Q)
        return unless_accurate(X, self.A, right.A, Q, self.series.entry is None)

    def solve_symmetric(self, Q: Array) -> Array:
        X = self.series.solve_symmetric(Q)
        return unless_accurate(X, self.A, self.A.conj().T, Q, self.series.entry is None)


def _factors(matrices: tuple[Array, ...], method: str, discrete: bool) -> list[Any]:
    matrices = lax.stop_gradient(matrices)
    if method == "schur":
        return [Triangular.of(A, discrete) for A in matrices]
    p = jnp.stack([central_rate(A) ** (1 / len(matrices)) for A in matrices]).prod()
    series = [Series(A, None) if discrete else Series.continuous(A, p) for A in matrices]
    return series if method == "doubling" else list(map(_Checked, matrices, series))


@partial(jax.jit, static_argnames=("method", "discrete"))
@full_precision
def _solve(*arrays: Array, method: str, discrete: bool) -> Array:
    def one(*arrays: Array) -> Array:
        *sides, Q = arrays
        factors = _factors(tuple(sides), method, discrete)
        if len(sides) == 1:
            return lyapunov(sides[0], -Q if discrete else Q, factors[0], discrete)
        return sylvester(sides[0], sides[1], Q, factors[0], factors[1], discrete)

    signature = "(n,n),(n,n)->(n,n)" if len(arrays) == 2 else "(n,n),(m,m),(n,m)->(n,m)"
    return jnp.vectorize(one, signature=signature)(*arrays)


def _checked_solve(method: str, discrete: bool, **matrices: Any) -> Array:
    check_choice("method", method, ("auto", "doubling", "schur"))
    arrays = []
    for name, matrix in matrices.items():
        try:
            array = jnp.asarray(matrix)
        except (TypeError, ValueError) as error:
            raise InputError(f"{name} must be a dense array of numbers: {error}") from error
        if array.ndim < 2 or (name != "Q" and array.shape[-1] != array.shape[-2]):
            raise InputError(
                f"{name} has shape {array.shape}, but must be a "
                f"{'matrix' if name == 'Q' else 'square matrix'}, or a batch of them"
            )
        arrays.append(array)
    shape = (arrays[0].shape[-1], arrays[-2].shape[-1])
    if arrays[-1].shape[-2:] != shape:
        raise InputError(f"Q must have shape {shape}, but has shape {arrays[-1].shape}")
    batches = [array.shape[:-2] for array in arrays]
    try:
        shape = np.broadcast_shapes(*batches) + shape
    except ValueError as error:
        raise InputError(f"the batch axes {batches} do not broadcast together") from error
    dtype = jnp.result_type(complex if any(map(jnp.iscomplexobj, arrays)) else float)
    if 0 in shape:
        return jnp.zeros(shape, dtype)
    return _solve(*(array.astype(dtype) for array in arrays), method=method, discrete=discrete)


def solve_sylvester(A: Any, B: Any, Q: Any, *, method: str = "auto") -> Inexact[Array, "... n m"]:
    """Solve A X + X B = Q, under jit, vmap and derivatives of any order.

    Args:
        A, B, Q: real or complex, with any leading batch axes. They are taken to double precision
            if x64 is on, and to single precision if it is off.
        method: "doubling" uses matrix products alone, and suits a GPU; it gives NaN unless A and
            B are stable. "schur" takes any matrices. "auto" tries doubling, and falls back on
            Schur if the residual is not at rounding level.

    The result is NaN if A and -B share an eigenvalue, to working precision.

    >>> solve_sylvester([[-1.0]], [[-3.0]], [[8.0]]).round(6).item()
    -2.0
    """
    return _checked_solve(method, False, A=A, B=B, Q=Q)


def solve_lyapunov(A: Any, Q: Any, *, method: str = "auto") -> Inexact[Array, "... n n"]:
    """Solve A X + X A^H = Q. The arguments are as in `solve_sylvester`.

    >>> solve_lyapunov([[-2.0]], [[-1.0]]).round(6).item()
    0.25
    """
    return _checked_solve(method, False, A=A, Q=Q)


def solve_discrete_lyapunov(A: Any, Q: Any, *, method: str = "auto") -> Inexact[Array, "... n n"]:
    """Solve A X A^H - X + Q = 0, as SciPy does. The arguments are as in `solve_sylvester`.

    >>> solve_discrete_lyapunov([[0.5]], [[3.0]]).round(6).item()
    4.0
    """
    return _checked_solve(method, True, A=A, Q=Q)
