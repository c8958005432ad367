"""Looking nodes up by name."""

import csv
import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxred.errors import InputError, listing
from jaxred.systems.system import System


def node_names(system: System) -> tuple[str, ...]:
    """The names of the nodes; those of a bare matrix are numbered from 0."""
    return system.node_names or tuple(map(str, range(system.nodes)))


def composed(text: str) -> str:
    """One spelling for accented letters, which macOS and Windows store differently."""
    return unicodedata.normalize("NFC", text)


def positions(names: tuple[str, ...]) -> dict[str, int]:
    return {composed(name): i for i, name in enumerate(names)}


def find_nodes(names: tuple[str, ...], wanted: Any, role: str) -> np.ndarray:
    """The positions of the `wanted` nodes among `names`. Text is a comma-separated list."""
    position = positions(names)
    if isinstance(wanted, str) and composed(wanted) not in position:
        wanted = [node.strip() for node in next(csv.reader([wanted.replace("\n", " ")]), [])]
    several = isinstance(wanted, Iterable) and not isinstance(wanted, str)
    wanted = [composed(str(node)) for node in (wanted if several else [wanted])]
    unknown = [node for node in wanted if node not in position]
    if unknown:
        raise InputError(
            f"{role}: the network has no node {listing(unknown)}. "
            f"Its nodes are {listing(list(names), 5)}"
        )
    return np.array([position[node] for node in wanted], int)
