"""One block of the model, with the others held fixed: what a step rule sees."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jaxred.h2.cost import Gramians, Objective
from jaxred.h2.jaxtools import pytree, static
from jaxred.h2.schur import Schur, schur
from jaxred.optimize.feasible import Bounds
from jaxred.systems.model import Model

BLOCKS = ("A", "B", "C")


class StepInfo(NamedTuple):
    """What a rule reports. Make it with `block.info`."""

    step_size: Any
    solves: Any


@pytree
class Block:
    """The objective as a function of one of A, B and C, in the coordinates of its feasible set.

    With `constraints="signs"`, the A block has edges off its diagonal and leaks on it.
    f is quadratic in B and in C, so those two blocks evaluate everything without a solve.
    """

    objective: Objective
    model: Model
    form: Schur
    gramians: Gramians
    bounds: Bounds
    point: Array
    c: Any
    c1: Any
    c2: Any
    name: str = static()

    @property
    def mask(self) -> Array:
        """The entries that are free to move."""
        return self.bounds.mask

    @property
    def value(self) -> Array:
        """f at the current point."""
        X, P, Y, Q = self.gramians
        if self.name == "B":
            return self.objective.value_from_adjoint(self.model, Y, Q)
        return self.objective.value_from_forward(self.model, X, P)

    @property
    def gradient(self) -> Array:
        """The gradient at the current point, on the free entries."""
        gradient = getattr(self.objective.gradient(self.model, self.gramians), self.name)
        return self.bounds.pull_back(gradient) * self.mask

    @property
    def lipschitz(self) -> Array:
        """The paper's L for this block."""
        return self.lipschitz_in("fro")

    def lipschitz_in(self, norm: str | int) -> Array:
        """The paper's formula for L, with another matrix norm in place of the Frobenius norm."""
        if self.name != "A":
            return jnp.linalg.norm(self.gramians.Q if self.name == "B" else self.gramians.P, norm)
        b = jnp.linalg.norm(self.model.B, norm) * jnp.linalg.norm(self.model.C, norm)
        return (self.c1 + self.c2 * b) * b * self.bounds.squared_norm()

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
        if self.name == "A":
            product = self.objective.hessian_product(self.model.A, self.form, self.gramians, xi)
        else:
            product = self.gramians.Q @ xi if self.name == "B" else xi @ self.gramians.P
        return self.bounds.pull_back(product) * self.mask

    def moved(self, point: Array) -> "Block":
        """The same block at another feasible point, with its own value, gradient and HVP."""
        model = self.model._replace(**{self.name: self.bounds.matrix(point)})
        if self.name != "A":
            return dataclasses.replace(self, model=model, point=point)
        form = schur(model.A)
        gramians = self.objective.gramians(model, form)
        return dataclasses.replace(self, model=model, point=point, form=form, gramians=gramians)

    def evaluate(self, point: Array) -> Array:
        """f at a feasible trial point."""
        return self.moved(point).value

    def info(
        self, step_size: Any, evaluations: Any = 0, gradients: Any = 0, hvps: Any = 0
    ) -> StepInfo:
        """Count the Sylvester solves behind the rule's calls of `evaluate`, `moved` and `hvp`."""
        solves = (2 * evaluations + 4 * (gradients + hvps)) * (self.name == "A")
        return StepInfo(step_size, solves)
