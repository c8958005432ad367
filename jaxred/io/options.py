"""The choices that settle how a file is read."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

from jaxred.systems.names import Nodes
from jaxred.systems.parameters import GivenRanges

# A column of a table, by its header or by its number from 1.
Column: TypeAlias = str | int
# The value of one field of `ReadOptions`, whichever that is.
Option: TypeAlias = str | float | bool | Nodes | GivenRanges | Mapping[str, float] | None


class ReadOptions(NamedTuple):
    """The user's choices for one reading. None means that the file decides.

    Each field is an argument of `read_system`, which describes it, and a flag of the command line.
    """

    inputs: Nodes | None = None
    outputs: Nodes | None = None
    format: str | None = None
    encoding: str | None = None
    ignore: str | Sequence[str] | None = None
    # Tables
    source: Column | None = None
    target: Column | None = None
    header: bool | None = None
    delimiter: str | None = None
    decimal: str | None = None
    comments: str | None = None
    cooling: bool | None = None
    transient: float | None = None
    # Graphs
    dynamics: str | None = None
    leak: float | None = None
    directed: bool | None = None
    weight: Column | None = None
    invert_weights: bool | None = None
    cluster_attribute: str | None = None
    # Matrices and netlists
    negate: bool | None = None
    chain: str | None = None
    dt: float | None = None
    struct: str | None = None
    mass: str | None = None
    mirror: bool | None = None
    subcircuit: str | None = None
    ranges: GivenRanges | None = None
    at: Mapping[str, float] | None = None

    def given(self) -> list[str]:
        """The names of the choices that the user has made."""
        return [name for name, value in self._asdict().items() if value is not None]

    @property
    def asks_for_a_graph(self) -> bool:
        """Whether a choice was made that only a graph takes."""
        return bool(self.invert_weights) or (self.dynamics, self.leak, self.directed) != (None,) * 3


OPTION_NAMES = ReadOptions._fields


def flag_of(name: str) -> str:
    """The command line's flag for an argument of `read_system` or of `save`."""
    return "--range" if name == "ranges" else f"--{name.replace('_', '-')}"
