"""Cluster files: one label per node, node-label pairs, or a column of a wider table."""

import re
import warnings
from pathlib import Path

import numpy as np

from jaxred.errors import InputError, listing
from jaxred.io.files import PathLike, in_utf8, read_bytes
from jaxred.io.foreign import refuse_foreign
from jaxred.io.matrices.variables import binary_variables, pick
from jaxred.io.text.numbers import is_integer, is_number, whole_ids
from jaxred.io.text.tables import MOST_TITLES, Table, plain, read_table
from jaxred.systems.names import node_names, positions
from jaxred.systems.system import System
from jaxred.text import compact_array, lookalikes

_LABEL = re.compile(
    r"(clusters?|communit(y|ies)|groups?|partition|part|class|modularityclass)(id|label|name)?"
)
_WEAK_LABEL = re.compile(r"labels?")
_NODE = re.compile(r"(node|vertex)(id|name)?|id|name")


def labels_from_text(labels: list[str], names: tuple[str, ...]) -> np.ndarray:
    """Integers if every label is one, so that 10 sorts after 9; otherwise text."""
    missing = [name for name, label in zip(names, labels, strict=True) if not label]
    if missing:
        raise InputError(f"these nodes have no cluster label: {listing(missing)}")
    labels = whole_ids(labels)
    distinct = set(labels)
    if all(map(is_integer, distinct)) and len({int(x) for x in distinct}) == len(distinct):
        return np.array([int(label) for label in labels])
    return compact_array(labels)


def read_clusters(
    path: PathLike,
    system: System,
    *,
    column: str | int | None = None,
    node_column: str | int | None = None,
    encoding: str | None = None,
) -> np.ndarray:
    """One label per node of `system`, in its order. It warns of labels that look alike.

    Args:
        path: a table, or a matrix file.
        system: whose nodes the file labels.
        column, node_column: of the labels and of the nodes, by header or by number from 1.
        encoding: of a table, if it is neither Unicode nor Windows-1252.
    """
    labels = read_cluster_file(Path(path), system, column, node_column, None, encoding)[0]
    for note in lookalikes(map(str, np.unique(labels)), "clusters"):
        warnings.warn(note, stacklevel=2)
    return labels


def read_cluster_file(
    path: Path,
    system: System,
    column: str | int | None,
    node_column: str | int | None,
    comments: str | None = None,
    encoding: str | None = None,
) -> tuple[np.ndarray, list[str]]:
    """The labels, and how they were read."""
    data, names = read_bytes(path), node_names(system)
    refuse_foreign(path, data)
    variables = binary_variables(path, data, "clusters")
    if variables is not None:
        stored = pick(variables, "clusters")
        if stored is None:
            raise InputError(f"{path} has no variable 'clusters', only {listing(list(variables))}")
        return stored, [f"Read the clusters from {path.name}."]
    table = read_table(path, in_utf8(data, path, encoding), None, comments)
    if len(table.rows) == 1 and len(table.rows[0]) == len(names) > 2:
        table.rows, table.lines = [[cell] for cell in table.rows[0]], table.lines * len(names)
    if len(table.rows) == 1 < len(names) and all(map(_is_heading, table.rows[0])):
        raise InputError(f"{path} has a header and no rows")
    nodes = _locate_nodes(table, system, node_column)
    labels = (
        _in_order(table, names, column) if nodes is None else _by_id(table, *nodes, column, names)
    )
    return labels_from_text(labels, names), table.notes + lookalikes(labels, "clusters")


def _is_heading(cell: str) -> bool:
    return any(pattern.fullmatch(plain(cell)) for pattern in (_LABEL, _WEAK_LABEL, _NODE))


def _ids(table: Table, column: int) -> list[str]:
    """A column's cells, with whole numbers restored even though a header sits among them."""
    cells = table.cells(column)
    numbers = [cell for cell in cells if is_number(cell)]
    restored = dict(zip(numbers, whole_ids(numbers), strict=True))
    return [restored.get(cell, cell) for cell in cells]


def _locate_nodes(
    table: Table, system: System, choice: str | int | None
) -> tuple[int, dict[str, int]] | None:
    """The column that names the nodes, and the node behind each id. Settles the header too."""
    if table.width == 1 and choice is None:
        return None
    numberings = [positions(node_names(system))]
    if system.node_names is None:
        numberings.append({str(i + 1): i for i in range(system.nodes)})
    columns = [_ids(table, j) for j in range(max(map(len, table.rows[:100])))]
    found = np.array([[len(known.keys() & ids) for known in numberings] for ids in columns])
    # Labels are often small integers too, so a column that is headed as labels holds no ids.
    found[[j for j, ids in enumerate(columns) if _LABEL.fullmatch(plain(ids[0]))]] = 0
    if choice is None and found.max() < max(min(system.nodes, len(table.rows)) / 2, 1):
        return None
    at, numbering = map(int, np.unravel_index(found.argmax(), found.shape))
    first = next((i for i, x in enumerate(columns[at]) if x in numberings[numbering]), 0)
    above = [i for i, row in enumerate(table.rows[: min(first, 30)]) if len(row) > 1]
    headers = [i for i in above if any(map(_is_heading, table.rows[i]))] or [
        i for i in above if len(table.rows[i]) >= table.width
    ]
    if headers and not any(map(is_number, table.rows[headers[0]])):
        table.drop_titles(headers[0])
        table.take_header()
    elif len(table.last_comment) == table.width:
        table.header = table.last_comment
    if choice is not None:
        at = table.find(choice, "--node-column")
        numbering = int(found[min(at, len(found) - 1)].argmax())
    else:
        tied = np.flatnonzero(found[:, numbering] == found.max()).tolist()
        at = next((j for j in tied if _NODE.fullmatch(plain(table.title(j)))), at)
    if numbering:
        table.notes.append("The file numbers the nodes from 1.")
    return at, numberings[numbering]


def _join_words(table: Table, first: int) -> None:
    """In whitespace-separated rows of uneven length, the cells from `first` on are one label."""
    if table.delimiter == " " and len({len(row) for row in table.rows}) > 1:
        if len(table.header or ()) > first + 1:
            raise InputError(
                f"{table.path} has rows of different lengths; quote labels with spaces"
            )
        table.rows = [[*row[:first], " ".join(row[first:])] for row in table.rows]


def _label_column(table: Table, choice: str | int | None, nodes: int | None) -> int:
    if choice is not None:
        return table.find(choice, "--cluster-column")
    header = table.header or []
    width = max(len(header), table.width, 1 if nodes is None else 2)
    others = [j for j in range(width) if j != nodes and (j >= len(header) or header[j])]
    for pattern in (_LABEL, _WEAK_LABEL):
        named = [j for j in others if j < len(header) and pattern.fullmatch(plain(header[j]))]
        if len(named) == 1 or len(others) == 1:
            return (named or others)[0]
    raise InputError(
        f"{table.path}: the clusters could be in {', '.join(map(table.title, others))}. "
        "Choose with --cluster-column"
    )


def _by_id(
    table: Table,
    at: int,
    position: dict[str, int],
    column: str | int | None,
    names: tuple[str, ...],
) -> list[str]:
    if at == 0 and column is None:
        _join_words(table, 1)
    labelled = _label_column(table, column, at)
    labels, unknown = [""] * len(names), []
    for i, (node, label) in enumerate(zip(_ids(table, at), table.cells(labelled), strict=True)):
        if node not in position:
            unknown.append(node)
        elif (earlier := labels[position[node]]) not in ("", label):
            raise table.error(i, f"node {node!r} is in both {earlier!r} and {label!r}")
        else:
            labels[position[node]] = label
    table.notes.append(f"Nodes are in {table.title(at)} and clusters in {table.title(labelled)}.")
    if unknown and not all(labels):
        missing = [name for name, label in zip(names, labels, strict=True) if not label]
        # Those spelled most like the first missing node are the likeliest slips.
        unknown.sort(key=lambda name: missing[0].casefold() not in name.casefold())
        raise InputError(
            f"these nodes have no cluster label: {listing(missing)}. {table.path} has rows for "
            f"{listing(unknown, 4)}, which the network lacks; names must match to the letter"
        )
    if unknown:
        table.notes.append(
            f"Ignored {len(unknown):,} rows that name no node: {listing(unknown, 4)}."
        )
    return labels


def _in_order(table: Table, names: tuple[str, ...], column: str | int | None) -> list[str]:
    """With no column of ids, row i belongs to node i."""
    if column is None:
        _join_words(table, 0)
    rows, n = table.rows, len(names)
    promises_ids = any(_NODE.fullmatch(plain(cell)) for cell in rows[0])
    if promises_ids and table.width > 1 and not any(row[0] for row in rows[1:]):
        raise InputError(
            f"{table.path}: the column {rows[0][0]!r} is empty, so no row names its node"
        )
    if table.width > 1 and (
        promises_ids or (column is None and not any(map(_is_heading, rows[0])))
    ):
        raise InputError(
            f"{table.path}: no column holds the ids of the nodes, which are "
            f"{listing(list(names), 5)}; the file has {listing([row[0] for row in rows], 5)}"
        )
    # Rows at the top are a header only if they are words that never serve as a label.
    top = rows[: max(len(rows) - n, any(map(_is_heading, rows[0])))]
    words = all(not is_number(row[-1]) and row not in rows[len(top) :] for row in top)
    if top and words and len(top) <= MOST_TITLES:
        table.drop_titles(len(top) - 1)
        table.take_header()
        table.notes.append(f"Took {table.title(0)} as a header.")
    labels = table.cells(_label_column(table, column, None))
    if len(labels) != n:
        missing = list(names[len(labels) :])
        raise InputError(
            f"{table.path} has {len(labels):,} labels for {n:,} nodes"
            + (f"; there is none for {listing(missing)}" if missing else "")
        )
    table.notes.append(f"Took one label per row, for the nodes {listing(list(names), 3)}.")
    return labels
