"""Standard output holds the answer. Progress and notes go to standard error."""

import errno
import json
import math
import os
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any, TextIO

from jaxred.errors import printable
from jaxred.text import aligned

# Where there is no terminal to redraw, progress is a line this often.
_SECONDS_BETWEEN_LINES = 10.0


def _write(text: str, stream: TextIO | None) -> None:
    if stream is None:
        raise OSError(errno.EBADF, "it is closed")
    encoding = stream.encoding or "utf-8"
    print(printable(text).encode(encoding, "replace").decode(encoding), file=stream, flush=True)


def silence(stream: TextIO | None) -> None:
    """For a stream that has failed: Python would complain again when it flushes at exit."""
    with suppress(OSError, ValueError, AttributeError):
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())  # type: ignore[union-attr]


class OutputError(OSError):
    """Standard output cannot take the answer."""


def say(text: str = "") -> None:
    try:
        _write(text, sys.stdout)
    except OSError as error:
        silence(sys.stdout)
        raise OutputError(error.errno, error.strerror) from error


def tell(text: str) -> None:
    """A note that nobody is left to read is no reason to stop."""
    try:
        _write(text, sys.stderr)
    except OSError:
        silence(sys.stderr)


def say_table(rows: Sequence[Sequence[str]]) -> None:
    for line in aligned(rows):
        say("  " + line)


def say_json(content: dict[str, Any]) -> None:
    def strict(value: Any) -> Any:
        """JSON has no NaN and no infinity."""
        if isinstance(value, dict):
            return {key: strict(x) for key, x in value.items()}
        if isinstance(value, list | tuple):
            return [strict(x) for x in value]
        return None if isinstance(value, float) and not math.isfinite(value) else value

    say(json.dumps(strict(content), allow_nan=False))


def _progress_lines() -> Callable[[int, int, float], None]:
    began = last = time.monotonic()

    def show(done: int, limit: int, error: float) -> None:
        nonlocal last
        if (now := time.monotonic()) - last >= _SECONDS_BETWEEN_LINES:
            last = now
            tell(f"{now - began:.0f} s: iteration {done:,} of {limit:,}, H2 error {error:.3e}")

    return show


@contextmanager
def progress_bar() -> Iterator[Callable[[int, int, float], None]]:
    if not (sys.stderr and sys.stderr.isatty()):
        yield _progress_lines()
        return
    from tqdm import tqdm

    with tqdm(desc="Compressing and compiling", bar_format="{desc}", leave=False) as bar:

        def show(done: int, limit: int, error: float) -> None:
            bar.bar_format = "{desc} |{bar}| {n}/{total} [{elapsed}]"
            bar.n, bar.total = done, limit
            with suppress(OSError):
                bar.set_description_str(f"error {error:.3e}")

        yield show
