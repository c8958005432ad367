"""One block of the model, with the others held fixed: what a step rule sees."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jaxred.losses.expansion import Expansion
from jaxred.losses.h2 import QuadratureH2
from jaxred.structures.convex import Bounds
from jaxred.systems.model import Model
from jaxred.trees import Module, replace

BLOCKS = ("A", "B", "C")


class StepInfo(NamedTuple):
    """What a rule reports. Make it with `block.info`."""

    step_size: Any
    solves: Any


class Block(Module):
    """The loss as a function of one of A, B and C, in the coordinates of its feasible set.

    With `constraints="signs"`, the A block has edges off its diagonal and leaks on it.
    """

    expansion: Expansion
    bounds: Bounds
    point: Array
    c: Any
    c1: Any
    c2: Any
    floor: Any  # the least value that the paper's f can take
    name: str

    @property
    def model(self) -> Model:
        return self.expansion.model

    @property
    def mask(self) -> Array:
        """The entries that are free to move."""
        return self.bounds.mask

    @property
    def value(self) -> Array:
        """The loss at the current point."""
        return self.expansion.value(self.name)

    @property
    def gradient(self) -> Array:
        """The gradient at the current point, on the free entries."""
        return self.bounds.pull_back(self.expansion.gradient(self.name)) * self.mask

    @property
    def lipschitz(self) -> Array:
        """The paper's L for this block."""
        return self.lipschitz_in("fro")

    def lipschitz_in(self, norm: str | int) -> Array:
        """The paper's formula for L, with another matrix norm in place of the Frobenius norm."""
        constant = self.expansion.lipschitz(self.name, norm, self.c1, self.c2)
        return constant * self.bounds.squared_norm()

    @property
    def is_h2(self) -> bool:
        return isinstance(self.expansion.loss, QuadratureH2)

    def is_silent(self, value: Array) -> Array:
        """Whether this is the H2 objective's value for a model that has no response."""
        return (abs(value) < 1e-9 * abs(self.floor)) & self.is_h2

    def project(self, point: Array) -> Array:
        """The nearest feasible point."""
        return self.bounds.project(point)

    def descend(self, step_size: Any) -> Array:
        """The projected gradient step of this length. An infinite length means a flat block."""
        length = jnp.where(jnp.isinf(step_size), 0.0, step_size)
        return self.project(self.point - length * self.gradient)

    def hvp(self, direction: Array) -> Array:
        """The Hessian at the current point times `direction`, on the free entries."""
        xi = self.bounds.matrix(direction * self.mask)
        return self.bounds.pull_back(self.expansion.hessian_product(self.name, xi)) * self.mask

    def moved(self, point: Array) -> "Block":
        """The same block at another feasible point, with its own value, gradient and HVP."""
        expansion = self.expansion.moved(self.name, self.bounds.matrix(point))
        return replace(self, expansion=expansion, point=point)

    def evaluate(self, point: Array) -> Array:
        """The loss at a feasible trial point."""
        return self.moved(point).value

    def info(
        self, step_size: Any, evaluations: Any = 0, gradients: Any = 0, hvps: Any = 0
    ) -> StepInfo:
        """Count the Sylvester solves behind the rule's calls of `evaluate`, `moved` and `hvp`."""
        return StepInfo(step_size, self.expansion.solves(self.name, evaluations, gradients + hvps))
