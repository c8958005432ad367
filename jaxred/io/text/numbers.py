"""Numbers in text, with either decimal mark and with or without grouping."""

import re
from collections.abc import Callable

import numpy as np

from jaxred.errors import InputError

_NUMBER = re.compile(r"[+\-\u2212]?(\d[\d.,'\u2019 \u00a0\u202f]*|[.,]\d+)([eE][+\-]?\d+)?")
_GROUPED = re.compile(r"[+\-]?[1-9]\d{0,2}([.,'\u2019 \u00a0\u202f])\d{3}(\1\d{3})*")
# The digits and marks of an East Asian keyboard.
_FULL_WIDTH = {code + 0xFEE0: code for code in range(0x21, 0x7F)}


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell if cell.isascii() else cell.translate(_FULL_WIDTH)) is not None


def _read(cell: str, decimal: str) -> float | None:
    """The value with that decimal mark, or None if it cannot be one."""
    if not is_number(cell):
        return None
    whole, mark, fraction = cell.replace("\u2212", "-").partition(decimal)
    if grouped := _GROUPED.fullmatch(whole):
        whole = whole.replace(grouped[1], "")
    if decimal == "," and "." in whole:
        return None
    try:
        return float(whole + "." * len(mark) + fraction)
    except ValueError:
        return None


def parse_numbers(
    cells: list[str], decimal: str | None, delimiter: str, fail: Callable[[int, str], InputError]
) -> tuple[np.ndarray, list[str]]:
    """One decimal mark serves the whole column: the one under which every cell is a number."""
    if decimal not in (None, ".", ","):
        raise InputError(f'--decimal must be "." or ",", not {decimal!r}')
    cells = [cell if cell.isascii() else cell.translate(_FULL_WIDTH) for cell in cells]
    distinct = dict.fromkeys(cells)
    readings = {mark: {cell: _read(cell, mark) for cell in distinct} for mark in decimal or ".,"}
    possible = [mark for mark, values in readings.items() if None not in values.values()]
    if not possible:
        fewest = min(readings.values(), key=lambda values: list(values.values()).count(None))
        cell = next(cell for cell, value in fewest.items() if value is None)
        problem = (
            f"{cell[:40]!r} is not a number like the others" if cell else "the weight is missing"
        ) + ". Correct it, or remove the row"
        raise fail(cells.index(cell), problem)
    if len(possible) == 2:
        differing = [cell for cell in distinct if readings["."][cell] != readings[","][cell]]
        # A point is a decimal point, unless semicolons suggest a country where it groups.
        if differing and (delimiter == ";" or "," in differing[0]):
            cell = differing[0]
            raise fail(
                cells.index(cell),
                f"{cell!r} could be {readings['.'][cell]:g} or {readings[','][cell]:g}. "
                "Give the decimal mark: --decimal . or --decimal ,",
            )
    values = readings[possible[0]]
    notes = ["Read commas as decimal marks."] if possible[0] == "," else []
    return np.array([values[cell] for cell in cells], float), notes


def whole_ids(cells: list[str]) -> list[str]:
    """Ids as they are, unless all are integers that were saved as floats (7.0, 7.000e+00)."""
    if all(re.fullmatch(r"-?\d+[.,]0+|-?\d\.\d{6,}e\+\d\d", cell) for cell in cells if cell):
        values = [float(cell.replace(",", ".")) if cell else None for cell in cells]
        if all(value is None or value.is_integer() for value in values):
            return ["" if value is None else str(int(value)) for value in values]
    return cells


def is_integer(cell: str) -> bool:
    return re.fullmatch(r"-?[0-9]{1,18}", cell) is not None
