"""The lines of a SPICE netlist: joined, split, with includes read and numbers understood."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from jaxred import limits
from jaxred.errors import InputError
from jaxred.io.files import decode, read_bytes

_NUMBER = re.compile(
    r"([+-]?(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?)(meg|mil|[tgkmu\u00b5\u03bcnpfa]|)[a-z\u03c9]*",
    re.ASCII,
)
_SUFFIXES = {"t": 1e12, "g": 1e9, "meg": 1e6, "k": 1e3, "": 1, "m": 1e-3, "mil": 25.4e-6}
_SUFFIXES |= {
    "u": 1e-6,
    "\u00b5": 1e-6,
    "\u03bc": 1e-6,
    "n": 1e-9,
    "p": 1e-12,
    "f": 1e-15,
    "a": 1e-18,
}
_MOST_INCLUDES = 200


class Card(NamedTuple):
    """One statement. SPICE knows no case, so `words` are in lower case."""

    path: Path
    line: int
    spelled: list[str]

    @property
    def words(self) -> list[str]:
        return [word.lower() for word in self.spelled]

    def error(self, message: str) -> InputError:
        return InputError(f"{self.path}, line {self.line} of a SPICE netlist: {message}")

    def number(self, word: str, parameters: dict[str, str]) -> float:
        bare = word.strip("{}' ")
        found = _NUMBER.fullmatch(parameters.get(bare, bare).strip("{}' "))
        # 4k7 is 4.7k to some simulators and 4k to others, so it is no number here.
        if not found or abs(value := float(found[1]) * _SUFFIXES[found[2]]) > 1e100:
            raise self.error(f"{word[:40]!r} is not a number. Write out its value, as in 4.7k")
        return value


def _statements(path: Path, data: bytes) -> Iterator[Card]:
    statements: list[tuple[int, str]] = []
    for number, line in enumerate(re.split(r"\r\n|[\r\n]", decode(data, path)[0]), 1):
        line = re.sub(r"(;|(^|\s)(\$(\s|$)|//)).*", "", line).strip()
        if line.startswith("+") and statements:
            statements[-1] = statements[-1][0], f"{statements[-1][1]} {line[1:]}"
        elif line and not line.startswith("*"):
            statements.append((number, line))
    for number, line in statements:
        if words := re.findall(r'"[^"]*"|[^\s,()]+', re.sub(r"\s*=\s*", "=", line)):
            yield Card(path, number, words)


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


def read_cards(root: Path, data: bytes) -> tuple[list[Card], list[Path]]:
    """The statements, and the other files that they came from."""
    cards: list[Card] = []
    files: list[Path] = []
    size, waiting, controlling = len(data), [_statements(root, data)], False
    while waiting:
        card = next(waiting[-1], None)
        word = card and card.words[0]
        if card is None or word == ".end":
            waiting.pop()
        elif word == ".control" or controlling:
            controlling = word != ".endc"
        elif word in (".include", ".inc"):
            files.append(included_path(card, root))
            if len(files) > _MOST_INCLUDES:
                raise card.error(
                    f"more than {_MOST_INCLUDES} files are included; does one include itself?"
                )
            content = read_bytes(files[-1])
            limits.check_limit(
                "the size of the netlist", size := size + len(content), limits.DECOMPRESSED_BYTES
            )
            waiting.append(_statements(files[-1], content))
        else:
            cards.append(card)
    return cards, files
