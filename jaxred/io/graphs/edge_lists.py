"""Edge lists: which row is the header, which column is which, and which way the edges point."""

import re
from itertools import zip_longest

import numpy as np
import scipy.sparse as sp

from jaxred.errors import InputError, listing
from jaxred.io.graphs.weights import WEIGHT_NAMES, as_rates, bare_name
from jaxred.io.options import Layout
from jaxred.io.text.numbers import is_integer, is_number, parse_numbers, whole_ids
from jaxred.io.text.tables import TOTALS, Table, plain
from jaxred.systems.networks import Network, network_from_edges

_DECORATION = r"(?:node|vertex|station|bus|airport)?(?:id|name|code)?"
_SOURCE = re.compile(
    rf"{_DECORATION}(source|src|from|origin|orig|sender|start|tail){_DECORATION}|u|i|fbus|(node|vertex|id)[1a]"
)
_TARGET = re.compile(
    rf"{_DECORATION}(target|tgt|dst|dest|destination|to|receiver|recipient|end|head){_DECORATION}|v|j|tbus|(node|vertex|id)[2b]"
)
# Numbers that often ride along with an edge, and that are not its rate.
_NOT_A_WEIGHT = re.compile(r".*(id|stamp|date|year|index|type|label)|")
_AXIS = re.compile(r"t|x|time.*|freq.*|seconds?|step")
_LOOK_AHEAD = 30


def _matching(row: list[str], pattern: re.Pattern[str]) -> list[int]:
    return [i for i, cell in enumerate(row) if pattern.fullmatch(plain(cell))]


def _names_columns(row: list[str], layout: Layout) -> bool:
    chosen = {plain(str(x)) for x in (layout.source, layout.target, layout.weight) if x is not None}
    if any(plain(cell) in chosen - {"none"} and not is_number(cell) for cell in row):
        return True
    ends = _matching(row, _SOURCE), _matching(row, _TARGET)
    return all(ends) and not any(map(is_number, row))


def _find_named_header(table: Table, layout: Layout) -> bool:
    """Take the row, or the comment, that names the columns, if there is one."""
    for i, row in enumerate(table.rows[:_LOOK_AHEAD]):
        if not _names_columns(row, layout):
            continue
        # Nodes may be called u and v, or start and end. Then they turn up in other rows.
        others = (other for other in table.rows[:10_000] if other != row)
        reused = any(cell and cell in row[:2] for other in others for cell in other[:2])
        spelled_out = i == 0 and len(row[0]) > 1
        if not reused or spelled_out or any(plain(cell) in WEIGHT_NAMES for cell in row[2:]):
            table.drop_titles(i)
            table.take_header()
            return True
    if len(table.last_comment) == table.width and _names_columns(table.last_comment, layout):
        table.header = table.last_comment
    return table.header is not None


def _settle_header(table: Table, layout: Layout) -> None:
    """Without telling names, the titles and the header are the top rows unlike those below."""
    if layout.header is not False and _find_named_header(table, layout):
        return
    width = table.width
    body = table.rows[min(_LOOK_AHEAD, len(table.rows) // 2) :][:2_000]
    numeric = [all(is_number(row[j]) for row in body if len(row) == width) for j in range(width)]
    longest_id = max(len(row[0]) for row in body)

    def mentioned_below(i: int) -> bool:
        ids = {cell for cell in table.rows[i][:2] if cell}
        return any(ids.intersection(other[:2]) for other in table.rows[i + 1 :])

    def is_data(i: int) -> bool:
        row = table.rows[i]
        typed = all(is_number(cell) for cell, number in zip(row, numeric, strict=False) if number)
        isolated_node = len(row) == 1 and " " not in row[0] and len(row[0]) <= longest_id
        return (typed and (len(row) == width or isolated_node)) or mentioned_below(i)

    last = min(_LOOK_AHEAD, len(table.rows) - 1)
    above = next(filter(is_data, range(last)), last)
    has_header = above > 0 and len(table.rows[above - 1]) == width and layout.header is not False
    table.drop_titles(above - has_header)
    undecided = layout.header is None and not any(numeric) and len(table.rows) > 1
    if has_header or layout.header:
        table.take_header()
    elif undecided and len(table.rows[0]) > 1 and not mentioned_below(0):
        raise table.error(
            0, f"{table.rows[0]} could be a header or an edge. Give --header or --no-header"
        )


def _choose_ends(table: Table, layout: Layout) -> tuple[int, int]:
    ends = []
    for choice, pattern, flag in (
        (layout.source, _SOURCE, "--source"),
        (layout.target, _TARGET, "--target"),
    ):
        found = (
            _matching(table.header or [], pattern) if choice is None else [table.find(choice, flag)]
        )
        if len(found) > 1:
            titles = " or ".join(map(table.title, found))
            raise InputError(f"{table.path}: the {flag[2:]} could be {titles}. Choose with {flag}")
        ends.append(found[0] if found else None)
    header = table.header or []
    width = max(len(header), table.width, 2)
    others = [
        j
        for j in range(width)
        if j not in ends and not (j < len(header) and plain(header[j]) in ("", *WEIGHT_NAMES))
    ]
    if len(others) < ends.count(None):
        lacking = "source" if ends[0] is None else "target"
        raise InputError(
            f"{table.path} has no column for the {lacking} of each edge, only {listing(header)}. "
            "If one of those holds it, give --source and --target"
        )
    if None in ends and (len(others) > ends.count(None) + 1):
        raise InputError(
            f"{table.path} has {width} columns, and it is not clear which hold the edges. Give "
            "--source and --target, by header or by number from 1, and --weight (or none). "
            "If it is a matrix, each row and column must be a node"
        )
    source, target = (others.pop(0) if end is None else end for end in ends)
    if source == target:
        raise InputError("--source and --target name the same column")
    return source, target


def _choose_weight(table: Table, layout: Layout, ends: tuple[int, int]) -> int | None:
    if layout.weight is not None:
        return None if layout.weight == "none" else table.find(layout.weight, "--weight")
    header = table.header or []
    width = len(header) or max(map(len, table.rows))
    others = [j for j in range(width) if j not in ends]
    if header:
        names = {j: bare_name(header[j]) for j in others}
        named = [j for j in others if names[j] == "weight"] or [
            j for j in others if names[j] in WEIGHT_NAMES
        ]
        if len(named) == 1:
            return named[0]
        others = [j for j in others if names[j] and any(map(is_number, table.cells(j)))]
        clear = len(others) == 1 and not _NOT_A_WEIGHT.fullmatch(names[others[0]])
    else:
        clear = len(others) == 1 and any(map(is_number, table.cells(others[0])))
    if others and not clear:
        raise InputError(
            f"{table.path}: is the weight {' or '.join(map(table.title, others))}? "
            "Give --weight COLUMN, or --weight none for weights of 1"
        )
    return others[0] if others else None


def _refuse_curve(table: Table, sources: list[str], targets: list[str]) -> None:
    """In a measured curve the times differ, and they seldom turn up among the values."""
    if len(sources) < 3 or not all(map(is_number, sources + targets)):
        return
    try:
        x, y = (
            np.array([float(c.replace(",", ".")) for c in cells]) for cells in (sources, targets)
        )
    except ValueError:
        return
    heading = (table.header or table.last_comment or [""])[0]
    timed = _AXIS.fullmatch(bare_name(heading))
    steady = (np.diff(x) >= 0).all() or (np.diff(x) <= 0).all()
    fractions = (x % 1).any() or (y % 1).any()
    if (
        (fractions or (timed and (steady or len(heading) > 1)))
        and len(set(x)) > 0.6 * len(x)
        and np.isin(x, y).mean() < 0.5
    ):
        raise InputError(
            f"{table.path} looks like a measured curve, and not a network: its first column runs "
            f"from {x.min():g} to {x.max():g}. Give --format step for a step response, or "
            "--format edges if these are names of nodes"
        )


def _drop_units(table: Table) -> None:
    """A row such as ",,kW" or "-,-,[1/s]", just below the header."""
    row = table.rows[0]
    unit = len(table.rows) > 1 and not any(map(is_number, row))
    if table.header and unit and all(re.fullmatch(r"-*|[(\[].*[)\]]", cell) for cell in row[:2]):
        table.header = [
            f"{name} ({x.strip('()[]')})" if j > 1 and x else name
            for j, (name, x) in enumerate(zip_longest(table.header, row, fillvalue=""))
        ]
        table.notes.append(f"Took {' '.join(row).strip()[:40]!r} as a row of units.")
        del table.rows[0], table.lines[0]


def read_edge_list(table: Table, layout: Layout) -> Network:
    if max(map(len, table.rows)) < 2:
        raise InputError(f"{table.path} has one column, so it is no edge list. Try --delimiter")
    if table.header is None:
        _settle_header(table, layout)
    _drop_units(table)
    _drop_footer(table)
    ends = _choose_ends(table, layout)
    weight = _choose_weight(table, layout, ends)
    width = max(len(table.header or []), table.width, *(j + 1 for j in (*ends, weight or 0)))
    count = len(table.rows)
    for end, role in zip(ends, ("source", "target"), strict=True):
        if count > 1 and not any(table.cells(end)):
            raise InputError(f"{table.path}: {table.title(end)} is empty, so no edge has a {role}")
    ids = whole_ids(table.cells(ends[0]) + table.cells(ends[1]))
    if layout.format is None and layout.source is None:
        _refuse_curve(table, ids[:count], ids[count:])
    amounts = ["1"] * count if weight is None else table.cells(weight)
    edges = []
    for i, row in enumerate(table.rows):
        source, target = ids[i], ids[count + i]
        if table.header and len(row) > width:
            raise table.error(
                i, f"{len(row)} cells, and the header has {width}. Is a quote missing?"
            )
        if "\n" in source + target:
            raise table.error(i, "a node's name spans lines. Is a quote left open?")
        if source and target:
            edges.append(i)
        elif not (source or target) or (weight is not None and amounts[i]):
            raise table.error(i, "this edge lacks its source or its target")
    weights, notes = parse_numbers(
        [amounts[i] for i in edges],
        layout.decimal,
        table.delimiter,
        lambda k, message: table.error(edges[k], message),
    )
    if weight is None:
        layout.refuse("the edges have no weights", "invert_weights")
    else:
        heading = (
            table.header[weight] if weight < len(table.header or ()) and table.header else "weight"
        )
        chosen = layout.weight is not None
        weights, about_rates = as_rates(weights, heading, layout.invert_weights, chosen=chosen)
        notes += about_rates
    # Sorted, so that the order of the rows does not change the system.
    names = sorted(set(ids) - {""})
    if all(map(is_integer, names)):
        names.sort(key=int)
    position = {name: i for i, name in enumerate(names)}
    sources, targets = (np.array([position[ids[at + i]] for i in edges], int) for at in (0, count))
    notes = [
        *table.notes,
        *notes,
        f"Edges go from {table.title(ends[0])} to {table.title(ends[1])}, with "
        + ("weights of 1." if weight is None else f"weights in {table.title(weight)}."),
    ]
    if len(edges) < count:
        notes.append(f"{count - len(edges):,} rows name one node and no edge.")
    directed, arcs = layout.directed, _stated_arcs(table, edges)
    if arcs is not None and directed is None:
        directed = bool(arcs.any())
        notes.append(f"By the column 'Type', {arcs.sum():,} of {len(arcs):,} edges are directed.")
        back = ~arcs & directed
        sources, targets = np.append(sources, targets[back]), np.append(targets, sources[back])
        weights = np.append(weights, weights[back])
    elif arcs is not None and (arcs != directed).any():
        notes.append(f"--{'un' * (not directed)}directed overrides the column 'Type'.")
    elif directed is None:
        weights = _fold_reverse_edges(table, sources, targets, weights, len(names), notes)
    return network_from_edges(names, sources, targets, weights, bool(directed), notes)


def _stated_arcs(table: Table, edges: list[int]) -> np.ndarray | None:
    """Which edges are directed, if a column says so, as Gephi's does."""
    for column in _matching(table.header or [], re.compile("type")):
        kinds = np.array([plain(x) for x in table.cells(column)])[edges]
        if len(known := kinds[np.isin(kinds, ("directed", "undirected", "mutual"))]) == len(kinds):
            return np.asarray(kinds == "directed")
        if len(known):
            row = edges[np.isin(kinds, known).argmin()]
            raise table.error(row, "this edge's Type is neither Directed nor Undirected")
    return None


def _drop_footer(table: Table) -> None:
    """A total, or a sentence, below the last edge."""
    spaces = max((row[0].count(" ") for row in table.rows[:2_000] if len(row) > 1), default=0)
    while len(table.rows) > 1:
        row = table.rows[-1]
        words = [plain(cell) for cell in row if cell and not is_number(cell)]
        total = len(words) == 1 and words[0] in TOTALS and ("" in row or len(row) < table.width)
        sentence = len(row) == 1 and row[0].count(" ") > spaces + 1
        if not (total or sentence):
            return
        table.notes.append(f"Skipped the footer {' '.join(row)[:40]!r}.")
        del table.rows[-1], table.lines[-1]


def _fold_reverse_edges(
    table: Table,
    sources: np.ndarray,
    targets: np.ndarray,
    weights: np.ndarray,
    n: int,
    notes: list[str],
) -> np.ndarray:
    """With no word on direction the graph is undirected, unless reverse edges say otherwise."""
    proper = sources != targets
    W = sp.csr_array((weights[proper], (sources[proper], targets[proper])), shape=(n, n))
    mutual = W.astype(bool).multiply(W.T.astype(bool)).sum()
    if mutual and (W != W.T).nnz == 0:
        notes.append("Every edge is listed both ways and counts once; --undirected adds the two.")
        return np.where(sources <= targets, weights, 0)
    if mutual > W.nnz / 2:
        raise InputError(
            f"{table.path}: {mutual:,} of {W.nnz:,} edges are also listed in reverse, so the graph "
            "looks directed. Give --directed, or --undirected to add up the two directions"
        )
    notes.append("The edges are taken as undirected; give --directed if they are arcs.")
    return weights
