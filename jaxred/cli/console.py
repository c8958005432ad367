"""All that the command line prints.

`say` writes the answer to standard output, and `tell` writes notes and progress to standard error,
so that the answer can be piped. Both replace characters that the terminal cannot show.
"""

import errno
import json
import math
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any, TextIO

from jaxred.errors import printable
from jaxred.text import aligned

# With no terminal to redraw, progress is a line after so many seconds, and then this often.
_FIRST_LINE, _SECONDS_BETWEEN_LINES = 1.0, 5.0


def _write(text: str, stream: TextIO | None) -> None:
    if stream is None:
        raise OSError(errno.EBADF, "it is closed")
    encoding = stream.encoding or "utf-8"
    print(printable(text).encode(encoding, "replace").decode(encoding), file=stream, flush=True)


def silence(stream: TextIO | None) -> None:
    """Point a stream that has failed at the null device, or Python would fail again at exit."""
    if stream is not None:
        with suppress(OSError, ValueError, AttributeError):
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


class OutputError(OSError):
    """Standard output cannot take the answer."""


def say(text: str = "") -> None:
    """Print a line of the answer, or raise `OutputError` if standard output is closed or full."""
    try:
        _write(text, sys.stdout)
    except OSError as error:
        silence(sys.stdout)
        raise OutputError(error.errno, error.strerror) from error


def tell(text: str) -> None:
    """Print a note on standard error. If that fails, the program goes on without it."""
    try:
        _write(text, sys.stderr)
    except OSError:
        silence(sys.stderr)


def say_table(rows: Sequence[Sequence[str]]) -> None:
    for line in aligned(rows):
        say("  " + line)


def say_json(content: dict[str, Any]) -> None:
    """Print one JSON object. NaN and infinity, which JSON lacks, become null."""

    def strict(value: object) -> object:
        if isinstance(value, dict):
            return {key: strict(x) for key, x in value.items()}
        if isinstance(value, list | tuple):
            return [strict(x) for x in value]
        return None if isinstance(value, float) and not math.isfinite(value) else value

    say(json.dumps(strict(content), allow_nan=False))


class _ProgressLines:
    """Progress for a log or a pipe: a line after the first second, and then every few seconds."""

    def __init__(self) -> None:
        self._began, self._next = time.monotonic(), _FIRST_LINE
        self.latest = "compressing the system"

    def __call__(self, done: int, limit: int, error: float) -> None:
        first = self.latest.startswith("compressing")
        self.latest = f"iteration {done:,}, error {error:.3e}"
        if (seconds := time.monotonic() - self._began) >= (_FIRST_LINE if first else self._next):
            self._next = seconds + _SECONDS_BETWEEN_LINES
            self.show()

    def show(self) -> None:
        tell(f"{time.monotonic() - self._began:.0f} s: {self.latest}")

    def show_if_waiting(self) -> None:
        """Show that the program is at work, if no iteration has been reported yet."""
        if self._next == _FIRST_LINE:
            self.show()


@contextmanager
def progress_bar() -> Iterator[Callable[[int, int, float], None]]:
    """Gives a function to pass to `reduce` as `progress`. On a terminal it redraws one line."""
    if not (sys.stderr and sys.stderr.isatty()):
        lines = _ProgressLines()
        timer = threading.Timer(1.5 * _FIRST_LINE, lines.show_if_waiting)
        timer.start()
        try:
            yield lines
        finally:
            timer.cancel()
        return
    from tqdm import tqdm

    with tqdm(desc="compressing the system", bar_format="{elapsed} {desc}", leave=False) as bar:

        def show(done: int, limit: int, error: float) -> None:
            with suppress(OSError):
                bar.set_description_str(f"iteration {done:,}, error {error:.3e}")

        yield show
