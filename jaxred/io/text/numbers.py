"""Numbers in text, with either decimal mark and with or without grouping."""

import re
from collections.abc import Callable

import numpy as np

from jaxred.errors import InputError
from jaxred.io.account import Account

_NUMBER = re.compile(r"[+\-\u2212]?(\d[\d.,'\u2019 \u00a0\u202f]*|[.,]\d+)([eE][+\-]?\d+)?%?")
_GROUPED = re.compile(r"[+\-]?[1-9]\d{0,2}([.,'\u2019 \u00a0\u202f])\d{3}(\1\d{3})*")
# A number with a slip in it, such as a letter O for a zero, or what stands for a missing one.
_DAMAGED = re.compile(r"[+\-\u2212]?([OoIl]*[.,])?\d\S*|(?i:n/?an?|null|[+-]?inf)|#[A-Z/0]+[!?]?")
# The digits and marks of an East Asian keyboard.
_FULL_WIDTH = {code + 0xFEE0: code for code in range(0x21, 0x7F)}


def _narrow(cell: str) -> str:
    return cell if cell.isascii() else cell.translate(_FULL_WIDTH)


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(_narrow(cell)) is not None


def is_meant_as_number(cell: str) -> bool:
    """Whether it is a number or a damaged one, and so is no word of a title or a header."""
    return is_number(cell) or _DAMAGED.fullmatch(cell) is not None


def is_integer(cell: str) -> bool:
    return re.fullmatch(r"-?[0-9]{1,18}", cell) is not None


def rough_values(cells: list[str]) -> np.ndarray:
    """The values under whichever decimal mark fits each cell, and NaN for what is no number.

    This serves only to tell what kind of table the cells are from.
    """
    values = (_read(cell, "," if "." not in cell else ".") for cell in map(_narrow, cells))
    return np.array([np.nan if value is None else value for value in values])


def _read(cell: str, decimal: str) -> float | None:
    """The value with that decimal mark, or None if it cannot be one."""
    if not is_number(cell):
        return None
    digits = cell.replace("\u2212", "-").removesuffix("%").rstrip()
    whole, mark, fraction = digits.partition(decimal)
    if grouped := _GROUPED.fullmatch(whole):
        whole = whole.replace(grouped[1], "")
    if decimal == "," and "." in whole:
        return None
    try:
        value = float(f"{whole}.{fraction}" if mark else whole)
    except ValueError:
        return None
    return value / 100 if cell.endswith("%") else value


def parse_numbers(
    cells: list[str], delimiter: str, account: Account, error: Callable[[int, str], InputError]
) -> np.ndarray:
    """The values of the cells, under the one decimal mark with which all of them are numbers.

    `error` makes the error for the cell at a position, so that it can name the line.
    """
    account.take("decimal")
    marks = account.options.decimal or ".,"
    if account.options.decimal not in (None, ".", ","):
        raise InputError(f'--decimal must be "." or ",", not {marks!r}')
    cells = [_narrow(cell) for cell in cells]
    distinct = dict.fromkeys(cells)
    readings = {mark: {cell: _read(cell, mark) for cell in distinct} for mark in marks}
    failures = {mark: [x for x in distinct if readings[mark][x] is None] for mark in marks}
    possible = [mark for mark in marks if not failures[mark]]
    if not possible:
        cell = min(failures.values(), key=len)[0]
        cause = f"{cell[:40]!r} is not a number like the others" if cell else "the value is missing"
        raise error(cells.index(cell), f"{cause}. Correct it, or remove the row")
    if len(possible) == 2:
        cell = next((x for x in distinct if readings["."][x] != readings[","][x]), "")
        # A point is a decimal point, unless semicolons suggest a country where it groups.
        if cell and (delimiter == ";" or "," in cell):
            raise error(
                cells.index(cell),
                f"{cell!r} could be {readings['.'][cell]:g} or {readings[','][cell]:g}. "
                "Give the decimal mark: --decimal . or --decimal ,",
            )
    if possible[0] == ",":
        account.say("Read commas as decimal marks.")
    return np.array([readings[possible[0]][cell] for cell in cells], float)


def whole_ids(cells: list[str]) -> list[str]:
    """Ids as they are, unless all are integers that were saved as floats (7.0, 7.000e+00)."""
    if all(re.fullmatch(r"-?\d+[.,]0+|-?\d\.\d{6,}e\+\d\d", cell) for cell in cells if cell):
        values = [float(cell.replace(",", ".")) if cell else None for cell in cells]
        if all(value is None or value.is_integer() for value in values):
            return ["" if value is None else str(int(value)) for value in values]
    return cells
