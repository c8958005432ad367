"""Delimited text as people save it: the rows, with the line that each came from."""

import ast
import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path

from jaxred.errors import InputError, listing
from jaxred.io.files import decode
from jaxred.text import composed

_DELIMITERS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "whitespace"}
_WORDS = {"tab": "\t", "\\t": "\t", "space": " ", "whitespace": " ", "comma": ",", "semicolon": ";"}
_SAMPLE = 2_000
TOTALS = ("total", "totals", "sum", "grandtotal")
MOST_TITLES = 5


@dataclass
class Table:
    """Rows of stripped text, without blank rows, comments or empty columns at either side."""

    path: Path
    rows: list[list[str]]
    lines: list[int]
    delimiter: str
    last_comment: list[str]  # the comment just above the rows, split: it may be their header
    notes: list[str] = field(default_factory=list)
    header: list[str] | None = None

    def drop_titles(self, count: int) -> None:
        if count:
            self.notes.append(f"Skipped {count} title rows, from {' '.join(self.rows[0])[:40]!r}.")
            del self.rows[:count], self.lines[:count]

    def take_header(self) -> None:
        """Use the first row as the header, and drop it wherever it is repeated."""
        self.header = self.rows[0]
        kept = [
            i
            for i, row in enumerate(self.rows)
            if row != self.header and not all(re.fullmatch(r"[-=:]{3,}", cell) for cell in row)
        ]
        self.rows, self.lines = [self.rows[i] for i in kept], [self.lines[i] for i in kept]
        if not self.rows:
            raise InputError(f"{self.path} has a header and no rows")

    @property
    def width(self) -> int:
        """The usual number of cells in a row."""
        counts = Counter(map(len, self.rows[:_SAMPLE]))
        return max(counts, key=lambda size: (counts[size], size))

    def cells(self, column: int) -> list[str]:
        return [row[column] if column < len(row) else "" for row in self.rows]

    def title(self, column: int) -> str:
        named = self.header and column < len(self.header) and self.header[column]
        return repr(named) if named else f"column {column + 1}"

    def find(self, choice: str | int, flag: str) -> int:
        """A column by its header, or by its number from 1."""
        names = [plain(name) for name in self.header or ()]
        if plain(str(choice)) in names:
            return names.index(plain(str(choice)))
        width = max(len(names), *map(len, self.rows))
        if str(choice).isdecimal() and 1 <= int(choice) <= width:
            return int(choice) - 1
        known = f"one of {listing(self.header, 20)}, or " if self.header else ""
        raise InputError(
            f"{flag}: {self.path} has no column {choice!r}. Give {known}a number from 1 to {width}"
        )

    def error(self, row: int, message: str) -> InputError:
        return InputError(f"{self.path}, line {self.lines[row]}: {message}")


def plain(name: str) -> str:
    """A header without its case, spacing and punctuation."""
    return re.sub(r"[\W_]+", "", name.casefold())


def _parse(lines: Iterable[str], delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Each row with the number of its last line. Quoted cells may span lines."""
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    reader = csv.reader((line + "\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    for row in reader:
        cells = [cell.strip().strip("\u200b") for cell in row]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            yield reader.line_num, cells


def _sniff(lines: list[str]) -> str:
    """The delimiter that splits most rows, preferring those that are rare inside cells."""
    sample = list(islice(filter(str.strip, lines), _SAMPLE))
    # In "a b 1,5" the comma is a decimal mark, though it splits the row as well.
    spaced = [re.fullmatch(r"\s*[^\s,;|]+ +[^\s,;|]+ +\d+(,\d+)?\s*", line) for line in sample]
    if all(spaced[1:]) and len(sample) > 1 and (spaced[0] or "," not in sample[0]):
        return " "
    shares = {}
    for delimiter in _DELIMITERS:
        try:
            rows = [cells for _, cells in _parse(sample, delimiter)]
        except csv.Error:
            continue
        shares[delimiter] = sum(len(row) > 1 for row in rows) / max(len(rows), 1)
        if shares[delimiter] >= 0.5 and delimiter != "\t":
            return delimiter
        if shares[delimiter] >= 0.5:
            # Tabs and spaces mixed at will are whitespace; spaces inside names are not.
            ragged = len({len(row) for row in rows}) > 1
            even = len({len(line.split()) for line in sample}) == 1
            return " " if ragged and even else delimiter
    return max(shares, key=shares.__getitem__, default=",")


def _attribute_table(path: Path, lines: list[str], notes: list[str]) -> Table | None:
    """networkx writes "a b {'rate': 2.0}" unless told otherwise. Each key becomes a column."""
    numbered = [(i, line.strip()) for i, line in enumerate(lines, 1) if line.strip()]
    if not numbered or not all(line.endswith("}") and "{" in line for _, line in numbered):
        return None
    edges, node = [], r"(\([^{]*?\)|[^{]+?)"
    for number, line in numbered:
        marks = next(
            (
                x
                for x in ("\t", ";", "|", ",")
                if re.search(re.escape(x) + r" *\{", line[: line.index("{") + 1])
            ),
            " ",
        )
        gap = f" *{re.escape(marks)} *"
        found = re.fullmatch(rf"{node}{gap}{node}{gap}(\{{.*\}})", line)
        try:
            if not found or (marks in found[2] and not found[2].startswith("(")):
                raise ValueError
            data = ast.literal_eval(re.sub(r"\b(?:np|numpy)\.\w+\(", "(", found[3]))
            edges.append((found[1], found[2], {str(k): str(x) for k, x in data.items()}))
        except (ValueError, SyntaxError, TypeError, AttributeError, RecursionError) as error:
            raise InputError(
                f"{path}, line {number}: expected two nodes and a dictionary of plain values, as "
                "networkx writes them. Names with spaces need another delimiter"
            ) from error
    keys = list(dict.fromkeys(key for *_, data in edges for key in data))
    # networkx gives an edge with no weight the weight 1.
    rows = [[a, b, *(x.get(key, "1" * (key == "weight")) for key in keys)] for a, b, x in edges]
    notes.append(f"Read {path.name} as an edge list of networkx.")
    numbers = [number for number, _ in numbered]
    return Table(path, rows, numbers, ",", [], notes, ["source", "target", *keys])


def read_table(path: Path, data: bytes, delimiter: str | None, comments: str | None) -> Table:
    text, notes = decode(data, path)
    # Colour codes come along when a table is copied out of a terminal.
    text = re.sub(r"\x1b\[[\d;]*m", "", text)
    # Fences come along when a table is copied out of Markdown.
    lines = [
        "" if line.startswith("```") else line for line in re.split(r"\r*\n|\r", composed(text))
    ]
    if declared := re.fullmatch(r'"?sep=(.)"?', lines[0].rstrip(" "), re.IGNORECASE):
        delimiter, lines[0] = delimiter or declared[1], ""
    marks = ("#", "%", "//") if comments is None else () if comments == "none" else (comments,)
    remarks = {i: line for i, line in enumerate(lines) if line.lstrip(' \t"').startswith(marks)}
    for i in remarks:
        lines[i] = ""
    if attributes := _attribute_table(path, lines, notes):
        return attributes
    delimiter = _WORDS.get(delimiter, delimiter) if delimiter else _sniff(lines)
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise InputError(f"--delimiter must be one character, tab or space, not {delimiter!r}")
    if delimiter == " " and "#" in marks:
        lines = [re.sub(r'\s#(\s[^"]*)?$', "", line) if "#" in line else line for line in lines]
    try:
        parsed = list(_parse(lines, delimiter))
        split = {
            i: next(_parse([x.lstrip(' \t"#%/')], delimiter), (0, []))[1]
            for i, x in remarks.items()
        }
    except csv.Error as error:
        raise InputError(f"{path} is not a table; a quote may be left open ({error})") from error
    if not parsed:
        hint = "; if its ids start with # or %, give --comments none" if remarks else ""
        raise InputError(f"{path} has no rows of data{hint}")
    rows = [cells for _, cells in parsed]
    while not any(row[0] for row in rows):
        rows = [row[1:] for row in rows]
    numbers = [number for number, _ in parsed]
    above = [split[i] for i in remarks if i < numbers[0] and split[i]]
    table = Table(path, rows, numbers, delimiter, above[-1] if above else [], notes)
    notes.append(
        f"Read {path.name} as text separated by {_DELIMITERS.get(delimiter, repr(delimiter))}."
    )
    if remarks:
        notes.append(f"Skipped {len(remarks):,} comment lines.")
        if comments is None:
            _refuse_marked_ids(table, remarks, split)
    return table


def _refuse_marked_ids(table: Table, remarks: dict[int, str], split: dict[int, list[str]]) -> None:
    """A line such as "#tag,b,3" among the rows could be a comment, or a node called "#tag"."""
    width = table.width
    for i, line in remarks.items():
        if len(split[i]) == width and re.match(r'[\s"]*[#%]\w', line):
            mark = line.lstrip(' \t"')[0]
            if i >= table.lines[0] or any(c.startswith(mark) for row in table.rows for c in row):
                raise InputError(
                    f"{table.path}, line {i + 1}: {line[:40]!r} could be a comment or a row. "
                    f"Give --comments '{mark}' or --comments none"
                )
