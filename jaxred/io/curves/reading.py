"""A table of times and measured values."""

import re

import numpy as np

from jaxred.errors import InputError
from jaxred.io.options import Layout
from jaxred.io.text.numbers import is_number, parse_numbers
from jaxred.io.text.tables import Table
from jaxred.systems.measured import from_step_response
from jaxred.systems.system import System

# A header that names a time, or has a unit of time. A capital T is a temperature.
_TIME = re.compile(r"(?i:^time|^zeit|sec)|^t_?p?\b|[\[(/ ][mu\u00b5\u03bcn]?s[\])]?$")


def read_curve(table: Table, layout: Layout) -> System:
    layout.refuse("this is a curve", "weight", "invert_weights", "chain", "dt", "directed")
    # Whatever comes before the first row that begins with a number is a title, a header or units.
    first = next((k for k, row in enumerate(table.rows) if sum(map(is_number, row)) > 1), 0)
    first = max(first, bool(layout.header))
    table.header = next((x for x in table.rows[:first] if len(x) == table.width), None)
    del table.rows[:first], table.lines[:first]
    chosen = layout.source is not None and layout.target is not None
    if (
        not table.rows
        or (table.width != 2 and not chosen)
        or (layout.source is None) != (layout.target is None)
    ):
        raise InputError(
            f"{table.path} must have two columns, the time and the value. In a wider table, name "
            "them with --source and --target"
        )
    timed = [bool(_TIME.search(x)) for x in table.header or ()]
    times, responses = (2, 1) if timed == [False, True] else (1, 2)
    columns = [
        table.find(layout.source or times, "--source"),
        table.find(layout.target or responses, "--target"),
    ]
    if (ragged := [len(row) != table.width for row in table.rows]).count(True) and not chosen:
        raise table.error(ragged.index(True), "this row is not a time and a value")
    cells = [cell for column in columns for cell in table.cells(column)]
    values, notes = parse_numbers(
        cells,
        layout.decimal,
        table.delimiter,
        lambda k, text: table.error(k % len(table.rows), text),
    )
    system = from_step_response(*np.reshape(values, (2, -1)), cooling=bool(layout.cooling))
    said = "Read a step response, with times in {} and values in {}.".format(
        *map(table.title, columns)
    )
    system.notes = (*table.notes, *notes, said, *system.notes)
    return system
