"""A step whose descent is proven, and so is never tested."""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxred.losses.majorant import (
    check_provable,
    diagonal_bound,
    majorant_at,
    tightened,
)
from jaxred.losses.operators import own_series
from jaxred.steps.blocks import Block, StepInfo
from jaxred.trees import Module

_MOST_HALVINGS = 60
# Of the largest entry, in units in which all entries matter alike.
_REOPENING = 1e-3


class Certified(Module):
    """The step 1 / (c L), where L is proven to bound the curvature all along it.

    It needs neither a box nor a leak in every row: the step itself keeps the model stable.

    Args:
        diagonal: give each entry its own L, in place of one for the block. The iterates then do
            not depend on the units of the states.
    """

    diagonal: bool = False

    keeps_stability = True

    def init(self, block: Block) -> Array | None:
        check_provable(block.expansion.loss)
        if block.name != "A" or self.diagonal:
            return None
        return tightened(majorant_at(block.expansion), block.mask)[1]

    def update(self, block: Block, state: Any) -> tuple[Array, Any, StepInfo]:
        if block.name != "A":
            # These blocks are quadratic, and their Hessians are nonnegative matrices.
            bound = (
                self._bound(block, block.hvp, None)[0] if self.diagonal else block.lipschitz_in(2)
            )
            size = _step(block, bound)
            return block.descend(size), state, block.info(size.max())
        here, state = self._bound(block, majorant_at(block.expansion), state)
        size = _step(block, here) * 0.5 ** _halvings(
            *lax.stop_gradient((block, _step(block, here)))
        )
        top = block.moved(jnp.maximum(block.point, block.descend(size)))
        there, state = self._bound(block, majorant_at(top.expansion), state)
        # No longer than the trial step, so it stays below the top, where the bound holds.
        size = jnp.minimum(size, _step(block, there))
        return block.descend(size), state, block.info(size.max(), gradients=1, hvps=2)

    def _bound(self, block: Block, product: Any, v: Any) -> tuple[Array, Any]:
        if self.diagonal:
            return diagonal_bound(product, block.mask, _natural_sizes(block))[0], None
        bounds, v = diagonal_bound(product, block.mask, v)
        return bounds.max(), v


def _step(block: Block, bound: Array) -> Array:
    """Where the bound is zero, so is the gradient."""
    return jnp.where(bound > 0, 1 / (block.c * jnp.where(bound > 0, bound, 1)), 0.0)


def _natural_sizes(block: Block) -> Array:
    """Each entry's own size. One at zero gets a share of the size that would matter as much."""
    _, P, _, Q = block.expansion.known
    seen, reached = (jnp.maximum(x.diagonal(), 1e-30 * x.diagonal().max()) ** -0.5 for x in (Q, P))
    sizes = {"A": seen[:, None] * reached, "B": seen[:, None], "C": reached}[block.name]
    return abs(block.point) + _REOPENING * sizes * (abs(block.point) / sizes).max()


def _halvings(block: Block, size: Array) -> Array:
    """How often to halve a step, until even twice its rises would leave the model stable."""
    f: Any = block.expansion.loss

    def unstable(count: Array) -> Array:
        rise = jnp.maximum(block.descend(size * 0.5**count) - block.point, 0)
        return ~own_series(block.point + 2 * rise, f.time).is_stable() & (count < _MOST_HALVINGS)

    return lax.while_loop(unstable, lambda count: count + 1, jnp.array(0))
