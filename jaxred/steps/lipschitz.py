"""Rules that step by 1 / (c L), for some estimate L of the block's Lipschitz constant."""

import jax.numpy as jnp
from jaxtyping import Array

from jaxred import limits
from jaxred.errors import check_count
from jaxred.linalg.curvature import lanczos, random_direction
from jaxred.steps.blocks import Block, StepInfo
from jaxred.steps.protocol import Rule

# Lanczos starts from its last direction, plus this much noise so that a new one can show itself.
_NOISE = 1e-2


class Paper(Rule):
    """Algorithm 1's step: L_A = (c1 + c2 b) b with b = |B| |C|, L_B = |Q| and L_C = |P|.

    The norms are Frobenius norms. L_B and L_C are true bounds. L_A is one only if c1 and c2 are
    large enough, so the error can rise.
    """

    why_it_rises = "the paper's L_A, with these c1 and c2, is not a Lipschitz bound here"

    def update(self, block: Block, state: None) -> tuple[Array, None, StepInfo]:
        size = 1 / (block.c * block.lipschitz)
        return block.descend(size), state, block.info(size)


class Spectral(Paper):
    """The paper's formulas in the spectral norm, which makes L_B and L_C tight."""

    def update(self, block: Block, state: None) -> tuple[Array, None, StepInfo]:
        size = 1 / (block.c * block.lipschitz_in(2))
        return block.descend(size), state, block.info(size)


class Curvature(Rule):
    """L is the largest absolute eigenvalue of the block's Hessian, plus its uncertainty.

    Curvature at a point is no bound along a step, so this rule does not promise descent.

    Args:
        products: the Hessian products that Lanczos' method takes to measure it.
    """

    products: int = 6

    def __post_init__(self) -> None:
        check_count("products", self.products, 1, limits.ORDER)

    def init(self, block: Block) -> Array:
        """The state is the direction of largest curvature at the last step."""
        return jnp.zeros_like(block.point)

    def update(self, block: Block, state: Array) -> tuple[Array, Array, StepInfo]:
        start = state + _NOISE * random_direction(state.shape)
        found = lanczos(block.hvp, block.mask, start, self.products)
        size = 1 / (block.c * (found.value + found.residual))
        return block.descend(size), found.direction, block.info(size, hvps=self.products)
