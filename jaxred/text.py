"""Small helpers for text: users' names, which may have any length and spelling, and messages."""

import math
import re
import shlex
import sys
import unicodedata
from collections.abc import Iterable, Sequence

import numpy as np

from jaxred.errors import printable


def composed(text: str) -> str:
    """The text in Unicode's NFC form. macOS and Windows store accented letters differently."""
    return unicodedata.normalize("NFC", text)


def compact_array(values: object) -> np.ndarray:
    """`np.array(values)`, except that strings of very uneven length give an array of objects.

    NumPy pads every string to the longest, so one long name among a million would take gigabytes.
    """
    if isinstance(values, list | tuple) and values and all(isinstance(x, str) for x in values):
        lengths = list(map(len, values))
        if max(lengths) * len(lengths) > 20 * sum(lengths) + 1_000_000:
            return np.array(values, object)
    return np.array(values)


def lookalikes(names: Iterable[str], what: str) -> list[str]:
    """A warning about names that differ only in case, width, leading zeros, spaces or a full stop.

    Returns:
        A list of one note, in which `what` says what the names are of; or an empty list.
    """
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
    """A user's name, cut to `most` characters.

    Give it to matplotlib with parse_math=False, or its dollar signs are read as TeX.
    """
    name = printable(name)
    return name if len(name) <= most else name[: most - 1] + "\u2026"


def aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    """The lines of a table, with each column padded to its widest cell."""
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


def error_in_words(error: float) -> str:
    """A relative error in words, such as "1.2%" or "under 1 part in 10,000"."""
    if not error < math.inf:
        return "more than any bound"
    if error >= 1e-3:
        return f"{100 * error:.3g}%" if error < 10 else f"a factor of {error:,.0f}"
    return f"under 1 part in {10 ** min(int(-math.log10(error or 1e-9)), 9):,}"
