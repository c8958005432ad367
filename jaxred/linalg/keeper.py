"""One thread that makes SuperLU's factors and frees them.

SciPy frees factors only on the thread that made them, and otherwise leaks all their memory. jaxred
makes and drops them on many threads: wherever XLA runs a callback, and beside a fit. So `Kept`
sends both jobs to the one thread here. Solving with the factors is safe on any thread.
"""

import atexit
import os
import sys
import threading
import weakref
from collections.abc import Callable
from concurrent.futures import Future
from functools import cache
from queue import SimpleQueue
from typing import Generic, TypeVar

T = TypeVar("T")
_Tasks = SimpleQueue[Callable[[], None] | None]  # None ends the thread

_lock = threading.Lock()


@cache
def _keeper() -> tuple[threading.Thread, _Tasks]:
    """The thread, started on first use, and its queue. An executor is not safe in a finaliser."""
    tasks: _Tasks = SimpleQueue()

    def work() -> None:
        while (task := tasks.get()) is not None:
            task()
            del task  # or it would hold its factors until the next task came

    thread = threading.Thread(target=work, name="jaxred factors", daemon=True)
    thread.start()
    return thread, tasks


@atexit.register
def _stop() -> None:
    """End the thread before an exit or a fork does, or SciPy's clean-up would raise elsewhere."""
    with _lock:
        if _keeper.cache_info().currsize:
            thread, tasks = _keeper()
            _keeper.cache_clear()
            tasks.put(None)
            thread.join()


if sys.platform != "win32":
    os.register_at_fork(before=_stop)


class Kept(Generic[T]):
    """A value that `make` makes on the keeper's thread, and that is freed there with this object.

    Read `value` at each use. Another reference could outlive this one, and would free it elsewhere.
    """

    def __init__(self, make: Callable[[], T]) -> None:
        box: list[T] = []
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
    def value(self) -> T:
        return self._box[0]
