"""Run the compiled loop in short bursts, so that progress shows and Ctrl-C loses nothing."""

import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import jax
import numpy as np

from jaxred.optimize import loop
from jaxred.optimize.loop import Method, Run
from jaxred.optimize.problem import Problem
from jaxred.optimize.status import History, Status

Progress = Callable[[int, int, float], None]
"""Called now and then with the iterations done, their limit, and the least error so far."""

_ROOM = 256
_BURST_SECONDS = 0.2


@cache
def compiled_loop() -> tuple[Any, Any]:
    """`begin` and `advance`, set to compile quickly: that is half the time of a typical run."""
    # XLA's older CPU code generator compiles these loops twice as fast, and they run no slower.
    options: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(lambda: None, compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:
        options = {}  # a later XLA may drop the option
    return (
        jax.jit(loop.begin, compiler_options=options),
        jax.jit(loop.advance, static_argnames="room", compiler_options=options),
    )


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
    method, (begin, advance) = jax.device_put(method), compiled_loop()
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
