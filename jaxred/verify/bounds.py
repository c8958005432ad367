"""The public, proven Lipschitz bound. This checks its conditions, and `majorant.py` finds it."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxred.arrays import is_traced
from jaxred.compiling import jit_once
from jaxred.errors import InputError
from jaxred.losses.majorant import provable, proven_bound
from jaxred.losses.response import inside_domain
from jaxred.methods.problem import Problem
from jaxred.systems.model import Model
from jaxred.typing import DenseLike

_CONDITIONS = (
    "the model must be positive: B, C and the edges of A may have no negative entry",
    "upper must be at least the model's A, entry by entry",
    "upper must be stable: beneath one that is not, the curvature has no bound",
)


@jit_once
def _bound(problem: Problem, model: Model, upper: Array) -> tuple[Array, Array]:
    """The bound, or inf; and which of the conditions hold."""
    f = problem.compiled_objective
    signed = ~jnp.eye(len(upper), dtype=bool) | f.time.discrete
    positive = jnp.stack([(x >= 0).all() for x in (model.A * signed, model.B, model.C)]).all()
    stable = inside_domain(0.0, model._replace(A=upper), f.time) == 0
    holds = jnp.stack([positive, (upper >= model.A).all(), stable])
    bound = proven_bound(f, model, upper, problem.pattern.A)
    return jnp.where(holds.all(), bound, jnp.inf), holds


def lipschitz_bound(
    problem: Problem, model: Model | None = None, *, upper: DenseLike | Model | None = None
) -> Float[Array, ""]:
    """A proven Lipschitz constant of the gradient in A, on every feasible A <= `upper`.

    It runs under jit and vmap. There it cannot raise, and gives inf where it would have.

    Args:
        problem: from `prepare`, with the H2 objective and a positive full system.
        model: supplies B and C; by default the start.
        upper: a stable matrix that is at least the model's A, which is the default.
    """

    def bound(problem: Problem, model: Model) -> Array:
        provable(problem.loss)
        top = upper.A if isinstance(upper, Model) else model.A if upper is None else upper
        value, holds = _bound(problem, model, problem.checked(model._replace(A=top)).A)
        if not is_traced(holds) and not holds.all():
            raise InputError(_CONDITIONS[int(holds.argmin())])
        return value

    return problem.apply(bound, problem.checked(model))
