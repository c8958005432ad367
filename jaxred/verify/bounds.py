"""The proven Lipschitz bound, with its conditions checked."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxred.compiling import jit_once
from jaxred.errors import InputError
from jaxred.losses.majorant import check_provable, proven_bound
from jaxred.losses.response import inside_domain
from jaxred.methods.problem import Problem
from jaxred.systems.model import Model

_CONDITIONS = (
    "the model must be positive: B, C and the edges of A may have no negative entry",
    "upper must be at least the model's A, entry by entry",
    "upper must be stable: beneath one that is not, the curvature has no bound",
)


@jit_once
def _bound(problem: Problem, model: Model, upper: Array) -> tuple[Array, Array]:
    time = problem.objective.time
    signed = ~jnp.eye(len(upper), dtype=bool) | time.discrete
    positive = jnp.stack([(x >= 0).all() for x in (model.A * signed, model.B, model.C)]).all()
    stable = inside_domain(0.0, model._replace(A=upper), time) == 0
    holds = jnp.stack([positive, (upper >= model.A).all(), stable])
    bound = proven_bound(problem.objective, model, upper, problem.pattern.A)
    return jnp.where(holds.all(), bound, jnp.inf), holds


def lipschitz_bound(
    problem: Problem, model: Model | None = None, *, upper: Any = None
) -> Float[Array, ""]:
    """A proven Lipschitz constant of the gradient in A, on every feasible A <= `upper`.

    It runs under jit and vmap. There it cannot raise, and gives inf where it would have.

    Args:
        problem: from `prepare`, with the H2 objective and a positive full system.
        model: supplies B and C; by default the start.
        upper: a stable matrix that is at least the model's A, which is the default.
    """
    check_provable(problem.loss)
    f: Any = problem.objective
    model = f.checked(problem.start if model is None else model)
    top = model if upper is None else f.checked(model._replace(A=getattr(upper, "A", upper)))
    if model.A.shape != problem.start.A.shape:
        raise InputError(f"the model has {len(model.A)} states, not {len(problem.start.A)}")
    bound, holds = _bound(problem, model, top.A)
    if not isinstance(holds, jax.core.Tracer) and not holds.all():
        raise InputError(_CONDITIONS[int(holds.argmin())])
    return bound
