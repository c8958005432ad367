"""SPICE netlists of resistors and capacitors, as E v' = A v + B i, with the pins for ports."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from jaxred import limits
from jaxred.errors import InputError, listing
from jaxred.io.spice_cards import Card, read_cards
from jaxred.io.spice_writing import MARK, read_own_sources

_DEVICES = {
    **{"l": "an inductor", "k": "a coupling of inductors", "d": "a diode", "q": "a transistor"},
    **{"m": "a MOSFET", "j": "a JFET", "v": "a voltage source", "i": "a current source"},
    **dict.fromkeys("efghb", "a controlled source"),
    **{"t": "a transmission line", "s": "a switch", "w": "a switch"},
}
# These say what to do with a circuit, and not what it is.
_ANALYSES = re.compile(
    r"\.(ac|dc|op|tran|tf|noise|four|print|plot|probe|save|meas(ure)?|options?|ic|nodeset|temp|title|width|backanno|model)"
)
_GROUND = ("0", "gnd")
_REFERENCES = (*_GROUND, "ref", "ground", "vss", "amb", "ambient")
_DEEPEST = 30


@dataclass
class _Block:
    """A subcircuit, or the top level."""

    pins: list[str] = field(default_factory=list)
    cards: list[Card] = field(default_factory=list)
    parameters: dict[str, str] = field(default_factory=dict)


def _blocks(cards: list[Card]) -> dict[str, _Block]:
    blocks, name = {"": _Block()}, ""
    for card in cards:
        word, *rest = card.words
        if word == ".subckt":
            if (
                name
                or not rest
                or rest[0] in blocks
                or any("=" in x or x == "params:" for x in rest)
            ):
                raise card.error(
                    "a .subckt needs a name of its own, no parameters and no other around it"
                )
            name, blocks[rest[0]] = rest[0], _Block(card.spelled[2:])
        elif word == ".ends":
            name = ""
        elif word == ".param" and all("=" in x for x in rest):
            blocks[name].parameters |= dict(x.split("=", 1) for x in rest)
        elif word.startswith("."):
            if not _ANALYSES.fullmatch(word) or any(
                x.startswith(("rshunt", "cshunt")) for x in rest
            ):
                raise card.error(f"{word[:40]} can change the circuit, and jaxred does not read it")
        else:
            blocks[name].cards.append(card)
    if name:
        raise InputError(
            f"{cards[-1].path} is truncated: the SPICE .subckt {name[:40]} has no .ends"
        )
    return blocks


def _without_title(cards: list[Card], path: Path, notes: list[str]) -> list[Card]:
    """To SPICE the first line is a title. In a file that is meant to be included, it is not."""
    if (
        not cards
        or (cards[0].path, cards[0].line) != (path, 1)
        or cards[0].words[0].startswith(".")
    ):
        return cards
    if re.fullmatch(
        r"[a-z]\S* \S+ \S+ (\S+ )*(dc |[rc]=)?[+-]?\.?\d\S*( \S+=\S+)*", " ".join(cards[0].words)
    ) and re.search(r"\d", cards[0].words[0]):
        notes.append("The first line is read as an element, though SPICE would skip it as a title.")
        return cards
    return cards[1:]


def _elements(
    blocks: dict[str, _Block], name: str, nodes: dict[str, str], prefix: str = ""
) -> Iterator[tuple[str, str, str, float]]:
    """The kind, the two nodes and the conductance or capacitance of each, with instances opened."""
    parameters = blocks[""].parameters | blocks[name].parameters

    def node(spelled: str) -> str:
        word = spelled.lower()
        return "0" if word in _GROUND else nodes.setdefault(word, prefix + spelled)

    for card in blocks[name].cards:
        (device, *rest), kind = card.words, card.words[0][0]
        if kind == "x":
            inner = blocks.get(rest[-1]) if rest else None
            if inner is None or len(inner.pins) != len(rest) - 1 or prefix.count(".") > _DEEPEST:
                raise card.error(
                    f"{card.spelled[0][:40]} matches no .subckt and its pins, or holds itself"
                )
            joined = {
                pin.lower(): node(x) for pin, x in zip(inner.pins, card.spelled[1:], strict=False)
            }
            yield from _elements(blocks, rest[-1], joined, f"{prefix}{card.spelled[0]}.")
            continue
        if kind not in "rc":
            what = _DEVICES.get(kind, "a device")
            raise card.error(f"{card.spelled[0][:40]} is {what}, and jaxred reads only R and C")
        extra = dict(x.partition("=")[::2] for x in rest[3:])
        if len(rest) < 3 or not extra.keys() <= {"m", "ic"}:
            raise card.error(
                f"{device[:40]} must have two nodes and a value, and at most m= and ic="
            )
        value = card.number(rest[2].removeprefix(f"{kind}="), parameters)
        copies = card.number(extra.get("m", "1"), parameters)
        if min(value, copies) < 0 or (kind == "r" and value < 1e-100):
            raise card.error(
                f"{device[:40]} must be positive. For a short, give its two nodes one name"
            )
        yield (
            kind,
            node(card.spelled[1]),
            node(card.spelled[2]),
            copies * (value if kind == "c" else 1 / value),
        )


def _size(blocks: dict[str, _Block]) -> dict[str, int]:
    """The elements of each block once opened, found without opening them."""
    sizes = dict.fromkeys(blocks, 0)
    inner = {k: [x.words[-1] for x in b.cards if x.words[0][0] == "x"] for k, b in blocks.items()}
    for _ in range(_DEEPEST + 2):
        sizes = {
            k: len(b.cards) + sum(sizes.get(x, 0) for x in inner[k]) for k, b in blocks.items()
        }
    return sizes


def _circuit(path: Path, blocks: dict[str, _Block]) -> str:
    """The subcircuit that no other uses, or else the top level."""
    used = {x.words[-1] for b in blocks.values() for x in b.cards if x.words[0][0] == "x"}
    tops = [name for name in blocks if name and name not in used]
    if blocks[""].cards or len(blocks) == 1:
        return ""
    if len(tops) != 1:
        raise InputError(
            f"{path} has the SPICE subcircuits {listing(tops)}. Keep the one to reduce"
        )
    return tops[0]


def read_netlist(path: Path, data: bytes) -> tuple[dict[str, Any], list[str]]:
    """The variables of a system, and how they were read."""
    notes: list[str] = []
    blocks = _blocks(_without_title(read_cards(path, data)[0], path, notes))
    name = _circuit(path, blocks)
    pins = blocks[name].pins
    if MARK.encode() in data[:4000] and name:
        return read_own_sources(blocks[name].cards, pins), ["Read a model that jaxred exported."]
    limits.check_limit(f"the number of elements of {path}", _size(blocks)[name], limits.NODES)
    elements = list(_elements(blocks, name, {pin.lower(): pin for pin in pins}))
    ends = [end for _, *pair, _ in elements for end in pair]
    references = [pin for pin in pins if pin.lower() in _REFERENCES][-1:]
    references = references or (pins[-1:] if "0" not in ends else [])
    ports = [pin for pin in pins if pin not in references and pin.lower() not in _GROUND]
    names = [x for x in dict.fromkeys([*ports, *ends]) if x not in ("0", *references)]
    if not elements or not names:
        raise InputError(f"{path} has no resistors or capacitors that SPICE would see")
    if loose := [pin for pin in ports if pin not in {*ends}]:
        raise InputError(f"{path}: nothing is connected to the SPICE pins {listing(loose)}")
    position, n = {x: i for i, x in enumerate(names)}, len(names)

    def stamped(kind: str) -> sp.csr_array:
        # The reference gets the last row and column, which are then cut off.
        rows = [(position.get(a, n), position.get(b, n), x) for k, a, b, x in elements if k == kind]
        a, b, values = np.reshape(rows, (-1, 3)).T
        W = sp.csr_array((values * (a != b), (a.astype(int), b.astype(int))), shape=(n + 1, n + 1))
        return sp.csr_array(sp.diags_array((W + W.T).sum(1)) - W - W.T)[:n, :n]

    variables: dict[str, Any] = {"A": -stamped("r"), "E": stamped("c"), "node_names": names}
    reference = repr(references[0]) if references else "node 0"
    notes.insert(
        0, f"Read a SPICE netlist of {n:,} nodes, with voltages measured against {reference}."
    )
    if ports:
        limits.check_limit("the number of pins", len(ports), limits.PORTS)
        B = sp.eye_array(n, len(ports))
        variables |= {"B": B, "C": B.T, "input_names": ports, "output_names": ports}
        notes.append(
            f"The inputs are the currents into {listing(ports)}, and the outputs their voltages."
        )
    return variables, notes
