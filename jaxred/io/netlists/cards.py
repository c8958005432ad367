"""The lines of a SPICE netlist: joined, split, and with includes read."""

import re
from collections.abc import Iterator
from itertools import takewhile
from pathlib import Path
from typing import NamedTuple

from jaxred import limits
from jaxred.errors import InputError
from jaxred.io.files import decode, in_utf8, read_bytes
from jaxred.io.netlists.expressions import Scope

_WORD = re.compile(r""""[^"]*"|(?:\{[^}]*\}|'[^']*'|[^\s,()])+""")
_ASSIGNMENT = re.compile(r"[\s,]([a-z_]\w*)=")
_MOST_INCLUDES = 200


class Card(NamedTuple):
    """One statement. SPICE knows no case, so `words` are in lower case."""

    path: Path
    line: int
    spelled: list[str]
    text: str

    @property
    def words(self) -> list[str]:
        return [word.lower() for word in self.spelled]

    def error(self, message: str) -> InputError:
        return InputError(f"{self.path}, line {self.line} of a SPICE netlist: {message}")

    @property
    def assignments(self) -> dict[str, str]:
        """Each name=expression. An expression runs up to the next name."""
        parts = _ASSIGNMENT.split(re.sub(r"\s\$.*", "", self.text.lower()).replace("params:", " "))
        return {name: x.strip(" ,") for name, x in zip(parts[1::2], parts[2::2], strict=True)}

    @property
    def leading(self) -> list[str]:
        """The words before any assignment, as they are spelled."""
        return list(takewhile(lambda x: "=" not in x and x.lower() != "params:", self.spelled))

    def number(self, word: str, scope: Scope | None = None) -> float:
        try:
            return (scope or Scope({})).value(word)
        except ValueError as error:
            raise self.error(f"{word[:40]!r} is not a number: {error}") from error


def _statements(path: Path, data: bytes) -> Iterator[Card]:
    statements: list[tuple[int, str]] = []
    for number, line in enumerate(re.split(r"\r\n|[\r\n]", decode(data, path)[0]), 1):
        line = re.sub(r"(;|(^|\s)(\$(\s|$)|//)).*", "", line).strip()
        if line.startswith("+") and statements:
            statements[-1] = statements[-1][0], f"{statements[-1][1]} {line[1:]}"
        elif line and not line.startswith("*"):
            statements.append((number, line))
    for number, line in statements:
        line = re.sub(r"\s*=\s*", "=", line)
        # Some programs begin the names of nodes with $, so it starts a comment only after them.
        line = re.sub(r"(?i)^([rcv]\S*(?:\s+\S+){3,}?)\s+\$.*", r"\1", line)
        if words := _WORD.findall(line):
            yield Card(path, number, words, line)


def included_path(card: Card, root: Path) -> Path:
    name = " ".join(card.spelled[1:]).strip("\"'")
    try:
        target = (card.path.parent / name).resolve()
    except (OSError, ValueError, RuntimeError) as error:
        raise card.error(f"cannot find {name[:80]!r}") from error
    if not target.is_relative_to(root.resolve().parent):
        raise card.error(
            f"{name[:80]!r} is outside the netlist's folder, which .include never leaves"
        )
    if not target.is_file():
        raise card.error(f"cannot find {name[:80]!r}")
    return target


def read_cards(root: Path, data: bytes, encoding: str | None) -> tuple[list[Card], list[Path]]:
    """The statements, and the other files that they came from."""
    cards: list[Card] = []
    files: list[Path] = []
    size, waiting, controlling = len(data), [_statements(root, data)], False
    while waiting:
        card = next(waiting[-1], None)
        word = card and card.words[0]
        if card is None or (word == ".end" and len(waiting) == 1):
            waiting.pop()
        elif word == ".control" or controlling:
            controlling = word != ".endc"
        elif word in (".include", ".inc"):
            files.append(included_path(card, root))
            if len(files) > _MOST_INCLUDES:
                raise card.error(
                    f"more than {_MOST_INCLUDES} files are included; does one include itself?"
                )
            content = in_utf8(read_bytes(files[-1]), files[-1], encoding)
            limits.check_text("the netlist", size := size + len(content))
            waiting.append(_statements(files[-1], content))
        elif word != ".end":
            cards.append(card)
    return cards, files
