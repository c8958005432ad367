"""The one compiled loop behind every method."""

from functools import partial
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxred.h2.jaxtools import select
from jaxred.optimize.problem import Problem
from jaxred.optimize.status import History, Status
from jaxred.systems.model import Model


class Iterate(NamedTuple):
    """What a method reports after each iteration."""

    model: Model
    record: History
    status: Array
    feasible: Any = True


class Method(Protocol):
    @property
    def name(self) -> str: ...

    @property
    def default_iterations(self) -> int: ...

    def init(self, problem: Problem, start: Model) -> tuple[Iterate, Any]: ...

    def advance(self, problem: Problem, iterate: Iterate, state: Any) -> tuple[Iterate, Any]: ...


class Run(NamedTuple):
    """What `solve` returns. After an early stop, the history repeats its last entry."""

    model: Model
    last: Model
    relative_h2_error: Array
    iterations: Any
    status: Array
    history: History


class Carry(NamedTuple):
    iterate: Iterate
    state: Any
    best: Iterate
    done: Array


def running_until(converged: Array) -> Array:
    return jnp.where(converged, int(Status.CONVERGED), int(Status.RUNNING))


def _strongly_typed(tree: Any) -> Any:
    """Python numbers in a first state would otherwise force a second compilation."""

    def harden(x: Any) -> Any:
        x = jnp.asarray(x)
        return lax.convert_element_type(x, x.dtype) if x.weak_type else x

    return jax.tree.map(harden, tree)


@jax.jit
def begin(problem: Problem, method: Method, start: Model) -> Carry:
    iterate, state = method.init(problem, start)
    return _strongly_typed(Carry(iterate, state, iterate, jnp.array(0)))


def iterate_once(problem: Problem, method: Method, carry: Carry) -> Carry:
    iterate, state = method.advance(problem, carry.iterate, carry.state)
    leaves = (*iterate.model, iterate.record.f)
    finite = jnp.stack([jnp.isfinite(leaf).all() for leaf in leaves]).all()
    iterate = select(
        finite, iterate, carry.iterate._replace(status=jnp.array(int(Status.DIVERGED)))
    )
    lower = iterate.record.error <= carry.best.record.error
    better = iterate.feasible & (lower | ~carry.best.feasible)
    best = select(better, iterate, carry.best)
    return _strongly_typed(Carry(iterate, state, best, carry.done + 1))


@partial(jax.jit, static_argnames="room")
def advance(
    problem: Problem, method: Method, carry: Carry, steps: Any, room: int
) -> tuple[Carry, History]:
    """Take up to `steps` <= `room` iterations. The history has `room` + 1 entries."""
    first = carry.done
    index = jnp.arange(room + 1)

    def unfinished(loop: tuple[Carry, History]) -> Array:
        return (loop[0].done - first < steps) & (loop[0].iterate.status == Status.RUNNING)

    def body(loop: tuple[Carry, History]) -> tuple[Carry, History]:
        carry = iterate_once(problem, method, loop[0])
        at = carry.done - first
        return carry, jax.tree.map(lambda h, x: h.at[at].set(x), loop[1], carry.iterate.record)

    history = jax.tree.map(lambda x: jnp.full(room + 1, x), carry.iterate.record)
    carry, history = lax.while_loop(unfinished, body, (carry, history))
    return carry, select(index <= carry.done - first, history, carry.iterate.record)


def conclude(carry: Carry, history: History) -> Run:
    """The run so far. An infeasible last iterate is delivered as such, not hidden by the start."""
    last = carry.iterate
    status = jnp.where(last.status == Status.RUNNING, int(Status.ITERATION_LIMIT), last.status)
    status = jnp.where(last.feasible, status, int(Status.INFEASIBLE))
    best = select(last.feasible, carry.best, last)
    return Run(best.model, last.model, best.record.error, carry.done, status, history)
