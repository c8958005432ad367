"""A table of times and measured values, as a system with one port."""

import re

from jaxred.errors import InputError
from jaxred.io.text.numbers import is_meant_as_number, is_number
from jaxred.io.text.tables import Table
from jaxred.systems.measured import from_step_response
from jaxred.systems.system import System

# A header that names a time, or has a unit of time. A capital T is a temperature.
_TIME = re.compile(r"(?i:^time|^zeit|sec)|^t_?p?\b|[\[(/ ][mu\u00b5\u03bcn]?s[\])]?$")
# A tester's log in the form of JESD51-14 has these above its volts.
_CALIBRATION = re.compile(r"(POWERSTEP|SENSITIVITY)\s*=", re.IGNORECASE)


def read_curve(table: Table) -> System:
    account, options = table.account, table.account.options
    account.read_as("a curve with one port", "source", "target", "header", "cooling")
    _take_heading_rows(table)
    columns = _time_and_value_columns(table)
    cells = [cell for column in columns for cell in table.cells(column)]
    times, values = table.numbers(cells, [*range(len(table.rows))] * 2).reshape(2, -1)
    time_title, value_title = map(table.title, columns)
    account.say(f"Read a step response, with times in {time_title} and values in {value_title}.")
    return from_step_response(times, values, cooling=bool(options.cooling))


def _take_heading_rows(table: Table) -> None:
    """Remove the titles, the header and the units that stand above the first point."""
    rows, width, has_header = table.rows, table.width, table.account.options.header
    calibration = [match[1] for row in rows[:30] if (match := _CALIBRATION.match(" ".join(row)))]
    table.account.leave_out(
        calibration,
        "this is a log of a T3Ster or a like tester, whose values are still to be divided by {}",
        "Export Zth in K/W against the time instead",
    )
    first = next((k for k, row in enumerate(rows) if sum(map(is_number, row)) > 1), 0)
    if has_header and not first:
        first = 1
    # A damaged point just above the others stays a row, so that its line is reported.
    while first > bool(has_header) and _is_a_point(rows[first - 1], width):
        first -= 1
    table.header = next((row for row in rows[:first] if len(row) == width), None)
    table.keep(range(first, len(rows)))


def _is_a_point(row: list[str], width: int) -> bool:
    if is_meant_as_number(row[0]):
        return len(row) <= width or all(map(is_meant_as_number, row))
    return len(row) == width and any(map(is_number, row))


def _time_and_value_columns(table: Table) -> tuple[int, int]:
    source, target = table.account.options.source, table.account.options.target
    if table.rows and source is not None and target is not None:
        return table.find(source, "--source"), table.find(target, "--target")
    if not table.rows or table.width != 2 or (source, target) != (None, None):
        raise InputError(
            f"{table.account.path} must have two columns, the time and the value. In a wider "
            "table, name them with --source and --target"
        )
    for i, row in enumerate(table.rows):
        if len(row) != 2:
            raise table.error(i, "this row is not a time and a value")
    is_time = [bool(_TIME.search(heading)) for heading in table.header or ()]
    return (1, 0) if is_time == [False, True] else (0, 1)
