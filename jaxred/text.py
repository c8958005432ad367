"""Users' names, which may be of any length and spelling."""

import math
import re
import shlex
import sys
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from jaxred.errors import printable


def composed(text: str) -> str:
    """One spelling for accented letters, which macOS and Windows store differently."""
    return unicodedata.normalize("NFC", text)


def compact_array(values: Any) -> np.ndarray:
    """An array. NumPy pads all text to the longest, so text of very uneven length stays objects."""
    if isinstance(values, list | tuple) and values and all(isinstance(x, str) for x in values):
        lengths = list(map(len, values))
        if max(lengths) * len(lengths) > 20 * sum(lengths) + 1_000_000:
            return np.array(values, object)
    return np.array(values)


def lookalikes(names: Iterable[str], what: str) -> list[str]:
    """A note if names differ only in case, width, leading zeros, outer spaces or a full stop."""
    seen: dict[str, str] = {}
    pairs = []
    for name in dict.fromkeys(names):
        key = unicodedata.normalize("NFKC", name).casefold().strip().lstrip("0").rstrip(".")
        if (other := seen.setdefault(key, name)) != name:
            pairs.append(f"{other[:40]!r} and {name[:40]!r}")
    more = f"; and {len(pairs) - 8:,} more pairs" if len(pairs) > 8 else ""
    note = (
        f"Names are compared as text, so these are different {what}: {'; '.join(pairs[:8])}{more}."
    )
    return [note] if pairs else []


def short(name: str, most: int = 14) -> str:
    """A user's name, cut to fit. Draw it with parse_math=False, or dollar signs are TeX."""
    name = printable(name)
    return name if len(name) <= most else name[: most - 1] + "\u2026"


def aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    """The lines of a table."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def shell_command(words: Sequence[str]) -> str:
    """A command to paste into this system's shell: PowerShell on Windows, and sh elsewhere."""
    if sys.platform != "win32":
        return shlex.join(words)
    return " ".join(map(_quoted_for_powershell, words))


def _quoted_for_powershell(word: str) -> str:
    """Between single quotes nothing is expanded, and a quote, straight or curly, is doubled."""
    if re.fullmatch(r"--[a-z0-9-]+|\w[\w./:\\-]*", word, re.ASCII):
        return word
    return "'" + re.sub("['\u2018-\u201b]", r"\g<0>\g<0>", word) + "'"


def share(error: float) -> str:
    """A relative error as one would say it."""
    if not error < math.inf:
        return "more than any bound"
    if error >= 1e-3:
        return f"{100 * error:.3g}%" if error < 10 else f"a factor of {error:,.0f}"
    return f"under 1 part in {10 ** min(int(-math.log10(error or 1e-9)), 9):,}"
