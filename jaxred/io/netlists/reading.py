"""SPICE netlists of resistors and capacitors, as E v' = A v + B i, with the pins for ports."""

import re
from collections import defaultdict
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph

from jaxred import limits
from jaxred.errors import InputError, listing
from jaxred.io.export.spice import MARK
from jaxred.io.matrices.meaning import Matrices
from jaxred.io.netlists.cards import Card, read_cards
from jaxred.io.netlists.circuit import GROUND, Circuit, Element
from jaxred.io.netlists.exported import read_exported
from jaxred.io.netlists.expressions import Scope
from jaxred.io.options import Layout

_REFERENCES = (*GROUND, "ref", "ground", "vss", "amb", "ambient")
# Beside the other capacitors at its nodes, a negative one this small is an extractor's rounding.
_NEGLIGIBLE = 1e-3


def _without_title(cards: list[Card], path: Path, notes: list[str]) -> list[Card]:
    """To SPICE the first line is a title. In a file that is meant to be included, it is not."""
    if not cards or (cards[0].path, cards[0].line) != (path, 1) or cards[0].text[0] == ".":
        return cards
    words = cards[0].words
    if not re.fullmatch(
        r"[a-z]\S* \S+ \S+ (\S+ )*(dc |[rc]=)?[+-]?\.?\d\S*( \S+=\S+)*", " ".join(words)
    ):
        return cards[1:]
    nodes = {x for card in cards[1:] for x in card.words[1:3]}
    if re.search(r"\d", words[0]) and (nodes & {*words[1:3]} or not nodes):
        notes.append("The first line is read as an element, though SPICE would skip it as a title.")
        return cards
    notes.append(f"The first line, {cards[0].text[:40]!r}, is skipped as a title, as SPICE would.")
    return cards[1:]


def _without_sources(elements: list[Element], pins: list[str], notes: list[str]) -> list[Element]:
    """Only changes of voltage count, so a constant source makes one node of its two."""
    if not (sources := [x for x in elements if x.kind == "v"]):
        return elements
    from scipy.cluster.hierarchy import DisjointSet

    joined = DisjointSet([end for x in sources for end in x.ends])
    for source in sources:
        joined.merge(*source.ends)
    names: dict[str, str] = {}
    for group in joined.subsets():
        if len(held := sorted(group & {"0", *pins})) > 1 and {*map(str.lower, held)} - {
            *_REFERENCES
        }:
            raise InputError(
                f"a constant source holds {listing(held)} together, so they are no ports"
            )
        names |= dict.fromkeys(group, min(held or group))
    notes.append(
        f"The constant sources {listing([x.card.spelled[0] for x in sources])} are shorts here. "
        "So a node that one holds is the reference, and voltages are rises above their rest."
    )
    return [x._replace(ends=[names.get(y, y) for y in x.ends]) for x in elements if x.kind != "v"]


def _without_negatives(elements: list[Element], fixed: set[str], notes: list[str]) -> list[Element]:
    if not (negative := [x for x in elements if x.value < 0]):
        return elements
    totals: dict[str, float] = defaultdict(float)
    for x in elements:
        for end in {*x.ends} - fixed:
            totals[end] += max(x.value, 0) * (x.kind == "c")
    for x in negative:
        nearby = [totals[end] or _NEGLIGIBLE * max(totals.values()) for end in {*x.ends} - fixed]
        if -x.value > _NEGLIGIBLE * min(nearby, default=np.inf):
            raise x.card.error(f"{x.card.spelled[0][:40]} must be positive")
    names = listing([*dict.fromkeys(x.card.spelled[0] for x in negative)])
    notes.append(
        f"Dropped the negative capacitors {names}, which are tiny beside their neighbours."
    )
    return [x for x in elements if x.value >= 0]


def read_netlist(
    path: Path, data: bytes, layout: Layout, settings: dict[str, float] | None = None
) -> Matrices:
    """`settings` are values of its parameters."""
    notes: list[str] = []
    circuit = Circuit(_without_title(read_cards(path, data, layout.encoding)[0], path, notes))
    name = circuit.chosen(layout.subcircuit)
    block = circuit.blocks[name]
    pins, known = block.pins, (*(circuit.blocks[""].parameters | block.parameters),)
    settings = {key.lower(): value for key, value in (settings or {}).items()}
    if unknown := [x for x in settings if x not in known]:
        raise InputError(
            f"{path} has no parameter {listing(unknown)}. It has {listing([*known]) or 'none'}"
        )
    again = partial(read_netlist, path, data, layout)
    if MARK.encode() in data[:4000] and name:
        own = read_exported([*block.cards.values()], Scope(block.parameters | settings))
        return Matrices(own, ["Read a model that jaxred exported."], {}, known, again)
    elements = _without_sources(circuit.elements(name, settings), pins, notes)
    ends = dict.fromkeys(end for x in elements for end in x.ends)
    references = [pin for pin in pins if pin.lower() in _REFERENCES][-1:]
    references = references or (pins[-1:] if "0" not in ends else [])
    elements = _without_negatives(elements, {"0", *references}, notes)
    ports = [pin for pin in pins if pin not in references and pin.lower() not in GROUND]
    names = [x for x in dict.fromkeys([*ports, *ends]) if x not in ("0", *references)]
    if not elements or not names:
        raise InputError(f"{path} has no resistors or capacitors that SPICE would see")
    if loose := [pin for pin in ports if pin not in ends]:
        raise InputError(f"{path}: nothing is connected to the SPICE pins {listing(loose)}")
    position, n = {x: i for i, x in enumerate(names)}, len(names)

    def stamped(kind: str) -> sp.csr_array:
        # The reference gets the last row and column, which are then cut off.
        rows = [
            (*(position.get(end, n) for end in x.ends), x.value) for x in elements if x.kind == kind
        ]
        a, b, values = np.reshape(rows, (-1, 3)).T
        W = sp.csr_array((values * (a != b), (a.astype(int), b.astype(int))), shape=(n + 1, n + 1))
        return sp.csr_array(sp.diags_array((W + W.T).sum(1)) - W - W.T)[:n, :n]

    variables: dict[str, Any] = {"A": -stamped("r"), "E": stamped("c"), "node_names": names}
    reference = repr(references[0]) if references else "node 0"
    notes.insert(
        0, f"Read a SPICE netlist of {n:,} nodes, with voltages measured against {reference}."
    )
    if circuit.ignored:
        notes.append(
            f"Ignored the models and temperature coefficients of {listing([*circuit.ignored])}, "
            "so the values are those at the nominal temperature."
        )
    if ports:
        limits.check_limit("the number of pins", len(ports), limits.PORTS)
        B = sp.eye_array(n, len(ports), format="csr")
        variables |= {"B": B, "C": B.T, "input_names": ports, "output_names": ports}
        notes.append(
            f"The inputs are the currents into {listing(ports)}, and the outputs their voltages."
        )
    return Matrices(variables, notes, {}, known, again)


def within_reach(variables: dict[str, Any], notes: list[str]) -> dict[str, Any]:
    """Without the nodes that are joined to no port, or that hang from one capacitor alone."""
    A, E, B, C = (sp.csr_array(variables[name]) for name in "AEBC")
    wiring, ports = sp.csr_array(abs(A) + abs(E)), abs(B).sum(1) + abs(C).sum(0) > 0
    wiring.eliminate_zeros()
    parts = csgraph.connected_components(wiring)[1]
    hanging = (A.diagonal() == 0) & (np.diff(wiring.indptr) == 2) & (E.sum(1) == 0) & ~ports
    if (kept := np.isin(parts, parts[ports]) & ~hanging).all():
        return variables
    names = np.array(variables["node_names"], object)
    notes.append(f"Dropped the nodes {listing([*names[~kept]])}, which carry no current of a port.")
    E = sp.csr_array(E + sp.diags_array(E @ (1.0 * hanging)))
    return variables | {
        **{"A": A[kept][:, kept], "E": E[kept][:, kept], "B": B[kept], "C": C[:, kept]},
        "node_names": [*names[kept]],
    }
