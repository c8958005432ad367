"""Signals that end a fit without losing it.

`reduce` runs inside `interrupts()`. `driver.py` reads the flag between bursts of iterations, and
then ends the fit with the best model so far.
"""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

_SIGNALS = [getattr(signal, x) for x in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, x)]


class Interrupt:
    """Until there is work to lose, a signal raises KeyboardInterrupt. After that it sets a flag.

    Raised inside a callback it would abort the program, and inside a save it would lose the fit.
    A second Ctrl-C always raises.
    """

    def __init__(self) -> None:
        self.deferring = self.requested = False

    def handle(self, number: int, _: FrameType | None) -> None:
        if not self.deferring or (self.requested and number == signal.SIGINT):
            raise KeyboardInterrupt
        self.requested = True


_current: list[Interrupt] = []


@contextmanager
def interrupts(*, terminations: bool = False) -> Iterator[Interrupt]:
    """Take over Ctrl-C, unless the program has its own handler. Inner uses share the outermost.

    Only a program of our own may also take the `terminations`, SIGTERM and SIGHUP.
    """
    if threading.current_thread() is not threading.main_thread():
        yield Interrupt()
        return
    if _current:
        yield _current[0]
        return
    ours = (
        (signal.default_int_handler, signal.SIG_DFL)
        if terminations
        else (signal.default_int_handler,)
    )
    interrupt = Interrupt()
    taken = {x: signal.signal(x, interrupt.handle) for x in _SIGNALS if signal.getsignal(x) in ours}
    _current.append(interrupt)
    try:
        yield interrupt
    finally:
        _current.clear()
        for number, handler in taken.items():
            signal.signal(number, handler)
