"""The loop under jit: in bursts for a driver on the host, or whole for `solve`."""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxred.arrays import select
from jaxred.compiling import is_transformed, jit_loop, jit_once
from jaxred.errors import InputError
from jaxred.methods import loop
from jaxred.methods.forward_only import forward_mode_only
from jaxred.methods.loop import Carry
from jaxred.methods.problem import Problem
from jaxred.methods.protocol import Method
from jaxred.methods.status import History, Run, Status
from jaxred.systems.model import Model


def _strongly_typed(tree: Any) -> Any:
    """Python numbers in a first state would otherwise force a second compilation."""

    def harden(x: Any) -> Any:
        x = jnp.asarray(x)
        return lax.convert_element_type(x, x.dtype) if x.weak_type else x

    return jax.tree.map(harden, tree)


@jit_once
def begin(problem: Problem, method: Method, start: Model) -> Carry:
    if not problem.loss.misfit_is_h2:
        value = jax.eval_shape(problem.loss, start)
        if value.shape != () or value.dtype.kind != "f":
            raise InputError(
                f"the loss must return one real number, not {value.dtype}{value.shape}"
            )
    return _strongly_typed(loop.begin(problem, method, start))


@jit_loop
def iterate_once(problem: Problem, method: Method, carry: Carry) -> Carry:
    return _strongly_typed(loop.iterate_once(problem, method, carry))


@partial(jit_loop, static=("room",))
def advance(
    problem: Problem, method: Method, carry: Carry, steps: Any, room: int
) -> tuple[Carry, History]:
    """Take up to `steps` <= `room` iterations. The history has `room` + 1 entries."""
    first = carry.done

    def unfinished(state: tuple[Carry, History]) -> Any:
        return (state[0].done - first < steps) & (state[0].status == Status.RUNNING)

    def body(state: tuple[Carry, History]) -> tuple[Carry, History]:
        carry = iterate_once(problem, method, state[0])
        at = carry.done - first
        return carry, jax.tree.map(lambda h, x: h.at[at].set(x), state[1], carry.record)

    history = jax.tree.map(lambda x: jnp.full(room + 1, x), carry.record)
    carry, history = lax.while_loop(unfinished, body, (carry, history))
    return carry, select(jnp.arange(room + 1) <= carry.done - first, history, carry.record)


def _scanned(problem: Problem, method: Method, carry: Carry, steps: int) -> tuple[Carry, History]:
    """`advance`, for reverse mode. That keeps 2 sqrt(steps) states, and works out the rest."""

    def going(carry: Carry) -> Any:
        return (carry.done < steps) & (carry.status == Status.RUNNING)

    def step(carry: Carry, _: None) -> tuple[Carry, History]:
        carry = lax.cond(going(carry), partial(iterate_once, problem, method), lambda x: x, carry)
        return carry, carry.record

    length = math.isqrt(steps) + 1

    def stretch(carry: Carry, _: None) -> tuple[Carry, History]:
        return lax.scan(jax.checkpoint(step, prevent_cse=False), carry, length=length)

    first = carry.record
    saving = jax.checkpoint(stretch, prevent_cse=False)
    carry, records = lax.scan(saving, carry, length=-(-steps // length))
    return carry, jax.tree.map(lambda x, rest: jnp.append(x, rest.ravel()[:steps]), first, records)


@partial(jit_loop, static=("iterations",))
def _finished(problem: Problem, method: Method, carry: Carry, iterations: int) -> Run:
    return loop.conclude(*advance(problem, method, carry, iterations, iterations))


@partial(jax.jit, static_argnames="iterations")
def _differentiable(problem: Problem, method: Method, start: Model, iterations: int) -> Run:
    carry, reason = begin(problem, method, start), method.without_reverse_mode(problem)
    if reason is None:
        return loop.conclude(*_scanned(problem, method, carry, iterations))
    return forward_mode_only(_finished(problem, method, carry, iterations), reason)


def whole_run(problem: Problem, method: Method, start: Model, iterations: int) -> Run:
    if is_transformed():
        return _differentiable(problem, method, start, iterations)
    return _finished(problem, method, begin(problem, method, start), iterations)
