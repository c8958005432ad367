"""Standard output holds the answer. Progress and notes go to standard error."""

import json
import math
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TextIO

from jaxred.errors import printable


def _write(text: str, stream: TextIO) -> None:
    encoding = stream.encoding or "utf-8"
    print(printable(text).encode(encoding, "replace").decode(encoding), file=stream)


def say(text: str = "") -> None:
    _write(text, sys.stdout)


def tell(text: str) -> None:
    _write(text, sys.stderr)


def say_table(rows: Sequence[Sequence[str]]) -> None:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        say("  " + "  ".join(map(str.ljust, row, widths)).rstrip())


def say_json(content: dict[str, Any]) -> None:
    def strict(value: Any) -> Any:
        """JSON has no NaN and no infinity."""
        if isinstance(value, dict):
            return {key: strict(x) for key, x in value.items()}
        if isinstance(value, list | tuple):
            return [strict(x) for x in value]
        return None if isinstance(value, float) and not math.isfinite(value) else value

    print(json.dumps(strict(content), allow_nan=False))


@contextmanager
def progress_bar() -> Iterator[Callable[[int, int, float], None] | None]:
    if not sys.stderr.isatty():
        yield None
        return
    from tqdm import tqdm

    with tqdm(desc="Compressing and compiling", bar_format="{desc}", leave=False) as bar:

        def show(done: int, limit: int, error: float) -> None:
            bar.bar_format = "{desc} |{bar}| {n}/{total} [{elapsed}]"
            bar.n, bar.total = done, limit
            bar.set_description_str(f"error {error:.3e}")

        yield show
