"""An identity that refuses reverse mode with a reason, in place of JAX's error about a loop.

It has to be a primitive: `custom_vjp` would refuse forward mode too, and `linear_call` vmap.
"""

from typing import Any

import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxred.errors import InputError


def _refuse(*_: Any, reason: str) -> Any:
    raise InputError(f"this run has no derivative in reverse mode: {reason}")


_identity = Primitive("forward_mode_only")
_identity.def_impl(lambda x, reason: x)
_identity.def_abstract_eval(lambda x, reason: x)
ad.deflinear2(_identity, _refuse)
batching.defvectorized(_identity)
mlir.register_lowering(_identity, lambda _, x, reason: [x])


def forward_mode_only(values: Any, reason: str) -> Any:
    def marked(x: Any) -> Any:
        return _identity.bind(x, reason=reason) if x.dtype.kind == "f" else x

    return jax.tree.map(marked, values)
