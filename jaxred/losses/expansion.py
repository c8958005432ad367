"""A loss near one model, block by block: what the paper's alternating steps work on."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxred.errors import InputError
from jaxred.losses.protocol import Loss
from jaxred.systems.model import Model
from jaxred.trees import Module


class Expansion(Module):
    """By autodiff. Each method takes the name of a block: "A", "B" or "C"."""

    loss: Loss
    model: Model
    known: Any  # here, the value and the gradient

    @staticmethod
    def of(loss: Loss, model: Model) -> "Expansion":
        return Expansion(loss, model, jax.value_and_grad(loss)(model))

    def value(self, name: str) -> Array:
        return self.known[0]

    def gradient(self, name: str) -> Array:
        return getattr(self.known[1], name)

    def hessian_product(self, name: str, direction: Array) -> Array:
        along = jax.tree.map(jnp.zeros_like, self.model)._replace(**{name: direction})
        return getattr(jax.jvp(jax.grad(self.loss), (self.model,), (along,))[1], name)

    def moved(self, name: str, matrix: Array) -> "Expansion":
        """With another value of one block. It is only asked about that block."""
        return self.of(self.loss, self.model._replace(**{name: matrix}))

    def handed_on(self, name: str, matrix: Array) -> "Expansion":
        """With another value of one block, for the block that comes next."""
        return self.moved(name, matrix)

    def solves(self, name: str, evaluations: Any, gradients: Any, hand_overs: int = 0) -> Any:
        """The Sylvester solves behind these calls, taking the loss to evaluate f once."""
        return 2 * evaluations + 4 * (gradients + hand_overs)

    def lipschitz(self, name: str, norm: str | int, c1: Any, c2: Any) -> Array:
        raise InputError(
            "the paper's Lipschitz constants are those of the H2 objective, and say nothing about "
            'another loss. Use a rule that measures it, such as Palm("backtracking")'
        )


def expand(loss: Loss, model: Model) -> Expansion:
    """By the loss's own formulas, if it has such."""
    return loss.expand(model) if hasattr(loss, "expand") else Expansion.of(loss, model)
