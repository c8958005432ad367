"""Square matrices written as tables, and adjacency matrices as graphs."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from jaxred.errors import InputError
from jaxred.io.numbers import is_number, parse_numbers
from jaxred.io.options import Layout
from jaxred.io.tables import Table
from jaxred.sparse.graph import is_symmetric
from jaxred.systems.networks import Network, network_from_edges


def square_table(table: Table, layout: Layout) -> tuple[np.ndarray, list[str] | None] | None:
    """The matrix and its node names, if the table is one and not an edge list."""
    columns = (layout.source, layout.target, layout.weight)
    if layout.format == "edges" or (layout.format is None and columns != (None,) * 3):
        return None
    rows, insist = table.rows, layout.format == "matrix"
    top, n = rows[0], len(rows) - 1
    names: list[str] | None = None
    if (
        n
        and len(top) in (n, n + 1)
        and sorted(top[-n:]) == sorted(row[0] for row in rows[1:])
        and len(set(top[-n:])) == n
        and (insist or n > 2 or not top[0])
    ):
        names = top[-n:]
        order = sorted(range(1, n + 1), key=lambda i: top[-n:].index(rows[i][0]))
        body = [rows[i][1:] for i in order]
    elif n and len(top) == n and not all(map(is_number, top)) and (insist or n > 3):
        names, order, body = top, list(range(1, n + 1)), rows[1:]
    else:
        order, body = list(range(n + 1)), rows
    size = len(body)
    labelled = names is not None and len(body[0]) != len(rows[order[0]])
    # Beside its labels, a row may leave its zeros blank.
    square = all(len(row) == size or (labelled and len(row) < size) for row in body)
    if not square or not (
        insist or labelled or all(is_number(c) for row in body for c in row if c)
    ):
        if insist:
            raise InputError(f"{table.path} is not a square matrix, with or without node names")
        return None
    if not insist and names is None and size <= 3:
        if size < 2 or any(row[i].strip("0.,") for i, row in enumerate(body)):
            return None
        raise InputError(
            f"{table.path} could be {size} edges or a {size}-by-{size} matrix. "
            "Give --format edges or --format matrix"
        )
    cells = [cell or "0" for row in body for cell in row + [""] * (size - len(row))]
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
