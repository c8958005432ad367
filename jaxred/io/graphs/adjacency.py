"""Square matrices written as tables, and adjacency matrices as graphs."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from jaxred.errors import InputError
from jaxred.io.options import Layout
from jaxred.io.text.numbers import is_number, parse_numbers
from jaxred.io.text.tables import MOST_TITLES, TOTALS, Table, plain
from jaxred.linalg.graph import is_symmetric
from jaxred.systems.networks import Network, network_from_edges


def _tidied(table: Table) -> bool:
    """Whether it has the same names along the top and down one side. Then leave only those.

    A spreadsheet adds titles, units and totals, and may have the names last or in another case.
    """
    if len(table.rows) > max(map(len, table.rows[: MOST_TITLES + 1])) + 2 * MOST_TITLES:
        return False
    for at, top in enumerate(table.rows[: MOST_TITLES + 1]):
        below = {
            i: row if len(row) >= len(top) else row + [""] * (len(top) - len(row))
            for i, row in enumerate(table.rows)
            if i > at and any(map(plain, row))
        }
        for side in (0, len(top) - 1):
            columns = [j for j, x in enumerate(top) if j != side and plain(x) not in TOTALS]
            body = {i: row for i, row in below.items() if plain(row[side]) not in TOTALS}
            names = {row[side].casefold(): row[side] for row in body.values()}
            headings = [top[j].casefold() for j in columns]
            if len(names) != len(body) or len(names) < 3 or sorted(headings) != sorted(names):
                continue
            cells = [row[j] or "0" for row in body.values() for j in columns]
            if max(map(len, body.values())) > len(top) or np.mean([*map(is_number, cells)]) < 0.8:
                continue
            if len(body) < len(table.rows) - 1 or len(columns) < len(top) - 1:
                table.notes.append("Skipped the titles, units or totals around the matrix.")
            table.lines = [table.lines[i] for i in (at, *body)]
            table.rows = [["", *map(names.__getitem__, headings)]]
            table.rows += [[row[j] for j in (side, *columns)] for row in body.values()]
            return True
    return False


def _split_names(
    rows: list[list[str]], insist: bool
) -> tuple[list[str] | None, list[int], list[list[str]]]:
    """The names of the nodes if there are any, the row of each node, and the rows of numbers."""
    top, n = rows[0], len(rows) - 1
    names, below = top[-n:], {row[0]: i for i, row in enumerate(rows) if i}
    on_both_sides = (
        n > 0 and len(top) in (n, n + 1) and len(below) == n and below.keys() == set(names)
    )
    if on_both_sides and (insist or n > 2 or not top[0]):
        order = [below[name] for name in names]
        # Beside its name, a row may leave its last zeros blank.
        return names, order, [rows[i][1:] + [""] * (n + 1 - len(rows[i])) for i in order]
    # A table with no names gets the numbers of its columns for a header.
    counted = top in ([str(k + first) for k in range(n)] for first in (0, 1))
    if len(top) == n and (counted or not all(map(is_number, top))) and (insist or n > 3):
        return top, list(range(1, n + 1)), rows[1:]
    return None, list(range(n + 1)), rows


def _is_dynamics(body: list[list[str]], layout: Layout) -> bool:
    """Whether a tiny table is a chain or the A of a system, and so not a few edges."""
    if layout.dt or layout.chain in ("rows", "columns"):
        return True
    try:
        M = np.array([[float(x.replace(",", ".") or 0) for x in row] for row in body])
    except ValueError:
        return False
    rates = -M.diagonal()
    if not np.isfinite(M).all() or (M + np.diag(rates) < 0).any():
        return False
    # Fractions and negative numbers are unlikely names of nodes.
    if rates.max() > 0:
        return bool(rates.min() >= 0)
    sums_to_one = any((abs(M.sum(axis) - 1) < 0.02).all() for axis in (0, 1))
    return sums_to_one and bool((M[:, :2] % 1).any())


def square_table(table: Table, layout: Layout) -> tuple[np.ndarray, list[str] | None] | None:
    """The matrix and its node names, if the table is one and not an edge list."""
    insist = layout.format == "matrix"
    columns = (layout.source, layout.target, layout.weight)
    if not insist and (layout.format or columns != (None,) * 3):
        return None
    insist |= _tidied(table)
    # An edge list is long and narrow, which is quick to see.
    if not insist and len(table.rows) > len(table.rows[0]) + 1:
        return None
    names, order, body = _split_names(table.rows, insist)
    size = len(body)
    square = all(len(row) == size for row in body)
    if insist and not square:
        raise InputError(f"{table.path} is not a square matrix, with or without node names")
    if not insist and not (square and all(is_number(x) for row in body for x in row if x)):
        return None
    if not insist and names is None and size <= 3 and not _is_dynamics(body, layout):
        if size < 2 or any(row[i].strip("0.,") for i, row in enumerate(body)):
            return None
        raise InputError(
            f"{table.path} could be {size} edges or a {size}-by-{size} matrix. "
            "Give --format edges or --format matrix"
        )
    cells = [cell or "0" for row in body for cell in row]
    values, notes = parse_numbers(
        cells, layout.decimal, table.delimiter, lambda k, text: table.error(order[k // size], text)
    )
    table.notes += notes
    return values.reshape(size, size), names


def adjacency_network(
    W: sp.csr_array, names: Sequence[str], directed: bool | None, notes: Sequence[str]
) -> Network:
    symmetric = is_symmetric(W)
    if directed is False and not symmetric:
        raise InputError("the adjacency matrix is not symmetric, so leave out --undirected")
    entries = (sp.triu(W) if symmetric else W).tocoo()
    note = "The matrix is read as an adjacency matrix: row i, column j is the arc from i to j."
    return network_from_edges(
        names, entries.row, entries.col, entries.data, not symmetric, [*notes, note]
    )
