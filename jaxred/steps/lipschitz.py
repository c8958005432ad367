"""Rules that step by 1 / (c L), for some estimate L of the block's Lipschitz constant."""

import jax.numpy as jnp
from jaxtyping import Array

from jaxred.linalg.curvature import lanczos, random_direction
from jaxred.steps.blocks import Block, StepInfo
from jaxred.trees import Module


class Paper(Module):
    """Algorithm 1's step. L_B and L_C are true bounds; L_A is not, so the error can rise."""

    why_it_rises = "the paper's L_A, with these c1 and c2, is not a Lipschitz bound here"

    def init(self, block: Block) -> None:
        return None

    def update(self, block: Block, state: None) -> tuple[Array, None, StepInfo]:
        size = 1 / (block.c * block.lipschitz)
        return block.descend(size), state, block.info(size)


class Spectral(Module):
    """The paper's formulas in the spectral norm, which makes L_B and L_C tight."""

    why_it_rises = Paper.why_it_rises

    def init(self, block: Block) -> None:
        return None

    def update(self, block: Block, state: None) -> tuple[Array, None, StepInfo]:
        size = 1 / (block.c * block.lipschitz_in(2))
        return block.descend(size), state, block.info(size)


class Curvature(Module):
    """L is the curvature at the point, from `products` Lanczos steps.

    Curvature at a point is no bound along a step, so this rule does not promise descent.
    """

    products: int = 6

    def init(self, block: Block) -> Array:
        return jnp.zeros_like(block.point)

    def update(self, block: Block, state: Array) -> tuple[Array, Array, StepInfo]:
        # The last direction is a good guess; the noise lets a new top eigenvector show itself.
        start = state + 1e-2 * random_direction(state.shape)
        found = lanczos(block.hvp, block.mask, start, self.products)
        size = 1 / (block.c * (found.value + found.residual))
        return block.descend(size), found.direction, block.info(size, hvps=self.products)
