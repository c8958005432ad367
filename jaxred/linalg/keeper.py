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


@cache
def _tasks(process: int) -> SimpleQueue[Any]:
    """A forked child needs a thread of its own. Unlike an executor, this is safe in a finaliser."""
    tasks: SimpleQueue[Any] = SimpleQueue()

    def work() -> None:
        for task in iter(tasks.get, None):
            task()
            del task

    def stop() -> None:
        """If Python tore the thread down, SciPy's clean-up would fail and set the exit status."""
        tasks.put(None)
        thread.join()

    thread = threading.Thread(target=work, name="jaxred factors", daemon=True)
    thread.start()
    atexit.register(stop)
    return tasks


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

        self._box, tasks = box, _tasks(os.getpid())
        tasks.put(task)
        weakref.finalize(self, tasks.put, box.clear)
        made.result()

    @property
    def value(self) -> Any:
        return self._box[0]
