"""Looking nodes up by the names that users give them."""

import csv
import re
from collections.abc import Container, Hashable, Iterable
from typing import TypeAlias

import numpy as np

from jaxred.errors import InputError, listing
from jaxred.systems.system import System
from jaxred.text import composed

# Nodes as a user names them: one, several, or text with commas between them.
Nodes: TypeAlias = Hashable | Iterable[Hashable]


def node_names(system: System) -> tuple[str, ...]:
    """The names of the nodes; those of a bare matrix are numbered from 0."""
    return system.node_names or tuple(map(str, range(system.nodes)))


def positions(names: tuple[str, ...]) -> dict[str, int]:
    """The position of each name. Accents are composed, so that both Unicode spellings match."""
    return {composed(name): i for i, name in enumerate(names)}


def listed(wanted: Nodes, known: Container[str]) -> list[str]:
    """The names that the user means. Text is a comma-separated list, unless it is itself a name."""
    if isinstance(wanted, str) and composed(wanted) not in known:
        wanted = [node.strip() for node in next(csv.reader([re.sub(r"[\r\n]", " ", wanted)]), [])]
    if isinstance(wanted, str) or not isinstance(wanted, Iterable):
        wanted = [wanted]
    return [composed(str(node)) for node in wanted]


def find_nodes(names: tuple[str, ...], wanted: Nodes, role: str) -> np.ndarray:
    """The positions of the `wanted` nodes among `names`. A refusal begins with the flag `role`."""
    position = positions(names)
    wanted = listed(wanted, position)
    unknown = [node for node in wanted if node not in position]
    if unknown:
        raise InputError(
            f"{role}: the network has no node {listing(unknown)}. "
            f"Its nodes are {listing(list(names), 5)}"
        )
    return np.array([position[node] for node in wanted], int)
