"""Run the loop in short bursts, so that progress shows and Ctrl-C loses nothing."""

import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from jaxred.methods import loop
from jaxred.methods.loop import Carry, Run
from jaxred.methods.problem import Problem
from jaxred.methods.protocol import Method
from jaxred.methods.status import History, Status

Progress = Callable[[int, int, float], None]
"""Called now and then with the iterations done, their limit, and the least error so far."""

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

        from jaxred.methods.compiled import quick_to_compile

        self.arguments = jax.device_put((problem, method))
        self.programs, self.device_get = quick_to_compile(), jax.device_get

    def begin(self) -> Any:
        return self.programs[0](*self.arguments, self.arguments[0].start)

    def advance(self, carry: Carry, steps: int) -> tuple[Carry, np.ndarray]:
        following, history = self.programs[1](*self.arguments, carry, steps, _ROOM)
        return following, np.transpose(history)[1 : int(following.done) - int(carry.done) + 1]

    def fetch(self, carry: Carry) -> Any:
        return self.device_get(carry._replace(state=None))


@contextmanager
def _deferred_interrupt() -> Iterator[threading.Event]:
    """The first Ctrl-C only sets a flag: raised inside a callback, it would abort the program."""
    requested = threading.Event()
    in_main = threading.current_thread() is threading.main_thread()
    if not in_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield requested
        return

    def handle(*_: Any) -> None:
        requested.set()
        signal.signal(signal.SIGINT, signal.default_int_handler)

    signal.signal(signal.SIGINT, handle)
    try:
        yield requested
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)


def drive(problem: Problem, method: Method, limit: int, progress: Progress | None) -> Run:
    """What `solve` returns, in NumPy and with the history cut at the last iteration."""
    runner = (_Eager if problem.objective.eager else _Compiled)(problem, method)
    # A trial step may overflow. Methods test for that, as they must under JAX.
    with _deferred_interrupt() as interrupt, np.errstate(all="ignore"):
        carry = runner.begin()
        records, done, burst = [np.array([carry.record])], 0, 1
        while done < limit and int(carry.status) == Status.RUNNING and not interrupt.is_set():
            began = time.perf_counter()
            carry, taken = runner.advance(carry, min(burst, limit - done))
            records.append(taken)
            done += len(taken)
            pace = (time.perf_counter() - began + 1e-9) / len(taken)
            burst = int(np.clip(_BURST_SECONDS / pace, 1, _ROOM))
            if progress:
                progress(done, limit, float(carry.best.error))
    error, f, stationarity, solves = np.concatenate(records).T.copy()
    run = loop.conclude(runner.fetch(carry), History(error, f, stationarity, solves.astype(int)))
    status: Any = Status(int(run.status))
    if status == Status.ITERATION_LIMIT and done < limit:
        status = Status.INTERRUPTED
    return run._replace(status=status, iterations=done)
