"""Run the loop in short bursts, so that progress shows and Ctrl-C loses nothing."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxred.methods import loop
from jaxred.methods.interrupts import interrupts
from jaxred.methods.loop import Carry
from jaxred.methods.problem import Problem
from jaxred.methods.protocol import Method
from jaxred.methods.status import History, Run, Status
from jaxred.systems.model import Model

Watcher = Callable[[int, Model], None]
"""Called after each burst with the iterations done and the best model so far."""

_ROOM = 256
_BURST_SECONDS = 0.2


class _Eager:
    """On NumPy's arrays, with nothing to compile."""

    def __init__(self, problem: Problem, method: Method) -> None:
        self.problem, self.method = problem, method

    def begin(self) -> Carry:
        return loop.begin(self.problem, self.method, self.problem.start)

    def advance(self, carry: Carry, steps: int) -> tuple[Carry, np.ndarray]:
        """The next state, and a row of the history for each iteration taken."""
        records: list[History] = []
        while len(records) < steps and carry.status == Status.RUNNING:
            carry = loop.iterate_once(self.problem, self.method, carry)
            records.append(carry.record)
        return carry, np.array(records)

    def fetch(self, carry: Carry) -> Carry:
        return carry


class _Compiled:
    def __init__(self, problem: Problem, method: Method) -> None:
        import jax

        from jaxred.methods.compiled import advance, begin

        self.arguments = jax.device_put((problem, method))
        self.programs, self.device_get = (begin, advance), jax.device_get

    def begin(self) -> Any:
        return self.programs[0](*self.arguments, self.arguments[0].start)

    def advance(self, carry: Carry, steps: int) -> tuple[Carry, np.ndarray]:
        following, history = self.programs[1](*self.arguments, carry, steps, _ROOM)
        return following, np.transpose(history)[1 : int(following.done) - int(carry.done) + 1]

    def fetch(self, carry: Carry) -> Any:
        return self.device_get(carry._replace(state=None))


class Driver:
    """A run that can be taken further, by the host."""

    def __init__(self, problem: Problem, method: Method) -> None:
        self.runner = (_Eager if problem.objective.eager else _Compiled)(problem, method)
        self.carry: Carry | None = None
        self.records: list[np.ndarray] = []
        self._burst = 1

    def advance(self, limit: int, watcher: Watcher) -> Run:
        """What `solve` would return for `limit` iterations in all, with the history cut short."""
        runner = self.runner
        # A trial step may overflow. Methods test for that, as they must under JAX.
        with interrupts() as interrupt, np.errstate(all="ignore"):
            interrupt.deferring = True
            if self.carry is None:
                self.carry = runner.begin()
                self.records.append(np.array([self.carry.record]))
            carry = self.carry
            while (done := int(carry.done)) < limit and int(carry.status) == Status.RUNNING:
                if interrupt.requested:
                    break
                began = time.perf_counter()
                carry, taken = runner.advance(carry, min(self._burst, limit - done))
                self.carry = carry
                self.records.append(taken)
                pace = (time.perf_counter() - began + 1e-9) / len(taken)
                self._burst = int(np.clip(_BURST_SECONDS / pace, 1, _ROOM))
                watcher(int(carry.done), carry.best.model)
        error, f, stationarity, solves = np.concatenate(self.records).T.copy()
        run = loop.conclude(
            runner.fetch(carry), History(error, f, stationarity, solves.astype(int))
        )
        status: Any = Status(int(run.status))
        if status == Status.ITERATION_LIMIT and done < limit:
            status = Status.INTERRUPTED
        return run._replace(status=status, iterations=done)
