"""Run the compiled loop in short bursts, so that progress shows and Ctrl-C loses nothing."""

import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np

from jaxred.optimize.loop import Method, Run, advance, begin
from jaxred.optimize.problem import Problem
from jaxred.optimize.status import History, Status

Progress = Callable[[int, int, float], None]
"""Called now and then with the iterations done, their limit, and the least error so far."""

_ROOM = 256
_BURST_SECONDS = 0.2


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
    method = jax.device_put(method)
    with _deferred_interrupt() as interrupt:
        carry = begin(problem, method, problem.start)
        pieces = [History(*(np.array([x]) for x in carry.iterate.record))]
        done, burst = 0, 1
        while done < limit and int(carry.iterate.status) == Status.RUNNING:
            if interrupt.is_set():
                break
            began = time.perf_counter()
            carry, history = advance(problem, method, carry, min(burst, limit - done), _ROOM)
            taken = int(carry.done) - done
            pieces.append(History(*(np.asarray(x)[1 : taken + 1] for x in history)))
            done += taken
            pace = (time.perf_counter() - began) / taken
            burst = int(np.clip(_BURST_SECONDS / pace, 1, _ROOM))
            if progress:
                progress(done, limit, float(carry.best.record.error))
    last, best = jax.device_get((carry.iterate, carry.best))
    status: Any = Status(int(last.status))
    if status == Status.RUNNING:
        status = Status.INTERRUPTED if done < limit else Status.ITERATION_LIMIT
    if not last.feasible:
        status, best = Status.INFEASIBLE, last
    whole = History(*map(np.concatenate, zip(*pieces, strict=True)))
    return Run(best.model, last.model, best.record.error, done, status, whole)
