"""`jax.jit`, set to compile quickly on a CPU, where compiling is most of a first call.

`jit_loop` is for programs that run many iterations, and `jit_once` for those that run a few times.
Both take their arguments by position, and both make every product ask for full precision.
"""

import os
from collections.abc import Callable
from functools import cache, wraps
from typing import TypeVar

import jax
from jax.extend.core import find_top_trace

from jaxred.arrays import full_precision
from jaxred.typing import PyTree

T = TypeVar("T")

# The time goes into matrix products, which are library calls. So the code around them runs about
# as fast from XLA's older generator with light optimisation, and compiles twice as fast.
_QUICK: dict[str, int] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 4,
    "xla_llvm_disable_expensive_passes": True,
    "xla_cpu_prefer_vector_width": 128,
}


@cache
def _is_known(option: str, value: int) -> bool:
    """Whether this XLA takes the option. Each release of JAX may drop some."""
    try:
        jax.jit(lambda: None, compiler_options={option: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def compiler_options(level: int) -> dict[str, int]:
    """The quick options that this XLA takes, without those that the user's XLA_FLAGS set."""
    if jax.default_backend() != "cpu":
        return {}
    wanted = _QUICK | {"xla_backend_optimization_level": level}
    users_flags = os.environ.get("XLA_FLAGS", "")
    return {
        option: value
        for option, value in wanted.items()
        if option not in users_flags and _is_known(option, value)
    }


with jax.core.eval_context():
    _EVALUATION = find_top_trace(())


def is_transformed() -> bool:
    """Whether this call is inside jit, vmap or a derivative."""
    return find_top_trace(()) is not _EVALUATION


def _jit(function: Callable[..., T], static: tuple[str, ...], level: int) -> Callable[..., T]:
    """`jax.jit` at one of XLA's levels of optimisation, with the arguments `static` compiled in."""
    inner = jax.jit(function, static_argnames=static)

    @cache
    def outermost() -> Callable[..., T]:
        """Made on first use, since finding the options starts JAX's backend."""
        return jax.jit(function, static_argnames=static, compiler_options=compiler_options(level))

    @wraps(function)
    @full_precision
    def call(*arguments: PyTree) -> T:
        # Only the outermost program may have options.
        return (inner if is_transformed() else outermost())(*arguments)

    return call


def jit_loop(function: Callable[..., T], static: tuple[str, ...] = ()) -> Callable[..., T]:
    """Compile with light optimisation."""
    return _jit(function, static, level=1)


def jit_once(function: Callable[..., T], static: tuple[str, ...] = ()) -> Callable[..., T]:
    """Compile with none. That is twice as quick as `jit_loop`, and the code runs half as fast."""
    return _jit(function, static, level=0)
