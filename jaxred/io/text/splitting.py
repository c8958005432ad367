"""Splitting lines of text into cells."""

import ast
import csv
import re
from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path

from jaxred.errors import InputError

# In the order in which they are tried: those that are rare inside a cell come first.
DELIMITERS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "whitespace"}
# So many rows are enough to tell what a table is like.
SAMPLE = 2_000
_SPACED_EDGE = re.compile(r"\s*[^\s,;|]+ +[^\s,;|]+ +\d+(,\d+)?\s*")
# networkx writes a node that is a tuple with its brackets.
_NETWORKX_NODE = r"(\([^{]*?\)|[^{]+?)"


def split_rows(lines: Iterable[str], delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Each row that is not blank, with the number of its last line. Quoted cells may span lines."""
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    reader = csv.reader((line + "\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    for row in reader:
        cells = [cell.strip().strip("\u200b") for cell in row]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            yield reader.line_num, cells


def guess_delimiter(lines: list[str]) -> str:
    """The first of `DELIMITERS` that splits half the rows, or else the one that splits most."""
    sample = list(islice(filter(str.strip, lines), SAMPLE))
    # In "a b 1,5" the comma is a decimal mark, though it splits the row as well.
    spaced = [_SPACED_EDGE.fullmatch(line) for line in sample]
    if len(sample) > 1 and all(spaced[1:]) and (spaced[0] or "," not in sample[0]):
        return " "
    shares = {}
    for delimiter in DELIMITERS:
        try:
            widths = [len(cells) for _, cells in split_rows(sample, delimiter)]
        except csv.Error:
            continue
        shares[delimiter] = sum(width > 1 for width in widths) / max(len(widths), 1)
        if shares[delimiter] >= 0.5:
            # Tabs and spaces mixed at will are whitespace; spaces inside names are not.
            mixed = len({*widths}) > 1 and len({len(line.split()) for line in sample}) == 1
            return " " if delimiter == "\t" and mixed else delimiter
    return max(shares, key=shares.__getitem__, default=",")


def is_from_networkx(lines: list[str]) -> bool:
    """Whether every row is like "a b {'rate': 2.0}", which networkx writes by default."""
    rows = [line.strip() for line in lines if line.strip()]
    return bool(rows) and all(row.endswith("}") and "{" in row for row in rows)


def networkx_rows(lines: list[str], path: Path) -> tuple[list[str], list[list[str]], list[int]]:
    """The header, the rows and their line numbers. Each key of the dictionaries is a column."""
    numbers = [number for number, line in enumerate(lines, 1) if line.strip()]
    edges = [_networkx_edge(lines[number - 1].strip(), path, number) for number in numbers]
    keys = list(dict.fromkeys(key for _, _, attributes in edges for key in attributes))
    # networkx gives an edge with no weight the weight 1.
    rows = [
        [source, target, *(attributes.get(key, "1" if key == "weight" else "") for key in keys)]
        for source, target, attributes in edges
    ]
    return ["source", "target", *keys], rows, numbers


def _networkx_edge(line: str, path: Path, number: int) -> tuple[str, str, dict[str, str]]:
    before_dictionary = line[: line.index("{")].rstrip(" ")
    delimiter = before_dictionary[-1] if before_dictionary.endswith(tuple(DELIMITERS)) else " "
    gap = f" *{re.escape(delimiter)} *"
    match = re.fullmatch(rf"{_NETWORKX_NODE}{gap}{_NETWORKX_NODE}{gap}(\{{.*\}})", line)
    try:
        if not match or (delimiter in match[2] and not match[2].startswith("(")):
            raise ValueError
        attributes = ast.literal_eval(re.sub(r"\b(?:np|numpy)\.\w+\(", "(", match[3]))
        return match[1], match[2], {str(key): str(value) for key, value in attributes.items()}
    except (ValueError, SyntaxError, TypeError, AttributeError, RecursionError) as error:
        raise InputError(
            f"{path}, line {number}: expected two nodes and a dictionary of plain values, as "
            "networkx writes them. Names with spaces need another delimiter"
        ) from error
