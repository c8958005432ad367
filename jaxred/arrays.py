"""One code for two array libraries: run at once on NumPy's arrays, or traced on JAX's.

A small fit is over before JAX could compile it, and a batch on a GPU needs JAX. Code written with
these helpers serves both. None of them imports JAX unless it is handed one of its arrays.
"""

import sys
from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import numpy as np
import scipy.linalg as la

from jaxred.trees import register_modules

T = TypeVar("T")
P = ParamSpec("P")


def is_jax(value: Any) -> bool:
    if type(value) is np.ndarray:
        return False
    return "jax" in sys.modules and isinstance(value, sys.modules["jax"].Array)


def is_traced(value: Any) -> bool:
    return "jax" in sys.modules and isinstance(value, sys.modules["jax"].core.Tracer)


def namespace(*values: Any) -> Any:
    """jax.numpy if any of the values is JAX's, and otherwise numpy."""
    return sys.modules["jax.numpy"] if any(map(is_jax, values)) else np


def require_x64(what: str) -> None:
    import jax

    register_modules()
    if not jax.enable_x64.value:
        raise RuntimeError(
            f"{what} needs double precision. Add this line at the start of your program:\n"
            '    jax.config.update("jax_enable_x64", True)'
        )


def full_precision(function: Callable[P, T]) -> Callable[P, T]:
    """Make every matrix product that JAX traces inside `function` ask for full precision.

    An NVIDIA card otherwise rounds the factors of a float32 product to ten bits. JAX's own
    derivative of a product inherits its precision. A custom derivative rule is traced after
    `function` has returned, so each such rule needs this decorator too.
    """

    @wraps(function)
    def precise(*arguments: P.args, **keywords: P.kwargs) -> T:
        if "jax" not in sys.modules:
            return function(*arguments, **keywords)
        with sys.modules["jax"].default_matmul_precision("highest"):
            return function(*arguments, **keywords)

    return precise


def rounding(value: Any) -> float:
    """The relative rounding of an array's type."""
    return float(np.finfo(np.result_type(getattr(value, "dtype", float), np.float32)).eps)


def select(condition: Any, chosen: T, otherwise: T) -> T:
    """`where`, on two pytrees of one structure."""
    if not is_jax(condition):
        return chosen if condition else otherwise
    import jax

    return jax.tree.map(lambda a, b: jax.numpy.where(condition, a, b), chosen, otherwise)


def cond(condition: Any, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    """Like `select`, but only one side is computed."""
    if not is_jax(condition):
        return if_true() if condition else if_false()
    from jax import lax

    return lax.cond(condition, if_true, if_false)


def while_loop(going: Callable[[T], Any], body: Callable[[T], T], state: T) -> T:
    while not is_jax(more := going(state)):
        if not more:
            return state
        state = body(state)
    from jax import lax

    return lax.while_loop(going, body, state)


def scan(body: Callable[[T, Any], tuple[T, Any]], state: T, *inputs: Any) -> tuple[T, Any]:
    """The last state and the stacked outputs, as `body` takes one slice of each input a step."""
    if any(map(is_jax, inputs)):
        from jax import lax

        return lax.scan(body, state, inputs)
    outputs = []
    for slices in zip(*inputs, strict=True):
        state, output = body(state, slices)
        outputs.append(output)
    return state, None if outputs[0] is None else np.stack(outputs)


def norm(x: Any) -> Any:
    """The Frobenius norm, with a derivative of zero at zero."""
    xp = namespace(x)
    squared = xp.vdot(x, x)
    return xp.where(squared == 0, 0.0, xp.sqrt(xp.where(squared == 0, 1.0, squared)))


def add_at(index: Any, values: Any, size: int) -> Any:
    """A vector of zeros, with each value added at its index."""
    if not is_jax(values):
        return np.bincount(index, values, size)
    return namespace(values).zeros(size).at[index].add(values)


def inverse(matrices: Any) -> Any:
    """NaN where a matrix is singular, in both libraries."""
    if is_jax(matrices):
        from jaxred import lapack

        return lapack.inverse(matrices)
    try:
        return np.linalg.inv(matrices)
    except np.linalg.LinAlgError:
        return np.full_like(matrices, np.nan)


def solve(matrix: Any, rhs: Any) -> Any:
    return inverse(matrix) @ rhs if is_jax(matrix) or is_jax(rhs) else np.linalg.solve(matrix, rhs)


def eigenpairs(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues and right eigenvectors of a real matrix, as real arrays if all are real.

    From NumPy 2.5 on, `numpy.linalg.eig` gives complex arrays even then, and products with those
    take four times as long.
    """
    values, vectors = np.linalg.eig(matrix)
    if values.imag.any():
        return values, vectors
    return np.ascontiguousarray(values.real), np.ascontiguousarray(vectors.real)


def svd(matrix: Any) -> Any:
    if not is_jax(matrix):
        return np.linalg.svd(matrix, full_matrices=False)
    from jaxred import lapack

    return lapack.svd(matrix)


def positive_definite_solver(matrix: Any) -> Callable[[Any], Any]:
    """Solves by one Cholesky factorisation. The solutions are NaN if that fails."""
    if is_jax(matrix):
        from jaxred import lapack

        lower = lapack.cholesky(matrix)
        return lambda rhs: lapack.cholesky_solve(lower, rhs)
    factor, failed = la.lapack.dpotrf(matrix.T, lower=True, clean=False, overwrite_a=True)
    return lambda rhs: rhs * np.nan if failed else la.lapack.dpotrs(factor, rhs, lower=True)[0]


def uniform(xp: Any, seed: Any, stream: Any, count: int) -> Any:
    """Random numbers in (0, 1) that are the same in both libraries, and quick to compile."""

    def scrambled(x: Any) -> Any:
        """The finaliser of MurmurHash3."""
        for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):
            x = (x ^ (x >> shift)) * np.uint32(factor)
        return x ^ (x >> 16)

    state = xp.zeros(1, np.uint32)
    for word in (seed, stream, xp.arange(count)):
        state = scrambled(state + np.uint32(0x9E3779B9) + xp.asarray(word).astype(np.uint32))
    return (state + 0.5) / 2.0**32
