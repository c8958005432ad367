"""Cluster files: one label per node, node-label pairs, or a column of a wider table."""

import re
from pathlib import Path

import numpy as np

from jaxred.errors import InputError, listing
from jaxred.io.files import PathLike, read_bytes
from jaxred.io.matrices import binary_variables, pick
from jaxred.io.numbers import is_integer, is_number, whole_ids
from jaxred.io.tables import Table, plain, read_table
from jaxred.systems.names import node_names
from jaxred.systems.system import System

_LABEL = re.compile(
    r"(clusters?|communit(y|ies)|groups?|partition|part|class|modularityclass)(id|label|name)?"
)
_WEAK_LABEL = re.compile(r"labels?")
_NODE = re.compile(r"(node|vertex)(id|name)?|id|name")


def labels_from_text(labels: list[str], names: tuple[str, ...]) -> np.ndarray:
    """Integers if every label is one, so that 10 sorts after 9; otherwise text."""
    missing = [name for name, label in zip(names, labels, strict=True) if not label]
    if missing:
        raise InputError(f"{len(missing):,} nodes have no cluster label: {listing(missing)}")
    labels = whole_ids(labels)
    distinct = set(labels)
    if all(map(is_integer, distinct)) and len({int(x) for x in distinct}) == len(distinct):
        return np.array([int(label) for label in labels])
    return np.array(labels)


def read_clusters(
    path: PathLike,
    system: System,
    *,
    column: str | int | None = None,
    node_column: str | int | None = None,
) -> np.ndarray:
    """One label per node of `system`, in its order. Columns go by header, or by number from 1."""
    return read_cluster_file(Path(path), system, column, node_column)[0]


def read_cluster_file(
    path: Path,
    system: System,
    column: str | int | None,
    node_column: str | int | None,
    comments: str | None = None,
) -> tuple[np.ndarray, list[str]]:
    """The labels, and how they were read."""
    data, names = read_bytes(path), node_names(system)
    variables = binary_variables(path, data, "clusters")
    if variables is not None:
        labels = pick(variables, "clusters")
        if labels is None:
            raise InputError(f"{path} has no variable 'clusters', only {listing(list(variables))}")
        return labels, [f"Read the clusters from {path.name}."]
    table = read_table(path, data, None, comments)
    if len(table.rows) == 1 and len(table.rows[0]) == len(names) > 2:
        table.rows, table.lines = [[cell] for cell in table.rows[0]], table.lines * len(names)
    nodes = (
        None
        if table.width == 1 and node_column is None
        else _locate_nodes(table, system, node_column)
    )
    if nodes is None and table.delimiter == " " and column is None and table.width > 1:
        if len({len(row) for row in table.rows}) > 1 or not any(map(is_number, table.rows[-1])):
            table.rows = [[" ".join(row)] for row in table.rows]
    if nodes is None:
        return _in_node_order(table, names, column)
    at, position = nodes
    labelled = _label_column(table, column, at)
    found: list[str] = [""] * len(names)
    unknown = 0
    for i, (node, label) in enumerate(
        zip(whole_ids(table.cells(at)), table.cells(labelled), strict=True)
    ):
        if node not in position:
            unknown += 1
        elif found[position[node]] not in ("", label):
            raise table.error(
                i, f"node {node!r} is in both {found[position[node]]!r} and {label!r}"
            )
        else:
            found[position[node]] = label
    table.notes.append(f"Nodes are in {table.title(at)} and clusters in {table.title(labelled)}.")
    if unknown:
        table.notes.append(f"Ignored {unknown:,} rows that name no node of the network.")
    return labels_from_text(found, names), table.notes


def _locate_nodes(
    table: Table, system: System, choice: str | int | None
) -> tuple[int, dict[str, int]] | None:
    """The column that names the nodes, and the node behind each id. Settles the header too."""
    names = node_names(system)
    numberings = [{name: i for i, name in enumerate(names)}]
    if system.node_names is None:
        numberings.append({str(i + 1): i for i in range(len(names))})
    columns = range(max(map(len, table.rows[:100])))

    def coverage(at: int, position: dict[str, int]) -> int:
        return len(
            position.keys() & whole_ids([x for x in table.cells(at) if is_number(x)])
            | position.keys() & table.cells(at)
        )

    scores = {(j, k): coverage(j, x) for j in columns for k, x in enumerate(numberings)}
    at, k = max(scores, key=scores.__getitem__)
    position = numberings[k]
    distinct = len(set(table.cells(at)))
    if choice is None and (
        scores[at, k] < 0.5 * min(len(names), len(table.rows)) or scores[at, k] < min(2, distinct)
    ):
        return None
    first = next(
        (i for i, cell in enumerate(table.cells(at)) if whole_ids([cell])[0] in position), 0
    )
    above = [i for i in range(min(first, 30)) if len(table.rows[i]) >= max(table.width - 1, 2)]
    headed = [i for i in above if any(_is_heading(cell) for cell in table.rows[i])] or above
    if headed and not any(map(is_number, table.rows[headed[0]])):
        table.drop_titles(headed[0])
        table.take_header()
    elif len(table.last_comment) == table.width:
        table.header = table.last_comment
    if choice is not None:
        at = table.find(choice, "--node-column")
        k = max(range(len(numberings)), key=lambda k: scores.get((at, k), 0))
    else:
        tied = [j for j in columns if scores[j, k] == scores[at, k]]
        at = next((j for j in tied if _NODE.fullmatch(plain(table.title(j)))), at)
    if k:
        table.notes.append("The file numbers the nodes from 1.")
    return at, numberings[k]


def _is_heading(cell: str) -> bool:
    return any(pattern.fullmatch(plain(cell)) for pattern in (_LABEL, _WEAK_LABEL, _NODE))


def _label_column(table: Table, choice: str | int | None, nodes: int | None) -> int:
    if choice is not None:
        return table.find(choice, "--cluster-column")
    header = table.header or []
    width = max(len(header), table.width, 1 if nodes is None else 2)
    others = [j for j in range(width) if j != nodes and (j >= len(header) or header[j])]
    if table.delimiter == " " and nodes == 0 and len({len(row) for row in table.rows}) > 1:
        # Unquoted labels of several words.
        table.rows = [[row[0], " ".join(row[1:])] for row in table.rows]
        if len(header) in (0, 2):
            return 1
        raise InputError(f"{table.path} has rows of different lengths; quote labels with spaces")
    for pattern in (_LABEL, _WEAK_LABEL):
        named = [j for j in others if j < len(header) and pattern.fullmatch(plain(header[j]))]
        if len(named) == 1 or len(others) == 1:
            return (named or others)[0]
    raise InputError(
        f"{table.path}: the clusters could be in {', '.join(map(table.title, others))}. "
        "Choose with --cluster-column"
    )


def _in_node_order(
    table: Table, names: tuple[str, ...], column: str | int | None
) -> tuple[np.ndarray, list[str]]:
    rows, n = table.rows, len(names)
    extra = len(rows) - n
    if (table.width > 1 and column is None and not any(map(_is_heading, rows[0]))) or (
        table.width > 1 and any(_NODE.fullmatch(plain(x)) for x in rows[0])
    ):
        raise InputError(
            f"{table.path}: no column holds the ids of the nodes, which are {listing(list(names), 5)}; "
            f"the file has {listing([row[0] for row in rows], 5)}"
        )
    # Rows at the top are a header only if they are words that never serve as a label.
    top = rows[: extra if extra > 0 else int(any(map(_is_heading, rows[0])))]
    words = all(not is_number(row[0]) and row not in rows[len(top) :] for row in top)
    if top and words and len(top) <= 5 and len(rows) > len(top):
        table.drop_titles(len(top) - 1)
        table.take_header()
    labels = table.cells(_label_column(table, column, None))
    if len(labels) != n:
        rest = (
            f"; there is none for {listing(list(names[len(labels) :]))}" if len(labels) < n else ""
        )
        raise InputError(f"{table.path} has {len(labels):,} labels for {n:,} nodes{rest}")
    note = f"Took one label per row, for the nodes in the order {listing(list(names), 3)}."
    return labels_from_text(labels, names), [*table.notes, note]
