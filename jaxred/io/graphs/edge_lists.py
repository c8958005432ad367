"""An edge list as a system.

`edge_columns.py` finds the layout of the table, and `edge_directions.py` which way its edges point.
"""

import re

import numpy as np

from jaxred.errors import InputError
from jaxred.io.graphs.edge_columns import end_columns, trim_to_edges, weight_column
from jaxred.io.graphs.edge_directions import with_directions
from jaxred.io.graphs.network import Edges, network_system
from jaxred.io.graphs.weights import as_rates, bare_name
from jaxred.io.text.numbers import is_integer, is_number, rough_values, whole_ids
from jaxred.io.text.tables import Table
from jaxred.systems.system import System

# What the first column of a curve may be called.
_AXIS = re.compile(r"t|x|time.*|freq.*|seconds?|step")


def read_edge_list(table: Table) -> System:
    """The dynamics on the graph that has an edge for each row of the table."""
    account = table.account
    if max(map(len, table.rows)) < 2:
        raise InputError(f"{account.path} has one column, so it is no edge list. Try --delimiter")
    trim_to_edges(table)
    ends = end_columns(table)
    weight = weight_column(table, ends)
    sources, targets = _ids(table, ends)
    if account.options.format is None and account.options.source is None:
        _refuse_curve(table, sources, targets)
    rows = _rows_of_edges(table, sources, targets, ends, weight)
    account.say(
        f"Edges go from {table.title(ends[0])} to {table.title(ends[1])}, with "
        + ("weights of 1." if weight is None else f"weights in {table.title(weight)}.")
    )
    # The nodes are sorted, so that the order of the rows does not change the system.
    names = sorted({*sources, *targets} - {""})
    if all(map(is_integer, names)):
        names.sort(key=int)
    position = {name: i for i, name in enumerate(names)}
    edges = Edges(
        np.array([position[sources[i]] for i in rows], int),
        np.array([position[targets[i]] for i in rows], int),
        _rates(table, rows, weight),
        directed=True,
    )
    return network_system(names, with_directions(edges, table, rows, ends, weight), account)


def _ids(table: Table, ends: tuple[int, int]) -> tuple[list[str], list[str]]:
    """The source and the target in each row."""
    count = len(table.rows)
    for end, role in zip(ends, ("source", "target"), strict=True):
        if count > 1 and not any(table.cells(end)):
            raise InputError(
                f"{table.account.path}: {table.title(end)} is empty, so no edge has a {role}"
            )
    ids = whole_ids(table.cells(ends[0]) + table.cells(ends[1]))
    return ids[:count], ids[count:]


def _rows_of_edges(
    table: Table, sources: list[str], targets: list[str], ends: tuple[int, int], weight: int | None
) -> list[int]:
    """The rows that are edges. Each of the others must name one isolated node."""
    width = max(len(table.header or []), table.width, *(j + 1 for j in (*ends, weight or 0)))
    weights = [""] * len(sources) if weight is None else table.cells(weight)
    rows = []
    for i, (row, source, target) in enumerate(zip(table.rows, sources, targets, strict=True)):
        if table.header and len(row) > width:
            cause = f"{len(row)} cells, and the header has {width}. Is a quote missing?"
            raise table.error(i, cause)
        if "\n" in source + target:
            raise table.error(i, "a node's name spans lines. Is a quote left open?")
        if source and target:
            rows.append(i)
        elif not (source or target) or weights[i]:
            raise table.error(i, "this edge lacks its source or its target")
    if len(rows) < len(sources):
        table.account.say(f"{len(sources) - len(rows):,} rows name one node and no edge.")
    return rows


def _rates(table: Table, rows: list[int], weight: int | None) -> np.ndarray:
    if weight is None:
        table.account.take("decimal")
        return np.ones(len(rows))
    cells = table.cells(weight)
    values = table.numbers([cells[i] for i in rows], rows)
    return as_rates(values, table.heading(weight) or "weight", table.account)


def _refuse_curve(table: Table, sources: list[str], targets: list[str]) -> None:
    """Stop at two columns of numbers that look like a measured curve.

    In a curve the times all differ and seldom turn up among the values. In a graph most nodes are
    named in both columns.
    """
    if len(sources) < 3 or np.mean([*map(is_number, sources + targets)]) < 0.9:
        return
    heading = (table.header or table.last_comment or [""])[0]
    is_axis = _AXIS.fullmatch(bare_name(heading))
    if not is_axis and all(map(is_integer, sources + targets)):
        return
    points = np.array([rough_values(sources), rough_values(targets)])
    x, y = points[:, np.isfinite(points).all(0)]
    is_monotonic = (np.diff(x) >= 0).all() or (np.diff(x) <= 0).all()
    has_fractions = (x % 1).any() or (y % 1).any()
    measured = has_fractions or (is_axis and (is_monotonic or len(heading) > 1))
    if measured and len(set(x)) > 0.6 * len(sources) and np.isin(x, y).mean() < 0.5:
        raise InputError(
            f"{table.account.path} looks like a measured curve, and not a network: its first "
            f"column runs from {x.min():g} to {x.max():g}. Give --format step for a step "
            "response, or --format edges if these are names of nodes"
        )
