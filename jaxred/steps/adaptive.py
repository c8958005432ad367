"""Malitsky and Mishchenko's adaptive step, which needs neither a constant nor a line search."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jaxred.arrays import norm
from jaxred.steps.blocks import Block, StepInfo
from jaxred.steps.searching import first_size
from jaxred.trees import Module

# Of the length of the point. The rule only needs a first step that is safe.
_FIRST_STEP = 1e-3


class _Last(NamedTuple):
    point: Array
    gradient: Array
    size: Array
    growth: Array  # of the size, at the last step


class Adaptive(Module):
    """The step is min(sqrt(1 + growth) size, |dx| / (2 |dg|)), from the last step's changes.

    It evaluates nothing, and does not promise descent.
    """

    def init(self, block: Block) -> _Last:
        return _Last(block.point, block.gradient, _FIRST_STEP * first_size(block), jnp.array(1.0))

    def update(self, block: Block, state: _Last) -> tuple[Array, _Last, StepInfo]:
        moved, turned = norm(block.point - state.point), norm(block.gradient - state.gradient)
        known = (moved > 0) & (turned > 0)
        local = jnp.where(known, moved / (2 * jnp.where(known, turned, 1)), state.size)
        size = jnp.minimum(jnp.sqrt(1 + state.growth) * state.size, local)
        following = _Last(block.point, block.gradient, size, size / state.size)
        return block.descend(size), following, block.info(size)
