"""Reading back a model that `export/spice.py` wrote with controlled sources.

Only the values in such a netlist may have been edited. Its nodes tell their roles: `x` nodes are
the states, `u` nodes the inputs and `y` nodes the outputs. Version 0.3.0 measured these voltages
from the pin `ref`, and later versions measure them from node 0.
"""

import re
from collections.abc import Iterator

import numpy as np

from jaxred.errors import InputError
from jaxred.io.netlists.cards import Card
from jaxred.io.netlists.expressions import Scope

_GROUNDS = ("0", "ref")
# The elements that join the pins to the `u` and `y` nodes. Their values are fixed.
_PORT_ELEMENT = re.compile(
    r"vp(\d+) \S+ s\1 0"
    r"|hu(\d+) u\2 (?:0|ref) vp\2 1"
    r"|ru\d+ \S+ ref 1"
    r"|eu(\d+) u\3 0 \S+ ref 1"
    r"|ry(\d+) y\4 (?:0|ref) 1"
    r"|ey(\d+) \S+ ref y\5 (?:0|ref) 1"
)


def read_exported(cards: list[Card], scope: Scope) -> dict[str, np.ndarray | list[str]]:
    """A, B, C, D, E and the names of the pins, from the elements of the subcircuit."""
    ports = {card.words[0]: card for card in cards if _PORT_ELEMENT.fullmatch(" ".join(card.words))}
    inner = [card for card in cards if card.words[0] not in ports]
    r = sum(card.words[0].startswith("c") for card in inner)
    input_pins, output_pins = _pins(ports)
    if not (r and input_pins and output_pins):
        raise InputError("this SPICE model of jaxred's has lost some of its states or its ports")
    states = {f"x{i + 1}": i for i in range(r)}
    rows = states | {f"y{k + 1}": r + k for k in range(len(output_pins))}
    columns = states | {f"u{k + 1}": r + k for k in range(len(input_pins))}
    block, capacities = np.zeros((len(rows), len(columns))), np.zeros(r)
    for card in inner:
        kind, nodes = card.words[0][0], card.words[1:-1]
        # An end at the ground is None, and an end at a state is its number.
        ends = [None if node in _GROUNDS else states.get(node, node) for node in nodes]
        match kind, ends:
            case "g", [None, _, _, None] if nodes[1] in rows and nodes[2] in columns:
                block[rows[nodes[1]], columns[nodes[2]]] += card.number(card.words[-1], scope)
            case "c", [int(i), None]:
                capacities[i] += card.number(card.words[-1], scope)
            case "r", [int(i), int() | None as j] if card.number(card.words[-1], scope) > 0:
                incidence = np.eye(r)[i] - (0 if j is None else np.eye(r)[j])
                block[:r, :r] -= np.outer(incidence, incidence) / card.number(card.words[-1], scope)
            case _:
                raise card.error(
                    f"{card.spelled[0][:40]} is no part of a model as jaxred exports it"
                )
    matrices = {"A": block[:r, :r], "B": block[:r, r:], "C": block[r:, :r], "D": block[r:, r:]}
    return {**matrices, "E": capacities, "input_names": input_pins, "output_names": output_pins}


def _pins(ports: dict[str, Card]) -> tuple[list[str], list[str]]:
    """The pin of each input and of each output; or none, if an element of a port is missing."""

    def first_nodes(prefix: str) -> Iterator[str]:
        for k in range(1, len(ports) + 1):
            if f"{prefix}{k}" in ports:
                yield ports[f"{prefix}{k}"].spelled[1]

    vp, hu, ru, eu, ry, ey = ([*first_nodes(x)] for x in ("vp", "hu", "ru", "eu", "ry", "ey"))
    if vp:
        return (vp, vp) if len(vp) == len(hu) == len(ry) == len(ey) else ([], [])
    # An input pin either is its `u` node, or is copied to it.
    reached = eu or [pin.lower() for pin in ru]
    whole = reached == [f"u{k + 1}" for k in range(len(ru))] and len(ry) == len(ey)
    return (ru, ey) if whole else ([], [])
