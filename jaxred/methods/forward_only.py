"""An identity that refuses reverse mode with a reason, in place of JAX's error about a loop.

It has to be a primitive: `custom_vjp` would refuse forward mode too, and `linear_call` vmap.
"""

from typing import NoReturn

import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from jaxred.errors import InputError
from jaxred.typing import PyTree


def _refuse(*_: object, reason: str) -> NoReturn:
    raise InputError(f"this run has no derivative in reverse mode: {reason}")


_identity = Primitive("forward_mode_only")
_identity.def_impl(lambda x, reason: x)
_identity.def_abstract_eval(lambda x, reason: x)
ad.deflinear2(_identity, _refuse)
batching.defvectorized(_identity)
mlir.register_lowering(_identity, lambda _, x, reason: [x])


def forward_mode_only(values: PyTree, reason: str) -> PyTree:
    """The same values. Differentiating them in reverse mode raises `InputError` with the reason."""

    def marked(x: Array) -> Array:
        return _identity.bind(x, reason=reason) if x.dtype.kind == "f" else x

    return jax.tree.map(marked, values)
