"""The nodal equations E v' = -G v + B i of a flat circuit.

Only changes of voltage count. So a constant source makes one unknown of its two nodes, and a node
that is held against the ground is a *reference*, like the ground itself, and has no unknown.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from jaxred.errors import InputError, listing
from jaxred.io.account import Account
from jaxred.io.netlists.elements import Element
from jaxred.io.netlists.flatten import GROUND, GROUND_NAMES, Circuit

REFERENCE_NAMES = (*GROUND_NAMES, "ref", "ground", "vss", "amb", "ambient")
# Beside the other capacitors at its nodes, a negative one is an extractor's rounding below the
# first share. Up to the second it is kept, and past that it would make the circuit active.
_ROUNDING, _MOST_NEGATIVE = 1e-6, 1e-3


class Branches(NamedTuple):
    """The resistors of a circuit, or its capacitors.

    Their voltages are `incidence @ v + offsets`, where v are the unknowns.
    """

    elements: list[Element]
    values: np.ndarray  # the conductances, or the capacitances
    incidence: sp.csr_array
    offsets: np.ndarray  # what constant sources add

    @property
    def matrix(self) -> sp.csr_array:
        """The nodal matrix J' diag(values) J, where J is `incidence`: G, or for capacitors E."""
        return sp.csr_array(self.incidence.T @ sp.diags_array(self.values) @ self.incidence)

    def at_unknowns(self, voltages: np.ndarray) -> np.ndarray:
        """The current or the charge that these voltages over the branches take at each unknown."""
        return np.asarray(self.incidence.T @ (self.values * voltages))


class Nodal:
    """The unknowns of a circuit, and its branches.

    Attributes:
        names: the node of each unknown, with the pins first.
        pins: those that are ports, which are all but the reference.
        reference: the pin that voltages are measured against, or else the ground.
        unknown_of: for every node, its unknown; or None for a reference.
        offset_of: for every node, its voltage over its unknown, or over the ground.
    """

    def __init__(self, circuit: Circuit, shared: list[str], account: Account) -> None:
        """`shared` are the global nodes, if the circuit is a subcircuit."""
        passive = [element for element in circuit.elements if element.kind in "rc"]
        pins = [GROUND if pin.lower() in GROUND_NAMES else pin for pin in circuit.pins]
        leader, self.offset_of = _held_together(circuit.elements, pins, shared, account)
        ends = dict.fromkeys(leader[end] for element in passive for end in element.ends)
        pins = [leader.get(pin, pin) for pin in pins]
        pins += [node for node in shared if node in ends and node not in pins]
        self.reference = _reference(pins, GROUND in ends)
        self.pins = [pin for pin in dict.fromkeys(pins) if pin not in (GROUND, self.reference)]
        self.names = [
            x for x in dict.fromkeys([*self.pins, *ends]) if x not in (GROUND, self.reference)
        ]
        if not passive or not self.names:
            raise InputError(f"{account.path} has no resistors or capacitors that SPICE would see")
        if loose := [pin for pin in self.pins if pin not in ends]:
            raise InputError(
                f"{account.path}: nothing is connected to the SPICE pins {listing(loose)}"
            )
        position = {name: i for i, name in enumerate(self.names)}
        self.unknown_of: dict[str, int | None] = {
            node: position.get(leader[node])
            for node in leader
            if leader[node] in position or leader[node] in (GROUND, self.reference)
        }
        self.resistors = self._branches([x for x in passive if x.kind == "r"])
        self.capacitors = self._branches(
            self._passive([x for x in passive if x.kind == "c"], account)
        )

    def incidence(self, elements: list[Element]) -> sp.csr_array:
        """A row for each element, with 1 at the unknown of its first end and -1 at its second."""
        n = len(self.names)
        # The references get one more column, which is then cut off.
        ends = [self.unknown_of[end] for element in elements for end in element.ends]
        columns = np.array([n if end is None else end for end in ends], int)
        rows, signs = np.repeat(np.arange(len(elements)), 2), np.tile([1.0, -1.0], len(elements))
        matrix = sp.csr_array((signs, (rows, columns)), shape=(len(elements), n + 1))[:, :n]
        matrix.eliminate_zeros()
        return matrix

    def _branches(self, elements: list[Element]) -> Branches:
        offsets = [self.offset_of[x.ends[0]] - self.offset_of[x.ends[1]] for x in elements]
        values = np.array([element.value for element in elements])
        return Branches(elements, values, self.incidence(elements), np.array(offsets))

    def _passive(self, capacitors: list[Element], account: Account) -> list[Element]:
        """The capacitors without the negative ones that are rounding. Large ones are refused."""
        if all(element.value >= 0 for element in capacitors):
            return capacitors
        at_nodes = abs(self.incidence(capacitors))
        totals = at_nodes.T @ np.array([max(element.value, 0) for element in capacitors])
        kept, dropped = [], []
        for k, element in enumerate(capacitors):
            own = at_nodes.indices[at_nodes.indptr[k] : at_nodes.indptr[k + 1]]
            nearby = totals[own].min(initial=np.inf)
            if 0 < -element.value <= _ROUNDING * (nearby or totals.max()):
                dropped.append(element.card.spelled[0])
            elif -element.value <= _MOST_NEGATIVE * nearby:
                kept.append(element)
            else:
                raise element.card.error(f"{element.card.name} must be positive")
        if dropped:
            account.skip(f"the negative capacitors {listing(dropped)}, which are mere rounding")
        return kept


def _reference(pins: list[str], uses_ground: bool) -> str:
    """The last pin with a name such as gnd or amb; or else the ground; or else the last pin."""
    named = [pin for pin in pins if pin.lower() in REFERENCE_NAMES]
    if named:
        return named[-1]
    return GROUND if uses_ground or not pins else pins[-1]


def _held_together(
    elements: list[Element], pins: list[str], shared: list[str], account: Account
) -> tuple[dict[str, str], dict[str, float]]:
    """Group the nodes that constant sources tie together, under one leader for each group.

    The ground leads its group if it is in it, and otherwise a pin does.

    Returns:
        For each node its leader, and for each node its voltage over that leader.
    """
    sources = [element for element in elements if element.kind == "v"]
    ties: dict[str, list[tuple[str, float]]] = defaultdict(list)
    for source in sources:
        plus, minus = source.ends
        ties[minus].append((plus, source.value))
        ties[plus].append((minus, -source.value))
    leader: dict[str, str] = {}
    offset: dict[str, float] = {}
    for first in (GROUND, *pins, *sorted(ties), *(end for x in elements for end in x.ends)):
        if first in leader:
            continue
        leader[first], offset[first] = first, 0.0
        waiting = [first]
        while waiting:
            node = waiting.pop()
            for other, volts in ties.get(node, ()):
                if other not in leader:
                    leader[other], offset[other] = first, offset[node] + volts
                    waiting.append(other)
    for pin in pins:
        if leader[pin] != pin and pin.lower() not in REFERENCE_NAMES and pin not in shared:
            raise InputError(
                f"a constant source holds {listing([leader[pin], pin])} together, "
                "so they are no ports"
            )
    if sources:
        account.say(
            f"The sources {listing([source.card.spelled[0] for source in sources])} are constant. "
            "So a node that one holds is the reference, and voltages are rises above their rest."
        )
    return leader, offset
