"""The one loop behind every method: its step, and how it ends. It runs traced or at once."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

from jaxred.arrays import namespace, select
from jaxred.methods.problem import Problem
from jaxred.methods.protocol import Iterate, Method, completed
from jaxred.methods.status import History, Run, Status
from jaxred.systems.model import Model

if TYPE_CHECKING:
    from jaxtyping import Array


class Carry(NamedTuple):
    iterate: Iterate
    state: Any
    best: Iterate
    done: Array
    status: Array

    @property
    def record(self) -> History:
        iterate = self.iterate
        return History(iterate.error, iterate.f, iterate.stationarity, iterate.solves)


def _status(iterate: Iterate, finite: Any) -> Array:
    xp = namespace(iterate.f)
    going = xp.where(iterate.converged, int(Status.CONVERGED), int(Status.RUNNING))
    return xp.asarray(xp.where(finite, going, int(Status.DIVERGED)), int)


def begin(problem: Problem, method: Method, start: Model) -> Carry:
    iterate, state = method.init(problem, start)
    iterate = completed(problem, iterate)
    return Carry(
        iterate, state, iterate, namespace(iterate.f).zeros((), int), _status(iterate, True)
    )


def iterate_once(problem: Problem, method: Method, carry: Carry) -> Carry:
    iterate, state = method.advance(problem, carry.iterate, carry.state)
    iterate = completed(problem, iterate)
    xp = namespace(iterate.f)
    finite = xp.isfinite(iterate.f + sum(matrix.sum() for matrix in iterate.model))
    status, iterate = _status(iterate, finite), select(finite, iterate, carry.iterate)
    better = iterate.feasible & ((iterate.f <= carry.best.f) | ~carry.best.feasible)
    return Carry(iterate, state, select(better, iterate, carry.best), carry.done + 1, status)


def conclude(carry: Carry, history: History) -> Run:
    """The run so far. An infeasible last iterate is delivered as such, not hidden by the start."""
    last, xp = carry.iterate, namespace(carry.status)
    status = xp.where(carry.status == Status.RUNNING, int(Status.ITERATION_LIMIT), carry.status)
    status = xp.where(last.feasible & xp.isfinite(last.f), status, int(Status.INFEASIBLE))
    best = select(last.feasible, carry.best, last)
    return Run(best.model, last.model, best.error, carry.done, status, history)
