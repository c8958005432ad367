"""One thread that makes SuperLU's factors and lets go of them.

SciPy frees factors only on the thread that made them, and otherwise leaks them whole. Ours are made
and dropped wherever XLA runs a callback, or beside a fit.
"""

import atexit
import os
import threading
import weakref
from collections.abc import Callable
from concurrent.futures import Future
from functools import cache
from queue import SimpleQueue
from typing import Any

_lock = threading.Lock()


@cache
def _keeper() -> tuple[threading.Thread, SimpleQueue[Any]]:
    """Unlike an executor, its queue is safe to use in a finaliser."""
    tasks: SimpleQueue[Any] = SimpleQueue()

    def work() -> None:
        for task in iter(tasks.get, None):
            task()
            del task

    thread = threading.Thread(target=work, name="jaxred factors", daemon=True)
    thread.start()
    return thread, tasks


@atexit.register
def _stop() -> None:
    """If an exit or a fork tore the thread down, SciPy's clean-up would raise in other code."""
    with _lock:
        if _keeper.cache_info().currsize:
            thread, tasks = _keeper()
            _keeper.cache_clear()
            tasks.put(None)
            thread.join()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_stop)


class Kept:
    """What `make` returns, for as long as this object lives. Hold no other reference to it."""

    def __init__(self, make: Callable[[], Any]) -> None:
        box: list[Any] = []
        made: Future[None] = Future()

        def task() -> None:
            try:
                box.append(make())
            except Exception as error:
                made.set_exception(error)
            else:
                made.set_result(None)

        with _lock:
            self._box, (_, tasks) = box, _keeper()
            tasks.put(task)
        weakref.finalize(self, tasks.put, box.clear)
        made.result()

    @property
    def value(self) -> Any:
        return self._box[0]
