"""Delimited text as people save it: the rows, with the line that each came from.

`read_table` does what all tables share. Whether there is a header, and which column is which, is
left to the readers of edge lists, matrices, curves and clusters.
"""

import csv
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from jaxred.errors import InputError, listing
from jaxred.io.account import Account
from jaxred.io.options import Column
from jaxred.io.text.numbers import parse_numbers
from jaxred.io.text.splitting import (
    DELIMITERS,
    SAMPLE,
    guess_delimiter,
    is_from_networkx,
    networkx_rows,
    split_rows,
)
from jaxred.text import composed

TOTALS = ("total", "totals", "sum", "grandtotal")
MOST_TITLES = 5
_COMMENT_MARKS = ("#", "%", "//")
_DELIMITER_WORDS = {
    "tab": "\t",
    "\\t": "\t",
    "space": " ",
    "whitespace": " ",
    "comma": ",",
    "semicolon": ";",
}


@dataclass
class Table:
    """Rows of stripped text, without blank rows, comments or empty columns at either side."""

    account: Account
    rows: list[list[str]]
    lines: list[int]  # the line of each row, from 1
    delimiter: str
    comments: list[list[str]] = field(default_factory=list)  # those above the rows, split
    header: list[str] | None = None

    @property
    def width(self) -> int:
        """The usual number of cells in a row."""
        counts = Counter(map(len, self.rows[:SAMPLE]))
        return max(counts, key=lambda size: (counts[size], size))

    @property
    def last_comment(self) -> list[str]:
        """The comment just above the rows, which may be their header."""
        return self.comments[-1] if self.comments else []

    def keep(self, rows: Sequence[int]) -> None:
        self.rows, self.lines = [self.rows[i] for i in rows], [self.lines[i] for i in rows]

    def drop_titles(self, count: int) -> None:
        if count:
            self.account.skip(f"{count} title rows, from {' '.join(self.rows[0])[:40]!r}")
            self.keep(range(count, len(self.rows)))

    def take_header(self) -> None:
        """Use the first row as the header. Drop it wherever it is repeated, and any ruled lines."""
        self.header = self.rows[0]
        self.keep(
            [i for i, row in enumerate(self.rows) if row != self.header and not _is_rule(row)]
        )
        if not self.rows:
            raise InputError(f"{self.account.path} has a header and no rows")

    def cells(self, column: int) -> list[str]:
        return [row[column] if column < len(row) else "" for row in self.rows]

    def numbers(self, cells: list[str], rows: Sequence[int]) -> np.ndarray:
        """The values of some cells. `rows` has the row of each, for the line of an error."""
        return parse_numbers(
            cells, self.delimiter, self.account, lambda k, cause: self.error(rows[k], cause)
        )

    def heading(self, column: int) -> str:
        """The column's header, or nothing."""
        return self.header[column] if self.header and column < len(self.header) else ""

    def title(self, column: int) -> str:
        """What to call the column in a message."""
        return repr(self.heading(column)) if self.heading(column) else f"column {column + 1}"

    def find(self, choice: Column, flag: str) -> int:
        """The position of the column that the user has given to `flag`."""
        names = [plain(name) for name in self.header or ()]
        if plain(str(choice)) in names:
            return names.index(plain(str(choice)))
        width = max(len(names), *map(len, self.rows))
        if str(choice).isdecimal() and 1 <= int(choice) <= width:
            return int(choice) - 1
        known = f"one of {listing(self.header, 20)}, or " if self.header else ""
        raise InputError(
            f"{flag}: {self.account.path} has no column {choice!r}. "
            f"Give {known}a number from 1 to {width}"
        )

    def error(self, row: int, message: str) -> InputError:
        return InputError(f"{self.account.path}, line {self.lines[row]}: {message}")


def plain(name: str) -> str:
    """A header without its case, spacing and punctuation."""
    return re.sub(r"[\W_]+", "", name.casefold())


def _is_rule(row: list[str]) -> bool:
    return all(re.fullmatch(r"[-=:]{3,}", cell) for cell in row)


def read_table(data: bytes, account: Account) -> Table:
    """Split text into a `Table`, at the delimiter that is given, declared or else guessed."""
    path, mark = account.path, account.options.comments
    account.take("delimiter")
    lines, delimiter = _lines(account.decode(data)), account.options.delimiter
    if declared := re.fullmatch(r'"?sep=(.)"?', lines[0].rstrip(" "), re.IGNORECASE):  # for Excel
        delimiter, lines[0] = delimiter or declared[1], ""
    marks = {None: _COMMENT_MARKS, "none": ()}.get(mark, (str(mark),))
    comments = {i: line for i, line in enumerate(lines) if line.lstrip(' \t"').startswith(marks)}
    for i in comments:
        lines[i] = ""
    if is_from_networkx(lines):
        account.say(f"Read {path.name} as an edge list of networkx.")
        header, rows, numbers = networkx_rows(lines, path)
        return Table(account, rows, numbers, ",", header=header)
    delimiter = _DELIMITER_WORDS.get(delimiter, delimiter) if delimiter else guess_delimiter(lines)
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise InputError(f"--delimiter must be one character, tab or space, not {delimiter!r}")
    if delimiter == " " and "#" in marks:
        lines = [re.sub(r'\s#(\s[^"]*)?$', "", line) if "#" in line else line for line in lines]
    try:
        numbered = list(split_rows(lines, delimiter))
        split = {i: _split_comment(line, delimiter) for i, line in comments.items()}
    except csv.Error as error:
        raise InputError(f"{path} is not a table; a quote may be left open ({error})") from error
    if not numbered:
        hint = "; if its ids start with # or %, give --comments none" if comments else ""
        raise InputError(f"{path} has no rows of data{hint}")
    numbers, rows = [number for number, _ in numbered], [cells for _, cells in numbered]
    while not any(row[0] for row in rows):
        rows = [row[1:] for row in rows]
    above = [cells for i, cells in split.items() if i < numbers[0] and cells]
    table = Table(account, rows, numbers, delimiter, above)
    account.say(
        f"Read {path.name} as text separated by {DELIMITERS.get(delimiter, repr(delimiter))}."
    )
    if comments:
        account.skip(f"{len(comments):,} comment lines")
    if mark is None:
        _refuse_marked_ids(table, comments, split)
    return table


def _lines(text: str) -> list[str]:
    """The lines, without the colour codes and Markdown fences that come along with a copy."""
    text = composed(re.sub(r"\x1b\[[\d;]*m", "", text))
    return ["" if line.startswith("```") else line for line in re.split(r"\r*\n|\r", text)]


def _split_comment(line: str, delimiter: str) -> list[str]:
    return next((cells for _, cells in split_rows([line.lstrip(' \t"#%/')], delimiter)), [])


def _refuse_marked_ids(table: Table, comments: dict[int, str], split: dict[int, list[str]]) -> None:
    """Stop at a line such as "#tag,b,3", which could be a comment or a node called "#tag".

    `comments` has the text of each comment by its line from 0, and `split` has its cells.
    """
    width = table.width
    for i, line in comments.items():
        if len(split[i]) != width or not re.match(r'[\s"]*[#%]\w', line):
            continue
        mark = line.lstrip(' \t"')[0]
        if i >= table.lines[0] or any(cell.startswith(mark) for row in table.rows for cell in row):
            raise InputError(
                f"{table.account.path}, line {i + 1}: {line[:40]!r} could be a comment or a row. "
                f"Give --comments '{mark}' or --comments none"
            )
